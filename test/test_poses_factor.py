"""The factor of measured poses against finite differences, and its whitening against the dense covariance."""

from dataclasses import replace

import numpy as np
import pytest
from pose_sets import MOUNT, WORLD, arm_chain, jitter

from handeye_ros.analysis.pose_model import inducing_poses
from handeye_ros.factors.arm import MovingArm
from handeye_ros.factors.camera_poses import CameraPoses
from handeye_ros.factors.measured_poses import MeasuredPoses
from handeye_ros.factors.pose_errors import PoseErrors
from handeye_ros.model import rigid
from handeye_ros.model.path import RobotPath
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.finite_differences import differences
from handeye_ros.unknowns import registry
from handeye_ros.unknowns.cell import Camera, links_of
from handeye_ros.unknowns.mount import MOUNT as MOUNT_BLOCK
from handeye_ros.unknowns.robot_error import ROBOT_ERROR
from handeye_ros.unknowns.scene import SCALE
from handeye_ros.unknowns.scene import WORLD as WORLD_BLOCK
from handeye_ros.unknowns.timing import TIME_OFFSET


def factor_at_random_values(held, drifting):
    rng, chain, first = np.random.default_rng(0), arm_chain(), np.zeros(9, int)
    joints, (own, theirs) = rng.uniform(-1, 1, (9, 5)), links_of('eye_to_hand' if held else 'eye_in_hand')
    effector = chain.forward(joints)
    camera = jitter(rigid.invert(WORLD) @ (rigid.invert(effector) if held else effector) @ MOUNT, rng, 0.003, 0.3)
    weights, velocities = inducing_poses(effector)[1][:, :4], rng.normal(0, 0.3, (9, 6))
    arm = MovingArm(RobotPath.through(effector, velocities, joints), 0.0 * first, first, chain)
    factor = MeasuredPoses(CameraPoses.of_one(arm, Camera(MOUNT, own), WORLD, theirs), camera, weights, drifting)
    values = {name: rng.normal(0, 0.01, zero.shape) for name, zero in registry.zeros(chain, 4).items()}
    cameras, slopes = factor.twists(values, [ROBOT_ERROR])
    errors = PoseErrors.of(cameras, slopes[ROBOT_ERROR], velocities, np.zeros(3), np.arange(9), drifting)
    return factor, values, errors, {name: rng.uniform(0.5, 1) for name in errors.covariances()}


@pytest.mark.parametrize('drifting', [False, True])
@pytest.mark.parametrize('held', [False, True])
def test_jacobians_are_those_of_finite_differences(held, drifting):
    factor, values, errors, sigmas = factor_at_random_values(held, drifting)
    factor = replace(factor, whitener=errors.whitener(sigmas, np.full(6, 0.1)))
    wanted = {MOUNT_BLOCK, WORLD_BLOCK, SCALE, TIME_OFFSET, ROBOT_ERROR, *registry.per('arm')}
    found = factor.evaluate(values, wanted)[1]
    assert found.keys() == wanted
    for name, jacobian in found.items():

        def residuals(at, name=name):
            return factor.evaluate({**at, name: at[name].reshape(values[name].shape)})[0]

        expected = differences(residuals, values, name, Block(values[name].reshape(1, -1)), central=True)
        assert jacobian.slopes == pytest.approx(expected, abs=2e-4), name


@pytest.mark.parametrize('drifting', [False, True])
def test_the_banded_covariance_is_that_of_the_priors(drifting):
    _, _, errors, sigmas = factor_at_random_values(False, drifting)
    dense = sum(sigmas[name] ** 2 * shape @ shape.T for name, shape in errors.shapes().items())
    band = errors.whitener(sigmas, np.zeros(6))
    lower = sum(np.diag(row[: len(row) - offset], -offset) for offset, row in enumerate(band))
    assert lower @ lower.T == pytest.approx(dense, abs=1e-9)
