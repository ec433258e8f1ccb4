"""A simulated recording as a rosbag2 bag."""

from __future__ import annotations

import heapq
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import PathLike
from handeye_ros.simulation.camera import OPTICAL_FRAME, info_fields
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import CAMERA_INFO_TOPIC, IMAGE_TOPIC, Simulator, Transform

#: The newest metadata version that keeps QoS as text, which is what older rosbag2 releases read.
_BAG_VERSION: Final = 8

Message = tuple[float, str, Any]  # receipt time, topic, content


def write_bag(
    scenario: Scenario, path: PathLike, storage: str = 'sqlite3', progress: Callable[[range], Iterable[int]] = iter
) -> None:
    """Write a new bag folder with 'sqlite3' or 'mcap' storage. If that fails or is interrupted, none is left."""
    try:
        from rosbags.rosbag2 import StoragePlugin, Writer
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise HandEyeError('Writing a bag needs the rosbags package: run pip install rosbags.') from None
    path = Path(path)
    if os.path.lexists(path):
        raise HandEyeError(f'{path} exists already: choose another name, or remove it.')
    store, simulator = get_typestore(Stores.ROS2_HUMBLE), Simulator(scenario)
    try:
        with Writer(path, version=_BAG_VERSION, storage_plugin=StoragePlugin[storage.upper()]) as writer:
            connections: dict[str, Any] = {}
            for stamp, topic, message in _Messages(store.types, simulator).in_order(progress):
                kind = message.__msgtype__
                if topic not in connections:
                    qos = [_qos(latched=topic == '/tf_static')]
                    connections[topic] = writer.add_connection(topic, kind, typestore=store, offered_qos_profiles=qos)
                writer.write(connections[topic], _nanoseconds(stamp), store.serialize_cdr(message, kind))
    except BaseException as error:
        shutil.rmtree(path, ignore_errors=True)
        if isinstance(error, (OSError, sqlite3.Error)):
            cause = getattr(error, 'strerror', None) or error
            raise HandEyeError(
                f'{path} cannot be written ({cause}): free some disk space, or choose another place.'
            ) from None
        raise


def _nanoseconds(stamp: float) -> int:
    seconds, fraction = divmod(stamp, 1.0)
    return int(seconds) * 10**9 + round(fraction * 1e9)


def _qos(latched: bool) -> Any:
    from rosbags import interfaces as ros

    durability = ros.QosDurability.TRANSIENT_LOCAL if latched else ros.QosDurability.VOLATILE
    unset = ros.QosTime(0, 0)
    history, reliability, liveliness = (
        ros.QosHistory.KEEP_LAST,
        ros.QosReliability.RELIABLE,
        ros.QosLiveliness.AUTOMATIC,
    )
    return ros.Qos(history, 10, reliability, durability, unset, unset, liveliness, unset, False)


class _Messages:
    """Builds the simulator's messages from rosbags' types."""

    def __init__(self, types: dict[str, Any], simulator: Simulator) -> None:
        self._types, self._simulator = types, simulator

    def in_order(self, progress: Callable[[range], Iterable[int]]) -> Iterator[Message]:
        static = self._simulator.static_transforms()
        yield static[0].stamp, '/tf_static', self._tf(static)
        robot = ((transform.stamp, '/tf', self._tf([transform])) for transform in self._simulator.transforms())
        yield from heapq.merge(robot, self._camera(progress), key=lambda message: message[0])

    def _new(self, name: str, *fields: Any) -> Any:
        return self._types[name.replace('/', '/msg/')](*fields)

    def _header(self, stamp: float, frame: str) -> Any:
        return self._new(
            'std_msgs/Header', self._new('builtin_interfaces/Time', *divmod(_nanoseconds(stamp), 10**9)), frame
        )

    def _tf(self, transforms: list[Transform]) -> Any:
        stamped = []
        for parent, child, stamp, xyz, xyzw in transforms:
            parts = self._new('geometry_msgs/Vector3', *xyz), self._new('geometry_msgs/Quaternion', *xyzw)
            pose = self._new('geometry_msgs/Transform', *parts)
            stamped.append(self._new('geometry_msgs/TransformStamped', self._header(stamp, parent), child, pose))
        return self._new('tf2_msgs/TFMessage', stamped)

    def _camera(self, progress: Callable[[range], Iterable[int]]) -> Iterator[Message]:
        simulator, lens = self._simulator, self._simulator.lens
        whole = self._new('sensor_msgs/RegionOfInterest', 0, 0, 0, 0, False)
        for index in progress(range(len(simulator.stamps))):
            receipt = float(simulator.receipts[index])
            header = self._header(float(simulator.stamps[index]), OPTICAL_FRAME)
            sized = header, lens.height, lens.width
            yield (
                receipt,
                CAMERA_INFO_TOPIC,
                self._new('sensor_msgs/CameraInfo', *sized, *info_fields(lens), 0, 0, whole),
            )
            if simulator.scenario.jpeg:
                data = np.frombuffer(simulator.jpeg(index), np.uint8)
                image = self._new('sensor_msgs/CompressedImage', header, 'mono8; jpeg compressed mono8', data)
                yield receipt, f'{IMAGE_TOPIC}/compressed', image
            else:
                data = simulator.frame(index).image.ravel()
                yield receipt, IMAGE_TOPIC, self._new('sensor_msgs/Image', *sized, 'mono8', 0, lens.width, data)
