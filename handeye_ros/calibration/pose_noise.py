"""The noise between a robot's poses and a camera's, learnt from the data.

An error is a twist (6,): a shift, then a turn, in the base's axes at the camera's position. Each pose has an error
of its own, and each step from one pose to the next may add one that stays: drift. The mismatch of the steps then
has a block-tridiagonal covariance, so that everything here takes time in proportion to the number of poses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Sources of error in each pose. A turn moves the camera by an amount that depends on where its centre is: the
#: camera for odometry, the effector for the robot, and a point of the scene for a marker or a reconstruction.
SHIFT, DEPTH, CAMERA_TURN, EFFECTOR_TURN, SCENE_TURN, SCENE_TILT, JITTER = range(7)
#: Sources of error in each step.
DRIFT_SHIFT, DRIFT_STRETCH, DRIFT_TURN = range(7, 10)
SOURCES = 10
#: The prior's standard deviation on the logarithm of a variance, for many poses, and for each root of their number.
#: Given free rein, a few poses would be fitted by declaring some direction free of noise.
LOG_SPREAD, LOG_SPREAD_PER_ROOT = 3.0, 0.45
#: The largest change of a parameter in one update, in units of a logarithm or of the scene's size.
MAX_UPDATE = 2.5
#: The step of finite differences, in the same units.
PROBE = 1e-4


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the poses are, which decides how each source of error shows."""

    cameras: Array  # (n, 4, 4) base_from_camera
    effectors: Array  # (n, 3) positions in the base
    velocities: Array  # (n, 6) twists per second; zero without stamps
    gaps: Array  # (n - 1,) how many of the original steps each step spans
    pose_weights: Array  # (n,) below 1 for poses in the tails
    step_weights: Array  # (n - 1,)


@dataclass(frozen=True, eq=False)
class Noise:
    """The logarithms of the sources' variances, then the scene's centre in units of `size`."""

    parameters: Array  # (SOURCES + 3,)
    prior: Array  # (SOURCES + 3,) where they started
    active: Array  # (SOURCES,) bool
    size: float  # metres

    @property
    def variances(self) -> Array:
        """(SOURCES,), zero for the sources that are left out."""
        return np.exp(self.parameters[:SOURCES]) * self.active


def first_guess(layout: Layout, mismatch: Array, drifting: bool) -> Noise:
    """Share the mismatch of the steps (n - 1, 6) evenly among the sources."""
    shift, turn = (np.median(np.sum(part**2, axis=1)) / 5.0 + 1e-20 for part in (mismatch[:, :3], mismatch[:, 3:]))
    shift, turn = (size * len(mismatch) / (len(mismatch) - 1.2) for size in (shift, turn))  # what the fit absorbed
    positions, gap = layout.cameras[:, :3, 3], layout.gaps.mean()
    size = max(float(np.linalg.norm(positions.std(axis=0))), 0.3)  # few cameras are closer to what they see
    centre = positions.mean(axis=0) / size + layout.cameras[:, :3, 2].mean(axis=0)
    speeds = np.mean(layout.velocities**2, axis=0).reshape(2, 3).sum(axis=1) + 1e-20
    stretch = np.mean(np.sum(np.diff(positions, axis=0) ** 2, axis=1) / layout.gaps) + 1e-20
    scene = min(turn, shift / size**2)
    variances = [shift, shift, turn, min(turn, shift / 0.1**2), scene, scene, min(shift / speeds[0], turn / speeds[1])]
    variances += [shift / gap, shift / stretch, turn / gap]
    parameters = np.concatenate([np.log(np.array(variances) / 3.0), centre])
    return Noise(parameters, parameters, np.array([True] * 6 + [layout.velocities.any()] + [drifting] * 3), size)


def carriers(layout: Layout) -> Array:
    """Matrices (n - 1, 6, 6) that carry a twist from each camera's position to the next."""
    carry = np.tile(np.eye(6), (len(layout.gaps), 1, 1))
    carry[:, :3, 3:] = -rigid.skew(np.diff(layout.cameras[:, :3, 3], axis=0))
    return carry


def turns_about(layout: Layout, centres: Array) -> Array:
    """The twists (n, 6, 3) of unit turns about points (n, 3) or (3,)."""
    arms = -rigid.skew(layout.cameras[:, :3, 3] - centres)
    return np.concatenate([arms, np.broadcast_to(np.eye(3), arms.shape)], axis=1)


def source_shapes(layout: Layout, centre: Array) -> Array:
    """The covariances (SOURCES, n, 6, 6) of each source at unit variance. A step's is at the pose it ends on."""
    axes, count = layout.cameras[:, :3, :3], len(layout.cameras)
    shifts = np.broadcast_to(np.eye(6)[:, :3], (count, 6, 3))
    turns, scene = np.broadcast_to(np.eye(6)[:, 3:], (count, 6, 3)), turns_about(layout, centre)
    root_gaps = np.sqrt(np.concatenate([[1.0], layout.gaps]))[:, None, None]
    steps = np.diff(layout.cameras[:, :3, 3:], axis=0, prepend=layout.cameras[:1, :3, 3:])
    twists = [
        shifts,
        shifts @ axes[..., 2:],
        turns,
        turns_about(layout, layout.effectors),
        scene,
        scene @ axes[..., :2],
    ]
    twists += [layout.velocities[..., None], shifts * root_gaps, shifts @ steps / root_gaps, turns * root_gaps]
    return np.array([twist @ np.swapaxes(twist, 1, 2).copy() for twist in twists])


