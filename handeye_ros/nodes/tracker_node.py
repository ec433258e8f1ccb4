"""tracker_node: every camera's images in, candidate views out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from handeye_ros.collection.cameras import cameras_of
from handeye_ros.model.records import Tracks
from handeye_ros.nodes.cameras.decoding import Decoder
from handeye_ros.nodes.cameras.image_topic import image_topics
from handeye_ros.nodes.cameras.worker import CameraWorker
from handeye_ros.nodes.peers.channel import TRACKER, Channel, Question
from handeye_ros.nodes.peers.records import OPTIONAL, Check, Connections
from handeye_ros.nodes.ros import health, parameters
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import resolve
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
        self._cameras = {
            n: CameraWorker(self, self._channel, decoder, n, camera, taken) for n, camera in cameras.items()
        }
        self._channel.serve(drain=self._drain, flush=self._flush, snapshot=self._snapshot, drop_depth=self._drop_depth)
        self.every(health.PERIOD, lambda: self._channel.send(self._connections()))
        health.Health(self, self._status, self._channel, rates=('received', 'images') if 0 in cameras else ())

    def destroy_node(self) -> None:
        """The workers publish, so they end first."""
        for camera in self._cameras.values():
            camera.close()
        super().destroy_node()

    async def _drain(self, _: Question) -> Progress:
        cameras = self._cameras.values()
        progress = Progress(sum(camera.topics.received for camera in cameras))
        batches = [camera.submit(even_if_busy=True) for camera in cameras]
        await self.until(lambda: all(batch.done() for batch in batches))
        return progress

    async def _flush(self, question: Question) -> None:
        await self._drain(question)
        for camera in self._cameras.values():
            await camera.look_again()
        self._channel.send(self._connections())

    async def _snapshot(self, question: Question) -> Tracks:
        await self._drain(question)  # which shows whether the images are a video
        return await self._cameras[0].snapshot()

    async def _drop_depth(self, question: Question) -> None:
        for camera in self._cameras.values():
            camera.depth.drop(question.subject)

    def _connections(self) -> Connections:
        problems = {number: camera.status()['problem'] for number, camera in self._cameras.items()}
        others = [
            Check.of(f'camera {camera.topics.topic}', problems[number], 'Its images come.', needed=False)
            for number, camera in self._cameras.items()
            if number
        ]
        ordered, topics = tuple({0: None, **problems}.values()), tuple(image_topics(self))
        if first := self._cameras.get(0):
            own = first.topics
            return Connections((*first.checks(), *others), ordered, own.topic, topics, (), own.age, own.stamp)
        marker = Check('image', OPTIONAL, 'A marker on TF takes their place.')
        return Connections((marker, *others), ordered, '', topics)

    def _status(self) -> dict[str, Any]:
        status = self._cameras[0].status() if 0 in self._cameras else {'problem': None}
        for own in (camera.status() for number, camera in self._cameras.items() if number):
            status |= {f'{own["topic"]} {key}': own[key] for key in ('received', 'dropped', 'views', 'depth_images')}
            status['problem'] = status['problem'] or (own['problem'] and own['problem'].after(f'{own["topic"]}: '))
        return status
