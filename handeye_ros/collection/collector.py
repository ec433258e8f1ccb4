"""The second stage: pair each view with the robot's pose at its stamp, and keep those that are new and sharp."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from handeye_ros.collection import clock, marker, paths
from handeye_ros.collection.depth import DepthLog
from handeye_ros.collection.joints import JointLog
from handeye_ros.collection.rig import find_rig, rig_around
from handeye_ros.collection.selection import FROZEN, NOT_MOVED, Selector
from handeye_ros.collection.texture import UNCHANGING
from handeye_ros.errors import HandEyeError
from handeye_ros.model.records import PATH_SPAN, DepthMap, Keyframe, Rig, Tracks
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import JUMP, Chain, TransformTree
from handeye_ros.settings import Settings

#: Views that may wait for TF; at the tracker's rate, far more than arrive within PATIENCE.
MAX_WAITING = 200
#: Seconds that a view waits for its pose before it is given up.
PATIENCE = 10.0
#: Seconds, live, for which TF must have been silent before a view that has its pose stops waiting for its path.
PATH_PATIENCE = 1.5
#: Seconds between a stamp and a lone TF sample that is taken as its pose. A still is taken at rest, so it gets more.
VIDEO_TOLERANCE = 1e-3
STILL_TOLERANCE = 0.02
#: Seconds by which TF must trail a waiting view for that to be reported.
_NOTABLE_DELAY = 2.0
#: Seconds between image and TF stamps that no delay explains.
OTHER_CLOCK = 60.0
#: Seconds of TF between two looks at the marker.
MARKER_PERIOD = 0.05
#: Views in a row with a moving image and a standing robot before that is reported.
_FROZEN_RUN = 3
#: Metres and radians from the only view after which any scene would have given another.
_ELSEWHERE = (0.05, math.radians(5.0))
#: Views of a video between two looks at the clock, at the least.
_CLOCK_EVERY = 5
#: Seconds by which a new clock shift must differ for the views to be paired again.
_SAME_SHIFT = 0.15
#: Keyframes that can be retracted: as many as a session holds.
_MAX_RETRACTED = 2000

_PAUSE = f'A marker is sampled when the arm rests: move to a new pose and pause for {2 * marker.SETTLE_TIME:g} s.'


@dataclass(eq=False)
class _Waiting:
    tracks: Tracks
    force: bool
    since: float | None = None  # the caller's clock when `poll` first saw it
    lead: float = math.inf  # seconds by which its stamp was ahead of the robot's newest when it came
    depth: DepthMap | None = None


class PoseCollector:
    """Feed TF to `tree` and views to `add`, in any order; `poll` hands out the keyframes. Not thread-safe.

    Keyframes are not held here. Whoever holds them calls `thinning.thin` once they pass `max_keyframes`.
    """

    def __init__(self, settings: Settings, tree: TransformTree | None = None, watches_scene: bool = False) -> None:
        """With `watches_scene` every view is kept, since the robot's pose does not matter to it."""
        self.tree = tree or TransformTree()
        self.tree.before_jump.append(self._before_jump)
        self.robot_description = ''
        self.recording: int = 0
        self._settings, self._watches_scene = settings, watches_scene
        self._joints, self._depth = JointLog(), DepthLog()
        self._image_frame = ''
        self._heard = (-math.inf, -math.inf)  # the robot's last stamp, and the caller's clock when it was new
        self.reset()

    def reset(self) -> None:
        """Forget every view. TF is kept."""
        self._selector = Selector(self._settings.max_keyframes)
        self._waiting: deque[_Waiting] = deque()
        self._ready: list[Keyframe] = []
        self._retracted: list[float] = []
        self._dropped: Counter[str] = Counter()
        self._problem = ''  # why the last view found no pose
        self._marker_checked = math.nan
        self._begin(0)

    def restore(self, keyframes: Iterable[Keyframe]) -> None:
        """Carry on after these keyframes, which an earlier run collected, as a new recording."""
        for keyframe in keyframes:
            self._selector.keep(keyframe)
            self._image_frame = keyframe.tracks.frame_id
            self.recording = max(self.recording, keyframe.recording + 1)

    def new_recording(self) -> None:
        """Take the views from here on to have a clock offset of their own, as after a restart of the camera."""
        self._stop_waiting()
        self._begin(self.recording + 1)

    def add_joints(self, stamp: float, names: Iterable[str], positions: Iterable[float]) -> None:
        """Record a JointState, which may hold any of the joints in any order."""
        self._joints.add(stamp, names, positions)

    def add_depth(self, stamp: float, load: Callable[[], Array], size: int = 0) -> None:
        """Hold an aligned depth image of `size` bytes. `load` gives it in metres, and is called if a view takes it."""
        self._depth.add(stamp, load, size)

    def align_clock(self, views: Sequence[Tracks], robot: clock.Trajectory, by_receipt: float | None) -> None:
        """Settle the clock shift before any view is added, from a recording's first views and the robot's motion."""
        shift = clock.find_shift(views, robot, by_receipt, self._settings.mount == 'eye_to_hand')
        if shift is None and by_receipt and not any(robot.covers(view.stamp) for view in views):
            shift = by_receipt  # the stamps as they are can give nothing
        self._shift = shift or 0.0

    def retracted(self) -> list[float]:
        """The stamps of keyframes of this recording that were paired under a wrong clock shift, and come again."""
        stamps, self._retracted = self._retracted, []
        return stamps

    def add(self, tracks: Tracks, force: bool = False, live: bool = False) -> None:
        """Queue a view until its pose has arrived. With `force` it is kept even if it is not new or not sharp.

        A `live` view has just been received. Such views are watched for a clock shift.
        """
        self._image_frame = tracks.frame_id
        if self._waiting and tracks.stamp < self._waiting[-1].tracks.stamp - JUMP:
            self._stop_waiting()
        waiting = _Waiting(tracks, force or self._watches_scene)
        self._waiting.append(waiting)
        if live and not self._watches_scene:
            waiting.lead = tracks.stamp - self._last_report(math.inf)
            if self._recent and tracks.stamp < self._recent[-1].tracks.stamp - JUMP:
                self._recent.clear()
            self._recent.append(waiting)
            self._unchecked += 1 if tracks.video else _CLOCK_EVERY
        if len(self._waiting) > MAX_WAITING:
            self._resolve(self._waiting.popleft())

    def poll(self, now: float | None = None) -> list[Keyframe]:
        """The new keyframes whose TF has arrived.

        A live caller passes a steady clock in seconds as `now`, so that waiting also ends when no message comes.
        """
        if self._settings.marker_frame:
            self._watch_marker()
        if self._unchecked >= max(_CLOCK_EVERY, len(self._recent) // 8) and not self._settled:
            self._watch_clock()
        for waiting in self._waiting if now is not None else ():
            waiting.since = now if waiting.since is None else waiting.since
        while self._waiting and self._is_due(self._waiting[0], now):
            self._resolve(self._waiting.popleft())
        ready, self._ready = self._ready, []
        return ready

    def flush(self) -> list[Keyframe]:
        """Stop waiting: the new keyframes that the TF so far allows."""
        self._watch_clock()
        self._stop_waiting()
        return self.poll()

    def hurry(self) -> list[Keyframe]:
        """As `flush`, except that the views which TF has not reached go on waiting, since it may only be late."""
        self._watch_clock()
        for _ in range(len(self._waiting) - self.ahead_of_tf()):
            self._resolve(self._waiting.popleft())
        return self.poll()

    def ahead_of_tf(self) -> int:
        """How many of the last views are stamped after the robot's last report."""

        def is_ahead(waiting: _Waiting) -> bool:
            time = self._time_of(waiting.tracks)
            return self._last_report(time) < time - _tolerance(waiting.tracks)

        return len(list(takewhile(is_ahead, reversed(self._waiting))))

    def sample_marker(self) -> None:
        """Take the marker's pose now, for the next `poll`; raises HandEyeError if it cannot be had."""
        robot, seen, time = self._observation()
        self._hand_out(self._with_joints(marker.marker_keyframe(robot, seen, time, self._camera_frame()), time))

    def rig(self) -> Rig:
        """The frames around the camera, as TF has them now."""
        settings, frames = self._settings, (self._settings.parent_frame, self._camera_frame())
        if settings.marker_frame:  # TF gives the marker in that very frame, whichever way its axes point
            rig = rig_around(self.tree, *frames)
        else:
            rig = find_rig(self.tree, *frames, self._image_frame, settings.image_topic)
        return replace(rig, robot_description=self.robot_description)

    def warnings(self) -> list[str]:
        """What was assumed or left out on the way to the keyframes."""
        shifted = (
            f"The images' stamps are about {abs(self._shift):.1f} s {'late' if self._shift > 0 else 'early'} on the "
            "robot's clock. That is allowed for here, but whatever else uses the images needs the driver's stamps or "
            "the computers' clocks corrected, and the same use_sim_time on every node."
        )
        return [text for text in (shifted if self._shift else '', self._depth.problem) if text]

    def status(self) -> dict[str, Any]:
        """Counts, and under 'problem' the sentence that says why no keyframes come, or ''."""
        return {
            'keyframes': self._selector.kept,
            'waiting': len(self._waiting),
            **{reason: self._dropped[reason] for reason in ('no_pose', 'repeated', 'blurred', 'frozen')},
            'clock_shift': self._shift,
            'tf_frames': len(self.tree.frames),
            'tf_rejected': self.tree.rejected,
            'problem': self._find_problem(),
        }

    def _begin(self, recording: int) -> None:
        self.recording = recording
        self._shift, self._settled = 0.0, False
        self._recent: deque[_Waiting] = deque(maxlen=clock.MAX_VIEWS)  # the live views that may be paired again
        self._unchecked = 0
        self._handed_out: deque[float] = deque(maxlen=_MAX_RETRACTED)

    def _watch_clock(self) -> None:
        """Pair the recent views again if they show another clock shift."""
        unchecked, self._unchecked = self._unchecked, 0
        if self._settled or not unchecked or not math.isfinite(self._last_report(math.inf)):
            return
        views, leads = [each.tracks for each in self._recent], [each.lead for each in self._recent]
        by_receipt = float(np.median(known)) if (known := list(filter(math.isfinite, leads))) else None
        robot = clock.Trajectory.of(self._robot())
        shift = clock.find_shift(views, robot, by_receipt, self._settings.mount == 'eye_to_hand')
        self._settled = shift is not None and len(views) == clock.MAX_VIEWS
        if shift is None or abs(shift - self._shift) <= _SAME_SHIFT:
            return
        unsent = {keyframe.tracks.stamp for keyframe in self._ready if keyframe.recording == self.recording}
        self._retracted += [stamp for stamp in self._handed_out if stamp not in unsent]
        self._ready = [keyframe for keyframe in self._ready if keyframe.recording != self.recording]
        self._selector.forget(self._handed_out)
        self._handed_out.clear()
        self._dropped.clear()
        self._shift, self._problem = shift, ''
        self._waiting = deque([*self._recent, *(each for each in self._waiting if each not in self._recent)])
        for waiting in self._waiting:
            waiting.since = None

    def _time_of(self, tracks: Tracks) -> float:
        """When a view was taken, on the robot's clock."""
        time = tracks.stamp - self._shift
        if self._watches_scene:
            with suppress(HandEyeError):
                first, last = self._robot().span
                return min(max(time, first), last)
        return time

    def _camera_frame(self) -> str:
        settings = self._settings
        marker_parent = self.tree.parent(settings.marker_frame) if settings.marker_frame else None
        return settings.camera_frame or marker_parent or self._image_frame or 'camera'

    def _robot(self, stamp: float = math.inf) -> Chain:
        return self.tree.chain(self._settings.base_frame, self._settings.effector_frame, stamp)

    def _last_report(self, stamp: float) -> float:
        try:
            return self._robot(stamp).span[1]
        except HandEyeError:
            return -math.inf

    def _is_due(self, waiting: _Waiting, now: float | None) -> bool:
        stamp = self._time_of(waiting.tracks)
        waited = 0.0 if now is None or waiting.since is None else now - waiting.since
        last = self._last_report(stamp)
        if now is not None and last != self._heard[0]:
            self._heard = (last, now)
        silent = now is not None and now - self._heard[1] >= PATH_PATIENCE
        if last >= stamp + PATH_SPAN or (
            (silent or self._watches_scene) and last >= stamp - _tolerance(waiting.tracks)
        ):
            return True
        # Stills may be minutes apart, so the stamp of the very next one says nothing of how long this one has waited.
        overtaken = len(self._waiting) > 2 and self._waiting[-2].tracks.stamp - waiting.tracks.stamp >= PATIENCE
        return waited >= PATIENCE or (overtaken and waiting.tracks.video)

    def _before_jump(self, frame: str) -> None:
        with suppress(HandEyeError):
            if any(edge.child == frame for edge in self._robot().dynamic):
                self._stop_waiting()

    def _stop_waiting(self) -> None:
        while self._waiting:
            self._resolve(self._waiting.popleft())

    def _resolve(self, waiting: _Waiting) -> None:
        try:
            keyframe = self._pair(waiting.tracks)
        except HandEyeError as error:
            self._problem = str(error)
            self._dropped['no_pose'] += 1
            return
        self._problem = ''
        objection = '' if waiting.force else self._selector.objection(keyframe)
        if objection:
            self._dropped[objection] += 1
            return
        waiting.depth = waiting.depth or self._depth.depth_for(keyframe)
        self._hand_out(replace(keyframe, depth=waiting.depth))

    def _hand_out(self, keyframe: Keyframe) -> None:
        self._ready.append(self._selector.keep(replace(keyframe, recording=self.recording)))
        self._handed_out.append(self._ready[-1].tracks.stamp)

    def _with_joints(self, keyframe: Keyframe, time: float) -> Keyframe:
        return replace(keyframe, joints=self._joints.path(time, STILL_TOLERANCE))

    def _pair(self, tracks: Tracks) -> Keyframe:
        taken = self._time_of(tracks)
        robot = self._robot(taken)
        time = paths.reported_time(robot, taken, math.inf if self._watches_scene else _tolerance(tracks))
        if time is None:
            raise HandEyeError(_why_no_pose(robot, taken))
        return self._with_joints(Keyframe(tracks, *paths.pose_and_path(robot, time), clock_shift=self._shift), time)

    def _observation(self) -> tuple[Chain, Chain, float]:
        """The robot's chain, the marker's, and the latest time at which both are known."""
        name = self._settings.marker_frame
        robot, seen = self._robot(), self.tree.chain(self._camera_frame(), name)
        time = marker.latest_observation(robot, seen)
        if time is not None:
            return robot, seen, time
        if OTHER_CLOCK < _distance_outside(robot, seen.span[1]) < math.inf and not self._selector.kept:
            raise HandEyeError(_other_clock("The marker's", robot, seen.span[1]))
        raise HandEyeError(
            f'TF has no recent pose of the marker {name!r} together with one of the robot: '
            'bring the marker into view, and check that its tracker and the joint states are running.'
        )

    def _watch_marker(self) -> None:
        try:
            newest = min(
                self._robot().span[1], self.tree.chain(self._camera_frame(), self._settings.marker_frame).span[1]
            )
            if 0 <= newest - self._marker_checked < MARKER_PERIOD:
                return
            self._marker_checked = newest
            robot, seen, time = self._observation()
        except HandEyeError:
            return
        if marker.settled(robot, time):
            keyframe = marker.marker_keyframe(robot, seen, time, self._camera_frame())
            if not self._selector.near(keyframe.base_from_effector, marker.NEW_TRANSLATION, marker.NEW_ROTATION):
                self._hand_out(self._with_joints(keyframe, time))

    def _find_problem(self) -> str:
        try:
            robot = self._robot()
            if not robot.dynamic:
                return (
                    f'TF joins {self._settings.base_frame!r} to {self._settings.effector_frame!r} by fixed '
                    'transforms only: choose a base_frame and an effector_frame on either side of the joints.'
                )
            if self._settings.marker_frame:
                self._observation()
                return '' if self._selector.moved else _PAUSE
        except HandEyeError as error:
            return str(error)
        if self._waiting and _distance_outside(robot, self._time_of(self._waiting[-1].tracks)) > _NOTABLE_DELAY:
            return _why_no_pose(robot, self._time_of(self._waiting[-1].tracks))
        if self._selector.frozen_run >= _FROZEN_RUN and not self._watches_scene:
            return FROZEN
        still = self._selector.kept and not self._selector.moved and not (self._waiting or self._watches_scene)
        if still and not self._problem and math.isfinite(robot.span[1]):
            elsewhere = not self._selector.near(robot.at(np.array([robot.span[1]]))[0], *_ELSEWHERE)
            return UNCHANGING if elsewhere else NOT_MOVED
        return self._problem


def _tolerance(tracks: Tracks) -> float:
    return VIDEO_TOLERANCE if tracks.video else STILL_TOLERANCE


def _distance_outside(robot: Chain, stamp: float) -> float:
    """Seconds by which a stamp lies outside the robot's reports; negative inside them."""
    first, last = robot.span
    return max(first - stamp, stamp - last)


def _other_clock(whose: str, robot: Chain, stamp: float) -> str:
    return (
        f"{whose} stamps ({stamp:.1f} s) and the robot's ({robot.span[1]:.1f} s) are on different clocks, or TF "
        "stopped long ago: give every node the same use_sim_time, and synchronise the computers' clocks."
    )


def _why_no_pose(robot: Chain, stamp: float) -> str:
    first, last = robot.span
    if _distance_outside(robot, stamp) > OTHER_CLOCK:
        return _other_clock("The images'", robot, stamp)
    if stamp > last:
        return (
            f"The robot's TF ends {stamp - last:.2f} s before the image's stamp: check that the joint states "
            "are still published, and that the computers' clocks and use_sim_time agree."
        )
    if stamp < first:
        return (
            f"The robot's TF starts {first - stamp:.2f} s after the image's stamp: check that the joint states "
            "are published from the start, and that the computers' clocks and use_sim_time agree."
        )
    return (
        f"The robot moved during a gap of more than {paths.MAX_GAP:g} s in its TF, so its pose at the image's stamp "
        'is unknown: publish the joint states faster, or pause at each pose.'
    )
