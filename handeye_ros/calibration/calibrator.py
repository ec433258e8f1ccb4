"""The calibrator stage: keyframes and their reconstruction in, a result out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from handeye_ros.analysis.conclude import conclude, error_bounds, failed
from handeye_ros.analysis.diagnosis import diagnose
from handeye_ros.analysis.supplied import complete, pivot_record
from handeye_ros.calibration.estimate import Estimate, LensPolicy, refine, with_views
from handeye_ros.calibration.lens_check import describe
from handeye_ros.calibration.locate import with_located
from handeye_ros.calibration.poses import fit_poses
from handeye_ros.calibration.refinement import Joint
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize import timing
from handeye_ros.initialize.consensus import find_consensus
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.observability import with_free
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.initialize.sfm.views import MAX_VIEWS, MIN_VIEWS, choose_views
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import UNTIMED_PERIOD, Evidence, Keyframe, Reconstruction, Rig
from handeye_ros.model.result import Linear, Result
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Points further than this many times the typical distance are left out of the evidence.
_FAR = 50.0
_NAMED_VIEWS = 6
#: A mismatch up to this many times a sloppy robot's, which no usual cause explains, still gets an answer.
_LEEWAY = 3.0
#: Error bounds beyond these, in metres and radians, say nothing.
_USELESS = 0.5, np.radians(45.0)


@dataclass(frozen=True, eq=False)
class _Start:
    """The solution from the cameras' poses alone."""

    linear: LinearSolution
    joint: Joint
    scale_known: bool


