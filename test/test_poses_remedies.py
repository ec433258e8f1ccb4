"""Each remedy that a message gives, when followed, gives the right answer."""

import json
import re

import numpy as np
import pytest
from pose_sets import MOUNT, jitter, moves, observe, sigmas_off, write_poses
from scipy.spatial.transform import Rotation

from handeye_ros import solve
from handeye_ros.cli.main import main
from handeye_ros.model import rigid

ANGLES = 'x,y,z,rx,ry,rz'
FIXED = rigid.make(rigid.exp([2.0, 0.4, 0.1]), [0.6, -0.3, 0.7])


def marker_session(mount='eye_in_hand', count=14):
    """The effector in the base, and the camera in a board whose z points away from it."""
    rng = np.random.default_rng(0)
    seen = rigid.make(
        rigid.exp(rng.uniform(-0.5, 0.5, (count, 3))), rng.uniform([-0.1, -0.1, 0.3], [0.1, 0.1, 0.6], (count, 3))
    )
    robot = FIXED @ (rigid.invert(seen) if mount == 'eye_in_hand' else seen) @ rigid.invert(MOUNT)
    return robot, rigid.invert(jitter(seen, rng, 3e-4, 0.05))


@pytest.fixture
def run(capsys):
    def running(*arguments):
        main(['solve', *arguments, '--metric', '--json'])
        return json.loads(capsys.readouterr().out)

    return running


def assert_right(result, truth=MOUNT):
    assert result['status'] == 'full', result['message']
    assert list(result['transform']['translation'].values()) == pytest.approx(truth[:3, 3], abs=0.002)


def follow(run, *arguments):
    """Run, add the flags that the message ends up asking for, and run again."""
    first = run(*arguments)
    assert first['status'] == 'failed'
    flags = re.search(r'(?:pass|agree with) ((?:--[a-z-]+ [\w:]+ ?)+)', first['message'])
    assert_right(run(*arguments, *flags[1].split()))


def numbers(poses, convention, degrees=False):
    rotations = Rotation.from_matrix(poses[:, :3, :3].copy())
    radians = rotations.as_rotvec() if convention == 'rotvec' else rotations.as_euler(convention)
    return np.degrees(radians) if degrees else radians


@pytest.mark.parametrize(
    ('convention', 'degrees', 'said'),
    [
        ('ZYZ', True, ['--pose-format', 'rpy']),
        ('XYZ', False, ['--pose-format', 'rpy']),
        ('yxz', True, ['--pose-format', 'rotvec']),
        ('rotvec', False, ['--pose-format', 'rpy']),
        ('rotvec', False, ['--pose-format', 'rotvec', '--angle-unit', 'deg']),
        ('ZYX', True, []),
    ],
)
def test_the_flag_for_the_robots_angles(tmp_path, run, convention, degrees, said):
    robot, camera = marker_session()
    robot_file = write_poses(tmp_path / 'robot.csv', robot, ANGLES, numbers(robot, convention, degrees))
    follow(run, robot_file, write_poses(tmp_path / 'camera.csv', camera), *said)


def test_the_flags_for_two_files_of_angles_with_the_target_in_the_camera(tmp_path, run):
    robot, camera = marker_session()
    robot_file = write_poses(tmp_path / 'robot.csv', robot, ANGLES, numbers(robot, 'ZYZ', True))
    seen = rigid.invert(camera)
    follow(
        run, robot_file, write_poses(tmp_path / 'seen.csv', seen, ANGLES, numbers(seen, 'rotvec')), '--target-in-camera'
    )


@pytest.mark.parametrize('rolls', [(1, 0), (0, 1), (1, 1)])
def test_the_flags_for_quaternions_with_no_header(tmp_path, run, rolls):
    files = [
        write_poses(tmp_path / f'{number}.csv', poses, '', np.roll(rigid.quaternion(poses), roll, axis=1))
        for number, (poses, roll) in enumerate(zip(marker_session(), rolls, strict=True))
    ]
    follow(run, *files)


