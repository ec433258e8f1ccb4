"""Depth images as evidence: what each measured where the adjustment puts its points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.factors.depth import Depth
from handeye_ros.factors.seen_points import POINTS, POSES
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.depth_scale import DEPTH_SCALE

#: Each depth image is read at this many points. Its errors are shared among them, so more would only seem to help.
_POINTS_PER_VIEW, _MIN_MEASUREMENTS = 30, 30
#: Depth whose errors scatter by more than this share, once its scale is allowed for, is not of these images.
_MISFIT = 0.06
#: No sensor is taken to be better than this share of the distance.
_LEAST_NOISE = 5e-4


def measured(adjustment: Adjustment, camera: int) -> tuple[Depth, float] | None:
    """A camera's factor, and the ratio of its measurements to the adjustment's depths; None if it has too few."""
    keyframes, table, lens = adjustment.keyframes, adjustment.observations, adjustment.lens(camera)
    shots = adjustment.poses.view.tolist()
    views = [
        each for each in np.flatnonzero(adjustment.poses.camera == camera).tolist() if keyframes[shots[each]].depth
    ]
    if not views:
        return None
    delays = np.array([[0.0, each.depth.delay if each.depth else 0.0] for each in keyframes])
    poses = adjustment.poses.at(adjustment.values, delays)
    lengths, parts = np.bincount(table.point), []
    for view in views:
        depth, point = keyframes[shots[view]].depth, table.point[adjustment.sight == view]
        assert depth is not None
        seen = adjustment.values[POINTS][point] @ rigid.invert(poses[view, 1])[:3].T
        point, seen = point[seen[:, 2] > 0], seen[seen[:, 2] > 0]
        cells = (lens.project(seen) + 0.5) / (lens.width, lens.height) * depth.depths.shape[::-1] - 0.5
        inverse = _interpolated(1 / depth.depths, cells)
        rows = np.flatnonzero(np.isfinite(inverse))
        rows = rows[np.argsort(-lengths[point[rows]], kind='stable')[:_POINTS_PER_VIEW]]
        z_row = (rigid.invert(poses[view, 1]) @ poses[view, 0])[2]
        parts.append((np.full(len(rows), view), point[rows], np.tile(z_row, (len(rows), 1)), inverse[rows]))
    index, point, z_rows, inverse = (np.concatenate(part) for part in zip(*parts, strict=True))
    if len(index) < _MIN_MEASUREMENTS:
        return None
    factor = Depth(index, point, z_rows.T, inverse, 1.0, camera)
    values = {**adjustment.values, POSES: poses[:, 0], DEPTH_SCALE: 0 * adjustment.values[DEPTH_SCALE]}
    predicted = factor.evaluate(values)[0][0] + inverse
    ratio = float(np.median(predicted / inverse))
    sigma = 1.4826 * float(np.median(np.abs(predicted / ratio - inverse))) if ratio > 0 else np.inf
    return replace(factor, sigma=max(sigma, _LEAST_NOISE * float(np.median(inverse)))), ratio


def fits(factor: Depth) -> bool:
    """Whether the depth images show the shape that the tracks do."""
    return factor.sigma < _MISFIT * float(np.median(factor.inverse_depth))


def with_depth(adjustment: Adjustment) -> Adjustment:
    """With the depth of each camera whose depth fits, unless the scale is held at a guess."""
    if adjustment.board or adjustment.cameras[0].free.scale:
        return adjustment
    found = [each for camera in range(len(adjustment.cameras)) if (each := measured(adjustment, camera))]
    return replace(adjustment, depths=tuple(factor for factor, _ in found if fits(factor)))


def _interpolated(image: Array, places: Array) -> Array:
    """Values (m,) at places (m, 2), x first; NaN outside, and where the cells that are NaN would weigh much."""
    inside = ((places >= 0) & (places < np.array(image.shape[::-1]) - 1)).all(axis=1)
    places = np.where(inside[:, None], places, 0.0)
    (x, y), (right, down) = places.astype(int).T, (places % 1).T
    cells = np.array([image[y, x], image[y, x + 1], image[y + 1, x], image[y + 1, x + 1]])
    weights = np.array([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right])
    known = (weights * np.isfinite(cells)).sum(axis=0)
    return np.where(inside & (known > 0.7), np.nansum(weights * cells, axis=0) / np.maximum(known, 0.7), np.nan)
