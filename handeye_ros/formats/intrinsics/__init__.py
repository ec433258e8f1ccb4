"""Intrinsics, from a message or from a file."""

from handeye_ros.formats.intrinsics.camera_info import (
    CameraInfo,
    camera_info_from_message,
    describe_lens,
    lens_from_camera_info,
)
from handeye_ros.formats.intrinsics.files import read_camera_info

__all__ = [
    'CameraInfo',
    'camera_info_from_message',
    'describe_lens',
    'lens_from_camera_info',
    'read_camera_info',
]
