"""Settling an adjustment: its values, its weights and its priors' sigmas in turn, with every unknown free."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.depth import with_depth
from handeye_ros.calibration.images.validation import Validation
from handeye_ros.calibration.images.weights import reweighed
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit, LinearModel
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.variances import learn
from handeye_ros.unknowns.robot_error import ROBOT_ERROR

_log = logging.getLogger(__name__)
#: For the images to place the cameras, the robot is taken to be this many times worse than it is.
_LOOSER = 5.0
#: A fisheye model is tried for an unknown lens that sees points this many radians off its axis.
_WIDE = np.radians(42.0)


def likeliest(adjustment: Adjustment) -> Fit:
    """The linear model around today's values, under the likeliest sigmas."""
    return learn(LinearModel(linearize(adjustment.problem())))


def settled(adjustment: Adjustment) -> Adjustment:
    """Solved, weighted by what that leaves, and solved again under the likeliest sigmas."""
    if not adjustment.weighed:
        adjustment = adjustment.solved(iterations=20, tolerance=1e-2)
        if adjustment.moving.any():  # the time offset may have left the part of the path that was taken
            adjustment = adjustment.over(adjustment.keyframes, adjustment.camera)
    adjustment = with_depth(reweighed(adjustment))
    return adjustment.at(likeliest(adjustment).solution()).anchored().solved(tolerance=1e-2)


def loosely_placed(adjustment: Adjustment, fit: Fit) -> Array:
    """The cameras (n, 4, 4) in the scene, where the images put them when the robot holds them only loosely."""
    looser = {
        name: _LOOSER * fit.sigmas[name] for name, prior in fit.model.priors.items() if prior.block == ROBOT_ERROR
    }
    loose = Fit(fit.model, fit.sigmas | looser)
    return adjustment.at(fit.model.problem.moved(loose.step)).scene_from_camera()


def with_best_lens_model(adjustment: Adjustment) -> Adjustment:
    """For an unknown, wide lens: as a fisheye, if that predicts held-out views better."""
    lens = adjustment.lens()
    rays = lens.rays(adjustment.observations.pixels)
    angles = np.arccos(rays[np.isfinite(rays[:, 0]), 2])
    if lens.calibrated or lens.model == 'equidistant' or np.quantile(angles, 0.99) < _WIDE:
        return adjustment
    fisheye = _as_fisheye(lens, np.linspace(0.05, np.quantile(angles, 0.99), 30))
    rival = replace(adjustment, lenses=(fisheye,)).with_lens(fisheye)
    rival = rival.with_lenses_free().solved()
    fits = [likeliest(each) for each in (adjustment, rival)]
    validations = [Validation(each, fit.model) for each, fit in zip((adjustment, rival), fits, strict=True)]
    if not validations[0].possible:
        return adjustment
    gain, doubt = validations[1].of(fits[1]).gain_over(validations[0].of(fits[0]))
    _log.info('A fisheye model takes %.3f (+- %.3f) off the logarithm of the held-out error.', gain, doubt)
    return settled(rival) if gain > doubt else adjustment


def _as_fisheye(lens: Lens, angles: Array) -> Lens:
    """The equidistant lens that is nearest to a lens at these angles (k,) from its axis."""
    radial = replace(lens, distortion=(*lens.distortion[:2], 0.0, 0.0, *lens.distortion[4:]))
    radii = (radial.project(np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]))[:, 0] - lens.cx) / lens.fx
    terms = np.linalg.lstsq(angles[:, None] ** np.array([3, 5]), radii - angles, rcond=None)[0]
    return replace(lens, model='equidistant', distortion=tuple(terms.tolist()))
