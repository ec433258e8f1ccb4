"""What can be wrong with images, for the tracker and the scene watcher."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.tracking import Tracking
from handeye_ros.model.limits import Limit
from handeye_ros.model.records import Frame
from handeye_ros.tracking.pyramid import MIN_SIZE, Pyramid

#: Pixels of the largest image taken, above an 8K frame.
MAX_PIXELS = Limit.PIXELS.most
#: Mean grey level below which poor tracking is put down to darkness.
DARK = 20.0

TOO_DARK = Tracking.IMAGES_TOO_DARK(
    'The images are too dark to track', 'remove the lens cap, add light, or raise the exposure'
)
TOO_PLAIN = Tracking.IMAGES_TOO_PLAIN(
    'The images are blank or have too little texture',
    'point the camera at something with detail, such as a printed page, and check its focus and exposure',
)
NO_BOARD = Tracking.BOARD_NOT_FOUND(
    'The board has not been found in any image',
    "bring all of it into view, and check the counts (a chessboard's inner corners, a ChArUco board's squares) "
    'and the dictionary',
)
PLAIN_ARM = Tracking.IMAGES_TOO_PLAIN(
    'The fixed camera sees too little texture that moves',
    'let the gripper hold a textured object or a board, and bring it closer to the camera',
)


def too_plain(pyramid: Pyramid) -> Finding:
    """Why a blank image cannot be tracked."""
    if min(pyramid.width, pyramid.height) < MIN_SIZE:
        return Tracking.BAD_IMAGE('The images are too small to track', f'use at least {MIN_SIZE} pixels each way')
    return TOO_DARK if pyramid.brightness < DARK else TOO_PLAIN


def check_frame(frame: Frame) -> None:
    """Refuse an image that is not what its record says."""
    image, lens = frame.image, frame.lens
    if image.ndim != 2 or image.dtype != np.uint8:
        raise _bad(f'The image is {image.dtype} of shape {image.shape}', 'give one channel of 8 bits')
    height, width = image.shape
    if image.size > MAX_PIXELS:
        raise _bad(f'The image is {width}x{height}, over {MAX_PIXELS // 10**6} megapixels', 'scale it down')
    if (width, height) != (lens.width, lens.height):
        raise _bad(
            f'The image is {width}x{height} but its intrinsics are for {lens.width}x{lens.height}',
            'give the CameraInfo of this resolution',
        )
    if not math.isfinite(frame.stamp):
        raise _bad("An image's stamp is not a number", 'correct the stamps')


def _bad(message: str, remedy: str) -> HandEyeError:
    return HandEyeError(Tracking.BAD_IMAGE(message, remedy))
