"""Paired poses as a problem for the one solver, with their noise learnt by restricted maximum likelihood."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from handeye_ros.factors.camera_poses import MOUNT, SCALE, TIME_OFFSET, WORLD
from handeye_ros.factors.kinematics import BACKLASH
from handeye_ros.factors.measured_poses import POSE_ERROR, MeasuredPoses, WithPoseErrors
from handeye_ros.factors.pose_errors import ROBOT_SOURCES, PoseErrors
from handeye_ros.factors.robot_error import ROBOT_ERROR, pose_kernel, robot_priors
from handeye_ros.initialize.observability import correlation
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.linear_model import Fit, LinearModel
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.problem import Prior, Problem
from handeye_ros.optimize.solver import solve
from handeye_ros.optimize.variances import learn

#: The noise is learnt on at most this many poses: where they drift, in runs of so many. More would only cost time.
NOISE_SAMPLE, RUN = 48, 3
#: The robot's smooth error is interpolated between at most this many poses.
INDUCING_POSES = 30
#: Errors drift if neighbours resemble each other by this many sigmas.
DRIFT_SIGMAS = 3.5
#: Fewer poses than this show neither drift nor heavy tails.
MIN_FOR_SHAPE = 10
#: Degrees of freedom of the Student distributions tried, and the log-likelihood by which one must beat the first.
TAILS, HEAVY_TAIL_EVIDENCE = np.array([1000.0, 16.0, 8.0, 4.0, 2.0]), 2.0
#: The prior standard deviation, in seconds, of what a first alignment of two streams leaves of their offset.
DELAY_SIGMA = 0.1
#: The prior's standard deviation on the logarithm of a sigma, for many poses, and for each root of their number.
#: Given free rein, a few poses would be fitted by declaring some direction free of noise.
LOG_SPREAD, LOG_SPREAD_PER_ROOT = 1.5, 0.225
#: A residual whose squared Mahalanobis length is above this is an outlier.
WRONG_POSE = 100.0
#: The share of the residuals' size that every axis has as noise at least.
LEAST_NOISE = 0.01

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PoseProblem:
    """Some rows of the paired poses, at an estimate, under a noise."""

    everything: MeasuredPoses  # all the poses, since drift grows over those that are left out too
    rows: Array
    blocks: Mapping[str, Block]
    priors: Mapping[str, Prior]  # of the blocks, and for the robot's independent error of POSE_ERROR
    origin: Array | None  # (3,) of the camera's world in the scene, if that may be a marker
    sigmas: Mapping[str, float]  # of the sources of `PoseErrors`
    least: Array  # (6,) the noise of every residual besides
    tail: float = TAILS[0]  # the degrees of freedom of the residuals' Student distribution

    @property
    def drifting(self) -> bool:
        return self.everything.world is None

    @property
    def values(self) -> dict[str, Array]:
        return {name: block.value for name, block in self.blocks.items()}

    def factor(self) -> MeasuredPoses:
        """Not whitened."""
        whole, rows = self.everything, self.rows
        return replace(
            whole,
            base_from_effector=whole.base_from_effector[rows],
            world_from_camera=whole.world_from_camera[rows],
            interpolation=whole.interpolation[rows],
            velocities=whole.velocities[rows],
            joints=None if whole.joints is None else whole.joints[rows],
        )

    def errors(self) -> PoseErrors:
        """The sources of noise at this estimate."""
        whole = self.everything
        return PoseErrors.of(*whole.place(self.values), whole.velocities, self.origin, self.rows, self.drifting)

    def problem(self) -> Problem:
        """Cauchy's loss of this width, on residuals that are longer by this much, is Student's likelihood."""
        whitener = self.errors().whitener(self.sigmas, self.least) * np.sqrt(self.tail / (self.tail + 6.0))
        factor = replace(self.factor(), whitener=whitener, loss_width=np.sqrt(self.tail + 6.0))
        return Problem(self.blocks, [factor], {n: prior for n, prior in self.priors.items() if n not in ROBOT_SOURCES})

    def solved(self, iterations: int = 8) -> PoseProblem:
        """At the least cost."""
        return replace(self, blocks=solve(self.problem(), iterations, tolerance=0.02 / len(self.rows)).problem.blocks)

    def squares(self) -> Array:
        """The squared Mahalanobis lengths (m,) of the residuals."""
        residuals = self.problem().factors[0].evaluate(self.values)[0]
        return np.sum(residuals**2, axis=0) * self.tail / (self.tail + 6.0)

    def after(self, fit: Fit) -> PoseProblem:
        """At a linear model's estimate, and with its sigmas."""
        blocks = fit.solution().blocks
        priors = {name: replace(prior, sigma=fit.sigmas.get(name, prior.sigma)) for name, prior in self.priors.items()}
        sigmas = {name: fit.sigmas.get(name, sigma) for name, sigma in self.sigmas.items()}
        return replace(self, blocks={name: blocks[name] for name in self.blocks}, priors=priors, sigmas=sigmas)


