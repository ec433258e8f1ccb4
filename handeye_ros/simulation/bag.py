"""A simulated recording as a rosbag2 bag."""

from __future__ import annotations

import os
import shutil
import sqlite3
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Final

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.simulating import Simulating
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.common.optional import import_optional
from handeye_ros.simulation.messages import LATCHED, Messages, nanoseconds
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

#: The newest metadata version that keeps QoS as text, which is what older rosbag2 releases read.
_BAG_VERSION: Final = 8


def write_bag(
    scenario: Scenario, path: PathLike, storage: str = 'sqlite3', progress: Callable[[range], Iterable[int]] = iter
) -> None:
    """Write a new bag folder with 'sqlite3' or 'mcap' storage. If that fails or is interrupted, none is left."""
    import_optional('rosbags.rosbag2', 'Writing a bag', 'rosbags')
    from rosbags.rosbag2 import StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    path = Path(path)
    if os.path.lexists(path):
        raise HandEyeError(Simulating.BAG_NOT_WRITTEN(f'{path} exists already', 'choose another name, or remove it'))
    store = get_typestore(Stores.ROS2_HUMBLE)
    messages = Messages(Simulator(scenario), lambda kind, **fields: store.types[_full_name(kind)](**fields))
    try:
        with Writer(path, version=_BAG_VERSION, storage_plugin=StoragePlugin[storage.upper()]) as writer:
            connections = {
                topic: writer.add_connection(
                    topic, _full_name(kind), typestore=store, offered_qos_profiles=[_qos(topic in LATCHED)]
                )
                for topic, kind in messages.types().items()
            }
            for receipt, topic, build in messages.in_order(progress):
                connection = connections[topic]
                writer.write(connection, nanoseconds(receipt), store.serialize_cdr(build(), connection.msgtype))
    except BaseException as error:
        shutil.rmtree(path, ignore_errors=True)
        if isinstance(error, (OSError, sqlite3.Error)):
            cause = getattr(error, 'strerror', None) or error
            remedy = 'free some disk space, or choose another place'
            raise HandEyeError(Simulating.BAG_NOT_WRITTEN(f'{path} cannot be written ({cause})', remedy)) from None
        raise


def _full_name(kind: str) -> str:
    return kind.replace('/', '/msg/')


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
