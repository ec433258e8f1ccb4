"""Bundle adjustment by Levenberg-Marquardt: the one adjuster, with and without the robot."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.normal_equations import linearise, robust_cost
from handeye_ros.model.lens import REFINABLE
from handeye_ros.model.rigid import Array

#: Errors beyond this many sigmas count less and less.
LOSS_WIDTH = 3.0
_MIN_DAMPING, _FIRST_DAMPING, _MAX_DAMPING = 1e-13, 1e-7, 10.0

Self = TypeVar('Self', bound='Prior')


class Prior(Protocol):
    """What else is known about the cameras and the lens, with unknowns of its own after theirs."""

    @property
    def free(self) -> Array:
        """Which of the lens's unknowns, then which of its own, may change."""

    def cost(self, bundle: Bundle) -> float:
        """Its sum of squares."""

    def normal_equations(self, bundle: Bundle) -> tuple[Array, Array]:
        """Its Hessian and gradient over all unknowns, as in NormalEquations."""

    def moved(self: Self, step: Array) -> Self:
        """Itself after a step of its own unknowns."""


@dataclass(frozen=True)
class ImagesAlone:
    """No prior. Damping holds the frame and the scale, which the images leave open."""

    @property
    def free(self) -> Array:
        return np.zeros(REFINABLE, bool)

    def cost(self, bundle: Bundle) -> float:
        return 0.0

    def normal_equations(self, bundle: Bundle) -> tuple[Array, Array]:
        size = 6 * len(bundle.world_from_camera) + REFINABLE
        return np.zeros((size, size)), np.zeros(size)

    def moved(self, step: Array) -> ImagesAlone:
        return self


def in_view_order(bundle: Bundle) -> Bundle:
    """The same bundle, with its sightings sorted as `linearise` needs them."""
    return replace(bundle, observations=bundle.observations.select(np.argsort(bundle.observations.view, kind='stable')))


def adjust(
    bundle: Bundle, prior: Self, *, iterations: int = 20, width: float = LOSS_WIDTH, tolerance: float = 1e-4
) -> tuple[Bundle, Self]:
    """Minimise the robust reprojection error plus the prior, until a step gains under `tolerance` of the cost."""
    bundle = in_view_order(bundle)
    visual_size = 6 * len(bundle.world_from_camera) + REFINABLE
    free = np.flatnonzero(np.concatenate([np.ones(visual_size - REFINABLE, bool), prior.free]))
    with_lens = bool(prior.free[:REFINABLE].any())
    cost = robust_cost(bundle.errors(), width) + prior.cost(bundle)
    damping = _FIRST_DAMPING
    for _ in range(iterations):
        visual = linearise(bundle, width, with_lens, damping)
        hessian, gradient = prior.normal_equations(bundle)
        hessian[:visual_size, :visual_size] += visual.hessian
        gradient[:visual_size] += visual.gradient
        step = np.zeros(len(gradient))
        try:
            step[free] = -solve_damped(hessian[np.ix_(free, free)], gradient[free], damping)
        except np.linalg.LinAlgError:
            damping *= 100
            continue
        expected_gain = visual.point_gain - float(gradient @ step)
        for fraction in (1.0, 0.3):
            trial, trial_prior = visual.moved(fraction * step, fraction), prior.moved(fraction * step[visual_size:])
            gain = cost - robust_cost(trial.errors(), width) - trial_prior.cost(trial)
            if gain > 0:
                bundle, prior, cost = trial, trial_prior, cost - gain
                break
        damping = max(damping / 10, _MIN_DAMPING) if gain > 0 and fraction == 1 else max(damping * 30, 1e-6)
        if max(expected_gain, gain) < tolerance * cost + 1e-12 or damping > _MAX_DAMPING:
            break
    return bundle, prior


def solve_damped(hessian: Array, right: Array, damping: float) -> Array:
    """Solve (hessian + damping diag(hessian)) x = right. An unknown that nothing constrains gets zero."""
    diagonal = np.diag(hessian)
    damped = hessian + np.diag(damping * np.abs(diagonal) + 1e-9)
    return cho_solve(cho_factor(damped, lower=True, overwrite_a=True, check_finite=False), right, check_finite=False)
