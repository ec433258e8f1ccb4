"""The priors' sigmas, learnt from the data by restricted maximum likelihood (REML)."""

from __future__ import annotations

import numpy as np

from handeye_ros.model.progress import checkpoint
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import NOISE, Fit, LinearModel, Sigmas

#: The factors' residuals say what their noise is at least. Errors that they share make it about this, within a factor.
_TYPICAL_NOISE, _NOISE_SPREAD = 1.5, np.log(2.0)
#: How far a whole family may be from typical, as the standard deviation of a logarithm.
_FAMILY_SPREAD = 3.0
#: The largest change of a logarithm in one update, and the fall in deviance that is not worth another.
_MAX_UPDATE, _SETTLED = 2.0, 0.5


def learn(model: LinearModel, sigmas: Sigmas | None = None, iterations: int = 12) -> Fit:
    """The fit under the likeliest sigmas. Those that are zero stay so."""
    fit = Fit(model, sigmas)
    names = [NOISE] * (not model.problem.exact_noise)
    names += [name for name, prior in model.priors.items() if prior.spread and fit.sigmas[name]]
    if not names:
        return fit
    typical, precision = _hyperprior(model, names)
    lowest = np.where(np.array(names) == NOISE, 0.0, -np.inf)

    def cost(trial: Fit) -> float:
        distance = np.log([trial.sigmas[name] for name in names]) - typical
        return trial.deviance + float(distance @ precision @ distance)

    for _ in range(iterations):
        checkpoint()
        logs = np.log([fit.sigmas[name] for name in names])
        update = _update(fit, names, precision @ (logs - typical), precision, logs <= lowest)
        for fraction in (1.0, 0.3):
            values = np.exp(np.maximum(logs + fraction * update, lowest)).tolist()
            try:
                trial = Fit(model, fit.sigmas | dict(zip(names, values, strict=True)))
            except np.linalg.LinAlgError:
                continue
            if (gain := cost(fit) - cost(trial)) > 0:
                break
        else:
            return fit
        fit = trial
        if gain < _SETTLED:
            break
    return fit


def _hyperprior(model: LinearModel, names: list[str]) -> tuple[Array, Array]:
    """The mean (k,) and the inverse covariance (k, k) of the sigmas' logarithms."""
    priors = [model.priors.get(name) for name in names]
    typical = np.log([prior.typical if prior else _TYPICAL_NOISE for prior in priors])
    spreads = np.array([prior.spread if prior else _NOISE_SPREAD for prior in priors])
    families = np.array([prior.family if prior else '' for prior in priors])
    related = (families[:, None] == families) & (families != '')
    return typical, np.linalg.inv(np.diag(spreads**2) + _FAMILY_SPREAD**2 * related)


def _update(fit: Fit, names: list[str], hyper_slope: Array, hyper_curvature: Array, at_lowest: Array) -> Array:
    """A step of the logarithms: Newton's with the average information, on a scale that also suits long steps.

    At the best sigmas, the sum of squares of each source's amounts equals its degrees of freedom.
    """
    model, freedoms = fit.model, fit.freedoms
    amounts = {NOISE: fit.sigmas[NOISE] * fit.pulls} | fit.amounts(model.data)
    explained = np.transpose(
        [fit.sigmas[name] * (amounts[name] if name == NOISE else model.effects[name] @ amounts[name]) for name in names]
    )
    squares = np.array([amounts[name] @ amounts[name] for name in names]) + np.maximum(-hyper_slope, 0.0) + 0.01
    expected = np.maximum([freedoms[name] for name in names], 0.0) + np.maximum(hyper_slope, 0.0) + 0.01
    pull = squares * np.log(squares / expected)
    curvature = 2 * explained.T @ fit.project(explained) + hyper_curvature + np.diag(np.abs(pull) / _MAX_UPDATE / 2)
    moving = ~(at_lowest & (pull < 0))
    update = np.zeros(len(names))
    update[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], pull[moving])
    return np.clip(update, -_MAX_UPDATE, _MAX_UPDATE)
