"""Choosing well-spread corners."""

from __future__ import annotations

import cv2
import numpy as np
from scipy.spatial import cKDTree

from handeye_ros.model.rigid import Array

#: Spacings across the squares among which points are shared out evenly.
REGION = 4.0


def corner_strength(detail: Array) -> Array:
    """The RMS gradient in the weakest direction around each pixel of a uint8 image, in grey levels per pixel."""
    # OpenCV scales the gradients of an 8-bit image by 2 / 255.
    return cv2.sqrt(cv2.max(cv2.cornerMinEigenVal(detail, 5), 0.0)) * (255 / 2)


def best_in_cells(strength: Array, cell: int, margin: int) -> tuple[Array, Array]:
    """The strongest pixel (n, 2) as x, y in each square cell, `margin` from the border, and its strength (n,)."""
    rows, columns = (max((size - 2 * margin) // cell, 0) for size in strength.shape)
    top, left = (strength.shape[0] - rows * cell) // 2, (strength.shape[1] - columns * cell) // 2
    inner = strength[top : top + rows * cell, left : left + columns * cell]
    cells = inner.reshape(rows, cell, columns, cell).swapaxes(1, 2).reshape(rows * columns, cell * cell)
    best, index = cells.argmax(axis=1), np.arange(rows * columns)
    x = left + index % max(columns, 1) * cell + best % cell
    y = top + index // max(columns, 1) * cell + best // cell
    return np.column_stack([x, y]), cells[index, best]


def spread(pixels: Array, taken: Array, spacing: float) -> Array:
    """Indices of the pixels (n, 2) that are `spacing` from all those taken (m, 2) and from every earlier one chosen."""
    free = np.flatnonzero(cKDTree(taken).query(pixels, distance_upper_bound=spacing)[0] >= spacing)
    pairs = cKDTree(pixels[free]).query_pairs(spacing, output_type='ndarray')
    chosen = [True] * len(free)
    for earlier, later in pairs[np.argsort(pairs[:, 0], kind='stable')].tolist():
        if chosen[earlier]:
            chosen[later] = False
    return free[np.array(chosen, dtype=bool)]


def regions(pixels: Array, spacing: float) -> Array:
    """A number (n,) for the square, REGION spacings wide, in which each of the pixels (n, 2) lies."""
    cells = np.floor(pixels / (REGION * spacing)).astype(np.int64)
    return cells[:, 1] * 2**16 + cells[:, 0]


def crowding(pixels: Array, spacing: float) -> Array:
    """How many (n,) earlier pixels lie in the same region as each of the pixels (n, 2)."""
    region = regions(pixels, spacing)
    order = np.argsort(region, kind='stable')
    rank = np.empty(len(order), dtype=int)
    rank[order] = np.arange(len(order)) - np.searchsorted(region[order], region[order])
    return rank
