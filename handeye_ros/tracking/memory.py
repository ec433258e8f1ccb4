"""Views that the camera has left, from which lost points are found again under their old ids."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from handeye_ros.geometry.rigid import Array
from handeye_ros.tracking import alignment
from handeye_ros.tracking.continuity import flow
from handeye_ros.tracking.corners import close
from handeye_ros.tracking.points import Points
from handeye_ros.tracking.pyramid import Pyramid

#: Views remembered, at under 1 MB each. The one that has gone unused longest gives way.
MAX_VIEWS = 32
#: A view is remembered when this share of its points is in no other.
NEW_SHARE = 0.15
#: Points that must be common to a view and the image for their geometry to be trusted.
MIN_COMMON = 12
#: Lost points that must be expected in the image for a search to be worth its cost.
MIN_EXPECTED = 6
#: What a point's claim to be sought is multiplied by each time that it is not found.
DISCOURAGEMENT = 0.4
#: Views compared with one image after tracking broke, and the keypoint matches that must agree to recognise one.
RECOGNITION_TRIES = 4
MIN_MATCHES = 20
_MATCH_RATIO = 0.75
_WINDOW, _LEVELS = 9, 2


@dataclass(eq=False)
class _View:
    middle: Array
    ids: Array  # (n,) increasing
    templates: Array
    warps: Array
    hope: Array  # (n,) 1 for a point that has not been sought in vain since it was last seen
    used: int

    @cached_property
    def keypoints(self) -> tuple[Array, Array | None]:
        return _keypoints(self.middle)


class Memory:
    """A bounded set of earlier views with their points' templates."""

    def __init__(self) -> None:
        self._views: list[_View] = []
        self._clock = 0
        self._turn = 0

    def __len__(self) -> int:
        return len(self._views)

    def remember(self, pyramid: Pyramid, points: Points) -> None:
        """Keep this view if enough of its points are new."""
        self._clock += 1
        if len(points) < MIN_COMMON:
            return
        order = np.argsort(points.ids)
        ids = points.ids[order]
        known = np.zeros(len(ids), dtype=bool)
        for view in self._views:
            known |= _find(view.ids, ids)[1]
        if known.mean() <= 1 - NEW_SHARE:
            templates, warps = points.templates[order], points.warps[order]
            self._views.append(_View(pyramid.middle, ids, templates, warps, np.ones(len(ids)), self._clock))
        if len(self._views) > MAX_VIEWS:
            self._views.remove(min(self._views, key=lambda view: view.used))

    def recall(self, pyramid: Pyramid, points: Points, spacing: float) -> Points:
        """Lost points where they are expected in this image, from the view that offers most. They are unverified."""
        order = np.argsort(points.ids)
        ids, pixels = points.ids[order], points.pixels[order]
        offers = [(_offer(view, ids, pixels, pyramid), view) for view in self._views if len(ids)]
        worth, view = max(offers, key=lambda offer: offer[0], default=(0.0, None))
        if view is None or worth < MIN_EXPECTED:
            return Points.none()
        index, common = _find(ids, view.ids)
        homography = cv2.findHomography(view.warps[common, :, 2], pixels[index[common]], 0)[0]
        return self._project(view, ~common, homography, pyramid, pixels, spacing)

    def recognise(self, pyramid: Pyramid, points: Points) -> Points:
        """The unverified points of a view that this image shows again though it shares no point with it."""
        ids = np.sort(points.ids)
        strangers = [view for view in self._views[::-1] if _find(ids, view.ids)[1].sum() < MIN_COMMON]
        if not strangers:
            return Points.none()
        self._turn += RECOGNITION_TRIES - 1
        turns = [0, *((self._turn + offset) % len(strangers) for offset in range(RECOGNITION_TRIES - 1))]
        keypoints = _keypoints(pyramid.middle)
        for view in (strangers[turn] for turn in dict.fromkeys(turns)):
            homography = _match(view.keypoints, keypoints, pyramid.middle_step)
            if homography is not None:
                return self._project(view, ~_find(ids, view.ids)[1], homography, pyramid, np.empty((0, 2)), 0.0)
        return Points.none()

    def _project(
        self, view: _View, lost: Array, homography: Array | None, pyramid: Pyramid, taken: Array, spacing: float
    ) -> Points:
        """The view's lost points, carried by a homography in fine pixels and then by optical flow for the parallax."""
        hope, view.used = view.hope.copy(), self._clock
        view.hope[lost] *= DISCOURAGEMENT
        if homography is None:
            return Points.none()
        warps = _transfer(homography, view.warps)
        expected = alignment.inside(warps, (pyramid.height, pyramid.width))
        if expected[lost].any():
            view.hope[~expected] = hope[~expected]
        sought = np.flatnonzero(lost & expected & (hope > DISCOURAGEMENT**4))
        sought = sought[~close(warps[sought, :, 2], taken, spacing / 4).any(axis=1)]
        step = pyramid.middle_step
        shrunk = np.diag([1 / step, 1 / step, 1]) @ homography @ np.diag([step, step, 1])
        warped = cv2.warpPerspective(view.middle, shrunk, view.middle.shape[::-1], borderValue=128)
        guess = warps[sought, :, 2] / step
        end, found = flow(warped, pyramid.middle, guess, guess, _WINDOW, _LEVELS)
        warps[sought, :, 2] = end * step
        sought = sought[found]
        return Points.from_templates(view.ids[sought], view.templates[sought], warps[sought])


