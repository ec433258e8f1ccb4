"""Chessboards and ChArUco boards: the `board` setting, and finding a board's corners in an image.

A board's origin is its centre. Seen from the front, x runs to the right, y down and z into the board.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.saddles import Plane, fit_plane, refine

#: Most corners or squares along one side.
MAX_COUNT = 100
#: Millimetres. A smaller square was surely given in metres.
MIN_SQUARE_MM = 0.5
#: Fewest ChArUco corners that make a view of the board.
MIN_CORNERS = 6
#: A board is sought first in an image of at most the first many pixels, then of the second.
SEARCH_PIXELS = (550_000, 2_500_000)
#: Squares around a chessboard's corner that are sampled; the outer squares of a printed board are often cut short.
CHESSBOARD_RADIUS = 0.4
#: Share of the white margin around a marker that is sampled; blur spreads the marker into the rest.
CLEAR_SHARE = 0.8

_NUMBER = r'(\d+(?:\.\d*)?|\.\d+)(?:mm)?'
_SPELLING = re.compile(rf'(chessboard|charuco):(\d{{1,6}})x(\d{{1,6}}):{_NUMBER}(?::{_NUMBER}:(?:dict_)?(\w+))?')
_EXAMPLES = (
    "write 'chessboard:9x6:25' (inner corners, square in mm) "
    "or 'charuco:7x5:40:30:5x5_100' (squares, square and marker in mm, dictionary)"
)
_MARKER_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


@dataclass(frozen=True)
class Board:
    """A chessboard, whose columns and rows count inner corners, or a ChArUco board, whose count squares."""

    columns: int
    rows: int
    square: float  # metres
    marker: float = 0.0  # metres; zero for a chessboard
    dictionary: str = ''  # the name of OpenCV's constant

    def find(self, image: Array, lens: Lens) -> Corners | None:
        """The board's corners in a grey image, or None if it is not seen. Thread-safe."""
        return (_find_charuco if self.marker else _find_chessboard)(self, image, lens)


def parse_board(text: str) -> Board:
    """The board that the setting describes."""
    match = _SPELLING.fullmatch(text.lower().replace(' ', ''))
    if not match or (match[1] == 'charuco') != bool(match[5]):
        raise HandEyeError(Input.BAD_SETTING(f'The board {text!r} is not understood', _EXAMPLES))
    columns, rows, square = int(match[2]), int(match[3]), float(match[4])
    if not (min(columns, rows) >= 3 and max(columns, rows) <= MAX_COUNT):
        raise HandEyeError(
            Input.BAD_SETTING(f'The board {text!r} is {columns} by {rows}', f'give counts from 3 to {MAX_COUNT}')
        )
    if not MIN_SQUARE_MM <= square <= 1e4:
        raise HandEyeError(
            Input.BAD_SETTING(f'The board {text!r} has squares of {square:g} mm', 'give their size in millimetres')
        )
    if not match[5]:
        return Board(columns, rows, square / 1e3)
    marker = float(match[5])
    if not square / 10 < marker < square:
        raise HandEyeError(
            Input.BAD_SETTING(
                f'The board {text!r} has markers of {marker:g} mm in squares of {square:g} mm',
                "give the square's size first, then the marker's, both in millimetres",
            )
        )
    return Board(columns, rows, square / 1e3, marker / 1e3, _dictionary_name(match[6]))


def _dictionary_name(spelling: str) -> str:
    if not hasattr(getattr(cv2, 'aruco', None), 'getPredefinedDictionary'):
        raise HandEyeError(
            Input.PACKAGE_MISSING(
                f'This OpenCV ({cv2.__version__}) has no aruco module, which a ChArUco board needs',
                "install apt's python3-opencv, or opencv-python 4.7 or later",
            )
        )
    names = {name[5:].lower(): name for name in dir(cv2.aruco) if name.startswith('DICT_')}
    if spelling not in names:
        raise HandEyeError(
            Input.BAD_SETTING(
                f'The marker dictionary {spelling!r} is unknown', f'choose one of {", ".join(sorted(names))}'
            )
        )
    return names[spelling]


