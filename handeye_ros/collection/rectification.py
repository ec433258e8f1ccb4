"""Whether images are raw or rectified, from which of CameraInfo's two lenses makes their points agree."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np

from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.model.rigid import Array
from handeye_ros.tracking import matching

_log = logging.getLogger(__name__)

#: Pairs of views that are tried, at most and at least, and the points that a pair must share.
_PAIRS, _FEWEST, _POINTS = 16, 3, 30
#: Views of a video between the two of a pair, at most. Distortion shows only where points travel far.
_GAP = 8
#: Pixels of residual past which a point is a wrong match under both lenses.
_OUTLIER = 3.0
#: The topic's name is overruled by residuals that are smaller by this share, and by so many standard errors.
_GAIN, _SIGMAS = 0.05, 3.0
#: Raw images too may fit better with no D than with a poor one. Where P only repeats K, nothing else speaks of
#: rectification, and the residuals must fall by this logarithm.
_GAIN_WITHOUT_P = 0.35


def with_chosen_lens(keyframes: Sequence[Keyframe]) -> tuple[Keyframe, ...]:
    """The keyframes, with `lens` and `other_lens` exchanged where the other is clearly the images' own."""
    groups: dict[tuple[Lens, Lens], list[Tracks]] = {}
    for tracks in (keyframe.tracks for keyframe in keyframes):
        if tracks.other_lens:
            groups.setdefault((tracks.lens, tracks.other_lens), []).append(tracks)
    wrong = {lenses for lenses, views in groups.items() if _other_fits_better(views, *lenses)}
    return tuple(
        _exchanged(each) if (each.tracks.lens, each.tracks.other_lens) in wrong else each for each in keyframes
    )


def change_of_lens(before: Sequence[Keyframe], after: Sequence[Keyframe]) -> list[Finding]:
    """The warning, if `with_chosen_lens` overruled the topic's name."""
    for old, new in zip(before, after, strict=True):
        if old.tracks.lens != new.tracks.lens:
            kind, used = ('distorted', 'K and D are') if any(new.tracks.lens.distortion) else ('rectified', 'P is')
            text = f"The images are {kind}, whatever their topic's name says, so CameraInfo's {used} used"
            return [Collecting.RECTIFICATION_OVERRULED(text)]
    return []


def _exchanged(keyframe: Keyframe) -> Keyframe:
    tracks = keyframe.tracks
    return replace(keyframe, tracks=replace(tracks, lens=tracks.other_lens or tracks.lens, other_lens=tracks.lens))


def _other_fits_better(views: list[Tracks], lens: Lens, other: Lens) -> bool:
    found: list[float] = []
    for gain in filter(math.isfinite, (_gain(*pair, lens, other) for pair in _pairs(views))):
        found.append(gain)
        if len(found) >= _FEWEST and sum(found) < 0:  # the usual case, which need not cost more
            break
    if len(found) < _FEWEST:
        return False
    gains = np.array(found)
    _log.info('The other lens lowers the epipolar residual by %.2f in %d pairs of views.', gains.mean(), len(gains))
    least = _GAIN_WITHOUT_P if replace(lens, model=other.model, distortion=()) == other else _GAIN
    return bool(gains.mean() > max(least, _SIGMAS * gains.std(ddof=1) / np.sqrt(len(gains))))


def _pairs(views: list[Tracks]) -> Iterator[tuple[Array, Array]]:
    """The pixels (n, 2) of the same points in two views, for pairs spread over the run."""
    for index in np.unique(np.linspace(0, len(views) - 2, _PAIRS).astype(int)) if len(views) > 1 else ():
        first, following = views[index], views[index + 1 : index + 1 + _GAP]
        for second in reversed(following):
            _, here, there = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
            if len(here) >= max(_POINTS, len(first.ids) // 3):
                yield first.pixels[here], second.pixels[there]
                break
        else:
            if first.features is not None and following[0].features is not None:
                a, b = (matching.prepare(each, first.lens) for each in (first.features, following[0].features))
                sites = matching.match(a, b)
                yield a.pixels[sites[:, 0]], b.pixels[sites[:, 1]]


def _gain(first: Array, second: Array, lens: Lens, other: Lens) -> float:
    """The logarithm of a pair's residual under one lens over that under the other; NaN if it cannot be told."""
    residuals = np.array([_epipolar_residuals(first, second, each) for each in (lens, other)])
    residuals = np.fmin(residuals, _OUTLIER)
    residuals = residuals[:, residuals.min(axis=0) < _OUTLIER]
    if residuals.shape[1] < _POINTS:
        return np.nan
    ours, theirs = residuals.mean(axis=1) + 1e-3
    return float(np.log(ours / theirs))


def _epipolar_residuals(first: Array, second: Array, lens: Lens) -> Array:
    """Sampson's distances (n,), in pixels as observed, from the best fundamental matrix of the undistorted points."""
    residuals = np.full(len(first), np.nan)
    a, b = (np.column_stack([lens.normalise(pixels), np.ones(len(pixels))]) for pixels in (first, second))
    known = np.isfinite(a[:, 0] + b[:, 0])
    if known.sum() < _POINTS:
        return residuals
    a, b = a[known], b[known]
    slopes = [np.linalg.inv(lens.project_with_jacobian(points)[1][:, :, :2]) for points in (a, b)]
    matrix, _ = cv2.findFundamentalMat(lens.focal * a[:, :2], lens.focal * b[:, :2], cv2.FM_RANSAC, 1.0, 0.99, 300)
    if matrix is None:
        return residuals
    scale = np.diag([lens.focal, lens.focal, 1.0])
    matrix, rows = scale @ matrix[:3] @ scale, (b[:, :, None] * a[:, None, :]).reshape(-1, 9)
    for _ in range(6):
        lines = (b @ matrix)[:, :2], (a @ matrix.T)[:, :2]
        norm = np.sqrt(
            sum((np.einsum('ni,nij->nj', *each) ** 2).sum(axis=1) for each in zip(lines, slopes, strict=True))
        )
        residuals[known] = distance = np.abs(rows @ matrix.ravel()) / (norm + 1e-300)
        spread = min(3 * float(np.median(distance)), _OUTLIER / 2) + 1e-6
        weighted = rows / ((norm + 1e-12) * (1 + (distance / spread) ** 2))[:, None]
        matrix = np.linalg.eigh(weighted.T @ weighted)[1][:, 0].reshape(3, 3)
    return residuals
