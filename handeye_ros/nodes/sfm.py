"""sfm_node: keyframes in, and on request the camera's motion out."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.model.records import Keyframe, Reconstruction
from handeye_ros.nodes.channel import COLLECTOR, SFM, Channel, Question
from handeye_ros.nodes.health import Health
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.nodes.replica import Manifest, Replica
from handeye_ros.process import release_freed_memory
from handeye_ros.settings import Settings

#: The share of a core that catching up may take while the arm moves.
DUTY = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """A reconstruction, and the keyframes that it was made from."""

    session: str
    keys: tuple[int, ...]
    reconstruction: Reconstruction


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
        self._channel.serve(reconstruct=self._answer)
        Health(self, self._status, self._channel)
        self.start(self._keep_up)

    async def _keep_up(self) -> None:
        while True:
            await self.until(self._is_behind)
            began = time.monotonic()
            try:
                await self.on_thread(self._worker, self._update, *self._snapshot())
            except Exception as error:
                self.warn_once(self.sentence(error))
            await self.sleep((time.monotonic() - began) * (1 / DUTY - 1))

    def _is_behind(self) -> bool:
        manifest = self._replica.manifest
        return manifest is not None and self._replica.complete and (manifest.session, manifest.keys) != self._added

    async def _answer(self, question: Question) -> Solution:
        await self._replica.reach(question.session, question.keys)
        return await self.on_thread(self._worker, self._reconstruct, *self._snapshot())

    def _snapshot(self) -> tuple[Manifest, list[Keyframe]]:
        manifest = self._replica.manifest
        assert manifest is not None
        return manifest, self._replica.keyframes(manifest.keys)

    def _update(self, manifest: Manifest, keyframes: list[Keyframe]) -> None:
        self._add(manifest, keyframes)
        self._latest = self._reconstructor.update()
        release_freed_memory()

    def _reconstruct(self, manifest: Manifest, keyframes: list[Keyframe]) -> Solution:
        self._add(manifest, keyframes)
        self._latest = self._reconstructor.reconstruct()
        return Solution(*self._added, self._latest)

    def _add(self, manifest: Manifest, keyframes: list[Keyframe]) -> None:
        """Bring the reconstructor's keyframes up to date; after a reset or a thinning it starts anew."""
        session, keys = self._added
        if session != manifest.session or manifest.keys[: len(keys)] != keys:
            self._reconstructor, keys = Reconstructor(manifest.setup.over(Settings())), ()
        self._added = manifest.session, manifest.keys
        for keyframe in keyframes[len(keys) :]:
            self._reconstructor.add(keyframe)

    def _status(self) -> dict[str, Any]:
        latest = self._latest
        return {
            **self._replica.counts(),
            'views_placed': len(latest.stamps) if latest else 0,
            'points': len(latest.points) if latest else 0,
            'problem': self._channel.absence(COLLECTOR),
        }
