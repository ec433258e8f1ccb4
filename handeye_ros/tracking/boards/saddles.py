"""Sub-pixel corners of a chequered board, from the symmetry of the pattern about each corner.

Turned half round about a corner, the board looks the same whatever the blur or the exposure. The samples are laid out
on the board and carried into the image, so that perspective and distortion do not bias the result.
"""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.tracking.boards.pattern import Plane

#: Pixels from a corner within which the image is sampled: more would only gather the board's own unevenness.
MAX_RADIUS = 14.0
MIN_RADIUS = 2.5
#: The asymmetry that is left, over the contrast, above which a corner is hidden or is not one.
MAX_ASYMMETRY = 0.25
#: The correlation with four alternating quarters that a corner must reach.
MIN_ALTERNATION = 0.6
_ITERATIONS = 6
_SMOOTHING = 0.8
_SAMPLES = 120
# A sunflower spiral over half the unit disc; the other half is its mirror image.
_ANGLES = np.arange(_SAMPLES) * np.pi * (np.sqrt(5) - 1) / 2 % np.pi
_HALF_DISC = np.sqrt((np.arange(_SAMPLES) + 0.5) / _SAMPLES)[:, None] * np.column_stack(
    [np.cos(_ANGLES), np.sin(_ANGLES)]
)
_QUARTERS = np.sign(_HALF_DISC.prod(axis=1))
_QUARTERS = (_QUARTERS - _QUARTERS.mean()) / _SAMPLES


def refine(image: Array, plane: Plane, places: Array, pixels: Array, squares: float) -> tuple[Array, Array]:
    """The corners (n, 2) near the pixels (n, 2), and whether (n,) each is sound.

    The pattern is symmetric for so many `squares` around each of the places (n, 2).
    """
    side = plane.side(places)
    radius = np.clip(squares * side, MIN_RADIUS, MAX_RADIUS)
    offsets = (radius / side)[:, None, None] * _HALF_DISC
    centres = plane.project(places)[:, None]
    ahead, behind = (plane.project(places[:, None] + sign * offsets) - centres for sign in (1, -1))
    smooth = cv2.GaussianBlur(image.astype(np.float32), (5, 5), _SMOOTHING)
    corners = pixels.astype(float)
    for _ in range(_ITERATIONS):
        (one, one_slope), (other, other_slope) = (_sample(smooth, corners[:, None] + part) for part in (ahead, behind))
        # The last two columns let the light fall off across the window.
        jacobian = np.concatenate([one_slope - other_slope, (one + other)[:, :, None] * _HALF_DISC], axis=2)
        transposed = jacobian.swapaxes(1, 2)
        step = -np.linalg.solve(transposed @ jacobian + 1e-3 * np.eye(4), transposed @ (one - other)[:, :, None])
        corners += np.clip(step[:, :2, 0], -2.0, 2.0)
        if np.abs(step[:, :2]).max() < 0.02:
            break
    asymmetry = (one - other + (jacobian @ step)[:, :, 0]).std(axis=1) / ((one + other).std(axis=1) + 1e-6)
    # The middle of a square is symmetric too, but only at a corner do the quarters alternate.
    quarters = np.abs((one + other) @ _QUARTERS) > MIN_ALTERNATION * (one + other).std(axis=1)
    margin = np.abs(ahead).max(axis=1)
    sound = ((corners >= margin) & (corners + margin <= np.subtract(image.shape[::-1], 1))).all(axis=1)
    sound &= quarters & (asymmetry < MAX_ASYMMETRY) & (np.abs(step[:, :2, 0]).max(axis=1) < 0.1)
    return corners, sound & (np.linalg.norm(corners - pixels, axis=1) < np.maximum(side / 5, 1.5))


def _sample(image: Array, pixels: Array) -> tuple[Array, Array]:
    """The values (n, m) and the gradients (n, m, 2) of a float32 image at pixels (n, m, 2)."""
    x, y = pixels[..., 0].astype(np.float32), pixels[..., 1].astype(np.float32)
    here, right, left, down, up = (
        cv2.remap(image, *at, cv2.INTER_LINEAR)
        for at in ((x, y), (x + 0.5, y), (x - 0.5, y), (x, y + 0.5), (x, y - 0.5))
    )
    return here, np.stack([right - left, down - up], axis=2)
