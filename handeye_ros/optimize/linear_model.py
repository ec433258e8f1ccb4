"""A problem near its solution as one linear regression, in which another choice of priors is one small solve.

    data = design @ unknowns + noise * (standard normal)

The unknowns are the problem's steps, but measured from zero for the blocks that have priors.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from handeye_ros.model.rigid import Array
from handeye_ros.optimize.normal_equations import NormalEquations
from handeye_ros.optimize.problem import Prior, Problem
from handeye_ros.optimize.solver import inverse_of

#: The key, among the sigmas, of the problem's `noise`.
NOISE = 'noise'
#: Directions that the factors constrain less than this share as well as an unknown alone are their gauge.
_RANK_TOLERANCE = 1e-10
#: The sigma, in its own units, that stands in for no prior at all.
FLAT = 100.0

Sigmas = Mapping[str, float]


class LinearModel:
    """`effects[name]` (rows, rank) is what each prior does to the data, for a sigma of one."""

    def __init__(self, equations: NormalEquations) -> None:
        self.equations, problem = equations, equations.problem
        self.problem = problem
        self.root, target = _square_root(equations.hessian, equations.gradient)
        self.design: Array = (equations.chain.T @ self.root.T).T
        self.data: Array = target + self.design @ problem.from_means()
        self.priors = {name: prior for name, prior in problem.priors.items() if prior.block in problem.columns}
        for name in [name for name in problem.columns if all(prior.block != name for prior in self.priors.values())]:
            self.priors[name] = Prior(name, np.eye(problem.columns[name].stop - problem.columns[name].start), FLAT)
        self.effects = {
            name: self.design[:, problem.columns[prior.block]] @ prior.shape for name, prior in self.priors.items()
        }
        #: Priors of high rank enter the data's covariance; the others are regressors, which is cheaper and more exact.
        self.covariances = {
            name: effect @ effect.T
            for name, effect in self.effects.items()
            if self.priors[name].spread and 8 * effect.shape[1] > min(len(effect), problem.size)
        }

    @property
    def sigmas(self) -> dict[str, float]:
        """The problem's own."""
        return {NOISE: self.problem.noise} | {name: prior.sigma for name, prior in self.priors.items()}

    def with_sigmas(self, problem: Problem, sigmas: Sigmas) -> Problem:
        """A problem like this model's, with other sigmas."""
        priors = {name: replace(prior, sigma=sigmas.get(name, prior.sigma)) for name, prior in problem.priors.items()}
        return replace(problem, priors=priors, noise=sigmas[NOISE])


