"""pose_collector_node: pairs views with the robot's poses, and holds the session."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from std_msgs.msg import Int64

from handeye_ros.collection.cameras import Camera, cameras_of
from handeye_ros.collection.collector import PATH_PATIENCE, PATIENCE, PoseCollector
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.depth import misalignment
from handeye_ros.formats.stored import codec
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.nodes.collecting.robot_topics import Robot
from handeye_ros.nodes.collecting.store import Store
from handeye_ros.nodes.peers.channel import CALIBRATOR, COLLECTOR, TRACKER, Channel, PeerDownError, Question
from handeye_ros.nodes.peers.records import (
    MISSING,
    OPTIONAL,
    REQUESTS,
    Check,
    Connections,
    Depth,
    Entry,
    Holding,
    Manifest,
    View,
)
from handeye_ros.nodes.peers.replica import BATCH
from handeye_ros.nodes.ros import health, parameters
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.settings import Settings
from handeye_ros.settings.collection import CollectionSettings
from handeye_ros.settings.nodes import NodeSettings

_SETTINGS = ('base_frame', 'effector_frame', 'mount', 'camera_frame', 'image_topic', 'other_camera', 'urdf')
#: Seconds within which a keyframe's stamp is a view's; the collector moves a stamp that a looping clock reuses.
_SAME_VIEW = 1e-3
#: Seconds between looks for views whose TF has arrived.
_POLL_PERIOD = 0.05
#: Seconds for which a solve waits for TF. One lost message holds up the rest until Fast DDS's next heartbeat, 3 s on.
_TF_REPAIR = 4.0
#: The share of this run's views that is not worth that wait.
_SPARE_SHARE = 0.1


@dataclass(eq=False)
class _Stream:
    """What comes from one camera."""

    camera: Camera
    collector: PoseCollector
    views: int = 0
    last: View | None = None
    misaligned: str = ''  # why its depth is not used


class PoseCollectorNode(LoopNode):
    """Offers `take_sample` and `reset`. Every keyframe is on disk before any other node hears of it."""

    def __init__(self) -> None:
        super().__init__(COLLECTOR)
        settings: Settings = parameters.declare(self, Settings, [*_SETTINGS, *parameters.names_of(CollectionSettings)])
        own: NodeSettings = parameters.declare(self, NodeSettings, ('name', 'resume'))
        self._by_marker = bool(settings.marker_frame)
        cameras = cameras_of(settings)
        self._store = Store(own.name, cameras, own.resume, self.get_logger().info)
        first = cameras[0].collector()
        collectors = [first, *(camera.collector(first.tree) for camera in cameras[1:])]
        self._streams = [_Stream(*pair) for pair in zip(cameras, collectors, strict=True)]
        self._restore()
        self._tracker_inputs = Connections()

        self._channel = Channel(self, COLLECTOR, shared={'name': own.name, 'other_camera': settings.other_camera})
        self._robot = Robot(self, settings, collectors, self._store.shelves[0].rig.robot_description)
        self._channel.listen(CALIBRATOR)
        self._channel.listen(TRACKER, (View, self._add), (Depth, self._add_depth), (Connections, self._note))
        self._channel.serve(flush=self._flush, resend=self._resend)
        self.offer('take_sample', self._take_sample)
        self.offer('reset', self._reset)
        for topic, out in (('leave_out', True), ('put_back', False)):
            self.subscribe(Int64, topic, partial(self._leave_out, out), qos(REQUESTS))
        self.every(_POLL_PERIOD, lambda: self._keep(lambda collector: collector.poll(time.monotonic())))
        self.every(health.PERIOD, self._refresh)
        health.Health(self, self._status, self._channel, rates=('views', 'tf_messages'))

    def _restore(self) -> None:
        """Every camera carries on with the same new recording."""
        for stream, shelf in zip(self._streams, self._store.shelves, strict=True):
            stream.collector.restore([*shelf.left_out.values(), *shelf.keyframes.values()])
        recording = max(stream.collector.recording for stream in self._streams)
        for stream in self._streams:
            stream.collector.recording = recording

    def _add(self, view: View) -> None:
        if self._channel.disagreement() or view.camera >= len(self._streams) or (self._by_marker and not view.camera):
            return
        stream = self._streams[view.camera]
        # A restarted camera has a new clock offset, and may have been handled. A script may send each still by itself.
        last = stream.last
        if last and last.driver != view.driver and (last.tracks.video or last.tracks.frame_id != view.tracks.frame_id):
            for each in self._streams:
                each.collector.new_recording()
            self._keep(PoseCollector.poll)
            self._store.new_from = self._store.last_key + 1
        stream.views, stream.last = stream.views + 1, view
        stream.collector.add(view.tracks, live=True)

    def _add_depth(self, depth: Depth) -> None:
        if depth.camera >= len(self._streams):
            return
        stream = self._streams[depth.camera]
        tree = stream.collector.tree
        fault = misalignment(depth.topic, depth.frame_id, depth.image_frame, tree)
        stream.misaligned = fault.text if fault else ''
        if not stream.misaligned:
            stream.collector.add_depth(depth.stamp, lambda: depth.metres, depth.metres.nbytes)
        elif tree.parent(depth.frame_id) and tree.parent(depth.image_frame):
            self._channel.tell(TRACKER, 'drop_depth', depth.topic)

    def _note(self, connections: Connections) -> None:
        self._tracker_inputs = connections

    def _keep(self, take: Callable[[PoseCollector], list[Keyframe]]) -> None:
        for number, stream in enumerate(self._streams):
            collector, keyframes = stream.collector, take(stream.collector)
            if stamps := collector.retracted():
                self._store.retract(number, collector.recording, set(stamps))
            if keyframes and not self._channel.disagreement():
                for key, keyframe in self._store.add(number, keyframes, collector.rig()).items():
                    self._channel.send(Entry(self._store.id, key, keyframe))
                self._announce()

    def _refresh(self) -> None:
        for stream, shelf in zip(self._streams, self._store.shelves, strict=True):
            rig = stream.collector.rig()
            # After a restart, the saved frames stand until TF has something to say about the camera.
            if stream.collector.tree.parent(rig.camera_frame) or not shelf.keyframes:
                shelf.rig = rig
        if not self._channel.disagreement():
            self._store.save()
        self._announce()
        self._channel.send(self._connections())

    def _announce(self) -> None:
        store, cameras, warnings = self._store, [], [*self._store.warnings, self._store.error]
        for number, (stream, shelf) in enumerate(zip(self._streams, store.shelves, strict=True)):
            keys = tuple(shelf.keyframes), tuple(shelf.left_out)
            cameras.append(
                Holding(stream.camera.source, stream.camera.settings.mount, shelf.rig, *keys, self._problem(number))
            )
            own = filter(None, [*stream.collector.warnings(), stream.misaligned])
            warnings += [f'{stream.camera.source}: {text}' if number else text for text in own]
        warned = tuple(filter(None, warnings))
        self._channel.send(Manifest(store.id, store.setup, tuple(cameras), store.new_from, store.last_key, warned))

    def _connections(self) -> Connections:
        absence, theirs = self._tracker_absence(), self._tracker_inputs
        checks = {each.name: each for each in ((Check('image', MISSING, absence),) if absence else theirs.checks)}
        if misaligned := self._streams[0].misaligned:
            checks['depth'] = Check('depth', OPTIONAL, misaligned)
        frames = tuple(self._streams[0].collector.tree.frames)
        return replace(theirs, checks=(*checks.values(), *self._robot.checks()), frames=frames)

    async def _resend(self, question: Question) -> None:
        for key in question.keys[:BATCH]:
            if keyframe := self._store.get(key):
                self._channel.send(Entry(self._store.id, key, keyframe))

    async def _flush(self, _: Question) -> None:
        """Make keyframes of all that the cameras have sent so far."""
        if self._channel.is_up(TRACKER) and (not self._by_marker or len(self._streams) > 1):
            try:
                await self._channel.ask(TRACKER, 'flush')
            except PeerDownError as error:
                self.get_logger().warning(str(error))
        if (last := self._streams[0].last) and not last.tracks.video:  # a still is worth the wait for its TF
            await self.until(self._is_idle, PATH_PATIENCE)
        await self.until(self._has_most_poses, _TF_REPAIR)
        self._keep(PoseCollector.hurry)
        self._refresh()
        unpaired = self._streams[0].collector.ahead_of_tf()
        resumed = any(key < self._store.new_from for key in self._store.shelves[0].keyframes)
        if resumed and unpaired > MIN_VIEWS and not self._has_most_poses():
            raise HandEyeError(
                f'{unpaired} new views have no pose yet, and only they can show whether the camera was moved since '
                "the saved ones: check that the robot's TF is being published, and call again."
            )

    def _has_most_poses(self) -> bool:
        """Resumed views do not count: only the new ones can show that the camera was moved in between."""
        collector, keys = self._streams[0].collector, self._store.shelves[0].keyframes
        kept = sum(key >= self._store.new_from for key in keys)
        return collector.ahead_of_tf() <= _SPARE_SHARE * (kept + collector.status()['waiting'])

    async def _take_sample(self) -> str:
        self._refuse_if_disagreeing()
        if self._by_marker:
            self._streams[0].collector.sample_marker()
            self._keep(PoseCollector.poll)
        else:
            await self._force(codec.decode(Tracks, await self._channel.ask(TRACKER, 'snapshot')))
        if self._store.error:
            raise HandEyeError(self._store.error)
        return f'The view is kept; the session has {len(self._store.shelves[0].keyframes)} keyframes.'

    async def _force(self, tracks: Tracks) -> None:
        def kept() -> bool:
            recent = list(self._store.shelves[0].keyframes.values())[-BATCH:]
            return any(abs(keyframe.tracks.stamp - tracks.stamp) < _SAME_VIEW for keyframe in recent)

        stream = self._streams[0]
        if stream.last and stream.last.tracks.stamp == tracks.stamp:  # it is on its way without being forced
            await self.until(lambda: kept() or self._is_idle(), PATIENCE + 1)
        if not kept():
            stream.collector.add(tracks, force=True)
            await self.until(lambda: kept() or self._is_idle(), PATIENCE + 1)
        if not kept():
            raise HandEyeError(
                stream.collector.status()['problem'] or "TF has no pose at the image's stamp: try again."
            )

    def _is_idle(self) -> bool:
        return not self._streams[0].collector.status()['waiting']

    async def _reset(self) -> str:
        self._refuse_if_disagreeing()
        place = self._store.reset()
        for stream in self._streams:
            stream.collector.reset()
        self._refresh()
        return f'A new session has begun; the old one is in {place}.' if place else 'A new session has begun.'

    def _leave_out(self, out: bool, request: Int64) -> None:
        self._refuse_if_disagreeing()
        if not self._store.leave_out(request.data, out):
            raise HandEyeError(f'The session has no view with the key {request.data}: take one from the topic views.')
        self._announce()

    def _refuse_if_disagreeing(self) -> None:
        if disagreement := self._channel.disagreement():
            raise HandEyeError(disagreement)

    def _tracker_absence(self) -> str:
        return '' if self._by_marker else self._channel.absence(TRACKER)

    def _problem(self, camera: int) -> str:
        """Why no keyframes come: the camera's trouble first, unless it has sent views."""
        stream, problems = self._streams[camera], self._tracker_inputs.problems
        tracker = self._tracker_absence() or next(iter(problems[camera:]), '')
        own = stream.collector.status()['problem']
        return (own or tracker) if stream.views else (tracker or own)

    def _status(self) -> dict[str, Any]:
        status, shelves = self._streams[0].collector.status(), self._store.shelves
        return {
            **status,
            'accepted': status['keyframes'],
            'keyframes': sum(len(shelf.keyframes) for shelf in shelves),
            'left_out': sum(len(shelf.left_out) for shelf in shelves),
            'views': sum(stream.views for stream in self._streams),
            'tf_messages': self._robot.transforms.received,
            'problem': self._tracker_absence() or status['problem'],
            'error': self._channel.disagreement() or self._store.error,
        }
