"""Each export, as downloaded from the page, in the parser that it is for. It must give the transform that is shown."""

import json
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
import yaml
from browsing import LAPTOP, chromium, shown_transform, unavailable, watched_page
from scipy.spatial.transform import Rotation
from web_serving import serving

from handeye_ros.formats.stored.results import write_result
from handeye_ros.model import rigid
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

SIMULATOR = Simulator(Scenario(urdf='six_joints', duration=0.1))
RESULT = replace(SIMULATOR.answer(), intrinsics=SIMULATOR.lens, robot_description=SIMULATOR.world.description)
#: camera_calibration_parsers' converter, as Debian installs it. Drivers load a lens with that library.
CONVERT = Path('/usr/lib/camera_calibration_parsers/convert')


@pytest.fixture(scope='module')
def downloads(tmp_path_factory):
    """By its name, each file, and the frames and the transform that the page showed beside it."""
    folder, found = tmp_path_factory.mktemp('exports'), {}
    home = folder / 'handeye' / 'default'
    write_result(RESULT, home / 'result.json')
    (home / 'report.html').touch()
    with pytest.MonkeyPatch.context() as patch, serving(folder / 'token') as site, chromium() as browser:
        patch.setenv('ROS_HOME', str(folder))
        site.show_standing(json.loads((home / 'result.json').read_text()), str(home), phase='done')
        with watched_page(browser, site.address, **LAPTOP) as page:
            page.wait_for_selector('#numbers code')
            for title in page.locator('#format option').all_inner_texts():
                page.select_option('#format', title)
                with page.expect_download() as download:
                    page.click('#download')
                download.value.save_as(path := folder / download.value.suggested_filename)
                found[path.name] = path, page.inner_text('#edge').split(' → '), shown_transform(page)
    return found


def test_the_names_are_plain(downloads):
    endings = 'urdf', 'launch.xml', 'calib', 'yaml', 'camera_info.yaml', 'robot.urdf'
    assert {*(f'default.{ending}' for ending in endings), 'result.json'} <= set(downloads)


@pytest.mark.parametrize('name', ['default.urdf', 'default.robot.urdf'])
def test_ross_urdf_parser_gives_the_transform_shown(downloads, name):
    urdf = pytest.importorskip('urdf_parser_py.urdf')
    path, (parent, child), shown = downloads[name]
    text = path.read_text()
    robot = urdf.URDF.from_xml_string((text if '<robot' in text else f'<robot name="r">{text}</robot>').encode())
    (joint,) = [joint for joint in robot.joints if joint.child == child]
    assert (joint.parent, joint.type) == (parent, 'fixed')
    turn = Rotation.from_euler('xyz', joint.origin.rpy).as_matrix()
    assert rigid.make(turn, joint.origin.xyz) == pytest.approx(shown, abs=3e-6)


def test_opencv_gives_the_transform_shown(downloads):
    path, frames, shown = downloads['default.yaml']
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
    assert [storage.getNode(key).string() for key in ('parent_frame', 'child_frame')] == frames
    assert storage.getNode('transform').mat() == pytest.approx(shown, abs=3e-6)


def test_the_launch_file_and_the_calib_hold_the_transform_shown(downloads):
    """launch and easy_handeye2 need a ROS installation, so these two go through the parsers that those use."""
    path, frames, shown = downloads['default.launch.xml']
    words = shlex.split(ElementTree.parse(path).find('node[@exec="static_transform_publisher"]').get('args'))
    flags = dict(zip(words[::2], words[1::2], strict=True))
    numbers = [float(flags[f'--{name}']) for name in ('x', 'y', 'z', 'qx', 'qy', 'qz', 'qw')]
    assert [flags['--frame-id'], flags['--child-frame-id']] == frames
    assert rigid.from_quaternion(numbers[:3], numbers[3:]) == pytest.approx(shown, abs=3e-6)

    path, frames, shown = downloads['default.calib']
    calib = yaml.safe_load(path.read_text())
    assert [calib['parameters'][key] for key in ('robot_effector_frame', 'tracking_base_frame')] == frames
    shift, turn = calib['transform']['translation'], calib['transform']['rotation']
    assert rigid.from_quaternion([*map(shift.get, 'xyz')], [*map(turn.get, 'xyzw')]) == pytest.approx(shown, abs=3e-6)


def test_the_drivers_parser_gives_the_lens(downloads, tmp_path):
    if not CONVERT.is_file():
        unavailable('camera-calibration-parsers-tools is not installed')
    subprocess.run([CONVERT, downloads['default.camera_info.yaml'][0], tmp_path / 'again.yaml'], check=True)
    again = yaml.safe_load((tmp_path / 'again.yaml').read_text())
    assert np.reshape(again['camera_matrix']['data'], (3, 3)) == pytest.approx(RESULT.intrinsics.matrix, abs=1e-3)
    assert again['distortion_coefficients']['data'] == pytest.approx(RESULT.intrinsics.distortion, abs=1e-6)
