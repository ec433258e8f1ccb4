"""A simulated recording as ROS messages, of rosbags' types for a bag and of rclpy's for the node."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.simulation import depth
from handeye_ros.simulation.camera import info_fields
from handeye_ros.simulation.simulator import Simulator, Transform

LATCHED = ('/tf_static', '/robot_description')


class Message(NamedTuple):
    """`build` renders whatever it needs."""

    receipt: float
    topic: str
    build: Callable[[], Any]


class Messages:
    """`new` makes a message from a type's name, such as std_msgs/Header, and fields, with arrays for numbers."""

    def __init__(self, simulator: Simulator, new: Callable[..., Any]) -> None:
        self._first, self._new = simulator, new
        self._depth = depth.DepthSensor(simulator) if simulator.scenario.depth != 'none' else None

    def types(self) -> dict[str, str]:
        """The name of each topic's type."""
        types = dict.fromkeys(('/tf_static', '/tf'), 'tf2_msgs/TFMessage')
        if self._first.world.description:
            types |= {'/robot_description': 'std_msgs/String', '/joint_states': 'sensor_msgs/JointState'}
        images = [(camera.image_topic, camera.device.info_topic) for camera in self._first.cameras]
        for image, info in images + ([(self._depth.topic, depth.INFO_TOPIC)] if self._depth else []):
            types[info] = 'sensor_msgs/CameraInfo'
            types[image] = 'sensor_msgs/Image' if image.endswith('image_raw') else 'sensor_msgs/CompressedImage'
        return types

    def in_order(self, progress: Callable[[range], Iterable[int]] = iter) -> Iterator[Message]:
        """Every message, by its time of receipt. `progress` wraps the loop over the first camera's images."""
        first, world = self._first, self._first.world
        static = first.static_transforms()
        yield Message(static[0].stamp, '/tf_static', partial(self._tf, static))
        if world.description:
            text = partial(self._new, 'std_msgs/String', data=world.description)
            yield Message(static[0].stamp, '/robot_description', text)
        yield from heapq.merge(
            (Message(each.stamp, '/tf', partial(self._tf, [each])) for each in first.transforms()),
            (Message(each[0], '/joint_states', partial(self._joints, *each)) for each in world.joint_states()),
            *(self._images(camera, progress if camera is first else iter) for camera in first.cameras),
            self._depths(self._depth) if self._depth else (),
            key=lambda message: message.receipt,
        )

    def _images(self, camera: Simulator, progress: Callable[[range], Iterable[int]]) -> Iterator[Message]:
        for index in progress(range(len(camera.stamps))):
            receipt, stamp = float(camera.receipts[index]), float(camera.stamps[index])
            yield Message(receipt, camera.device.info_topic, partial(self._info, camera, stamp))
            yield Message(receipt, camera.image_topic, partial(self._image, camera, index))

    def _depths(self, sensor: depth.DepthSensor) -> Iterator[Message]:
        for index, (receipt, stamp) in enumerate(zip(sensor.receipts.tolist(), sensor.stamps.tolist(), strict=True)):
            yield Message(receipt, depth.INFO_TOPIC, partial(self._info, self._first, stamp))
            yield Message(receipt, sensor.topic, partial(self._depth_image, sensor, index))

    def _header(self, stamp: float, frame: str) -> Any:
        seconds, rest = divmod(nanoseconds(stamp), 10**9)
        time = self._new('builtin_interfaces/Time', sec=seconds, nanosec=rest)
        return self._new('std_msgs/Header', stamp=time, frame_id=frame)

    def _tf(self, transforms: list[Transform]) -> Any:
        new, stamped = self._new, []
        for parent, child, stamp, xyz, xyzw in transforms:
            shift = new('geometry_msgs/Vector3', **dict(zip('xyz', xyz, strict=True)))
            turn = new('geometry_msgs/Quaternion', **dict(zip('xyzw', xyzw, strict=True)))
            pose, header = new('geometry_msgs/Transform', translation=shift, rotation=turn), self._header(stamp, parent)
            stamped.append(new('geometry_msgs/TransformStamped', header=header, child_frame_id=child, transform=pose))
        return new('tf2_msgs/TFMessage', transforms=stamped)

    def _joints(self, stamp: float, names: tuple[str, ...], positions: Array) -> Any:
        fields = {'name': list(names), 'position': positions, 'velocity': np.zeros(0), 'effort': np.zeros(0)}
        return self._new('sensor_msgs/JointState', header=self._header(stamp, ''), **fields)

    def _info(self, camera: Simulator, stamp: float) -> Any:
        return self._new(
            'sensor_msgs/CameraInfo',
            header=self._header(stamp, camera.device.optical_frame),
            **info_fields(camera.lens, camera.device.baseline),
            binning_x=0,
            binning_y=0,
            roi=self._new('sensor_msgs/RegionOfInterest', x_offset=0, y_offset=0, height=0, width=0, do_rectify=False),
        )

    def _image(self, camera: Simulator, index: int) -> Any:
        header = self._header(float(camera.stamps[index]), camera.device.optical_frame)
        if camera.scenario.jpeg:
            return self._compressed(header, 'mono8; jpeg compressed mono8', camera.jpeg(index))
        return self._raw(header, 'mono8', camera.frame(index).image.tobytes())

    def _depth_image(self, sensor: depth.DepthSensor, index: int) -> Any:
        header = self._header(float(sensor.stamps[index]), self._first.device.optical_frame)
        if sensor.encoding == 'compressedDepth':
            return self._compressed(header, '16UC1; compressedDepth png', sensor.encoded(index))
        return self._raw(header, sensor.encoding, sensor.encoded(index))

    def _compressed(self, header: Any, form: str, data: bytes) -> Any:
        return self._new('sensor_msgs/CompressedImage', header=header, format=form, data=np.frombuffer(data, np.uint8))

    def _raw(self, header: Any, encoding: str, data: bytes) -> Any:
        lens = self._first.lens
        shape = {'height': lens.height, 'width': lens.width, 'step': len(data) // lens.height, 'is_bigendian': 0}
        pixels = np.frombuffer(data, np.uint8)
        return self._new('sensor_msgs/Image', header=header, encoding=encoding, data=pixels, **shape)


def nanoseconds(stamp: float) -> int:
    """A stamp as a whole number."""
    seconds, fraction = divmod(stamp, 1.0)
    return int(seconds) * 10**9 + round(fraction * 1e9)
