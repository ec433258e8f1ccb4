"""A recording through the tracker and the pose collector, as the nodes would take it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import Generic, TypeVar

import numpy as np

from handeye_ros.collection import clock
from handeye_ros.collection.cameras import Camera
from handeye_ros.collection.collector import PATIENCE
from handeye_ros.collection.paths import MAX_GAP
from handeye_ros.collection.selection import NOT_MOVED
from handeye_ros.collection.texture import UNCHANGING
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.recordings.prefetch import wanted_frames
from handeye_ros.formats.recordings.recording import DepthShot, JointState, Recording
from handeye_ros.model.records import PATH_SPAN, Frame, Keyframe, Rig, Tracks
from handeye_ros.model.tree import MIN_SAMPLES, TransformTree

#: Two motions are the least that can determine anything.
MIN_KEYFRAMES = 3
#: Images that may fail, with none read, before the reason is taken to hold for all.
_HOPELESS = 100
#: The share of views without a pose that is ordinary: recorders start and stop their topics at different times.
_ORDINARY_LOSS = 0.1
#: Seconds of the robot's motion that are searched for a clock shift beyond the likely places, and in all.
_SEARCHED, _LONGEST_TRAJECTORY = 120.0, 400.0
#: Seconds after the robot's first report beyond which a stamp is on another clock.
_SAME_DAY = 86400.0

Stamped = TypeVar('Stamped', JointState, DepthShot)

#: Is told how many images have been passed, and how many there are.
Progress = Callable[[int, int], None]


class Tally:
    """Counts the images of all the recordings of a run."""

    def __init__(self, total: int = 0, progress: Progress | None = None) -> None:
        self._done, self._total, self._progress = 0, total, progress

    def add(self, images: int) -> None:
        """So many more have been passed."""
        self._done += images
        if self._progress and images:
            self._progress(min(self._done, self._total), self._total)


class _Stream(Generic[Stamped]):
    """Messages that are drawn as far as they are needed."""

    def __init__(self, messages: Iterator[Stamped]) -> None:
        self._messages: Iterator[Stamped] = messages
        self._newest = -math.inf

    def until(self, stamp: float) -> Iterator[Stamped]:
        """Those up to the first one that is past a stamp."""
        while self._newest <= stamp and (message := next(self._messages, None)) is not None:
            self._newest = message.stamp
            yield message


class Replay:
    """One pass over a recording. Memory is bounded: images are streamed, and keyframes are thinned."""

    def __init__(self, recording: Recording, camera: Camera, tally: Tally) -> None:
        self.warnings: list[Finding] = []
        self._recording, self._tally, self._settings = recording, tally, camera.settings
        self._watches_scene = camera.watches_scene
        self._tracker, self._collector = camera.tracker(), camera.collector()
        self._transforms = recording.transforms()
        self._joints, self._depths = _Stream(recording.joint_states()), _Stream(recording.depth_shots())
        self._reported = dict.fromkeys(recording.moving_frames, -math.inf)  # the last stamp of each
        self._keyframes: list[Keyframe] = []
        self._passed = self._out_of_order = 0
        self._newest = -math.inf

    def run(self) -> tuple[list[Keyframe], Rig]:
        """The keyframes and the rig; raises HandEyeError if a known cause left too few."""
        try:
            if self._settings.marker_frame:
                self._follow_marker()
            else:
                with closing(wanted_frames(self._recording.shots(), self._wants, self._tracker.prepare)) as loaded:
                    self._pair(self._tracker.process_all(self._usable(loaded)))
        finally:
            self._tally.add(max(self._recording.count - self._passed, 0))
        self._keep(self._collector.flush())
        self._review()
        self._collector.robot_description = self._recording.robot_description
        return self._keyframes, self._collector.rig()

    def _follow_marker(self) -> None:
        for transform in self._transforms:
            self._collector.tree.add(*transform)
            if transform.child == self._settings.marker_frame.lstrip('/'):
                self._feed_joints(transform.stamp)
                self._keep(self._collector.poll())

    def _pair(self, views: Iterator[Tracks]) -> None:
        collector, first = self._collector, list(itertools.islice(views, clock.MAX_VIEWS))
        if len(first) >= MIN_KEYFRAMES and first[0].timed and not self._watches_scene:
            by_receipt = self._recording.receipt_shift()
            collector.align_clock(first, self._trajectory(first, by_receipt or 0.0), by_receipt)
        shift = collector.status()['clock_shift']
        for tracks in itertools.chain(first, views):
            self._feed(tracks.stamp - shift + PATH_SPAN)
            self._feed_joints(tracks.stamp - shift)
            for depth in self._depths.until(tracks.stamp):
                collector.add_depth(*depth)
            collector.add(tracks)
            self._keep(collector.poll())

    def _trajectory(self, views: list[Tracks], by_receipt: float) -> clock.Trajectory:
        """The robot's motion wherever these first views may belong: around their stamps, or as far into it."""
        tree, frames = TransformTree(), (self._settings.base_frame, self._settings.effector_frame)
        start, end, poses = math.nan, math.inf, [np.zeros((0, 4, 4))]
        transforms, count = self._recording.transforms(), 0
        while not start + count * clock.STEP > end and (batch := list(itertools.islice(transforms, MIN_SAMPLES))):
            for transform in batch:
                tree.add(*transform)
            with suppress(HandEyeError):  # until every joint has reported
                robot = tree.chain(*frames)
                first, last = robot.span
                if math.isnan(start) and math.isfinite(first):
                    start, lasting = first, views[-1].stamp - views[0].stamp
                    near = [views[-1].stamp - shift for shift in (0.0, by_receipt)]
                    end = max(start + lasting, *(time for time in near if time < start + _SAME_DAY), start) + _SEARCHED
                if last >= start + count * clock.STEP:
                    times = start + clock.STEP * np.arange(count, (min(last, end + 1) - start) // clock.STEP + 1)
                    poses += [robot.at(times)] if len(times) else []
                    count += len(times)
        kept = np.concatenate(poses)[-int(_LONGEST_TRAJECTORY / clock.STEP) :]
        return clock.Trajectory(start + (count - len(kept)) * clock.STEP, kept)

    def _feed_joints(self, time: float) -> None:
        for state in self._joints.until(time + PATH_SPAN + MAX_GAP):
            self._collector.add_joints(*state)

    def _wants(self, stamp: float) -> bool:
        self._passed += 1
        self._tally.add(1)
        if stamp <= self._newest:  # after a clock was reset, the stamp would find a pose from before the reset
            self._out_of_order += 1
            return False
        self._newest = stamp
        return self._tracker.wants(stamp)

    def _usable(self, loaded: Iterator[Frame | HandEyeError]) -> Iterator[Frame]:
        first_error, failed, read = None, 0, 0
        for frame in loaded:
            if isinstance(frame, Frame):
                read += 1
                yield frame
                continue
            first_error, failed = first_error or frame, failed + 1
            if failed >= _HOPELESS and not read:
                break
        if first_error and read < (1 if self._watches_scene else MIN_KEYFRAMES):
            raise first_error
        if first_error:
            self.warnings.append(
                first_error.finding.survived(f'{failed} of the images cannot be used, and are left out. ')
            )

    def _feed(self, until: float) -> None:
        """Give the collector TF until every joint has passed a stamp, or a silent one has had its time."""
        behind = {joint for joint, stamp in self._reported.items() if stamp < until}
        if not behind or max(self._reported.values()) > until + PATIENCE:
            return
        for transform in self._transforms:
            self._collector.tree.add(*transform)
            if transform.child in self._reported and not transform.static:
                self._reported[transform.child] = transform.stamp
                if transform.stamp >= until:
                    behind.discard(transform.child)
                    if not behind or transform.stamp > until + PATIENCE:
                        return

    def _keep(self, keyframes: list[Keyframe]) -> None:
        self._keyframes += keyframes
        if len(self._keyframes) > self._settings.max_keyframes:
            self._keyframes = thin(self._keyframes, self._settings.max_keyframes * 3 // 4)

    def _why_unchanging(self) -> Finding:
        """The images gave next to no views, so the rest of TF must tell whether the arm moved at all."""
        while self._collector.status()['problem'] == NOT_MOVED:
            if not (batch := list(itertools.islice(self._transforms, MIN_SAMPLES))):
                return NOT_MOVED
            for transform in batch:
                self._collector.tree.add(*transform)
        return UNCHANGING

    def _review(self) -> None:
        """Explain a shortage of keyframes, and warn of what was lost."""
        tracker, collector = self._tracker.status(), self._collector.status()
        disorder = f'{self._out_of_order} of the {self._passed} images have a stamp no later than one before them'
        if len(self._keyframes) < (1 if self._watches_scene else MIN_KEYFRAMES):
            if 2 * self._out_of_order > self._passed:
                raise HandEyeError(
                    Input.STAMPS_OUT_OF_ORDER(disorder, "correct the camera driver's stamps, and record again")
                )
            if 0 < self._passed < MIN_KEYFRAMES:
                cause = f'There are only {self._passed} images'
                raise HandEyeError(Input.RECORDING_TOO_SHORT(cause, 'take 10 or more, turning the arm between'))
            unchanging = tracker['views'] < MIN_KEYFRAMES <= self._passed and not self._watches_scene
            if problem := self._tracker.problem or (self._why_unchanging() if unchanging else collector['problem']):
                raise HandEyeError(problem)
        self.warnings += self._collector.warnings()
        if 'depth' in self._recording.facts and not any(keyframe.depth for keyframe in self._keyframes):
            cause = "No depth image could be used at a view's stamp"
            self.warnings.append(Input.PART_LEFT_OUT(cause, 'check that both have the same clock'))
        if self._out_of_order:
            self.warnings.append(Input.PART_LEFT_OUT(f'{disorder}, and are left out'))
        if collector['no_pose'] > _ORDINARY_LOSS * tracker['views']:
            self.warnings.append(
                Input.PART_LEFT_OUT(
                    f'{collector["no_pose"]} of {tracker["views"]} views have no pose of the robot at their stamp, '
                    'and are left out'
                )
            )
