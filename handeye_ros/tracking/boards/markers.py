"""Boards with ArUco or AprilTag markers: ChArUco boards, and grids of markers alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import cv2
import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.boards.pattern import Pattern, Plane, corners_of, fit_plane, grid, sample, shrunken
from handeye_ros.tracking.boards.saddles import refine

#: Fewest ChArUco corners, and markers, that make a view of the board.
MIN_CORNERS, MIN_MARKERS = 6, 3
#: Share of the white margin around a marker that is sampled; blur spreads the marker into the rest.
CLEAR_SHARE = 0.8
#: Where a marker's sides are measured, as shares of a side from its middle, and at how many steps across each.
_ALONG, _ACROSS = np.linspace(-0.35, 0.35, 12), 21
#: The share of a marker that its black border has at least. An edge is sought no farther than that to either side.
_BORDER = 0.09
#: Pixels by which the points of a side may miss a line. More, and something lies across it.
_STRAIGHT = 0.5
_MARKER_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def find_charuco(board: Pattern, image: Array, lens: Lens) -> Corners | None:
    """The corners between its squares, of which some may be hidden."""
    best = None
    for small, pixel in shrunken(image):
        ids, outlines = _detect_markers(small, board.dictionary)
        corners = _corners_between_markers(board, image, lens, ids, (outlines + 0.5) * pixel - 0.5)
        if corners is not None and (best is None or len(corners.ids) > len(best.ids)):
            best = corners
        if best is not None and len(best.ids) >= 0.9 * (board.columns - 1) * (board.rows - 1):
            break
    return best


def _detect_markers(image: Array, name: str, border: int = 1) -> tuple[Array, Array]:
    """Ids (n,) and corners (n, 4, 2), clockwise from the top left, by either of OpenCV's two interfaces."""
    aruco: Any = cv2.aruco
    dictionary = aruco.getPredefinedDictionary(getattr(aruco, name))
    if hasattr(aruco, 'ArucoDetector'):
        parameters = aruco.DetectorParameters()
        parameters.markerBorderBits = border
        outlines, ids, _ = aruco.ArucoDetector(dictionary, parameters).detectMarkers(image)
    else:
        parameters = aruco.DetectorParameters_create()
        parameters.markerBorderBits = border
        outlines, ids, _ = aruco.detectMarkers(image, dictionary, parameters=parameters)
    return np.array([] if ids is None else ids, dtype=int).ravel(), np.array(outlines, dtype=float).reshape(-1, 4, 2)


def _charuco_layouts(board: Pattern) -> Iterator[tuple[Array, Array]]:
    """The corners (n, 2) and the markers' centres (m, 2) by id, for each way in which the board may have been printed.

    From OpenCV 4.6 on, the top-left square is black; before, it was white for even rows. The counts may be swapped.
    """
    for columns, rows in dict.fromkeys([(board.columns, board.rows), (board.rows, board.columns)]):
        parity = np.indices((rows, columns)).sum(axis=0).ravel() % 2
        for white in (1, 0) if rows % 2 == 0 else (1,):
            yield grid(columns - 1, rows - 1), grid(columns, rows)[parity == white]


def _only_fitting(
    layouts: Sequence[Array], size: float, lens: Lens, ids: Array, outlines: Array
) -> tuple[int, Plane, Array] | None:
    """Which of the layouts the most markers agree with, its plane, and the indices of those; None in a tie."""
    fits = []
    for at, centres in enumerate(layouts):
        on_board = np.flatnonzero(ids < len(centres))
        places = centres[ids[on_board], None] + size * _MARKER_CORNERS
        if fitted := fit_plane(lens, places.reshape(-1, 2), outlines[on_board].reshape(-1, 2), robust=True):
            fits.append((at, fitted[0], on_board[fitted[1].reshape(-1, 4).all(axis=1)]))
    counts = [0, 0, *sorted(len(fit[2]) for fit in fits)]
    return max(fits, key=lambda fit: len(fit[2])) if counts[-1] >= max(MIN_MARKERS, counts[-2] + 1) else None


