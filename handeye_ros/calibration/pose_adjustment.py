"""Maximum likelihood on paired poses: a Gauss-Helmert adjustment under the noise of `pose_noise`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from handeye_ros.calibration import pose_noise
from handeye_ros.calibration.pose_noise import Layout, Noise
from handeye_ros.initialize import observability
from handeye_ros.initialize.consensus import placed
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.motions import evenly, relative
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: The noise is learnt on at most this many poses, evenly spread; more would only cost time.
NOISE_SAMPLE = 320
#: Most iterations while the noise is learnt, and the iterations with it fixed.
LEARNING_ITERATIONS, FINAL_ITERATIONS = 15, 4
#: A gain in log-likelihood that is not worth another iteration.
SETTLED = 0.1
#: Errors drift if neighbours resemble each other by this many sigmas.
DRIFT_SIGMAS = 3.5
#: Fewer poses than this show neither drift nor heavy tails.
MIN_FOR_SHAPE = 10
#: Degrees of freedom of the Student distributions tried, and the log-likelihood by which one must beat the first.
TAILS, HEAVY_TAIL_EVIDENCE = np.array([1000.0, 16.0, 8.0, 4.0, 2.0]), 2.0
#: The prior standard deviation, in seconds, of what a first alignment of two streams leaves of their offset.
DELAY_SPREAD = 0.1
#: Error bars are checked against the scatter among this many stretches, if each has at least five poses.
STRETCHES = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """Paired poses (n, 4, 4) in order, and which parameters to adjust."""

    base_from_effector: Array
    world_from_camera: Array
    velocities: Array  # (n, 6) of the effector, as steps of rigid.perturb per second; zero without stamps
    numbers: Array  # (n,) each pose's place in the original sequence
    basis: Array  # (8, k) among translation, rotation, the logarithm of the scale, and the delay

    def select(self, rows: Array) -> Problem:
        """The same problem on some of the poses."""
        parts = (self.base_from_effector, self.world_from_camera, self.velocities, self.numbers)
        robot, camera, velocities, numbers = (part[rows] for part in parts)
        return Problem(robot, camera, velocities, numbers, self.basis)


@dataclass(frozen=True, eq=False)
class State:
    """An estimate, with the errors that it attributes to each pose."""

    transform: Array  # (4, 4) effector_from_camera
    scale: float
    delay: float  # seconds by which the camera's poses are older than the robot's
    errors: Array  # (n, 6) twists from where the robot puts the camera to where its own pose does
    robot_turns: Array  # (n, 3) the part of them that is the robot's error in rotation
    pose_weights: Array  # (n,)
    step_weights: Array  # (n - 1,)
    surprise: Array  # (n,) squared Mahalanobis length of each pose's error
    covariance: Array  # (8, 8)


def adjust(problem: Problem, start: LinearSolution) -> tuple[State, Noise]:
    """The most likely estimate, and the noise learnt on the way."""
    count = len(problem.numbers)
    sample = problem.select(evenly(np.arange(count), NOISE_SAMPLE))
    state, noise = _learn(sample, _begin(sample, start.transform, start.working_scale, False), False)
    drifting = _drifts(state)
    if drifting:
        state, noise = _learn(sample, _begin(sample, start.transform, start.working_scale, True), True)
    if len(sample.numbers) < count:
        state = replace(_begin(problem, state.transform, state.scale, drifting), delay=state.delay)
    for _ in range(FINAL_ITERATIONS):
        state = _advance(problem, state, noise, *_linearise(problem, state))
    return state, noise


def _twists(start: Array, end: Array) -> Array:
    """The screw motions (n, 6) from poses to nearby poses; unlike steps, they are linear in a turn about any point."""
    step = rigid.step_between(start, end)
    half = np.cross(step[:, 3:], step[:, :3]) / 2.0
    return np.hstack([step[:, :3] - half + np.cross(step[:, 3:], half) / 6.0, step[:, 3:]])


def _screwed(poses: Array, twists: Array) -> Array:
    """The inverse of `_twists`."""
    half = np.cross(twists[:, 3:], twists[:, :3]) / 2.0
    return rigid.perturb(poses, np.hstack([twists[:, :3] + half + np.cross(twists[:, 3:], half) / 3.0, twists[:, 3:]]))


def _begin(problem: Problem, transform: Array, scale: float, drifting: bool) -> State:
    """A start that blames every mismatch on the steps if they drift, and else on the poses."""
    robot, count = problem.base_from_effector, len(problem.numbers)
    errors = np.zeros((count, 6))
    if not drifting:
        errors = _twists(
            robot @ transform, placed(robot, problem.world_from_camera, transform, scale, np.arange(count))
        )
    weights = np.ones(count)
    return State(transform, scale, 0.0, errors, np.zeros((count, 3)), weights, weights[1:], 0 * weights, np.eye(8))


def _learn(problem: Problem, state: State, drifting: bool) -> tuple[State, Noise]:
    """Alternate between the noise and the estimate, until they settle or show a drift that was not allowed for."""
    noise = None
    for _ in range(LEARNING_ITERATIONS):
        layout, jacobian, mismatch = _linearise(problem, state)
        noise = noise or pose_noise.first_guess(layout, mismatch.reshape(-1, 6), drifting)
        noise, gain = pose_noise.learn(layout, noise, jacobian, mismatch, _prior(problem))
        state = _advance(problem, state, noise, layout, jacobian, mismatch)
        if gain < SETTLED or (not drifting and _drifts(state)):
            break
    assert noise is not None
    return state, noise


def _prior(problem: Problem) -> Array:
    """Prior precisions (k,): the delay's, and for the rest only enough to keep them finite."""
    return np.append(np.full(7, 1e-6), DELAY_SPREAD**-2) @ problem.basis**2


