"""One image at the three sizes that tracking uses. Pixel (x, y) of a level lies at (x, y) times its step."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.tracking.corners import corner_strength

#: Most pixels of the level on which points are measured. Larger images gain more from halved noise than from detail.
FINE_PIXELS = 1_000_000
#: Fewest pixels of a fine level that is halved once, and twice, for following points from frame to frame.
HALVED_PIXELS = 120_000, 750_000
#: Most pixels of the level on which an image is compared with the one before.
COARSE_PIXELS = 40_000
#: Pixels of Gaussian blur on the fine level: enough to make interpolation errors smaller than the noise.
SMOOTHING = 0.8
#: Grey levels of coarse detail, RMS, below which an image shows nothing; sensor noise alone stays under it.
BLANK_CONTRAST = 0.8
#: Pixels; a smaller image has no room for a patch.
MIN_SIZE = 48
PREVIEW_WIDTH = 320
_PREVIEW_QUALITY = 70
_BACKGROUND_WINDOW = (15, 15)


class Pyramid:
    """The levels of a grey image (height, width) uint8, each made when first needed."""

    def __init__(self, image: Array, small_parts: bool = False) -> None:
        """With `small_parts`, a small image is doubled, so that a patch fits on something as thin as a gripper."""
        doubled = small_parts and min(image.shape) >= MIN_SIZE and image.size < HALVED_PIXELS[0]
        self._levels = [_doubled(image) if doubled else np.ascontiguousarray(image)]
        while self._levels[-1].size > COARSE_PIXELS:
            self._levels.append(cv2.pyrDown(self._levels[-1]))
        self._fine = next(index for index, level in enumerate(self._levels) if level.size <= FINE_PIXELS)
        self._middle = self._fine + sum(self._levels[self._fine].size >= least for least in HALVED_PIXELS)
        #: Image pixels per fine pixel; fine pixels per middle pixel, and per coarse pixel.
        self.fine_step = 0.5 if doubled else 2**self._fine
        self.middle_step = 2 ** (self._middle - self._fine)
        self.coarse_step = 2 ** (len(self._levels) - 1 - self._fine)
        self.height, self.width = self._levels[self._fine].shape
        self.smallest = self._levels[-1]
        self.brightness = float(cv2.mean(self.smallest)[0])
        #: What `middle` and `coarse` multiply the grey levels by, so that exposure does not change them.
        self.gain = 200.0 / min(max(self.brightness, 25.0), 200.0)

    @cached_property
    def fine(self) -> Array:
        """The smoothed level on which points are measured, float32."""
        return cv2.GaussianBlur(self._levels[self._fine].astype(np.float32), (5, 5), SMOOTHING)

    @cached_property
    def middle(self) -> Array:
        """The detail of the level on which points are followed, uint8 around 128."""
        return self._detail(self._levels[self._middle])

    @cached_property
    def coarse(self) -> Array:
        """The detail of the smallest level, uint8 around 128."""
        return self._detail(self.smallest)

    @cached_property
    def middle_strength(self) -> Array:
        """The corner strength of `middle`."""
        return corner_strength(self.middle)

    @cached_property
    def coarse_strength(self) -> Array:
        """The corner strength of `coarse`."""
        return corner_strength(self.coarse)

    @cached_property
    def contrast(self) -> float:
        """Grey levels of coarse detail, RMS."""
        return float(cv2.meanStdDev(cv2.blur(self.coarse, (3, 3)))[1][0, 0]) / self.gain

    @property
    def blank(self) -> bool:
        """Whether there is nothing to track or match."""
        return min(self.height, self.width) < MIN_SIZE or self.contrast < BLANK_CONTRAST

    @cached_property
    def sharpness(self) -> float:
        """Fine detail over coarse detail, so that blur lowers it and a plainer scene does not."""
        level = self._levels[self._middle]
        # Noise must not pass for detail, so a level that was never shrunk is smoothed.
        curvature = cv2.Laplacian(level if self._middle else cv2.GaussianBlur(level, (5, 5), 1.0), cv2.CV_16S)
        return float(cv2.meanStdDev(curvature)[1][0, 0]) / max(self.contrast, BLANK_CONTRAST)

    def prepare(self) -> None:
        """Make now what every frame of a video needs, so that another thread than the tracker's can do it."""
        if not self.blank:
            _ = self.middle, self.coarse_strength, self.sharpness, self.fine

    def preview(self) -> bytes:
        """A small JPEG of the whole image."""
        height, width = self._levels[0].shape
        small = next((level for level in self._levels[::-1] if level.shape[1] >= PREVIEW_WIDTH), self._levels[0])
        if small.shape[1] > PREVIEW_WIDTH:
            size = (PREVIEW_WIDTH, max(1, round(height * PREVIEW_WIDTH / width)))
            small = cv2.resize(small, size, interpolation=cv2.INTER_AREA)
        return bytes(cv2.imencode('.jpg', small, [cv2.IMWRITE_JPEG_QUALITY, _PREVIEW_QUALITY])[1])

    def _detail(self, level: Array) -> Array:
        return cv2.addWeighted(level, self.gain, cv2.blur(level, _BACKGROUND_WINDOW), -self.gain, 128.0)


def _doubled(image: Array) -> Array:
    size, flags = (2 * image.shape[1], 2 * image.shape[0]), cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(image, np.eye(2, 3) / 2, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
