"""Turning followed points and pairwise matches into observations of numbered points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from handeye_ros.initialize.sfm.bundle import join
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.features import working_scale
from handeye_ros.tracking.matching import Keypoints

#: First guesses at the error of a followed point and of the smallest keypoint, in the detector's pixels.
#: They are generous, to leave room for a wrong CameraInfo; the refinement measures the real ones.
TRACK_SIGMA = 0.3
KEYPOINT_SIGMA = 0.4
#: Keypoints wider than this many of the detector's pixels are located worse in proportion.
_SHARP_SIZE = 6.0
#: A point that moves less than this share of what the brisk ones do, or less than _STILL_PIXELS, stays put.
_STILL_SHARE, _STILL_PIXELS = 0.05, 0.25
#: The brisk points are the fastest tenth, or this many: a fixed camera sees mostly background.
_BRISK_RANK = 10
#: Below this many pixels between two keyframes, the image as a whole has not moved.
_MOVED_PIXELS = 1.5


def no_observations() -> Observations:
    """An empty table."""
    return Observations(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)), np.zeros(0))


def followed(keyframes: Sequence[Keyframe], lens: Lens) -> Observations:
    """The points that the tracker followed, less those that ride with the camera."""
    return by_link(keyframes, lens)[0]


def by_link(keyframes: Sequence[Keyframe], lens: Lens) -> tuple[Observations, Observations]:
    """The followed points that move in the image, and those that ride on the camera's own link, as fingers do."""
    table = every_track(keyframes, lens)
    rides = _riders(table)[table.point]
    return _numbered(table.select(~rides)), _numbered(table.select(rides))


def every_track(keyframes: Sequence[Keyframe], lens: Lens) -> Observations:
    """All the points that the tracker followed."""
    view = np.repeat(np.arange(len(keyframes)), [len(keyframe.tracks.ids) for keyframe in keyframes])
    point = np.unique(np.concatenate([keyframe.tracks.ids for keyframe in keyframes]), return_inverse=True)[1]
    scene = np.unique([keyframe.recording for keyframe in keyframes], return_inverse=True)[1][view]
    point = np.unique(scene * len(point) + point, return_inverse=True)[1]  # recordings may use the same ids
    pixels = np.concatenate([keyframe.tracks.pixels.reshape(-1, 2) for keyframe in keyframes]).astype(float)
    sigma = np.full(len(view), TRACK_SIGMA * working_scale(lens.width, lens.height))
    return Observations(view, point, pixels, sigma).select(np.isfinite(lens.normalise(pixels)[:, 0]))


def _riders(table: Observations) -> Array:
    """Which points mostly stay put in the image while the others move."""
    count = int(table.point.max(initial=-1)) + 1
    ordered = table.select(np.lexsort((table.view, table.point)))
    follows = ordered.point[1:] == ordered.point[:-1]
    shift = np.linalg.norm(np.diff(ordered.pixels, axis=0), axis=1)[follows]
    view, point = ordered.view[1:][follows], ordered.point[1:][follows]
    brisk = np.zeros(len(shift))
    for index in np.unique(view):
        shifts = np.sort(shift[view == index])
        brisk[view == index] = shifts[-1 - min(len(shifts) // 10, _BRISK_RANK)]
    moved = brisk > _MOVED_PIXELS
    still = moved & (shift < np.maximum(_STILL_SHARE * brisk, _STILL_PIXELS))
    return 2 * np.bincount(point, still, count) > np.bincount(point, moved, count)


def keypoint_sigma(sizes: Array, lens: Lens) -> Array:
    """The first guess at the error of keypoints of these sizes (n,), in pixels."""
    return KEYPOINT_SIGMA * np.hypot(working_scale(lens.width, lens.height), sizes / _SHARP_SIZE)


def chain(
    keypoints: Mapping[int, Keypoints], matches: Mapping[tuple[int, int], Array], lens: Lens
) -> tuple[Observations, Array]:
    """Observations of the points that pairwise matches link up, and the site (m,) of each in its view."""
    if not matches:
        return no_observations(), np.zeros(0, int)
    views = sorted(keypoints)
    counts = [len(keypoints[view].site) for view in views]
    start = dict(zip(views, np.cumsum([0, *counts]), strict=False))
    edges = np.vstack([pairs + np.array([start[a], start[b]]) for (a, b), pairs in matches.items()])
    graph = coo_matrix((np.ones(len(edges)), edges.T), shape=(sum(counts),) * 2)
    point = connected_components(graph, directed=False)[1].astype(np.int64)
    view = np.repeat(views, counts)
    pixels = np.vstack([keypoints[index].pixels for index in views])
    sizes = np.concatenate([keypoints[index].sizes for index in views])
    # Where a chain reaches two places in one view, keep the one with more matches behind it.
    support = np.bincount(edges.ravel(), minlength=len(point))
    order = np.argsort(-support, kind='stable')[: np.count_nonzero(support)]
    keep = np.sort(order[np.unique((point * (max(views) + 1) + view)[order], return_index=True)[1]])
    keep = keep[np.bincount(point[keep])[point[keep]] >= 2] if len(keep) else keep
    site = np.concatenate([np.arange(count) for count in counts])
    return _numbered(Observations(view, point, pixels, keypoint_sigma(sizes, lens)).select(keep)), site[keep]


def combine(first: Observations, second: Observations) -> Observations:
    """The observations of two separate sets of points, in order of view."""
    both = join(first, replace(second, point=second.point + first.point.max(initial=-1) + 1))
    return both.select(np.argsort(both.view, kind='stable'))


def _numbered(table: Observations) -> Observations:
    """Only the points seen twice or more, numbered as they first appear so that neighbours share views."""
    _, first, inverse, counts = np.unique(table.point, return_index=True, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(np.where(counts >= 2, first, len(inverse)), kind='stable'))
    return replace(table, point=rank[inverse]).select(counts[inverse] >= 2)
