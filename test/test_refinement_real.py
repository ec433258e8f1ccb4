"""Real recordings on which wrong answers fit well: stills of a chessboard, half without a turn, and a grasp."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.offline import calibrating
from handeye_ros.offline.gathering import gather
from handeye_ros.settings import Settings


@pytest.fixture(scope='module')
def kuka(shared):
    keyframes, rig, _ = calibrating.collect(shared / 'data/images/kuka_lab', Settings())

    def solve(change):
        return calibrate_keyframes(change(keyframes), rig, Settings())[0]

    return solve, solve(list).transform


def test_stills_that_alone_show_a_direction_are_located_by_their_images(kuka):
    solve, whole = kuka
    result = solve(lambda keyframes: [keyframes[index] for index in (2, 3, 8, 9, 15, 18, 19, 24, 25, 28)])
    assert (result.status, result.views_used) == ('full', 10)
    assert rigid.difference(result.transform, whole)[0] < 0.015


def test_inverted_poses_do_not_pass_for_outliers(kuka):
    def inverted(keyframes):
        return [replace(k, base_from_effector=rigid.invert(k.base_from_effector)) for k in keyframes]

    assert 'poses are inverted' in kuka[0](inverted).message


def test_a_distortion_that_was_left_out_is_found(kuka):
    def undistorted(keyframes):
        return [replace(k, tracks=replace(k.tracks, lens=replace(k.tracks.lens, distortion=()))) for k in keyframes]

    solve, whole = kuka
    result = solve(undistorted)
    assert np.any(result.intrinsics.distortion) and 'CameraInfo does not fit' in result.warnings[0]
    assert rigid.difference(result.transform, whole)[0] < 0.008


def test_a_grasp_that_shifts_the_scene_is_no_slip_and_unturned_joints_are_named(shared):
    pytest.importorskip('av')
    pytest.importorskip('pyarrow')
    found = gather(shared / 'data/episodes/cr5', Settings(episodes='11'))
    result = calibrate_keyframes(found.keyframes, replace(found.rig, episodic=False), found.settings)[0]
    reference = rigid.make(rigid.exp(np.radians([1.3, 0.1, 1.0])), [-0.0342, -0.0458, 0.0595])
    assert result.status == 'full' and 'moved' not in result.extra
    assert rigid.difference(result.transform, reference)[0] < 0.01
    assert any('cannot show the zeros of joint_3 and joint_4' in warning for warning in result.warnings)


def test_a_lost_zero_that_the_motion_cannot_show_is_within_the_bound(shared):
    pytest.importorskip('av')
    pytest.importorskip('pyarrow')
    found = gather(shared / 'data/episodes/cr5', Settings(episodes='11'))
    chain = parse_urdf(found.rig.robot_description).chain(found.settings.base_frame, found.settings.effector_frame)

    def spoiled(keyframe):
        joints = replace(keyframe.joints, positions=keyframe.joints.positions + np.radians([0, 0, 0, 0, 4.9, 0]))
        path = chain.forward(
            np.transpose([np.interp(keyframe.path_times, joints.times, q) for q in joints.positions.T])
        )
        return replace(
            keyframe, joints=joints, path=path, base_from_effector=rigid.interpolate(keyframe.path_times, path, 0)
        )

    result = calibrate_keyframes(list(map(spoiled, found.keyframes)), found.rig, found.settings)[0]
    turn = rigid.angle(rigid.exp(np.radians([1.3, 0.1, 1.0])).T @ result.transform[:3, :3])
    assert np.radians(4) < turn < result.verdict.rotation_bound
    assert 'joints_unseen' in [each.code for each in result.findings]
