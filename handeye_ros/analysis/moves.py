"""Find where in a sequence of paired poses the camera moved on its mount, or its world did.

A move is believed only if it explains the residuals better than errors that need no move: those that vary with the
pose (the arm's kinematics), with the velocity (a clock offset, a rolling shutter) or with time (drift).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, spatial, special

from handeye_ros.analysis.faults import MIN_RUN
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.consensus import distinct, find_consensus, placed, pose_residuals
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.motions import evenly, places, relative, rms
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: A move below both of these, in metres and radians, is within what an arm flexes.
LEAST_MOVE = np.array([1e-3, np.radians(0.1)])
#: The logarithm of the odds at which a move is possible, and at which it is certain.
POSSIBLE, CERTAIN = 0.0, 5.0
#: Poses that the test looks at, evenly spread.
MOST_POSES = 100
#: Residuals within this many times the usual distance are alike.
ALIKE = 4.0
#: The noise is taken to be the same along all axes until more poses than this show otherwise.
ISOTROPIC_POSES = 6.0
#: Poses this many metres or radians apart share little of the arm's error.
KINEMATIC_RANGE = 0.25, 0.6


@dataclass(frozen=True)
class Move:
    """A change of the rig between two poses."""

    first: int  # the first pose after it
    translation: float  # metres
    rotation: float  # radians
    of_mount: bool = True  # else only the camera's world moved: a marker was bumped, or a map was reset
    certain: bool = True

    @property
    def size(self) -> str:
        """For messages."""
        return f'{1e3 * self.translation:.1f} mm and {np.degrees(self.rotation):.2f} deg'


def last_move(robot: Array, camera: Array) -> Move | None:
    """The last certain move of the mount. The poses (n, 4, 4) are in order, the robot's `oriented`, at any scale."""
    return next((move for move in reversed(find_moves(robot, camera)) if move.certain and move.of_mount), None)


def find_moves(robot: Array, camera: Array) -> list[Move]:
    """Moves in order, up to the last one. Only that may be uncertain."""
    moves: list[Move] = []
    while not moves or moves[-1].certain:
        start = moves[-1].first if moves else 0
        move = _strongest_move(robot[start:], camera[start:])
        if move is None:
            break
        moves.append(replace(move, first=start + move.first))
    return moves


def _strongest_move(robot: Array, camera: Array) -> Move | None:
    moving = np.flatnonzero(distinct(robot))
    if len(moving) < 2 * MIN_RUN:
        return None
    rows = evenly(moving, MOST_POSES)
    try:
        agreeing, solution = find_consensus(robot[rows], camera[rows])
    except HandEyeError:
        return None
    predicted = robot @ solution.transform
    offsets = relative(predicted, placed(robot, camera, solution.transform, solution.working_scale, rows[agreeing]))
    residuals = np.hstack([offsets[:, :3, 3], rigid.log(offsets[:, :3, :3])])
    move = _by_regression(predicted, residuals, rows[_trusted(residuals[rows], agreeing)])
    if move and move.certain:
        return move
    return _by_outliers(robot, camera, moving, rows[agreeing], solution) or move


def _sizes(residuals: Array) -> Array:
    """Metres and radians (..., 2)."""
    return np.linalg.norm(residuals.reshape(*residuals.shape[:-1], 2, 3), axis=-1)


def _trusted(residuals: Array, agreeing: Array) -> Array:
    """A mask (n,) of the inliers, and of the outliers that resemble their neighbours, as those of a moved mount do."""
    index = np.arange(len(residuals))
    usual = np.median(_sizes(residuals[agreeing]), axis=0) + NOISE_FLOOR
    alike = (_sizes(residuals[:, None] - residuals) < ALIKE * usual).all(axis=2)
    trusted = agreeing | (np.sum(alike & (np.abs(index[:, None] - index) <= MIN_RUN), axis=1) >= MIN_RUN)
    for start, end in np.flatnonzero(np.diff(np.concatenate([[0], ~agreeing, [0]]))).reshape(-1, 2):
        sides = agreeing[:start], agreeing[end:]
        if end - start >= MIN_RUN and all(side.sum() >= max(MIN_RUN, 0.75 * len(side)) for side in sides):
            trusted[start:end] = False  # an episode, after which all was as before
    return trusted


