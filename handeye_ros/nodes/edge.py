"""Putting a calibration on /tf_static without giving any frame a second parent."""

from __future__ import annotations

import math
import zlib
from dataclasses import replace

from tf2_msgs.msg import TFMessage

from handeye_ros.collection.rig import find_rig
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored.exports import export
from handeye_ros.model import rigid
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Edge, Result
from handeye_ros.model.tree import TransformTree
from handeye_ros.nodes import messages
from handeye_ros.nodes.inputs import TransformListener, qos
from handeye_ros.nodes.loop import LoopNode

#: Appended to the optical frame's name when TF already has the camera attached.
SUFFIX = '_calibrated'
#: Seconds that a node listens to TF after it starts, before it takes silence to mean that the camera is unattached.
LISTEN = 2.0
#: Metres and radians within which another publisher's transform is ours, and so no rival.
_SAME = 1e-6


def mark_of(node: LoopNode, role: str = '') -> int:
    """The nanoseconds in the stamp of the static transform that this namespace publishes.

    tf2 ignores that stamp. By it we know our own transform from a rival, even one published before a restart.
    """
    return 1 + zlib.crc32(f'{node.get_namespace()} {role}'.encode()) % (10**9 - 1)


class EdgePublisher:
    """Latches one result, and moves it when a driver's tree or a rival appears later."""

    def __init__(self, node: LoopNode, mark: int, watch_moving: bool) -> None:
        self.edge: Edge | None = None
        self.rig: Rig | None = None  # what another node, which also hears /tf, knows of the camera
        self._node, self._mark = node, mark
        self._result: Result | None = None
        self._tree = TransformTree()
        self._publisher = node.create_publisher(TFMessage, '/tf_static', qos(1, latched=True))
        TransformListener(node, self._tree, mark, watch_moving)
        node.every(0.5, self._review)

    def publish(self, result: Result) -> str:
        """Publish a full result in place of the last, and say where it went."""
        if result.status != 'full' or result.transform is None:
            raise HandEyeError(f'A {result.status} result is not published: {result.message}')
        self._result = result
        edge, text = self._choose(result)
        self._send(edge)
        return text

    def _review(self) -> None:
        if self._result and self.edge:
            edge, text = self._choose(self._result)
            if edge.child_frame != self.edge.child_frame:
                self._send(edge)
                self._node.get_logger().warning(f'TF has changed. {text}')

    def _choose(self, result: Result) -> tuple[Edge, str]:
        assert result.transform is not None
        stored = result.tf or Edge(result.parent_frame, result.child_frame, result.transform)
        rig, wanted = find_rig(self._tree, stored.parent_frame, stored.child_frame), stored.transform
        if self.rig and self.rig.attached_to and self.rig.camera_frame == result.child_frame:
            rig, wanted = self.rig, result.transform
        edge = Edge(stored.parent_frame, rig.root_frame, wanted @ rigid.invert(rig.root_from_camera))
        if not rig.attached_to:
            return edge, f'Published {edge.parent_frame} -> {edge.child_frame} on /tf_static.'

        off = ''
        if rig.parent_from_camera is not None:
            metres, radians = rigid.difference(rig.parent_from_camera, wanted)
            if max(metres, radians) < _SAME and rig.attached_to == edge.parent_frame:
                return edge, f'Published {edge.parent_frame} -> {edge.child_frame}, which TF already had.'
            off = f', {1000 * metres:.1f} mm and {math.degrees(radians):.2f} deg from this result'
        own = Edge(result.parent_frame, result.child_frame + SUFFIX, result.transform)
        return own, (
            f'Published {own.parent_frame} -> {own.child_frame} on /tf_static, because {rig.root_frame} already hangs '
            f'from {rig.attached_to}{off}: to adopt it, stop that publisher or replace that joint with\n'
            f'{export(replace(result, tf=edge), "urdf").strip()}'
        )

    def _send(self, edge: Edge) -> None:
        self.edge = edge
        now = self._node.get_clock().now().nanoseconds // 10**9
        shift, turn = edge.transform[:3, 3], rigid.quaternion(edge.transform)
        message = messages.transform(edge.parent_frame, edge.child_frame, now, shift, turn)
        message.header.stamp.nanosec = self._mark
        self._publisher.publish(TFMessage(transforms=[message]))
