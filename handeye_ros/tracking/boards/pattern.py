"""What every kind of board shares: its description, its plane in an image, and the sizes at which it is sought.

A board's origin is its centre. Seen from the front, x runs to the right, y down and z into the board.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners
from handeye_ros.model.rigid import Array

#: A board is sought first in an image of at most the first many pixels, then of the second.
SEARCH_PIXELS = (550_000, 2_500_000)
#: Samples of four points. If half of the points are right, all of them miss once in 400,000 times.
_TRIALS = 200


@dataclass(frozen=True)
class Pattern:
    """What is printed. Columns and rows count a chessboard's inner corners, or else squares, circles or markers."""

    columns: int
    rows: int
    square: float  # metres from one column or row to the next
    marker: float = 0.0  # metres; zero if it has no markers
    dictionary: str = ''  # the name of OpenCV's constant
    kind: str = 'chessboard'


@dataclass(frozen=True, eq=False)
class Plane:
    """How a board, measured in squares, appears through a lens."""

    lens: Lens
    ray_from_board: Array  # (3, 3)

    def project(self, places: Array) -> Array:
        """Pixels (..., 2) of places (..., 2) on the board."""
        rays = places.reshape(-1, 2) @ self.ray_from_board[:, :2].T + self.ray_from_board[:, 2]
        return self.lens.project(rays).reshape(places.shape)

    def places_of(self, pixels: Array) -> Array:
        """The places (n, 2) on the board that are seen at pixels (n, 2)."""
        rays = np.nan_to_num(self.lens.normalise(pixels)).astype(float)
        return cv2.perspectiveTransform(rays[None], np.linalg.inv(self.ray_from_board))[0]

    def side(self, places: Array) -> Array:
        """Pixels (n,) that a square measures at each of the places (n, 2), along its shorter side."""
        steps = self.project(places[:, None] + 0.1 * np.eye(2)) - self.project(places)[:, None]
        return 10 * np.linalg.norm(steps, axis=2).min(axis=1)


def fit_plane(lens: Lens, places: Array, pixels: Array, robust: bool = False) -> tuple[Plane, Array] | None:
    """The plane through places (n, 2) seen at pixels (n, 2), and whether (n,) each is within a third of a square."""
    rays = lens.normalise(pixels)
    valid = np.isfinite(rays[:, 0])
    if valid.sum() < 4:
        return None
    known = rays[valid], places[valid].astype(float)
    board_from_ray, _ = cv2.findHomography(*known, cv2.RANSAC * robust, 1 / 3, maxIters=_TRIALS)
    if board_from_ray is None or not np.linalg.cond(board_from_ray) < 1e9:
        return None
    error = cv2.perspectiveTransform(np.nan_to_num(rays)[None], board_from_ray)[0] - places
    return Plane(lens, np.linalg.inv(board_from_ray)), valid & (np.linalg.norm(error, axis=1) < 1 / 3)


def shrunken(image: Array) -> Iterator[tuple[Array, Array]]:
    """The image at each size that is searched, with full contrast, and the size (2,) of its pixels in the image's."""
    for pixels in SEARCH_PIXELS:
        factor = int(np.ceil(np.sqrt(image.size / pixels)))
        size = (max(image.shape[1] // factor, 1), max(image.shape[0] // factor, 1))
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        yield cv2.normalize(small, None, 0, 255, cv2.NORM_MINMAX), np.divide(image.shape[::-1], size)
        if factor == 1:
            return


def grid(columns: int, rows: int) -> Array:
    """Places (rows * columns, 2) one square apart, row by row, around the origin."""
    y, x = np.mgrid[:rows, :columns].reshape(2, -1)
    return np.column_stack([x - (columns - 1) / 2, y - (rows - 1) / 2])


def corners_of(board: Pattern, ids: Array, places: Array, pixels: Array, symmetry: int = 1) -> Corners:
    """The record of places (n, 2), in squares, that were seen at pixels (n, 2)."""
    points = np.column_stack([places * board.square, np.zeros(len(places))])
    return Corners(ids.astype(np.int64), pixels.astype(np.float32), points, symmetry)


def sample(image: Array, plane: Plane, places: Array) -> Array:
    """The grey levels (n, m) of a float32 image at places (n, m, 2) on the board; NaN beyond its edges."""
    pixels = np.nan_to_num(plane.project(places), nan=-9.0).clip(-9.0, 3e4).astype(np.float32)
    inside = ((pixels >= 0) & (pixels <= np.subtract(image.shape[::-1], 1))).all(axis=2)
    return np.where(inside, cv2.remap(image, pixels[..., 0], pixels[..., 1], cv2.INTER_LINEAR), np.nan)
