"""Plain chessboards."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.boards.pattern import Pattern, Plane, corners_of, fit_plane, grid, shrunken
from handeye_ros.tracking.boards.saddles import refine

#: Squares around a chessboard's corner that are sampled; the outer squares of a printed board are often cut short.
CHESSBOARD_RADIUS = 0.4
#: Pixels. The searches of the whole image miss smaller squares, so a few places are also searched enlarged.
_SMALL_SQUARE, _CLOSE_UPS = 16, 2


def find_chessboard(board: Pattern, image: Array, lens: Lens) -> Corners | None:
    """Its inner corners, if all of it is in view."""
    places = grid(board.columns, board.rows)
    for rough in _chessboard_guesses(board, image):
        rows, symmetry = _orient(image, rough.reshape(board.rows, board.columns, 2))
        pixels = rows.reshape(-1, 2)
        fitted = fit_plane(lens, places, pixels)
        if fitted is not None:
            # A detector now and then puts one corner far off; its neighbours know better.
            expected = fitted[0].project(places)
            from scipy.ndimage import median_filter  # slow to import, and only a chessboard needs it

            misses = median_filter((pixels - expected).reshape(rows.shape), (3, 3, 1), mode='mirror').reshape(-1, 2)
            refined, sound = refine(image, fitted[0], places, expected + misses, CHESSBOARD_RADIUS)
            if sound.mean() > 0.9 and not _goes_on(board, image, fitted[0]):
                return corners_of(board, np.flatnonzero(sound), places[sound], refined[sound], symmetry)
    return None


def _chessboard_guesses(board: Pattern, image: Array) -> Iterator[Array]:
    """Rough corners (n, 2), by the quicker ways first."""
    size = (board.columns, board.rows)
    for index, (small, pixel) in enumerate(shrunken(image)):
        found, corners = cv2.findChessboardCorners(
            small, size, flags=cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
        )
        if found:
            yield (corners.reshape(-1, 2) + 0.5) * pixel - 0.5
        if index == 0:
            found, corners = cv2.findChessboardCornersSB(small, size)
            if found:
                yield (corners.reshape(-1, 2) + 0.5) * pixel - 0.5
    for window, origin, enlarged in _close_ups(board, image):
        found, corners = cv2.findChessboardCornersSB(window, size)
        if found:
            yield (corners.reshape(-1, 2) + 0.5) / enlarged - 0.5 + origin


def _close_ups(board: Pattern, image: Array) -> Iterator[tuple[Array, Array, float]]:
    """For a small board: the parts where saddles are densest, enlarged, each with its origin (2,) and the factor."""
    small, pixel = list(shrunken(image))[-1]
    smooth = cv2.GaussianBlur(small.astype(np.float32), (0, 0), 1.0)
    xx, yy, xy = (cv2.Sobel(smooth, -1, *orders) for orders in ((2, 0), (0, 2), (1, 1)))
    saddles = np.maximum(np.sqrt((xx - yy) ** 2 + 4 * xy**2) - 2 * np.abs(xx + yy), 0)
    density = cv2.blur(saddles**2, (_SMALL_SQUARE * min(board.columns, board.rows) // 2,) * 2)
    reach = _SMALL_SQUARE * (max(board.columns, board.rows) + 4) // 2
    for _ in range(_CLOSE_UPS if 2 * reach < max(small.shape) else 0):
        x, y = cv2.minMaxLoc(density)[3]
        density[max(y - reach // 2, 0) : y + reach // 2, max(x - reach // 2, 0) : x + reach // 2] = 0
        (left, top), (right, bottom) = (
            np.maximum((np.array([x, y]) + step) * pixel, 0).astype(int) for step in (-reach, reach)
        )
        enlarged = 2.0 / pixel[0]
        window = cv2.resize(image[top:bottom, left:right], None, fx=enlarged, fy=enlarged)
        yield cv2.normalize(window, None, 0, 255, cv2.NORM_MINMAX), np.array([left, top]), enlarged


def _goes_on(board: Pattern, image: Array, plane: Plane) -> bool:
    """Whether the pattern has more corners than stated, so that each image might give another part of it."""
    places = grid(board.columns + 2, board.rows + 2)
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
