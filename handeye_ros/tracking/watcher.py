"""The first stage for a fixed camera that is located in the scene which a wrist camera maps."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from handeye_ros.findings.finding import Finding
from handeye_ros.model.records import Frame, Tracks
from handeye_ros.tracking import features
from handeye_ros.tracking.problems import check_frame, too_plain
from handeye_ros.tracking.pyramid import Pyramid
from handeye_ros.tracking.tracker import bare_view

#: Seconds between the first views: long enough for the arm to uncover what it hid.
PERIOD = 3.0
#: Views after which the period has doubled. It goes on growing, since the image stays the same.
_DOUBLING = 10
#: The scene is far and small in such an image, so it gets more keypoints and pixels than a wrist camera's.
_FEATURES, _PIXELS = 3000, 1_000_000


class SceneWatcher:
    """Gives a view with keypoints now and then, although the image does not move. It stands in for a Tracker."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._latest: Frame | None = None
        self._emitted = -math.inf
        self._brightness = 0.0
        self.problem: Finding | None = None

    def wants(self, stamp: float) -> bool:
        """Whether the image with this stamp is worth decoding."""
        period = PERIOD * 2 ** (self._counts['views'] / _DOUBLING)
        if self._latest is not None and not self._latest.timed:
            period /= 20  # a still stands for a few seconds of motion
        return not 0 <= stamp - self._emitted < period

    def prepare(self, frame: Frame) -> None:
        """There is nothing to do ahead."""

    def process(self, frame: Frame) -> Tracks | None:
        """Take the next image, and return a view if one is due."""
        check_frame(frame)
        self._counts['images'] += 1
        self._latest = frame
        return self.snapshot() if self.wants(frame.stamp) else None

    def process_all(self, frames: Iterable[Frame]) -> Iterator[Tracks]:
        """The views that `process` gives."""
        return filter(None, map(self.process, frames))

    def snapshot(self) -> Tracks | None:
        """The latest image as a view. None if there is none, or if it is blank."""
        if (frame := self._latest) is None:
            return None
        pyramid = Pyramid(frame.image)
        self._brightness, self.problem = pyramid.brightness, too_plain(pyramid) if pyramid.blank else None
        if pyramid.blank:
            self._counts['blank'] += 1
            return None
        self._counts.update(('views', 'stills'))
        self._emitted = frame.stamp
        found = features.detect(frame.image, _FEATURES, max(1.0, math.sqrt(frame.image.size / _PIXELS)))
        return replace(bare_view(frame, pyramid), features=found)

    def status(self) -> dict[str, Any]:
        """As Tracker.status."""
        counted = ('images', 'views', 'stills', 'blank', 'breaks', 'boards', 'points', 'recovered')
        counts = {name: self._counts[name] for name in counted}
        return {**counts, 'brightness': round(self._brightness), 'problem': self.problem.text if self.problem else ''}
