"""Points through video: carried cheaply from frame to frame, and measured precisely where a view is wanted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.tracking import alignment, continuity, points
from handeye_ros.tracking.corners import crowding, regions, spread
from handeye_ros.tracking.guide import Guide
from handeye_ros.tracking.landmarks import Landmarks
from handeye_ros.tracking.memory import MAX_POINTS, MIN_COMMON, Memory
from handeye_ros.tracking.points import Points
from handeye_ros.tracking.pyramid import Pyramid

#: Points followed. More cost time in every later stage and add little, since neighbours share their errors.
TARGET = 370
#: New points are sought when fewer than this share of the target, or of the regions with a point, are left.
REFILL_BELOW = 0.9
#: Spacing of points, over that of TARGET points on a regular grid; a fixed camera's all lie on the arm.
SPACING = 0.62
FIXED_CAMERA_SPACING = 0.25
#: Middle pixels by which optical flow may be off and the alignment still be trusted.
FLOW_SLACK = 1.5
#: Points that must move for the image to count as moving.
MOVERS = 10
#: Fine pixels: a point that moved less than the first, while others moved by the second, does not move with them.
STOOD, OTHERS_MOVED = 0.3, 4.0
#: Views after a break in which the scene is compared with those remembered.
RECOGNITION_VIEWS = 12
#: Middle pixels across the largest plain spot that is still taken to be part of what moves around it.
_HOLE = 9
_WINDOW, _LEVELS = 9, 1


class Follower:
    """The points of one camera. All lengths are in fine pixels."""

    def __init__(self, fixed_camera: bool) -> None:
        self.points = Points.none()
        self.recovered = 0  # points found again after being lost
        self._fixed_camera = fixed_camera
        self._memory = Memory()
        self._guided: tuple[Guide, Landmarks] | None = None
        self._alive = np.ones(0, dtype=bool)  # optical flow has not lost the point since it was measured
        self._measured: Pyramid | None = None
        self._searches_left = 0
        self._occupied = 0  # regions of the image that held a point, at best since points were last started

    @property
    def count(self) -> int:
        """Points still followed."""
        return int(self._alive.sum())

    @property
    def followed(self) -> tuple[Array, Array]:
        """The ids (n,) and pixels (n, 2) of the points still followed."""
        return self.points.ids[self._alive], self.points.pixels[self._alive]

    @property
    def surviving(self) -> float:
        """The share of the points last measured that is still followed."""
        return self.count / max(len(self._alive), 1)

    @property
    def motion(self) -> float:
        """Pixels that the image, or for a fixed camera the arm, has moved since the points were measured."""
        shifts = np.sort(np.linalg.norm(self.points.pixels - self.points.marks, axis=1)[self._alive])
        if not len(shifts):
            return 0.0
        # The upper quartile still sees the scene move when most of the points are on the gripper.
        rank = len(shifts) - MOVERS if self._fixed_camera else len(shifts) * 3 // 4
        return float(shifts[max(rank, len(shifts) // 2)])

    @property
    def riding(self) -> Array:
        """The ids of the points that ride on the camera's own link, as far as a guide has shown them."""
        return self._guided[1].riding() if self._guided else np.empty(0, np.int64)

    def guide_by(self, guide: Guide | None) -> None:
        """From now on, seek lost points where this says that they are."""
        self._guided = (guide, Landmarks(guide.lens)) if guide else None

    def undisturbed(self, before: Pyramid, after: Pyramid) -> bool:
        """Whether most of the points lie where two images are the same."""
        x, y = (self.points.pixels[self._alive] / after.middle_step).astype(int).T
        changed = continuity.changed(before.middle, after.middle, after.gain)[y, x]
        return len(changed) >= MOVERS and bool(changed.mean() < 0.5)

    def lose(self) -> None:
        """Let go of every point, because the next image does not continue the last."""
        self._adopt(Points.none())
        self._measured = None
        self._searches_left = RECOGNITION_VIEWS if len(self._memory) else 0

    def carry(self, before: Pyramid, after: Pyramid, motion: continuity.Step) -> None:
        """Move the points on to the next image, starting from the motion of the probes."""
        step, alive, warp = after.middle_step, np.flatnonzero(self._alive), motion.warp
        start = self.points.pixels[alive]
        guess = start @ warp[:, :2].T + warp[:, 2]
        if motion.flow is not None:
            guess = start + continuity.flow_at(motion.flow, start / after.coarse_step) * after.coarse_step
        end, found = continuity.flow(before.middle, after.middle, start / step, guess / step, _WINDOW, _LEVELS)
        end = end.astype(float) * step
        warps = self.points.warps.copy()
        went_along = alive[np.linalg.norm(end - guess, axis=1) <= np.linalg.norm(end - start, axis=1)]
        warps[went_along, :, :2] = warp[:, :2] @ warps[went_along, :, :2]
        warps[alive, :, 2] = end
        self._alive[alive] = found & ((end >= 0) & (end < (after.width, after.height))).all(axis=1)
        self.points = replace(self.points, warps=warps)

    def measure(self, pyramid: Pyramid, stamp: float, before: Pyramid | None, video: bool) -> int:
        """Align the points in this image, find lost ones and start new ones. Returns how many are not new.

        `before` is the image that this one continues, if any. Only a video's views are remembered or recognised.
        """
        spacing = (FIXED_CAMERA_SPACING if self._fixed_camera else SPACING) * np.sqrt(pyramid.fine.size / TARGET)
        spacing = max(spacing, alignment.RADIUS)
        seek, note = None, None
        if self._guided and (links := self._guided[0].links_at(stamp)) is not None:
            seek, note = partial(self._guided[1].seek, links, pyramid), partial(self._guided[1].note, links, pyramid)
        kept = self._align(pyramid, spacing, video, seek)
        linked, occupied = len(kept), len(np.unique(regions(kept.pixels, spacing)))
        if linked < REFILL_BELOW * TARGET or occupied < REFILL_BELOW * self._occupied:
            mask = self._moving(pyramid, before) if self._fixed_camera else None
            count = max(TARGET - linked, MAX_POINTS - TARGET)
            kept = kept.join(points.start(pyramid, stamp, kept.anchors, spacing, count, mask, vetted=bool(seek)))
            occupied = self._occupied = len(np.unique(regions(kept.pixels, spacing)))
        self._occupied = max(self._occupied, occupied)
        self._adopt(replace(kept, marks=kept.pixels.copy()))
        self._measured = pyramid
        if note:
            note(self.points)
        if video:
            self._memory.remember(pyramid, self.points)
        return linked

    def _align(self, pyramid: Pyramid, spacing: float, video: bool, seek: Callable[[Points], Points] | None) -> Points:
        """The followed and the recalled points that fit this image, no more than TARGET, and not crowded together."""
        slack = FLOW_SLACK * pyramid.middle_step + 0.5
        followed = self.points if self._alive.all() else self.points.select(self._alive)
        found = self._recognise(pyramid, followed.ids, slack) if video else None
        found = found or self._memory.recall(pyramid, followed.ids, followed.pixels)
        both, good = points.measure(found.join(followed), pyramid, slack, bool(seek))
        if self._fixed_camera and self.motion > OTHERS_MOVED:
            good[len(found) :] &= np.linalg.norm(followed.pixels - followed.marks, axis=1) > STOOD
        if seek:
            sought, fits = points.measure(seek(both.select(good)), pyramid, slack, vetted=True)
            found, both, good = sought.join(found), sought.join(both), np.append(fits, good)
        # The points that have been seen most often keep their place.
        keep = np.flatnonzero(good)
        keep = keep[np.argsort(-self._memory.observations(both.ids[keep]), kind='stable')]
        keep = keep[spread(both.anchors[keep], np.empty((0, 2)), spacing / 2)]
        keep = keep[np.sort(np.argsort(crowding(both.pixels[keep], spacing), kind='stable')[:TARGET])]
        self.recovered += int((keep < len(found)).sum())
        return both.select(keep)

    def _recognise(self, pyramid: Pyramid, ids: Array, slack: float) -> Points | None:
        """The points of a view from before a break, if this image shows one."""
        if not self._searches_left:
            return None
        self._searches_left -= 1
        found, good = points.measure(self._memory.recognise(pyramid, ids), pyramid, slack)
        if good.sum() < max(MIN_COMMON, len(good) / 3):
            return None
        self._searches_left = 0
        return found.select(good)

    def _adopt(self, new: Points) -> None:
        self.points, self._alive = new, np.ones(len(new), dtype=bool)

    def _moving(self, pyramid: Pyramid, before: Pyramid | None) -> Array:
        """Where, on the middle level, a fixed camera sees something move."""
        if before is None:
            return np.zeros(pyramid.middle.shape, dtype=bool)
        mask = continuity.changed(before.middle, pyramid.middle, pyramid.gain)
        if self._measured is not None and not self.count:
            mask |= continuity.changed(self._measured.middle, pyramid.middle, pyramid.gain)
        # A patch on the outline is half background: fill the region's holes, then shrink it by a patch's radius.
        side = 2 * (alignment.RADIUS // pyramid.middle_step) + 4 + _HOLE
        filled = cv2.dilate(mask.view(np.uint8), np.ones((_HOLE, _HOLE), np.uint8))
        return cv2.erode(filled, np.ones((side, side), np.uint8)).view(bool)
