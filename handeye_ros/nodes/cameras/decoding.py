"""Grey pixels from image messages: by cv_bridge where it works, and by the bag reader's decoder elsewhere."""

from __future__ import annotations

import contextlib
import importlib
import io
from collections.abc import Callable
from typing import Any

from sensor_msgs.msg import CompressedImage, Image

from handeye_ros.formats.common.images import decode_compressed, decode_raw
from handeye_ros.model.rigid import Array

#: cv_bridge would darken 12-bit images in 16 bits, and pass depth off as brightness, so it gets only these.
_BRIDGED = ('mono8', 'rgb8', 'bgr8', 'rgba8', 'bgra8', 'yuv422', 'yuv422_yuy2', 'uyvy', 'yuyv')


class Decoder:
    """Says once, for each encoding, that cv_bridge is not being used."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._failed: set[str] = set()
        try:
            self._bridge = _load_bridge()
        except Exception as error:
            self._bridge = None
            say(f'cv_bridge cannot be used ({error}), so images are decoded without it.')

    def grey(self, message: Image | CompressedImage) -> Array:
        """Pixels (height, width) uint8."""
        if isinstance(message, CompressedImage):
            return decode_compressed(message.data, message.format)
        if self._bridge and message.encoding in _BRIDGED and message.encoding not in self._failed:
            try:
                # cv_bridge may ignore the padding of rows, which would shear the image.
                channels = self._bridge.encoding_to_dtype_with_channels(message.encoding)[1]
                if message.step == message.width * channels:
                    return self._bridge.imgmsg_to_cv2(message, 'mono8').reshape(message.height, message.width).copy()
            except Exception:
                self._failed.add(message.encoding)
                self._say(f'cv_bridge fails on {message.encoding}, so it is decoded without it.')
        return decode_raw(
            message.data, message.height, message.width, message.step, message.encoding, bool(message.is_bigendian)
        )


def _load_bridge() -> Any:
    """Built for another NumPy, cv_bridge imports with only a printed complaint, and crashes on the first image."""
    with contextlib.redirect_stderr(io.StringIO()) as complaints:
        bridge = importlib.import_module('cv_bridge').CvBridge()
        with contextlib.suppress(ModuleNotFoundError):  # a build in pure Python
            importlib.import_module('cv_bridge.boost.cv_bridge_boost')
    if 'numpy' in complaints.getvalue().lower() or '_ARRAY_API' in complaints.getvalue():
        raise ImportError('it was built for another NumPy')
    return bridge
