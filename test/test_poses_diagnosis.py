"""Naming the reading that fits, and raising no false alarm."""

import numpy as np
import pytest
from pose_sets import SCALE, jitter, moves, observe
from scipy.spatial.transform import Rotation

from handeye_ros.analysis.diagnosis import diagnose
from handeye_ros.analysis.moves import last_move
from handeye_ros.model import rigid
from handeye_ros.model.written import Candidate, Source

PRECISE, SLOPPY = (1e-4, 0.01), (3e-3, 0.5)


def poses(kind='general', count=14, noise=PRECISE, seed=0, scale=SCALE, **sizes):
    rng = np.random.default_rng(seed)
    return observe(moves(kind, count, rng, **sizes), rng, noise, PRECISE, scale=scale)


def w_first(robot):
    return rigid.from_quaternion(robot[:, :3, 3], np.roll(rigid.quaternion(robot), 1, axis=1))


def yaw_first(robot):
    angles = Rotation.from_matrix(robot[:, :3, :3].copy()).as_euler('xyz')
    return rigid.make(Rotation.from_euler('xyz', angles[:, ::-1].copy()).as_matrix(), robot[:, :3, 3])


def slipped(camera, metres, degrees):
    return np.concatenate(
        [camera[:8], camera[8:] @ rigid.make(rigid.exp([np.radians(degrees), 0, 0]), [0, metres / SCALE, 0])]
    )


def before_the_last_joint(robot):
    return robot @ rigid.make(rigid.exp(np.outer(np.sin(np.arange(len(robot))), [0, 0, 0.5])), [0, 0, -0.1])


FAULTS = {
    'poses are inverted': lambda robot, camera: (rigid.invert(robot), camera),
    'millimetres': lambda robot, camera: (rigid.scaled(robot, 1e3), camera),
    'order w x y z': lambda robot, camera: (w_first(robot), camera),
    'Euler': lambda robot, camera: (yaw_first(robot), camera),
    'previous view': lambda robot, camera: (robot[1:], camera[:-1]),
    'next view': lambda robot, camera: (robot[:-1], camera[1:]),
    'one more joint': lambda robot, camera: (before_the_last_joint(robot), camera),
    'frozen from view 1 to 14': lambda robot, camera: (robot[[0] * 14], camera),
    'frozen from view 7 to 14': lambda robot, camera: (robot[np.minimum(np.arange(14), 6)], camera),
    'none of the usual': lambda robot, camera: (np.random.default_rng(0).permutation(robot), camera),
}


@pytest.mark.parametrize('noise', [PRECISE, SLOPPY], ids=['precise', 'sloppy'])
@pytest.mark.parametrize('words', FAULTS)
def test_each_fault_is_named(words, noise):
    assert words in diagnose(*FAULTS[words](*poses(noise=noise)), 'eye_in_hand').text


def test_inverted_poses_are_named_although_those_without_a_turn_agree():
    rng = np.random.default_rng(0)
    motion = np.concatenate([moves('gantry', 12, rng), moves('general', 8, rng)])
    robot, camera = observe(motion, rng, PRECISE, PRECISE, scale=SCALE)
    assert 'poses are inverted' in diagnose(rigid.invert(robot), camera, 'eye_in_hand').text


@pytest.mark.parametrize(('noise', 'size'), [(PRECISE, (0.002, 0.2)), (PRECISE, (0.03, 8)), (SLOPPY, (0.03, 8))])
def test_a_slip_is_a_move_and_no_fault(noise, size):
    robot, camera = poses(noise=noise)
    assert last_move(robot, slipped(camera, *size)).first == 8
    assert diagnose(robot, slipped(camera, *size), 'eye_in_hand') is None


def test_the_wrong_mount_names_the_other():
    assert '--mount eye_in_hand' in diagnose(*poses(), 'eye_to_hand').text


@pytest.mark.parametrize(
    ('robot_unit', 'camera_unit', 'words'),
    [
        (1e3, 1, '--length-unit mm'),
        (1, 1e3, '--camera-length-unit mm'),
        (100, 1, '--length-unit cm'),
        (1, 20, 'multiplied by 0.05'),
    ],
)
def test_a_stated_scale_that_is_wrong_is_named(robot_unit, camera_unit, words):
    robot, camera = poses(scale=1 / camera_unit)
    assert words in diagnose(rigid.scaled(robot, robot_unit), camera, 'eye_in_hand', True, camera_given=True).text


def test_the_cameras_file_can_be_the_misread_one():
    robot, camera = poses()
    assert '--camera-pose-format wxyz' in diagnose(robot, w_first(camera), 'eye_in_hand', camera_given=True).text


@pytest.mark.parametrize('count', [4, 8, 60])
@pytest.mark.parametrize('noise', [PRECISE, SLOPPY], ids=['precise', 'sloppy'])
@pytest.mark.parametrize('kind', ['general', 'gantry', 'line', 'scara', 'turntable', 'pan_tilt', 'orbit'])
def test_no_alarm_on_sloppy_robots_or_degenerate_motion(kind, noise, count):
    assert diagnose(*poses(kind, count, noise), 'eye_in_hand') is None


def test_no_alarm_on_a_few_outliers():
    robot, camera = poses(count=20)
    camera[[3, 11, 19]] = jitter(camera[:3], np.random.default_rng(1), 0.3, 30)
    assert diagnose(robot, camera, 'eye_in_hand') is None


def test_leeway_lets_an_unexplained_mismatch_pass():
    robot, camera = poses(noise=(0.01, 2.5))
    assert 'none of the usual' in diagnose(robot, camera, 'eye_in_hand').text
    assert diagnose(robot, camera, 'eye_in_hand', leeway=3.0) is None


def test_a_pose_files_other_readings_reach_a_diagnosis_of_images():
    robot, camera = poses()
    others = [(w_first(robot), 'rotvec'), (robot, 'euler:ZYX')]
    file = Source(
        yaw_first(robot), [Candidate(poses, 'angles differ', f'--pose-format {name}') for poses, name in others]
    )
    found = diagnose(yaw_first(robot)[2:], camera[2:], 'eye_in_hand', sources=(file, None))
    assert (found.code, found.remedy) == ('poses_misread', 'pass --pose-format euler:ZYX')
    assert 'converted wrongly' in diagnose(yaw_first(robot), camera, 'eye_in_hand').text
