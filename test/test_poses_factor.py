"""The factor of measured poses against finite differences, and its whitening against the dense covariance."""

from dataclasses import replace

import numpy as np
import pytest
from pose_sets import MOUNT, WORLD, arm_chain, jitter

from handeye_ros.calibration.poses.problem import inducing_poses
from handeye_ros.factors.camera_poses import MOUNT as MOUNT_BLOCK
from handeye_ros.factors.camera_poses import SCALE, TIME_OFFSET
from handeye_ros.factors.camera_poses import WORLD as WORLD_BLOCK
from handeye_ros.factors.kinematics import Kinematics
from handeye_ros.factors.measured_poses import MeasuredPoses
from handeye_ros.factors.pose_errors import PoseErrors
from handeye_ros.factors.robot_error import ROBOT_ERROR
from handeye_ros.model import rigid
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.finite_differences import differences


def factor_at_random_values(held, drifting):
    rng, kinematics = np.random.default_rng(0), Kinematics(arm_chain())
    joints = rng.uniform(-1, 1, (9, 5))
    effector = kinematics.chain.forward(joints)
    camera = jitter(rigid.invert(WORLD) @ (rigid.invert(effector) if held else effector) @ MOUNT, rng, 0.003, 0.3)
    weights, velocities = inducing_poses(effector)[1][:, :4], rng.normal(0, 0.3, (9, 6))
    world = None if drifting else WORLD
    factor = MeasuredPoses(
        effector, camera, MOUNT, np.eye(6)[:, 1:], world, weights, velocities, held, kinematics, joints
    )
    sizes = {MOUNT_BLOCK: 5, WORLD_BLOCK: 6, SCALE: 1, TIME_OFFSET: 1, ROBOT_ERROR: 24}
    sizes |= {name: block.shape[1] for name, block in kinematics.blocks().items()}
    values = {name: rng.normal(0, 0.01, (1, size)) for name, size in sizes.items()}
    errors = PoseErrors.of(*factor.place(values), velocities, WORLD[:3, 3], np.arange(9), drifting)
    return factor, values, errors, {name: rng.uniform(0.5, 1) for name in errors.covariances()}


@pytest.mark.parametrize('drifting', [False, True])
@pytest.mark.parametrize('held', [False, True])
def test_jacobians_are_those_of_finite_differences(held, drifting):
    factor, values, errors, sigmas = factor_at_random_values(held, drifting)
    factor = replace(factor, whitener=errors.whitener(sigmas, np.full(6, 0.1)))
    found = factor.evaluate(values, values.keys())[1]
    assert values.keys() - found.keys() == ({WORLD_BLOCK} if drifting else set())
    for name, jacobian in found.items():
        expected = differences(lambda at: factor.evaluate(at)[0], values, name, Block(values[name]), central=True)
        assert jacobian.slopes == pytest.approx(expected, abs=2e-4), name


@pytest.mark.parametrize('drifting', [False, True])
def test_the_banded_covariance_is_that_of_the_priors(drifting):
    _, _, errors, sigmas = factor_at_random_values(False, drifting)
    dense = sum(sigmas[name] ** 2 * shape @ shape.T for name, shape in errors.shapes().items())
    band = errors.whitener(sigmas, np.zeros(6))
    lower = sum(np.diag(row[: len(row) - offset], -offset) for offset, row in enumerate(band))
    assert lower @ lower.T == pytest.approx(dense, abs=1e-9)
