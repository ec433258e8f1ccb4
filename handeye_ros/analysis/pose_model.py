"""Paired poses as a problem for the one solver, with their noise learnt by restricted maximum likelihood."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from handeye_ros.factors.arm import MovingArm
from handeye_ros.factors.camera_poses import CameraPoses
from handeye_ros.factors.measured_poses import POSE_ERROR, MeasuredPoses, WithPoseErrors
from handeye_ros.factors.pose_errors import ROBOT_SOURCES, PoseErrors
from handeye_ros.initialize.consensus import placed
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.motions import oriented, spread_out
from handeye_ros.initialize.observability import complement, correlation
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.path import RobotPath
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.linear_model import Fit, LinearModel
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.problem import Prior, Problem, Values
from handeye_ros.optimize.solver import UNSOLVED, Summary, solve
from handeye_ros.optimize.variances import learn
from handeye_ros.unknowns import registry
from handeye_ros.unknowns.cell import Camera, Cell, Sensor, links_of
from handeye_ros.unknowns.declaration import PIXELS, ROBOT, TIMING, Source
from handeye_ros.unknowns.robot_error import ROBOT_ERROR, kernel_places, pose_kernel, sigmas_for
from handeye_ros.unknowns.scene import MARKER_SIZE_SIGMA, SCALE
from handeye_ros.unknowns.timing import JITTER

#: The noise is learnt on at most this many poses: where they drift, in runs of so many. More would only cost time.
NOISE_SAMPLE, RUN = 48, 3
#: The robot's smooth error is interpolated between at most this many poses, at least this share of its range apart.
INDUCING_POSES, _SAME_PLACE = 30, 0.008
#: Errors drift if neighbours resemble each other by this many sigmas.
DRIFT_SIGMAS = 3.5
#: Fewer poses than this show neither drift nor heavy tails.
MIN_FOR_SHAPE = 10
#: Degrees of freedom of the Student distributions tried, and the log-likelihood by which one must beat the first.
TAILS, HEAVY_TAIL_EVIDENCE = np.array([1000.0, 16.0, 8.0, 4.0, 2.0]), 2.0
#: The prior's standard deviation on the logarithm of a sigma, for many poses, and for each root of their number.
#: Given free rein, a few poses would be fitted by declaring some direction free of noise.
LOG_SPREAD, LOG_SPREAD_PER_ROOT = 1.5, 0.225
#: A residual whose squared Mahalanobis length is above this is an outlier.
WRONG_POSE = 100.0
#: The share of the residuals' size that every axis has as noise at least.
LEAST_NOISE = 0.01

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Robot:
    """What is known of the robot besides its poses."""

    mount: str = 'eye_in_hand'
    velocities: Array | None = None  # (n, 6) of the effector in the base, which show a small delay
    shift: float = 0.0  # seconds by which the camera's stamps were taken to be late in pairing
    chain: KinematicChain | None = None
    joints: Array | None = None  # (n, len(chain.inputs))


@dataclass(frozen=True, eq=False)
class PoseProblem:
    """Some rows of the paired poses, at an estimate, under a noise."""

    everything: MeasuredPoses  # all the poses, since drift grows over those that are left out too
    rows: Array
    cell: Cell
    values: Values
    sigmas: Mapping[str, float]  # of the declared priors, where they differ from their own, and of the noise's sources
    unit: float  # the factor by which the camera's positions were multiplied
    velocities: Array  # (n, 6)
    origin: Array | None  # (3,) of the camera's own world, if that may be a marker
    least: Array  # (6,) the noise of every residual besides
    tail: float = TAILS[0]  # the degrees of freedom of the residuals' Student distribution
    summary: Summary = UNSOLVED

    @staticmethod
    def of(
        parent: Array, camera: Array, rows: Array, start: LinearSolution, size_sigma: float, robot: Robot
    ) -> PoseProblem:
        """At a linear solution for these rows of the poses (n, 4, 4), the robot's `oriented`. See Cell.size_sigma."""
        stated, (own, theirs) = 0 < size_sigma < np.inf, links_of(robot.mount)
        unit, scale = (1.0, start.working_scale) if stated else (start.working_scale, 1.0)
        # Map coordinates would cost digits, so both sides are centred.
        centre, world_centre = (rigid.make(np.eye(3), -each[rows, :3, 3].mean(axis=0)) for each in (parent, camera))
        if robot.mount == 'eye_in_hand' and not robot.chain:
            parent = centre @ parent
        effector, measured = oriented(parent, robot.mount), rigid.scaled(world_centre @ camera, unit)
        world = placed(parent, measured, start.transform, scale, rows)[0] @ rigid.invert(
            rigid.scaled(measured[0], scale)
        )
        (inducing, interpolation), first = inducing_poses(effector), np.zeros(len(parent), int)
        velocities = np.zeros((len(parent), 6)) if robot.velocities is None else robot.velocities
        arm = MovingArm(RobotPath.through(effector, velocities, robot.joints), 0.0 * first, first, robot.chain)
        # At a given scale, the turns show the translation in more directions than the result may claim.
        mounted = Camera(start.transform, own, Unobservable(complement(start.swung), start.unobservable.rotation))
        sensor = Sensor(bool(velocities.any()), shift=robot.shift)
        cell = Cell((mounted,), (sensor,), first[: len(inducing)], inducing, robot.chain, 1, True, True, size_sigma)
        poses = MeasuredPoses(CameraPoses.of_one(arm, mounted, world, theirs), measured, interpolation)
        values = registry.zeros(robot.chain, len(inducing)) | {SCALE: np.log([[scale]])}
        sigmas = {SCALE: max(abs(np.log(scale)), MARKER_SIZE_SIGMA)} if stated else {}
        origin = world_centre[:3, 3] if stated else None
        return PoseProblem(poses, rows, cell, values, sigmas, unit, velocities, origin, np.ones(6))

    @property
    def drifting(self) -> bool:
        return self.everything.drifting

    @cached_property
    def factor(self) -> MeasuredPoses:
        """Not whitened."""
        return self.everything.select(self.rows)

    @cached_property
    def errors(self) -> PoseErrors:
        """The sources of noise at this estimate."""
        cameras, slopes = self.everything.twists(self.values, [ROBOT_ERROR])
        return PoseErrors.of(cameras, slopes[ROBOT_ERROR], self.velocities, self.origin, self.rows, self.drifting)

    def problem(self, smooth: bool = True) -> Problem:
        """With or without the robot's smooth error.

        Cauchy's loss of this width, on residuals that are longer by this much, is Student's likelihood.
        """
        whitener = self.errors.whitener(self.sigmas, self.least) * np.sqrt(self.tail / (self.tail + 6.0))
        factor = replace(self.factor, whitener=whitener, loss_width=np.sqrt(self.tail + 6.0))
        blocks, priors = registry.assemble(self.cell, self.values, self.sigmas)
        blocks[ROBOT_ERROR] = replace(blocks[ROBOT_ERROR], free=smooth)
        priors = {name: prior for name, prior in priors.items() if name not in ROBOT_SOURCES}
        return Problem(blocks, [factor], priors, exact_noise=True)

    def noise_model(self, typical: Mapping[str, float], further: Mapping[str, Prior] | None = None) -> LinearModel:
        """The problem in which each source of noise is a prior on POSE_ERROR, whose sigma can be learnt."""
        weights = (self.tail + 6.0) / (self.tail + self.squares())
        spread = min(LOG_SPREAD, LOG_SPREAD_PER_ROOT * np.sqrt(len(weights) - 1.0))
        blocks, priors = registry.assemble(self.cell, self.values, self.sigmas)
        for name, shape in self.errors.weighted(weights).shapes().items():
            prior = priors.get(name) or Prior(name, shape, 0.0, typical[name], spread)
            priors[name] = replace(prior, block=POSE_ERROR, shape=shape, sigma=self.sigmas[name])
        blocks[POSE_ERROR] = Block(np.zeros((len(weights), 6)))
        factors = [WithPoseErrors(self.factor, self.least)]
        return LinearModel(linearize(Problem(blocks, factors, {**priors, **(further or {})}, exact_noise=True)))

    def solved(self, smooth: bool = True) -> PoseProblem:
        """At the least cost."""
        problem, summary = solve(self.problem(smooth), tolerance=0.02 / len(self.rows))
        return replace(self, values=problem.values, summary=self.summary.then(summary))

    def squares(self) -> Array:
        """The squared Mahalanobis lengths (m,) of the residuals."""
        factor = replace(self.factor, whitener=self.errors.whitener(self.sigmas, self.least))
        return np.sum(factor.evaluate(self.values)[0] ** 2, axis=0)

    def after(self, fit: Fit) -> PoseProblem:
        """At a linear model's estimate, and with its sigmas."""
        values = fit.solution().values
        return replace(self, values={name: values[name] for name in self.values}, sigmas={**self.sigmas, **fit.sigmas})

    def noise_shares(self) -> dict[Source, float]:
        """Whose the whitened noise is."""
        parts = {name: self.sigmas[name] ** 2 * part for name, part in self.errors.covariances().items()}
        precision = np.linalg.inv(np.diag(self.least**2) + sum(parts.values()))
        shares = {name: float(np.vdot(precision, part)) / (6 * len(part)) for name, part in parts.items()}
        robot, timing = sum(shares[name] for name in ROBOT_SOURCES), shares.get(JITTER, 0.0)
        return {PIXELS: 1.0 - robot - timing, ROBOT: robot, TIMING: timing}

    def shared_evenly(self) -> PoseProblem:
        """With each source as large as a third of the residuals' variance allows, in shift and in turn."""
        residuals = self.factor.evaluate(self.values)[0]
        count = residuals.shape[1]
        variances = np.median(np.sum(residuals.reshape(2, 3, count) ** 2, axis=1), axis=1) / 2.4 + 1e-20
        variances *= count / (count - 1.2 - (not self.drifting))  # what the fit absorbed
        variances = np.maximum(variances, 1e-6 * variances[::-1])
        sigmas = dict(self.sigmas)
        for name, part in self.errors.covariances().items():
            effects = np.einsum('mii->i', part).reshape(2, 3).max(axis=1) / count + 1e-30
            sigmas[name] = float(np.sqrt(np.min(variances / effects) / 3.0))
        return replace(self, sigmas=sigmas, least=LEAST_NOISE * np.repeat(np.sqrt(variances), 3))

    def favouring_the_robot(self) -> PoseProblem:
        """What either side could have caused is more often the camera's."""
        return replace(self, sigmas={**self.sigmas, **sigmas_for(*(self.sigmas[name] / 3 for name in ROBOT_SOURCES))})


