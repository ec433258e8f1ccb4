"""tracker_node: every camera's images in, candidate views out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from handeye_ros.collection.cameras import cameras_of
from handeye_ros.model.records import Tracks
from handeye_ros.nodes import health, parameters
from handeye_ros.nodes.camera import image_topics
from handeye_ros.nodes.channel import TRACKER, Channel, Question
from handeye_ros.nodes.decoding import Decoder
from handeye_ros.nodes.feed import Feed
from handeye_ros.nodes.inputs import resolve
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.nodes.records import OK, OPTIONAL, Check, Connections
from handeye_ros.settings import Settings

_SETTINGS = ('mount', 'image_topic', 'camera_info_topic', 'rectified', 'depth', 'other_camera', 'board', 'marker_frame')


@dataclass(frozen=True)
class Progress:
    """How many images have been dealt with."""

    received: int


class TrackerNode(LoopNode):
    """A camera that is silent or slow holds up no other."""

    def __init__(self) -> None:
        super().__init__(TRACKER)
        settings: Settings = parameters.declare(self, Settings, _SETTINGS)
        self._channel = Channel(self, TRACKER, shared={'other_camera': settings.other_camera})
        cameras = dict(enumerate(cameras_of(settings)))
        taken = [resolve(self, camera.source) for number, camera in cameras.items() if number]
        if settings.marker_frame:
            self.get_logger().info('marker_frame is set, so that camera needs no images.')
            del cameras[0]
        decoder = Decoder(self.get_logger().info)
        self._feeds = {n: Feed(self, self._channel, decoder, n, camera, taken) for n, camera in cameras.items()}
        self._channel.serve(drain=self._drain, flush=self._flush, snapshot=self._snapshot, drop_depth=self._drop_depth)
        self.every(health.PERIOD, lambda: self._channel.send(self._connections()))
        health.Health(self, self._status, self._channel, rates=('received', 'images') if 0 in cameras else ())

    def destroy_node(self) -> None:
        """The workers publish, so they end first."""
        for feed in self._feeds.values():
            feed.close()
        super().destroy_node()

    async def _drain(self, _: Question) -> Progress:
        feeds = self._feeds.values()
        progress = Progress(sum(feed.topics.received for feed in feeds))
        batches = [feed.submit(even_if_busy=True) for feed in feeds]
        await self.until(lambda: all(batch.done() for batch in batches))
        return progress

    async def _flush(self, question: Question) -> None:
        await self._drain(question)
        for feed in self._feeds.values():
            await feed.look_again()

    async def _snapshot(self, question: Question) -> Tracks:
        await self._drain(question)
        return await self._feeds[0].snapshot()

    async def _drop_depth(self, question: Question) -> None:
        for feed in self._feeds.values():
            feed.depth.drop(question.subject)

    def _connections(self) -> Connections:
        first, problems = self._feeds.get(0), {number: feed.status()['problem'] for number, feed in self._feeds.items()}
        checks = list(first.checks() if first else [Check('image', OPTIONAL, 'A marker on TF takes their place.')])
        for number, feed in self._feeds.items():
            if number:
                state = OPTIONAL if problems[number] else OK
                checks.append(Check(f'camera {feed.topics.topic}', state, problems[number] or 'Its images come.'))
        ordered = tuple({0: '', **problems}.values())
        return Connections(tuple(checks), ordered, first.topics.topic if first else '', tuple(image_topics(self)))

    def _status(self) -> dict[str, Any]:
        status = self._feeds[0].status() if 0 in self._feeds else {'problem': ''}
        for feed in (feed for number, feed in self._feeds.items() if number):
            own = feed.status()
            status |= {f'{own["topic"]} {key}': own[key] for key in ('received', 'dropped', 'views', 'depth_images')}
            status['problem'] = status['problem'] or (own['problem'] and f'{own["topic"]}: {own["problem"]}')
        return status
