"""pose_collector_node: pairs views with the robot's poses, and holds the session."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from std_msgs.msg import Int64

from handeye_ros.collection.cameras import Camera, cameras_of
from handeye_ros.collection.collector import PATH_PATIENCE, PATIENCE, PoseCollector
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.common.depth import misalignment
from handeye_ros.formats.stored import codec
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.nodes.collecting.robot_topics import Robot
from handeye_ros.nodes.collecting.store import Store
from handeye_ros.nodes.peers.channel import CALIBRATOR, COLLECTOR, TRACKER, Channel, PeerDownError, Question
from handeye_ros.nodes.peers.records import (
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
from handeye_ros.nodes.ros.subscriptions import QUIET, qos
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
#: Seconds by which one input may trail the other in ordinary running.
_LAPSE = 0.5
_PAUSED = Live.PAUSED('Collecting is paused', 'resume it to keep views again')


@dataclass(eq=False)
class _Stream:
    """What comes from one camera."""

    camera: Camera
    collector: PoseCollector
    views: int = 0
    last: View | None = None
    misaligned: Finding | None = None  # why its depth is not used


class PoseCollectorNode(LoopNode):
    """Offers `take_sample`, `pause`, `resume` and `reset`. A keyframe is on disk before any other node hears of it."""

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
        self._set_paused(self._store.paused)
        self._tracker_inputs, self._image_heard = Connections(), -math.inf

        self._channel = Channel(self, COLLECTOR, shared={'name': own.name, 'other_camera': settings.other_camera})
        self._robot = Robot(self, settings, collectors, self._store.shelves[0].rig.robot_description)
        self._channel.listen(CALIBRATOR)
        self._channel.listen(TRACKER, (View, self._add), (Depth, self._add_depth), (Connections, self._note))
        self._channel.serve(flush=self._flush, resend=self._resend)
        self.offer('take_sample', self._take_sample)
        self.offer('pause', self._pause)
        self.offer('resume', self._resume)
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
        stream.misaligned = misalignment(depth.topic, depth.frame_id, depth.image_frame, tree)
        if not stream.misaligned:
            stream.collector.add_depth(depth.stamp, lambda: depth.metres, depth.metres.nbytes)
        elif tree.parent(depth.frame_id) and tree.parent(depth.image_frame):
            self._channel.tell(TRACKER, 'drop_depth', depth.topic)

    def _note(self, connections: Connections) -> None:
        self._tracker_inputs = connections
        if math.isfinite(connections.image_age):
            self._image_heard = time.monotonic() - connections.image_age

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
        store, cameras = self._store, []
        warnings = [*store.warnings, *([store.error.survived()] if store.error else [])]
        for number, (stream, shelf) in enumerate(zip(self._streams, store.shelves, strict=True)):
            keys = tuple(shelf.keyframes), tuple(shelf.left_out)
            cameras.append(
                Holding(stream.camera.source, stream.camera.settings.mount, shelf.rig, *keys, self._problem(number))
            )
            own = filter(None, [*stream.collector.warnings(), stream.misaligned])
            warnings += [each.after(f'{stream.camera.source}: ') if number else each for each in own]
        contents = store.id, store.setup, tuple(cameras), store.new_from, store.last_key
        silence = self._robot.silence() or self._camera_silence()
        self._channel.send(Manifest(*contents, tuple(warnings), store.paused, silence))

    def _connections(self) -> Connections:
        absence, theirs = self._tracker_absence(), self._tracker_inputs
        checks = {each.name: each for each in ((Check.of('image', absence),) if absence else theirs.checks)}
        if misaligned := self._streams[0].misaligned:
            checks['depth'] = Check.of('depth', misaligned, needed=False)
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
        await self.until(lambda: not self._views_worth_waiting_for(), _TF_REPAIR)
        await self._settle_a_lapse()
        self._keep(PoseCollector.hurry)
        self._refresh()
        resumed = any(key < self._store.new_from for key in self._store.shelves[0].keyframes)
        if resumed and (unpaired := self._views_worth_waiting_for()) > MIN_VIEWS:
            raise HandEyeError(
                Live.NEW_VIEWS_LACK_POSES(
                    f'{unpaired} new views have no pose yet, and only they can show whether the camera was moved since '
                    'the saved ones',
                    "check that the robot's TF is being published, and call again",
                    views=unpaired,
                )
            )
        if stopped := self._one_input_stopped():
            raise HandEyeError(stopped)

    def _views_worth_waiting_for(self) -> int:
        """Those that TF has not reached, or 0 if they are few among this run's, whatever was resumed."""
        collector, keys = self._streams[0].collector, self._store.shelves[0].keyframes
        new = sum(key >= self._store.new_from for key in keys) + collector.status()['waiting']
        return unpaired if (unpaired := collector.ahead_of_tf()) > _SPARE_SHARE * new else 0

    async def _take_sample(self) -> str:
        self._refuse_if_disagreeing()
        if refusal := self._hindrance():
            raise HandEyeError(refusal)
        if self._by_marker:
            if silence := self._robot.silence():
                raise HandEyeError(silence)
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
            no_pose = Collecting.NO_POSE_AT_STAMP("TF has no pose at the image's stamp", 'try again')
            raise HandEyeError(stream.collector.status()['problem'] or no_pose)

    def _is_idle(self) -> bool:
        return not self._streams[0].collector.status()['waiting']

    async def _pause(self) -> str:
        self._set_paused(True)
        self._announce()
        return 'Paused: no views are kept until resume is called.'

    async def _resume(self) -> str:
        """The scene may have been changed meanwhile, so what follows is a new recording, with points of its own."""
        if self._store.paused and self._channel.is_up(TRACKER):
            with suppress(PeerDownError):
                await self._channel.ask(TRACKER, 'drain')  # of the images that were taken during the pause
        if self._store.paused:
            recording, keyframes = self._streams[0].collector.recording, self._store.shelves[0].keyframes.values()
            if sum(each.recording == recording for each in keyframes) >= MIN_VIEWS:  # fewer are of no use alone
                for stream in self._streams:
                    stream.collector.new_recording(same_clock=True)
            self._set_paused(False)
            self._announce()
        return 'Views are being kept.'

    def _set_paused(self, paused: bool) -> None:
        self._store.note_pause(paused)
        for stream in self._streams:
            stream.collector.paused = paused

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
            raise HandEyeError(
                Live.NOTHING_TO_ACT_ON(
                    f'The session has no view with the key {request.data}', 'take one from the topic views'
                )
            )
        self._announce()

    def _refuse_if_disagreeing(self) -> None:
        if disagreement := self._channel.disagreement():
            raise HandEyeError(disagreement)

    def _tracker_absence(self) -> Finding | None:
        return None if self._by_marker else self._channel.absence(TRACKER)

    def _camera_problem(self, camera: int) -> Finding | None:
        return self._tracker_absence() or next(iter(self._tracker_inputs.problems[camera:]), None)

    def _camera_silence(self) -> Finding | None:
        """That the first camera has sent nothing lately. Stills may come as seldom as they like."""
        last = self._streams[0].last
        if self._by_marker or (last and not last.tracks.video) or time.monotonic() - self._image_heard <= QUIET:
            return None
        return self._camera_problem(0)

    def _lead(self) -> float:
        """Seconds for which the images have gone on without the robot's TF; negative for the reverse.

        It must show in the times of receipt, which an unknown clock shift does not touch, and in the stamps, which a
        late delivery does not. At the end of a bag both stop together, and there is no lead.
        """
        stream, robot = self._streams[0], self._robot
        stamp = self._tracker_inputs.image_stamp - stream.collector.status()['clock_shift']
        leads = self._image_heard - robot.heard, stamp - robot.stamp
        if all(lead > 0 for lead in leads):
            return min(leads)
        return max(leads) if stream.last and stream.last.tracks.video and all(lead < 0 for lead in leads) else 0.0

    def _one_input_stopped(self) -> Finding | None:
        if abs(lead := self._lead()) <= QUIET:
            return None
        return self._robot.silence() if lead > 0 else self._camera_silence()

    async def _settle_a_lapse(self) -> None:
        """If an input has only just ceased, wait until it is back, counts as stopped, or the other has ceased too."""
        if abs(lead := self._lead()) <= _LAPSE:
            return

        def heard() -> tuple[float, float]:
            """Of the input that has ceased its stamp, and of the other the time."""
            images, robot = self._tracker_inputs.image_stamp, self._robot
            return (robot.stamp, self._image_heard) if lead > 0 else (images, robot.heard)

        def is_settled() -> object:
            stamp, other = heard()
            return stamp != last or time.monotonic() - other > 2 * health.PERIOD or self._one_input_stopped()

        last = heard()[0]
        await self.until(is_settled, 2 * QUIET)

    def _hindrance(self) -> Finding | None:
        return self._one_input_stopped() or (_PAUSED if self._store.paused else None)

    def _problem(self, camera: int) -> Finding | None:
        """Why no keyframes come: the camera's trouble first, unless it has sent views."""
        stream, tracker = self._streams[camera], self._camera_problem(camera)
        own = stream.collector.status()['problem']
        return self._hindrance() or ((own or tracker) if stream.views else (tracker or own)) or self._robot.silence()

    def _status(self) -> dict[str, Any]:
        status, shelves = self._streams[0].collector.status(), self._store.shelves
        return {
            **status,
            'accepted': status['keyframes'],
            'keyframes': sum(len(shelf.keyframes) for shelf in shelves),
            'left_out': sum(len(shelf.left_out) for shelf in shelves),
            'views': sum(stream.views for stream in self._streams),
            'tf_messages': self._robot.transforms.received,
            'paused': self._store.paused,
            'problem': self._tracker_absence() or self._hindrance() or status['problem'] or self._robot.silence(),
            'error': self._channel.disagreement() or self._store.error,
        }