def covariances(layout: Layout, noise: Noise, shapes: Array | None = None) -> tuple[Array, Array]:
    """The covariances of each pose's own error (n, 6, 6) and of each step's (n - 1, 6, 6)."""
    if shapes is None:
        shapes = source_shapes(layout, noise.size * noise.parameters[SOURCES:])
    own = np.tensordot(noise.variances[:DRIFT_SHIFT], shapes[:DRIFT_SHIFT], 1)
    drift = np.tensordot(noise.variances[DRIFT_SHIFT:], shapes[DRIFT_SHIFT:], 1)[1:]
    return own / layout.pose_weights[:, None, None], drift / layout.step_weights[:, None, None]


def factor(carry: Array, own: Array, drift: Array) -> Array:
    """The Cholesky factor of the steps' covariance, in LAPACK's lower band form (12, 6 n - 6)."""
    carried = carry @ own[:-1]
    columns = np.zeros((len(carry), 17, 6))
    columns[:, :6] = carried @ np.swapaxes(carry, 1, 2).copy() + own[1:] + drift
    columns[:-1, 6:12] = -carried[1:]
    band = columns[:, np.arange(6)[:, None] + np.arange(12), np.arange(6)[:, None]].reshape(-1, 12).T
    band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError('the covariance of the steps is singular')
    return band


@dataclass(frozen=True, eq=False)
class Solved:
    """Generalised least squares for mismatch + jacobian @ step = noise."""

    step: Array  # (k,)
    covariance: Array  # (k, k)
    multipliers: Array  # (6 n - 6,) the remaining mismatch, times the inverse of its covariance
    scores: Array  # (6 n - 6, k) each independent row's pull on the step
    cost: float  # the negative logarithm of the restricted likelihood
    band: Array


def solve(band: Array, jacobian: Array, mismatch: Array, prior: Array) -> Solved:
    """Solve with a factor, a Jacobian (6 n - 6, k), a mismatch (6 n - 6,) and the step's prior precisions (k,)."""
    white = lapack.dtbtrs(band, np.column_stack([jacobian, mismatch]), uplo='L')[0]
    information = white[:, :-1].T @ white[:, :-1] + np.diag(prior)
    covariance = np.linalg.inv(information)
    step = -covariance @ (white[:, :-1].T @ white[:, -1])
    rest = white[:, -1] + white[:, :-1] @ step
    cost = np.log(band[0]).sum() + (np.linalg.slogdet(information)[1] + rest @ rest + prior @ step**2) / 2.0
    multipliers = lapack.dtbtrs(band, rest[:, None], uplo='L', trans='T')[0][:, 0]
    return Solved(step, covariance, multipliers, white[:, :-1] * rest[:, None], float(cost), band)


def _sizes(parameters: Array) -> Array:
    """Magnitudes, with the centre's taken as one length so that the base's axes do not matter."""
    return np.append(np.abs(parameters[:-3]), np.full(3, np.linalg.norm(parameters[-3:])))


def learn(layout: Layout, noise: Noise, jacobian: Array, mismatch: Array, prior: Array) -> tuple[Noise, float]:
    """One Newton step of restricted maximum likelihood, with the average information; and what it gained."""
    carry, shapes = carriers(layout), source_shapes(layout, noise.size * noise.parameters[SOURCES:])
    free = np.flatnonzero(np.append(noise.active, [True] * 3))
    spread = min(LOG_SPREAD, LOG_SPREAD_PER_ROOT * np.sqrt(len(layout.gaps) - 1.0))
    stiffness = np.where(free < SOURCES, spread, min(spread / 2.0, 1.0)) ** -2.0

    def attempt(change: Array) -> tuple[Noise, Solved, float]:
        trial = replace(noise, parameters=noise.parameters + change @ np.eye(SOURCES + 3)[free])
        band = factor(carry, *covariances(layout, trial, None if change[-3:].any() else shapes))
        solved = solve(band, jacobian, mismatch, prior)
        return trial, solved, solved.cost + float(stiffness @ (trial.parameters - noise.prior)[free] ** 2) / 2.0

    _, here, cost = attempt(np.zeros(len(free)))
    probes = [attempt(change) for change in PROBE * np.eye(len(free))]
    gradient = np.array([probe[2] - cost for probe in probes]) / PROBE
    slopes = np.array([probe[1].multipliers - here.multipliers for probe in probes]) / PROBE
    white = np.zeros_like(slopes)
    for offset, diagonal in enumerate(here.band):
        white[:, : slopes.shape[1] - offset] += (diagonal[: slopes.shape[1] - offset]) * slopes[:, offset:]
    curvature = white @ white.T / 2.0 + np.diag(stiffness)
    # A variance that the data does not need shrinks with a curvature equal to its gradient.
    curvature += np.diag(_sizes(gradient) / MAX_UPDATE)
    change = -np.linalg.solve(curvature, gradient)
    change *= min(1.0, MAX_UPDATE / (_sizes(change).max() + 1e-12))
    for share in (1.0, 0.4, 0.1):
        try:
            trial, _, lower = attempt(share * change)
        except np.linalg.LinAlgError:
            continue
        if lower < cost:
            return trial, cost - lower
    return noise, 0.0
