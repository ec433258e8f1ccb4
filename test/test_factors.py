"""Every factor's Jacobians against finite differences, and the robot's path between its samples."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.factors.arm import MovingArm
from handeye_ros.factors.camera_poses import CameraPoses
from handeye_ros.factors.depth import Depth
from handeye_ros.factors.reprojection import Reprojection
from handeye_ros.factors.seen_points import POINTS, POSES
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.lens import Lens
from handeye_ros.model.path import RobotPath
from handeye_ros.model.records import JointPath, Keyframe, Observations, Tracks
from handeye_ros.optimize.blocks import Block, Points, Poses
from handeye_ros.optimize.finite_differences import differences
from handeye_ros.unknowns import registry
from handeye_ros.unknowns.cell import BASE, EFFECTOR, Camera
from handeye_ros.unknowns.depth_scale import DEPTH_SCALE
from handeye_ros.unknowns.lens import LENS as LENS_BLOCK
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.robot_error import ROBOT_ERROR
from handeye_ros.unknowns.scene import SCALE, WORLD
from handeye_ros.unknowns.timing import JITTER, READOUT, SIDEWAYS, TIME_OFFSET

LENS = Lens(640, 480, 500.0, 510.0, 320.0, 240.0, 'plumb_bob', (-0.1, 0.02, 0.001, 0.002, 0.01))
KINDS = ['revolute', 'prismatic', 'revolute', 'continuous', 'revolute']
URDF = '<robot><link name="l0"/>{}</robot>'.format(
    ''.join(
        f'<link name="l{i + 1}"/><joint name="j{i}" type="{kind}"><parent link="l{i}"/><child link="l{i + 1}"/>'
        f'<origin xyz="0.1 {i / 20} 0.2" rpy="{i} 0.3 0.5"/><axis xyz="0 0.6 0.8"/>'
        + ('<mimic joint="j2" multiplier="-0.5"/>' if i == 3 else '')
        + '</joint>'
        for i, kind in enumerate(KINDS)
    )
)


def scene(random):
    points = np.hstack([random.uniform([-0.4, -0.3, 1], [0.4, 0.3, 2], (20, 3)), random.uniform(0.5, 1, (20, 1))])
    return {
        POSES: Poses(rigid.perturb(np.eye(4), random.normal(0, 0.08, (3, 6)))),
        POINTS: Points(points / np.linalg.norm(points, axis=1, keepdims=True)),
    }, np.divmod(np.arange(60), 20)


def assert_jacobians(residuals, jacobians, blocks, tolerance=1e-5):
    values = {name: block.value for name, block in blocks.items()}
    assert jacobians.keys() == blocks.keys()
    for name, (slopes, _) in jacobians.items():
        expected = differences(residuals, values, name, blocks[name], central=True)
        assert slopes == pytest.approx(expected, abs=tolerance * np.abs(expected).max() + 1e-9), name


def check(factor, blocks):
    jacobians = factor.evaluate({name: block.value for name, block in blocks.items()}, blocks)[1]
    assert_jacobians(lambda values: factor.evaluate(values)[0], jacobians, blocks)


@pytest.mark.parametrize('lens', [LENS, replace(LENS, model='equidistant', distortion=(0.01, 0.02, -0.01, 0.003))])
@pytest.mark.parametrize('rolling', [False, True])
def test_reprojection(lens, rolling):
    random = np.random.default_rng(0)
    blocks, (view, point) = scene(random)
    blocks[LENS_BLOCK] = Block(random.normal(0, 0.01, (2, 9)))
    table = Observations(view, point, random.uniform(0, 480, (60, 2)), random.uniform(0.5, 1, 60))
    factor = Reprojection(table, lens, 1)
    if rolling:
        blocks[READOUT] = Block(np.array([[0.0], [-0.03]]))
        blocks[SIDEWAYS] = Block(np.array([[0.0], [0.02]]))
        factor = replace(factor, motion=random.normal(0, [[1.0], [20.0]], (3, 2, 6)))
    check(factor, blocks)


def test_depth():
    random = np.random.default_rng(1)
    blocks, (view, point) = scene(random)
    rows = rigid.perturb(np.eye(4), random.normal(0, 0.05, (60, 6)))[:, 2].T
    check(Depth(view, point, rows, random.uniform(0.5, 1, 60), 0.004, 0), blocks | {DEPTH_SCALE: Block(np.eye(1) / 50)})


def keyframe(times, poses, joints=None):
    tracks = Tracks(0.0, LENS, np.zeros(0, int), np.zeros((0, 2)), video=True)
    return Keyframe(tracks, rigid.interpolate(times, poses, 0.0), times, poses, joints=joints)


@pytest.mark.parametrize('own', [EFFECTOR, 2])
def test_camera_poses_on_any_link_among_points_on_any_link(own):
    random, chain, times = np.random.default_rng(2), parse_urdf(URDF).chain('l0', 'l5'), np.linspace(-0.6, 0.6, 25)
    paths = [0.3 * np.sin(2 * times[:, None] + random.uniform(0, 6, 4)) for _ in range(5)]
    keyframes = [keyframe(times, chain.forward(path), JointPath(chain.inputs, times, path)) for path in paths]
    mounts, worlds = rigid.perturb(np.eye(4), random.normal(0, 0.3, (2, 2, 6)))
    index, links = np.array([0, 0, 1, 1, 0]), [BASE, 1, 2, 3, 4, EFFECTOR]
    arm = MovingArm(RobotPath.around(keyframes, np.zeros(5), chain.inputs), np.zeros(5), 1 - index, chain)
    view, cameras = np.repeat(np.arange(5), 6), (Camera(mounts[0], own), Camera(mounts[1], BASE))
    poses = CameraPoses(arm, cameras, worlds, view, index[view], view % 2, np.tile(links, 5))
    zeros = registry.zeros(chain, 5, 2, 2)
    names = {MOUNT, TIME_OFFSET, JITTER, ROBOT_ERROR, WORLD, SCALE, *registry.per('arm')}
    blocks = {name: Block(random.normal(0, 0.01, zeros[name].shape)) for name in sorted(names)}
    here, jacobians = poses.evaluate({name: block.value for name, block in blocks.items()}, blocks)
    assert_jacobians(
        lambda values: rigid.step_between(here.value, poses.evaluate(values)[0].value).T, jacobians, blocks
    )


def shaking(times):
    return rigid.perturb(np.eye(4), 0.01 * np.sin(2 * np.pi * times[..., None] * np.linspace(0.5, 4, 6) + 1))


def test_a_sparse_path_is_followed_between_its_samples():
    times, between = np.arange(-12, 13) / 20 + 0.013, np.linspace(-0.1, 0.1, 30)[None]
    path = RobotPath.around([keyframe(times, shaking(times))], np.zeros(1))
    straight = np.abs(rigid.step_between(rigid.interpolate(times, shaking(times), between), shaking(between))).max()
    assert np.abs(rigid.step_between(path.poses(between), shaking(between))).max() < straight / 20


def test_a_dense_path_that_jitters_is_smoothed():
    random, times = np.random.default_rng(3), np.arange(-60, 61) / 100
    noisy = [rigid.perturb(shaking(times / 8), random.normal(0, 1e-4, (121, 6))) for _ in range(20)]
    path = RobotPath.around([keyframe(times, poses) for poses in noisy], np.zeros(20))
    assert rigid.step_between(path.poses(np.zeros((20, 1))), shaking(np.zeros(1))).std() < 0.55e-4


def test_a_robot_that_is_silent_at_rest_stays_at_rest():
    times = np.append(-0.6, np.arange(5, 60) / 100)
    poses = rigid.perturb(np.eye(4), np.outer(np.maximum(times - 0.1, 0) ** 2, np.ones(6)))
    path = RobotPath.around([keyframe(times, poses)], np.array([-0.1]))
    assert rigid.step_between(np.eye(4), path.poses(np.array([[-0.15, -0.1, 0.0]]))) == pytest.approx(0, abs=1e-5)
