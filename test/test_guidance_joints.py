"""Guidance for an arm whose URDF and joint angles are known."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.guidance import information, planner
from handeye_ros.guidance.advisor import advise, layout_of
from handeye_ros.guidance.next_move import next_move
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import MOUNTS, OWN_ARM, Scenario


def scene_of(mount='eye_in_hand', **settings):
    keyframes, rig = synthetic.keyframes(Scenario(urdf=OWN_ARM, mount=mount), views=16, points=60)
    return layout_of(keyframes, Settings(mount=mount, **settings), rig)


@pytest.mark.parametrize('mount', MOUNTS)
def test_the_slopes_by_the_offsets_are_those_of_finite_differences(mount):
    scene = scene_of(mount)
    positions, forward = scene.arm.visited, scene.arm.chain.forward
    cameras = scene.cameras(forward(positions))
    slopes = information._by_offsets(scene, forward(positions), cameras)
    assert scene.arm.inner.tolist() == [1, 2, 3, 4]
    for column, joint in enumerate(scene.arm.inner):
        moved = scene.cameras(forward(positions + 1e-6 * np.eye(6)[joint]))
        assert slopes[:, :, column] == pytest.approx(rigid.step_between(cameras, moved) / 1e-6, abs=1e-5)


def test_a_wrist_that_never_rolls_hides_an_offset_in_the_mount_and_is_told_to_roll():
    scene = scene_of()
    positions = scene.arm.visited.copy()
    positions[:, -1] = positions[0, -1]
    scene = replace(scene, arm=replace(scene.arm, visited=positions))
    trusted = replace(scene, offsets_unknown=False)
    poses = scene.arm.chain.forward(positions)

    def degrees(layout, poses):
        variances = np.diag(information.covariance(layout, information.views_at(layout, poses)))
        return np.degrees(np.sqrt(variances[3:6].sum()))

    assert degrees(trusted, poses) < 0.2 < 0.9 < degrees(scene, poses)
    move = next_move(scene, information.views_at(scene, poses), Settings())
    assert np.degrees(abs(scene.arm.nearest(move.pose[None])[0][0, -1] - positions[0, -1])) > 15
    assert degrees(scene, np.concatenate([poses, move.pose[None]])) < 0.4
    assert not scene_of(kinematics='trust').offsets_unknown


def test_poses_and_moves_keep_to_what_five_joints_can_do(shared):
    scenario = Scenario(urdf=str(shared / 'data' / 'robots' / 'so101.urdf'), intrinsics='none')
    keyframes, rig = synthetic.keyframes(scenario, points=80)
    settings = Settings(effector_frame=rig.parent_frame)
    guidance, scene = advise(keyframes[:8], settings, rig), layout_of(keyframes[:8], settings, rig)
    assert guidance.advice.startswith('Next: turn joint ')
    planned = planner.plan(scene, keyframes[0].base_from_effector, settings, 6)
    poses = np.concatenate([guidance.suggestions, planned, guidance.move.pose[None]])
    positions, reached = scene.arm.nearest(poses)
    assert np.abs(rigid.step_between(poses, reached)).max() < 2e-3
    assert ((positions >= scene.arm.limits[0]) & (positions <= scene.arm.limits[1])).all()