def inducing_poses(base_from_effector: Array) -> tuple[Array, Array]:
    """Poses (j, 4, 4) that are far apart, and the weights (n, j) that interpolate a smooth error from them to all."""
    rows, kernels = [0], [pose_kernel(base_from_effector, others=base_from_effector[:1])[:, 0]]
    while len(rows) < INDUCING_POSES and (nearest := np.max(kernels, axis=0)).min() < 0.9999:
        rows.append(int(np.argmin(nearest)))
        kernels.append(pose_kernel(base_from_effector, others=base_from_effector[rows[-1:]])[:, 0])
    between = np.array(kernels)
    return base_from_effector[rows], np.linalg.solve(between[:, rows] + 1e-9 * np.eye(len(rows)), between).T


def adjust(
    poses: MeasuredPoses, rows: Array, inducing: Array, scale: Block, scale_sigma: float, origin: Array | None
) -> PoseProblem:
    """The likeliest estimate and noise for these rows of poses that have a world. `scale_sigma` is 0 for no prior."""
    state = _start(poses, rows, inducing, scale, scale_sigma, origin)
    if _drifts(state):
        state = _start(replace(poses, world=None), rows, inducing, scale, scale_sigma, origin)
    typical, count = state.sigmas, len(rows)
    if count > NOISE_SAMPLE:
        run = RUN if state.drifting else 1
        starts = np.linspace(0, count - run, NOISE_SAMPLE // run).round().astype(int)
        state = replace(state, rows=rows[np.unique(starts[:, None] + np.arange(run))])
    state = _with_noise_learnt(state, typical).solved()
    state = _with_noise_learnt(replace(state, tail=_student(state.squares())[0]), typical)
    state = replace(state, rows=rows).solved()
    if count > NOISE_SAMPLE:
        tail, variance = _student(state.squares())
        variance *= count / (count - 2.0)
        sigmas = {name: sigma * np.sqrt(variance) for name, sigma in state.sigmas.items()}
        state = replace(state, tail=tail, sigmas=sigmas)
    _log.debug('Noise of %d poses: %s, with %g degrees of freedom', count, state.sigmas, state.tail)
    return state


def wrong_poses(state: PoseProblem) -> Array:
    """A mask of the rows that have next to no weight. Where residuals are steps, those on both sides are large."""
    wrong = state.squares() > WRONG_POSE
    return np.append(wrong, True) & np.append(True, wrong) if state.drifting else wrong


def _start(
    poses: MeasuredPoses, rows: Array, inducing: Array, scale: Block, scale_sigma: float, origin: Array | None
) -> PoseProblem:
    """Solved under a noise that shares the residuals evenly among its sources, with the robot's smooth error held."""
    blocks = {
        MOUNT: Block(np.zeros((1, poses.basis.shape[1]))),
        WORLD: Block(np.zeros((1, 6)), poses.world is not None),
        SCALE: scale,
        TIME_OFFSET: Block(np.zeros((1, 1)), bool(poses.velocities.any())),
        ROBOT_ERROR: Block(np.zeros((1, 6 * len(inducing))), free=False),
    }
    priors = {TIME_OFFSET: Prior(TIME_OFFSET, np.eye(1), DELAY_SIGMA)}
    if scale_sigma:
        priors[SCALE] = Prior(SCALE, np.eye(1), scale_sigma)
    if poses.kinematics:
        # Poses alone do not say from which side each joint came.
        blocks |= {name: replace(block, free=name != BACKLASH) for name, block in poses.kinematics.blocks().items()}
        priors |= {name: prior for name, prior in poses.kinematics.priors().items() if name != BACKLASH}
    state = _shared_evenly(_shared_evenly(PoseProblem(poses, rows, blocks, priors, origin, {}, np.ones(6))).solved())
    # What either side could have caused is more often the camera's.
    robot = {name: state.sigmas[name] / 3.0 for name in ROBOT_SOURCES}
    translation, rotation = robot.values()
    state = replace(state, sigmas={**state.sigmas, **robot})
    blocks = {**state.blocks, ROBOT_ERROR: replace(blocks[ROBOT_ERROR], free=True)}
    return replace(state, blocks=blocks, priors=priors | robot_priors(inducing, (translation, rotation)))


def _shared_evenly(state: PoseProblem) -> PoseProblem:
    """With each source as large as a third of the residuals' variance allows, in shift and in turn."""
    residuals = state.factor().evaluate(state.values)[0]
    count = residuals.shape[1]
    variances = np.median(np.sum(residuals.reshape(2, 3, count) ** 2, axis=1), axis=1) / 2.4 + 1e-20
    variances *= count / (count - 1.2 - (not state.drifting))  # what the fit absorbed
    variances = np.maximum(variances, 1e-6 * variances[::-1])
    sigmas = {}
    for name, part in state.errors().covariances().items():
        effects = np.einsum('mii->i', part).reshape(2, 3).max(axis=1) / count + 1e-30
        sigmas[name] = float(np.sqrt(np.min(variances / effects) / 3.0))
    return replace(state, sigmas=sigmas, least=LEAST_NOISE * np.repeat(np.sqrt(variances), 3))


def _with_noise_learnt(state: PoseProblem, typical: Mapping[str, float]) -> PoseProblem:
    weights = (state.tail + 6.0) / (state.tail + state.squares())
    spread = min(LOG_SPREAD, LOG_SPREAD_PER_ROOT * np.sqrt(len(weights) - 1.0))
    priors = dict(state.priors)
    for name, shape in state.errors().weighted(weights).shapes().items():
        prior = priors.get(name) or Prior(name, shape, 0.0, typical[name], spread)
        priors[name] = replace(prior, block=POSE_ERROR, shape=shape, sigma=state.sigmas[name])
    blocks = {**state.blocks, POSE_ERROR: Block(np.zeros((len(weights), 6)))}
    problem = Problem(blocks, [WithPoseErrors(state.factor(), state.least)], priors)
    return state.after(learn(LinearModel(linearize(problem)), noise=False))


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
    factor, count = state.factor(), len(state.rows)
    if count < MIN_FOR_SHAPE:
        return False
    axes = rigid.turning(factor.place(state.values)[0][:, :3, :3])
    errors, window = np.einsum('nij,jn->ni', axes, factor.evaluate(state.values)[0]), 1 + count // 30
    sums = np.cumsum(np.vstack([np.zeros(6), errors]), axis=0)
    before = sums[window:-1] - sums[: -window - 1]
    likeness = max(correlation(errors[window:, part], before[:, part]) for part in (slice(3), slice(3, 6)))
    return bool(likeness * np.sqrt(2.0 * count) > DRIFT_SIGMAS)