def _by_regression(predicted: Array, residuals: Array, rows: Array) -> Move | None:
    """The one jump of the mount or of the world that best explains the residuals (n, 6) of these rows."""
    if len(rows) < 2 * MIN_RUN:
        return None
    # In the camera's axes, a change of the mount is the same at every pose; then come the world and the scale.
    back, arms = np.swapaxes(predicted[:, :3, :3], 1, 2), predicted[:, :3, 3] - predicted[rows, :3, 3].mean(axis=0)
    design = np.zeros((len(predicted), 6, 13))
    design[..., :6] = np.eye(6)
    design[:, :3, 6:9] = design[:, 3:, 9:12] = back
    design[:, :3, 9:] = back @ np.concatenate([-rigid.skew(arms), arms[..., None]], axis=2)
    sides = slice(0, 6), slice(6, 12)
    steady, jumps = np.inf, []
    for correlation in _correlations(predicted[rows]):
        whitener = linalg.solve_triangular(np.linalg.cholesky(correlation), np.eye(len(rows)), lower=True)
        plain = _regress(whitener, design[rows], residuals[rows])
        steady = min(steady, plain.cost)
        for side in sides:
            start = _best_start(whitener, design[rows], design[rows, :, side], plain)
            columns = design[rows, :, side] * (np.arange(len(rows)) >= start)[:, None, None]
            fit = _regress(whitener, np.concatenate([design[rows], columns], axis=2), residuals[rows])
            # Where both fit, it is the mount that matters.
            jumps.append((fit.cost + CERTAIN * (side == sides[1]), start, side, fit.parameters))
        cost, start, side, parameters = min(jumps, key=lambda jump: jump[0])
        odds = steady - cost - np.log(len(rows) - 2 * MIN_RUN + 1)
        if odds < POSSIBLE:
            return None
    before = residuals - design @ parameters[:13]
    after = before - design[..., side] @ parameters[13:]
    noise = np.sqrt(np.mean(_sizes(np.vstack([before[rows[:start]], after[rows[start:]]])) ** 2, axis=0))
    size = _sizes(parameters[13:])
    if not np.any(size > np.maximum(LEAST_MOVE, noise)):
        return None
    # Poses that were not looked at go to the side that they fit better.
    gap = slice(rows[start - 1] + 1, rows[start])
    gains = [np.log1p(np.sum((_sizes(side[gap]) / (noise + NOISE_FLOOR)) ** 2, axis=1)) for side in (before, after)]
    first = gap.start + np.argmin(np.cumsum(np.append(0.0, gains[0] - gains[1])))
    return Move(int(first), float(size[0]), float(size[1]), side == sides[0], bool(odds > CERTAIN))


def _correlations(cameras: Array) -> Iterator[Array]:
    """Ways (n, n) in which the errors of poses (n, 4, 4) resemble each other without any move; the first is none."""
    count = len(cameras)
    points = places(cameras, KINEMATIC_RANGE[0] / KINEMATIC_RANGE[1]) / KINEMATIC_RANGE[0]
    distances = np.sqrt(3.0) * spatial.distance.cdist(points, points)
    kinematic = (1.0 + distances) * np.exp(-distances)
    steps = relative(cameras[np.maximum(np.arange(count) - 1, 0)], cameras[np.minimum(np.arange(count) + 1, count - 1)])
    velocities = np.hstack(
        [part / (rms(part) + NOISE_FLOOR) for part in (steps[:, :3, 3], rigid.log(steps[:, :3, :3]))]
    )
    timing, drift = velocities @ velocities.T, np.minimum.outer(np.arange(count), np.arange(count)) / count
    yield np.eye(count)
    for shape in (kinematic, timing, kinematic + timing + drift):
        for weight in (3.0, 30.0, 1000.0):
            yield np.eye(count) + weight * shape


@dataclass(frozen=True, eq=False)
class _Regression:
    parameters: Array  # (k,)
    axes: Array  # (6, 6) whitens the error of one pose
    rest: Array  # (n, 6) whitened residuals
    covariance: Array  # (k, k)
    cost: float  # the negative logarithm of the marginal likelihood


