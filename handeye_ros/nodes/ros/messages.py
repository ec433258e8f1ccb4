"""Standard messages from arrays, and back."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, Transform, TransformStamped, Vector3
from sensor_msgs.msg import Image, PointCloud2, PointField
from std_msgs.msg import Header

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array


def message_type(name: str) -> Any:
    """The class for a name such as std_msgs/Header."""
    package, kind = name.split('/')
    return getattr(import_module(f'{package}.msg'), kind)


def new_message(kind: str, /, **fields: Any) -> Any:
    """A message whose sequences of numbers are given as arrays. rclpy copies an `array` without checking each item."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[name] = array(value.dtype.char, value.tobytes())
    return message_type(kind)(**fields)


def seconds(stamp: Time) -> float:
    """A message's stamp."""
    return stamp.sec + stamp.nanosec * 1e-9


def header(frame: str, stamp: float = 0.0) -> Header:
    """A header. Stamp 0 tells RViz to use the latest TF, whichever clock it is on."""
    whole = math.floor(stamp)
    return Header(frame_id=frame, stamp=Time(sec=whole, nanosec=min(round((stamp - whole) * 1e9), 10**9 - 1)))


def pose(parent_from_child: Array) -> Pose:
    """From a transform (4, 4)."""
    position, xyzw = parent_from_child[:3, 3], rigid.quaternion(parent_from_child)
    return Pose(position=Point(**_axes(position)), orientation=Quaternion(**_axes(xyzw)))


def transform(
    parent: str, child: str, stamp: float, translation: Iterable[float], xyzw: Iterable[float]
) -> TransformStamped:
    """One edge of TF."""
    value = Transform(translation=Vector3(**_axes(translation)), rotation=Quaternion(**_axes(xyzw)))
    return TransformStamped(header=header(parent, stamp), child_frame_id=child, transform=value)


def pose_matrix(message: Pose) -> Array:
    """The transform (4, 4) in a pose."""
    shift, turn = message.position, message.orientation
    return rigid.from_quaternion((shift.x, shift.y, shift.z), (turn.x, turn.y, turn.z, turn.w))


def image(pixels: Array, head: Header) -> Image:
    """From grey (height, width) or BGR (height, width, 3) pixels of 8 bits."""
    height, width = pixels.shape[:2]
    encoding = 'mono8' if pixels.ndim == 2 else 'bgr8'
    data = array('B', pixels.tobytes())
    return Image(header=head, height=height, width=width, encoding=encoding, step=pixels[0].size, data=data)


def cloud(points: Array, frame: str) -> PointCloud2:
    """From points (n, 3)."""
    data = array('B', points.astype('<f4').tobytes())
    return PointCloud2(
        header=header(frame),
        height=1,
        width=len(points),
        fields=[
            PointField(name=name, offset=4 * n, datatype=PointField.FLOAT32, count=1) for n, name in enumerate('xyz')
        ],
        point_step=12,
        row_step=len(data),
        data=data,
    )


def _axes(values: Iterable[float]) -> dict[str, float]:
    return {axis: float(value) for axis, value in zip('xyzw', values, strict=False)}
