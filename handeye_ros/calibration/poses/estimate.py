"""What a solved problem of paired poses says: the estimates, their error bars, and where those come from."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from handeye_ros.calibration.poses.problem import PoseProblem
from handeye_ros.factors.camera_poses import MOUNT, SCALE, TIME_OFFSET
from handeye_ros.factors.kinematics import LINKS, OFFSETS
from handeye_ros.factors.pose_errors import JITTER, ROBOT_SOURCES
from handeye_ros.factors.robot_error import ROBOT_ERROR
from handeye_ros.initialize.observability import widening
from handeye_ros.model import rigid
from handeye_ros.model.result import Estimated, OriginCorrection
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import NOISE, Fit, LinearModel, selecting
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.variances import learn

#: A stated scale, such as a marker's size, is wrong this often, and then typically by this share.
WRONG_SCALE_CHANCE, WRONG_SCALE_SIGMA = 0.25, 0.04
#: The fall in deviance for which a correction of the arm is kept.
WORTH_FREEING = 6.0
#: What an industrial arm's links are usually off by, in metres and radians.
USUAL_ARM_ERROR = np.array([5e-4, 1e-3])
#: The part of an arm's error that passes for another mount, relative to the part that shows.
UNSEEN_SHARE = 2.0
#: However many poses there are, a work space holds only about this many independent samples of the smooth error.
SMOOTH_FREEDOM = 12

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """The blocks that are reported, laid end to end (k,), and what each source adds to their error (k, rank)."""

    state: PoseProblem
    places: dict[str, slice]
    mean: Array
    errors: dict[str, Array]  # by the keys of the error budget

    @staticmethod
    def of(state: PoseProblem, relearn: bool) -> PoseEstimate:
        """`relearn`: the priors' sigmas were learnt on only some of the poses."""
        problem = state.problem()
        model = LinearModel(linearize(problem))
        chosen = likeliest = learn(model, noise=False) if relearn else Fit(model)
        for name in (name for name in (LINKS, OFFSETS) if name in model.priors):
            without = Fit(model, chosen.sigmas | {name: 0.0})
            _log.info('Freeing the %s lowers the deviance by %.1f', name, without.deviance - chosen.deviance)
            if without.deviance > chosen.deviance + WORTH_FREEING:
                break
            chosen = without
        names = [n for n in (MOUNT, SCALE, TIME_OFFSET, OFFSETS, LINKS) if n in problem.columns and chosen.sigmas[n]]
        outputs = selecting(problem, *names)
        sources = likeliest.errors(chosen.gain(outputs), outputs)
        noise = sources.pop(NOISE) * np.sqrt(widening(2 * len(state.rows) - 4.3))
        errors = {key: noise * np.sqrt(share) for key, share in _noise_shares(state).items()}
        for name, part in sources.items():
            block = model.priors[name].block
            key = 'robot' if block in (ROBOT_ERROR, OFFSETS, LINKS) else 'timing' if block == TIME_OFFSET else 'motion'
            errors[key] = np.hstack([errors[key], part * np.sqrt(widening(SMOOTH_FREEDOM) if key == 'robot' else 1.0)])
        state = state.after(likeliest)
        solution = chosen.solution().values
        stops = np.cumsum([solution[name].size for name in names])
        places = {name: slice(stop - solution[name].size, stop) for name, stop in zip(names, stops, strict=True)}
        return PoseEstimate(state, places, np.concatenate([solution[name].ravel() for name in names]), errors)

    @property
    def covariance(self) -> Array:
        """(k, k)"""
        errors = np.hstack(list(self.errors.values()))
        return errors @ errors.T

    def each(self, block: str) -> list[Estimated]:
        """A block's numbers; none if it was not estimated."""
        place = self.places.get(block, slice(0))
        return list(map(Estimated, self.mean[place].tolist(), np.sqrt(self.covariance.diagonal()[place]).tolist()))

    def with_scale(self, stated: float) -> PoseEstimate:
        """With the scale's block held at this value. What the motion cannot rule out still reaches the error bars."""
        covariance, row = self.covariance, self.places[SCALE].start
        slope, miss = covariance[:, row] / covariance[row, row], self.mean[row] - stated
        trust = WRONG_SCALE_SIGMA**2 / (WRONG_SCALE_SIGMA**2 + covariance[row, row])
        evidence = (np.log1p(-trust) + trust * miss**2 / covariance[row, row]) / 2.0
        chance = special.expit(special.logit(WRONG_SCALE_CHANCE) + max(evidence, 0.0))
        errors = {key: part - np.outer(slope, part[row]) for key, part in self.errors.items()}
        doubt = slope * np.sqrt(chance * (trust * covariance[row, row] + (trust * miss) ** 2))
        errors['motion'] = np.column_stack([errors['motion'], doubt])
        return replace(self, mean=self.mean - slope * miss, errors=errors)

    def with_unseen_error(self) -> PoseEstimate:
        """An error of the last joints, or for a fixed camera of the first, looks just like another mount.

        It is taken to be a multiple of the smooth error that shows, and what the noise could hide: up to the
        usual error of an industrial arm, or more where the arm's own play is larger.
        """
        basis, mount = self.state.everything.basis, self.places[MOUNT]
        sigmas = np.sqrt(np.diag(basis @ self.covariance[mount, mount] @ basis.T)).reshape(2, 3)
        play = np.array([self.state.sigmas[name] for name in ROBOT_SOURCES])
        play *= min(1.0, np.sqrt(SMOOTH_FREEDOM / len(self.state.rows)))
        hidden = np.maximum(np.minimum(np.median(sigmas, axis=1), USUAL_ARM_ERROR), play)
        about_parent = rigid.lever(self.state.everything.mount[:3, 3])
        unseen = np.zeros((len(self.mean), 6))
        unseen[mount] = (
            basis.T @ about_parent * np.repeat(np.hypot(UNSEEN_SHARE * np.array(self.smooth_error()), hidden), 3)
        )
        return replace(self, errors=self.errors | {'robot': np.hstack([self.errors['robot'], unseen])})

    def budget(self) -> dict[str, float]:
        """Each source's share of the variance of the translation, or of the rotation where that is all there is."""
        basis = self.state.everything.basis
        basis = basis[:3] if basis[:3].any() else basis
        variances = {key: float(np.sum((basis @ part[self.places[MOUNT]]) ** 2)) for key, part in self.errors.items()}
        return {key: variance / sum(variances.values()) for key, variance in variances.items()}

    def smooth_error(self) -> tuple[float, float]:
        """The robot's, in metres and radians along and about one axis."""
        sigmas = {name: prior.sigma for name, prior in self.state.priors.items() if name not in ROBOT_SOURCES}
        translation, rotation = (
            float(np.linalg.norm([sigma for name, sigma in sigmas.items() if name.endswith(kind)]))
            for kind in ('translation', 'rotation')
        )
        return translation, rotation

    def joint_offsets(self) -> dict[str, Estimated] | None:
        """Of the joints whose offsets can be seen."""
        kinematics = self.state.everything.kinematics
        if kinematics is None or OFFSETS not in self.places:
            return None
        found = zip(kinematics.chain.inputs, self.each(OFFSETS), kinematics.visible, strict=True)
        return {name: offset for name, offset, visible in found if visible}

    def link_corrections(self) -> dict[str, OriginCorrection] | None:
        """Of all the joints but the first, which the base absorbs."""
        kinematics = self.state.everything.kinematics
        if kinematics is None or LINKS not in self.places:
            return None
        numbers = np.array([(each.value, each.sigma) for each in self.each(LINKS)]).reshape(-1, 6, 2)
        found = zip(kinematics.chain.joints[1:], numbers[1:], strict=True)
        return {joint.name: OriginCorrection(*map(tuple, part.T.tolist())) for joint, part in found}


def _noise_shares(state: PoseProblem) -> dict[str, float]:
    """The shares of the whitened noise. The camera's own counts as `pixels`."""
    parts = {name: state.sigmas[name] ** 2 * part for name, part in state.errors().covariances().items()}
    precision = np.linalg.inv(np.diag(state.least**2) + sum(parts.values()))
    shares = {name: float(np.vdot(precision, part)) / (6 * len(part)) for name, part in parts.items()}
    robot, timing = sum(shares[name] for name in ROBOT_SOURCES), shares.get(JITTER, 0.0)
    return {'pixels': 1.0 - robot - timing, 'robot': robot, 'timing': timing, 'lens': 0.0, 'motion': 0.0}
