"""tracker_node: images in, candidate views out."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.intrinsics import is_rectified, lens_from_camera_info
from handeye_ros.model.records import Frame, Tracks
from handeye_ros.nodes import parameters
from handeye_ros.nodes.camera import Camera
from handeye_ros.nodes.channel import TRACKER, Channel, Question
from handeye_ros.nodes.decoding import Decoder
from handeye_ros.nodes.health import Health
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.nodes.messages import seconds
from handeye_ros.nodes.preview import Preview
from handeye_ros.settings import Settings
from handeye_ros.tracking.tracker import Tracker

_SETTINGS = ('mount', 'image_topic', 'camera_info_topic', 'rectified', 'board', 'marker_frame')
#: Images in a row with one stamp, after which the driver is taken not to stamp them.
_UNSTAMPED_RUN = 10


@dataclass(frozen=True)
class Progress:
    """How many images have been dealt with."""

    received: int


class TrackerNode(LoopNode):
    """Receives on the spinning thread, and tracks on a worker, behind the camera's bounded queue."""

    def __init__(self) -> None:
        super().__init__(TRACKER)
        self._settings: Settings = parameters.declare(self, Settings, _SETTINGS)
        self._channel = Channel(self, TRACKER)
        self._worker = ThreadPoolExecutor(1)
        self._closing = False
        if self._settings.marker_frame:
            self.get_logger().info('marker_frame is set, so no images are needed.')
            Health(self, lambda: {'problem': ''}, self._channel)
            return
        self._camera = Camera(self, self._settings)
        self._preview = Preview(self)
        # These belong to the worker. The spinning thread reads only `_outcome`, which is replaced whole.
        self._tracker = Tracker(self._settings)
        self._decoder = Decoder(self.get_logger().info)
        self._skipped = self._refused = self._same_stamp = 0
        self._stamp, self._error = 0.0, ''
        self._outcome = self._summary()
        # No job is submitted here: a thread that starts now would miss the niceness that the node is about to get.
        self._batch: Future[None] = Future()
        self._batch.set_result(None)
        self._channel.serve(drain=self._drain, snapshot=self._snapshot)
        self.every(0.0, self._feed)
        Health(self, self._status, self._channel, rates=('received', 'images'))

    def destroy_node(self) -> None:
        """The worker publishes, so it must finish its image first."""
        self._closing = True
        self._worker.shutdown(cancel_futures=True)
        super().destroy_node()

    def _feed(self, even_if_busy: bool = False) -> None:
        if self._camera.ready and (even_if_busy or self._batch.done()):
            self._batch = self._worker.submit(self._track, len(self._camera.images), self._camera.infos())

    async def _drain(self, _: Question) -> Progress:
        progress = Progress(self._camera.received)
        self._feed(even_if_busy=True)
        await self.until(self._batch.done)
        return progress

    async def _snapshot(self, question: Question) -> Tracks:
        await self._drain(question)
        tracks = await self.on_thread(self._worker, self._tracker.snapshot)
        if tracks is None:
            raise HandEyeError(self._status()['problem'] or 'No image has come yet: try again.')
        return tracks

    def _track(self, count: int, infos: list[Any]) -> None:
        for _ in range(count):
            if self._closing or not self._camera.images:  # an earlier batch may have taken them
                break
            try:
                self._process(self._camera.images.popleft(), infos)
            except Exception as error:
                self._refused += 1
                self._error = self.sentence(error)
            self._outcome = self._summary()

    def _process(self, message: Any, infos: list[Any]) -> None:
        stamp = seconds(message.header.stamp)
        self._same_stamp, self._stamp = self._same_stamp + 1 if stamp == self._stamp else 0, stamp
        if self._same_stamp >= _UNSTAMPED_RUN:
            raise HandEyeError(
                f'Every image has the stamp {stamp:.3f} s, so none can be paired with a pose: '
                'make the camera driver stamp its images, and check its use_sim_time.'
            )
        if not self._tracker.wants(stamp):
            self._skipped += 1
            return
        image = self._decoder.grey(message)
        info = next((info for info in infos if info.header.stamp == message.header.stamp), infos[0])
        rectified = is_rectified(self._settings.rectified, self._camera.topic)
        lens = lens_from_camera_info(info, image.shape[1], image.shape[0], rectified)
        frame_id = (message.header.frame_id or info.header.frame_id).lstrip('/') or 'camera'
        frame = Frame(stamp, image, lens, frame_id)
        if tracks := self._tracker.process(frame):
            self._channel.send(tracks)
        self._preview.show(frame, *self._tracker.followed())
        self._error = ''

    def _summary(self) -> dict[str, Any]:
        status = self._tracker.status()
        problem = self._error or status['problem']
        return {**status, 'skipped': self._skipped, 'refused': self._refused, 'problem': problem}

    def _status(self) -> dict[str, Any]:
        camera, outcome = self._camera, self._outcome
        counts = {'received': camera.received, 'dropped': camera.dropped, 'queued': len(camera.images)}
        problem = self._error or camera.problem() or outcome['problem']
        return {'topic': camera.topic, **counts, **outcome, 'problem': problem}
