"""Finding a camera's depth topic, and picking the depth images that its views want."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from handeye_ros.collection.depth import MAX_HELD, MAX_HELD_BYTES
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.common.topic_names import depth_topics
from handeye_ros.model.records import PATH_SPAN
from handeye_ros.nodes.cameras.image_topic import IMAGE_KINDS, CameraTopics
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import seconds
from handeye_ros.nodes.ros.subscriptions import GRAPH_PERIOD, QUIET, Input, published

#: Views for which a nearer depth image may still come.
_OPEN_VIEWS = 4


class DepthTopic:
    """Holds the recent depth images undecoded. The spinning thread adds them, and the camera's worker takes them."""

    def __init__(self, node: LoopNode, setting: str, camera: CameraTopics) -> None:
        self.received = 0
        self._node, self._camera = node, camera
        self._off = setting.lower() == 'none'
        self._input = Input(node, '' if self._off else setting, IMAGE_KINDS, self._hold, MAX_HELD)
        self._held: deque[tuple[float, Any]] = deque(maxlen=MAX_HELD)
        self._views: deque[float] = deque(maxlen=_OPEN_VIEWS)
        self._taken: deque[float] = deque(maxlen=2 * _OPEN_VIEWS)
        self._dropped: set[str] = set()
        self._heard = -math.inf
        if not setting:
            node.every(2 * GRAPH_PERIOD, self._search)

    @property
    def topic(self) -> str:
        """The topic that is listened to, or ''."""
        return self._input.topic

    def drop(self, topic: str) -> None:
        """Stop listening to a topic whose depth is of no use."""
        if topic == self.topic:
            self._dropped.add(topic)
            self._switch('')

    def want(self, stamp: float) -> None:
        """Take note of a view."""
        self._views.append(stamp)

    def take(self) -> Iterator[Any]:
        """The messages that are now the nearest to a recent view, each once."""
        held = list(self._held)
        for view in self._views if held else ():
            stamp, message = min(held, key=lambda each: abs(each[0] - view))
            if abs(stamp - view) <= PATH_SPAN and stamp not in self._taken:
                self._taken.append(stamp)
                yield message

    def absence(self) -> Finding | None:
        """Why no depth comes."""
        if time.monotonic() - self._heard <= QUIET:
            return None
        if self.topic:
            return Live.NO_DEPTH(f'No depth comes on {self.topic}', 'start it, or correct depth')
        remedy = 'depth is none' if self._off else 'if the camera has aligned depth, give its topic as depth'
        return Live.NO_DEPTH('Depth is not used', remedy)

    def _search(self) -> None:
        if self._camera.topic:
            there = set(published(self._node, IMAGE_KINDS)) - self._dropped - {self._camera.topic}
            best = next((topic for topic in depth_topics(self._camera.topic) if topic in there), self.topic)
            if best != self.topic:
                self._switch(best)
                self._node.get_logger().info(f'Found depth on {best}.')

    def _switch(self, topic: str) -> None:
        self._input.switch(topic)
        self._held.clear()
        self._heard = -math.inf

    def _hold(self, message: Any) -> None:
        self._heard = time.monotonic()
        self.received += 1
        self._held.append((seconds(message.header.stamp), message))
        while len(self._held) > max(MAX_HELD_BYTES // (len(message.data) + 1), 2):
            self._held.popleft()
