"""Depth messages and depth files as metres, and whether a topic's depth is aligned to a camera."""

from __future__ import annotations

import struct
from typing import Any

import cv2
import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.images import check_size, is_zstd, pixel_rows, stated_size, unpack_zstd
from handeye_ros.formats.intrinsics.camera_info import CameraInfo
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import TransformTree

_TYPES = {'16uc1': 'u2', 'mono16': 'u2', '32fc1': 'f4', '64fc1': 'f8'}
#: What compressed_depth_image_transport puts before its PNG or RVL: a format, and the two numbers that quantise floats.
_HEADER = struct.Struct('<iff')
_ALIGNING = 'have the driver register it (align_depth.enable on a RealSense, depth_registration on an Orbbec)'
_PNG = b'\x89PNG'
#: Metres and radians within which two frames are one camera's.
_SAME_FRAME = 1e-4
#: The share by which the intrinsics of aligned depth may differ from the images', as K does from P.
_SAME_VIEW = 0.02


def decode_message(message: Any) -> Array:
    """Metres (height, width) float32 from an Image or a CompressedImage; zero or NaN where there is no depth."""
    if hasattr(message, 'format'):
        if not is_zstd(message.format):
            return decode_file(message.data, message.format)
        message = unpack_zstd(message.data)
    kind = _TYPES.get(message.encoding.strip().lower())
    if kind is None:
        cause = f'The encoding {message.encoding!r:.40} is not depth'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'give 16UC1 or 32FC1 images'))
    number = np.dtype(('>' if message.is_bigendian else '<') + kind)
    rows = pixel_rows(message.data, message.height, message.width, message.step, number.itemsize, message.encoding)
    return _metres(np.ascontiguousarray(rows).view(number))


def decode_file(data: Any, format: str = '') -> Array:
    """Metres (height, width) float32 from a 16-bit PNG in millimetres, a float TIFF, or a compressedDepth message."""
    buffer, format = np.frombuffer(data, np.uint8), format.strip().lower()
    headed = 'rvl' in format or buffer[_HEADER.size :][:4].tobytes() == _PNG
    packed = buffer[_HEADER.size :] if headed else buffer
    if stated := stated_size(packed.data):
        check_size(*stated)
    try:
        pixels = _unpack_rvl(packed) if 'rvl' in format else cv2.imdecode(packed, cv2.IMREAD_UNCHANGED)
    except (cv2.error, ValueError, IndexError):
        pixels = None
    if pixels is None or pixels.ndim != 2 or pixels.dtype not in (np.uint16, np.float32):
        raise HandEyeError(
            Input.IMAGE_UNUSABLE('A depth image cannot be decoded as one', 'use whole 16-bit PNGs in millimetres')
        )
    if headed and format.startswith('32fc1'):
        _, gain, bias = _HEADER.unpack_from(buffer.data)
        with np.errstate(all='ignore'):
            return np.where(pixels > 0, gain / (pixels.astype(np.float32) - bias), np.nan).astype(np.float32)
    return _metres(pixels)


def _unpack_rvl(packed: Array) -> Array:
    """Wilson's run-length and variable-length code, after the width and the height, as (height, width) uint16.

    Its numbers have three bits a nibble, the lowest first, and the fourth says that more follow. They count a run of
    holes, then a run of pixels, and give each of those as its step from the last, with the sign in the lowest bit.
    """
    words = np.frombuffer(packed, '<u4', len(packed) // 4)
    width, height = int(words[0]), int(words[1])
    check_size(width, height)
    nibbles = ((words[2:, None] >> np.arange(28, -1, -4, dtype=np.uint32)) & 15).ravel().astype(np.int64)
    starts = np.flatnonzero(np.append(True, nibbles[:-1] < 8))
    places = np.arange(len(nibbles)) - np.repeat(starts, np.diff(starts, append=len(nibbles)))
    numbers = np.add.reduceat((nibbles & 7) << 3 * np.minimum(places, 11), starts)
    is_step, runs, at, done = np.ones(len(numbers), bool), [], 0, 0
    while done < width * height:
        holes, filled = numbers[at : at + 2].tolist()
        is_step[at : at + 2] = False
        runs += [holes, filled]
        at, done = at + 2 + filled, done + holes + filled
    if done > width * height:
        raise ValueError
    steps, pixels = numbers[:at][is_step[:at]], np.zeros(done, np.uint16)
    pixels[np.repeat(np.arange(len(runs)) % 2 == 1, runs)] = np.cumsum((steps >> 1) ^ -(steps & 1))
    return pixels.reshape(height, width)


def misalignment(topic: str, depth_frame: str, image_frame: str, tree: TransformTree) -> Finding | None:
    """The warning for depth that is seen from another place than the images, or None if it is aligned."""
    depth_frame, image_frame = depth_frame.lstrip('/'), image_frame.lstrip('/')
    if 'unaligned' in topic:  # an Orbbec stamps this with the colour camera's frame too
        return Input.DEPTH_UNALIGNED(f'The depth on {topic} is not aligned, and is left out', _ALIGNING)
    try:
        if depth_frame in (image_frame, ''):
            return None
        if max(rigid.difference(tree.lookup(image_frame, depth_frame), np.eye(4))) < _SAME_FRAME:
            return None
    except HandEyeError:
        pass
    return Input.DEPTH_UNALIGNED(
        f'The depth on {topic} is in the frame {depth_frame} and the images are in {image_frame}, so it is not '
        'aligned and is left out',
        _ALIGNING,
    )


def other_view(topic: str, depth: CameraInfo, images: CameraInfo) -> Finding | None:
    """The warning for depth whose CameraInfo has another field of view than the images', wherever TF puts it."""

    def view(matrix: Array, info: CameraInfo) -> Array:
        return (matrix[[0, 1, 0, 1], [0, 1, 2, 2]] + [0, 0, 0.5, 0.5]) / np.maximum([info.width, info.height] * 2, 1)

    own = [view(matrix, images) for matrix in (images.matrix, images.projection) if matrix is not None]
    theirs = [view(matrix, depth) for matrix in (depth.matrix, depth.projection) if matrix is not None]
    if any(np.allclose(one, other, rtol=_SAME_VIEW) for one in own for other in theirs):
        return None
    cause = f'The depth on {topic} has other intrinsics than the images, so it is not aligned and is left out'
    return Input.DEPTH_UNALIGNED(cause, _ALIGNING)


def _metres(pixels: Array) -> Array:
    if pixels.dtype.kind == 'f':
        return pixels.astype(np.float32)
    return np.where(pixels == 0xFFFF, np.float32(0), pixels * np.float32(1e-3))  # some sensors saturate a hole
