"""The exports of the lens, of the whole robot, and of several cameras."""

import difflib
import re
from dataclasses import replace

import numpy as np
import pytest
import yaml
from test_model_arm import ARM, joint, robot
from whole_cell import cell_result

from handeye_ros.cli.export import _FORMATS
from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.intrinsics import read_camera_info
from handeye_ros.formats.stored.exports import SUFFIXES, available, export
from handeye_ros.formats.stored.results import write_result
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.result import Estimated, Result


def test_the_exported_robot_takes_reported_positions_to_the_true_camera_poses():
    result = cell_result()
    exported = parse_urdf(export(result, 'robot'))
    reported = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    corrections = np.zeros((4, 6))
    corrections[2] = result.link_corrections['back'].value
    true = parse_urdf(ARM).chain('base', 'tool').forward(reported + np.array([0.02, -0.003]), corrections)
    assert exported.chain('base', 'wrist_link').forward(reported) == pytest.approx(true @ result.tf.transform, abs=1e-6)
    assert exported.chain('base', 'top_optical').forward([]) == pytest.approx(result.cameras[1].transform, abs=1e-6)
    assert 'right_optical' not in exported.links


URDF = """\ufeff<?xml version="1.0"?>
<!-- M\xe4rz: <joint name="j"><origin xyz="9 9 9"/></joint> -->
<robot name='r'>
\t<link name="a"><visual><origin xyz="1 2 3"/></visual></link><link name="b"/>
\t<joint type='revolute' name='j'>
\t\t<origin  xyz='0 0 0.123456789012' note="rpy='>'" />
\t\t<parent link="a"/><child link="b"/><axis xyz="0 0 1"/>
\t</joint>
\t<transmission><joint name="j"/></transmission>
</robot>
<!-- </robot> -->
""".replace('\n', '\r\n')


def test_the_rest_of_the_urdf_is_untouched(tmp_path):
    result = Result('full', '', 'eye_in_hand', 'b', 'cam', np.eye(4), joint_offsets={'j': Estimated(0.01, 0.001)})
    write_result(replace(result, robot_description=URDF), tmp_path / 'result.json')
    assert main(['export', str(tmp_path), '--format', 'robot', '--output', str(tmp_path / 'new.urdf')]) == 0
    new = (tmp_path / 'new.urdf').read_bytes().decode()
    changes = [line for line in difflib.ndiff(URDF.splitlines(True), new.splitlines(True)) if line[0] in '+-']
    assert [line[0] for line in changes] == ['-'] + ['+'] * 7
    assert changes[1] == """+ \t\t<origin  xyz='0 0 0.123456789012' note="rpy='>'" rpy="0.0 0.0 0.01" />\r\n"""
    assert changes[2] == '+ \t<link name="cam"/>\r\n'


def test_a_urdf_is_not_corrected_twice(tmp_path, capsys):
    write_result(cell_result(), tmp_path / 'result.json')
    (tmp_path / 'new.urdf').write_text(export(cell_result(), 'robot'))
    assert main(['export', str(tmp_path), '--format', 'robot', '--urdf', str(tmp_path / 'new.urdf')]) == 1
    assert 'may be corrected already' in capsys.readouterr().err


def test_a_camera_that_the_urdf_already_has_is_moved():
    urdf = robot(
        'a flange tool bracket cam',
        joint('j', 'revolute', 'a', 'flange'),
        joint('t', 'fixed', 'flange', 'tool', '<origin xyz="0 0 0.1" rpy="1 0 0"/>'),
        joint('b', 'fixed', 'flange', 'bracket', '<origin xyz="0.1 0 0" rpy="0 1 0"/>'),
        joint('c', 'fixed', 'bracket', 'cam'),
    )
    result = Result('full', '', 'eye_in_hand', 'tool', 'cam', cell_result().transform, robot_description=urdf)
    arm = parse_urdf(export(result, 'robot'))
    assert (len(arm.joints), arm.joints['c'].parent) == (4, 'bracket')
    assert arm.chain('tool', 'cam').forward([]) == pytest.approx(result.transform, abs=1e-6)
    with pytest.raises(HandEyeError, match='does not hang from a by fixed joints'):
        export(replace(result, parent_frame='a'), 'robot')


def test_the_lens_is_written_as_drivers_load_it(tmp_path):
    (tmp_path / 'lens.yaml').write_text(export(cell_result(), 'camera_info'))
    data = yaml.safe_load((tmp_path / 'lens.yaml').read_text())
    assert data['camera_name'] == 'wrist_optical'
    assert data['projection_matrix'] == {
        'rows': 3,
        'cols': 4,
        'data': [604.123, 0, 322.5, 0, 0, 603.9, 241.25, 0, 0, 0, 1, 0],
    }
    lens = read_camera_info(tmp_path / 'lens.yaml').lens(640, 480, False)
    assert lens == replace(cell_result().intrinsics, fx=604.123)
    with pytest.raises(HandEyeError, match='holds no lens'):
        export(cell_result(intrinsics=None), 'camera_info')


def test_every_format_is_offered_with_sensible_digits():
    assert available(cell_result()) == list(SUFFIXES) == list(_FORMATS)
    for format in SUFFIXES.keys() - {'robot'}:
        assert not re.search(r'[0-9]{8}', export(cell_result(), format))


def test_each_camera_is_exported_and_one_that_failed_is_named(tmp_path, capsys):
    write_result(cell_result(), tmp_path / 'result.json')
    assert main(['export', str(tmp_path), '--format', 'opencv', '--output', str(tmp_path / 'out')]) == 0
    assert sorted(path.name for path in (tmp_path / 'out').iterdir()) == ['top_optical.yaml', 'wrist_optical.yaml']
    assert 'right_optical is left out, since its result is failed' in capsys.readouterr().err
    assert main(['export', str(tmp_path), '--format', 'launch']) == 0
    assert re.findall(r'child-frame-id (\w+)', capsys.readouterr().out) == ['wrist_link', 'top_optical']
    assert main(['export', str(tmp_path), '--format', 'easy_handeye2', '--camera', '2']) == 0
    assert 'eye_on_base' in capsys.readouterr().out
    assert main(['export', str(tmp_path), '--format', 'urdf', '--camera', 'right_optical']) == 1
