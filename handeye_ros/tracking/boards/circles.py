"""Grids of circles, symmetric or staggered, and dark on light or the reverse."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.boards.pattern import Pattern, Plane, corners_of, fit_plane, grid, sample, shrunken

#: Steps across a circle's cell, in which it is weighed.
_STEPS = 41
#: The share of its contrast over which a circle fades into the paper. Light that falls off by less moves nothing.
_FADE = 0.6
#: A circle whose spread along one axis is this many times that along the other is partly hidden, or is no circle.
_ROUND = 1.2


def find_circles(board: Pattern, image: Array, lens: Lens) -> Corners | None:
    """The circles' centres, if all of the grid is in view."""
    staggered = board.kind == 'asymmetric_circles'
    for places, rough, grey in _guesses(board, image, staggered):
        if (fitted := fit_plane(lens, places, rough)) is None or not fitted[1].all():
            continue
        turned = np.diff(fitted[0].project(np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])), axis=0)
        if np.linalg.det(turned) > 0:  # counted as from behind
            places = places * [1, -1]
        if (fitted := fit_plane(lens, places, rough)) is None:
            continue
        cell = np.sqrt(2.0 if staggered else 1.0) / 2
        pixels, sound = _centres(grey.astype(np.float32), fitted[0], places, rough, cell)
        if sound.mean() > 0.9 and not _goes_on(grey, fitted[0], places, cell):
            ids = np.argsort(np.lexsort(places.T))
            return corners_of(board, ids[sound], places[sound], pixels[sound], _symmetry(places))
    return None


def _guesses(board: Pattern, image: Array, staggered: bool) -> Iterator[tuple[Array, Array, Array]]:
    """Places (n, 2), rough pixels (n, 2), and the image with its circles dark."""
    shapes = [(board.columns, board.rows), (board.rows, board.columns)][: 1 + staggered]
    kind = cv2.CALIB_CB_ASYMMETRIC_GRID if staggered else cv2.CALIB_CB_SYMMETRIC_GRID
    parameters: Any = cv2.SimpleBlobDetector_Params()
    parameters.minArea, parameters.minDistBetweenBlobs, parameters.minThreshold = 12, 3, 20
    for light, (small, pixel) in itertools.product((False, True), shrunken(image)):
        parameters.maxArea = small.size / (board.columns * board.rows)
        detector = cv2.SimpleBlobDetector_create(parameters)
        small = ~small if light else small
        if len(detector.detect(small)) < board.columns * board.rows:
            continue
        for way, (columns, rows) in itertools.product((0, cv2.CALIB_CB_CLUSTERING), shapes):
            try:
                found, centres = cv2.findCirclesGrid(small, (columns, rows), flags=kind | way, blobDetector=detector)
            except cv2.error:  # it asserts on some scatters of blobs
                continue
            if found:
                places = grid(columns, rows)
                if staggered:
                    places[:, 0] = 2 * places[:, 0] + np.arange(len(places)) // columns % 2 - 0.5
                yield places, (centres.reshape(-1, 2) + 0.5) * pixel - 0.5, ~image if light else image


def _centres(image: Array, plane: Plane, places: Array, rough: Array, cell: float) -> tuple[Array, Array]:
    """The pixels (n, 2) of the circles near these, and whether (n,) each is sound.

    A circle is weighed on the board, within `cell` of its place, since an ellipse's centre is not its circle's.
    """
    offsets = grid(_STEPS, _STEPS) * 2 * cell / _STEPS
    offsets = offsets[np.linalg.norm(offsets, axis=1) < cell]
    middles = plane.places_of(rough)
    for _ in range(2):
        grey = sample(image, plane, middles[:, None] + offsets)
        dark, paper = np.quantile(np.nan_to_num(grey), [0.01, 0.9], axis=1)[..., None]
        contrast = np.maximum(paper - dark, 1e-3)
        weights = np.nan_to_num(((paper + dark) / 2 - grey) / (_FADE * contrast) + 0.5).clip(0, 1) + 1e-12
        weights /= weights.sum(axis=1, keepdims=True)
        shifts = weights @ offsets
        middles = middles + shifts
    spreads = np.sqrt(np.linalg.eigvalsh(np.einsum('nm,mi,mj->nij', weights, offsets, offsets)))
    sound = (spreads[:, 1] < _ROUND * spreads[:, 0]) & (spreads[:, 1] < 0.47 * cell) & np.isfinite(grey).all(axis=1)
    return plane.project(middles), sound & (np.linalg.norm(middles - places, axis=1) < cell / 3)


def _goes_on(image: Array, plane: Plane, places: Array, cell: float) -> bool:
    """Whether the grid has more circles than stated, so that each image might give another part of it."""
    for axis, sign in itertools.product((0, 1), (1, -1)):
        step = sign * np.eye(2)[axis] * round(4 * cell**2)
        beyond = (places + step)[sign * (places + step)[:, axis] > np.abs(places[:, axis]).max()]
        if _centres(image.astype(np.float32), plane, beyond, plane.project(beyond), cell)[1].mean() > 0.4:
            return True
    return False


def _symmetry(places: Array) -> int:
    own = set(map(tuple, places.tolist()))
    return 4 if own == {(-y, x) for x, y in own} else 2 if own == {(-x, -y) for x, y in own} else 1