def _regress(whitener: Array, design: Array, residuals: Array) -> _Regression:
    """Least squares for residuals (n, 6) = design (n, 6, k) @ parameters, with their covariance (6, 6) estimated.

    Parameters after the thirteenth are a jump, which has a prior of its own size, or of three times the noise.
    """
    count, _, size = design.shape
    design, residuals = np.tensordot(whitener, design, 1), whitener @ residuals
    scatter, spreads = residuals.T @ residuals, np.full(size, 10.0)
    for _ in range(4):
        isotropic = np.diag(np.repeat(np.diag(scatter).reshape(2, 3).mean(axis=1) / count + NOISE_FLOOR**2, 3))
        noise = (scatter + ISOTROPIC_POSES * isotropic) / (count + ISOTROPIC_POSES)
        axes = np.linalg.inv(np.linalg.cholesky(noise))
        white = (axes @ design).reshape(-1, size)
        information = white.T @ white
        information += np.diag(spreads**-2.0 + 1e-12 * np.diag(information))
        covariance = np.linalg.inv(information)
        parameters = covariance @ (white.T @ (residuals @ axes.T).ravel())
        rest, used = residuals - design @ parameters, spreads.copy()
        scatter = rest.T @ rest + np.einsum('nik,njk->ij', design @ covariance, design)
        if size > 13:
            spreads[13:] = np.repeat(_sizes(parameters[13:]), 3) / np.sqrt(3.0) + 3.0 * np.sqrt(np.diag(isotropic))
    rest = rest @ axes.T
    shape = axes @ isotropic @ axes.T
    cost = np.sum(rest**2) + np.sum((parameters / used) ** 2) + np.linalg.slogdet(information)[1]
    cost += ISOTROPIC_POSES * (np.trace(shape) - np.linalg.slogdet(shape)[1])
    cost = cost / 2.0 + np.log(used).sum() - count * np.log(np.diag(axes)).sum() - 6.0 * np.log(np.diag(whitener)).sum()
    return _Regression(parameters, axes, rest, covariance, float(cost))


def _best_start(whitener: Array, design: Array, columns: Array, plain: _Regression) -> int:
    """The pose from which on the columns (n, 6, 6) explain most of what the plain fit leaves."""
    starts = np.arange(MIN_RUN, len(design) - MIN_RUN + 1)
    later = (np.arange(len(design))[:, None] >= starts)[..., None, None] * (plain.axes @ columns)[:, None]
    jumps = np.swapaxes(np.tensordot(whitener, later, 1), 0, 1).reshape(len(starts), -1, 6).transpose(0, 2, 1)
    overlap = jumps @ np.tensordot(whitener, plain.axes @ design, 1).reshape(-1, 13)
    own, pulls = jumps @ np.swapaxes(jumps, 1, 2), jumps @ plain.rest.ravel()
    normal = own * (1.0 + 1e-6 * np.eye(6)) - overlap @ plain.covariance @ np.swapaxes(overlap, 1, 2)
    return int(starts[np.argmax(np.sum(pulls * np.linalg.solve(normal, pulls[..., None])[..., 0], axis=1))])


def _by_outliers(robot: Array, camera: Array, moving: Array, used: Array, solution: LinearSolution) -> Move | None:
    """A change too large to linearise: the poses on one side of it are outliers, and agree among themselves."""
    sizes = pose_residuals(robot, camera, solution.transform, solution.working_scale, used)
    usual = np.median(sizes[used], axis=0) + LEAST_MOVE / ALIKE
    wrong = (sizes[moving] > ALIKE * usual).any(axis=1)
    starts = np.arange(MIN_RUN, len(moving) - MIN_RUN + 1)
    counts = np.array([starts, len(moving) - starts])
    shares = np.array([np.cumsum(wrong)[starts - 1], np.cumsum(wrong[::-1])[::-1][starts]]) / counts
    best = np.argmin(np.sum(counts * (special.entr(shares) + special.entr(1.0 - shares)), axis=0))
    if shares[:, best].max() < 0.9:
        return None
    other = evenly(np.split(moving, [starts[best]])[np.argmax(shares[:, best])], MOST_POSES)
    try:
        _, second = find_consensus(robot[other], camera[other])
    except HandEyeError:
        return None
    own = np.array([second.translation_rms, second.rotation_rms])
    if np.any(own > ALIKE * usual) or not np.any(2.0 * ALIKE * own < np.median(sizes[other], axis=0)):
        return None
    step, covariance = rigid.step_between(solution.transform, second.transform), solution.covariance + second.covariance
    same = not second.unobservable and step @ np.linalg.solve(covariance, step) < special.chdtri(6, 1e-4)
    for free in (solution.unobservable, second.unobservable):
        step -= step @ linalg.block_diag(free.translation.T @ free.translation, free.rotation.T @ free.rotation)
    translation, rotation = _sizes(step).tolist()
    return Move(int(moving[starts[best]]), translation, rotation, of_mount=not same)
