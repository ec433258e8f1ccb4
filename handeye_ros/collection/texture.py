"""Whether the images hold enough of a scene. Sensor noise gives keypoints too, but none that is seen again."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.tracking import Tracking
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.tracking import matching

#: Points that two views must share to have seen a scene; noise gives up to 5. Two such pairs are enough.
_SHARED, _PAIRS = 12, 2
#: Views with keypoints that are matched, each with every other.
_MATCHED = 12

TOO_PLAIN = Tracking.IMAGES_TOO_PLAIN(
    'The images show too little texture that is seen again from one view to the next',
    'point the camera at something with detail, such as a printed page, keep it in view, and check the focus and '
    'the exposure',
)
UNCHANGING = Collecting.IMAGES_UNCHANGING(
    'The images hardly change while the arm moves, so they show a blank scene or only the gripper',
    'point the camera at something with detail, such as a printed page, and check that this is the camera on the arm',
)


def texture_problem(keyframes: Sequence[Keyframe]) -> Finding | None:
    """That the views share next to no points, if so."""
    views = [keyframe.tracks for keyframe in keyframes if keyframe.camera_from_marker is None]
    if len(views) <= _PAIRS or any(view.corners is not None for view in views):
        return None
    good = (count for count in _shared_counts(views) if count >= _SHARED)
    return None if len(list(itertools.islice(good, _PAIRS))) == _PAIRS else TOO_PLAIN


def _shared_counts(views: list[Tracks]) -> Iterator[int]:
    """Of pairs of views, the cheap and the likely first: the followed points that moved, then matched keypoints."""
    for first, second in itertools.pairwise(views):
        _, here, there = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
        yield int((np.linalg.norm(first.pixels[here] - second.pixels[there], axis=1) > 0.5).sum())
    featured = [(view.features, view.lens) for view in views if view.features is not None]
    featured = featured[:: max(len(featured) // _MATCHED, 1)]
    prepared = cache(lambda index: matching.prepare(*featured[index]))
    for a, b in sorted(itertools.combinations(range(len(featured)), 2), key=lambda pair: pair[1] - pair[0]):
        yield len(matching.match(prepared(a), prepared(b)))