class Calibrator:
    """The linear solution, then the joint refinement."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._fixed_camera = settings.mount == 'eye_to_hand'

    def calibrate(
        self, keyframes: Sequence[Keyframe], reconstruction: Reconstruction, rig: Rig
    ) -> tuple[Result, Evidence | None]:
        """The result and what it rests on. Data that allows no answer gives a failed result, not an error."""
        try:
            policy: LensPolicy = 'checked' if self._settings.refine_intrinsics else 'kept'
            result, evidence = self._calibrate(keyframes, reconstruction, rig, policy)
            if result.intrinsics and (result.unobservable or result.dropped_views):
                result, evidence = self._with_lens(keyframes, reconstruction.lens, result.intrinsics, rig)
        except HandEyeError as error:
            result, evidence = failed(str(error), self._settings, rig, len(keyframes)), None
        except np.linalg.LinAlgError:
            message = 'The views are too alike to solve: add views with larger turns about two different axes.'
            result, evidence = failed(message, self._settings, rig, len(keyframes)), None
        of_lens = [describe(reconstruction.lens, result.intrinsics, adopted=True)] if result.intrinsics else []
        result = replace(result, warnings=(*reconstruction.warnings, *of_lens, *result.warnings))
        return conclude(complete(result, self._settings), self._settings, rig), evidence

    def _calibrate(
        self, keyframes: Sequence[Keyframe], reconstruction: Reconstruction, rig: Rig, lens: LensPolicy
    ) -> tuple[Result, Evidence | None]:
        bundle, placed = _paired(keyframes, reconstruction)
        if not len(bundle.points):
            return self._from_marker(bundle, placed, rig, len(keyframes)), None
        start = self._start(bundle, placed)
        wanted, linear = placed if bundle.known_points else _wanted(keyframes, placed), start.linear
        if len(wanted) > len(placed):
            rejected = set(placed) - set(start.joint.prior.keyframes)
            start = self._extended(start, [each for each in wanted if each not in rejected])
        estimate = refine(start.joint, lens, start.scale_known)
        result = self._result(start.linear, rig, wanted, estimate.joint.prior.keyframes, len(keyframes))
        scale = None if result.unobservable.scale else _scale(estimate.joint, bundle, placed)
        result = replace(result, scale=scale, linear=Linear(linear.transform, linear.scale))
        return _refined(result, estimate), _evidence(estimate.joint)

    def _from_marker(self, bundle: Bundle, placed: list[Keyframe], rig: Rig, total: int) -> Result:
        fit = fit_poses(self._checked_robot(bundle, placed)[0], bundle.world_from_camera, metric=True)
        result = self._result(fit, rig, placed, list(compress(placed, fit.inliers)), total)
        return replace(result, linear=Linear(fit.linear.transform, fit.linear.scale))

    def _extended(self, start: _Start, keyframes: Sequence[Keyframe]) -> _Start:
        """With the robot's help, place what the images alone could not. Those views may determine what was open."""
        while located := _located(start, keyframes):
            start = self._start(located.bundle, located.prior.keyframes)
            if not start.linear.unobservable or len(start.joint.prior.keyframes) < len(located.prior.keyframes):
                break
        if not start.linear.unobservable:
            return replace(start, joint=with_views(start.joint.adjusted(), keyframes).adjusted())
        # A still would be matched where the guess at the open part puts it, and could only confirm that guess.
        safe = [each for each in keyframes if each.tracks.video or each in start.joint.prior.keyframes]
        joint = with_views(start.joint.adjusted(), safe).adjusted()
        return self._start(joint.bundle, joint.prior.keyframes)

    def _with_lens(
        self, keyframes: Sequence[Keyframe], stated: Lens, better: Lens, rig: Rig
    ) -> tuple[Result, Evidence | None]:
        """All over again with a better lens, since the stated one may be why views or directions were lost."""
        corrected = [
            replace(each, tracks=replace(each.tracks, lens=better)) if each.tracks.lens == stated else each
            for each in keyframes
        ]
        result, evidence = self._calibrate(corrected, _reconstruct(corrected, self._settings), rig, 'free')
        return replace(result, intrinsics=result.intrinsics or better), evidence

    def _checked_robot(self, bundle: Bundle, keyframes: Sequence[Keyframe]) -> tuple[Array, float | None]:
        """The parent frame's poses (n, 4, 4) in the scene, if they agree with the cameras, and the time offset."""
        cameras, offset = bundle.world_from_camera, None
        if self._settings.estimate_time_offset and timing.can_show_offset(keyframes):
            offset = timing.search_offset(keyframes, cameras)
        robot = timing.robot_poses(keyframes, offset or 0.0)
        mount, names = self._settings.mount, [keyframe.label for keyframe in keyframes]
        if problem := diagnose(robot, cameras, mount, bundle.known_points, leeway=_LEEWAY, names=names):
            raise HandEyeError(problem)
        return rigid.invert(robot) if self._fixed_camera else robot, offset

    def _start(self, bundle: Bundle, keyframes: Sequence[Keyframe]) -> _Start:
        robot, offset = self._checked_robot(bundle, keyframes)
        # A board's stated size may be wrong, so it is used only where the robot's motion does not show the scale.
        agreeing, linear = find_consensus(robot, bundle.world_from_camera)
        scale_known = not linear.unobservable.scale
        if bundle.known_points and not scale_known:
            agreeing, linear = find_consensus(robot, bundle.world_from_camera, metric=True)
        joint = Joint.start(bundle, keyframes, linear, self._fixed_camera, offset, agreeing)
        return _Start(linear, joint.of_views(~joint.gross_views(agreeing)), scale_known)

    def _result(
        self, fit: LinearSolution, rig: Rig, wanted: Sequence[Keyframe], used: Sequence[Keyframe], total: int
    ) -> Result:
        dropped = tuple(keyframe.label for keyframe in wanted if keyframe not in used)
        names = ', '.join(dropped[:_NAMED_VIEWS]) + (', ...' if len(dropped) > _NAMED_VIEWS else '')
        warning = f'Left out {len(dropped)} of the views, which match too little or contradict the robot: {names}.'
        if len(dropped) > max(MIN_VIEWS, len(wanted) / 4):
            warning = f'{warning.rstrip(".")}; with so many, check that no image or pose is missing from its list.'
        return Result(
            'partial' if fit.unobservable else 'full',
            fit.advice,
            self._settings.mount,
            rig.parent_frame,
            rig.camera_frame,
            fit.transform,
            fit.covariance,
            fit.unobservable,
            fit.scale,
            views_used=len(used),
            views_total=total,
            warnings=(warning,) if dropped else (),
            dropped_views=dropped,
            extra=pivot_record(fit),
        )


def calibrate_keyframes(keyframes: Sequence[Keyframe], rig: Rig, settings: Settings) -> tuple[Result, Evidence | None]:
    """The SfM and calibrator stages in one call."""
    try:
        reconstruction = _reconstruct(keyframes, settings)
    except HandEyeError as error:
        return failed(str(error), settings, rig, len(keyframes)), None
    return Calibrator(settings).calibrate(keyframes, reconstruction, rig)


