"""calibrator_node: guides the user, and on request solves, saves and publishes."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.model.result import Result
from handeye_ros.nodes.calibrating import arm_pictures, replies
from handeye_ros.nodes.calibrating.coach import Coach
from handeye_ros.nodes.calibrating.gallery import Gallery
from handeye_ros.nodes.calibrating.rviz_topics import Displays
from handeye_ros.nodes.calibrating.solver import RESET_MEANWHILE, Solver
from handeye_ros.nodes.calibrating.state import TUNABLE, History, Outcome, Reply, State, TextTopic, text_of
from handeye_ros.nodes.peers.channel import CALIBRATOR, COLLECTOR, SFM, Channel
from handeye_ros.nodes.peers.records import Connections, Manifest
from handeye_ros.nodes.peers.replica import Replica
from handeye_ros.nodes.publishing import marks
from handeye_ros.nodes.publishing.archive import Archive, last_key_of
from handeye_ros.nodes.publishing.edges import LISTEN, EdgePublisher, full_cameras
from handeye_ros.nodes.ros import parameters
from handeye_ros.nodes.ros.health import Health
from handeye_ros.nodes.ros.job import Job
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.report.html import template
from handeye_ros.report.output import save
from handeye_ros.settings.nodes import NodeSettings

#: Seconds between looks at whether the state has changed, and between debug images.
_SHOW_PERIOD = 0.2
#: Keyframes to collect before auto_calibrate tries again after a result that was not good enough.
_AUTO_RETRY = 10


class CalibratorNode(LoopNode):
    """Offers the services that solve, and publishes `state`."""

    def __init__(self) -> None:
        super().__init__(CALIBRATOR)
        self._tunable = parameters.Tunable(self, TUNABLE)
        self._own: NodeSettings = parameters.declare(self, NodeSettings, ('name', 'result_file'))
        self._archive = Archive(self._own)
        self._current = self._archive.last_full()  # what TF gives, if this node or a publisher_node publishes it
        self._current_folder = self._archive.home if self._current else None
        self._verified: Result | None = None  # what `verify` last tested, which may be another file's
        self._worker, self._numbers = ThreadPoolExecutor(1), count(1)
        self._job: Job | None = None
        self._history = History()

        self._channel = Channel(self, CALIBRATOR, shared={'name': self._own.name})
        self._replica = Replica(self, self._channel)
        self._channel.listen(SFM)
        self._solver = Solver(self._channel, self._replica)
        self._coach = Coach(self, self._replica, self._tunable, lambda: self._job)
        mark = marks.of_calibrator(self)
        self._edges = EdgePublisher(self, mark, {mark}, watch_moving=False)
        self._displays = Displays(self, self._channel)
        self._pictures = arm_pictures.ArmPictures(self)
        self._state_topic, self._status_topic = TextTopic(self, 'state'), TextTopic(self, 'status')
        self.offer('calibrate', partial(self._answer, 'calibrate', self._calibrate))
        self.offer('calibrate_unless_worse', partial(self._answer, 'calibrate', partial(self._calibrate, careful=True)))
        self.offer('accept', partial(self._answer, 'calibrate', self._accept))
        self.offer('verify', partial(self._answer, 'verify', self._verify))
        self.offer('cancel', self._cancel)
        self.every(0.0, self._follow)
        self.every(_SHOW_PERIOD, self._show)
        self.every(_SHOW_PERIOD, self._calibrate_if_due)
        self.every(_SHOW_PERIOD, self._anticipate)
        Gallery(self, self._replica, lambda: self._history.outcome)
        Health(self, self._status, self._channel)
        self.start(self._resume)
        self.start(self.on_thread, self._worker, template)  # now, and not while the user waits

    def _follow(self) -> None:
        if (manifest := self._replica.manifest) is None:
            return
        self._edges.rigs = [camera.rig for camera in manifest.cameras]
        if manifest.session != self._history.session:
            if self._history.session:
                self._stop(RESET_MEANWHILE)
            self._history = History(manifest.session)
            self._coach.reset()
            self._displays.clear(manifest.setup)
            self._pictures.show({})

    async def _resume(self) -> None:
        """After a restart, put this session's result back on TF."""
        await self.sleep(LISTEN)
        await self.until(lambda: self._history.session and not self._job)
        saved = self._current
        if saved and last_key_of(saved, self._history.session) and not self._edges.publications:
            self._history.outcome = self._history.outcome or Outcome(saved, folder=self._archive.home)
            self.get_logger().info(f'This session has a result already. {self._edges.publish(saved)}')

    async def _answer(self, service: str, work: Callable[[Job], Awaitable[str]]) -> str:
        if self._job:
            raise HandEyeError(
                Live.BUSY(f'A call to {self._job.name} is still running', 'wait for its answer, or call cancel')
            )
        self._job, number = Job(self, self._worker, service), next(self._numbers)
        try:
            text = await work(self._job)
            self._history.reply = Reply(number, service, True, text)
            return text
        except Exception as error:
            finding = self.finding(error)
            self._history.reply = Reply(number, service, False, finding.text, finding.code)
            raise
        finally:
            self._job = None
            self._show()  # so that a caller which has its answer finds the rest in the state

    async def _cancel(self) -> str:
        job = self._job
        if not job or not self._stop(
            Live.CANCELLED(f'The call to {job.name} was cancelled; nothing collected is lost')
        ):
            raise HandEyeError(Live.NOTHING_TO_ACT_ON('There is no solve to cancel'))
        return f'The call to {job.name} is cancelled.'

    def _stop(self, why: Finding) -> bool:
        if stopped := bool(self._job and self._job.cancel(why)):
            self._channel.tell(SFM, 'cancel')
        return stopped

    def _anticipate(self) -> None:
        manifest, guidance, outcome = self._replica.manifest, self._coach.guidance, self._history.outcome
        solved = manifest and outcome and outcome.keys == frozenset(manifest.in_use)
        if guidance and guidance.enough and not (self._job or solved):
            self._solver.anticipate(self._tunable.settings, self._archive.stale)

    def _calibrate_if_due(self) -> None:
        """auto_calibrate answers once in each run, and again if the camera is then seen to move."""
        manifest, guidance, history = self._replica.manifest, self._coach.guidance, self._history
        if self._job or not (manifest and guidance and guidance.enough and self._tunable.settings.auto_calibrate):
            return
        current = self._current
        good = current and (not current.verdict or current.verdict.within_tolerance)
        if good and last_key_of(current, manifest.session) >= manifest.new_from and not self._staleness():
            return
        if not history.tried_to or sum(key > history.tried_to for key in manifest.guided.keys) >= _AUTO_RETRY:
            history.tried_to = manifest.last_key
            self.start(self.attempt, 'auto_calibrate', partial(self._answer, 'calibrate', self._calibrate))

    async def _calibrate(self, job: Job, careful: bool = False) -> str:
        """If `careful`, a result that is less accurate than the standing one waits for `accept`."""
        manifest, outcome = await job.attend(self._solver.calibrate, job, self._tunable.settings, self._archive.stale)
        self._learn(manifest, outcome)
        standing = self._current if careful and not self._archive.staleness(self._current) else None
        held_back = replies.worse(outcome.result, standing) if standing else None
        return await self._conclude(job, manifest, replace(outcome, held_back=held_back))

    async def _accept(self, job: Job) -> str:
        manifest, outcome = self._replica.manifest, self._history.outcome
        if not (manifest and outcome and outcome.held_back):
            raise HandEyeError(Live.NOTHING_TO_ACT_ON('No result is held back', 'call calibrate'))
        job.commit()
        return await self._conclude(job, manifest, replace(outcome, held_back=None))

    async def _conclude(self, job: Job, manifest: Manifest, outcome: Outcome) -> str:
        """Save, show and publish a result."""
        result, history = outcome.result, self._history
        job.progress = 'saving', 1.0
        folder = await self._save(outcome, history)
        if history is self._history and not outcome.held_back:
            last = self._replica.keyframes(manifest.first.keys[-1:])
            stamp = max((each.tracks.stamp - each.clock_shift for each in last), default=0.0)
            self._displays.show_result(result, next(iter(outcome.evidence), None), manifest.setup, stamp)
            self.start(self._draw_the_arm, outcome, history)
        for line in replies.details(result):
            self.get_logger().warning(line)
        published = bool(full_cameras(result)) and not outcome.held_back
        if published:
            self.get_logger().info(await self._edges.hand_over(result))
        history.outcome = replace(outcome, number=next(self._numbers), previous=self._current, folder=folder)
        if outcome.held_back or result.status != 'full':
            raise HandEyeError(outcome.held_back or replies.refusal(result, self._edges.names if published else ''))
        self._current, self._current_folder, self._verified = result, folder, None
        history.verified_to, history.verification = 0, None
        if self._edges.error:
            raise HandEyeError(self._edges.error)
        return replies.success(result, self._edges.names, folder)

    async def _draw_the_arm(self, outcome: Outcome, history: History) -> None:
        self._pictures.show({})
        pictures = await self.on_thread(self._worker, arm_pictures.draw, outcome.result, outcome.evidence)
        if history is self._history:
            self._pictures.show(pictures)

    async def _save(self, outcome: Outcome, history: History) -> Path | None:
        """Where a result has been saved. A full disk does not keep it from TF."""
        folder = self._archive.folder_for(outcome.result.status == 'full' and not outcome.held_back)
        try:
            await self.on_thread(self._worker, save, outcome.result, outcome.evidence or None, folder)
        except Exception as error:
            cause = self.finding(error)
            unsaved = f'The result or its report is not saved, as {cause.message}'
            history.unsaved = Live.RESULT_NOT_SAVED(unsaved, cause.remedy)
            return None
        history.unsaved = None
        return folder

    def _learn(self, manifest: Manifest, outcome: Outcome) -> None:
        """Take in which views a solve found to be of the present mount, and whether that outdates what TF gives."""
        number, keys = manifest.cameras.index(manifest.guided), manifest.guided.keys
        result, evidence = outcome.result.each_camera[number], next(iter(outcome.evidence[number:]), None)
        self._coach.learn(result, evidence)
        if moved := result.extra.get('moved'):
            stamps = {each.tracks.stamp: key for key, each in zip(keys, self._replica.keyframes(keys), strict=False)}
            first = stamps.get(moved['stamp'], manifest.new_from)
            self._coach.count_from(first, manifest)
            if self._current and last_key_of(self._current, manifest.session) < first:
                how = _how_far(moved['translation'], moved['rotation'])
                self._archive.mark_stale(self._current, result.child_frame, how)
        elif result.status == 'full' and evidence:
            used = self._replica.keys_of(evidence.keyframes, keys)
            if self._coach.guidance and self._coach.guidance.enough and used and used[0] < manifest.new_from:
                self._coach.count_from(used[0], manifest)

    async def _verify(self, job: Job) -> str:
        own = self._current if self._edges.publications and not self._own.result_file else None
        stored, history = own or self._archive.read(), self._history
        arguments = job, self._tunable.settings, stored, history.verified_to
        manifest, keys, verification = await job.attend(self._solver.verify, *arguments)
        self._verified = stored
        self._history.verification = {'outcome': verification.outcome, 'message': verification.message}
        text = f'{verification.outcome}: {verification.message}'
        if verification.outcome != 'cannot tell':
            history.verified_to = keys[-1]
        if verification.outcome == 'fits':
            self._archive.mark_right(stored)
            return text
        if verification.outcome != 'moved':
            raise HandEyeError(Live.CALIBRATION_UNCONFIRMED(text.removesuffix('.')))
        camera = verification.camera or stored.child_frame
        self._archive.mark_stale(stored, camera, f'{verification.message.partition(": ")[0]}.')
        self._coach.count_from(keys[0], manifest)
        raise HandEyeError(Live.CALIBRATION_STALE(text.removesuffix('.'), camera=camera))

    def _staleness(self) -> Finding | None:
        return self._archive.staleness(self._current) or self._archive.staleness(self._verified)

    def _state(self) -> State:
        channel, staleness = self._channel, self._staleness()
        return State(
            self._own.name,
            self._tunable.settings,
            self._replica.manifest,
            self._replica.connections if channel.is_up(COLLECTOR) else Connections(),
            self._history,
            self._coach.guidance,
            self._job,
            absence=channel.absence(COLLECTOR) or channel.absence(SFM),
            staleness=staleness,
            error=channel.disagreement() or staleness or self._edges.error or self._history.unsaved,
            standing=self._current,
            standing_folder=self._current_folder,
            publications=self._edges.publications,
        )

    def _show(self) -> None:
        state, manifest = self._state(), self._replica.manifest
        self._status_topic.show(state.status)
        self._state_topic.show(state.to_json())
        if manifest:
            latest = next((each.tracks for each in self._replica.keyframes(manifest.first.keys[-1:])), None)
            self._displays.show_guidance(state.guidance, text_of(state.problem), manifest.setup, latest)

    def _status(self) -> dict[str, Any]:
        state, outcome = self._state(), self._history.outcome
        return {
            **self._replica.counts(),
            'enough': bool(state.guidance and state.guidance.enough),
            'busy': self._job.name if self._job else '',
            'result': outcome.result.status if outcome else '',
            'published': self._edges.names,
            'problem': state.absence,
            'error': state.error,
        }


def _how_far(metres: float | None, radians: float | None) -> str:
    if metres is None or radians is None:
        return 'The camera has moved.'
    return f'The camera has moved by {1000 * metres:.1f} mm and {math.degrees(radians):.2f} deg.'
