import json
import shlex
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from whole_cell import cell_result

from handeye_ros.cli.main import main
from handeye_ros.cli.summary import summary
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import read_documents
from handeye_ros.formats.common.files import read_bytes
from handeye_ros.formats.common.writing import write_atomic
from handeye_ros.formats.stored.exports import export
from handeye_ros.formats.stored.results import from_dict, read_result, to_dict, write_result
from handeye_ros.model import rigid
from handeye_ros.model.limits import MEGABYTE
from handeye_ros.model.result import Edge, Result

FIXTURE = Path(__file__).parent / 'fixtures' / 'result_format_1.json'


def leaves(data, path=''):
    if isinstance(data, (dict, list)):
        items = data.items() if isinstance(data, dict) else enumerate(data)
        return {key: leaf for name, value in items for key, leaf in leaves(value, f'{path}/{name}').items()}
    return {path: data}


def test_format_1_is_read_and_written_with_nothing_lost():
    result = read_result(FIXTURE)
    assert np.allclose(result.transform, rigid.from_quaternion([0.05, -0.02, 0.1], [0, 0, 0.6, 0.8]))
    assert (result.status, result.views_used, result.tf.child_frame) == ('partial', 18, 'camera_link')
    before, after = leaves(json.loads(FIXTURE.read_text())), leaves(to_dict(result))
    assert {key: after[key] for key in before} == pytest.approx(before)
    assert [camera['transform'] for camera in to_dict(result)['cameras']] == [to_dict(result)['transform']]


def test_the_whole_model_and_every_camera_come_back_from_the_disk(tmp_path):
    write_result(cell_result(), tmp_path / 'result.json')
    result, written = read_result(tmp_path), json.loads((tmp_path / 'result.json').read_text())
    assert leaves(to_dict(result)) == pytest.approx(leaves(written))
    for name in ('joint_offsets', 'link_corrections', 'depth_scale', 'sigmas', 'freed', 'robot_description'):
        assert getattr(result, name) == getattr(cell_result(), name)
    assert written['joint_offsets']['turn'] == {'value': 0.02, 'sigma': 0.001}
    assert [camera['status'] for camera in written['cameras']] == ['full', 'full', 'failed']
    assert (result.cameras[1].mount, result.extra) == ('eye_to_hand', {})


def test_nan_is_never_written():
    result = replace(read_result(FIXTURE), scale=np.nan, extra={'rms': np.array([np.inf, 1]), 'status': 'full'})
    data = json.loads(json.dumps(to_dict(result), allow_nan=False))
    assert (data['scale'], data['rms'], data['status']) == (None, [None, 1], 'partial')


@pytest.mark.parametrize(
    ('changes', 'sentence'),
    [
        ({'format': 2}, 'update handeye_ros'),
        ({'transform': None}, 'no section translation'),
        ({'transform': {'translation': dict.fromkeys('xyz', 0), 'rotation': dict.fromkeys('xyzw', 0)}}, 'length 0'),
        ({'covariance': [1, 2]}, 'has 2 numbers'),
        ({'parent_frame': ''}, 'parent_frame'),
        ({'tf': 'tool0'}, 'wrong shape'),
    ],
)
def test_a_damaged_result_is_refused(changes, sentence):
    with pytest.raises(HandEyeError, match=sentence):
        from_dict(json.loads(FIXTURE.read_text()) | changes)


def test_an_edited_result_is_read_unless_a_frames_name_is_in_doubt(tmp_path):
    path = tmp_path / 'result.json'
    text = '// Cell 4, März\n' + FIXTURE.read_text().replace('"tool0"\n}', '"tool0",\n}')
    path.write_bytes(text.encode('cp1252'))
    assert to_dict(read_result(path)) == to_dict(read_result(FIXTURE))
    path.write_bytes(text.replace('tool0', 'рука').encode('cp1251', errors='ignore'))
    with pytest.raises(HandEyeError, match='save the file as UTF-8'):
        read_result(path)


def test_a_new_result_never_destroys_an_earlier_one(tmp_path):
    for number in range(4):
        write_result(replace(read_result(FIXTURE), message=str(number)), tmp_path / 'result.json')
    assert read_result(tmp_path).message == '3'
    assert sorted(read_result(path).message for path in (tmp_path / 'previous').iterdir()) == ['0', '1', '2']


def test_a_write_that_fails_leaves_nothing_behind(tmp_path):
    (tmp_path / 'taken').mkdir()
    with pytest.raises(HandEyeError, match='cannot be written'):
        write_atomic(tmp_path / 'taken', b'new')
    assert [path.name for path in tmp_path.iterdir()] == ['taken']


def test_a_file_past_its_limit_is_refused_unread(tmp_path):
    with open(tmp_path / 'huge.json', 'wb') as file:
        file.truncate(1000 * MEGABYTE)
    for read in (read_bytes, read_result, read_documents):
        with pytest.raises(HandEyeError, match='past the limit of'):
            read(tmp_path / 'huge.json')


