"""Our best estimator on paired poses: consensus, the linear solution, then maximum likelihood."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, fields, replace

import numpy as np

from handeye_ros.analysis.estimation import estimated
from handeye_ros.analysis.pose_model import NOISE_SAMPLE, PoseProblem, Robot, adjust, wrong_poses
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.consensus import LINEAR_POSES, distinct, find_consensus, pose_residuals
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly, rms
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit, LinearModel
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.variances import learn
from handeye_ros.settings import Settings
from handeye_ros.unknowns.declaration import Estimate
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.scene import MARKER_SIZE_SIGMA, SCALE

#: Poses that agree to this, in metres and radians, are exact: there is no noise to learn.
EXACT = 1e-8
#: Poses adjusted at most, evenly spread, which bounds the memory to a few hundred megabytes.
MOST_POSES = 5000


@dataclass(frozen=True, eq=False)
class PoseFit(LinearSolution):
    """The best estimate, with the poses that it rests on. Its `covariance` stays the linear solution's."""

    inliers: Array  # (n,) bool
    linear: LinearSolution  # on the inliers
    state: PoseProblem | None = None  # these two are missing if the poses are exact
    estimate: Estimate | None = None


def fit_poses(parent_poses: Array, world_from_camera: Array, metric: bool, robot: Robot, settings: Settings) -> PoseFit:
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
            size_sigma = MARKER_SIZE_SIGMA if metric else np.inf if shows_scale else 0.0
            state = adjust(PoseProblem.of(parent_poses, world_from_camera, rows, linear, size_sigma, robot))
            fit = _adjusted(fit, parent_poses, world_from_camera, state, settings)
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


def _adjusted(start: PoseFit, parent: Array, camera: Array, state: PoseProblem, settings: Settings) -> PoseFit:
    model, inliers = LinearModel(linearize(state.problem())), start.inliers.copy()
    likeliest = learn(model) if len(state.rows) > NOISE_SAMPLE else Fit(model)  # the noise was learnt on a sample
    estimate = estimated(state.cell, likeliest, len(state.rows), settings)
    transform = rigid.perturb(start.transform, estimate.values[MOUNT][0])
    scale = state.unit * float(np.exp(estimate.values[SCALE].item()))
    inliers[state.rows[wrong_poses(state)]] = False
    residuals = pose_residuals(parent, camera, transform, scale, inliers)[inliers]
    return replace(
        start,
        transform=transform,
        scale=None if start.unobservable.scale else scale,
        working_scale=scale,
        translation_rms=rms(residuals[:, 0]),
        rotation_rms=rms(residuals[:, 1]),
        inliers=inliers,
        state=state,
        estimate=estimate,
    )
