"""An episode's images, decoded with PyAV, since the OpenCV that pip installs cannot play AV1."""

from __future__ import annotations

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.images import decode_compressed
from handeye_ros.formats.datasets.lerobot import Clip, DataSet, Episode, library
from handeye_ros.model.rigid import Array

#: Pixel formats whose first plane is the grey image as it stands.
_GREY_FIRST = ('gray', 'nv12', 'yuv420p', 'yuvj420p', 'yuv422p', 'yuvj422p', 'yuv444p', 'yuvj444p')


class Picture(NamedTuple):
    """The image of one row. `load` gives it as (height, width) uint8."""

    row: int
    load: Callable[[], Array]
    size: int


def pictures(
    data: DataSet, episode: Episode, key: str, stamps: Array, first: int = 0
) -> Generator[Picture, None, None]:
    """A camera's images for the rows with these stamps (m,), from row `first` on, as far as they can be read."""
    if key in episode.clips:
        yield from _video(episode.clips[key], stamps, first, 0.5 / data.rate)
    else:
        for row, encoded in list(enumerate(data.pictures(episode, key)))[first:]:
            yield Picture(row, partial(decode_compressed, encoded), len(encoded))


def _video(clip: Clip, stamps: Array, first: int, slack: float) -> Generator[Picture, None, None]:
    """A row's frame is the one at the row's stamp, as LeRobot finds it, unless the file has just one for each row."""
    av = library('av')
    last = -1
    try:
        with av.open(str(clip.path.absolute()), options={'protocol_whitelist': 'file'}) as container:
            stream = container.streams.video[0]
            stream.thread_type = 'AUTO'
            if clip.start == 0 and stream.frames == len(stamps) and stream.average_rate:
                begin = float((stream.start_time or 0) * stream.time_base)
                stamps = begin + np.arange(len(stamps)) / float(stream.average_rate)
            if clip.start or first > 1:
                container.seek(int((clip.start + stamps[first]) / stream.time_base), stream=stream)
            for frame in container.decode(stream):
                time = frame.time - clip.start
                if time > stamps[-1] + slack or frame.time > clip.end - slack:
                    break
                row = int(np.argmin(np.abs(stamps - time)))
                if row >= first and row > last and abs(stamps[row] - time) < slack:
                    last = row
                    yield Picture(row, partial(_grey, frame), 2 * frame.width * frame.height)
    except (av.FFmpegError, OSError, IndexError, TypeError):
        pass  # the caller sees how far the rows go
    if last < 0:
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{clip.path} is cut off, or is not a video', 'download or copy it again')
        )


def _grey(frame: Any) -> Array:
    plane = (frame if frame.format.name in _GREY_FIRST else frame.reformat(format='gray')).planes[0]
    rows = np.frombuffer(plane, np.uint8, plane.height * plane.line_size).reshape(plane.height, -1)
    return rows[:, : plane.width].copy()
