"""Which keyframes a solve uses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.model.records import Keyframe

#: Two motions about different axes are the least that determines a mount.
MIN_VIEWS = 3
#: A solve costs the cube of its views. Past these many, of one recording and of all, the robot's smooth error, which no
#: number of views removes, dominates.
MAX_VIEWS, _MAX_IN_ALL = 56, 176
#: But video with short tracks keeps up to twice as many, so that a track is still seen in this many views.
_TRACK_VIEWS = 12
#: With fewer views than this, those of a recording no longer share their tracks. So more recordings than this would add
#: only cost, and the latest are used.
_MIN_PER_RECORDING, MAX_RECORDINGS = 22, 10
#: SfM only gives the start, and these many views of a video do.
_VIDEO_START_VIEWS = 16


def is_video(keyframes: Sequence[Keyframe]) -> bool:
    """Whether most of the views have points that were followed from image to image."""
    return 2 * sum(keyframe.tracks.video for keyframe in keyframes) > len(keyframes)


def with_latest_lens(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    """The keyframes that have the camera's intrinsics as they are now."""
    counts = Counter(keyframe.tracks.lens for keyframe in keyframes)
    latest = keyframes[-1].tracks.lens
    if counts[latest] < MIN_VIEWS:
        raise HandEyeError(
            Solving.LENS_CHANGED_LATE(
                f'CameraInfo changed, and only {counts[latest]} of the {len(keyframes)} views have the latest',
                'fix the focus, zoom and resolution, and move the arm some more',
            )
        )
    return [keyframe for keyframe in keyframes if keyframe.tracks.lens == latest]


def by_recording(keyframes: Sequence[Keyframe]) -> list[list[Keyframe]]:
    """The keyframes of each recording, from the first to the latest."""
    numbers = sorted({keyframe.recording for keyframe in keyframes})
    return [[keyframe for keyframe in keyframes if keyframe.recording == number] for number in numbers]


def choose_views(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    """A varied choice from each recording."""
    groups = by_recording(keyframes)[-MAX_RECORDINGS:]
    counts = np.array([min(len(group), _helpful(group)) for group in groups])
    while counts.sum() > max(_MAX_IN_ALL, _MIN_PER_RECORDING * len(groups)):
        counts[counts.argmax()] -= 1
    return [keyframe for group, count in zip(groups, counts.tolist(), strict=True) for keyframe in thin(group, count)]


def _helpful(keyframes: Sequence[Keyframe]) -> int:
    """How many of one recording's views are worth their cost."""
    lengths = np.unique(np.concatenate([keyframe.tracks.ids for keyframe in keyframes]), return_counts=True)[1]
    if not len(lengths) or not is_video(keyframes):
        return MAX_VIEWS
    typical = float(np.median(np.repeat(lengths, lengths)))
    return int(np.clip(len(keyframes) * _TRACK_VIEWS / typical, MAX_VIEWS, 2 * MAX_VIEWS))


def to_reconstruct(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    """Of the chosen views, those of the latest recording that is not far shorter than the others."""
    groups = by_recording(keyframes)
    group = next(group for group in reversed(groups) if 2 * len(group) >= max(map(len, groups)))
    return thin(group, _VIDEO_START_VIEWS) if is_video(group) else group
