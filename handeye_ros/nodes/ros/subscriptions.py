"""Subscriptions that suit whatever QoS and type the publishers turn out to have."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Container
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.live import Live
from handeye_ros.model.tree import MAX_FRAMES, TransformTree
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import seconds

#: Seconds between looks at who publishes a topic.
GRAPH_PERIOD = 0.25
#: Messages; two seconds of /tf at 1 kHz, should the node be held up for so long.
TF_DEPTH = 2000
#: Seconds without a message that are worth reporting.
QUIET = 5.0
#: Seconds in which a new subscription gets all that is latched, even if DDS must send some of it twice.
_REFETCH = 4.0


def qos(depth: int, reliable: bool = True, latched: bool = False) -> QoSProfile:
    """A bounded queue that drops its oldest message."""
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def type_name(kind: type) -> str:
    """A message class as the graph names it."""
    return f'{kind.__module__.split(".")[0]}/msg/{kind.__name__}'


def published(node: LoopNode, kinds: tuple[type, ...]) -> list[str]:
    """The topics of these types that have a publisher."""
    names = {type_name(kind) for kind in kinds}
    topics = [topic for topic, types in node.get_topic_names_and_types() if names & set(types)]
    return sorted(topic for topic in topics if node.count_publishers(topic))


class Input:
    """One topic, heard from every publisher, and reliably wherever they allow it.

    A best-effort subscription would match them all, but it loses large images and misses what was latched.
    """

    def __init__(
        self, node: LoopNode, topic: str, kinds: tuple[type, ...], callback: Callable[[Any], None], depth: int
    ) -> None:
        """With no topic, it waits to be given one by `switch`."""
        self.topic = topic and resolve(node, topic)
        self.offered: set[str] = set()  # the types of its publishers, ours or not
        self.sender = ''  # names its newest publisher
        self.senders: set[str] = set()
        self._node, self._callback, self._depth = node, callback, depth
        self._kinds = {type_name(kind): kind for kind in kinds}
        self._subscriptions: dict[tuple[str, bool, bool], Any] = {}
        node.every(GRAPH_PERIOD, self._follow)

    def switch(self, topic: str) -> None:
        """Listen to another topic, or with '' to none."""
        self.topic = topic and resolve(self._node, topic)
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.popitem()[1])
        self._follow()

    def look(self) -> list[Any]:
        """The publishers that there are now."""
        publishers = self._node.get_publishers_info_by_topic(self.topic) if self.topic else []
        self.offered = {publisher.topic_type for publisher in publishers}
        senders = {bytes(publisher.endpoint_gid).hex() for publisher in publishers}
        self.sender, self.senders = max(senders - self.senders, default=self.sender), senders
        return publishers

    def _follow(self) -> None:
        publishers = self.look()
        name = next((name for name in self._kinds if name in self.offered), None)
        if name is None:
            return
        reliable: dict[bool, bool] = {}  # by whether they latch: whether all such publishers are reliable
        for profile in (publisher.qos_profile for publisher in publishers if publisher.topic_type == name):
            latched = profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
            reliable[latched] = reliable.get(latched, True) and profile.reliability == ReliabilityPolicy.RELIABLE
        wanted = {(name, all_reliable, latched) for latched, all_reliable in reliable.items()}
        for key in self._subscriptions.keys() - wanted:
            self._node.destroy_subscription(self._subscriptions.pop(key))
        for key in wanted - self._subscriptions.keys():
            profile = qos(self._depth, *key[1:])
            self._subscriptions[key] = self._node.subscribe(self._kinds[name], self.topic, self._callback, profile)


def resolve(node: LoopNode, topic: str) -> str:
    """A topic's full name, after remapping. A name with no slash in front is not taken to be in our namespace."""
    try:
        return node.resolve_topic_name(topic if topic.startswith('/') else f'/{topic}')
    except (RuntimeError, ValueError):
        raise HandEyeError(
            Live.BAD_TOPIC_NAME(f'{topic!r} is not a valid topic name', 'give one such as /camera/image_raw')
        ) from None


class TransformListener:
    """Fills a tree from /tf and /tf_static, leaving out the static transforms whose mark is in `unheard`."""

    def __init__(self, node: LoopNode, tree: TransformTree, unheard: Container[int], moving: bool = True) -> None:
        self.received = 0
        self.marks: dict[str, int] = {}  # the nanoseconds of each static frame's stamp
        self._tree, self._unheard = tree, unheard
        self._senders: set[str] = set()
        self._unconfirmed: dict[str, float] = {}  # static frames, and by when they must be heard again
        self._static = Input(node, '/tf_static', (TFMessage,), lambda message: self._add(message, True), TF_DEPTH)
        if moving:
            Input(node, '/tf', (TFMessage,), lambda message: self._add(message, False), TF_DEPTH)

    def watch_departures(self) -> None:
        """Once a publisher of /tf_static has left, fetch anew what the others have latched."""
        left, self._senders = self._senders - self._static.senders, self._static.senders
        if left:
            self._unconfirmed = dict.fromkeys(self.marks, time.monotonic() + _REFETCH) | self._unconfirmed
            self._static.switch(self._static.topic)

    def is_gone(self, frame: str) -> bool:
        """Whether the static edge above a frame has lost its publisher, as far as `watch_departures` has seen."""
        return time.monotonic() > self._unconfirmed.get(frame, math.inf)

    def _add(self, message: TFMessage, static: bool) -> None:
        self.received += 1
        for edge in message.transforms:
            header, shift, turn = edge.header, edge.transform.translation, edge.transform.rotation
            if static and header.stamp.nanosec in self._unheard:
                continue
            if static and len(self.marks) < MAX_FRAMES:
                self.marks[edge.child_frame_id.lstrip('/')] = header.stamp.nanosec
            if self._unconfirmed:
                self._unconfirmed.pop(edge.child_frame_id.lstrip('/'), None)
            translation, quaternion = (shift.x, shift.y, shift.z), (turn.x, turn.y, turn.z, turn.w)
            self._tree.add(header.frame_id, edge.child_frame_id, seconds(header.stamp), translation, quaternion, static)
