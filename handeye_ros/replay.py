"""A recording through the tracker and the pose collector, as the nodes would take it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing

from handeye_ros.collection.collector import PATIENCE, PoseCollector
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.recordings.prefetch import wanted_frames
from handeye_ros.formats.recordings.recording import Recording
from handeye_ros.model.records import PATH_SPAN, Frame, Keyframe, Rig
from handeye_ros.tracking.tracker import Tracker

#: Two motions are the least that can determine anything.
MIN_KEYFRAMES = 3
#: Images that may fail, with none read, before the reason is taken to hold for all.
_HOPELESS = 100
#: The share of views without a pose that is ordinary: recorders start and stop their topics at different times.
_ORDINARY_LOSS = 0.1

#: Is told how many images have been passed, and how many there are.
Progress = Callable[[int, int], None]


class Replay:
    """One pass over a recording. Memory is bounded: images are streamed, and keyframes are thinned."""

    def __init__(self, recording: Recording, progress: Progress | None = None) -> None:
        self.warnings: list[str] = []
        self._recording, self._progress, self._settings = recording, progress, recording.settings
        self._tracker, self._collector = Tracker(self._settings), PoseCollector(self._settings)
        self._transforms = recording.transforms()
        self._reported = dict.fromkeys(recording.moving_frames, -math.inf)  # the last stamp of each joint
        self._keyframes: list[Keyframe] = []
        self._passed = self._out_of_order = 0
        self._newest = -math.inf

    def run(self) -> tuple[list[Keyframe], Rig]:
        """The keyframes and the rig; raises HandEyeError if a known cause left too few."""
        if self._settings.marker_frame:
            for transform in self._transforms:
                self._collector.tree.add(*transform)
                if transform.child == self._settings.marker_frame.lstrip('/'):
                    self._keep(self._collector.poll())
        else:
            with closing(wanted_frames(self._recording.shots(), self._wants)) as loaded:
                for tracks in self._tracker.process_all(self._usable(loaded)):
                    self._feed(tracks.stamp + PATH_SPAN)
                    self._collector.add(tracks)
                    self._keep(self._collector.poll())
        self._keep(self._collector.flush())
        self._review()
        return self._keyframes, self._collector.rig()

    def _wants(self, stamp: float) -> bool:
        self._passed += 1
        if self._progress:
            self._progress(self._passed, self._recording.count)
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
        if first_error and read < MIN_KEYFRAMES:
            raise first_error
        if first_error:
            self.warnings.append(f'{failed} of the images cannot be used, and are left out. {first_error}')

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

    def _review(self) -> None:
        """Explain a shortage of keyframes, and warn of what was lost."""
        tracker, collector = self._tracker.status(), self._collector.status()
        disorder = f'{self._out_of_order} of the {self._passed} images have a stamp no later than one before them'
        if len(self._keyframes) < MIN_KEYFRAMES:
            if 2 * self._out_of_order > self._passed:
                raise HandEyeError(f"{disorder}: correct the camera driver's stamps, and record again.")
            if 0 < self._passed < MIN_KEYFRAMES:
                raise HandEyeError(f'There are only {self._passed} images: take 10 or more, turning the arm between.')
            if problem := tracker['problem'] or collector['problem']:
                raise HandEyeError(problem)
        if self._out_of_order:
            self.warnings.append(f'{disorder}, and are left out.')
        if collector['no_pose'] > _ORDINARY_LOSS * tracker['views']:
            self.warnings.append(
                f'{collector["no_pose"]} of {tracker["views"]} views have no pose of the robot at their stamp, '
                'and are left out.'
            )
