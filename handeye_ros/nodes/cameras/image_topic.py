"""Finding a camera's topics, and queueing its images."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Collection
from typing import Any

from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.common.candidates import listing
from handeye_ros.formats.common.topic_names import base_topic, info_beside
from handeye_ros.model.tree import nearest_names
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import seconds
from handeye_ros.nodes.ros.subscriptions import GRAPH_PERIOD, QUIET, Input, published, type_name
from handeye_ros.settings import Settings

IMAGE_KINDS = (Image, CompressedImage)
#: Images and bytes that may wait: two seconds of video, or a burst of large stills.
MAX_QUEUED, MAX_QUEUED_BYTES = 64, 256 << 20
#: Seconds for which the graph must show the same single camera before it is chosen, as discovery is gradual.
_STEADY = 1.0
#: Seconds that images wait for a CameraInfo before the lens is estimated: with no publisher, and with a silent one.
_INFO_WAIT, _SILENT_INFO_WAIT = 1.5, 10.0
#: The images that our own nodes publish, in any namespace.
_OUR_IMAGES = ('/debug_image', '/preview/compressed', '/overlay/compressed', '/thumbnail')


def image_topics(node: LoopNode) -> list[str]:
    """The image topics that others publish."""
    return [topic for topic in published(node, IMAGE_KINDS) if not topic.endswith(_OUR_IMAGES)]


class CameraTopics:
    """Holds the newest images and CameraInfos. Under overload the oldest image is dropped and counted."""

    def __init__(self, node: LoopNode, settings: Settings, taken: Collection[str]) -> None:
        """A camera that is left to be found is none of those that are `taken`."""
        self.images: deque[tuple[Any, str]] = deque()  # with their publisher; this thread appends, and a worker pops
        self.received = self.dropped = 0
        self.stamp = math.nan  # of the latest image
        self._node, self._taken, self._info_is_named = node, taken, bool(settings.camera_info_topic)
        self._infos: deque[CameraInfo] = deque(maxlen=2 * MAX_QUEUED)
        self._first_heard, self._heard = math.inf, -math.inf
        self._candidates: list[str] = []
        self._candidates_since = 0.0
        self._input = Input(node, '', IMAGE_KINDS, self._queue, MAX_QUEUED)
        self._info_input = Input(node, settings.camera_info_topic, (CameraInfo,), self._infos.append, MAX_QUEUED)
        if settings.image_topic:
            self._listen(settings.image_topic)
        else:
            node.every(GRAPH_PERIOD, self._choose)

    @property
    def topic(self) -> str:
        """The image topic, or '' while there is none to choose."""
        return self._input.topic

    @property
    def info_topic(self) -> str:
        """The CameraInfo topic."""
        return self._info_input.topic

    @property
    def ready(self) -> bool:
        """Whether there is a CameraInfo, or none is to be expected. One that the user has named is waited for."""
        if self._infos or self._info_is_named:
            return bool(self._infos)
        return time.monotonic() - self._first_heard > (_SILENT_INFO_WAIT if self._info_input.offered else _INFO_WAIT)

    def infos(self) -> list[CameraInfo]:
        """The recent CameraInfos, newest first."""
        return list(reversed(self._infos))

    @property
    def age(self) -> float:
        """Seconds since the last image came."""
        return time.monotonic() - self._heard

    def no_images(self) -> Finding | None:
        """Why no images come."""
        if self.topic:
            return self._silence(Live.NO_IMAGES, self._input, 'images', IMAGE_KINDS) if self.age > QUIET else None
        if len(self._candidates) > 1:
            several = f'There are several image topics ({listing(self._candidates)})'
            return Live.SEVERAL_IMAGE_TOPICS(several, 'choose one with image_topic')
        return Live.NO_IMAGES('There is no image topic', 'start the camera, and check ROS_DOMAIN_ID')

    def no_info(self) -> Finding | None:
        """Why the images wait for a CameraInfo."""
        if self.ready or not self.received:
            return None
        return self._silence(Live.NO_CAMERA_INFO, self._info_input, 'CameraInfo', (CameraInfo,))

    def _silence(self, code: Live, source: Input, what: str, kinds: tuple[type, ...]) -> Finding:
        if source.offered & {type_name(kind) for kind in kinds}:
            return code(f'{source.topic} has a publisher but brings no {what}', 'check that the camera is streaming')
        cause = f'is a {listing(source.offered)}' if source.offered else 'has no publisher'
        if kinds is IMAGE_KINDS:
            parameter, topics = 'image_topic', image_topics(self._node)
        else:
            parameter, topics = 'camera_info_topic', published(self._node, kinds)
        choices = f' (there is {listing(nearest_names(source.topic, topics))})' if topics else ''
        parameter = 'other_camera' if self.topic in self._taken else parameter
        return code(f'No {what}, as {source.topic} {cause}', f'start the camera, or correct {parameter}{choices}')

    def _choose(self) -> None:
        if self.topic:
            return
        topics = [topic for topic in image_topics(self._node) if 'depth' not in topic.lower()]
        taken = set(map(base_topic, self._taken))
        candidates = [topic for topic in topics if topic.rpartition('/')[0] not in topics]  # not a compressed twin
        candidates = [topic for topic in candidates if base_topic(topic) not in taken]
        if candidates != self._candidates:
            self._candidates, self._candidates_since = candidates, time.monotonic()
        elif len(candidates) == 1 and time.monotonic() - self._candidates_since >= _STEADY:
            self._listen(candidates[0])
            self._node.get_logger().info(f'Using {self.topic}, the only image topic.')

    def _listen(self, topic: str) -> None:
        self._input.switch(topic)
        if not self._info_is_named:
            self._info_input.switch(info_beside(self.topic))

    def _queue(self, message: Any) -> None:
        now = time.monotonic()
        if now - self._heard > GRAPH_PERIOD:  # the driver may have been restarted
            self._input.look()
        self._first_heard, self._heard = min(self._first_heard, now), now
        self.received, self.stamp = self.received + 1, seconds(message.header.stamp)
        self.images.append((message, self._input.sender))
        while len(self.images) > min(MAX_QUEUED, max(MAX_QUEUED_BYTES // (len(message.data) + 1), 2)):
            self.images.popleft()
            self.dropped += 1
