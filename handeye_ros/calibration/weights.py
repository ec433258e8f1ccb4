"""Weights from the data: how noisy the sightings are, and how far the robot and the images can be trusted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.robot_noise import RobotNoise
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import OUTLIER_SIGMAS
from handeye_ros.model.rigid import Array

#: The range of a robot's error, in metres and in radians alike, and the most that the images' can be inflated.
_MIN_SIGMA, _MAX_SIGMA, _MAX_INFLATION = 1e-6, 0.1, 50.0
#: Few views cannot tell smooth error from independent, or shifts from turns. So their sigmas are taken to be
#: within about this factor of each other, a radian counting as _LEVER metres, and the inflation within it of one.
_LOG_SPREAD, _LEVER = np.log(3.0), 0.5
#: A smooth error this many times the independent one may be a rougher one in disguise, such as a controller's lag.
#: Its reach is then halved, down to _MIN_REACH, while twice the log likelihood gains _CLEARLY_LIKELIER.
_TOO_SMOOTH, _MIN_REACH, _CLEARLY_LIKELIER = 5.0, 0.1, 4.0
_FEW_VIEWS = 32
#: No sighting is taken to be better than this, in pixels.
_MIN_PIXEL_SIGMA = 0.01
#: A point's own scatter outweighs the common one once it has this many degrees of freedom.
_POINT_PRIOR_FREEDOM = 6.0
#: A point that scatters this many times more than the others is moving, or sliding along an edge.
_MOVING_POINT = 4.0
#: The median length of a two-dimensional Gaussian error of unit sigma.
_RAYLEIGH_MEDIAN = float(np.sqrt(2 * np.log(2)))


def reweigh(bundle: Bundle) -> Bundle:
    """Sigmas from the residuals, point by point; without the points and sightings that fit far worse than most."""
    table, count = bundle.observations, len(bundle.points)
    coordinates = 2.0 * np.bincount(table.point, minlength=count)
    freedom = np.maximum(coordinates - (0 if bundle.known_points else 3), 0.0)
    errors = bundle.errors() * np.sqrt(coordinates / np.maximum(freedom, 1.0))[table.point]
    common = max(float(np.median(errors)) / _RAYLEIGH_MEDIAN, _MIN_PIXEL_SIGMA / float(np.median(table.sigma)))
    errors /= common
    squares = np.bincount(table.point, np.minimum(errors, 2 * OUTLIER_SIGMAS) ** 2, count) / np.maximum(coordinates, 1)
    own = np.sqrt((_POINT_PRIOR_FREEDOM + freedom * squares) / (_POINT_PRIOR_FREEDOM + freedom))[table.point]
    own = np.maximum(own, 0.7)
    reweighed = replace(bundle, observations=replace(table, sigma=table.sigma * common * own))
    return reweighed.keeping((own < _MOVING_POINT) & (errors < OUTLIER_SIGMAS * np.maximum(own, 1.0))).compact()


def likeliest_noise(model: LocalModel) -> RobotNoise:
    """The noise under which robot and images differ as they do, with all unknowns integrated out (REML)."""
    noise, cost = _likeliest_sigmas(model)
    while noise.reach > _MIN_REACH and (noise.sigmas[1] > _TOO_SMOOTH * noise.sigmas[0]).any():
        prior = replace(model.prior, noise=noise).over(model.prior.keyframes, noise.reach / 2)
        shorter, shorter_cost = _likeliest_sigmas(LocalModel.of(model.visual, prior))
        if shorter_cost > cost - _CLEARLY_LIKELIER:
            break
        noise, cost = shorter, shorter_cost
    return noise


def _likeliest_sigmas(model: LocalModel) -> tuple[RobotNoise, float]:
    """The likeliest noise of the model's own reach, and twice its negative log likelihood."""
    noise, modes = model.prior.noise, model.modes
    disagreement, freedom = model.disagreement
    stiffness, pull = model.assumed()

    def noise_at(logs: Array) -> RobotNoise:
        return replace(noise, sigmas=np.exp(logs[:4]).reshape(2, 2), inflation=float(np.exp(logs[4])))

    def cost(logs: Array) -> tuple[float, Array]:
        """Twice the negative log likelihood, and its derivatives."""
        trial = noise_at(logs)
        posterior, variances = model.posterior(trial), trial.variances()
        mean, doubt = posterior.mean, posterior.variances()
        images = (disagreement + 2 * model.gradient @ mean + mean @ model.hessian @ mean) / trial.inflation**2
        robot = mean[:modes] ** 2 / variances
        value = images + robot.sum() + mean[modes:] @ (stiffness @ mean[modes:] + 2 * pull)
        value += 2 * np.log(np.diag(posterior.factor)).sum() + np.log(variances).sum() + 2 * freedom * logs[4]
        from_images = 1 - doubt[:modes] / variances
        by_part = trial.variance_parts() * ((from_images - robot) / variances).reshape(-1, 6)
        fitted = from_images.sum() + len(mean) - modes - np.diag(stiffness) @ doubt[modes:]
        slopes = np.append(by_part.reshape(2, -1, 2, 3).sum(axis=(1, 3)), freedom - fitted - images)
        spread = logs[:4] - np.log([_LEVER, 1.0, _LEVER, 1.0])
        spread = np.append(spread - spread.mean(), logs[4]) / _LOG_SPREAD
        return float(value + spread @ spread), 2 * (slopes + spread / _LOG_SPREAD)

    lower, upper = np.log([*[_MIN_SIGMA] * 4, 1.0]), np.log([*[_MAX_SIGMA] * 4, _MAX_INFLATION])
    starts = [np.append(noise.sigmas, noise.inflation)]
    if len(noise.spectrum) <= _FEW_VIEWS:  # blaming the images instead of the robot may be a second optimum
        starts.append(np.append(noise.sigmas / 10, np.sqrt(max(disagreement / freedom, 1.0))))
    options = {'maxfun': 30, 'gtol': 0.5, 'ftol': 0.1 / (10 * modes)}
    bounds = list(zip(lower, upper, strict=True))
    searches = (
        minimize(
            cost, np.clip(np.log(start), lower, upper), jac=True, method='L-BFGS-B', bounds=bounds, options=options
        )
        for start in starts
    )
    found = min(searches, key=lambda search: search.fun)
    return noise_at(found.x), float(found.fun)
