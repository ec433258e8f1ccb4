"""SIFT keypoints, for matching views that are far apart."""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.model.records import Features
from handeye_ros.model.rigid import Array

#: Images are shrunk to this share of their pixels, within these limits. SIFT doubles them again, and its cost is in
#: proportion.
WORKING_SHARE, WORKING_PIXELS = 0.2, (640 * 480, 500_000)
#: Matching costs the square of this.
MAX_FEATURES = 1200
#: A quarter of OpenCV's default: work cells are plain, and the quota already keeps the best.
CONTRAST_THRESHOLD = 0.01
#: OpenCV's SIFT doubles the image without keeping pixel centres, which moves every keypoint by this much.
_DOUBLING_SHIFT = 0.25
#: Pixels of blur at which the finest keypoints are found: SIFT's 1.6, one layer of three up, in the doubled image.
_FINEST_BLUR = 1.6 * 2 ** (1 / 3) / 2
#: Cells along the image's longer side, among which the quota is shared so that no pattern takes it all.
_CELLS = 8


def working_scale(width: int, height: int) -> float:
    """Image pixels per pixel that the detector works on; keypoint errors are in proportion."""
    pixels = width * height
    return max(1.0, float(np.sqrt(pixels / np.clip(WORKING_SHARE * pixels, *WORKING_PIXELS))))


def detect(image: Array, count: int = MAX_FEATURES, scale: float | None = None) -> Features:
    """The keypoints of a grey image (height, width), with RootSIFT descriptors of length 512."""
    height, width = image.shape
    scale = scale or working_scale(width, height)
    size = (max(1, round(width / scale)), max(1, round(height / scale)))
    small = _lift_shadows(cv2.resize(image, size, interpolation=cv2.INTER_AREA))
    keypoints = cv2.SIFT_create(contrastThreshold=CONTRAST_THRESHOLD).detect(small, None)
    table = np.array([(*point.pt, point.size, point.angle, point.response) for point in keypoints]).reshape(-1, 5)
    chosen = _spread_out(table, max(size) / _CELLS)[:count]
    table, descriptors = table[chosen], np.zeros((0, 128), np.float32)
    if len(chosen):
        descriptors = cv2.SIFT_create(sigma=_FINEST_BLUR).compute(small, [_halved(keypoints[row]) for row in chosen])[1]
    root = np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1.0))
    pixels = (table[:, :2] - _DOUBLING_SHIFT + 0.5) * (width / size[0], height / size[1]) - 0.5
    return Features(
        pixels.astype(np.float32),
        (table[:, 2] * scale).astype(np.float32),
        np.radians(table[:, 3]).astype(np.float32),
        np.minimum(np.rint(512 * root), 255).astype(np.uint8),
    )


def _halved(keypoint: cv2.KeyPoint) -> cv2.KeyPoint:
    """The keypoint in a pyramid that starts at _FINEST_BLUR, where it has the same blur on a quarter of the pixels.

    OpenCV keeps the octave as a signed byte at the bottom of `octave`, and the layer in the byte above.
    """
    octave, layer = keypoint.octave & 0xFF, (keypoint.octave >> 8) & 0xFF
    keypoint.octave = (octave + 1) & 0xFF | (layer - 1) << 8
    return keypoint


def _spread_out(table: Array, cell_size: float) -> Array:
    """The rows to keep: strong ones, but each counts for less the more stronger ones share its part of the image."""
    cell = (table[:, 0] // cell_size) * (_CELLS + 1) + table[:, 1] // cell_size
    order = np.lexsort((*table[:, :4].T, -table[:, 4], cell))  # a full key: OpenCV's order depends on its threads
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return order[np.argsort(-table[order, 4] / (rank + 1), kind='stable')]


def _lift_shadows(image: Array) -> Array:
    """Scale to the full range and take the square root, so that dark parts compete with bright ones."""
    white = max(float(np.percentile(image[::4, ::4], 99.5)), 16.0)
    table = 255 * np.sqrt(np.minimum(np.arange(256) / white, 1.0))
    return cv2.LUT(image, np.rint(table).astype(np.uint8))