def _find(sorted_ids: Array, ids: Array) -> tuple[Array, Array]:
    """The index (n,) of each id among the sorted ones, and whether (n,) it is there."""
    if not len(sorted_ids):
        return np.zeros(len(ids), dtype=int), np.zeros(len(ids), dtype=bool)
    index = np.minimum(np.searchsorted(sorted_ids, ids), len(sorted_ids) - 1)
    return index, sorted_ids[index] == ids


def _offer(view: _View, ids: Array, pixels: Array, pyramid: Pyramid) -> float:
    """About how many lost points the view could return, given the sorted ids (n,) that are at pixels (n, 2) now."""
    index, common = _find(ids, view.ids)
    view.hope[common] = 1.0
    if common.sum() < MIN_COMMON:
        return 0.0
    there = np.column_stack([view.warps[:, :, 2], np.ones(len(common))])
    known = there[common]
    here = there @ np.linalg.solve(known.T @ known + 1e-6 * np.eye(3), known.T @ pixels[index[common]])
    margin = 2 * alignment.MARGIN
    visible = ((here > margin) & (here < (pyramid.width - margin, pyramid.height - margin))).all(axis=1)
    return float(view.hope[visible & ~common].sum())


def _transfer(homography: Array, warps: Array) -> Array:
    """Warps (n, 2, 3) followed by a homography, linearised at each point. Those behind the camera land far outside."""
    mapped = warps[:, :, 2] @ homography[:, :2].T + homography[:, 2]
    depth = np.where(mapped[:, 2:] > 1e-6, mapped[:, 2:], 1e-6)
    pixels = mapped[:, :2] / depth
    slope = (homography[:2, :2] - pixels[:, :, None] * homography[2, :2]) / depth[:, :, None]
    return np.concatenate([slope @ warps[:, :, :2], pixels[:, :, None]], axis=2)


def _keypoints(middle: Array) -> tuple[Array, Array | None]:
    """ORB keypoints (n, 2) and their descriptors: coarse, but twenty times cheaper than SIFT."""
    keypoints, descriptors = cv2.ORB_create(400, 1.3, 4, edgeThreshold=16).detectAndCompute(middle, None)
    return np.array([keypoint.pt for keypoint in keypoints]).reshape(-1, 2), descriptors


def _match(old: tuple[Array, Array | None], new: tuple[Array, Array | None], step: int) -> Array | None:
    """The homography in fine pixels between two sets of keypoints, if most of their distinctive matches agree."""
    if min(len(old[0]), len(new[0])) < MIN_MATCHES:
        return None
    nearest = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(old[1], new[1], k=2)
    pairs = np.array([(a.queryIdx, a.trainIdx) for a, b in nearest if a.distance < _MATCH_RATIO * b.distance])
    if len(pairs) < MIN_MATCHES:
        return None
    start, end = old[0][pairs[:, 0]] * step, new[0][pairs[:, 1]] * step
    # Fingers in view match themselves in every image, and say nothing of the scene.
    moved = np.linalg.norm(end - start, axis=1) > step
    if moved.sum() >= MIN_MATCHES:
        start, end = start[moved], end[moved]
    homography, inliers = cv2.findHomography(start, end, cv2.RANSAC, 4.0 * step)
    return homography if homography is not None and inliers.sum() >= max(MIN_MATCHES, len(start) / 2) else None
