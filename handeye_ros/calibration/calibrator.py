"""The calibrator stage: keyframes and their reconstruction in, a result out, for the mount as it is now."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from handeye_ros.analysis.change import CERTAIN_BY_ERROR_BARS, Change
from handeye_ros.analysis.conclude import conclude, failed
from handeye_ros.analysis.estimation import comparable
from handeye_ros.analysis.supplied import complete, pivot_record
from handeye_ros.calibration import episodes
from handeye_ros.calibration.arm import chain_of
from handeye_ros.calibration.bare_arm.solver import BareArmSolver
from handeye_ros.calibration.images import earned, rivals
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.calibration.images.estimates import Estimates
from handeye_ros.calibration.images.one_camera import CameraSolver, Solution, reconstruct
from handeye_ros.calibration.images.suspects import Moved
from handeye_ros.calibration.moved import of_move, record_of
from handeye_ros.calibration.poses.result import calibrate_marker
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.bare_arm import BareArm
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed
from handeye_ros.initialize.sfm.views import MAX_RECORDINGS, MIN_VIEWS, is_video, with_latest_lens
from handeye_ros.model import progress
from handeye_ros.model.records import Evidence, Keyframe, Reconstruction, Rig
from handeye_ros.model.result import Result
from handeye_ros.model.written import Source
from handeye_ros.settings import Settings

_log = logging.getLogger(__name__)
#: Within a recording, a large move is placed to within so many views.
_MARGIN = 4
#: A warning names this many of the views that were left out.
_NAMED_VIEWS = 6
_UNDESCRIBED = BareArm.ARM_UNDESCRIBED(
    'All that moves was taken for one object in the hand', 'if the camera sees the arm itself, give its joints and URDF'
)
_TOO_ALIKE = Solving.TOO_LITTLE_MOTION(
    'The views are too alike to solve', 'add views with larger turns about two different axes'
)


@dataclass(frozen=True, eq=False)
class Attempt:
    """What came of one camera's views: a solution, or else a result that needs none."""

    outcome: Solution | Result
    warnings: tuple[Finding, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)
    setup: Setup | None = None  # if it came as far as a solve from images


