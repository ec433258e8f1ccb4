"""How our nodes know each other's static transforms: by the nanoseconds of the stamp, which tf2 ignores.

A message does not say who sent it, and a mark also holds for what was published before a restart.
"""

from __future__ import annotations

import zlib

from rclpy.node import Node

from handeye_ros.settings.nodes import NodeSettings

#: Wide enough that two namespaces seldom share a mark, and narrow enough that a real stamp is seldom taken for one.
CALIBRATORS = range(736_210_001, 736_220_000)
PUBLISHERS = range(736_220_001, 736_230_000)


def of_calibrator(node: Node) -> int:
    """The mark of the calibrator in a node's namespace."""
    return _among(CALIBRATORS, node.get_namespace())


def of_publisher(node: Node, settings: NodeSettings) -> int:
    """The mark of a publisher_node."""
    return _among(PUBLISHERS, f'{node.get_namespace()} {settings.name} {settings.result_file}')


def _among(marks: range, name: str) -> int:
    return marks[zlib.crc32(name.encode()) % len(marks)]
