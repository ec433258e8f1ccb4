"""The live picture: the followed points on the image, and under it the coverage bars and the advice."""

from __future__ import annotations

import textwrap

import cv2
import numpy as np

from handeye_ros.guidance.advisor import Guidance
from handeye_ros.guidance.coverage import NAMES
from handeye_ros.model.records import Tracks
from handeye_ros.model.rigid import Array

WIDTH = 640
_PANEL_HEIGHT = 150
_MARGIN = 10
_LINE = 19  # pixels from one line of text to the next
_FONT_SCALE = 0.45
_MAX_KEYPOINTS = 500
Colour = tuple[int, int, int]
_GREEN, _AMBER, _RED, _BLUE = (90, 220, 90), (40, 190, 250), (110, 110, 255), (255, 200, 90)
_WHITE, _GREY, _DARK = (240, 240, 240), (80, 80, 80), (32, 32, 32)


def draw(tracks: Tracks, guidance: Guidance | None, problem: str = '') -> Array:
    """A BGR image (height, WIDTH, 3). A `problem` takes the place of the advice."""
    picture = preview(tracks, WIDTH)
    _mark_points(picture, tracks)
    panel = np.full((_PANEL_HEIGHT, WIDTH, 3), _DARK, np.uint8)
    _bars(panel, np.zeros(6) if guidance is None else guidance.coverage)
    if problem or guidance is None:
        lines = [(problem, _RED) if problem else ('Move the arm slowly, keeping the scene in view.', _AMBER)]
    else:
        lines = [(guidance.advice, _GREEN if guidance.enough else _AMBER)]
        lines.append((guidance.accuracy.replace('; ', ';\n'), _WHITE))
    wrapped = [(line, colour) for text, colour in lines for part in text.splitlines() for line in _wrap(part)]
    for row, (line, colour) in enumerate(wrapped):
        _write(panel, line, (_MARGIN, 78 + row * _LINE), colour)
    return np.vstack([picture, panel])


def preview(tracks: Tracks, width: int) -> Array:
    """The view's small image as BGR of this width, or a dark one of the same shape if it has none."""
    size = (width, max(round(width * tracks.lens.height / tracks.lens.width), 1))
    image = cv2.imdecode(np.frombuffer(tracks.preview, np.uint8), cv2.IMREAD_COLOR) if tracks.preview else None
    return np.full((*size[::-1], 3), _DARK, np.uint8) if image is None else cv2.resize(image, size)


def _mark_points(picture: Array, tracks: Tracks) -> None:
    groups = [('points followed', tracks.pixels, _GREEN)] if len(tracks.pixels) or tracks.features is None else []
    if not len(tracks.pixels) and tracks.features is not None:
        groups.append(('keypoints', tracks.features.pixels, _GREEN))
    if tracks.corners is not None:
        groups.append(('board corners', tracks.corners.pixels, _BLUE))
    for _, pixels, colour in groups:
        shown = pixels[:: len(pixels) // _MAX_KEYPOINTS + 1]
        for x, y in np.round((shown + 0.5) * WIDTH / tracks.lens.width - 0.5).astype(int).tolist():
            cv2.circle(picture, (x, y), 3, colour, 1, cv2.LINE_AA)
    caption = ', '.join(f'{len(pixels)} {name}' for name, pixels, _ in groups)
    cv2.rectangle(picture, (0, 0), (_width_of(caption) + 2 * _MARGIN, _LINE + 4), _DARK, cv2.FILLED)
    _write(picture, caption, (_MARGIN, _LINE - 3), _WHITE)


def _bars(panel: Array, coverage: Array) -> None:
    _write(panel, 'Motion', (_MARGIN, 23), _WHITE)
    _write(panel, 'so far', (_MARGIN, 47), _WHITE)
    for index, (name, share) in enumerate(zip(NAMES, coverage, strict=True)):
        start, length, bottom = 160 + index % 3 * 185, 100, 23 + index // 3 * 24
        _write(panel, name, (start - 6 - _width_of(name), bottom), _WHITE)
        cv2.rectangle(panel, (start, bottom - 11), (start + length, bottom + 1), _GREY, cv2.FILLED)
        end = start + round(float(share) * length)
        cv2.rectangle(panel, (start, bottom - 11), (end, bottom + 1), _GREEN if share >= 1 else _AMBER, cv2.FILLED)


def _wrap(text: str) -> list[str]:
    """Lines that fit the panel. OpenCV 4 draws only ASCII."""
    text = text.encode('ascii', 'replace').decode()
    for characters in range(110, 40, -5):
        lines = textwrap.wrap(text, characters)
        if all(_width_of(line) <= WIDTH - 2 * _MARGIN for line in lines):
            break
    return lines


def _width_of(text: str) -> int:
    return int(cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, _FONT_SCALE, 1)[0][0])


def _write(image: Array, text: str, origin: tuple[int, int], colour: Colour) -> None:
    cv2.putText(image, text, origin, cv2.FONT_HERSHEY_SIMPLEX, _FONT_SCALE, colour, 1, cv2.LINE_AA)
