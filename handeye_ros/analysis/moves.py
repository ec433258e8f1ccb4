"""Find where in a sequence of paired poses the camera moved on its mount, or its world did.

A move is believed only if it explains the residuals better than errors that need no move: those that vary with the
pose (the arm's kinematics), with the velocity (a clock offset, a rolling shutter) or with time (drift).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from handeye_ros.analysis.faults import MIN_RUN
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.robot_error import pose_kernel
from handeye_ros.initialize.consensus import distinct, find_consensus, placed, pose_residuals
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.motions import evenly, relative, rms
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: A move below both of these, in metres and radians, is within what an arm flexes.
LEAST_MOVE = np.array([1e-3, np.radians(0.1)])
#: The logarithm of the odds at which a move is possible, certain, and certain among errors that wander.
POSSIBLE, CERTAIN, CERTAIN_IN_DRIFT = 0.0, 2.5, 25.0
#: The logarithm of the odds against drift, and against a move of the world alone, before the poses are seen.
RARE_DRIFT, RARE_WORLD = 3.0, 5.0
#: Poses that the test looks at, evenly spread.
MOST_POSES = 100
#: Residuals within this many times the usual distance are alike.
ALIKE = 4.0
#: The noise is taken to be the same along all axes until more poses than this show otherwise.
ISOTROPIC_POSES = 6.0
#: The variances tried for errors that poses share, relative to that of their own.
_WEIGHTS = 0.3 * 4.0 ** np.arange(7)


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


def _least_run(count: int) -> int:
    """The fewest poses on either side of a move. Of a short list, even two are too many to pass over."""
    return MIN_RUN if count >= 5 * MIN_RUN else 2


def _trusted(residuals: Array, agreeing: Array) -> Array:
    """A mask (n,) of the inliers, and of the outliers that resemble their neighbours, as those of a moved mount do."""
    index = np.arange(len(residuals))
    usual = np.median(_sizes(residuals[agreeing]), axis=0) + NOISE_FLOOR
    alike = (_sizes(residuals[:, None] - residuals) < ALIKE * usual).all(axis=2)
    trusted = agreeing | (np.sum(alike & (np.abs(index[:, None] - index) <= MIN_RUN), axis=1) >= _least_run(len(index)))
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
    fixed, observed, correlations = design[rows], residuals[rows], _Correlations(predicted[rows])
    plain = _regress(correlations, (0, 0), fixed, observed)
    steady = _with_correlation(plain, correlations, fixed, observed)
    jumps = []
    for side in sides:
        for start, kinds in {_best_start(correlations, fixed, side, fit): fit.kinds for fit in (plain, steady)}.items():
            wider = np.concatenate([fixed, fixed[..., side] * (np.arange(len(rows)) >= start)[:, None, None]], axis=2)
            fit = _with_correlation(_regress(correlations, kinds, wider, observed), correlations, wider, observed)
            jumps.append(
                (fit.cost + RARE_WORLD * (side == sides[1]), start, side, fit)
            )  # where both fit, it is the mount
    cost, start, side, fit = min(jumps, key=lambda jump: jump[0])
    odds = min(steady.cost, _regress(correlations, fit.kinds, fixed, observed).cost) - cost - np.log(len(rows) - 3)
    if odds < POSSIBLE:
        return None
    parameters = fit.parameters
    before = residuals - design @ parameters[:13]
    after = before - design[..., side] @ parameters[13:]
    noise = np.sqrt(np.mean(_sizes(np.vstack([before[rows[:start]], after[rows[start:]]])) ** 2, axis=0))
    size = _sizes(parameters[13:])
    if not np.any(size > np.maximum(LEAST_MOVE, noise)):
        return None
    # Errors that wander are too uneven to trust small odds, unless the jump stands out from the whole of them.
    wander = correlations.wanders[list(fit.kinds)].any() and not np.any(size > np.maximum(LEAST_MOVE, ALIKE * noise))
    certain = odds > (CERTAIN_IN_DRIFT if wander else CERTAIN)
    # Poses that were not looked at go to the side that they fit better.
    gap = slice(rows[start - 1] + 1, rows[start])
    gains = [np.log1p(np.sum((_sizes(side[gap]) / (noise + NOISE_FLOOR)) ** 2, axis=1)) for side in (before, after)]
    first = gap.start + np.argmin(np.cumsum(np.append(0.0, gains[0] - gains[1])))
    return Move(int(first), float(size[0]), float(size[1]), side == sides[0], bool(certain))


class _Correlations:
    """The kinds (k) of likeness between the errors of poses (n, 4, 4) that need no move. The first is none."""

    def __init__(self, cameras: Array) -> None:
        count, index = len(cameras), np.arange(len(cameras))
        steps = relative(cameras[np.maximum(index - 1, 0)], cameras[np.minimum(index + 1, count - 1)])
        parts = steps[:, :3, 3], rigid.log(steps[:, :3, :3])
        velocities = np.hstack([part / (rms(part) + NOISE_FLOOR) for part in parts])
        kinematic, timing, drift = (
            pose_kernel(cameras),
            velocities @ velocities.T,
            np.minimum.outer(index, index) / count,
        )
        shapes = kinematic, timing, kinematic + timing, drift, kinematic + timing + drift
        matrices = [np.eye(count), *(np.eye(count) + weight * shape for shape in shapes for weight in _WEIGHTS)]
        drifts = np.arange(len(matrices)) > 3 * len(_WEIGHTS)
        self.wanders = drifts | np.append(False, np.tile(_WEIGHTS > 10.0, len(shapes)))
        self.whiteners = np.array([linalg.lapack.dtrtri(np.linalg.cholesky(each), lower=1)[0] for each in matrices])
        self.volumes = -3.0 * np.log(np.einsum('kii->ki', self.whiteners)).sum(axis=1) + RARE_DRIFT * drifts

    def whiten(self, kinds: tuple[int, int], errors: Array) -> Array:
        """Errors (n, 6, ...) whose shifts are of the first kind, and whose turns are of the second."""
        halves = zip(kinds, np.split(errors, 2, axis=1), strict=True)
        return np.concatenate([np.tensordot(self.whiteners[kind], half, 1) for kind, half in halves], axis=1)

    def likeliest(self, errors: Array) -> tuple[int, int]:
        """The kinds of the shifts and of the turns among errors (n, 6)."""
        squares = np.sum((self.whiteners @ errors).reshape(len(self.volumes), -1, 2, 3) ** 2, axis=(1, 3))
        first, second = np.argmin(1.5 * len(errors) * np.log(squares + 1e-30) + self.volumes[:, None], axis=0)
        return int(first), int(second)


@dataclass(frozen=True, eq=False)
class _Regression:
    kinds: tuple[int, int]
    parameters: Array  # (k,)
    axes: Array  # (6, 6) whitens the error of one pose
    rest: Array  # (n, 6) whitened residuals
    covariance: Array  # (k, k)
    cost: float  # the negative logarithm of the marginal likelihood


def _with_correlation(fit: _Regression, correlations: _Correlations, design: Array, residuals: Array) -> _Regression:
    """The fit under the kinds of likeness that its own residuals show, for as long as that is better."""
    while (kinds := correlations.likeliest(residuals - design @ fit.parameters)) != fit.kinds:
        other = _regress(correlations, kinds, design, residuals)
        if other.cost >= fit.cost:
            break
        fit = other
    return fit


def _regress(correlations: _Correlations, kinds: tuple[int, int], design: Array, residuals: Array) -> _Regression:
    """Least squares for residuals (n, 6) = design (n, 6, k) @ parameters, with their covariance (6, 6) estimated.

    Parameters after the thirteenth are a jump, which has a prior of its own size, or of three times the noise.
    """
    count, _, size = design.shape
    design, residuals = correlations.whiten(kinds, design), correlations.whiten(kinds, residuals)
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
    cost = (
        cost / 2.0 + np.log(used).sum() - count * np.log(np.diag(axes)).sum() + correlations.volumes[list(kinds)].sum()
    )
    return _Regression(kinds, parameters, axes, rest, covariance, float(cost))


def _best_start(correlations: _Correlations, design: Array, side: slice, plain: _Regression) -> int:
    """The pose from which on these six columns of the design explain most of what the plain fit leaves."""
    starts = np.arange(_least_run(len(design)), len(design) - _least_run(len(design)) + 1)
    later = design[..., side, None] * (np.arange(len(design))[:, None] >= starts)[:, None, None]
    jumps = plain.axes @ correlations.whiten(plain.kinds, later.reshape(len(design), 6, -1))
    jumps = jumps.reshape(-1, 6, len(starts)).T.copy()
    overlap = jumps @ (plain.axes @ correlations.whiten(plain.kinds, design)).reshape(-1, 13)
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
