"""SIFT keypoints, for matching views that are far apart."""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.geometry.rigid import Array
from handeye_ros.records import Features

#: Images are shrunk to this many pixels. SIFT doubles them again, and its cost is in proportion.
WORKING_PIXELS = 400_000
#: Matching costs the square of this.
MAX_FEATURES = 1500
#: A quarter of OpenCV's default: work cells are plain, and the quota already keeps the best.
CONTRAST_THRESHOLD = 0.01
#: OpenCV's SIFT doubles the image without keeping pixel centres, which moves every keypoint by this much.
_DOUBLING_SHIFT = 0.25


def working_scale(width: int, height: int) -> float:
    """Image pixels per pixel that the detector works on; keypoint errors are in proportion."""
    return max(1.0, float(np.sqrt(width * height / WORKING_PIXELS)))


def detect(image: Array) -> Features:
    """The keypoints of a grey image (height, width), with RootSIFT descriptors of length 512."""
    height, width = image.shape
    scale = working_scale(width, height)
    size = (max(1, round(width / scale)), max(1, round(height / scale)))
    small = _lift_shadows(cv2.resize(image, size, interpolation=cv2.INTER_AREA))
    sift = cv2.SIFT_create(nfeatures=MAX_FEATURES, contrastThreshold=CONTRAST_THRESHOLD)
    keypoints, descriptors = sift.detectAndCompute(small, None)
    if descriptors is None:
        descriptors = np.zeros((0, 128), np.float32)
    table = np.array([(*point.pt, point.size, point.angle) for point in keypoints]).reshape(-1, 4)
    order = np.lexsort(table.T)  # OpenCV's order depends on its threads
    table, descriptors = table[order], descriptors[order]
    root = np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1.0))
    pixels = (table[:, :2] - _DOUBLING_SHIFT + 0.5) * (width / size[0], height / size[1]) - 0.5
    return Features(
        pixels.astype(np.float32),
        (table[:, 2] * scale).astype(np.float32),
        np.radians(table[:, 3]).astype(np.float32),
        np.minimum(np.rint(512 * root), 255).astype(np.uint8),
    )


def _lift_shadows(image: Array) -> Array:
    """Stretch to the full range and take the square root, so that dark parts compete with bright ones."""
    white = max(float(np.percentile(image[::4, ::4], 99.5)), 16.0)
    table = 255 * np.sqrt(np.minimum(np.arange(256) / white, 1.0))
    return cv2.LUT(image, np.rint(table).astype(np.uint8))