def _corners_between_markers(board: Pattern, image: Array, lens: Lens, ids: Array, outlines: Array) -> Corners | None:
    """The chessboard corners that touch a marker, if the markers fit exactly one layout."""
    size = board.marker / board.square
    corners, layouts = zip(*_charuco_layouts(board), strict=True)
    if not (fitted := _only_fitting(layouts, size, lens, ids, outlines)):
        return None
    at, plane, agree = fitted
    places, marker_pixels = corners[at], outlines[agree]
    marker_places = layouts[at][ids[agree], None] + size * _MARKER_CORNERS
    touches = np.abs(places[:, None] - marker_places.mean(axis=1)).max(axis=2) < 0.6
    seen = np.flatnonzero(touches.any(axis=1))
    # The markers beside a corner correct for whatever the plane and the lens get wrong there.
    misses = (marker_pixels - plane.project(marker_places)).mean(axis=1)
    rough = plane.project(places[seen]) + touches[seen] @ misses / touches[seen].sum(axis=1, keepdims=True)
    pixels, sound = refine(image, plane, places[seen], rough, CLEAR_SHARE * (1 - size) / 2)
    return corners_of(board, seen[sound], places[seen[sound]], pixels[sound]) if sound.sum() >= MIN_CORNERS else None


def find_marker_grid(board: Pattern, image: Array, lens: Lens) -> Corners | None:
    """The corners of its markers, of which some may be hidden. The board's axes are those of the markers."""
    size, layouts, best = board.marker / board.square, _grid_layouts(board), None
    for small, pixel in shrunken(image):
        # Kalibr prints a border of two bits, and black squares that touch the corners until the white is spread.
        for border, spread in ((1, 1), (2, 2), (2, 3), (2, 5), (1, 3)):
            ids, outlines = _detect_markers(
                cv2.dilate(small, np.ones((spread, spread), np.uint8)), board.dictionary, border
            )
            fitted = _only_fitting(layouts, size, lens, ids, (outlines + 0.5) * pixel - 0.5)
            if fitted and (best is None or len(fitted[2]) > len(best[2])):
                best = fitted[0], fitted[1], np.unique(ids[fitted[2]])
            if best and len(best[2]) >= 0.9 * board.columns * board.rows:
                return _marker_corners(board, image, best[1], layouts[best[0]], best[2])
    return _marker_corners(board, image, best[1], layouts[best[0]], best[2]) if best else None


def _grid_layouts(board: Pattern) -> list[Array]:
    """The markers' centres (m, 2) by id, from any corner, along rows or columns, and with the counts swapped."""
    shapes = dict.fromkeys([(board.columns, board.rows), (board.rows, board.columns)])
    ways = itertools.product(shapes, ([0, 1], [1, 0]), itertools.product((1, -1), repeat=2))
    return [grid(*shape)[:, axes] * signs for shape, axes, signs in ways]


def _marker_corners(board: Pattern, image: Array, plane: Plane, centres: Array, ids: Array) -> Corners | None:
    """Each corner is where two sides meet. A side is measured on the board, so the lens does not bend it."""
    size, smooth = board.marker / board.square, cv2.GaussianBlur(image.astype(np.float32), (3, 3), 0.6)
    places = centres[ids, None] + size * _MARKER_CORNERS
    outwards = np.array([[0.0, -1.0], [1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]])  # of the side that starts at each corner
    along = np.roll(outwards, -1, axis=0)
    widest = min(_BORDER * size, (1 - size) / 2)
    ends = np.zeros((len(ids), 4, 2))  # by how much each side lies outside its place, at its start and its end
    line = np.column_stack([0.5 - _ALONG, 0.5 + _ALONG])
    for reach in (1.5 * widest, widest, widest):
        across = np.linspace(-reach, reach, _ACROSS)
        out = size / 2 + (ends @ line.T)[..., None] + across
        points = out[..., None] * outwards[:, None, None] + size * _ALONG[:, None, None] * along[:, None, None]
        grey = sample(smooth, plane, (centres[ids, None, None, None] + points).reshape(len(ids), -1, 2))
        rises = np.maximum(np.diff(grey.reshape(out.shape)), 0.0) ** 2 + 1e-9
        edges = np.nan_to_num(ends @ line.T + rises @ (across[1:] + across[:-1]) / 2 / rises.sum(axis=3), nan=1.0)
        ends = edges @ np.linalg.pinv(line).T
    crooked = (edges - ends @ line.T).std(axis=2) * plane.side(centres[ids])[:, None] > _STRAIGHT
    faint = ~(np.median(rises.sum(axis=3), axis=2) > 0.1 * np.nanmedian(np.nan_to_num(rises).sum(axis=3)))
    unsound = crooked | faint | (np.abs(ends).max(axis=2) > 2 * widest)
    shifts = ends[..., :1] * outwards + np.roll(ends[..., 1:] * outwards, 1, axis=1)
    sound = ~(unsound | np.roll(unsound, 1, axis=1))
    if sound.sum() < 4 * MIN_MARKERS:
        return None
    return corners_of(
        board, (4 * ids[:, None] + np.arange(4))[sound], places[sound], plane.project((places + shifts)[sound])
    )
