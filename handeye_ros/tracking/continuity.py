"""Whether an image continues the one before, judged from small copies of both."""

from __future__ import annotations

from dataclasses import dataclass, field

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.tracking.corners import best_in_cells
from handeye_ros.tracking.pyramid import Pyramid

#: Grey levels by which a shrunken image must differ, on average around a pixel, to have changed there.
CHANGE = 1.5
#: Probes across the image, for a moving camera and for a fixed one, in whose image only the arm moves.
PROBES = 120
FIXED_CAMERA_PROBES = 600
#: Grey levels per pixel, after the pyramid's gain, that a probe needs in its weakest direction.
PROBE_STRENGTH = 2.0
#: Correlation at which a probe has been found in the next image.
FOUND = 0.8
#: Pixels of the probed level; a probe that shifted less stands still.
STANDING = 0.1
#: Fewer probes than this prove nothing.
FEW = 5
#: Share of an image that noise alone may seem to change.
UNCHANGED_AREA = 0.002
_RADIUS = 4
_OFFSETS = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1).astype(np.float32)
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.03)


@dataclass(frozen=True, eq=False)
class Step:
    """What became of probes spread over one image in the next."""

    repeat: bool  # the images are the same but for noise
    standing: int  # unchanged, or found where they were
    followed: int  # found elsewhere
    lost: int
    shift: float = 0.0  # median of the followed, in image widths
    warp: Array = field(default_factory=lambda: np.eye(2, 3))  # (2, 3) takes the followed there, in fine pixels
    flow: Array | None = None  # (height, width, 2) of the coarse level, if the warp alone is too poor a guess

    @property
    def probes(self) -> int:
        """How many there were, which is how much of the image has texture."""
        return self.standing + self.followed + self.lost

    @property
    def followed_share(self) -> float:
        """Of the probes that did not stand still, the share that was found."""
        return self.followed / max(self.followed + self.lost, FEW)

    @property
    def standing_share(self) -> float:
        """The share of all probes that stood still."""
        return self.standing / max(self.probes, FEW)


def changed(before: Array, after: Array, gain: float) -> Array:
    """Where (height, width) two detail levels of a pyramid with that gain differ by more than noise."""
    return cv2.blur(cv2.absdiff(before, after), (5, 5)) > CHANGE * gain


def compare(before: Pyramid, after: Pyramid, fixed_camera: bool, guess: Array | None) -> Step:
    """Follow probes from one image to the next, starting where an affine guess (2, 3) in fine pixels puts them.

    With no guess, a moving camera's probes start from a dense flow, which reaches further and copes with parallax.
    """
    old, new = (before.middle, after.middle) if fixed_camera else (before.coarse, after.coarse)
    step = before.middle_step if fixed_camera else before.coarse_step
    different = changed(old, new, after.gain)
    if not different.any():
        return Step(True, 0, 0, 0)
    strengths = before.middle_strength if fixed_camera else before.coarse_strength
    cell = round(np.sqrt(old.size / (FIXED_CAMERA_PROBES if fixed_camera else PROBES)))
    probes, strength = best_in_cells(strengths, max(cell, 4), _RADIUS)
    probes = probes[strength > PROBE_STRENGTH]
    start = probes[different[probes[:, 1], probes[:, 0]]].astype(np.float32)
    if guess is None:
        dense = _dense_flow(before, after)
        expected, levels = start + flow_at(dense, start), 0
    else:
        dense, expected, levels = None, start @ guess[:, :2].T + guess[:, 2] / step, 2 + fixed_camera
    end, tracked = flow(old, new, start, expected, 2 * _RADIUS + 1, levels)
    found = tracked & (_correlation(old, start, new, end) > FOUND) if len(start) else tracked
    shift = np.linalg.norm(end - start, axis=1)
    followed = found & (shift > STANDING)
    lost, count = int((~found).sum()), int(followed.sum())
    standing = len(probes) - count - lost
    # An image with no corners to probe is a repeat only if next to none of it has changed.
    repeat = count + lost < FEW and (standing >= FEW or bool(different.mean() < UNCHANGED_AREA))
    if count < FEW:
        return Step(repeat, standing, count, lost, flow=dense)
    median = float(np.median(shift[followed])) / old.shape[1]
    return Step(repeat, standing, count, lost, median, _fit(start[followed] * step, end[followed] * step), dense)


def further(before: Pyramid, after: Pyramid) -> Step:
    """The best that costlier starts achieve, for a moving camera whose probes were mostly lost."""
    steps = (compare(before, after, False, guess) for guess in (None, _slide(before, after)))
    return max(steps, key=lambda step: step.followed)


def flow_at(dense: Array, pixels: Array) -> Array:
    """The shifts (n, 2) that a dense flow (height, width, 2) has at pixels (n, 2)."""
    x, y = np.clip(np.rint(pixels).astype(int), 0, np.array(dense.shape[1::-1]) - 1).T
    return dense[y, x]


def flow(old: Array, new: Array, start: Array, guess: Array, window: int, levels: int) -> tuple[Array, Array]:
    """Where (n, 2) pyramidal Lucas-Kanade takes the pixels `start` (n, 2) from a guess, and whether (n,) it could."""
    if not len(start):
        return np.empty((0, 2), np.float32), np.empty(0, dtype=bool)
    end, status, _ = cv2.calcOpticalFlowPyrLK(
        old,
        new,
        np.ascontiguousarray(start, np.float32),
        np.array(guess, np.float32, order='C'),
        winSize=(window, window),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,
        minEigThreshold=1e-6,
    )
    return end.reshape(-1, 2), status.ravel() == 1


def _slide(before: Pyramid, after: Pyramid) -> Array:
    """The shift, as a warp (2, 3) in fine pixels, of what has changed. Phase correlation finds it at any distance."""
    different = changed(before.coarse, after.coarse, after.gain)
    old, new = ((each.coarse.astype(np.float32) - 128) * different for each in (before, after))
    return np.column_stack([np.eye(2), np.array(cv2.phaseCorrelate(old, new)[0]) * before.coarse_step])


def _dense_flow(before: Pyramid, after: Pyramid) -> Array:
    """Dense inverse search (Kroeger et al., 2016) between the smallest levels."""
    search = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setFinestScale(0)
    search.setVariationalRefinementIterations(0)
    return search.calc(before.smallest, after.smallest, None)


def _correlation(old: Array, start: Array, new: Array, end: Array) -> Array:
    """Normalised correlation (n,) of the patches around pixels (n, 2) of two images."""
    a, b = (
        cv2.remap(image, at[:, :1] + _OFFSETS[1], at[:, 1:] + _OFFSETS[0], cv2.INTER_LINEAR).astype(np.float32)
        for image, at in ((old, start), (new, end))
    )
    a -= a.mean(axis=1, keepdims=True)
    b -= b.mean(axis=1, keepdims=True)
    return (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1) + 1e-6)


def _fit(start: Array, end: Array) -> Array:
    """The similarity (2, 3) that takes most of the pixels `start` (n, 2) to `end`."""
    warp = cv2.estimateAffinePartial2D(start, end, method=cv2.LMEDS, refineIters=3)[0]
    return np.column_stack([np.eye(2), np.median(end - start, axis=0)]) if warp is None else warp