class Calibrator:
    """The start, the adjustment, and the choice of model."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def calibrate(
        self, keyframes: Sequence[Keyframe], reconstruction: Reconstruction | None, rig: Rig
    ) -> tuple[Result, Evidence | None]:
        """The result and what it rests on. Data that allows no answer gives a failed result, not an error."""
        return self.finish(self.attempt(keyframes, reconstruction, rig), keyframes, rig)

    def attempt(
        self,
        keyframes: Sequence[Keyframe],
        reconstruction: Reconstruction | None,
        rig: Rig,
        robot_file: Source | None = None,
    ) -> Attempt:
        """Solve for the latest mount. Without a reconstruction, one is made."""
        setup = None
        try:
            progress.enter('reconstructing', 0.0)
            reconstruction = reconstruction or reconstruct(keyframes, self._settings)
            if reconstruction.metric and not len(reconstruction.points):
                with_marker = [keyframe for keyframe in keyframes if keyframe.camera_from_marker is not None]
                return Attempt(replace(calibrate_marker(with_marker, self._settings, rig), views_total=len(keyframes)))
            current, warnings = with_latest_lens(keyframes), _of_board(reconstruction)
            if others := len(keyframes) - len(current):
                warnings.append(
                    Solving.LENS_CHANGED(
                        f'CameraInfo changed during collection, so {others} views were left out', count=others
                    )
                )
            if (count := len({keyframe.recording for keyframe in current})) > MAX_RECORDINGS:
                warnings.append(
                    Solving.RECORDINGS_DROPPED(
                        f'The last {MAX_RECORDINGS} of the {count} recordings are used', 'more hardly help'
                    )
                )
            chain, of_arm = chain_of(current, rig, self._settings)
            setup = Setup(self._settings.mount, self._settings.estimate_time_offset, chain, robot_file)
            latest = self._latest_episodes if rig.episodic and count > 1 and not reconstruction.metric else self._latest
            solver = (BareArmSolver if chain and setup.held else CameraSolver)(self._settings, setup, rig.episodic)
            attempt = latest(solver, current, reconstruction, rig)
            return replace(attempt, warnings=(*warnings, *of_arm, *attempt.warnings), setup=setup)
        except (HandEyeError, np.linalg.LinAlgError) as error:
            board = tuple(_of_board(reconstruction)) if reconstruction else ()
            return Attempt(self._failed(error, rig), board, setup=setup)

    def finish(
        self,
        attempt: Attempt,
        keyframes: Sequence[Keyframe],
        rig: Rig,
        estimates: Estimates | None = None,
        camera: int = 0,
    ) -> tuple[Result, Evidence | None]:
        """An attempt's result. `estimates` are those of a whole cell, in which this is that camera."""
        result, evidence, solution, alone = attempt.outcome, None, None, estimates is None
        if isinstance(result, Solution):
            try:
                progress.enter('choosing the model', 0.8)
                estimates, solution = estimates or Estimates(result.adjustment, result.fit, self._settings), result
                if refusal := earned.refusal(result, estimates.held_out if alone else None):
                    raise HandEyeError(refusal)
                evidence = estimates.evidence(camera)
                result = estimates.result(camera, self._draft(result, evidence, keyframes, rig), result.doubts)
            except (HandEyeError, np.linalg.LinAlgError) as error:
                result, evidence = self._failed(error, rig).warned(*solution.warnings if solution else ()), None
        result = replace(result.warned(*attempt.warnings, first=True), extra=result.extra | attempt.extra)
        doubted = attempt.setup and earned.in_doubt(result, solution, estimates.held_out if estimates else None)
        if attempt.setup and doubted and (rival := rivals.winner(keyframes, attempt.setup, self._settings)):
            result, evidence = failed(rival, self._settings, rig), None
        if result.status == 'failed' and attempt.setup and attempt.setup.held and not attempt.setup.chain:
            result = result.warned(*[_UNDESCRIBED] * is_video(keyframes))
        result = replace(result, views_total=len(keyframes))
        return conclude(complete(result, self._settings), self._settings, rig), evidence

    def _latest_episodes(
        self, solver: CameraSolver, keyframes: Sequence[Keyframe], reconstruction: Reconstruction, rig: Rig
    ) -> Attempt:
        """Where the latest episodes seem to differ, both groups are calibrated alone, and that decides."""
        whole = None
        try:
            whole = solver.solve(keyframes, reconstruction)
            lost = [each for each in whole.stray if each > whole.adjustment.keyframes[-1].recording]
            if not lost:
                return Attempt(whole)
            first, other_cause = min(lost), None
        except Moved as move:
            first, other_cause = move.first.recording, move.other_cause
        sides = [[each for each in keyframes if (each.recording >= first) == late] for late in (False, True)]
        earlier, later = (replace(self.attempt(side, None, rig), setup=None) for side in sides)
        old, new = (self.finish(each, side, rig)[0] for each, side in zip((earlier, later), sides, strict=True))
        if old.status == new.status == 'full':
            change = Change.between(comparable(old), comparable(new), CERTAIN_BY_ERROR_BARS)
            if change.matters():
                return _in_groups(earlier, later, sides, change)
        elif 'full' in (old.status, new.status):
            kept, bad = (earlier, sides[1]) if old.status == 'full' else (later, sides[0])
            assert isinstance(kept.outcome, Solution)
            stray = (*kept.outcome.stray, *{each.recording for each in bad})
            return replace(kept, outcome=replace(kept.outcome, stray=stray))
        elif other_cause:
            raise other_cause
        return Attempt(whole or replace(solver, watchful=False).solve(keyframes, reconstruction))

    def _latest(
        self, solver: CameraSolver, keyframes: Sequence[Keyframe], reconstruction: Reconstruction, rig: Rig
    ) -> Attempt:
        """Where a move is suspected, each side is solved alone, and that decides."""
        whole = None
        try:
            whole = solver.solve(keyframes, reconstruction)
            if solver.episodic or not (move := _rejected_run(whole)):
                return Attempt(whole)
        except Moved as error:
            move = error
        places = [(keyframe.recording, keyframe.tracks.stamp) for keyframe in keyframes]
        first = places.index((move.first.recording, move.first.tracks.stamp))
        if move.of_board:
            return self._with_board_elsewhere(keyframes, first, rig)
        _log.info('Solving from view %s on alone.', move.first.label)
        later, change = self.attempt(keyframes[first:], None, rig), move.change
        solved = later.outcome if isinstance(later.outcome, Solution) else None
        if move.other_cause and not solved:
            raise move.other_cause
        if change is None or not solved:
            one_recording = keyframes[first - 1].recording == keyframes[first].recording
            earlier = self.attempt(keyframes[: first - one_recording * min(first // 4, _MARGIN)], None, rig).outcome
            if solved and isinstance(earlier, Solution):
                if not (change := Change.between(earlier.mount, solved.mount)).matters():
                    unwatched = replace(solver, watchful=False)
                    return Attempt(whole) if whole else self._latest(unwatched, keyframes, reconstruction, rig)
            elif not whole and solver.watchful and (unmoved := _with_every_view(solver, keyframes, reconstruction)):
                return Attempt(unmoved)
            elif whole and (solved or one_recording or move.first in whole.adjustment.keyframes):
                return Attempt(whole)  # the rejected views fit no mount at all, so they are outliers
            elif not (solved or isinstance(earlier, Solution)) and first >= len(keyframes) // 3:
                return later  # nothing fits on either side, so the cause is another
        return self._after_move(later, move.first, change, len(keyframes) - first, rig)

    def _with_board_elsewhere(self, keyframes: Sequence[Keyframe], first: int, rig: Rig) -> Attempt:
        """Each recording has its own place for the board, so the views from the first on count as another."""
        split = [replace(each, recording=each.recording + 1) for each in keyframes[first:]]
        attempt, view = self.attempt([*keyframes[:first], *split], None, rig), keyframes[first].label
        cause = f'The board moved before view {view}, so it was given another place from there on'
        return replace(attempt, warnings=(Solving.SCENE_MOVED(cause, 'fix it firmly', view=view), *attempt.warnings))

    def _after_move(self, later: Attempt, first: Keyframe, change: Change | None, count: int, rig: Rig) -> Attempt:
        if 'moved' in later.extra:
            return later
        extra = {'moved': record_of(first.label, first.tracks.stamp, change)}
        what, outcome = of_move(first.label, change), later.outcome
        if isinstance(outcome, Solution) and count > 2 * MIN_VIEWS:
            warning = Solving.MOUNT_MOVED(what, f'the result rests on the {count} later views alone', **extra['moved'])
            return Attempt(outcome, (warning, *later.warnings), extra)
        cause = f'{what}, and the {count} later views give no answer'
        remedy = 'tighten the camera, and move the arm some more, turning it about two different axes'
        why = tuple(each.survived() for each in outcome.findings[:1]) if isinstance(outcome, Result) else ()
        return Attempt(failed(Solving.MOVED_TOO_LATE(cause, remedy, **extra['moved']), self._settings, rig), why, extra)

    def _failed(self, error: Exception, rig: Rig) -> Result:
        return failed(error.finding if isinstance(error, HandEyeError) else _TOO_ALIKE, self._settings, rig)

    def _draft(self, solution: Solution, evidence: Evidence, keyframes: Sequence[Keyframe], rig: Rig) -> Result:
        """The result, but for what the adjustment estimates."""
        dropped = tuple(keyframe.label for keyframe in solution.wanted if keyframe not in evidence.keyframes)
        motion, warnings = solution.motion, [*solution.warnings, *of_dropped(dropped, len(solution.wanted))]
        extra = pivot_record(motion)
        if stray := episodes.names(keyframes, solution.stray):
            warnings.append(episodes.of_left_out(stray))
            extra['dropped_recordings'] = stray
        draft = Result(
            'partial' if motion.unobservable else 'full',
            '',
            self._settings.mount,
            rig.parent_frame,
            rig.camera_frame,
            unobservable=motion.unobservable,
            scale=solution.scale,
            linear=solution.linear,
            views_used=len(evidence.keyframes),
            dropped_views=dropped,
            extra=extra,
        ).warned(*warnings)
        return draft.saying(motion.advice) if motion.advice else draft


def calibrate_keyframes(keyframes: Sequence[Keyframe], rig: Rig, settings: Settings) -> tuple[Result, Evidence | None]:
    """The SfM and calibrator stages in one call."""
    return Calibrator(settings).calibrate(keyframes, None, rig)


def _in_groups(earlier: Attempt, later: Attempt, sides: list[list[Keyframe]], change: Change) -> Attempt:
    """The later episodes' answer, with the groups that either side has found within itself."""
    pairs = zip((earlier, later), sides, strict=True)
    groups = [group for each, side in pairs for group in each.extra.get('episode_groups', [episodes.names(side)])]
    extra = {'moved': record_of(sides[1][0].label, sides[1][0].tracks.stamp, change), **later.extra}
    warning = episodes.of_groups(groups, change, extra['moved'])
    others = [each for each in later.warnings if each.code != warning.code]
    return Attempt(later.outcome, (warning, *others), extra | {'episode_groups': groups})


def _with_every_view(
    solver: CameraSolver, keyframes: Sequence[Keyframe], reconstruction: Reconstruction
) -> Solution | None:
    """The solution with one mount, if every view fits it: then only a poor start made it seem to move."""
    with suppress(HandEyeError, Moved):
        solution = replace(solver, watchful=False).solve(keyframes, reconstruction)
        if len(solution.adjustment.keyframes) == len(solution.wanted):
            return solution
    return None


def _rejected_run(solution: Solution) -> Moved | None:
    """A move, if the last views were all left out, or many of the first. The answer must be that of the last."""
    first, last = (solution.wanted.index(solution.adjustment.keyframes[end]) for end in (0, -1))
    if len(solution.wanted) - last > MIN_VIEWS:
        return Moved(solution.wanted[last + 1])
    return Moved(solution.wanted[first]) if first >= max(MIN_VIEWS, len(solution.wanted) / 5) else None


def _of_board(reconstruction: Reconstruction) -> list[Finding]:
    if reconstruction.board_seen is None:
        return []
    cause = 'The board was found in only {} of {} views, so it was not used'.format(*reconstruction.board_seen)
    return [Solving.TARGET_UNSEEN(cause, 'check its description, and keep it in view')]


def of_dropped(dropped: Sequence[str], wanted: int) -> list[Finding]:
    """The warning for views that were left out, of so many."""
    names = listed([*dropped[:_NAMED_VIEWS], *['others'] * (len(dropped) > _NAMED_VIEWS)])
    remedy = 'with so many, check that no image or pose is missing from its list' * (
        len(dropped) > max(MIN_VIEWS, wanted / 4)
    )
    cause = f'Left out {len(dropped)} of the views, which match too little or contradict the robot ({names})'
    return [Solving.VIEWS_DROPPED(cause, remedy, count=len(dropped))] * bool(dropped)
