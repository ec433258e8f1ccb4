"""Guidance from the views that are known to show the mount as it is now."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from handeye_ros.guidance.advisor import Guidance, advise
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.nodes.peers.records import Manifest
from handeye_ros.nodes.peers.replica import Replica
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.parameters import Tunable

#: The share of a core that guidance may take, and the least seconds between two pieces of advice.
DUTY, PERIOD = 0.1, 1.0
#: Seconds for which advice must stand to be logged. While the arm moves it changes faster, and nobody waits for it.
_STANDING = 3.0


class Coach:
    """Views from an earlier run count once a solve has found that they agree with new ones."""

    def __init__(self, node: LoopNode, replica: Replica, tunable: Tunable, is_busy: Callable[[], object]) -> None:
        self.guidance: Guidance | None = None
        self._node, self._replica, self._tunable = node, replica, tunable
        self._worker = ThreadPoolExecutor(1)
        self.reset()
        node.start(self._keep_up, is_busy)
        node.every(0.2, self._log)

    def reset(self) -> None:
        """Forget the session."""
        self.guidance = None
        self._solved: tuple[Result | None, Evidence | None] = None, None
        self._counted_from: dict[int, int] = {}  # a first key, for the run that began at a key
        self._advised: object = None  # what the guidance was made from
        self._logged, self._standing_since = '', 0.0

    def learn(self, result: Result, evidence: Evidence | None) -> None:
        """Use a solve's measurements in place of assumptions."""
        self._solved = result, evidence

    def count_from(self, key: int, manifest: Manifest) -> None:
        """For the rest of this run, the views from this key on are of the present mount, and no others."""
        self._counted_from = {manifest.new_from: key}
        if self.guidance and key > manifest.new_from:
            self.guidance, self._advised = None, None

    def _keys(self, manifest: Manifest) -> list[int]:
        first = self._counted_from.get(manifest.new_from, manifest.new_from)
        return [key for key in manifest.guided.keys if key >= first]

    def _inputs(self) -> object:
        manifest = self._replica.manifest
        return manifest and (manifest.session, self._keys(manifest), self._solved, self._tunable.settings)

    async def _keep_up(self, is_busy: Callable[[], object]) -> None:
        while True:
            await self._node.until(lambda: self._replica.complete and not is_busy() and self._inputs() != self._advised)
            began = time.monotonic()
            try:
                await self._advise()
            except Exception as error:
                self._node.warn_of(error)
            await self._node.sleep(max(PERIOD, (time.monotonic() - began) * (1 / DUTY - 1)))

    async def _advise(self) -> None:
        manifest = self._replica.manifest
        assert manifest is not None
        inputs = self._advised = self._inputs()
        keyframes = self._replica.keyframes(self._keys(manifest))
        settings = replace(manifest.setup.over(self._tunable.settings), mount=manifest.guided.mount)
        arguments = keyframes, settings, manifest.guided.rig, *self._solved
        guidance = await self._node.on_thread(self._worker, advise, *arguments)
        if manifest.guided.keys and not keyframes:
            advice = (
                f'{len(manifest.guided.keys)} views are saved, and the camera may have been moved since: move the arm.'
            )
            guidance = replace(guidance, advice=advice)
        if inputs is self._advised:  # else a reset has come between
            if not self.guidance or guidance.advice != self.guidance.advice:
                self._standing_since = time.monotonic()
            self.guidance = guidance

    def _log(self) -> None:
        guidance = self.guidance
        if not guidance or guidance.advice == self._logged:
            return
        if guidance.enough or time.monotonic() - self._standing_since >= _STANDING:
            self._logged = guidance.advice
            self._node.get_logger().info(guidance.text)
