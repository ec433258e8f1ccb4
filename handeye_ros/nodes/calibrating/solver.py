"""The calibrator's two computations, on all that the other nodes have collected. Neither changes anything."""

from __future__ import annotations

import operator
import time
from collections.abc import Sequence
from dataclasses import replace

from handeye_ros.analysis.conclude import failed
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.calibration.verify import Verification, verify_cell
from handeye_ros.collection.cameras import cell_views, changes_made
from handeye_ros.collection.selection import motion_problem
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.stored import codec
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import CameraViews, Evidence, Reconstruction
from handeye_ros.model.result import Result
from handeye_ros.nodes.calibrating.head_start import HeadStart
from handeye_ros.nodes.calibrating.recent_motion import VIEWS, latest_motion
from handeye_ros.nodes.calibrating.state import Outcome
from handeye_ros.nodes.peers.channel import COLLECTOR, SFM, Channel, PeerDownError
from handeye_ros.nodes.peers.records import Holding, Manifest, Solution
from handeye_ros.nodes.peers.replica import Replica
from handeye_ros.nodes.publishing.archive import last_key_of
from handeye_ros.nodes.ros.job import Job
from handeye_ros.settings import Settings

RESET_MEANWHILE = Live.CANCELLED('The session was reset, so the solve was cancelled', 'collect again')
_NO_KEYFRAMES = Live.NO_VIEWS_YET('There are no views yet', 'move the arm slowly with the scene in view')
_NO_NEW_MOTION = Live.NO_VIEWS_YET(
    'There is no new motion to check', 'turn the arm about two axes for a few seconds, and ask again'
)


