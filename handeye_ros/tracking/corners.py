"""Choosing well-spread corners."""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.geometry.rigid import Array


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
    free = np.flatnonzero(~close(pixels, taken, spacing).any(axis=1))
    crowded = np.triu(close(pixels[free], pixels[free], spacing), 1)
    chosen = np.ones(len(free), dtype=bool)
    for index in np.flatnonzero(crowded.any(axis=1)):
        if chosen[index]:
            chosen &= ~crowded[index]
    return free[chosen]


def close(pixels: Array, others: Array, distance: float) -> Array:
    """Whether (n, m) each of the pixels (n, 2) is within a distance of each of the others (m, 2)."""
    pixels, others = pixels.astype(np.float32), others.astype(np.float32)
    x, y = pixels[:, :1] - others[:, 0], pixels[:, 1:] - others[:, 1]
    return x * x + y * y < distance * distance
