"""Our best estimator on paired poses: consensus, the linear solution, then maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import linalg

from handeye_ros.calibration import pose_noise
from handeye_ros.calibration.pose_adjustment import Problem, adjust
from handeye_ros.initialize import observability
from handeye_ros.initialize.consensus import distinct, find_consensus, pose_residuals
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.motions import evenly, rms
from handeye_ros.model.rigid import Array

#: Poses that agree to this, in metres and radians, are exact: there is no noise to learn.
EXACT = 1e-8
#: A pose whose squared Mahalanobis length in six dimensions is above this counts as wrong; it has next to no weight.
WRONG_POSE = 100.0
#: Poses adjusted at most, evenly spread, which bounds the memory to a few hundred megabytes.
MOST_POSES = 30_000


@dataclass(frozen=True, eq=False)
class PoseFit(LinearSolution):
    """The best estimate, with the poses that it rests on."""

    inliers: Array  # (n,) bool
    linear: LinearSolution  # on the inliers
    drifting: bool = False  # errors carry over from pose to pose, as in odometry
    delay: float = 0.0  # seconds by which the camera's poses are older than the robot's, given velocities
    delay_sigma: float = 0.0


def fit_poses(
    base_from_effector: Array, world_from_camera: Array, metric: bool = False, velocities: Array | None = None
) -> PoseFit:
    """Solve from paired poses (n, 4, 4), in the order they were taken, of which up to half may be wrong.

    With the effector's `velocities` (n, 6), as steps of rigid.perturb per second, a small delay is estimated too.
    """
    inliers, linear = find_consensus(base_from_effector, world_from_camera, metric)
    start = PoseFit(**{f.name: getattr(linear, f.name) for f in fields(linear)}, inliers=inliers, linear=linear)
    if max(linear.rotation_rms, linear.translation_rms) < EXACT:
        return start
    rows = evenly(np.flatnonzero(inliers & distinct(base_from_effector)), MOST_POSES)
    free = linear.unobservable
    basis = observability.basis(linear.swung, observability.complement(free.rotation), not (metric or free.scale))
    if velocities is None:
        velocities, basis = np.zeros((len(inliers), 6)), np.pad(basis, ((0, 1), (0, 0)))
    else:
        basis = linalg.block_diag(basis, 1.0)
    robot = base_from_effector.copy()
    robot[:, :3, 3] -= robot[rows, :3, 3].mean(axis=0)  # map coordinates would cost digits
    problem = Problem(robot, world_from_camera, velocities, np.arange(len(robot)), basis)
    try:
        state, noise = adjust(problem.select(rows), linear)
    except np.linalg.LinAlgError:  # some part of the poses is free of noise, so the linear solution has it exactly
        return start
    inliers = inliers.copy()
    inliers[rows[state.surprise > WRONG_POSE]] = False
    misses = pose_residuals(robot, world_from_camera, state.transform, state.scale, inliers)[inliers]
    return replace(
        start,
        transform=state.transform,
        scale=None if free.scale else state.scale,
        working_scale=state.scale,
        covariance=observability.with_free(state.covariance[:6, :6], free),
        translation_rms=rms(misses[:, 0]),
        rotation_rms=rms(misses[:, 1]),
        inliers=inliers,
        drifting=bool(noise.active[pose_noise.DRIFT_TURN]),
        delay=state.delay,
        delay_sigma=float(np.sqrt(state.covariance[7, 7])),
    )
