"""One camera inside the tracker: received on the spinning thread, and tracked on a worker of its own."""

from __future__ import annotations

from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from handeye_ros.collection.cameras import Camera
from handeye_ros.collection.depth import smooth_cells
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.camera import describe_camera, make_frame
from handeye_ros.formats.common.depth import decode_message
from handeye_ros.formats.common.topic_names import is_rectified
from handeye_ros.formats.intrinsics import camera_info_from_message
from handeye_ros.model.records import Frame, Tracks
from handeye_ros.nodes.cameras.decoding import Decoder
from handeye_ros.nodes.cameras.depth_topic import DepthTopic
from handeye_ros.nodes.cameras.image_topic import CameraTopics
from handeye_ros.nodes.cameras.preview import Preview
from handeye_ros.nodes.peers.channel import Channel
from handeye_ros.nodes.peers.records import OK, OPTIONAL, Check, Depth, View
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import seconds
from handeye_ros.tracking.tracker import Tracker

#: Images in a row with one stamp, after which the driver is taken not to stamp them.
_UNSTAMPED_RUN = 10
_NONE = np.empty(0, np.int64), np.empty((0, 2))  # the points that a fixed camera follows


class CameraWorker:
    """Sends the camera's views, and for each the nearest depth image, made small."""

    def __init__(
        self, node: LoopNode, channel: Channel, decoder: Decoder, number: int, camera: Camera, taken: Collection[str]
    ) -> None:
        """`taken` are the other cameras' topics."""
        self.number = number
        self.topics = CameraTopics(node, camera.settings, taken)
        self.depth = DepthTopic(node, camera.settings.depth, self.topics)
        self._node, self._channel, self._rectified = node, channel, camera.settings.rectified
        self._preview = None if number else Preview(node)
        self._worker = ThreadPoolExecutor(1)
        self._closing, self._depths_seen = False, 0
        # These belong to the worker. The spinning thread reads only what is replaced whole.
        self._tracker, self._decoder = camera.tracker(), decoder
        self._skipped = self._refused = self._same_stamp = 0
        self._stamp = 0.0
        self._error: Finding | None = None
        self._depth_error: Finding | None = None
        self._passed_over: tuple[Any, str, list[Any]] | None = None  # the latest image, if it was skipped
        self._frame: Frame | None = None
        self._is_video = False
        self._outcome = self._summary()
        # No job is submitted here: a thread that starts now would miss the niceness that the node is about to get.
        self._batch: Future[None] = Future()
        self._batch.set_result(None)
        node.every(0.0, self.submit)

    def submit(self, even_if_busy: bool = False) -> Future[None]:
        """Hand the worker what has been received, and return its latest batch."""
        count = len(self.topics.images) if self.topics.ready else 0
        if (count or self.depth.received > self._depths_seen) and (even_if_busy or self._batch.done()):
            self._depths_seen = self.depth.received
            self._batch = self._worker.submit(self._track, count, self.topics.infos())
        return self._batch

    def close(self) -> None:
        """The worker publishes, so it must finish its image before the node ends."""
        self._closing = True
        self._worker.shutdown(cancel_futures=True)

    async def snapshot(self) -> Tracks:
        """The present image as a view. Of a video that is the next one, which proves that the camera still runs."""
        topics, before = self.topics, self.topics.received
        await self._node.until(lambda: not self._is_video or topics.received > before or topics.no_images())
        if silence := topics.no_images():
            raise HandEyeError(silence)
        self.submit(even_if_busy=True)
        if tracks := await self._node.on_thread(self._worker, self._tracker.snapshot):
            return tracks
        raise HandEyeError(self.status()['problem'] or Live.NO_IMAGES('No image has been read yet', 'try again'))

    async def look_again(self) -> None:
        """Send a fixed camera's latest image. Its views grow rare, and a solve is about where it is now."""

        def look() -> None:
            if self._passed_over and not isinstance(self._tracker, Tracker):
                self._look_at(*self._passed_over, force=True)

        await self._node.on_thread(self._worker, look)

    def status(self) -> dict[str, Any]:
        """For /diagnostics."""
        topics, outcome = self.topics, self._outcome
        counts = {'received': topics.received, 'dropped': topics.dropped, 'queued': len(topics.images)}
        problem = self._error or topics.no_images() or topics.no_info() or outcome['problem']
        return {'topic': topics.topic, **counts, **outcome, 'depth_images': self.depth.received, 'problem': problem}

    def checks(self) -> tuple[Check, ...]:
        """Of the images, the intrinsics and the depth."""
        topics, frame = self.topics, self._frame
        image = Check.of('image', self._error or topics.no_images() or self._outcome['problem'], topics.topic)
        if waiting := topics.no_info():
            lens = Check.of('intrinsics', waiting)
        elif frame is None:
            lens = Check('intrinsics', OPTIONAL, 'They are read with the first image, or else estimated.')
        else:
            text = describe_camera(frame, topics.info_topic, is_rectified(self._rectified, topics.topic))
            lens = Check('intrinsics', OK if frame.lens.calibrated else OPTIONAL, f'{text[0].upper()}{text[1:]}.')
        return image, lens, Check.of('depth', self.depth.absence() or self._depth_error, self.depth.topic, needed=False)

    def _track(self, count: int, infos: list[Any]) -> None:
        for _ in range(count):
            if self._closing or not self.topics.images:  # an earlier batch may have taken them
                break
            try:
                self._process(*self.topics.images.popleft(), infos)
            except Exception as error:
                self._refused += 1
                self._error = self._node.finding(error)
            self._outcome = self._summary()
        self._send_depth()

    def _process(self, message: Any, driver: str, infos: list[Any]) -> None:
        stamp = seconds(message.header.stamp)
        self._same_stamp, self._stamp = self._same_stamp + 1 if stamp == self._stamp else 0, stamp
        if self._same_stamp >= _UNSTAMPED_RUN:
            raise HandEyeError(
                Live.IMAGES_NOT_STAMPED(
                    f'Every image has the stamp {stamp:.3f} s, so none can be paired with a pose',
                    'make the camera driver stamp its images, and check its use_sim_time',
                )
            )
        if self._tracker.wants(stamp):
            self._look_at(message, driver, infos)
        else:
            self._skipped += 1
            self._passed_over = message, driver, infos

    def _look_at(self, message: Any, driver: str, infos: list[Any], force: bool = False) -> None:
        stamp, self._passed_over = seconds(message.header.stamp), None
        image = self._decoder.grey(message)
        info = next((info for info in infos if info.header.stamp == message.header.stamp), next(iter(infos), None))
        frame_id = (message.header.frame_id or (info.header.frame_id if info else '')).lstrip('/')
        frame_id = frame_id or (f'camera_{self.number}' if self.number else 'camera')
        stated = camera_info_from_message(info) if info else None
        self._frame = make_frame(stamp, image, stated, self._rectified, self.topics.topic, frame_id)
        if tracks := self._tracker.process(self._frame) or (force and self._tracker.snapshot()):
            self._is_video = tracks.video
            self.depth.want(tracks.stamp)
            self._send_depth()  # first, since the view may be paired at once
            self._channel.send(View(self.number, tracks, driver))
        if self._preview:
            self._preview.show(
                self._frame, *(self._tracker.followed() if isinstance(self._tracker, Tracker) else _NONE)
            )
        self._error = None

    def _send_depth(self) -> None:
        try:
            for message in self.depth.take():
                assert self._frame is not None
                stamp, frames = seconds(message.header.stamp), (message.header.frame_id, self._frame.frame_id)
                self._channel.send(
                    Depth(self.number, self.depth.topic, stamp, *frames, smooth_cells(decode_message(message)))
                )
                self._depth_error = None
        except Exception as error:
            self._depth_error = self._node.finding(error)

    def _summary(self) -> dict[str, Any]:
        counts = {'skipped': self._skipped, 'refused': self._refused}
        return {**self._tracker.status(), **counts, 'problem': self._tracker.problem}