def _reconstruct(keyframes: Sequence[Keyframe], settings: Settings) -> Reconstruction:
    reconstructor = Reconstructor(settings)
    for keyframe in keyframes:
        reconstructor.add(keyframe)
    return reconstructor.reconstruct()


def _paired(keyframes: Sequence[Keyframe], reconstruction: Reconstruction) -> tuple[Bundle, list[Keyframe]]:
    """The reconstruction's views that are among the keyframes, and those keyframes."""
    by_stamp = {keyframe.tracks.stamp: keyframe for keyframe in keyframes}
    views = np.flatnonzero([stamp in by_stamp for stamp in reconstruction.stamps])
    if len(views) < MIN_VIEWS:
        raise HandEyeError('The reconstruction is not of these keyframes: calibrate again.')
    bundle = Bundle(
        reconstruction.world_from_camera,
        reconstruction.points,
        reconstruction.observations,
        reconstruction.lens,
        reconstruction.metric,
    )
    return bundle.of_views(views), [by_stamp[stamp] for stamp in reconstruction.stamps[views]]


def _located(start: _Start, keyframes: Sequence[Keyframe]) -> Joint | None:
    """The start's joint with more of the stills in it; None if no more can be located."""
    free, placed = start.linear.unobservable, start.joint.prior.keyframes
    if free.scale or len(free.rotation) or not any(each.tracks.features for each in {*keyframes} - {*placed}):
        return None
    rematched = with_views(start.joint.adjusted(), placed).adjusted()
    located = with_located(rematched, keyframes, start.linear.covariance[:3, :3])
    return located if len(located.prior.keyframes) > len(placed) else None


def _wanted(keyframes: Sequence[Keyframe], placed: list[Keyframe]) -> list[Keyframe]:
    """The placed keyframes, and those that the reconstruction was to place but could not."""
    chosen = {*placed, *(choose_views(keyframes) if len(placed) < MAX_VIEWS else ())}
    return [keyframe for keyframe in keyframes if keyframe in chosen]


def _scale(joint: Joint, reconstructed: Bundle, placed: list[Keyframe]) -> float:
    """Metres per unit of the reconstruction, from how far the same cameras spread in both."""
    views = [view for view, keyframe in enumerate(joint.prior.keyframes) if keyframe in placed]
    before = reconstructed.world_from_camera[[placed.index(joint.prior.keyframes[view]) for view in views], :3, 3]
    after = joint.bundle.world_from_camera[views, :3, 3] * joint.prior.scale
    return float(np.sqrt(after.var(axis=0).sum() / max(before.var(axis=0).sum(), 1e-300)))


def _refined(result: Result, estimate: Estimate) -> Result:
    prior, offset, warnings = estimate.joint.prior, estimate.time_offset, [*result.warnings, *estimate.warnings]
    if offset is not None and not prior.keyframes[0].tracks.timed:
        if abs(offset) > UNTIMED_PERIOD / 4:
            warnings.append(
                f'Each image fits the pose {abs(offset) / UNTIMED_PERIOD:.1f} rows '
                f'{"before" if offset > 0 else "after"} its own, and the result allows for that.'
            )
        offset = None
    if (np.array(error_bounds(estimate.covariance)) > _USELESS).any():
        raise HandEyeError(
            'The views leave the mount uncertain by more than its size: turn the arm further, about two different '
            "axes, closer to a textured scene, and check that the poses are the effector's."
        )
    return replace(
        result,
        transform=prior.parent_from_camera,
        covariance=with_free(estimate.covariance, result.unobservable),
        time_offset=offset,
        held_out_error=estimate.held_out_error,
        intrinsics=estimate.intrinsics,
        warnings=tuple(warnings),
    )


def _evidence(joint: Joint) -> Evidence:
    scene = joint.through_robot().moved(joint.prior.scene_from_world, joint.prior.scale)
    reach = np.linalg.norm(scene.points[:, :3] - scene.points[:, 3:] * scene.world_from_camera[0, :3, 3], axis=1)
    near: Array = reach < _FAR * scene.typical_depth() * scene.points[:, 3]
    scene = scene.keeping(near[scene.observations.point]).compact()
    table = scene.observations
    return Evidence(
        tuple(joint.prior.keyframes),
        scene.world_from_camera,
        scene.points[:, :3] / scene.points[:, 3:],
        table,
        table.pixels + scene.residuals(),
        float(np.median(joint.bundle.observations.sigma)) * joint.prior.noise.inflation,
        joint.prior.noise.total,
    )