def _shrunken(image: Array) -> Iterator[tuple[Array, Array]]:
    """The image at each size that is searched, with full contrast, and the size (2,) of its pixels in the image's."""
    for pixels in SEARCH_PIXELS:
        factor = int(np.ceil(np.sqrt(image.size / pixels)))
        size = (max(image.shape[1] // factor, 1), max(image.shape[0] // factor, 1))
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        yield cv2.normalize(small, None, 0, 255, cv2.NORM_MINMAX), np.divide(image.shape[::-1], size)
        if factor == 1:
            return


def _grid(columns: int, rows: int) -> Array:
    """Places (rows * columns, 2) one square apart, row by row, around the origin."""
    y, x = np.mgrid[:rows, :columns].reshape(2, -1)
    return np.column_stack([x - (columns - 1) / 2, y - (rows - 1) / 2])


def _corners(board: Board, ids: Array, places: Array, pixels: Array, symmetry: int = 1) -> Corners:
    points = np.column_stack([places * board.square, np.zeros(len(places))])
    return Corners(ids.astype(np.int64), pixels.astype(np.float32), points, symmetry)


def _find_chessboard(board: Board, image: Array, lens: Lens) -> Corners | None:
    places = _grid(board.columns, board.rows)
    for rough in _chessboard_guesses(board, image):
        grid, symmetry = _orient(image, rough.reshape(board.rows, board.columns, 2))
        pixels = grid.reshape(-1, 2)
        fitted = fit_plane(lens, places, pixels)
        if fitted is not None:
            # A detector now and then puts one corner far off; its neighbours know better.
            expected = fitted[0].project(places)
            from scipy.ndimage import median_filter  # slow to import, and only a chessboard needs it

            misses = median_filter((pixels - expected).reshape(grid.shape), (3, 3, 1), mode='mirror').reshape(-1, 2)
            refined, sound = refine(image, fitted[0], places, expected + misses, CHESSBOARD_RADIUS)
            if sound.mean() > 0.9 and not _goes_on(board, image, fitted[0]):
                return _corners(board, np.flatnonzero(sound), places[sound], refined[sound], symmetry)
    return None


def _chessboard_guesses(board: Board, image: Array) -> Iterator[Array]:
    """Rough corners (n, 2), by the quicker ways first."""
    size = (board.columns, board.rows)
    for index, (small, pixel) in enumerate(_shrunken(image)):
        found, corners = cv2.findChessboardCorners(
            small, size, flags=cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
        )
        if found:
            yield (corners.reshape(-1, 2) + 0.5) * pixel - 0.5
        if index == 0:
            found, corners = cv2.findChessboardCornersSB(small, size)
            if found:
                yield (corners.reshape(-1, 2) + 0.5) * pixel - 0.5


def _goes_on(board: Board, image: Array, plane: Plane) -> bool:
    """Whether the pattern has more corners than stated, so that each image might give another part of it."""
    places = _grid(board.columns + 2, board.rows + 2)
    limits = np.array([board.columns, board.rows]) / 2
    places = places[(np.abs(places) > limits).sum(axis=1) == 1]
    sound = refine(image, plane, places, plane.project(places), CHESSBOARD_RADIUS)[1]
    sides = [sign * places[:, axis] > limits[axis] for axis in (0, 1) for sign in (-1, 1)]
    return any(sound[side].mean() > 0.7 for side in sides)


def _orient(image: Array, grid: Array) -> tuple[Array, int]:
    """The corners (rows, columns, 2) as seen from the front, with a dark square first if the colours can tell.

    Also how many turns of the board fit that description.
    """
    across, down = grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]
    if across[0] * down[1] < across[1] * down[0]:
        grid = grid[:, ::-1]
    turns = [np.rot90(grid, quarter) for quarter in (range(4) if grid.shape[0] == grid.shape[1] else (0, 2))]
    fitting = [turn for turn in turns if _starts_dark(image, turn)] or turns
    return fitting[0], len(fitting)


def _starts_dark(image: Array, grid: Array) -> bool:
    middles = np.rint((grid[:-1, :-1] + grid[1:, 1:]) / 2).astype(int)
    grey = image[middles[..., 1].clip(0, image.shape[0] - 1), middles[..., 0].clip(0, image.shape[1] - 1)]
    like_first = np.indices(grey.shape).sum(axis=0) % 2 == 0
    return bool(grey[like_first].mean() < grey[~like_first].mean())


def _find_charuco(board: Board, image: Array, lens: Lens) -> Corners | None:
    best = None
    for small, pixel in _shrunken(image):
        ids, outlines = _detect_markers(small, board.dictionary)
        corners = _corners_between_markers(board, image, lens, ids, (outlines + 0.5) * pixel - 0.5)
        if corners is not None and (best is None or len(corners.ids) > len(best.ids)):
            best = corners
        if best is not None and len(best.ids) >= 0.9 * (board.columns - 1) * (board.rows - 1):
            break
    return best


def _detect_markers(image: Array, name: str) -> tuple[Array, Array]:
    """Ids (n,) and corners (n, 4, 2), clockwise from the top left, by either of OpenCV's two interfaces."""
    aruco: Any = cv2.aruco
    dictionary = aruco.getPredefinedDictionary(getattr(aruco, name))
    if hasattr(aruco, 'ArucoDetector'):
        outlines, ids, _ = aruco.ArucoDetector(dictionary).detectMarkers(image)
    else:
        outlines, ids, _ = aruco.detectMarkers(image, dictionary)
    return np.array([] if ids is None else ids, dtype=int).ravel(), np.array(outlines, dtype=float).reshape(-1, 4, 2)


def _layouts(board: Board) -> Iterator[tuple[int, int, Array]]:
    """Columns, rows and the markers' centres (m, 2) by id, for each way in which the board may have been printed.

    From OpenCV 4.6 on, the top-left square is black; before, it was white for even rows. The counts may be swapped.
    """
    for columns, rows in dict.fromkeys([(board.columns, board.rows), (board.rows, board.columns)]):
        parity = np.indices((rows, columns)).sum(axis=0).ravel() % 2
        for white in (1, 0) if rows % 2 == 0 else (1,):
            yield columns, rows, _grid(columns, rows)[parity == white]


def _corners_between_markers(board: Board, image: Array, lens: Lens, ids: Array, outlines: Array) -> Corners | None:
    """The chessboard corners that touch a marker, if the markers fit exactly one layout."""
    size = board.marker / board.square
    fits = []
    for columns, rows, centres in _layouts(board):
        on_board = ids < len(centres)
        places = centres[ids[on_board], None] + size * _MARKER_CORNERS
        fitted = fit_plane(lens, places.reshape(-1, 2), outlines[on_board].reshape(-1, 2), robust=True)
        if fitted is not None:
            agree = fitted[1].reshape(-1, 4).all(axis=1)
            fits.append(
                (agree.sum(), fitted[0], _grid(columns - 1, rows - 1), places[agree], outlines[on_board][agree])
            )
    fits.sort(key=lambda fit: -fit[0])
    if not fits or fits[0][0] < 3 or (len(fits) > 1 and fits[1][0] == fits[0][0]):
        return None
    _, plane, places, marker_places, marker_pixels = fits[0]
    touches = np.abs(places[:, None] - marker_places.mean(axis=1)).max(axis=2) < 0.6
    seen = np.flatnonzero(touches.any(axis=1))
    # The markers beside a corner correct for whatever the plane and the lens get wrong there.
    misses = (marker_pixels - plane.project(marker_places)).mean(axis=1)
    rough = plane.project(places[seen]) + touches[seen] @ misses / touches[seen].sum(axis=1, keepdims=True)
    pixels, sound = refine(image, plane, places[seen], rough, CLEAR_SHARE * (1 - size) / 2)
    return _corners(board, seen[sound], places[seen[sound]], pixels[sound]) if sound.sum() >= MIN_CORNERS else None
