"""Image messages and image files, as grey pixels."""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import read_bytes
from handeye_ros.formats.common.optional import ZSTD_MAGIC, zstd
from handeye_ros.model.limits import Limit
from handeye_ros.model.rigid import Array

DEPTH_ENCODINGS = ('16uc1', '32fc1', '64fc1')

# OpenCV names a Bayer pattern by its second row, ROS by its first.
_BAYER = {
    'rggb': cv2.COLOR_BayerBG2GRAY,
    'bggr': cv2.COLOR_BayerRG2GRAY,
    'gbrg': cv2.COLOR_BayerGR2GRAY,
    'grbg': cv2.COLOR_BayerGB2GRAY,
}
_COLOURS = {
    'mono': (1, None),
    'rgb': (3, cv2.COLOR_RGB2GRAY),
    'bgr': (3, cv2.COLOR_BGR2GRAY),
    'rgba': (4, cv2.COLOR_RGBA2GRAY),
    'bgra': (4, cv2.COLOR_BGRA2GRAY),
    **{f'bayer_{pattern}': (1, code) for pattern, code in _BAYER.items()},
}
#: Channels, bytes a channel, and the conversion to grey. The planar YUV formats begin with their grey plane.
_LAYOUTS: dict[str, tuple[int, int, int | None]] = {
    **{f'{name}{8 * size}': (count, size, code) for name, (count, code) in _COLOURS.items() for size in (1, 2)},
    **dict.fromkeys(('8uc1', 'nv12', 'nv21', 'nv24'), (1, 1, None)),
    **dict.fromkeys(('yuv422', 'uyvy'), (2, 1, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(('yuv422_yuy2', 'yuyv'), (2, 1, cv2.COLOR_YUV2GRAY_YUY2)),
    '8uc3': (3, 1, cv2.COLOR_BGR2GRAY),
    '8uc4': (4, 1, cv2.COLOR_BGRA2GRAY),
}
_ZSTD_HEADER = struct.Struct('<II?II')  # height, width, is_bigendian, step, and the length of the encoding that follows
_ZLIB_OR_GZIP = zlib.MAX_WBITS + 32
_JPEG_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def is_depth(encoding: str) -> bool:
    """Whether an Image's encoding or a CompressedImage's format holds distances."""
    encoding = encoding.strip().lower()
    return 'depth' in encoding or encoding.startswith(DEPTH_ENCODINGS)


class Raw(NamedTuple):
    """The fields of a sensor_msgs/Image."""

    data: Any
    height: int
    width: int
    step: int
    encoding: str
    is_bigendian: bool


def is_zstd(format: str) -> bool:
    """Whether a CompressedImage's format is that of image_transport's zstd plugin."""
    return format.strip().lower() == 'zstd'


def unpack_zstd(data: Any, pixels: bool = True) -> Raw:
    """The Image that the zstd plugin packed. Despite its name, its first releases compress with zlib."""
    packed = np.frombuffer(data, np.uint8).data
    try:
        height, width, big, step, length = _ZSTD_HEADER.unpack_from(packed)
        encoding, body = bytes(packed[_ZSTD_HEADER.size :][:length]).decode(), packed[_ZSTD_HEADER.size + length :]
        check_size(width, height)
        if not pixels:
            return Raw(b'', height, width, step, encoding, big)
        unpacker = zstd().ZstdDecompressor() if body[:4] == ZSTD_MAGIC else zlib.decompressobj(_ZLIB_OR_GZIP)
        size = min(height * (step or 8 * width), Limit.FILE.most)
        return Raw(unpacker.decompress(body, size), height, width, step, encoding, big)
    except HandEyeError:
        raise
    except Exception:  # each library has errors of its own
        raise HandEyeError(Input.IMAGE_UNUSABLE('A zstd image cannot be unpacked', 'record the raw topic')) from None


def decode_raw(data: Any, height: int, width: int, step: int, encoding: str, is_bigendian: bool = False) -> Array:
    """Grey pixels (height, width) uint8 from the fields of a sensor_msgs/Image."""
    _refuse_depth(encoding)
    layout = _LAYOUTS.get(encoding.strip().lower())
    if layout is None:
        cause = f'The image encoding {encoding!r:.40} is not supported'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'use mono, RGB, BGR, Bayer or YUV 4:2:2 images'))
    channels, size, conversion = layout
    pixels = pixel_rows(data, height, width, step, channels * size, encoding)
    if size == 2:
        pixels = np.ascontiguousarray(pixels).view('>u2' if is_bigendian else '<u2').astype(np.uint16, copy=False)
    if conversion is None:
        return to_eight_bits(pixels.copy())
    return to_eight_bits(_convert(pixels.reshape(height, width, channels), conversion))


