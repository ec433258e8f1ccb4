"""Depth images: which one belongs to a view, and the cells of it that can be trusted."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from handeye_ros.collection import paths
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model.records import PATH_SPAN, DepthMap, Keyframe
from handeye_ros.model.rigid import Array

#: Cells along a depth map's longer side, at most.
CELLS = 160
#: Seconds between a view and its depth while the robot moves: a little over half the time between two views.
MAX_DELAY = 0.12
#: Images and bytes that wait for their views: three seconds of a VGA camera at 30 Hz.
MAX_HELD, MAX_HELD_BYTES = 100, 128 << 20
#: A cell needs this share of the pixels with a depth that a typical one has: registration may leave a grid of holes.
_FILLED = 0.4
#: A cell lies on an edge if its inverse depth bends by this share, and by so many times the image's median bend.
_BEND, _BEND_OVER_NOISE = 0.01, 6.0
#: The share by which the aspect ratios of an image and its aligned depth may differ through rounding.
_SAME_SHAPE = 0.01


@dataclass(frozen=True)
class _Held:
    stamp: float
    load: Callable[[], Array]
    size: int


class DepthLog:
    """The recent depth images of one camera. Only those that a view takes are decoded."""

    def __init__(self) -> None:
        self.problem: Finding | None = None  # why the last one that was wanted could not be used
        self._held: deque[_Held] = deque(maxlen=MAX_HELD)

    def add(self, stamp: float, load: Callable[[], Array], size: int = 0) -> None:
        """Hold an image that `load` gives in metres (height, width), and that takes `size` bytes until then."""
        self._held.append(_Held(stamp, load, size))
        while len(self._held) > max(MAX_HELD_BYTES // (size + 1), 2):
            self._held.popleft()

    def depth_for(self, keyframe: Keyframe) -> DepthMap | None:
        """The depth nearest in time to a view, if it is near enough to show the same surfaces."""
        tracks = keyframe.tracks
        nearest = min(self._held, key=lambda held: abs(held.stamp - tracks.stamp), default=None)
        if nearest is None or abs(nearest.stamp - tracks.stamp) > _longest_delay(keyframe):
            return None
        try:
            metres = nearest.load()
        except HandEyeError as error:
            self.problem = error.finding.survived('Some depth images are left out. ')
            return None
        (height, width), lens = metres.shape, tracks.lens
        if abs(width * lens.height / (height * lens.width) - 1) > _SAME_SHAPE:
            self.problem = Collecting.DEPTH_OF_OTHER_SHAPE(
                f'The depth is {width}x{height} and the images are {lens.width}x{lens.height}, so it is not aligned '
                'to them and is left out',
                'give depth that is registered to this camera',
            )
            return None
        return DepthMap(nearest.stamp - tracks.stamp, smooth_cells(metres))


def smooth_cells(metres: Array) -> Array:
    """Depths (h, w) float32 at the centres of a coarse grid over an image; NaN in holes and on edges.

    The inverse depth of a plane is linear in the pixel, so its mean is exact there, and it bends only at an edge.
    """
    height, width = metres.shape
    step = math.ceil(max(width, height) / CELLS)
    size = max(round(width / step), 1), max(round(height / step), 1)
    valid = (metres > 0) & (metres < np.inf)
    inverse = np.divide(1, metres, out=np.zeros(metres.shape, np.float32), where=valid)
    filled = cv2.resize(valid.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    enough = filled >= _FILLED * (np.median(filled[filled > 0]) if filled.any() else 1.0)
    mean = cv2.resize(inverse, size, interpolation=cv2.INTER_AREA) / np.where(enough, filled, np.nan)
    bend = np.zeros_like(mean)
    bend[1:-1] = np.abs(np.diff(mean, 2, axis=0))
    bend[:, 1:-1] = np.maximum(bend[:, 1:-1], np.abs(np.diff(mean, 2, axis=1)))
    known = bend[np.isfinite(bend)]
    noise = float(np.median(known)) if len(known) else 0.0
    rough = ~(bend <= np.maximum(_BEND * mean, _BEND_OVER_NOISE * noise))
    # A cell that an edge halves lies on the line between its neighbours, and only they bend.
    rough = cv2.morphologyEx(rough.view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    return np.where(rough, np.nan, 1 / mean).astype(np.float32)


def _longest_delay(keyframe: Keyframe) -> float:
    if not keyframe.tracks.timed:
        return 1e-3
    stood = paths.within(keyframe.path, keyframe.base_from_effector, paths.STILL_TRANSLATION, paths.STILL_ROTATION)
    return float(np.clip(np.abs(keyframe.path_times[~stood]).min(initial=PATH_SPAN), MAX_DELAY, PATH_SPAN))
