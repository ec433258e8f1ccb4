"""Find where in a sequence of paired poses the camera moved on its mount, or its world did.

A move is believed only if it explains the residuals better than errors that need no move: those that vary with the
pose (the arm's kinematics), with the velocity (a clock offset, a rolling shutter) or with time (drift).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from handeye_ros.analysis.change import CERTAIN_BY_ERROR_BARS, NEGLIGIBLE, SUSPICIOUS, Change, Steps
from handeye_ros.analysis.faults import MIN_RUN
from handeye_ros.analysis.pose_model import NOISE_SAMPLE, PoseProblem, Robot
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.measured_poses import POSE_ERROR, adjoint
from handeye_ros.factors.pose_errors import drift_of
from handeye_ros.initialize.consensus import distinct, find_consensus, placed, pose_residuals
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly, relative, rms
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit
from handeye_ros.optimize.problem import Prior

#: Residuals within this many times the usual distance are alike.
ALIKE = 4.0
#: Drift and lag are rare, so they are typically this share of the noise, and are often ten times less or more.
_RARE, _RARE_SPREAD = 0.1, 2.0


@dataclass(frozen=True, eq=False)
class Move:
    """A change of the rig between two poses."""

    first: int  # the first pose after it
    change: Change
    of_mount: bool = True  # else only the camera's world moved: a marker was bumped, or a map was reset
    certain: bool = True


def last_move(robot: Array, camera: Array, or_world: bool = False) -> Move | None:
    """The last certain move of the mount. The poses (n, 4, 4) are in order, the robot's `oriented`, at any scale."""
    moves = reversed(find_moves(robot, camera))
    return next((move for move in moves if move.certain and (move.of_mount or or_world)), None)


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
    rows = evenly(moving, NOISE_SAMPLE)
    try:
        agreeing, solution = find_consensus(robot[rows], camera[rows])
    except HandEyeError:
        return None
    predicted = robot @ solution.transform
    offsets = relative(predicted, placed(robot, camera, solution.transform, solution.working_scale, rows[agreeing]))
    residuals = np.hstack([offsets[:, :3, 3], rigid.log(offsets[:, :3, :3])])
    trusted = rows[_trusted(residuals[rows], agreeing)]
    move = _by_adjustment(robot[trusted], camera[trusted], solution) if len(trusted) >= 2 * MIN_RUN else None
    move = move and _among_all(move, residuals, trusted)
    return move if move and move.certain else _by_outliers(robot, camera, moving, rows[agreeing], solution) or move


def _among_all(move: Move, residuals: Array, rows: Array) -> Move:
    """A move that was found among some rows of the residuals (n, 6). The others go to the side that they fit better."""
    last, first = rows[move.first - 1 : move.first + 1]
    noise = np.median(_sizes(np.diff(residuals[rows], axis=0)), axis=0) + NOISE_FLOOR
    misses = _sizes(residuals[last + 1 : first] - residuals[[last, first], None]) / noise
    before, after = np.log1p(np.sum(misses**2, axis=2))
    return replace(move, first=int(last + 1 + np.argmin(np.cumsum(np.append(0.0, before - after)))))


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


def _by_adjustment(robot: Array, camera: Array, solution: LinearSolution) -> Move | None:
    """The one step of the mount or of the world that explains most of what the linear solution leaves."""
    starts = np.arange(_least_run(len(robot)), len(robot) - _least_run(len(robot)) + 1)
    steps, best = _steps(robot, camera, solution, starts), -1
    rarity = np.repeat([0.0, SUSPICIOUS / 2], len(starts))  # where both fit, it is the mount
    for _ in range(2):  # the noise that is learnt may favour another step
        if best != (best := int(np.argmax(steps.chi_squares() - rarity))):
            steps = replace(steps, fit=steps.confirmed([best]).fit)
    change, first, of_mount = steps.change(best), int(starts[best % len(starts)]), best < len(starts)
    if change.chi_square < SUSPICIOUS or not (change.size > NEGLIGIBLE).any():
        return None
    if of_mount and change.certain:
        with suppress(HandEyeError):
            change = replace(change, step=_measured(robot, camera, solution.working_scale, first, change.step))
    return Move(first, change, of_mount, change.certain)


