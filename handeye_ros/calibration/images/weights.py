"""Weights from the data: how noisy each view and each point is, and which do not belong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.initialize.sfm.incremental import MIN_OBSERVATIONS, OUTLIER_SIGMAS
from handeye_ros.initialize.sfm.views import is_video
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.robot_error import ROBOT_ERROR

#: Points that a view of a video needs. The robot places it, so it need not place itself as a still must.
MIN_POINTS = 3
#: No observation is taken to be better than this, in pixels.
_MIN_PIXEL_SIGMA = 0.01
#: A point's own scatter outweighs the common one once it has this many degrees of freedom, and a view's likewise.
_PRIOR_FREEDOM = 6.0
#: No point counts for more than one that scatters by this share of the usual, since a track may drift smoothly.
_BEST_POINT = 0.7
#: A point that scatters this many times more than the others is moving, or sliding along an edge.
_MOVING_POINT = 4.0
#: A view that scatters this many times more than the usual one, and more than was first guessed, is not placed.
_USELESS_VIEW = 10.0
#: The median length of a two-dimensional Gaussian error of unit sigma.
_RAYLEIGH_MEDIAN = float(np.sqrt(2 * np.log(2)))
#: A view is an outlier when robot and image disagree this many times more than in the typical view,
OUTLIER_VIEW = 6.0
#: and by at least this angle.
_HARMLESS = np.radians(0.1)


def medians(group: Array, values: Array, count: int) -> Array:
    """The median (count,) of the values (m,) in each group (m,); zero for one that is empty."""
    sizes = np.bincount(group, minlength=count)
    ordered = np.append(values[np.lexsort((values, group))], 0.0)
    return np.where(sizes > 0, ordered[np.cumsum(sizes) - sizes + sizes // 2], 0.0)


def least_points(adjustment: Adjustment) -> int:
    """The points that a view must have to be kept."""
    return MIN_POINTS if is_video(adjustment.keyframes) else MIN_OBSERVATIONS


def loosened(adjustment: Adjustment) -> Adjustment:
    """With sigmas as large as today's residuals, so that a rough start is not taken for outliers."""
    table = adjustment.observations
    errors = np.hypot(*adjustment.residuals().T) / table.sigma
    typical = medians(table.view, errors, len(adjustment.keyframes))
    return replace(adjustment, scatter=np.maximum(typical, max(float(np.median(errors)), 0.3))[table.view])


def reweighed(adjustment: Adjustment) -> Adjustment:
    """With a sigma for each view and each point, and without the points and observations that fit far worse than most.

    Blurred and dim views scatter more, and so count for less.
    """
    table, views = adjustment.observations, len(adjustment.keyframes)
    coordinates = 2.0 * np.bincount(table.point)
    freedom = np.maximum(coordinates - (0 if adjustment.board else 3), 0.0)
    errors = (
        np.hypot(*adjustment.residuals().T) / table.sigma * np.sqrt(coordinates / np.maximum(freedom, 1))[table.point]
    )

    counts, camera = np.bincount(table.view, minlength=views), adjustment.camera
    typical = medians(table.view, errors, views)
    usual = medians(camera[table.view], errors, len(adjustment.cameras))[camera]
    squares = (_PRIOR_FREEDOM * usual**2 + counts / 4 * typical**2) / (_PRIOR_FREEDOM + counts / 4)
    of_view = np.maximum(
        np.sqrt(np.maximum(squares, (_BEST_POINT * usual) ** 2))[table.view] / _RAYLEIGH_MEDIAN,
        _MIN_PIXEL_SIGMA / table.sigma,
    )
    errors /= of_view
    squares = np.bincount(table.point, np.minimum(errors, 2 * OUTLIER_SIGMAS) ** 2) / np.maximum(coordinates, 1)
    of_point = np.sqrt((_PRIOR_FREEDOM + freedom * squares) / (_PRIOR_FREEDOM + freedom))[table.point]
    weighed = replace(adjustment, scatter=of_view * np.maximum(of_point, _BEST_POINT), weighed=True)
    weighed = weighed.keeping((of_point < _MOVING_POINT) & (errors < OUTLIER_SIGMAS * np.maximum(of_point, 1.0)))
    enough = np.bincount(weighed.observations.view, minlength=views) >= least_points(adjustment)
    return weighed.of_views(enough & (typical < np.maximum(_USELESS_VIEW * usual, 1.0)))


def robot_misses(adjustment: Adjustment) -> Array:
    """Radians (n,) by which each view's points move when the robot's error is taken to be zero."""
    exact = adjustment.with_values({ROBOT_ERROR: np.zeros_like(adjustment.values[ROBOT_ERROR])})
    moves = np.hypot(*(exact.residuals() - adjustment.residuals()).T)
    focals = np.array([adjustment.lens(index).focal for index in range(len(adjustment.cameras))])
    return medians(adjustment.observations.view, moves, len(adjustment.keyframes)) / focals[adjustment.camera]


def outlier_views(misses: Array, usual: float) -> Array:
    """Which views (n,) miss by far more than is usual."""
    return misses > max(OUTLIER_VIEW * usual, _HARMLESS)
