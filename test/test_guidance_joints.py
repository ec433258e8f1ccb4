"""Guidance for an arm whose URDF and joint angles are known."""

from dataclasses import replace

import numpy as np

from handeye_ros.guidance import planner
from handeye_ros.guidance.advisor import advise, layout_of
from handeye_ros.guidance.forecast import Forecast
from handeye_ros.guidance.next_move import next_move
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import OWN_ARM, Scenario


def scene_of():
    keyframes, rig = synthetic.keyframes(Scenario(urdf=OWN_ARM), views=16, points=60)
    return layout_of(keyframes, Settings(), rig)


def test_a_wrist_that_never_rolls_hides_an_offset_in_the_mount_and_is_told_to_roll():
    scene = scene_of()
    positions = scene.arm.visited.copy()
    positions[:, -1] = positions[0, -1]
    scene = replace(scene, arm=replace(scene.arm, visited=positions))
    unjointed = replace(scene, arm=None)
    poses = scene.arm.chain.forward(positions)

    def degrees(layout, poses):
        bars = Forecast(layout, poses).error_bars
        variances = (bars.covariance - bars.never_shown).diagonal()
        return np.degrees(np.sqrt(variances[3:6].sum()))

    assert degrees(unjointed, poses) < 0.2 < 0.9 < degrees(scene, poses)
    move = next_move(Forecast(scene, poses), poses[0], poses[-1], Settings())
    assert np.degrees(abs(scene.arm.nearest(move.pose[None])[0][0, -1] - positions[0, -1])) > 15
    assert degrees(scene, np.concatenate([poses, move.pose[None]])) < 0.4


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
