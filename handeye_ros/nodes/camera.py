"""Finding a camera's topics, and queueing its images."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import Any

from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from handeye_ros.formats.recordings.frames import listing
from handeye_ros.model.tree import nearest_names
from handeye_ros.nodes.inputs import GRAPH_PERIOD, Input, resolve, type_name
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.settings import Settings

#: Images and bytes that may wait: two seconds of video, or a burst of large stills.
MAX_QUEUED, MAX_QUEUED_BYTES = 64, 256 << 20
#: Seconds for which the graph must show the same single camera before it is chosen, as discovery is gradual.
_STEADY = 1.0
#: Seconds without an image that are worth reporting.
_QUIET = 5.0
_IMAGE_KINDS = (Image, CompressedImage)


class Camera:
    """Holds the newest images and CameraInfos. Under overload the oldest image is dropped and counted."""

    def __init__(self, node: LoopNode, settings: Settings) -> None:
        self.images: deque[Any] = deque()  # the spinning thread appends, and a worker pops
        self.received = self.dropped = 0
        self.topic = ''
        self._node = node
        self._info_topic = settings.camera_info_topic and resolve(node, settings.camera_info_topic)
        self._infos: deque[CameraInfo] = deque(maxlen=2 * MAX_QUEUED)
        self._heard = -math.inf
        self._candidates: list[str] = []
        self._candidates_since = 0.0
        if settings.image_topic:
            self._listen(settings.image_topic)
        else:
            node.every(GRAPH_PERIOD, self._choose)

    @property
    def ready(self) -> bool:
        """Whether an image waits, and there is a CameraInfo for it."""
        return bool(self.images and self._infos)

    def infos(self) -> list[CameraInfo]:
        """The recent CameraInfos, newest first."""
        return list(reversed(self._infos))

    def problem(self) -> str:
        """What is being waited for, or ''."""
        if not self.topic:
            if len(self._candidates) > 1:
                return f'There are several image topics ({listing(self._candidates)}): choose one with image_topic.'
            return 'There is no image topic: start the camera, and check ROS_DOMAIN_ID.'
        if time.monotonic() - self._heard > _QUIET:
            return self._silence(self._input, 'images', 'image_topic', _IMAGE_KINDS)
        if not self._infos:
            return self._silence(self._info_input, 'CameraInfo', 'camera_info_topic', (CameraInfo,))
        return ''

    def _silence(self, source: Input, what: str, parameter: str, kinds: tuple[type, ...]) -> str:
        if source.offered & {type_name(kind) for kind in kinds}:
            return f'{source.topic} has a publisher but brings no {what}: check that the camera is streaming.'
        cause = f'is a {listing(source.offered)}' if source.offered else 'has no publisher'
        others = nearest_names(source.topic, self._published(kinds))
        choices = f' (there is {listing(others)})' if others else ''
        return f'No {what}, as {source.topic} {cause}: start the camera, or correct {parameter}{choices}.'

    def _published(self, kinds: tuple[type, ...]) -> list[str]:
        node, names = self._node, {type_name(kind) for kind in kinds}
        topics = [topic for topic, types in node.get_topic_names_and_types() if names & set(types)]
        return sorted(topic for topic in topics if node.count_publishers(topic) and '/debug_image' not in topic)

    def _choose(self) -> None:
        if self.topic:
            return
        topics = [topic for topic in self._published(_IMAGE_KINDS) if 'depth' not in topic.lower()]
        candidates = [topic for topic in topics if topic.rpartition('/')[0] not in topics]  # not a compressed twin
        if candidates != self._candidates:
            self._candidates, self._candidates_since = candidates, time.monotonic()
        elif len(candidates) == 1 and time.monotonic() - self._candidates_since >= _STEADY:
            self._listen(candidates[0])
            self._node.get_logger().info(f'Using {self.topic}, the only image topic.')

    def _listen(self, topic: str) -> None:
        self._input = Input(self._node, topic, _IMAGE_KINDS, self._queue, MAX_QUEUED)
        self.topic = self._input.topic
        beside = f'{self.topic.removesuffix("/compressed").rpartition("/")[0]}/camera_info'
        self._info_input = Input(self._node, self._info_topic or beside, (CameraInfo,), self._infos.append, MAX_QUEUED)

    def _queue(self, message: Any) -> None:
        self._heard = time.monotonic()
        self.received += 1
        self.images.append(message)
        while len(self.images) > min(MAX_QUEUED, max(MAX_QUEUED_BYTES // (len(message.data) + 1), 2)):
            self.images.popleft()
            self.dropped += 1
