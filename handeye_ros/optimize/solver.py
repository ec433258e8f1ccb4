"""Levenberg-Marquardt: the one solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from handeye_ros.model.progress import checkpoint
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.problem import Problem

_MIN_DAMPING, _FIRST_DAMPING, _MAX_DAMPING = 1e-13, 1e-8, 10.0
#: The variance, in a block's own units, that holds it where no prior lets it go.
_HELD = 1e-13


@dataclass(frozen=True)
class Summary:
    """How a solve went. It has stalled if no step lowers the cost although the gradient says that one should."""

    iterations: int
    initial_cost: float
    final_cost: float
    stopped: Literal['converged', 'iteration limit', 'stalled']

    def then(self, later: Summary) -> Summary:
        """That of a later solve, with the iterations of both. Their costs may be under other weights."""
        return replace(later, iterations=self.iterations + later.iterations)


UNSOLVED = Summary(0, 0.0, 0.0, 'converged')


class Solved(NamedTuple):
    """A problem at its solution."""

    problem: Problem
    summary: Summary


def solve(problem: Problem, iterations: int = 20, tolerance: float = 1e-4) -> Solved:
    """The problem at its least cost, or where a step gains under `tolerance` of the cost."""
    precisions = _precisions(problem)

    def cost_of(trial: Problem) -> float:
        distance = trial.from_means()
        return trial.factor_cost() + sum(float(distance[place] @ each @ distance[place]) for place, each in precisions)

    cost, damping, sparsity = cost_of(problem), _FIRST_DAMPING, None
    initial_cost = cost
    for iteration in range(1, iterations + 1):
        checkpoint()
        equations = linearize(problem, damping, sparsity)
        sparsity, chain = equations.sparsity, equations.chain.T.tocsr()
        hessian, gradient = chain @ (chain @ equations.hessian).T, chain @ equations.gradient
        # An unknown that nothing constrains gets no step.
        hessian[np.diag_indices_from(hessian)] += damping * np.abs(hessian.diagonal()) + 1e-9
        distance = problem.from_means()
        for place, precision in precisions:
            hessian[place, place] += precision
            gradient[place] += precision @ distance[place]
        try:
            factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            damping *= 100
            continue
        step = -cho_solve(factor, gradient, check_finite=False)
        expected_gain = equations.point_gain - float(gradient @ step)
        for fraction in (1.0, 0.3):
            trial = equations.moved(step, fraction)
            gain = cost - cost_of(trial)
            if gain > 0:
                problem, cost = trial, cost - gain
                break
        damping = max(damping / 10, _MIN_DAMPING) if gain > 0 and fraction == 1 else max(damping * 30, 1e-6)
        if max(expected_gain, gain) < tolerance * cost + 1e-12:
            return Solved(problem, Summary(iteration, initial_cost, cost, 'converged'))
        if damping > _MAX_DAMPING and gain <= 0:
            return Solved(problem, Summary(iteration, initial_cost, cost, 'stalled'))
    return Solved(problem, Summary(iterations, initial_cost, cost, 'iteration limit'))


def inverse_of(cholesky: Array) -> Array:
    """The inverse of the matrix that has this lower Cholesky factor, whose upper part must be zero."""
    lower = lapack.dpotri(cholesky, lower=True)[0]
    inverse = lower + lower.T
    inverse[np.diag_indices_from(inverse)] /= 2
    return inverse


def _precisions(problem: Problem) -> list[tuple[slice, Array]]:
    """The inverse covariance of each free block that has priors, on the scale of the factors' cost."""
    found = []
    for name, place in problem.columns.items():
        shapes = [prior.sigma * prior.shape for prior in problem.priors.values() if prior.block == name]
        if shapes and place.stop > place.start:
            shape = np.hstack(shapes)
            covariance = shape @ shape.T
            covariance[np.diag_indices_from(covariance)] += _HELD + _HELD * covariance.diagonal()
            found.append((place, problem.noise**2 * inverse_of(np.linalg.cholesky(covariance))))
    return found