def inducing_poses(base_from_effector: Array) -> tuple[Array, Array]:
    """Poses (j, 4, 4) that are far apart, and the weights (n, j) that interpolate a smooth error from them to all."""
    rows = spread_out(kernel_places(base_from_effector), INDUCING_POSES, _SAME_PLACE)
    between = pose_kernel(base_from_effector[rows], others=base_from_effector)
    return base_from_effector[rows], np.linalg.solve(between[:, rows] + 1e-9 * np.eye(len(rows)), between).T


def adjust(start: PoseProblem) -> PoseProblem:
    """The likeliest estimate and noise."""
    state, rows = _roughly(start), start.rows
    if _drifts(state):
        stepping = replace(start.everything, drifting=True)
        state = _roughly(replace(start, everything=stepping, cell=replace(start.cell, placed=False)))
    typical, count = state.sigmas, len(rows)
    if count > NOISE_SAMPLE:
        run = RUN if state.drifting else 1
        starts = np.linspace(0, count - run, NOISE_SAMPLE // run).round().astype(int)
        state = replace(state, rows=rows[np.unique(starts[:, None] + np.arange(run))])
    state = state.after(learn(state.noise_model(typical))).solved()
    state = replace(state, tail=_student(state.squares())[0])
    state = state.after(learn(state.noise_model(typical)))
    state = replace(state, rows=rows).solved()
    if count > NOISE_SAMPLE:
        tail, variance = _student(state.squares())
        variance *= count / (count - 2.0)
        sigmas = {name: state.sigmas[name] * np.sqrt(variance) for name in (*state.errors.own, *state.errors.drift)}
        state = replace(state, tail=tail, sigmas={**state.sigmas, **sigmas})
    _log.debug('Noise of %d poses: %s, with %g degrees of freedom', count, state.sigmas, state.tail)
    return state


def wrong_poses(state: PoseProblem) -> Array:
    """A mask of the rows that have next to no weight. Where residuals are steps, those on both sides are large."""
    wrong = state.squares() > WRONG_POSE
    return np.append(wrong, True) & np.append(True, wrong) if state.drifting else wrong


def _roughly(state: PoseProblem) -> PoseProblem:
    """Solved under a noise that shares the residuals evenly among its sources, with the robot's smooth error held."""
    return state.shared_evenly().solved(smooth=False).shared_evenly().favouring_the_robot()


def _student(squares: Array) -> tuple[float, float]:
    """The degrees of freedom and the variance of the Student distribution that fits squared lengths (m,) best."""
    if len(squares) < MIN_FOR_SHAPE or not np.median(squares) > 0:
        return TAILS[0], 1.0
    tails = TAILS[:, None]
    scales = np.median(squares) / (6.0 * special.fdtri(6, tails, 0.5))
    for _ in range(3):
        weights = (tails + 6.0) / (tails + squares / scales)
        scales = np.sum(weights * squares, axis=1, keepdims=True) / (6.0 * weights.sum(axis=1, keepdims=True))
    constants = special.gammaln(tails / 2 + 3) - special.gammaln(tails / 2) - 3.0 * np.log(tails * scales)
    likelihoods = np.sum(constants - (tails / 2 + 3) * np.log1p(squares / (scales * tails)), axis=1)
    best = np.argmax(likelihoods + HEAVY_TAIL_EVIDENCE * (TAILS[0] == TAILS))
    return float(TAILS[best]), float(scales[best, 0])


def _drifts(state: PoseProblem) -> bool:
    """Whether the residuals, in shift or in turn, resemble the mean of those just before them."""
    state = replace(state, rows=state.rows[:: -(-len(state.rows) // 300)])
    factor, count = state.factor, len(state.rows)
    if count < MIN_FOR_SHAPE:
        return False
    axes = rigid.turning(factor.twists(state.values, ())[0][:, :3, :3])
    errors, window = np.einsum('nij,jn->ni', axes, factor.evaluate(state.values)[0]), 1 + count // 30
    sums = np.cumsum(np.vstack([np.zeros(6), errors]), axis=0)
    before = sums[window:-1] - sums[: -window - 1]
    likeness = max(correlation(errors[window:, part], before[:, part]) for part in (slice(3), slice(3, 6)))
    return bool(likeness * np.sqrt(2.0 * count) > DRIFT_SIGMAS)
