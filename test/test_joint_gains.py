"""Joints whose reports are scaled: found, stored, said and exported, from images and from poses alone."""

import numpy as np
import pytest
from pose_sets import MOUNT, URDF, WORLD, arm_chain, jitter, write_poses

from handeye_ros import read_result, solve, to_dict
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.cli.summary import summary
from handeye_ros.formats.stored.exports import export
from handeye_ros.formats.stored.results import from_dict
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

CHAIN = arm_chain()
GAINS, OFFSETS = np.array([1.0, 1.06, 0.95, 1.0, 1.0]), np.radians([0.0, 1.0, 0.0, -1.0, 0.0])


def from_poses(folder, gains, **settings):
    rng = np.random.default_rng(0)
    joints = rng.uniform(-0.6, 0.6, (30, 5))
    camera = jitter(WORLD @ CHAIN.forward(gains * joints + OFFSETS) @ MOUNT, rng, 3e-4, 0.05)
    (folder / 'arm.urdf').write_text(URDF)
    np.savetxt(folder / 'joints.csv', joints, delimiter=',', header=','.join(CHAIN.inputs), comments='')
    arm = {'urdf': str(folder / 'arm.urdf'), 'joints': str(folder / 'joints.csv')}
    return solve(write_poses(folder / 'camera.csv', camera), metric=True, output=folder / 'out', **arm, **settings)


def test_images_show_the_gains():
    scenario = Scenario(joint_gain=0.04, robot_error_m=0.0, robot_error_rad=0.0)
    result, simulator = (
        calibrate_cell(synthetic.cameras(scenario, views=24, points=80), Settings())[0],
        Simulator(scenario),
    )
    arm = simulator.world.arm
    found = [result.joint_gains[name].value if name in result.joint_gains else 1.0 for name in arm.chain.inputs]
    assert found == pytest.approx(arm.gains, abs=0.002)
    assert np.less(rigid.difference(result.transform, simulator.truth), (5e-4, np.radians(0.05))).all()


def test_only_the_gains_that_are_needed_are_freed_and_they_are_stored_and_said(tmp_path):
    result = from_poses(tmp_path, GAINS)
    assert {name: gain.value for name, gain in result.joint_gains.items()} == pytest.approx(
        {'lift': 1.06, 'elbow': 0.95}, abs=0.005
    )
    assert read_result(tmp_path / 'out').joint_gains == result.joint_gains == from_dict(to_dict(result)).joint_gains
    said = f'multiply by {result.joint_gains["lift"].value:.4f} ±'
    assert said in summary(result) and said in (tmp_path / 'out/report.html').read_text()
    assert 'the gains of lift and elbow' in result.warnings[0]


@pytest.mark.parametrize(('gains', 'kinematics'), [(1.0, 'auto'), (GAINS, 'trust')])
def test_a_true_or_a_trusted_arm_has_none_and_the_error_bars_hold(tmp_path, gains, kinematics):
    result = from_poses(tmp_path, gains, kinematics=kinematics)
    assert result.joint_gains is None and to_dict(result)['joint_gains'] is None
    bounds = result.verdict.translation_bound, result.verdict.rotation_bound
    assert np.less(rigid.difference(result.transform, MOUNT), bounds).all()


def test_the_exported_urdf_takes_the_positions_as_they_are_reported(tmp_path):
    result, joints = from_poses(tmp_path, GAINS), np.random.default_rng(1).uniform(-0.6, 0.6, (20, 5))
    exported = parse_urdf(export(result, 'robot')).chain('base_link', 'camera')
    steps = rigid.step_between(exported.forward(joints), CHAIN.forward(GAINS * joints + OFFSETS) @ MOUNT)
    assert exported.inputs == CHAIN.inputs and np.abs(steps).max() < 0.003


def test_a_failed_result_has_the_key_too():
    assert solve(np.tile(np.eye(4), (2, 1, 1)), np.tile(np.eye(4), (2, 1, 1))).joint_gains is None
