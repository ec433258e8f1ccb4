"""Which views are worth keeping, and what is wrong when the robot and the image do not move together."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.collection.paths import STILL_ROTATION, STILL_TRANSLATION, within
from handeye_ros.collection.texture import texture_problem
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.model.rigid import Array

#: Metres and radians within which a second view from the robot's pose adds nothing but another draw of the noise.
SAME_TRANSLATION = 1e-3
SAME_ROTATION = np.radians(0.2)
#: Share of the image's width by which points must have shifted for the image to have plainly moved.
IMAGE_MOVED = 0.01
#: Seconds on each side of a stamp for which the robot must stand to count as frozen: an ordinary camera's delay.
LATENCY = 0.1
#: A view that shares less than this part of its points with another is needed to keep the views linked.
LINKED_SHARE = 0.6
#: A video view is blurred below this share of the median sharpness of the last few.
BLURRED_SHARE = 0.6
_RECENT_VIEWS = 15
#: Different images kept from one pose of the robot: enough for a calibration to say that TF is frozen.
FROZEN_VIEWS = 6
#: Seconds by which a stamp is moved when a clock that restarted has used it before; stamps identify keyframes.
_NUDGE = 2e-6

FROZEN = Collecting.ROBOT_POSE_FROZEN(
    "The image moves but the robot's pose does not change",
    'check that the joint states are live, and that base_frame and effector_frame are on either side of the joints '
    'that move',
)
NOT_MOVED = Collecting.ARM_NOT_MOVED(
    'The arm has not moved', 'turn it about at least two different axes and shift it, keeping the scene in view'
)


@dataclass(frozen=True, eq=False)
class _Seen:
    """What is remembered of a keyframe."""

    stamp: float
    pose: Array
    ids: Array
    pixels: Array


class Selector:
    """Judges each view against the last `memory` that were kept."""

    def __init__(self, memory: int) -> None:
        self.kept = 0
        self.moved = False  # the robot has been in more than one pose
        self.frozen_run = 0  # views in a row in which the image moved and the robot did not
        self._seen: deque[_Seen] = deque(maxlen=memory)
        self._sharpness: deque[float] = deque(maxlen=_RECENT_VIEWS)

    def objection(self, keyframe: Keyframe) -> str:
        """Why not to keep a view ('repeated', 'frozen' or 'blurred'), or '' if it is wanted."""
        tracks = keyframe.tracks
        self._sharpness.append(tracks.sharpness)
        if not self._seen:
            return ''
        last = self._seen[-1]
        share, shift = overlap(last.ids, last.pixels, tracks)
        poses = np.concatenate(
            [keyframe.path[np.abs(keyframe.path_times) <= LATENCY], keyframe.base_from_effector[None]]
        )
        stood = within(poses, last.pose, STILL_TRANSLATION, STILL_ROTATION).all()
        self.frozen_run = self.frozen_run + 1 if stood and shift > IMAGE_MOVED else 0
        twins = self.near(keyframe.base_from_effector, SAME_TRANSLATION, SAME_ROTATION)
        if any(twin.stamp == tracks.stamp for twin in twins):
            return 'repeated'
        if self.frozen_run and tracks.video:
            return 'frozen' if self.moved or self.kept >= FROZEN_VIEWS else ''
        if not tracks.video:
            return 'repeated' if len(twins) >= FROZEN_VIEWS else ''
        if tracks.features is not None:
            return ''
        for twin in twins:
            twin_share, twin_shift = overlap(twin.ids, twin.pixels, tracks)
            if twin_share >= LINKED_SHARE and twin_shift <= IMAGE_MOVED:
                return 'repeated'
        blurred = tracks.sharpness < BLURRED_SHARE * np.median(self._sharpness)
        return 'blurred' if blurred and share >= LINKED_SHARE else ''

    def near(self, pose: Array, translation: float, rotation: float) -> list[_Seen]:
        """The remembered views within so many metres and radians of a robot pose (4, 4)."""
        poses = np.array([seen.pose for seen in self._seen]).reshape(-1, 4, 4)
        return [self._seen[index] for index in np.flatnonzero(within(poses, pose, translation, rotation))]

    def forget(self, stamps: Collection[float]) -> None:
        """Forget the views that were kept under these stamps."""
        gone = set(stamps)
        self._seen = deque((seen for seen in self._seen if seen.stamp not in gone), self._seen.maxlen)
        self.kept, self.frozen_run = self.kept - len(stamps), 0

    def keep(self, keyframe: Keyframe) -> Keyframe:
        """Remember a view, and return it under a stamp that no other has."""
        tracks, pose = keyframe.tracks, keyframe.base_from_effector
        stamp, taken = tracks.stamp, {seen.stamp for seen in self._seen}
        while stamp in taken:
            stamp = max(stamp + _NUDGE, float(np.nextafter(stamp, np.inf)))
        if self._seen and not self.moved:
            self.moved = not within(pose[None], self._seen[0].pose, SAME_TRANSLATION, SAME_ROTATION)[0]
        self.kept += 1
        self._seen.append(_Seen(stamp, pose, tracks.ids, tracks.pixels))
        return keyframe if stamp == tracks.stamp else replace(keyframe, tracks=replace(tracks, stamp=stamp))


def overlap(ids: Array, pixels: Array, tracks: Tracks) -> tuple[float, float]:
    """The share of a view's points that are among ids (n,), and their median shift from pixels (n, 2) in image widths.

    Views with no point in common are a whole width apart.
    """
    _, there, here = np.intersect1d(ids, tracks.ids, assume_unique=True, return_indices=True)
    if not len(here):
        return 0.0, 1.0
    shift = np.median(np.linalg.norm(tracks.pixels[here] - pixels[there], axis=1))
    return len(here) / len(tracks.ids), float(shift) / tracks.lens.width


def motion_problem(keyframes: Sequence[Keyframe]) -> Finding | None:
    """Why keyframes can give nothing: a blank scene, frozen TF, or an arm at rest."""
    if not keyframes:
        return None
    poses = np.array([keyframe.base_from_effector for keyframe in keyframes])
    if not within(poses, poses[0], SAME_TRANSLATION, SAME_ROTATION).all():
        return texture_problem(keyframes)
    views = [keyframe.tracks for keyframe in keyframes if keyframe.camera_from_marker is None]
    moved = sum(overlap(views[0].ids, views[0].pixels, tracks)[1] > IMAGE_MOVED for tracks in views[1:])
    return FROZEN if moved >= 2 else NOT_MOVED
