"""A copy of the pose collector's keyframes, which mends itself after a late start, a restart or a lost message."""

from __future__ import annotations

import time
from collections.abc import Iterable

from handeye_ros.findings.live import Live
from handeye_ros.model.records import Keyframe
from handeye_ros.nodes.peers.channel import COLLECTOR, SILENCE, Channel, PeerDownError
from handeye_ros.nodes.peers.records import Connections, Entry, Manifest
from handeye_ros.nodes.ros.loop import LoopNode

#: Keyframes asked for at a time; two replicas' worth fit in the channel's queue.
BATCH = 20
#: Seconds after which a batch that is still incomplete is asked for again.
_RETRY = 2.0
#: Seconds that fetching a whole session may take, on a slow network.
_FETCH_LIMIT = 120.0


class Replica:
    """Follows the manifest, and asks for the keyframes that it lacks."""

    def __init__(self, node: LoopNode, channel: Channel) -> None:
        self.manifest: Manifest | None = None
        self.connections = Connections()
        self._node, self._channel = node, channel
        self._held: dict[int, Entry] = {}
        self._requested: tuple[int, ...] = ()
        self._retry_at = 0.0
        self._missing: list[int] = []
        channel.listen(COLLECTOR, (Entry, self._hold), (Manifest, self._follow), (Connections, self._note))
        node.every(0.0, self._request)

    @property
    def complete(self) -> bool:
        """Whether every keyframe of the manifest is here."""
        return self.manifest is not None and not self._missing

    async def catch_up(self, session: str = '', keys: tuple[int, ...] = ()) -> Manifest:
        """The manifest, once this copy is complete and no older than one that another node has. Keys only grow."""

        def reached() -> bool:
            manifest = self.manifest
            if manifest is None or self._missing:
                return False
            return manifest.session != session or manifest.last_key >= max(keys, default=0)

        await self._node.until(reached, SILENCE)
        await self._node.until(lambda: reached() or not self._channel.is_up(COLLECTOR), _FETCH_LIMIT)
        if not reached():
            slow = Live.NODE_NOT_ANSWERING(f'The keyframes do not arrive from {COLLECTOR}_node', 'check the network')
            raise PeerDownError(self._channel.absence(COLLECTOR) or slow)
        assert self.manifest is not None
        return self.manifest

    def keyframes(self, keys: Iterable[int]) -> list[Keyframe]:
        """Those of these keyframes that are here."""
        return [self._held[key].keyframe for key in keys if key in self._held]

    def keys_of(self, keyframes: Iterable[Keyframe], keys: Iterable[int]) -> list[int]:
        """Which of one camera's keys are of these keyframes, or of a solve's copies of them."""
        wanted = {(keyframe.recording, keyframe.tracks.stamp) for keyframe in keyframes}
        held = ((key, self._held[key].keyframe) for key in keys if key in self._held)
        return [key for key, keyframe in held if (keyframe.recording, keyframe.tracks.stamp) in wanted]

    def counts(self) -> dict[str, int]:
        """For /diagnostics."""
        return {'keyframes': len(self._held), 'missing': len(self._missing)}

    def _note(self, connections: Connections) -> None:
        self.connections = connections

    def _hold(self, entry: Entry) -> None:
        self._held.setdefault(entry.key, entry)
        if entry.key in self._missing:
            self._missing.remove(entry.key)

    def _follow(self, manifest: Manifest) -> None:
        self.manifest, held, keys = manifest, self._held, manifest.in_use + manifest.left_out
        self._held = {key: held[key] for key in keys if key in held and held[key].session == manifest.session}
        self._missing = [key for key in keys if key not in self._held]

    def _request(self) -> None:
        if self._missing and (time.monotonic() >= self._retry_at or not set(self._requested) & set(self._missing)):
            self._requested, self._retry_at = tuple(self._missing[:BATCH]), time.monotonic() + _RETRY
            self._channel.tell(COLLECTOR, 'resend', keys=self._requested)
