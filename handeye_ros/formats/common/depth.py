"""Depth messages and depth files as metres, and whether a topic's depth is aligned to a camera."""

from __future__ import annotations

import struct
from typing import Any

import cv2
import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.images import check_size, pixel_rows, stated_size
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import TransformTree

_TYPES = {'16uc1': 'u2', 'mono16': 'u2', '32fc1': 'f4', '64fc1': 'f8'}
#: What compressed_depth_image_transport puts before its PNG: a format, and the two numbers that quantise floats.
_HEADER = struct.Struct('<iff')
_PNG = b'\x89PNG'
#: Metres and radians within which two frames are one camera's.
_SAME_FRAME = 1e-4


def decode_message(message: Any) -> Array:
    """Metres (height, width) float32 from an Image or a CompressedImage; zero or NaN where there is no depth."""
    if hasattr(message, 'format'):
        return decode_file(message.data, message.format)
    kind = _TYPES.get(message.encoding.strip().lower())
    if kind is None:
        raise HandEyeError(
            Input.FORMAT_UNSUPPORTED(
                f'The encoding {message.encoding!r:.40} is not depth', 'give 16UC1 or 32FC1 images'
            )
        )
    number = np.dtype(('>' if message.is_bigendian else '<') + kind)
    rows = pixel_rows(message.data, message.height, message.width, message.step, number.itemsize, message.encoding)
    return _metres(np.ascontiguousarray(rows).view(number))


def decode_file(data: Any, format: str = '') -> Array:
    """Metres (height, width) float32 from a 16-bit PNG in millimetres, a float TIFF, or a compressedDepth message."""
    buffer, format = np.frombuffer(data, np.uint8), format.strip().lower()
    if 'rvl' in format:
        raise HandEyeError(
            Input.FORMAT_UNSUPPORTED(
                'The depth is compressed as RVL', "set the transport's format to png, or use the raw topic"
            )
        )
    headed = buffer[_HEADER.size :][:4].tobytes() == _PNG
    packed = buffer[_HEADER.size :] if headed else buffer
    if stated := stated_size(packed.data):
        check_size(*stated)
    try:
        pixels = cv2.imdecode(packed, cv2.IMREAD_UNCHANGED)
    except cv2.error:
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


def depth_topics(image_topic: str) -> list[str]:
    """The usual names of the depth beside an image topic, best first. `misalignment` must still be asked."""
    beside = image_topic.removesuffix('/compressed').rpartition('/')[0]
    device, _, stream = beside.rpartition('/')
    raw = [
        f'{device}/aligned_depth_to_{stream}/image_raw',
        f'{device}/depth_to_{stream}/image_raw',
        *(
            f'{place}/{name}'
            for place in (beside, device)
            for name in (
                'depth_registered/image_rect',
                'depth_registered/image_raw',
                'depth/depth_registered',
                'depth/image_rect_raw',
                'depth/image_rect',
                'depth/image_raw',
                'depth/image',
                'depth_image',
                'depth',
            )
        ),
        f'{device}/stereo/image_raw',
    ]
    return [name + transport for name in raw for transport in ('', '/compressedDepth', '/compressed')]


def misalignment(topic: str, depth_frame: str, image_frame: str, tree: TransformTree) -> Finding | None:
    """The warning for depth that is seen from another place than the images, or None if it is aligned."""
    depth_frame, image_frame = depth_frame.lstrip('/'), image_frame.lstrip('/')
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
        'have the driver register it (align_depth.enable on a RealSense, depth_registration on an Orbbec)',
    )


def _metres(pixels: Array) -> Array:
    if pixels.dtype.kind == 'f':
        return pixels.astype(np.float32)
    return np.where(pixels == 0xFFFF, np.float32(0), pixels * np.float32(1e-3))  # some sensors saturate a hole
