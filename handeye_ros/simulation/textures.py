"""Procedural grey textures, and their prefiltered smaller copies."""

from __future__ import annotations

from functools import lru_cache

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream

#: Each level has texels this many times larger than the level before.
LEVEL_RATIO = 2**0.5
#: The blur of every level, in its own texels: wide enough that bilinear sampling shifts no edge.
_BLUR = 0.8


class Texture:
    """An image that covers a rectangle edge to edge, at any coarseness across and down."""

    def __init__(self, image: Array) -> None:
        self.image = image
        self._levels: dict[tuple[int, int], Array] = {}

    def level(self, across: int, down: int) -> Array:
        """The image (rows, columns) uint8 with texels LEVEL_RATIO**across wider and LEVEL_RATIO**down taller."""
        if (across, down) not in self._levels:
            self._levels[across, down] = self._shrink(across, down)
        return self._levels[across, down]

    def _shrink(self, across: int, down: int) -> Array:
        source, blur = self.image, 0.0
        if min(across, down) >= 2:  # blurring the full image that widely would be slow
            source, blur = self.level(across - 2, down - 2), _BLUR
        full = np.array(self.image.shape[::-1])
        size = np.maximum(np.round(full / LEVEL_RATIO ** np.array([across, down])), 1).astype(int)
        sigma = np.sqrt(np.maximum((_BLUR * np.array(source.shape[::-1]) / size) ** 2 - blur**2, 0.01))
        blurred = cv2.GaussianBlur(source, (0, 0), sigmaX=float(sigma[0]), sigmaY=float(sigma[1]))
        return cv2.resize(blurred, (int(size[0]), int(size[1])), interpolation=cv2.INTER_LINEAR)


@lru_cache(maxsize=2)
def clutter(name: str, size: int, darkest: int, brightest: int) -> Texture:
    """Overlapping scraps of every size from 5 to 250 texels, with grain: much like a real scene at any distance."""
    random = stream(name)
    count = size * size // 400
    radii = np.sort(np.minimum(5.0 / np.sqrt(random.uniform(size=count)), 250.0) * random.uniform(0.8, 1.2, count))
    radii = radii[::-1][np.argsort(np.arange(count) * random.uniform(0.3, 1.0, count))]  # large ones mostly beneath
    turns = random.uniform(0, 2 * np.pi, (count, 1)) + np.arange(4) * np.pi / 2 + random.uniform(-0.6, 0.6, (count, 4))
    outlines = radii[:, None, None] * np.stack([np.cos(turns), np.sin(turns)], axis=-1)
    outlines = (outlines + random.uniform(0, size, (count, 1, 2))).astype(np.int32)
    image = np.full((size, size), (darkest + brightest) // 2, np.uint8)
    for outline, grey in zip(outlines, random.integers(darkest, brightest, count).tolist(), strict=True):
        cv2.fillConvexPoly(image, outline, grey)
    grain = np.zeros((2, 2), np.float32)
    for cell, strength in ((256, 8.0), (64, 6.0), (16, 5.0), (4, 5.0)):
        shape = (size // cell, size // cell)
        grain = cv2.resize(grain, shape) + strength * random.standard_normal(shape, dtype=np.float32)
    return Texture(cv2.add(image, cv2.resize(grain.astype(np.int16), (size, size)), dtype=cv2.CV_8U))


@lru_cache(maxsize=1)
def plain(size: int) -> Texture:
    """A pale top with a faint pattern, and a speck here and there."""
    random, image = stream('specks'), cv2.convertScaleAbs(clutter('table', size, 30, 150).image, alpha=0.1, beta=160)
    for x, y, radius, grey in random.integers([0, 0, 1, 60], [size, size, 5, 150], (size * size // 8000, 4)).tolist():
        cv2.circle(image, (x, y), radius, grey, -1)
    return Texture(image)


def wrapping(random: np.random.Generator, texels: Array, shade: float) -> Texture:
    """A random cut, of this many texels (2,) across and down, from one large sheet."""
    sheet = clutter('wrapping', 2048, 100, 225).image
    width, height = np.minimum(texels.astype(int), len(sheet) - 1)
    left, top = random.integers(0, len(sheet) - width), random.integers(0, len(sheet) - height)
    return Texture(cv2.convertScaleAbs(sheet[top : top + height, left : left + width], alpha=float(shade)))


def chessboard(corners: tuple[int, int]) -> Texture:
    """A board with this many inner corners across and down, in a white margin one square wide."""
    across, down = np.meshgrid(np.arange(corners[0] + 1), np.arange(corners[1] + 1))
    squares = np.pad(np.where((across + down) % 2, 225, 25), 1, constant_values=225)
    return Texture(np.kron(squares, np.ones((64, 64))).astype(np.uint8))
