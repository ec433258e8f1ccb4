"""A video file, with one pose a frame or with a stream of stamped poses."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.documents import number
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.formats.recordings.depth_folder import pair_depth
from handeye_ros.formats.recordings.folder import FileRecording
from handeye_ros.formats.recordings.recording import Recording, Shot, describe_clocks
from handeye_ros.model.records import Frame
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Hertz, for a file that states no rate.
_USUAL_RATE = 30.0


class VideoRecording(FileRecording):
    """Whatever OpenCV can play. The poses and the intrinsics are looked for beside it."""

    kind = 'video'

    def __init__(
        self, path: Path, settings: Settings, given: Collection[str] = (), first: Recording | None = None
    ) -> None:
        self._rate = _USUAL_RATE
        self._start: float | None = None  # of the first frame on the poses' clock; None if each frame has its row
        super().__init__(path, path.parent, settings, given, first)

    def shots(self) -> Iterator[Shot]:
        capture = self._open()
        time = -1 / self._rate
        try:
            for index in range(len(self._stamps)) if self._start is None else itertools.count():
                found, colour = capture.read()
                if not found:
                    if index < self.count - 1:
                        self.warnings.append(
                            Input.PART_LEFT_OUT(f'{self.path} ends after {index} of its {self.count} frames')
                        )
                    return
                stated = capture.get(cv2.CAP_PROP_POS_MSEC) / 1000
                time = stated if stated > time else time + 1 / self._rate  # the last frames may state no time
                stamp = float(self._stamps[index]) if self._start is None else self._start + time
                yield Shot(stamp, partial(self._load, colour, stamp, index), colour.nbytes)
        finally:
            capture.release()

    def _stamped_depth(self, files: list[Path]) -> list[tuple[float, Path]]:
        stamps = self._stamps if self._start is None else self._start + np.arange(self.count) / self._rate
        return pair_depth(files, [str(index) for index in range(len(stamps))], stamps)

    def _open(self) -> Any:
        os.environ.setdefault('OPENCV_FFMPEG_LOGLEVEL', '-8')  # FFmpeg's own complaints would bury our sentence
        return cv2.VideoCapture(str(self.path.absolute()))

    def _load(self, colour: Array, stamp: float, index: int) -> Frame:
        return self._frame(cv2.cvtColor(colour, cv2.COLOR_BGR2GRAY), stamp, f'frame {index}')

    def _find_images(self) -> Array:
        capture = self._open()
        found, colour = capture.read()
        count, rate = capture.get(cv2.CAP_PROP_FRAME_COUNT), capture.get(cv2.CAP_PROP_FPS)
        capture.release()
        if not found:
            cause = f'{self.path} cannot be played'
            raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'convert it to MP4, or extract its frames as images'))
        self.count, self._rate = max(int(count), 1), rate if rate > 0 else _USUAL_RATE
        self.facts['images'] = f'{self.count} frames at {self._rate:.4g} Hz in {self.path}'
        return cv2.cvtColor(colour, cv2.COLOR_BGR2GRAY)

    def _pair(self, table: PoseTable, source: Path) -> str:
        given = self.settings.video_start
        if len(table.poses) == self.count and not given:
            self._use_rows(table, np.arange(self.count))
            return 'order'
        if table.stamps is None:
            cause = f'{self.path} has {self.count} frames but {source} has {len(table.poses)} poses and no stamps'
            remedy = 'give one pose for each frame, or add a column of times in seconds'
            raise HandEyeError(Input.INPUTS_UNPAIRED(cause, remedy))
        first, last, duration = table.stamps.min(), table.stamps.max(), self.count / self._rate
        if given:
            self._start = number(given, 'video_start')
        else:
            self._start = 0.0 if first < 1 < last else float(first)
            cause = (
                f"The video is taken to start at {self._start:.3f} s on the poses' clock, and time_offset counts "
                'from there'
            )
            remedy = 'give --video-start if its motion does not show the true start'
            self.warnings.append(Input.PAIRING_ASSUMED(cause, remedy))
        self.facts |= describe_clocks((self._start, self._start + duration), (first, last))
        self._stamps, self._poses, self._timed = table.stamps, table.poses, True
        return 'time'