def _linearise(problem: Problem, state: State) -> tuple[Layout, Array, Array]:
    """The layout, and the Jacobian (6 n - 6, k) and mismatch (6 n - 6,) of AX = XB on consecutive poses."""
    robot = rigid.perturb(problem.base_from_effector, -state.delay * problem.velocities)
    seen = _screwed(robot @ state.transform, state.errors)
    steps = rigid.scaled(relative(problem.world_from_camera[:-1], problem.world_from_camera[1:]), state.scale)
    # Derivatives are taken at the corrected poses, since noise in them would bias the estimate.
    axes = rigid.exp(state.robot_turns) @ robot[:, :3, :3]
    cameras = rigid.make(axes, robot[:, :3, 3]) @ state.transform
    velocities = problem.velocities.copy()
    velocities[:, :3] += np.cross(velocities[:, 3:], cameras[:, :3, 3] - robot[:, :3, 3])
    layout = Layout(
        cameras, robot[:, :3, 3], velocities, np.diff(problem.numbers), state.pose_weights, state.step_weights
    )
    moves = np.zeros((len(robot), 6, 9))
    moves[:, :3, :3] = moves[:, 3:, 3:6] = axes
    moves[..., 7], moves[..., 8] = -velocities, state.errors
    change = moves[1:] - pose_noise.carriers(layout) @ moves[:-1]
    change[:, :3, 6] = -np.diff(cameras[:, :3, 3], axis=0)
    mismatch = _twists(seen[:-1] @ steps, seen[1:]) - change[..., 8]
    return layout, change[..., :8].reshape(-1, 8) @ problem.basis, mismatch.ravel()


