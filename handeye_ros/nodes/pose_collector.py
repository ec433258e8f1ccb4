"""pose_collector_node: pairs views with the robot's poses, and holds the session."""

from __future__ import annotations

import time
from typing import Any

from handeye_ros.collection.collector import PATH_PATIENCE, PATIENCE, PoseCollector
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored import codec
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.nodes import health, parameters
from handeye_ros.nodes.channel import COLLECTOR, TRACKER, Channel, PeerDownError, Question
from handeye_ros.nodes.edge import mark_of
from handeye_ros.nodes.inputs import TransformListener
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.nodes.replica import BATCH, Entry, Manifest
from handeye_ros.nodes.store import Store
from handeye_ros.settings import Settings
from handeye_ros.settings.collection import CollectionSettings
from handeye_ros.settings.nodes import NodeSettings

#: Seconds within which a keyframe's stamp is a view's; the collector moves a stamp that a looping clock reuses.
_SAME_VIEW = 1e-3
#: Seconds between looks for views whose TF has arrived.
_POLL_PERIOD = 0.05
#: Seconds for which a solve waits for TF. One lost message holds up the rest until Fast DDS's next heartbeat, 3 s on.
_TF_REPAIR = 4.0
#: The share of the views that is not worth that wait.
_SPARE_SHARE = 0.1


class PoseCollectorNode(LoopNode):
    """Offers `take_sample` and `reset`. Every keyframe is on disk before any other node hears of it."""

    def __init__(self) -> None:
        super().__init__(COLLECTOR)
        names = ['base_frame', 'effector_frame', 'mount', 'camera_frame', *parameters.names_of(CollectionSettings)]
        settings: Settings = parameters.declare(self, Settings, names)
        own: NodeSettings = parameters.declare(self, NodeSettings, ('name', 'resume'))
        self._by_marker = bool(settings.marker_frame)
        self._collector = PoseCollector(settings)
        self._store = Store(own.name, settings, own.resume, self.get_logger().info)
        self._collector.restore(self._store.keyframes.values())
        self._views = 0
        self._last_view: Tracks | None = None

        self._channel = Channel(self, COLLECTOR)
        self._transforms = TransformListener(self, self._collector.tree, mark_of(self))
        self._channel.listen(TRACKER, (Tracks, self._add))
        self._channel.serve(flush=self._flush, resend=self._resend)
        self.offer('take_sample', self._take_sample)
        self.offer('reset', self._reset)
        self.every(_POLL_PERIOD, lambda: self._keep(self._collector.poll(time.monotonic())))
        self.every(health.PERIOD, self._refresh)
        health.Health(self, self._status, self._channel, rates=('views', 'tf_messages'))

    def _add(self, tracks: Tracks) -> None:
        if not self._by_marker:
            self._views += 1
            self._last_view = tracks
            self._collector.add(tracks)

    def _keep(self, keyframes: list[Keyframe]) -> None:
        if keyframes:
            self._resend_now(self._store.add(keyframes, self._collector.rig()))
            self._announce()

    def _refresh(self) -> None:
        rig = self._collector.rig()
        # After a restart, the saved frames stand until TF has something to say about the camera.
        known = self._collector.tree.parent(rig.camera_frame) or not self._store.keyframes
        self._store.save(rig if known else self._store.rig)
        self._announce()

    def _announce(self) -> None:
        store = self._store
        warnings = (*store.warnings, *([store.error] if store.error else []))
        self._channel.send(
            Manifest(store.id, tuple(store.keyframes), store.rig, store.setup, warnings, self._problem())
        )

    def _resend_now(self, keys: list[int]) -> None:
        for key in keys:
            if key in self._store.keyframes:
                self._channel.send(Entry(self._store.id, key, self._store.keyframes[key]))

    async def _resend(self, question: Question) -> None:
        self._resend_now(list(question.keys[:BATCH]))

    async def _flush(self, _: Question) -> None:
        """Make keyframes of all that the camera has sent so far."""
        if self._channel.is_up(TRACKER) and not self._by_marker:
            try:
                await self._channel.ask(TRACKER, 'drain')
            except PeerDownError as error:
                self.get_logger().warning(str(error))
        if self._last_view and not self._last_view.video:  # a still is worth the wait for its TF
            await self.until(self._is_idle, PATH_PATIENCE)
        await self.until(self._has_most_poses, _TF_REPAIR)
        self._keep(self._collector.hurry())
        self._refresh()

    def _has_most_poses(self) -> bool:
        ahead = self._collector.ahead_of_tf()
        return ahead <= _SPARE_SHARE * (len(self._store.keyframes) + self._collector.status()['waiting'])

    async def _take_sample(self) -> str:
        if self._by_marker:
            self._collector.sample_marker()
            self._keep(self._collector.poll())
        else:
            await self._force(codec.decode(Tracks, await self._channel.ask(TRACKER, 'snapshot')))
        if self._store.error:
            raise HandEyeError(self._store.error)
        return f'The view is kept; the session has {len(self._store.keyframes)} keyframes.'

    async def _force(self, tracks: Tracks) -> None:
        def kept() -> bool:
            recent = list(self._store.keyframes.values())[-BATCH:]
            return any(abs(keyframe.tracks.stamp - tracks.stamp) < _SAME_VIEW for keyframe in recent)

        if self._last_view and self._last_view.stamp == tracks.stamp:  # it is on its way without being forced
            await self.until(lambda: kept() or self._is_idle(), PATIENCE + 1)
        if not kept():
            self._collector.add(tracks, force=True)
            await self.until(lambda: kept() or self._is_idle(), PATIENCE + 1)
        if not kept():
            raise HandEyeError(self._collector.status()['problem'] or "TF has no pose at the image's stamp: try again.")

    def _is_idle(self) -> bool:
        return not self._collector.status()['waiting']

    async def _reset(self) -> str:
        place = self._store.reset()
        self._collector.reset()
        self._refresh()
        return f'A new session has begun; the old one is in {place}.' if place else 'A new session has begun.'

    def _problem(self) -> str:
        """Why no keyframes come: the camera's trouble first, unless it has sent views."""
        tracker = '' if self._by_marker else self._channel.problem_of(TRACKER)
        own = self._collector.status()['problem']
        return (own or tracker) if self._views else (tracker or own)

    def _status(self) -> dict[str, Any]:
        status = self._collector.status()
        return {
            **status,
            'accepted': status['keyframes'],
            'keyframes': len(self._store.keyframes),
            'views': self._views,
            'tf_messages': self._transforms.received,
            'problem': ('' if self._by_marker else self._channel.absence(TRACKER)) or status['problem'],
            'error': self._store.error,
        }
