"""The calibrator stage: keyframes and their reconstruction in, a result out, for the mount as it is now."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from handeye_ros.analysis.conclude import conclude, failed
from handeye_ros.analysis.supplied import complete, pivot_record
from handeye_ros.calibration.arm import kinematics_of
from handeye_ros.calibration.images import notes
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.calibration.images.estimates import Estimates
from handeye_ros.calibration.images.one_camera import CameraSolver, Solution, reconstruct
from handeye_ros.calibration.images.steps import NEGLIGIBLE
from handeye_ros.calibration.images.suspects import Moved
from handeye_ros.calibration.poses.result import calibrate_marker
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.camera_poses import MOUNT
from handeye_ros.initialize.sfm.views import MAX_RECORDINGS, MIN_VIEWS, with_latest_lens
from handeye_ros.model import progress, rigid
from handeye_ros.model.records import Evidence, Keyframe, Reconstruction, Rig
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source
from handeye_ros.optimize.linear_model import selecting
from handeye_ros.settings import Settings

_log = logging.getLogger(__name__)
#: Two mounts differ if their chi-square passes this.
_DIFFERENT = 60.0
#: Within a recording, a large move is placed to within so many views.
_MARGIN = 4
_TOO_ALIKE = 'The views are too alike to solve: add views with larger turns about two different axes.'


@dataclass(frozen=True, eq=False)
class Attempt:
    """What came of one camera's views: a solution, or else a result that needs none."""

    outcome: Solution | Result
    warnings: tuple[str, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)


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
        try:
            progress.enter('reconstructing', 0.0)
            reconstruction = reconstruction or reconstruct(keyframes, self._settings)
            if reconstruction.metric and not len(reconstruction.points):
                with_marker = [keyframe for keyframe in keyframes if keyframe.camera_from_marker is not None]
                return Attempt(replace(calibrate_marker(with_marker, self._settings, rig), views_total=len(keyframes)))
            current, warnings = with_latest_lens(keyframes), list(reconstruction.warnings)
            if others := len(keyframes) - len(current):
                warnings.append(f'CameraInfo changed during collection, so {others} views were left out.')
            if (count := len({keyframe.recording for keyframe in current})) > MAX_RECORDINGS:
                warnings.append(f'The last {MAX_RECORDINGS} of the {count} recordings are used: more hardly help.')
            kinematics = kinematics_of(current, rig, self._settings, warnings)
            setup = Setup(self._settings.mount, self._settings.estimate_time_offset, kinematics, robot_file)
            attempt = self._latest(CameraSolver(self._settings, setup, rig.episodic), current, reconstruction, rig)
            return replace(attempt, warnings=(*warnings, *attempt.warnings))
        except (HandEyeError, np.linalg.LinAlgError) as error:
            return Attempt(self._failed(error, rig), reconstruction.warnings if reconstruction else ())

    def finish(
        self,
        attempt: Attempt,
        keyframes: Sequence[Keyframe],
        rig: Rig,
        estimates: Estimates | None = None,
        camera: int = 0,
    ) -> tuple[Result, Evidence | None]:
        """An attempt's result. `estimates` are those of a whole cell, in which this is that camera."""
        result, evidence = attempt.outcome, None
        if isinstance(result, Solution):
            try:
                progress.enter('choosing the model', 0.8)
                estimates = estimates or Estimates(result.adjustment, result.fit, self._settings)
                evidence = estimates.evidence(camera)
                result = estimates.result(camera, self._draft(result, evidence, keyframes, rig), result.doubts)
            except (HandEyeError, np.linalg.LinAlgError) as error:
                result, evidence = self._failed(error, rig), None
        warnings, extra = (*attempt.warnings, *result.warnings), result.extra | attempt.extra
        result = replace(result, views_total=len(keyframes), warnings=warnings, extra=extra)
        return conclude(complete(result, self._settings), self._settings, rig), evidence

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
        _log.info('Solving from view %s on alone.', move.first.label)
        later, size = self.attempt(keyframes[first:], None, rig), move.size
        solved = later.outcome if isinstance(later.outcome, Solution) else None
        if move.other_cause and not solved:
            raise move.other_cause
        if size is None or not solved:
            one_recording = keyframes[first - 1].recording == keyframes[first].recording
            earlier = self.attempt(keyframes[: first - one_recording * min(first // 4, _MARGIN)], None, rig).outcome
            if solved and isinstance(earlier, Solution):
                if (size := _difference(earlier, solved)) is None:
                    unwatched = replace(solver, watchful=False)
                    return Attempt(whole) if whole else self._latest(unwatched, keyframes, reconstruction, rig)
            elif not whole and solver.watchful and (unmoved := _with_every_view(solver, keyframes, reconstruction)):
                return Attempt(unmoved)
            elif whole and (solved or one_recording or move.first in whole.adjustment.keyframes):
                return Attempt(whole)  # the rejected views fit no mount at all, so they are outliers
            elif not (solved or isinstance(earlier, Solution)) and first >= len(keyframes) // 3:
                return later  # nothing fits on either side, so the cause is another
        return self._after_move(later, move.first, size, len(keyframes) - first, rig)

    def _after_move(self, later: Attempt, first: Keyframe, size: Array | None, count: int, rig: Rig) -> Attempt:
        if 'moved' in later.extra:
            return later
        sizes = None if size is None else size.tolist()
        translation, rotation = sizes or (None, None)
        record = {
            'before_view': first.label,
            'stamp': first.tracks.stamp,
            'translation': translation,
            'rotation': rotation,
        }
        what, outcome = notes.of_move(first, sizes), later.outcome
        if isinstance(outcome, Solution) and count > 2 * MIN_VIEWS:
            warning = f'{what}: the result rests on the {count} later views alone.'
            return Attempt(outcome, (warning, *later.warnings), {'moved': record})
        message = (
            f'{what}, and the {count} later views give no answer: tighten the camera, and move the arm some more, '
            'turning it about two different axes.'
        )
        why = (outcome.message,) if isinstance(outcome, Result) else ()
        return Attempt(failed(message, self._settings, rig), why, {'moved': record})

    def _failed(self, error: Exception, rig: Rig) -> Result:
        return failed(str(error) if isinstance(error, HandEyeError) else _TOO_ALIKE, self._settings, rig)

    def _draft(self, solution: Solution, evidence: Evidence, keyframes: Sequence[Keyframe], rig: Rig) -> Result:
        """The result, but for what the adjustment estimates."""
        dropped = tuple(keyframe.label for keyframe in solution.wanted if keyframe not in evidence.keyframes)
        motion, warnings = solution.motion, [*solution.warnings, *notes.of_dropped(dropped, len(solution.wanted))]
        extra = pivot_record(motion)
        if stray := [notes.recording_name(keyframes, each) for each in solution.stray]:
            warnings.append(
                f'Left out {", ".join(stray)}, which the others contradict: check whether the camera was moved.'
            )
            extra['dropped_recordings'] = stray
        return Result(
            'partial' if motion.unobservable else 'full',
            motion.advice,
            self._settings.mount,
            rig.parent_frame,
            rig.camera_frame,
            unobservable=motion.unobservable,
            scale=solution.scale,
            linear=solution.linear,
            views_used=len(evidence.keyframes),
            warnings=tuple(warnings),
            dropped_views=dropped,
            extra=extra,
        )


def calibrate_keyframes(keyframes: Sequence[Keyframe], rig: Rig, settings: Settings) -> tuple[Result, Evidence | None]:
    """The SfM and calibrator stages in one call."""
    return Calibrator(settings).calibrate(keyframes, None, rig)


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


def _difference(earlier: Solution, later: Solution) -> Array | None:
    """Metres and radians (2,) between two mounts, in what both determine; None unless they certainly differ."""
    step, covariance = rigid.step_between(earlier.adjustment.mount(), later.adjustment.mount()), 1e-12 * np.eye(6)
    for each in (earlier, later):
        step = each.motion.unobservable.determined(step)
        covariance += each.fit.covariance(selecting(each.fit.model.problem, MOUNT))
    size = np.linalg.norm(step.reshape(2, 3), axis=1)
    return size if step @ np.linalg.solve(covariance, step) > _DIFFERENT and (size > NEGLIGIBLE).any() else None