def pixel_rows(data: Any, height: int, width: int, step: int, pixel_bytes: int, encoding: str) -> Array:
    """The bytes (height, width * pixel_bytes) of an Image's rows, without their padding."""
    check_size(width, height)
    buffer, row = np.frombuffer(data, np.uint8), width * pixel_bytes
    step = step or row
    if step < row or len(buffer) < step * height:
        cause = f'An image of {len(buffer)} bytes in rows of {step} cannot be {width}x{height} {encoding}'
        raise HandEyeError(Input.IMAGE_UNUSABLE(cause, 'check the camera driver'))
    return buffer[: step * height].reshape(height, step)[:, :row]


def decode_compressed(data: Any, format: str = '') -> Array:
    """Grey pixels (height, width) uint8 from a sensor_msgs/CompressedImage, or from an image file's bytes.

    The EXIF orientation is ignored, since intrinsics describe the sensor and not how it was held.
    """
    if is_zstd(format):
        return decode_raw(*unpack_zstd(data))
    _refuse_depth(format)
    buffer = np.frombuffer(data, np.uint8)
    if stated := stated_size(buffer.data):
        check_size(*stated)
    try:
        pixels = cv2.imdecode(buffer, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION)
    except cv2.error:
        pixels = None
    if pixels is None or pixels.ndim != 2 or pixels.dtype not in (np.uint8, np.uint16):
        kind = f' ({format.strip():.40})' if format.strip() else ''
        raise HandEyeError(
            Input.IMAGE_UNUSABLE(f'A compressed image{kind} cannot be decoded', 'use complete JPEG or PNG images')
        )
    check_size(pixels.shape[1], pixels.shape[0])
    mosaic = re.match(r'bayer_(rggb|bggr|gbrg|grbg)', format)
    if mosaic and not re.search(r'compressed (bgr|rgb)', format):
        pixels = _convert(pixels, _BAYER[mosaic[1]])
    return to_eight_bits(pixels)


def read_decoded(path: Path, decode: Callable[[bytes], Array] = decode_compressed) -> Array:
    """An image file's pixels. An error names the file."""
    data = read_bytes(path)
    try:
        return decode(data)
    except HandEyeError as error:
        cause = error.finding.message
        raise HandEyeError(replace(error.finding, message=f'{path}: {cause[0].lower()}{cause[1:]}')) from None


def to_eight_bits(pixels: Array) -> Array:
    """uint8 from uint8 or uint16 pixels. Many cameras fill only the low 10, 12 or 14 of their 16 bits."""
    if pixels.dtype == np.uint8:
        return pixels
    used = int(np.bitwise_or.reduce(pixels, axis=None))
    bits = max(8, used.bit_length() + used.bit_length() % 2) if used & 0b11 else 16
    return (pixels >> (bits - 8)).astype(np.uint8)


def _convert(pixels: Array, conversion: int) -> Array:
    try:
        return cv2.cvtColor(pixels, conversion)
    except cv2.error:
        cause = f'An image of {pixels.shape[1]}x{pixels.shape[0]} does not fit its encoding'
        raise HandEyeError(Input.IMAGE_UNUSABLE(cause, 'check the camera driver')) from None


def _refuse_depth(encoding: str) -> None:
    if is_depth(encoding):
        cause = f'These are depth images ({encoding:.40})'
        raise HandEyeError(Input.BAD_SETTING(cause, 'choose a colour, grey or infrared image topic'))


def check_size(width: int, height: int) -> None:
    """Refuse an image that is empty or huge."""
    if min(width, height) <= 0:
        raise HandEyeError(Input.IMAGE_UNUSABLE(f'An image is empty ({width}x{height})', 'check the camera driver'))
    Limit.PIXELS.require(width * height, f'An image of {width}x{height}')


def stated_size(data: memoryview) -> tuple[int, int] | None:
    """The width and height in a PNG's or JPEG's header, to refuse a huge image before it is decoded."""
    if data[:4] == b'\x89PNG' and len(data) >= 24:
        return struct.unpack_from('>II', data, 16)
    at = 2 if data[:2] == b'\xff\xd8' else len(data)
    while at + 9 <= len(data) and data[at] == 0xFF:
        marker, length, _, height, width = struct.unpack_from('>BHBHH', data, at + 1)
        if marker in _JPEG_FRAME_MARKERS:
            return width, height
        at += 1 if marker == 0xFF else 2 + length
    return None
