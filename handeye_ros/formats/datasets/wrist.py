"""Telling a camera that rides on the arm from one that stands still, by how its image moves."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from handeye_ros.formats.datasets.clips import Picture
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Seconds between the two images of a pair, and in the part of an episode that is looked at.
_PAIR, _WINDOW = 0.3, 8.0
#: Metres to a typical scene, which makes a shift of the effector comparable to a turn.
_DISTANCE = 0.4
#: Images are reduced to this size, and one corner is followed in each square cell of it.
_SIZE, _CELL = (160, 120), 20
#: Reduced pixels that a corner must move. Noise and compression move it by a tenth.
_MOVED = 0.5
#: A corner's strength, as cv2.cornerMinEigenVal gives it, below which a cell shows only noise.
_FAINT = 1e-4


class Motion(NamedTuple):
    """How a camera's image moves while the arm does."""

    share: float  # of the textured part of the image; NaN if there is none
    agreement: float  # the correlation of its speed with the effector's


def liveliest_rows(stamps: Array, base_from_effector: Array) -> tuple[Array, Array]:
    """Evenly spaced rows (n,) over the seconds in which the arm moves most, and how far it moves between (n - 1,)."""
    stride = max(1, round(_PAIR * (len(stamps) - 1) / (stamps[-1] - stamps[0])))
    rows = np.arange(0, len(stamps), stride)
    steps = rigid.step_between(base_from_effector[rows[:-1]], base_from_effector[rows[1:]])
    moves = np.linalg.norm(steps[:, :3], axis=1) / _DISTANCE + np.linalg.norm(steps[:, 3:], axis=1)
    count = min(len(moves), round(_WINDOW / _PAIR))
    start = int(np.argmax(np.convolve(moves, np.ones(count), 'valid'))) if count else 0
    return rows[start : start + count + 1], moves[start : start + count]


def image_motion(pictures: Iterable[Picture], rows: Array, moves: Array) -> Motion:
    """From a camera's images, and what `liveliest_rows` gave."""
    small = {}
    for picture in pictures:
        if picture.row in rows:
            small[picture.row] = cv2.resize(picture.load(), _SIZE, interpolation=cv2.INTER_AREA)
        if picture.row >= rows[-1]:
            break
    pairs = [
        (move, np.mean(flow > _MOVED), np.median(flow))
        for before, after, move in zip(rows, rows[1:], moves, strict=False)
        if before in small and after in small and len(flow := _flow(small[before], small[after]))
    ]
    if not pairs:
        return Motion(np.nan, 0.0)
    arm, shares, speeds = np.transpose(pairs)
    agreement = np.corrcoef(arm, speeds)[0, 1] if np.ptp(arm) and np.ptp(speeds) else 0.0
    return Motion(float(np.median(shares[arm >= np.median(arm)])), float(agreement))


def _flow(before: Array, after: Array) -> Array:
    """How far the strongest corner of each textured cell moved. One a cell, so that a detailed arm counts by area."""
    across, down = _SIZE[0] // _CELL, _SIZE[1] // _CELL
    cells = cv2.cornerMinEigenVal(before, 5).reshape(down, _CELL, across, _CELL).swapaxes(1, 2).reshape(-1, _CELL**2)
    textured = np.flatnonzero(cells.max(axis=1) > _FAINT)
    if not len(textured):
        return np.zeros(0)
    best = cells[textured].argmax(axis=1)
    corners = np.column_stack([textured % across * _CELL + best % _CELL, textured // across * _CELL + best // _CELL])
    start = corners.astype(np.float32)
    end = cv2.calcOpticalFlowPyrLK(before, after, start, start.copy(), winSize=(11, 11), maxLevel=3)[0]
    return np.linalg.norm(end.reshape(-1, 2) - start, axis=1)
