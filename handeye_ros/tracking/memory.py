"""Views that the camera has left, from which lost points are found again under their old ids."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.tracking import alignment
from handeye_ros.tracking.continuity import flow
from handeye_ros.tracking.points import MAX_SCALE, MIN_SCALE, Points
from handeye_ros.tracking.pyramid import Pyramid

#: Views remembered, at under 1 MB each. The one that has gone unused longest gives way.
MAX_VIEWS = 32
#: Most points in a view.
MAX_POINTS = 420
#: A view is remembered when this share of its points is in no other.
NEW_SHARE = 0.15
#: Points that must be common to a view and the image for their geometry to be trusted.
MIN_COMMON = 12
#: Lost points that must be expected in the image for a search to be worth its cost.
MIN_EXPECTED = 10
#: What a point's claim to be sought is multiplied by each time that it is not found.
DISCOURAGEMENT = 0.4
#: Views compared with one image after tracking broke, and the keypoint matches that must agree to recognise one.
RECOGNITION_TRIES = 4
MIN_MATCHES = 20
#: Middle pixels by which parallax may take a point off the homography between two views.
PARALLAX = 4.0
_MATCH_RATIO = 0.75
_WINDOW, _LEVELS = 9, 2


@dataclass(eq=False)
class _View:
    slot: int  # its row in the memory's tables
    middle: Array
    templates: Array
    warps: Array
    used: int

    @cached_property
    def keypoints(self) -> tuple[Array, Array | None]:
        return _keypoints(self.middle)


class Memory:
    """A bounded set of earlier views with their points' templates. All lengths are in fine pixels."""

    def __init__(self) -> None:
        self._views: list[_View] = []  # by slot
        self._ids = np.full((MAX_VIEWS, MAX_POINTS), -1, np.int64)  # increasing in each row, then -1
        self._places = np.zeros((MAX_VIEWS, MAX_POINTS, 3))  # x, y, 1
        self._hope = np.zeros((MAX_VIEWS, MAX_POINTS))  # 1 for a point not sought in vain since it was last seen
        self._clock = 0
        self._turn = 0

    def __len__(self) -> int:
        return len(self._views)

    def remember(self, pyramid: Pyramid, points: Points) -> None:
        """Keep this view if enough of its points are new."""
        self._clock += 1
        order = np.argsort(points.ids[:MAX_POINTS])
        ids, count = points.ids[order], len(order)
        if count < MIN_COMMON or np.count_nonzero(self.observations(ids)) > (1 - NEW_SHARE) * count:
            return
        slot = len(self) if len(self) < MAX_VIEWS else min(self._views, key=lambda view: view.used).slot
        view = _View(slot, pyramid.middle, points.templates[order], points.warps[order], self._clock)
        self._views[slot : slot + 1] = [view]
        self._ids[slot], self._hope[slot], self._places[slot] = -1, 0.0, (0.0, 0.0, 1.0)
        self._ids[slot, :count], self._hope[slot, :count] = ids, 1.0
        self._places[slot, :count, :2] = view.warps[:, :, 2]

    def observations(self, ids: Array) -> Array:
        """In how many (n,) of the remembered views each of the ids (n,) is."""
        order = np.argsort(ids)
        index, common = _find(ids[order], self._ids[: len(self)])
        return np.bincount(order[index[common]], minlength=len(ids))

    def recall(self, pyramid: Pyramid, ids: Array, pixels: Array) -> Points:
        """Lost points, unverified, from the view that offers most, given that points ids (n,) are at pixels (n, 2)."""
        if not self._views or len(ids) < MIN_COMMON:
            return Points.none()
        order = np.argsort(ids)
        index, common = _find(ids[order], self._ids[: len(self)])
        there, here, hope = self._places[: len(self)], pixels[order][index], self._hope[: len(self)]
        hope[common] = 1.0
        # Points that are where they were may ride with the camera, so they are heard only if no others are.
        moved = common & (np.abs(here - there[:, :, :2]) @ (1.0, 1.0) > 1.0)
        heard = np.where(moved.sum(axis=1, keepdims=True) >= MIN_COMMON, moved, common)
        worth = (hope * (_visible(there, here, heard, pyramid) & ~common)).sum(axis=1)
        slot = int(np.where(heard.sum(axis=1) >= MIN_COMMON, worth, -1.0).argmax())
        if worth[slot] < MIN_EXPECTED or heard[slot].sum() < MIN_COMMON:
            return Points.none()
        start, end = there[slot, heard[slot], :2], here[slot, heard[slot]]
        homography = cv2.findHomography(start, end, cv2.RANSAC, PARALLAX * pyramid.middle_step, maxIters=30)[0]
        return self._project(self._views[slot], ~common[slot], homography, pyramid)

    def recognise(self, pyramid: Pyramid, ids: Array) -> Points:
        """The unverified points of a view that this image shows again, though the ids (n,) in it are others."""
        common = _find(np.sort(ids), self._ids[: len(self)])[1]
        strangers = [view for view in self._views if common[view.slot].sum() < MIN_COMMON]
        if not strangers:
            return Points.none()
        strangers.sort(key=lambda view: -view.used)
        self._turn += RECOGNITION_TRIES - 1
        turns = [0, *((self._turn + offset) % len(strangers) for offset in range(RECOGNITION_TRIES - 1))]
        keypoints = _keypoints(pyramid.middle)
        for view in (strangers[turn] for turn in dict.fromkeys(turns)):
            homography = _match(view.keypoints, keypoints, pyramid.middle_step)
            if homography is not None:
                self._hope[view.slot, : len(view.warps)] = 1.0
                return self._project(view, ~common[view.slot], homography, pyramid)
        return Points.none()

    def _project(self, view: _View, lost: Array, homography: Array | None, pyramid: Pyramid) -> Points:
        """The view's lost points, carried by a homography and then by optical flow for the parallax."""
        count, step, view.used = len(view.warps), pyramid.middle_step, self._clock
        hope, lost = self._hope[view.slot, :count], lost[:count]
        if homography is None:
            hope[lost] *= DISCOURAGEMENT
            return Points.none()
        warps = _transfer(homography, view.warps)
        expected = lost & alignment.inside(warps, (pyramid.height, pyramid.width))
        least, most = alignment.scales(warps)
        sought = np.flatnonzero(expected & (hope > DISCOURAGEMENT**3) & (least > MIN_SCALE) & (most < MAX_SCALE))
        hope[expected if len(sought) >= MIN_EXPECTED else lost] *= DISCOURAGEMENT
        shrunk = np.diag([1 / step, 1 / step, 1]) @ homography @ np.diag([step, step, 1])
        warped = cv2.warpPerspective(view.middle, shrunk, view.middle.shape[::-1], borderValue=128)
        guess = warps[sought, :, 2] / step
        end, found = flow(warped, pyramid.middle, guess, guess, _WINDOW, _LEVELS)
        warps[sought, :, 2] = end * step
        sought = sought[found]
        return Points.from_templates(self._ids[view.slot, sought], view.templates[sought], warps[sought])


def _find(sorted_ids: Array, ids: Array) -> tuple[Array, Array]:
    """The index (...) of each id among the sorted ones, and whether (...) it is there."""
    if not len(sorted_ids):
        return np.zeros(ids.shape, dtype=int), np.zeros(ids.shape, dtype=bool)
    index = np.minimum(np.searchsorted(sorted_ids, ids), len(sorted_ids) - 1)
    return index, sorted_ids[index] == ids


def _visible(there: Array, here: Array, heard: Array, pyramid: Pyramid) -> Array:
    """Whether (v, m) each view's points (v, m, 3) are in the image, by the affine map of those heard (v, m) to here."""
    weighted = (there * heard[:, :, None]).swapaxes(1, 2)
    expected = there @ np.linalg.solve(weighted @ there + 1e-6 * np.eye(3), weighted @ here)
    x, y, margin = expected[:, :, 0], expected[:, :, 1], 2 * alignment.MARGIN
    return (x > margin) & (x < pyramid.width - margin) & (y > margin) & (y < pyramid.height - margin)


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
    homography, inliers = cv2.findHomography(start, end, cv2.RANSAC, PARALLAX * step)
    return homography if homography is not None and inliers.sum() >= max(MIN_MATCHES, len(start) / 2) else None
