"""calibrator_node: guides the user, and on request solves, publishes and saves."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from handeye_ros.analysis.conclude import failed
from handeye_ros.calibration.calibrator import Calibrator
from handeye_ros.calibration.verify import verify
from handeye_ros.collection.selection import motion_problem
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored import codec, session
from handeye_ros.guidance.advisor import advise
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Evidence, Keyframe
from handeye_ros.model.result import Result
from handeye_ros.nodes import archive, parameters
from handeye_ros.nodes.channel import CALIBRATOR, COLLECTOR, SFM, Channel, PeerDownError
from handeye_ros.nodes.displays import Displays
from handeye_ros.nodes.edge import LISTEN, EdgePublisher, mark_of
from handeye_ros.nodes.health import Health
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.nodes.publisher import saved_result
from handeye_ros.nodes.recent import latest_motion
from handeye_ros.nodes.replica import Manifest, Replica
from handeye_ros.nodes.sfm import Solution
from handeye_ros.report.html import template
from handeye_ros.report.output import save
from handeye_ros.settings import Settings
from handeye_ros.settings.guidance import GuidanceSettings
from handeye_ros.settings.nodes import NodeSettings
from handeye_ros.settings.refinement import RefinementSettings
from handeye_ros.settings.solving import SolvingSettings

#: The share of a core that guidance may take, and the least seconds between two pieces of advice.
GUIDANCE_DUTY, GUIDANCE_PERIOD = 0.1, 1.0
#: Keyframes to collect before auto_calibrate tries again after a result that was not good enough.
_AUTO_RETRY = 10


class CalibratorNode(LoopNode):
    """Offers `calibrate` and `verify`. The frames and the mount are the collector's, so the two cannot disagree."""

    def __init__(self) -> None:
        super().__init__(CALIBRATOR)
        self._tunable = parameters.Tunable(
            self, parameters.names_of(SolvingSettings, RefinementSettings, GuidanceSettings)
        )
        self._own: NodeSettings = parameters.declare(self, NodeSettings, ('name', 'result_file'))
        self._home = session.home(self._own.name)
        self._solver, self._adviser = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._busy = self._error = ''
        self._session = ''  # the one that the next four are about
        self._result: Result | None = None
        self._evidence: Evidence | None = None
        self._auto_after: float = 0  # the key after which keyframes count toward auto_calibrate
        self._verified_to = 0  # the last key that a conclusive `verify` used
        self._published: Result | None = None
        self._advised: object = None  # what the current guidance was made from

        self._channel = Channel(self, CALIBRATOR)
        self._replica = Replica(self, self._channel)
        self._channel.listen(SFM)
        self._edges = EdgePublisher(self, mark_of(self), watch_moving=False)
        self._displays = Displays(self, self._channel)
        self.offer('calibrate', self._calibrate)
        self.offer('verify', self._verify)
        self.every(0.0, self._follow)
        Health(self, self._status, None)
        self.start(self._guide)
        self.start(self._resume)
        self.start(self.on_thread, self._solver, template)  # now, and not while the user waits

    def _follow(self) -> None:
        manifest = self._replica.manifest
        self._displays.problem = self._channel.absence(COLLECTOR) or (manifest.problem if manifest else '')
        if manifest is None:
            return
        self._edges.rig = manifest.rig
        if manifest.session != self._session:
            self._session, self._result, self._evidence, self._auto_after = manifest.session, None, None, 0
            self._displays.show_result(None, None, manifest.setup)

    async def _resume(self) -> None:
        """After a restart, put this session's result back on TF."""
        saved = archive.full_result(self._home)
        await self.sleep(LISTEN)
        await self.until(lambda: self._session)
        if saved and archive.origin_of(saved)[0] == self._session and not self._published:
            self._published, self._auto_after = saved, math.inf
            self.get_logger().info(f'This session has a result already. {self._edges.publish(saved)}')

    async def _guide(self) -> None:
        while True:
            await self.until(lambda: self._replica.complete and not self._busy and self._inputs() != self._advised)
            began, self._advised = time.monotonic(), self._inputs()
            try:
                await self._advise()
            except Exception as error:
                self.warn_once(self.sentence(error))
            await self.sleep(max(GUIDANCE_PERIOD, (time.monotonic() - began) * (1 / GUIDANCE_DUTY - 1)))

    def _inputs(self) -> object:
        manifest = self._replica.manifest
        return manifest and (manifest.session, manifest.keys, self._result, self._tunable.settings)

    async def _advise(self) -> None:
        manifest, keyframes, settings = self._snapshot()
        arguments = keyframes, settings, manifest.rig, self._result, self._evidence
        guidance = await self.on_thread(self._adviser, advise, *arguments)
        self._displays.show_guidance(guidance, manifest.setup, keyframes[-1].tracks if keyframes else None)
        fresh = sum(key > self._auto_after for key in manifest.keys)
        if settings.auto_calibrate and guidance.enough and (fresh >= _AUTO_RETRY or not self._auto_after):
            self._auto_after = manifest.keys[-1]
            self.start(self._calibrate_unasked)

    async def _calibrate_unasked(self) -> None:
        try:
            self.get_logger().info(f'auto_calibrate: {await self._calibrate()}')
        except HandEyeError as error:
            self.get_logger().warning(f'auto_calibrate: {error}')

    @contextmanager
    def _working_on(self, task: str) -> Iterator[None]:
        if self._busy:
            raise HandEyeError(f'A call to {self._busy} is still running: wait for its answer.')
        self._busy = task
        try:
            yield
        finally:
            self._busy = ''

    def _snapshot(self) -> tuple[Manifest, list[Keyframe], Settings]:
        manifest = self._replica.manifest
        assert manifest is not None
        return manifest, self._replica.keyframes(manifest.keys), manifest.setup.over(self._tunable.settings)

    async def _gather(self) -> tuple[Manifest, list[Keyframe], Settings]:
        """All that has been collected. With the collector down, a complete copy of its keyframes will do."""
        try:
            await self._channel.ask(COLLECTOR, 'flush')
        except PeerDownError:
            if not self._replica.complete:
                raise
        await self._replica.reach()
        return self._snapshot()

    async def _calibrate(self) -> str:
        with self._working_on('calibrate'):
            manifest, keyframes, settings = await self._gather()
            try:
                if len(keyframes) < MIN_VIEWS and manifest.problem:
                    raise HandEyeError(manifest.problem)
                manifest, result, evidence = await self._solve(manifest, keyframes, settings)
            except PeerDownError:
                raise
            except HandEyeError as error:
                result, evidence = failed(str(error), settings, manifest.rig, len(keyframes)), None
            origin = {'id': manifest.session, 'last_keyframe': max(manifest.keys, default=0)}
            warnings = (*manifest.warnings, *result.warnings)
            result = replace(result, warnings=warnings, extra={**result.extra, 'session': origin})
            return await self._deliver(result, evidence, manifest)

    async def _solve(
        self, manifest: Manifest, keyframes: list[Keyframe], settings: Settings
    ) -> tuple[Manifest, Result, Evidence | None]:
        if not keyframes:
            raise HandEyeError('There are no keyframes yet: move the arm slowly with the scene in view.')
        if problem := motion_problem(keyframes):
            raise HandEyeError(problem)
        solution = codec.decode(Solution, await self._channel.ask(SFM, 'reconstruct', manifest.session, manifest.keys))
        await self._replica.reach(solution.session, solution.keys)  # the arm may have moved on meanwhile
        latest = self._snapshot()[0]
        if {solution.session, latest.session} != {manifest.session}:
            raise HandEyeError('The session was reset during the calibration: collect again.')
        arguments = self._replica.keyframes(solution.keys), solution.reconstruction, latest.rig
        result, evidence = await self.on_thread(self._solver, Calibrator(settings).calibrate, *arguments)
        return replace(latest, keys=solution.keys), result, evidence

    async def _deliver(self, result: Result, evidence: Evidence | None, manifest: Manifest) -> str:
        """Publish, then save, so that a full disk does not keep the result from TF."""
        lines = [result.message, *result.warnings]
        if result.status == 'full':
            lines.append(self._edges.publish(result))
            self._published, self._verified_to = result, 0
        if manifest.session == self._session:
            self._result, self._evidence = result, evidence
            if result.status == 'full' and (result.verdict is None or result.verdict.within_tolerance):
                self._auto_after = math.inf
        self._displays.show_result(result, evidence, manifest.setup)
        folder = archive.folder_for(result, self._home)
        try:
            await self.on_thread(self._solver, save, result, evidence, folder)
            self._error = ''
        except Exception as error:
            self._error = f'The result or its report is not saved, as {self.sentence(error)}'
        lines.append(self._error or f'The result and its report are in {folder}.')
        if result.status != 'full':
            raise HandEyeError(' '.join(['Nothing is published.', *lines]))
        return ' '.join(lines)

    async def _verify(self) -> str:
        with self._working_on('verify'):
            stored = self._published if self._published and not self._own.result_file else saved_result(self._own)
            manifest, _, settings = await self._gather()
            source, solved_to = archive.origin_of(stored)
            since = max(self._verified_to, solved_to if source == manifest.session else 0)
            fresh = [key for key in manifest.keys if key > since]
            keyframes = latest_motion(fresh, self._replica.keyframes(fresh), time.time())
            if not keyframes:
                raise HandEyeError(f'cannot tell: {manifest.problem or _NO_NEW_MOTION}')
            verification = await self.on_thread(self._solver, verify, stored, keyframes, manifest.rig, settings)
            if verification.outcome != 'cannot tell':
                self._verified_to = manifest.keys[-1]
            text = f'{verification.outcome}: {verification.message}'
            if verification.outcome != 'fits':
                raise HandEyeError(f'{text} {_RESET_FIRST}' if verification.outcome == 'moved' else text)
            return text

    def _status(self) -> dict[str, Any]:
        edge, guidance = self._edges.edge, self._displays.guidance
        return {
            **self._replica.counts(),
            'enough': bool(guidance and guidance.enough),
            'busy': self._busy,
            'result': self._result.status if self._result else '',
            'published': f'{edge.parent_frame} -> {edge.child_frame}' if edge else '',
            'problem': self._channel.absence(COLLECTOR) or self._channel.absence(SFM),
            'error': self._error,
        }


_NO_NEW_MOTION = 'There is no new motion to check: turn the arm about two axes for a few seconds, and ask again.'
_RESET_FIRST = 'Call reset before you collect for a new calibration.'