class Solver:
    """The frames and the mount are the collector's, so that the two nodes cannot disagree on them."""

    def __init__(self, channel: Channel, replica: Replica) -> None:
        self._channel, self._replica = channel, replica
        self._head_start = HeadStart(_calibrate)

    def anticipate(self, settings: Settings, stale: Result | None) -> None:
        """To be called often while `calibrate` is likely to be."""
        if (manifest := self._replica.manifest) and self._replica.complete:
            cameras = self._cameras(manifest, last_key_of(stale, manifest.session))
            self._head_start.offer(cameras, manifest.setup.over(settings))

    async def calibrate(self, job: Job, settings: Settings, stale: Result | None) -> tuple[Manifest, Outcome]:
        """Solve with every view but those of a result that the camera is known to have moved from."""
        manifest = await self._gather()
        settings, after = manifest.setup.over(settings), last_key_of(stale, manifest.session)
        manifest, reconstruction, problem = await self._reconstruct(job, manifest, after)
        cameras = self._cameras(manifest, after)
        evidence: list[Evidence | None]
        if problem and len(cameras) == 1:
            result, evidence = (
                failed(problem, settings, cameras[0].rig, len(cameras[0].keyframes)),
                [],
            )
        elif attempt := self._head_start.take(cameras, settings):
            result, evidence = await job.compute(attempt.wait)
        else:
            result, evidence = await job.compute(_calibrate, cameras, settings, reconstruction)
        notes = [*manifest.warnings, *self._provenance(manifest, evidence)]
        if stale and (earlier := sum(key <= after for key in manifest.in_use)):
            unused = f'{stale.message} The {earlier} views from before are not used'
            notes.append(Live.EARLIER_VIEWS_UNUSED(unused, views=earlier))
        origin = {'id': manifest.session, 'last_keyframe': max(manifest.in_use, default=0)}
        result = replace(result, extra={**result.extra, 'session': origin}).warned(*notes, first=True)
        return manifest, Outcome(result, tuple(evidence), frozenset(manifest.in_use))

    async def verify(
        self, job: Job, settings: Settings, stored: Result, verified_to: int
    ) -> tuple[Manifest, list[int], Verification]:
        """Test a result against the latest motion, and give the keys of that motion."""
        manifest = await self._gather()
        since = max(verified_to, last_key_of(stored, manifest.session))
        fresh = [key for key in manifest.guided.keys if key > since]
        fresh = [key for key in fresh if key >= manifest.new_from] or fresh
        keys = fresh[len(fresh) - len(latest_motion(fresh, self._replica.keyframes(fresh), time.time())) :]
        if not keys:
            return manifest, [], Verification('cannot tell', (manifest.guided.problem or _NO_NEW_MOTION).text)
        cameras = [
            self._views(manifest, each, [key for key in each.keys if key >= keys[0]]) for each in manifest.cameras
        ]
        return manifest, keys, await job.compute(_verify, stored, cameras, manifest.setup.over(settings))

    async def _gather(self) -> Manifest:
        """All that has been collected. With the collector down, a complete copy of its keyframes will do."""
        try:
            await self._channel.ask(COLLECTOR, 'flush')
        except PeerDownError:
            if not self._replica.complete:
                raise
        manifest = await self._replica.catch_up()
        if disagreement := self._channel.disagreement():
            raise HandEyeError(disagreement)
        return manifest

    async def _reconstruct(
        self, job: Job, manifest: Manifest, after: int
    ) -> tuple[Manifest, Reconstruction | None, Finding | None]:
        """The session as SfM had it, and the first camera's reconstruction, or why there is none."""
        keys = tuple(key for key in manifest.first.keys if key > after)
        problem = motion_problem(self._replica.keyframes(keys)) if keys else _NO_KEYFRAMES
        problem = (manifest.first.problem if len(keys) < MIN_VIEWS else None) or problem
        if problem or manifest.first is not manifest.guided:
            return manifest, None, problem
        job.progress = 'reconstructing', 0.0
        try:
            solution = codec.decode(Solution, await self._channel.ask(SFM, 'reconstruct', manifest.session, keys))
        except PeerDownError:
            raise
        except HandEyeError as error:
            return manifest, None, error.finding
        latest = await self._replica.catch_up(solution.session, solution.keys)  # the arm may have moved on meanwhile
        if {solution.session, latest.session} != {manifest.session}:
            raise HandEyeError(RESET_MEANWHILE)
        reconstructed = set(solution.keys)
        first = replace(
            latest.first, keys=tuple(key for key in latest.first.keys if key in reconstructed or key <= after)
        )
        return replace(latest, cameras=(first, *latest.cameras[1:])), solution.reconstruction, None

    def _cameras(self, manifest: Manifest, after: int) -> list[CameraViews]:
        return [self._views(manifest, each, [key for key in each.keys if key > after]) for each in manifest.cameras]

    def _views(self, manifest: Manifest, camera: Holding, keys: Sequence[int]) -> CameraViews:
        """A camera that is silent while others bring new views may have been moved, so it is not solved."""
        name, silent = camera.source or camera.rig.camera_frame, max(keys, default=0) < manifest.new_from
        if not keys or (silent and max(manifest.in_use) >= manifest.new_from):
            return CameraViews(name, camera.mount, (), camera.rig, problem=camera.problem or _NO_KEYFRAMES)
        return CameraViews(name, camera.mount, tuple(self._replica.keyframes(keys)), camera.rig)

    def _provenance(self, manifest: Manifest, evidence: Sequence[Evidence | None]) -> list[Finding]:
        """What a result rests on, where that is mostly views from before a restart."""
        camera = manifest.guided
        used = next(iter(evidence[manifest.cameras.index(camera) :]), None)
        keys = self._replica.keys_of(used.keyframes, camera.keys) if used else camera.keys
        old = [key for key in keys if key < manifest.new_from]
        new = sum(key >= manifest.new_from for key in camera.keys)
        if not old or new >= VIEWS:
            return []
        when = time.strftime('%Y-%m-%d %H:%M', time.localtime(max(old) / 1000))
        return [
            Live.RESTS_ON_SAVED_VIEWS(
                f'This rests on {len(old)} views saved by {when}, and {f"only {new}" if new else "no"} new ones',
                'if the camera may have been moved since, move the arm and calibrate again',
                saved=len(old),
                new=new,
            )
        ]


def _calibrate(
    cameras: Sequence[CameraViews], settings: Settings, reconstruction: Reconstruction | None = None
) -> tuple[Result, list[Evidence | None]]:
    """SfM's work is of no use if the images turn out to have CameraInfo's other lens."""
    ready = cell_views(cameras)
    lenses = ([keyframe.tracks.lens for keyframe in camera.keyframes] for camera in (cameras[0], ready[0]))
    result, evidence = calibrate_cell(ready, settings, reconstruction if operator.eq(*lenses) else None)
    for number, (camera, changes) in enumerate(zip(ready, changes_made(cameras, ready), strict=True)):
        result = result.warned(*(each.after(f'{camera.name}: ' * bool(number)) for each in changes))
    return result, evidence


def _verify(stored: Result, cameras: Sequence[CameraViews], settings: Settings) -> Verification:
    return verify_cell(stored, cell_views(cameras), settings)
