"""An arm whose joint zeros are off, from poses alone and with its URDF; and markers on TF."""

from dataclasses import replace

import numpy as np
import pytest
from pose_sets import MOUNT, URDF, WORLD, arm_chain, jitter, sigmas_off, write_poses

from handeye_ros import HandEyeError, solve
from handeye_ros.calibration.poses.result import calibrate_marker
from handeye_ros.collection.marker import NO_LENS
from handeye_ros.model import rigid
from handeye_ros.model.records import JointPath, Keyframe, Rig, Tracks
from handeye_ros.settings import Settings

CHAIN = arm_chain()
OFFSETS = np.radians([0.0, 2.0, -1.5, 1.0, 0.0])
FIXED = rigid.make(rigid.exp([1.5, 1.5, -0.8]), [0.6, 0.05, 0.35])


def session(seed=0, offsets=OFFSETS, mount='eye_in_hand', count=24):
    """The reported joints, and the camera in the marker."""
    rng = np.random.default_rng(seed)
    joints = rng.uniform(-0.6, 0.6, (count, 5))
    true = CHAIN.forward(joints + offsets)
    camera = WORLD @ true @ MOUNT if mount == 'eye_in_hand' else rigid.invert(true @ MOUNT) @ FIXED
    return joints, jitter(camera, rng, 3e-4, 0.05)


def write_arm(folder, joints):
    (folder / 'arm.urdf').write_text(URDF)
    np.savetxt(folder / 'joints.csv', joints, delimiter=',', header=','.join(CHAIN.inputs), comments='')
    return {'urdf': str(folder / 'arm.urdf'), 'joints': str(folder / 'joints.csv')}


def assert_offsets(result):
    assert list(result.joint_offsets) == ['lift', 'elbow', 'flex']
    for found, true in zip(result.joint_offsets.values(), OFFSETS[1:], strict=False):
        assert abs(found.value - true) < 4 * found.sigma < np.radians(1.0)


@pytest.mark.parametrize(('mount', 'truth'), [('eye_in_hand', MOUNT), ('eye_to_hand', FIXED)])
def test_joint_offsets_widen_the_error_bars_and_the_message_points_to_the_urdf(mount, truth):
    for seed in range(3):
        joints, camera = session(seed, mount=mount)
        result = solve(CHAIN.forward(joints), camera, metric=True, mount=mount)
        metres, radians = rigid.difference(result.transform, truth)
        assert metres < result.verdict.translation_bound and radians < result.verdict.rotation_bound
        assert '--urdf and --joints' in ' '.join(result.warnings)
        assert max(result.error_budget, key=result.error_budget.get) == 'robot'
        assert sum(result.error_budget.values()) == pytest.approx(1)


@pytest.mark.parametrize(('mount', 'truth'), [('eye_in_hand', MOUNT), ('eye_to_hand', FIXED)])
def test_the_urdf_and_the_joints_give_the_offsets(tmp_path, mount, truth):
    joints, camera = session(mount=mount)
    camera_file = write_poses(tmp_path / 'camera.csv', camera)
    result = solve(camera_file, metric=True, mount=mount, **write_arm(tmp_path, joints))
    assert_offsets(result)
    assert 'joint_offsets' in result.freed and result.robot_description == URDF
    assert rigid.difference(result.transform, truth)[0] < 0.002 and sigmas_off(result, truth) < 4.5


def test_poses_between_another_base_and_tool_keep_their_frames(tmp_path):
    joints, camera = session()
    tool = rigid.make(rigid.exp([0, 0.5, 0]), [0.1, 0, 0])
    result = solve(WORLD @ CHAIN.forward(joints) @ tool, camera, metric=True, **write_arm(tmp_path, joints))
    assert_offsets(result)
    assert rigid.difference(result.transform, rigid.invert(tool) @ MOUNT)[0] < 0.002


def test_an_arm_that_is_right_or_trusted_is_not_corrected(tmp_path):
    for offsets, kinematics in ((0.0, 'auto'), (OFFSETS, 'trust')):
        joints, camera = session(offsets=offsets)
        arm = write_arm(tmp_path, joints)
        assert solve(arm['joints'], camera, urdf=arm['urdf'], kinematics=kinematics).joint_offsets is None


def test_joints_that_do_not_belong_are_refused_or_left_out(tmp_path):
    joints, camera = session(offsets=0.0)
    arm = write_arm(tmp_path, session(seed=1)[0])
    assert 'were not used' in ' '.join(solve(CHAIN.forward(joints), camera, **arm).warnings)
    for name, other in (('urdf', 'joints'), ('joints', 'urdf')):
        with pytest.raises(HandEyeError, match=f'give --{other} too'):
            solve(CHAIN.forward(joints), camera, **{name: arm[name]})


def test_a_marker_run_gives_the_offsets_and_follows_a_moved_mount():
    joints, camera = session(count=36)
    move = rigid.make(rigid.exp([0, np.radians(15), 0]), [0.05, 0, 0])
    camera[12:] = camera[12:] @ move
    keyframes = []
    for number, (position, pose, seen) in enumerate(zip(joints, CHAIN.forward(joints), camera, strict=True)):
        tracks = Tracks(100.0 + number, NO_LENS, np.empty(0, int), np.empty((0, 2)))
        keyframe = Keyframe(tracks, pose, np.zeros(1), pose[None], rigid.invert(seen))
        keyframes.append(replace(keyframe, joints=JointPath(CHAIN.inputs, np.zeros(1), position[None])))
    result = calibrate_marker(keyframes, Settings(), Rig('tool0', 'camera', 'camera', robot_description=URDF))
    assert_offsets(result)
    assert result.extra['moved']['stamp'] == 112.0
    assert rigid.difference(result.transform, MOUNT @ move)[0] < 0.002