def _measured(robot: Array, camera: Array, scale: float, first: int, step: Array) -> Array:
    """A step (6,) of the mount that was found to first order. It is taken out, and what is left is found in turn."""
    move = rigid.perturb(np.eye(4), step)
    for _ in range(3):
        undone = np.concatenate([camera[:first], camera[first:] @ rigid.invert(rigid.scaled(move, 1 / scale))])
        rest = _steps(robot, undone, solve_linear(robot, undone), np.array([first])).confirmed([0]).change(0)
        move = rigid.perturb(np.eye(4), rest.step) @ move
        if not (rest.size > NEGLIGIBLE).any():
            break
    return rigid.step_between(np.eye(4), move)


def _steps(robot: Array, camera: Array, solution: LinearSolution, starts: Array) -> Steps:
    """Steps of the mount from each of these poses (g,) on, and then steps of the world."""
    rows, size_sigma = np.arange(len(robot)), 0.0 if solution.scale is None else np.inf
    state = PoseProblem.of(robot, camera, rows, solution, size_sigma, Robot()).shared_evenly().favouring_the_robot()
    cameras, groups = state.factor.twists(state.values, ())[0], rows >= starts[:, None]
    fit = Fit(state.noise_model(state.sigmas, _wandering(cameras, state.sigmas['shift'], state.sigmas['turn'])))
    of_mount = Steps.of(fit, POSE_ERROR, groups, np.tile(np.eye(6), (len(rows), 1, 1)))
    return of_mount.beside(Steps.of(fit, POSE_ERROR, groups, adjoint(rigid.invert(cameras))))


def _wandering(cameras: Array, shift: float, turn: float) -> dict[str, Prior]:
    """Errors of poses (n, 4, 4) that could pass for a move: drift, and those that go with the velocity."""
    count, index, priors = len(cameras), np.arange(len(cameras)), {}
    later = adjoint(rigid.invert(cameras)[:, None] @ cameras[1:]) * (index[:, None] >= index[1:])[..., None, None]
    shapes = {name: np.einsum('isab,sbk->iask', later, each) for name, each in drift_of(cameras, index).items()}
    steps = relative(cameras[np.maximum(index - 1, 0)], cameras[np.minimum(index + 1, count - 1)])
    velocities = np.hstack(
        [part / (rms(part) + NOISE_FLOOR) for part in (steps[:, :3, 3], rigid.log(steps[:, :3, :3]))]
    )
    shapes |= {'lag shift': np.kron(velocities, np.eye(6)[:, :3]), 'lag turn': np.kron(velocities, np.eye(6)[:, 3:])}
    for name, shape in shapes.items():
        shape = shape.reshape(6 * count, -1)
        sizes = np.sqrt((shape**2).reshape(count, 2, -1).sum(axis=2).mean(axis=0) / 3) + NOISE_FLOOR
        typical = _RARE * float(np.min([shift, turn] / sizes))
        priors[name] = Prior(POSE_ERROR, shape, typical, typical, _RARE_SPREAD)
    return priors


def _by_outliers(robot: Array, camera: Array, moving: Array, used: Array, solution: LinearSolution) -> Move | None:
    """A change too large to linearise: the poses on one side of it are outliers, and agree among themselves."""
    sizes = pose_residuals(robot, camera, solution.transform, solution.working_scale, used)
    usual = np.median(sizes[used], axis=0) + NEGLIGIBLE / ALIKE
    wrong = (sizes[moving] > ALIKE * usual).any(axis=1)
    starts = np.arange(MIN_RUN, len(moving) - MIN_RUN + 1)
    counts = np.array([starts, len(moving) - starts])
    shares = np.array([np.cumsum(wrong)[starts - 1], np.cumsum(wrong[::-1])[::-1][starts]]) / counts
    best = np.argmin(np.sum(counts * (special.entr(shares) + special.entr(1.0 - shares)), axis=0))
    if shares[:, best].max() < 0.9:
        return None
    other = evenly(np.split(moving, [starts[best]])[np.argmax(shares[:, best])], NOISE_SAMPLE)
    try:
        _, second = find_consensus(robot[other], camera[other])
    except HandEyeError:
        return None
    own = np.array([second.translation_rms, second.rotation_rms])
    if np.any(own > ALIKE * usual) or not np.any(2.0 * ALIKE * own < np.median(sizes[other], axis=0)):
        return None
    change = Change.between(solution, second, CERTAIN_BY_ERROR_BARS)
    return Move(int(moving[starts[best]]), change, of_mount=change.certain or bool(second.unobservable))