@pytest.mark.parametrize('units', [(1, 1e3), (1, 1e2), (1 / 0.0254, 1)], ids=['mm', 'cm', 'in'])
def test_the_flag_for_a_unit(tmp_path, run, units):
    robot, camera = (rigid.scaled(poses, unit) for poses, unit in zip(marker_session(), units, strict=True))
    follow(run, write_poses(tmp_path / 'robot.csv', robot), write_poses(tmp_path / 'camera.csv', camera))


@pytest.mark.parametrize(('mount', 'truth'), [('eye_in_hand', MOUNT), ('eye_to_hand', FIXED)])
def test_the_target_in_the_camera_is_the_first_thing_named(tmp_path, run, mount, truth):
    robot, camera = marker_session(mount)
    files = write_poses(tmp_path / 'robot.csv', robot), write_poses(tmp_path / 'seen.csv', rigid.invert(camera))
    assert re.search('--[a-z-]+', run(*files, '--mount', mount)['message'])[0] == '--target-in-camera'
    result = run(*files, '--mount', mount, '--target-in-camera')
    assert_right(result, truth)
    assert not result['warnings']


def test_the_wrong_mount_is_the_first_thing_named():
    assert re.search('--[a-z-]+ \\w+', solve(*marker_session('eye_to_hand')).message)[0] == '--mount eye_to_hand'


def test_the_wrong_direction_with_the_wrong_mount_fits_and_is_warned_of():
    robot, camera = marker_session('eye_to_hand')
    assert 'pass --target-in-camera' in solve(robot, rigid.invert(camera)).warnings[0]
    assert 'drop --target-in-camera' in solve(robot, camera, target_in_camera=True).warnings[0]


@pytest.mark.parametrize('side', [0, 1], ids=['robot', 'image'])
@pytest.mark.parametrize('metric', [False, True])
def test_a_mirror_is_named(side, metric):
    poses, mirror = list(marker_session()), np.diag([-1.0, 1.0, 1.0, 1.0])
    poses[side] = mirror @ poses[side] @ mirror
    result = solve(*poses, metric=metric)
    assert result.status == 'failed' and 'mirrored or a frame is left-handed' in result.message


def test_one_negated_coordinate_is_named():
    robot, camera = marker_session()
    robot[:, 1, 3] *= -1
    assert "robot's y is negated" in solve(robot, camera).message


def test_the_same_poses_twice_are_refused(tmp_path):
    path = write_poses(tmp_path / 'robot.csv', marker_session()[0])
    assert 'are the same' in solve(path, path, metric=True).message


@pytest.mark.parametrize('size', [0.85, 1.02, 2.0])
def test_a_markers_size_is_tested_and_estimated(size):
    robot, camera = marker_session()
    result = solve(robot, rigid.scaled(camera, 1 / size), metric=True)
    assert result.scale == pytest.approx(size, rel=0.004) and "marker's size is" in result.warnings[0]
    assert sigmas_off(result) < 4.5 and rigid.difference(result.transform, MOUNT)[0] < 0.002


def test_a_size_that_holds_is_kept():
    result = solve(*marker_session(), metric=True)
    assert (result.scale, result.warnings) == (1.0, ())


def test_a_size_that_the_motion_cannot_test_widens_the_error_bars():
    rng = np.random.default_rng(0)
    result = solve(*observe(moves('orbit', 14, rng), rng, (1e-4, 0.01), (3e-4, 0.03), scale=1.05), metric=True)
    assert result.status == 'full' and sigmas_off(result) < 4.5
    assert (
        max(result.error_budget, key=result.error_budget.get) == 'target_size' and 'near it and far' in result.message
    )


@pytest.mark.parametrize(
    ('turns', 'travel', 'words'),
    [([0.04, 0.04, 0.8], 0.3, 'about a second axis by only'), ([0.5, 0.5, 0.8], 0.025, 'travelled only')],
    ids=['tilt', 'travel'],
)
def test_motion_that_noise_hides_is_not_called_missing(turns, travel, words):
    rng = np.random.default_rng(0)
    hovering = rigid.make(rigid.exp(rng.uniform(-1, 1, (40, 3)) * turns), rng.uniform(-travel, travel, (40, 3)))
    result = solve(*observe(hovering, rng, camera_noise=(0.012, 1.2)))
    assert result.status == 'partial' and words in result.message and 'against noise' in result.message
