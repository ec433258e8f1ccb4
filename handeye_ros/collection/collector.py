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

from handeye_ros.collection import clock, paths
from handeye_ros.collection.clock_watch import ClockWatch
from handeye_ros.collection.depth import DepthLog
from handeye_ros.collection.joints import JointLog
from handeye_ros.collection.marker import MarkerSampler
from handeye_ros.collection.no_pose import distance_outside, why_no_pose
from handeye_ros.collection.rig import find_rig, rig_around
from handeye_ros.collection.selection import FROZEN, NOT_MOVED, Selector
from handeye_ros.collection.texture import UNCHANGING
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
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
#: Views in a row with a moving image and a standing robot before that is reported.
_FROZEN_RUN = 3
#: Metres and radians from the only view after which any scene would have given another.
_ELSEWHERE = (0.05, math.radians(5.0))
#: Keyframes that can be retracted: as many as a session holds.
_MAX_RETRACTED = 2000


@dataclass(eq=False)
class _Waiting:
    tracks: Tracks
    force: bool
    since: float | None = None  # the caller's clock when `poll` first saw it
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
        self.paused = False  # views and the marker are passed over, while TF is still followed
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
        self._problem: Finding | None = None  # why the last view found no pose
        self._marker = MarkerSampler(self._settings, self.tree, self._selector) if self._settings.marker_frame else None
        self._begin(0)

    def restore(self, keyframes: Iterable[Keyframe]) -> None:
        """Carry on after these keyframes, which an earlier run collected, as a new recording."""
        for keyframe in keyframes:
            self._selector.keep(keyframe)
            self._image_frame = keyframe.tracks.frame_id
            self.recording = max(self.recording, keyframe.recording + 1)

    def new_recording(self, same_clock: bool = False) -> None:
        """Take the views from here on to have a scene of their own, and as after a restart of the camera a clock."""
        self._stop_waiting()
        shift = self._clock.shift
        self._begin(self.recording + 1)
        self._clock.shift = shift if same_clock else 0.0

    def add_joints(self, stamp: float, names: Iterable[str], positions: Iterable[float]) -> None:
        """Record a JointState, which may hold any of the joints in any order."""
        self._joints.add(stamp, names, positions)

    def add_depth(self, stamp: float, load: Callable[[], Array], size: int = 0) -> None:
        """Hold an aligned depth image of `size` bytes. `load` gives it in metres, and is called if a view takes it."""
        self._depth.add(stamp, load, size)

    def align_clock(self, views: Sequence[Tracks], robot: clock.Trajectory, by_receipt: float | None) -> None:
        """Settle the clock shift before any view is added, from a recording's first views and the robot's motion."""
        self._clock.settle(views, robot, by_receipt)

    def retracted(self) -> list[float]:
        """The stamps of keyframes of this recording that were paired under a wrong clock shift, and come again."""
        stamps, self._retracted = self._retracted, []
        return stamps

    def add(self, tracks: Tracks, force: bool = False, live: bool = False) -> None:
        """Queue a view until its pose has arrived. With `force` it is kept even if it is not new or not sharp.

        A `live` view has just been received. Such views are watched for a clock shift.
        """
        self._image_frame = tracks.frame_id
        if self.paused:
            return
        if self._waiting and tracks.stamp < self._waiting[-1].tracks.stamp - JUMP:
            self._stop_waiting()
        waiting = _Waiting(tracks, force or self._watches_scene)
        self._waiting.append(waiting)
        if live and not self._watches_scene:
            self._clock.add(tracks, tracks.stamp - self._last_report(math.inf))
            self._recent.append(waiting)
        if len(self._waiting) > MAX_WAITING:
            self._resolve(self._waiting.popleft())

    def poll(self, now: float | None = None) -> list[Keyframe]:
        """The new keyframes whose TF has arrived.

        A live caller passes a steady clock in seconds as `now`, so that waiting also ends when no message comes.
        """
        if self._marker and not self.paused and (sample := self._marker.watch()):
            self._hand_out(self._with_joints(sample, sample.tracks.stamp))
        if self._clock.is_due:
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
        assert self._marker
        sample = self._marker.sample()
        self._hand_out(self._with_joints(sample, sample.tracks.stamp))

    def rig(self) -> Rig:
        """The frames around the camera, as TF has them now."""
        settings, frames = self._settings, (self._settings.parent_frame, self._camera_frame())
        if settings.marker_frame:  # TF gives the marker in that very frame, whichever way its axes point
            rig = rig_around(self.tree, *frames)
        else:
            rig = find_rig(self.tree, *frames, self._image_frame, settings.image_topic)
        return replace(rig, robot_description=self.robot_description)

    def warnings(self) -> list[Finding]:
        """What was assumed or left out on the way to the keyframes."""
        return [each for each in (self._clock.warning(), self._depth.problem) if each]

    def status(self) -> dict[str, Any]:
        """Counts, and under 'problem' the finding that says why no keyframes come, or None."""
        return {
            'keyframes': self._selector.kept,
            'waiting': len(self._waiting),
            **{reason: self._dropped[reason] for reason in ('no_pose', 'repeated', 'blurred', 'frozen')},
            'clock_shift': self._clock.shift,
            'tf_frames': len(self.tree.frames),
            'tf_rejected': self.tree.rejected,
            'problem': self._find_problem(),
        }

    def _begin(self, recording: int) -> None:
        self.recording = recording
        self._clock = ClockWatch(self._settings.mount == 'eye_to_hand')
        self._recent: deque[_Waiting] = deque(maxlen=clock.MAX_VIEWS)  # the live views that may be paired again
        self._handed_out: deque[float] = deque(maxlen=_MAX_RETRACTED)

    def _watch_clock(self) -> None:
        """Pair the recent views again if they show another clock shift."""
        if not self._clock.look(self._robot() if math.isfinite(self._last_report(math.inf)) else None):
            return
        unsent = {keyframe.tracks.stamp for keyframe in self._ready if keyframe.recording == self.recording}
        self._retracted += [stamp for stamp in self._handed_out if stamp not in unsent]
        self._ready = [keyframe for keyframe in self._ready if keyframe.recording != self.recording]
        self._selector.forget(self._handed_out)
        self._handed_out.clear()
        self._dropped.clear()
        self._problem = None
        judged = set(self._clock.views())
        again = [each for each in self._recent if each.tracks in judged]
        self._waiting = deque([*again, *(each for each in self._waiting if each not in again)])
        for waiting in self._waiting:
            waiting.since = None

    def _time_of(self, tracks: Tracks) -> float:
        """When a view was taken, on the robot's clock."""
        time = tracks.stamp - self._clock.shift
        if self._watches_scene:
            with suppress(HandEyeError):
                first, last = self._robot().span
                return min(max(time, first), last)
        return time

    def _camera_frame(self) -> str:
        given = self._marker.camera_frame if self._marker else self._settings.camera_frame
        return given or self._image_frame or 'camera'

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
            self._problem = error.finding
            self._dropped['no_pose'] += 1
            return
        self._problem = None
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
            raise HandEyeError(why_no_pose(robot, taken))
        keyframe = Keyframe(tracks, *paths.pose_and_path(robot, time), clock_shift=self._clock.shift)
        return self._with_joints(keyframe, time)

    def _find_problem(self) -> Finding | None:
        try:
            robot = self._robot()
        except HandEyeError as error:
            return error.finding
        if not robot.dynamic:
            return Collecting.NO_JOINT_BETWEEN_FRAMES(
                f'TF joins {self._settings.base_frame!r} to {self._settings.effector_frame!r} by fixed transforms only',
                'choose a base_frame and an effector_frame on either side of the joints',
            )
        if self._marker:
            return self._marker.problem()
        if self._waiting and distance_outside(robot, self._time_of(self._waiting[-1].tracks)) > _NOTABLE_DELAY:
            return why_no_pose(robot, self._time_of(self._waiting[-1].tracks))
        if self._selector.frozen_run >= _FROZEN_RUN and not self._watches_scene:
            return FROZEN
        still = self._selector.kept and not self._selector.moved and not (self._waiting or self._watches_scene)
        if still and not self._problem and math.isfinite(robot.span[1]):
            elsewhere = not self._selector.near(robot.at(np.array([robot.span[1]]))[0], *_ELSEWHERE)
            return UNCHANGING if elsewhere else NOT_MOVED
        return self._problem


def _tolerance(tracks: Tracks) -> float:
    return VIDEO_TOLERANCE if tracks.video else STILL_TOLERANCE
