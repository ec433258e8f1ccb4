"""The numbers behind the report's pictures, which the page draws as SVG."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from handeye_ros.guidance import coverage
from handeye_ros.model.records import Evidence, Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.report.tables import TO_SHOWN, UNITS

_MAX_MARKS = 250  # on one keyframe
_KEYFRAMES = 6
#: A typical residual is drawn about this share of the image's width long.
_RESIDUAL_LENGTH = 0.015
_MAGNIFICATIONS = (1, 2, 5, 10, 20, 50, 100)


class View(NamedTuple):
    """One keyframe, with SVG paths in its own pixels."""

    caption: str
    width: int
    height: int
    jpeg: str  # base64; empty if there is no picture
    observed: str
    predicted: str
    misses: str


class Figures(NamedTuple):
    """Everything that is drawn."""

    views: list[View]
    magnification: int
    residuals: list[tuple[str, float]]  # each view's name, and its median error in pixels
    ceiling: float  # the top of their axis
    coverage: list[tuple[str, str, float]]  # name, span in words, and share of an ample one


def of(evidence: Evidence) -> Figures:
    """The figures of one camera."""
    misses = np.nan_to_num(evidence.predicted - evidence.observations.pixels, posinf=0.0, neginf=0.0)
    lengths = np.linalg.norm(misses, axis=1)
    order = np.argsort(evidence.observations.view, kind='stable')
    rows = np.split(order, np.searchsorted(evidence.observations.view[order], np.arange(1, len(evidence.keyframes))))
    errors = np.array([np.median(lengths[each]) if len(each) else 0.0 for each in rows])
    names = names_of(evidence.keyframes)
    wanted = _RESIDUAL_LENGTH * evidence.keyframes[0].tracks.lens.width / max(float(np.median(lengths)), 1e-9)
    magnification = max(value for value in _MAGNIFICATIONS if value <= max(wanted, 1))
    worst = int(np.argmax(errors))
    others = np.delete(np.arange(len(rows)), worst)
    shown = [*others[np.unique(np.linspace(0, len(others) - 1, min(_KEYFRAMES - 1, len(others))).astype(int))], worst]
    captions = [f'{name}: {error:.2f} px' for name, error in zip(names, errors, strict=True)]
    captions[worst] += ', the worst view'
    spans = coverage.spans(np.array([keyframe.base_from_effector for keyframe in evidence.keyframes]))
    words = [f'{span:.0f} {unit}' for span, unit in zip(spans * TO_SHOWN, UNITS, strict=True)]
    return Figures(
        [_view(evidence, index, rows[index], magnification * misses, captions[index]) for index in shown],
        magnification,
        list(zip(names, errors.tolist(), strict=True)),
        _round_up(errors.max()),
        list(zip(coverage.NAMES, words, np.minimum(spans / coverage.AMPLE, 1.0).tolist(), strict=True)),
    )


def names_of(keyframes: Sequence[Keyframe]) -> list[str]:
    """File names where there are any, else seconds into the recording."""
    views = [keyframe.tracks for keyframe in keyframes]
    return [tracks.label or f'At {tracks.stamp - views[0].stamp:.1f} s' for tracks in views]


def _round_up(value: float) -> float:
    """The next round number, for an axis."""
    decade = 10.0 ** np.floor(np.log10(max(value, 0.01)))
    return float(decade * next(step for step in (1, 2, 4, 6, 8, 10) if decade * step >= value))


def _view(evidence: Evidence, index: int, rows: Array, misses: Array, caption: str) -> View:
    tracks = evidence.keyframes[index].tracks
    rows = rows[:: len(rows) // _MAX_MARKS + 1]
    observed = evidence.observations.pixels[rows] + 0.5
    predicted = observed + misses[rows]
    dots, ends = [''.join(f'M{x:.1f} {y:.1f}h0' for x, y in pixels.tolist()) for pixels in (observed, predicted)]
    lines = ''.join('M{:.1f} {:.1f}L{:.1f} {:.1f}'.format(*line) for line in np.hstack([observed, predicted]).tolist())
    return View(
        caption, tracks.lens.width, tracks.lens.height, base64.b64encode(tracks.preview).decode(), dots, ends, lines
    )