def _advance(problem: Problem, state: State, noise: Noise, layout: Layout, jacobian: Array, mismatch: Array) -> State:
    """One Gauss-Newton step, and new weights."""
    carry, (own, drift) = pose_noise.carriers(layout), pose_noise.covariances(layout, noise)
    solved = pose_noise.solve(pose_noise.factor(carry, own, drift), jacobian, mismatch, _prior(problem))
    step, step_pulls = problem.basis @ solved.step, solved.multipliers.reshape(-1, 6)
    pulls = np.zeros_like(state.errors)
    pulls[:-1] = np.einsum('nij,ni->nj', carry, step_pulls)
    pulls[1:] -= step_pulls
    errors = np.einsum('nij,nj->ni', own, pulls)
    robot_turns = np.einsum('nij,ni->nj', pose_noise.turns_about(layout, layout.effectors), pulls)
    robot_turns *= noise.variances[pose_noise.EFFECTOR_TURN] / state.pose_weights[:, None]
    pose_weights, surprise = _student(np.sum(errors * pulls, axis=1), state.pose_weights)
    step_weights, _ = _student(np.einsum('ni,nij,nj->n', step_pulls, drift, step_pulls), state.step_weights)
    return State(
        rigid.perturb(state.transform, step[:6]),
        state.scale * float(np.exp(np.clip(step[6], -1.0, 1.0))),
        state.delay + float(step[7]),
        errors,
        robot_turns,
        pose_weights,
        step_weights,
        surprise,
        problem.basis @ _checked_covariance(solved) @ problem.basis.T,
    )


def _student(weighted: Array, weights: Array) -> tuple[Array, Array]:
    """New weights (n,) under the Student distribution that fits best, and the errors' squared lengths on its scale.

    `weighted` (n,) are the squared Mahalanobis lengths of the estimated errors, under the present weights.
    """
    # Drift and a pose's own error hide part of each other; that part is taken to be of ordinary size.
    squares = weighted / weights + max(6.0 - weighted.mean(), 0.0)
    if len(squares) < MIN_FOR_SHAPE or not np.median(squares) > 0:
        return np.ones(len(squares)), squares
    tails = TAILS[:, None]
    scales = np.median(squares) / (6.0 * special.fdtri(6, tails, 0.5))
    for _ in range(3):
        weights = (tails + 6.0) / (tails + squares / scales)
        scales = np.sum(weights * squares, axis=1, keepdims=True) / (6.0 * weights.sum(axis=1, keepdims=True))
    constants = special.gammaln(tails / 2 + 3) - special.gammaln(tails / 2) - 3.0 * np.log(tails * scales)
    likelihoods = np.sum(constants - (tails / 2 + 3) * np.log1p(squares / (scales * tails)), axis=1)
    best = np.argmax(likelihoods + HEAVY_TAIL_EVIDENCE * (TAILS[0] == TAILS))
    return np.maximum(weights[best], 1e-6), squares / scales[best]


def _drifts(state: State) -> bool:
    """Whether the errors, in shift or in turn, resemble the mean of those just before them."""
    count = len(state.errors)
    if count < MIN_FOR_SHAPE:
        return False
    errors, window = state.errors * np.sqrt(state.pose_weights)[:, None], 1 + count // 30
    sums = np.cumsum(np.vstack([np.zeros(6), errors]), axis=0)
    before = sums[window:-1] - sums[: -window - 1]
    likeness = max(
        observability.correlation(errors[window:, part], before[:, part]) for part in (slice(3), slice(3, 6))
    )
    return bool(likeness * np.sqrt(2.0 * count) > DRIFT_SIGMAS)


def _checked_covariance(solved: pose_noise.Solved) -> Array:
    """The covariance (k, k), widened for few poses, and where stretches of them disagree by more than it allows."""
    rows, parameters = solved.scores.shape
    covariance = solved.covariance * observability.widening((rows - parameters) / 3.0)
    if rows < 6 * 5 * STRETCHES:
        return covariance
    pulls = np.array([stretch.sum(axis=0) for stretch in np.array_split(solved.scores, STRETCHES)])
    scatter = np.trace(solved.covariance @ pulls.T @ pulls) / parameters * STRETCHES / (STRETCHES - 2)
    return covariance * max(1.0, scatter)