class Fit:
    """The model's solution under some sigmas. A sigma of zero holds what only that prior frees."""

    def __init__(self, model: LinearModel, sigmas: Sigmas | None = None) -> None:
        self.model, self.sigmas = model, dict(sigmas or model.sigmas)
        self._variants: dict[tuple[str, float], Fit] = {}
        rows = len(model.data)
        covariance = self.sigmas[NOISE] ** 2 * np.eye(rows)
        for name, part in model.covariances.items():
            covariance += self.sigmas[name] ** 2 * part
        self._cholesky = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        names = [name for name in model.effects if name not in model.covariances]
        stops = np.cumsum([model.effects[name].shape[1] for name in names], dtype=int)
        self._places = {n: slice(stop - model.effects[n].shape[1], stop) for n, stop in zip(names, stops, strict=True)}
        regressors = self._whiten(np.hstack([np.zeros((rows, 0)), *(self.sigmas[n] * model.effects[n] for n in names)]))
        # QR keeps the digits that forming the normal equations would lose between flat priors and tight ones.
        basis, self._triangle = np.linalg.qr(np.vstack([regressors, np.eye(regressors.shape[1])]))
        self._basis, self._prior_basis = basis[:rows], basis[rows:]

    def with_sigma(self, name: str, sigma: float) -> Fit:
        """The fit under one other sigma."""
        if (name, sigma) not in self._variants:
            self._variants[name, sigma] = Fit(self.model, self.sigmas | {name: sigma})
        return self._variants[name, sigma]

    def _whiten(self, data: Array, back: bool = False) -> Array:
        return solve_triangular(self._cholesky, data, lower=True, trans=int(back), check_finite=False)

    def project(self, data: Array) -> Array:
        """Data (rows, ...) times the inverse of its covariance."""
        white = self._whiten(data)
        return self._whiten(white - self._basis @ (self._basis.T @ white), back=True)

    @cached_property
    def pulls(self) -> Array:
        """The model's own data (rows,), projected."""
        return self.project(self.model.data)

    @cached_property
    def deviance(self) -> float:
        """Twice the negative log likelihood of the sigmas, with every unknown integrated out."""
        volume = np.log(self._cholesky.diagonal()).sum() + np.log(np.abs(self._triangle.diagonal())).sum()
        white = self._whiten(self.model.data)
        along = self._basis.T @ white
        return float(2 * volume + ((white - self._basis @ along) ** 2).sum() + ((self._prior_basis @ along) ** 2).sum())

    def amounts(self, data: Array) -> dict[str, Array]:
        """The likeliest w (rank, ...) of each prior, given data (rows, ...)."""
        pulls, regressed = self.project(data), self._prior_basis @ (self._basis.T @ self._whiten(data))
        return {
            name: regressed[self._places[name]] if name in self._places else self.sigmas[name] * (effect.T @ pulls)
            for name, effect in self.model.effects.items()
        }

    def estimate(self, data: Array) -> Array:
        """The likeliest unknowns (size, ...), given data (rows, ...)."""
        problem = self.model.problem
        unknowns = np.zeros((problem.size, *data.shape[1:]))
        for name, amount in self.amounts(data).items():
            prior = self.model.priors[name]
            unknowns[problem.columns[prior.block]] += self.sigmas[name] * (prior.shape @ amount)
        return unknowns

    @cached_property
    def step(self) -> Array:
        """From the problem's values to the likeliest ones (size,)."""
        return self.estimate(self.model.data) - self.model.problem.from_means()

    def solution(self) -> Problem:
        """The problem after that step, with these sigmas."""
        return self.model.with_sigmas(self.model.equations.moved(self.step), self.sigmas)

    @cached_property
    def freedoms(self) -> dict[str, float]:
        """How many of the data's degrees of freedom each sigma accounts for."""
        back, inverse = self._whiten(self._basis, back=True), inverse_of(self._cholesky)
        inverse -= back @ back.T
        found = {NOISE: self.sigmas[NOISE] ** 2 * float(np.trace(inverse))}
        found |= {n: self.sigmas[n] ** 2 * float(np.vdot(inverse, part)) for n, part in self.model.covariances.items()}
        left = (self._prior_basis**2).sum(axis=1)
        return found | {name: float((1 - left[place]).sum()) for name, place in self._places.items()}

    def gain(self, outputs: Array) -> Array:
        """The matrix (k, rows) that takes the data to the estimate of outputs (k, size) @ unknowns."""
        model, rows = self.model, len(self.model.data)
        through_pulls, regressed = np.zeros((rows, len(outputs))), np.zeros((len(self._triangle), len(outputs)))
        for name, prior in model.priors.items():
            share = self.sigmas[name] * (outputs[:, model.problem.columns[prior.block]] @ prior.shape).T
            if name in self._places:
                regressed[self._places[name]] = share
            elif share.any():
                through_pulls += self.sigmas[name] * (model.effects[name] @ share)
        white = self._basis @ (self._prior_basis.T @ regressed)
        return (self.project(through_pulls) + self._whiten(white, back=True)).T

    def covariance(self, outputs: Array) -> Array:
        """The covariance (k, k) of the estimate of outputs (k, size) @ unknowns, if these sigmas are true."""
        errors = np.hstack(list(self.errors(self.gain(outputs), outputs).values()))
        return errors @ errors.T

    def errors(self, gain: Array, outputs: Array) -> dict[str, Array]:
        """What each source adds (k, rank) to the error of any estimate gain @ data, if these sigmas are true."""
        model = self.model
        found = {NOISE: self.sigmas[NOISE] * gain}
        for name, prior in model.priors.items():
            own = outputs[:, model.problem.columns[prior.block]] @ prior.shape
            found[name] = self.sigmas[name] * (gain @ model.effects[name] - own)
        return found

    def unseen_errors(self, outputs: Array) -> Array:
        """What the priors' unseen shapes add (k, rank) to the error of the estimate of outputs (k, size) @ unknowns."""
        model, parts = self.model, [np.zeros((len(outputs), 0))]
        taken_up = self.gain(outputs) @ model.design - outputs
        for name, prior in model.priors.items():
            if prior.unseen is not None:
                parts.append(self.sigmas[name] * taken_up[:, model.problem.columns[prior.block]] @ prior.unseen)
        return np.hstack(parts)

    def regress(self, effect: Array, projected: Array | None = None) -> tuple[Array, float, Array]:
        """For further regressors (rows, k) with no prior: their amounts (k,), chi-square and inverse covariance."""
        projected = self.project(effect) if projected is None else projected
        information, pull = effect.T @ projected, effect.T @ self.pulls
        information[np.diag_indices_from(information)] += 1e-9 * information.diagonal() + FLAT**-2
        amounts = cho_solve((np.linalg.cholesky(information), True), pull, check_finite=False)
        return amounts, float(amounts @ pull), information


def selecting(problem: Problem, *blocks: str) -> Array:
    """The outputs (k, size) that pick these blocks."""
    columns = np.concatenate([np.arange(problem.size)[problem.columns[name]] for name in blocks])
    return (columns[:, None] == np.arange(problem.size)).astype(float)


def _square_root(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """A matrix (rank, size) and a target (rank,) whose least squares has these normal equations."""
    scale = np.sqrt(np.maximum(hessian.diagonal(), 1e-12 * hessian.diagonal().max() + 1e-300))
    upper, order, rank, _ = lapack.dpstrf(hessian / scale / scale[:, None], tol=_RANK_TOLERANCE)
    upper, order = np.triu(upper[:rank]), order - 1
    root = np.empty_like(upper)
    root[:, order] = upper
    return root * scale, -solve_triangular(upper[:, :rank], (gradient / scale)[order[:rank]], trans=1)
