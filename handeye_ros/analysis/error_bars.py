"""The one way from a solved problem to a mount's covariance, which keeps apart what each source adds to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from handeye_ros.initialize.observability import widening
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import FLAT, NOISE, Fit, selecting
from handeye_ros.unknowns.declaration import PIXELS, ROBOT, Estimate, JointUnknown, Source
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.registry import declared

UNSEEN = Source(
    'joint_zeros',
    'the doubt about joint zeros that this motion cannot show',
    "turn every joint by 20 deg or more, and check the first and last joints' zeros by hand",
    swung=False,
)
#: An error in three dimensions is inside this many sigmas 95 times in 100.
SIGMAS_FOR_95 = 2.7955
#: However many views there are, a work space holds only about this many independent samples of the smooth error.
_SMOOTH_FREEDOM = 18
#: The chi-square that chance typically puts between two estimates of a mount.
_CHANCE = 4.0
#: By chance, eight folds scatter up to this many times as much as they should.
_CHANCE_SCATTER = 1.4

#: Gives how far outputs (6, size) @ unknowns move without each fold of the data (folds, 6), and the covariances
#: (folds, 6, 6) that the model expects of that.
Resampling = Callable[[Fit, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """Covariances (6, 6) in the coordinates of rigid.perturb, which add up."""

    parts: Mapping[Source, Array]
    never_shown: Array | float = 0.0  # the part that every calibration of this arm shares, as no motion shows it

    @staticmethod
    def of(estimate: Estimate, camera: int = 0, resampling: Resampling | None = None) -> ErrorBars:
        """Those of the model with every unknown free, widened for the step to the model that is reported."""
        fit = estimate.likeliest
        outputs = selecting(fit.model.problem, MOUNT)[6 * camera : 6 * camera + 6]
        bars = _by_source(fit, outputs).scaled(np.full(6, np.sqrt(estimate.widening)))
        if resampling:
            steps, expected = resampling(fit, outputs)
            bars = bars.scaled(_excess_scatter(bars.covariance, steps, estimate.widening * expected))
        ends = fit.unseen_errors(outputs)
        bars = bars.plus(UNSEEN if estimate.cell.chain else ROBOT, estimate.widening * ends @ ends.T)
        for each in declared():
            if (errors := each.unseen(estimate, outputs)).any():
                source = UNSEEN if isinstance(each, JointUnknown) else each.source
                bars = bars.plus(source, estimate.widening * errors @ errors.T)
        bars = replace(bars, never_shown=estimate.widening * ends @ ends.T)
        if not estimate.held:
            return bars
        weight = np.linalg.pinv(bars.covariance, 1e-12, hermitian=True)
        source = max(estimate.held, key=lambda held: (outputs @ held[1]) @ weight @ (outputs @ held[1]))[0]
        step = outputs @ (estimate.choice.fit.step - fit.step)
        return bars.covering(source, step, estimate.choice.fit.deviance - fit.deviance)

    @property
    def covariance(self) -> Array:
        """Their sum."""
        total = np.sum(list(self.parts.values()), axis=0)
        return (total + total.T) / 2

    def plus(self, source: Source, covariance: Array) -> ErrorBars:
        """With more from one source."""
        return replace(self, parts={**self.parts, source: self.parts.get(source, 0.0) + covariance})

    def shared(self, source: Source, shares: Mapping[Source, float]) -> ErrorBars:
        """With one source's part divided among several."""
        bars = replace(self, parts={each: part for each, part in self.parts.items() if each != source})
        for each, share in shares.items():
            bars = bars.plus(each, share * self.parts[source])
        return bars

    def scaled(self, factors: Array) -> ErrorBars:
        """With each axis's sigma multiplied (6,)."""
        return replace(self, parts={source: part * np.outer(factors, factors) for source, part in self.parts.items()})

    def covering(self, source: Source, step: Array, chi_square: float = np.inf) -> ErrorBars:
        """Widened for a step (6,) to a mount that is as defensible, as far as chance does not explain the step."""
        return self.plus(source, max(0.0, 1 - _CHANCE / max(chi_square, 1e-9)) * np.outer(step, step))


def error_bounds(covariance: Array) -> tuple[float, float]:
    """The longest half-axes, in metres and radians, of the 95 % regions of translation and rotation."""
    translation, rotation = (np.linalg.eigvalsh(covariance[k : k + 3, k : k + 3])[-1] for k in (0, 3))
    return SIGMAS_FOR_95 * float(np.sqrt(max(translation, 0.0))), SIGMAS_FOR_95 * float(np.sqrt(max(rotation, 0.0)))


def for_learnt_sigmas(views: int) -> float:
    """The factor on a variance for having learnt the noise from so many views."""
    # Their 6 n residuals, less the 13 unknowns of mount, frame and scale, had to give about four sigmas.
    return widening(min((6 * views - 13) / 4, _SMOOTH_FREEDOM))


def _by_source(fit: Fit, outputs: Array) -> ErrorBars:
    """A camera's own unknowns count for what knowing each would take off, in turn. The rest goes by its prior."""
    problem, priors = fit.model.problem, fit.model.priors
    doubted = {prior.block for prior in priors.values() if prior.sigma < FLAT} - {MOUNT}
    known = [each for each in reversed(declared()) if each.per in ('camera', 'clock', 'cell') and each.name in doubted]
    rows = [outputs, *(selecting(problem, each.name) for each in known)]
    by_prior = fit.errors(fit.gain(np.vstack(rows)), np.vstack(rows))
    errors, stops, bars = np.hstack(list(by_prior.values())), np.cumsum([len(each) for each in rows]), ErrorBars({})
    for unknown, start, stop in zip(known, stops, stops[1:], strict=False):
        lengths = np.linalg.norm(errors[start:stop], axis=1, keepdims=True)
        basis = orth((errors[start:stop] / np.maximum(lengths, 1e-300)).T)
        along = errors @ basis
        bars, errors = bars.plus(unknown.source, along[:6] @ along[:6].T), errors - along @ basis.T
    sources = {each.name: each.source for each in declared()}
    parts = np.split(errors[:6], np.cumsum([each.shape[1] for each in by_prior.values()])[:-1], axis=1)
    for name, part in zip(by_prior, parts, strict=True):
        bars = bars.plus(PIXELS if name == NOISE else sources.get(priors[name].block, PIXELS), part @ part.T)
    return bars


def _excess_scatter(covariance: Array, steps: Array, expected: Array) -> Array:
    """Factors (6,), of at least one, by which the folds moved the translation and the rotation more than is due."""
    factors = []
    for half in (slice(3), slice(3, 6)):
        weight = np.linalg.pinv(covariance[half, half], 1e-9, hermitian=True)
        seen = np.einsum('fi,ij,fj', steps[:, half], weight, steps[:, half])
        due = np.vdot(expected.sum(axis=0)[half, half], weight)
        factors.append(np.sqrt(max(seen / max(due, 1e-12) / _CHANCE_SCATTER, 1.0)))
    return np.repeat(factors, 3)
