"""sfm_node: keyframes in, and on request the camera's motion out."""

from __future__ import annotations

import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from handeye_ros.findings.live import Live
from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.model.records import Keyframe, Reconstruction
from handeye_ros.nodes.peers.channel import COLLECTOR, SFM, Channel, Question
from handeye_ros.nodes.peers.records import Manifest, Solution
from handeye_ros.nodes.peers.replica import Replica
from handeye_ros.nodes.ros.health import Health
from handeye_ros.nodes.ros.job import Job
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.process import release_freed_memory
from handeye_ros.settings import Settings

#: The share of a core that catching up may take while the arm moves.
DUTY = 0.1


class SfmNode(LoopNode):
    """Reconstructs while keyframes are collected, so that little is left to do when the calibrator asks."""

    def __init__(self) -> None:
        super().__init__(SFM)
        self._channel = Channel(self, SFM)
        self._replica = Replica(self, self._channel)
        self._worker = ThreadPoolExecutor(1)
        self._reconstructor = Reconstructor(Settings())  # only the worker changes these three
        self._added: tuple[str, tuple[int, ...]] = '', ()
        self._latest: Reconstruction | None = None
        self._job: Job | None = None
        self._channel.serve(reconstruct=self._answer, cancel=self._cancel)
        Health(self, self._status, self._channel)
        self.start(self._keep_up)

    async def _keep_up(self) -> None:
        while True:
            await self.until(self._is_behind)
            began = time.monotonic()
            try:
                manifest = await self._replica.catch_up()
                await self.on_thread(self._worker, self._update, manifest, self._keyframes(manifest.first.keys))
            except Exception as error:
                self.warn_of(error)
            await self.sleep((time.monotonic() - began) * (1 / DUTY - 1))

    def _is_behind(self) -> bool:
        manifest = self._replica.manifest
        return bool(manifest and self._replica.complete and (manifest.session, manifest.first.keys) != self._added)

    async def _answer(self, question: Question) -> Solution:
        """From the keyframes that are asked for, and any that have come since."""
        job = self._job = Job(self, self._worker, 'reconstruct')
        manifest, asked = await self._replica.catch_up(question.subject, question.keys), set(question.keys)
        last = max(asked)
        keys = sorted(asked | {key for key in manifest.first.keys if key > last})
        return await job.attend(job.compute, self._reconstruct, manifest, self._keyframes(keys))

    async def _cancel(self, _: Question) -> None:
        if self._job:
            self._job.cancel(Live.CANCELLED('The reconstruction was cancelled'))

    def _keyframes(self, keys: Iterable[int]) -> dict[int, Keyframe]:
        return {key: keyframe for key in keys for keyframe in self._replica.keyframes([key])}

    def _update(self, manifest: Manifest, keyframes: dict[int, Keyframe]) -> None:
        self._add(manifest, keyframes)
        self._latest = self._reconstructor.update()
        release_freed_memory()

    def _reconstruct(self, manifest: Manifest, keyframes: dict[int, Keyframe]) -> Solution:
        self._add(manifest, keyframes)
        self._latest = self._reconstructor.reconstruct()
        return Solution(*self._added, self._latest)

    def _add(self, manifest: Manifest, keyframes: dict[int, Keyframe]) -> None:
        """Bring the reconstructor's keyframes up to date; once one of them has gone, it starts anew."""
        (session, added), keys = self._added, tuple(keyframes)
        if session != manifest.session or keys[: len(added)] != added:
            self._reconstructor, added = Reconstructor(manifest.setup.over(Settings())), ()
        self._added = manifest.session, keys
        for key in keys[len(added) :]:
            self._reconstructor.add(keyframes[key])

    def _status(self) -> dict[str, Any]:
        latest = self._latest
        return {
            **self._replica.counts(),
            'views_placed': len(latest.stamps) if latest else 0,
            'points': len(latest.points) if latest else 0,
            'problem': self._channel.absence(COLLECTOR),
        }