def test_yaml_builds_no_objects_and_cannot_swell(tmp_path):
    path = tmp_path / 'file.yaml'
    path.write_text(f'a: !!python/object/apply:os.mkdir [{tmp_path / "made"}]\nb: no')
    assert read_documents(path) == [{'a': [str(tmp_path / 'made')], 'b': 'no'}]
    assert not (tmp_path / 'made').exists()
    doubling = 'a0: &a0 [1, 1]\n' + ''.join(f'a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n' for n in range(60))
    for text, words in {
        doubling: 'limit of 4,000,000',
        '[' * 100_000: '32 levels|nesting depth',
        '&a [*a]': 'not valid YAML',
    }.items():
        path.write_text(text)
        with pytest.raises(HandEyeError, match=words):
            read_documents(path)


def test_the_summary_hides_error_bars_that_mean_nothing():
    lines = summary(read_result(FIXTURE)).splitlines()
    assert lines[0].startswith('Partial result. The arm turned')
    assert [line.split()[2:] for line in lines if 'sigma, mm' in line] == [['1.00', '1.00', 'open']]
    assert [line.split()[2:4] for line in lines if 'across' in line] == [['1.00', 'mm']]
    assert lines[-1] == 'Warning: One warning.'


def matrix(xyz, rotation):
    return np.vstack([np.column_stack([rotation.as_matrix(), np.array(xyz, float)]), [0, 0, 0, 1]])


def from_urdf(text):
    joint = ElementTree.fromstring(text)
    xyz, rpy = (np.array(joint.find('origin').get(key).split(), float) for key in ('xyz', 'rpy'))
    return (
        joint.find('parent').get('link'),
        joint.find('child').get('link'),
        matrix(xyz, Rotation.from_euler('xyz', rpy)),
    )


def from_launch(text):
    words = shlex.split(ElementTree.fromstring(text).find('node').get('args'))
    flags = dict(zip(words[::2], words[1::2], strict=True))
    rotation = Rotation.from_quat([float(flags[f'--q{axis}']) for axis in 'xyzw'])
    return flags['--frame-id'], flags['--child-frame-id'], matrix([flags[f'--{axis}'] for axis in 'xyz'], rotation)


def from_calib(text):
    data = yaml.safe_load(text)
    parameters, (translation, rotation) = data['parameters'], data['transform'].values()
    assert all(type(value) is float for value in [*translation.values(), *rotation.values()])
    transform = matrix([translation[axis] for axis in 'xyz'], Rotation.from_quat([rotation[axis] for axis in 'xyzw']))
    return parameters['robot_effector_frame'], parameters['tracking_base_frame'], transform


def from_opencv(text):
    file = cv2.FileStorage(text, cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
    return file.getNode('parent_frame').string(), file.getNode('child_frame').string(), file.getNode('transform').mat()


PARSERS = {'urdf': from_urdf, 'launch': from_launch, 'easy_handeye2': from_calib, 'opencv': from_opencv}


def full(transform, parent='tool0', child='camera', **fields):
    return Result('full', '', 'eye_in_hand', parent, child, transform, **fields)


@pytest.mark.parametrize('format', PARSERS)
def test_exports_read_back_by_other_parsers_at_and_near_a_pitch_of_90_degrees(format):
    random = np.random.default_rng(0)
    near = [sign * (np.pi / 2 - gap) for sign in (1, -1) for gap in (0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-4)]
    for pitch in [*near * 5, *random.uniform(-1.5, 1.5, 40)]:
        roll, yaw = random.uniform(-np.pi, np.pi, 2)
        transform = matrix(random.normal(size=3) * [1, 1e-5, 0], Rotation.from_euler('xyz', [roll, pitch, yaw]))
        assert np.abs(PARSERS[format](export(full(transform), format))[2] - transform).max() < 4e-7


@pytest.mark.parametrize('format', PARSERS)
@pytest.mark.parametrize(
    'name', ['no', '123', '1e3', 'null', '<script>&', 'a:b#c', 'kamera_ü', 'a "b" \\ \'c\'', '$(env HOME)']
)
def test_frame_names_stay_text(format, name):
    result = full(np.eye(4), name, name + '2')
    if format == 'launch' and ' ' in name:
        with pytest.raises(HandEyeError, match='cannot stay plain text'):
            export(result, format)
    else:
        assert PARSERS[format](export(result, format))[:2] == (name, name + '2')


def test_exports_for_tf_give_the_edge_to_the_root_of_the_cameras_tree():
    edge = Edge('tool0', 'camera_link', rigid.make(np.eye(3), [1, 2, 3]))
    children = {format: parse(export(full(np.eye(4), tf=edge), format))[1] for format, parse in PARSERS.items()}
    assert children == dict.fromkeys(PARSERS, 'camera_link') | {'opencv': 'camera'}


@pytest.mark.parametrize('name', ['eih', 'eob'])
def test_our_calib_has_exactly_the_keys_of_the_real_ones(shared, tmp_path, name):
    path = shared / 'data' / 'poses' / 'easy_handeye2' / f'{name}.calib'
    assert main(['export', str(path), '--format', 'easy_handeye2', '--output', str(tmp_path / 'cell.calib')]) == 0
    ours, real = (leaves(yaml.safe_load(file.read_text())) for file in (tmp_path / 'cell.calib', path))
    assert list(ours) == list(real)
    assert ours == pytest.approx(real | {'/parameters/name': 'cell', '/parameters/tracking_marker_frame': ''}, abs=1e-7)


def test_a_partial_result_is_not_exported(capsys):
    assert main(['export', str(FIXTURE), '--format', 'urdf']) == 1
    printed = capsys.readouterr()
    assert (printed.out, 'tilt it' in printed.err) == ('', True)
