"""Our best estimator on paired poses: consensus, the linear solution, then maximum likelihood."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, fields, replace

import numpy as np

from handeye_ros.calibration.poses.estimate import PoseEstimate
from handeye_ros.calibration.poses.problem import NOISE_SAMPLE, adjust, inducing_poses, wrong_poses
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.camera_poses import MOUNT, SCALE, TIME_OFFSET
from handeye_ros.factors.kinematics import Kinematics
from handeye_ros.factors.measured_poses import MeasuredPoses
from handeye_ros.initialize import observability
from handeye_ros.initialize.consensus import LINEAR_POSES, distinct, find_consensus, placed, pose_residuals
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly, rms
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import Estimated, OriginCorrection
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block

#: Poses that agree to this, in metres and radians, are exact: there is no noise to learn.
EXACT = 1e-8
#: Poses adjusted at most, evenly spread, which bounds the memory to a few hundred megabytes.
MOST_POSES = 5000
#: A stated scale is given up if the motion shows it to be this many sigmas off.
WRONG_SCALE_SIGMAS = 3.0
#: Keeps the logarithm of a stated scale near zero where the motion does not show it.
UNSEEN_SCALE_SIGMA = 0.1


@dataclass(frozen=True, eq=False)
class Robot:
    """What is known of the robot besides its poses."""

    held: bool = False  # the camera is fixed, so the poses that the solvers take are the inverses of the effector's
    velocities: Array | None = None  # (n, 6) of the effector in the base, which show a small delay
    chain: KinematicChain | None = None
    joints: Array | None = None  # (n, len(chain.inputs))


@dataclass(frozen=True, eq=False)
class PoseFit(LinearSolution):
    """The best estimate, with the poses that it rests on."""

    inliers: Array  # (n,) bool
    linear: LinearSolution  # on the inliers
    drifting: bool = False  # errors carry over from pose to pose, as in odometry
    delay: Estimated | None = None  # seconds by which the camera's poses are older than the robot's, given velocities
    smooth_error: tuple[float, float] = (0.0, 0.0)  # the robot's, in metres and radians along and about an axis
    budget: dict[str, float] | None = None
    joint_offsets: dict[str, Estimated] | None = None
    link_corrections: dict[str, OriginCorrection] | None = None


def fit_poses(
    parent_poses: Array, world_from_camera: Array, metric: bool = False, robot: Robot | None = None
) -> PoseFit:
    """Solve from paired poses (n, 4, 4), the robot's `oriented`, in their order, of which up to half may be wrong.

    `metric`: the scale is said to be 1. It is kept unless the motion shows otherwise.
    """
    inliers, linear, shows_scale = _linear(parent_poses, world_from_camera, metric)
    rows = evenly(np.flatnonzero(inliers & distinct(parent_poses)), MOST_POSES)
    fit = PoseFit(**{f.name: getattr(linear, f.name) for f in fields(linear)}, inliers=inliers, linear=linear)
    scale_holds = abs(linear.working_scale - 1.0) < 100.0 * EXACT
    if max(linear.rotation_rms, linear.translation_rms) > EXACT:
        # Where some part of the poses is free of noise this fails, and the linear solution has that part exactly.
        with contextlib.suppress(np.linalg.LinAlgError):
            fit = _adjusted(fit, parent_poses, world_from_camera, rows, metric, shows_scale, robot or Robot())
            scale_holds = fit.scale == 1.0
    if not (metric and shows_scale and scale_holds):
        return fit
    rows = evenly(rows, LINEAR_POSES)
    return replace(fit, scale=1.0, linear=solve_linear(parent_poses[rows], world_from_camera[rows], metric=True))


def _linear(robot: Array, camera: Array, metric: bool) -> tuple[Array, LinearSolution, bool]:
    """The consensus, and whether the motion shows the scale. A stated one is used only where it does not."""
    try:
        inliers, linear = find_consensus(robot, camera)
        if linear.scale is not None or not metric:
            return inliers, linear, linear.scale is not None
    except HandEyeError:
        if not metric:
            raise
    return *find_consensus(robot, camera, metric=True), False


def _adjusted(
    start: PoseFit, parent: Array, camera: Array, rows: Array, metric: bool, shows_scale: bool, robot: Robot
) -> PoseFit:
    free, unit = start.unobservable, start.working_scale
    # Map coordinates would cost digits, so both sides are centred.
    centre, world_centre = (rigid.make(np.eye(3), -each[rows, :3, 3].mean(axis=0)) for each in (parent, camera))
    if not (robot.held or robot.chain):
        parent = centre @ parent
    effector = rigid.invert(parent) if robot.held else parent
    measured = rigid.scaled(world_centre @ camera, unit)
    world = placed(parent, measured, start.transform, 1.0, rows)[0] @ rigid.invert(measured[0])
    origin = rigid.apply(world, unit * world_centre[:3, 3]) if metric else None
    inducing, interpolation = inducing_poses(effector)
    poses = MeasuredPoses(
        effector,
        measured,
        start.transform,
        observability.basis(start.swung, observability.complement(free.rotation), scale=False)[:6],
        world,
        interpolation,
        np.zeros((len(parent), 6)) if robot.velocities is None else robot.velocities,
        robot.held,
        Kinematics(robot.chain) if robot.chain else None,
        robot.joints,
    )
    scale = Block(np.zeros((1, 1)), metric or shows_scale)
    state = adjust(poses, rows, inducing, scale, 0.0 if shows_scale else UNSEEN_SCALE_SIGMA, origin)
    estimate = PoseEstimate.of(state, relearn=len(rows) > NOISE_SAMPLE)
    for change in estimate.each(SCALE):
        miss = change.value + np.log(unit)
        if metric and not (shows_scale and abs(miss) > WRONG_SCALE_SIGMAS * change.sigma):
            estimate, unit = estimate.with_scale(-np.log(unit)), 1.0
        else:
            unit = float(np.exp(miss))
    estimate = estimate.with_unseen_error()
    mount = estimate.places[MOUNT]
    transform = rigid.perturb(start.transform, poses.basis @ estimate.mean[mount])
    inliers = start.inliers.copy()
    inliers[rows[wrong_poses(state)]] = False
    residuals = pose_residuals(parent, camera, transform, unit, inliers)[inliers]
    return replace(
        start,
        transform=transform,
        scale=None if free.scale else unit,
        working_scale=unit,
        covariance=observability.with_free(poses.basis @ estimate.covariance[mount, mount] @ poses.basis.T, free),
        translation_rms=rms(residuals[:, 0]),
        rotation_rms=rms(residuals[:, 1]),
        inliers=inliers,
        drifting=state.drifting,
        delay=next(iter(estimate.each(TIME_OFFSET)), None),
        smooth_error=estimate.smooth_error(),
        budget=estimate.budget(),
        joint_offsets=estimate.joint_offsets(),
        link_corrections=estimate.link_corrections(),
    )
