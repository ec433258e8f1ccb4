"""Calibration from a camera's own poses, whether a file or a marker gives them: diagnosis, fit and result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from handeye_ros.analysis import estimation, supplied
from handeye_ros.analysis.conclude import failed
from handeye_ros.analysis.diagnosis import SLOPPY, diagnose
from handeye_ros.analysis.error_bars import UNSEEN, ErrorBars
from handeye_ros.analysis.moves import Move, find_moves
from handeye_ros.analysis.pose_model import Robot
from handeye_ros.calibration.arm import MIN_JOINTS, chain_of, positions_at
from handeye_ros.calibration.moved import of_move, record_of
from handeye_ros.calibration.poses import comparison
from handeye_ros.calibration.poses.fit import PoseFit, fit_poses
from handeye_ros.calibration.poses.pairs import Pairs, Streams
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import mm_and_deg
from handeye_ros.initialize import timing
from handeye_ros.initialize.consensus import MIN_TO_REJECT, distinct
from handeye_ros.initialize.motions import nearest_rows
from handeye_ros.initialize.streams import LATENCY
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.model.result import Linear, Result
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source
from handeye_ros.settings import Settings
from handeye_ros.unknowns.declaration import PIXELS, ROBOT
from handeye_ros.unknowns.mount import SLIP
from handeye_ros.unknowns.registry import arm_values
from handeye_ros.unknowns.robot_error import total_sigmas
from handeye_ros.unknowns.scene import NOTABLE_SIZE, of_marker_size

#: A distant marker is this many times as noisy as a sloppy robot. If no other cause fits, that gets wide error bars.
LEEWAY = 3.0
#: A smooth error of these metres or radians is mentioned.
NOTABLE_ERROR = np.array([0.002, np.radians(0.15)])
#: Dropped views that a result names.
MOST_NAMED = 1000


@dataclass(frozen=True, eq=False)
class ArmReports:
    """The joints' positions behind the robot's poses."""

    chain: KinematicChain
    joints: Array  # (m, len(chain.inputs))
    poses: Array  # (m, 4, 4) base_from_effector


@dataclass(frozen=True, eq=False)
class Request:
    """What is known of the poses, and what is asked for."""

    settings: Settings
    rig: Rig
    metric: bool = True
    sources: tuple[Source, Source | None] = (Source(), None)
    method: str = 'best'
    compare: bool = False
    arm: ArmReports | None = None


def calibrate_marker(keyframes: Sequence[Keyframe], settings: Settings, rig: Rig) -> Result:
    """The result, not yet concluded, from keyframes in order that each have a marker."""
    camera = rigid.invert(np.array([keyframe.camera_from_marker for keyframe in keyframes]))
    offset = 0.0
    if settings.estimate_time_offset and timing.can_show_offset(keyframes):
        offset = timing.search_offset(keyframes, camera)
    labels, stamps = tuple(each.label for each in keyframes), np.array([each.tracks.stamp for each in keyframes])
    pairs = Pairs(timing.robot_poses(keyframes, offset), camera, labels, len(keyframes), stamps)
    chain, warnings = chain_of(keyframes, rig, settings)
    arm = ArmReports(chain, positions_at(keyframes, chain), pairs.base_from_effector) if chain else None
    return calibrate_pairs(pairs, Request(settings, rig, arm=arm)).warned(*warnings, first=True)


def calibrate_pairs(pairs: Pairs, request: Request, streams: Streams | None = None) -> Result:
    """The result, not yet concluded, for the mount as it is at the end. With `streams`, their offset is refined."""
    mount, total, unpaired = request.settings.mount, pairs.total, pairs.total - len(pairs.labels)
    lonely = f'{unpaired} of {total} poses have no partner in the other file, and were left out'
    warnings = [Solving.VIEWS_DROPPED(lonely, count=unpaired)] * bool(unpaired)
    extra: dict[str, Any] = {}
    try:
        _check(pairs, request)
        moves = find_moves(pairs.robot(mount), pairs.world_from_camera)
        if certain := [move for move in moves if move.certain]:
            of_mount = [move for move in certain if move.of_mount]
            extra = {'moved': _record(of_mount[-1], pairs)} if of_mount else {}
            pairs, warning = _steady_part(pairs, certain)
            warnings.append(warning)
            streams = streams and streams.during(pairs)
            _check(pairs, request)
        pairs, fit = streams.fit(mount, partial(_fit, request)) if streams else (pairs, _fit(request, pairs))
        result = _result(pairs, fit, request, [move for move in moves if not move.certain])
    except HandEyeError as error:
        return replace(failed(error.finding, request.settings, request.rig, total), extra=extra)
    return replace(result.warned(*warnings, first=True), views_total=total, extra=result.extra | extra)


def _check(pairs: Pairs, request: Request) -> None:
    given = pairs.base_from_effector, pairs.world_from_camera, request.settings.mount, request.metric
    options: dict[str, Any] = {'camera_given': request.sources[1] is not None, 'sources': request.sources}
    if cause := diagnose(*given, leeway=LEEWAY, names=pairs.labels, **options):
        raise HandEyeError(cause)


def _fit(request: Request, pairs: Pairs, velocities: Array | None = None) -> PoseFit:
    mount, arm = request.settings.mount, request.arm
    robot = Robot(mount, velocities, pairs.time_offset or 0.0)
    if arm and len(arm.chain.joints) >= MIN_JOINTS:
        # A correction changes slowly with the joints, so the nearest report will do.
        robot = replace(robot, chain=arm.chain, joints=arm.joints[nearest_rows(arm.poses, pairs.base_from_effector)])
    return fit_poses(pairs.robot(mount), pairs.world_from_camera, request.metric, robot, request.settings)


def _record(move: Move, pairs: Pairs) -> dict[str, Any]:
    stamp = None if pairs.stamps is None else float(pairs.stamps[move.first])
    return record_of(pairs.labels[move.first], stamp, move.change)


def _steady_part(pairs: Pairs, moves: list[Move]) -> tuple[Pairs, Finding]:
    """The latest run of poses with one world and one mount that is long enough; and the sentence that says so."""
    latest = max((number for number, move in enumerate(moves) if move.of_mount), default=None)
    edges = [0, *(move.first for move in moves), len(pairs.labels)][0 if latest is None else latest + 1 :]
    lengths = np.diff(edges)
    chosen = np.flatnonzero(lengths >= min(max(MIN_TO_REJECT, lengths.max() / 5), lengths.max()))[-1]
    part = pairs.select(slice(edges[chosen], edges[chosen + 1]))
    if latest is None:
        what = f"The marker, or the camera's world, moved before view {pairs.labels[moves[0].first]}"
    else:
        what = of_move(pairs.labels[edges[0]], moves[latest].change)
    if (count := distinct(part.base_from_effector).sum()) < MIN_TO_REJECT:
        remedy = f'tighten it, and take {MIN_TO_REJECT} or more further poses, turning about two different axes'
        raise HandEyeError(
            Solving.MOVED_TOO_LATE(f'{what}, which leaves only {count} poses that belong together', remedy)
        )
    code = Solving.SCENE_MOVED if latest is None else Solving.MOUNT_MOVED
    return part, code(f'{what}, so the result rests on the views from {part.labels[0]} to {part.labels[-1]} alone')


def _result(pairs: Pairs, fit: PoseFit, request: Request, possible: list[Move]) -> Result:
    """The result by the method asked for. Its error bars allow for the moves that are possible."""
    settings, rig, state, estimate = request.settings, request.rig, fit.state, fit.estimate
    extra = {'pose_rms': {'translation': fit.translation_rms, 'rotation': fit.rotation_rms}}
    result = Result(
        'partial' if fit.unobservable else 'full',
        '',
        settings.mount,
        rig.parent_frame,
        rig.camera_frame,
        transform=fit.transform,
        covariance=fit.covariance,
        unobservable=fit.unobservable,
        scale=fit.scale,
        time_offset=None if estimate else pairs.time_offset,
        linear=Linear(fit.linear.transform, fit.linear.scale),
        views_used=int(fit.inliers.sum()),
        dropped_views=tuple(pairs.labels[row] for row in np.flatnonzero(~fit.inliers)[:MOST_NAMED]),
        extra={'method': request.method, **supplied.pivot_record(fit), **extra},
        robot_model='exact',
    )
    if state and estimate:
        bars = ErrorBars.of(estimate).shared(PIXELS, state.noise_shares())
        for move in possible:
            bars = bars.plus(SLIP, np.diag(np.repeat(move.change.size, 3) ** 2 / 3.0))
        result = estimation.reported(result, estimate, bars, settings)
        result = estimation.with_summary(result, state.summary, views=(result.views_used, np.sum(~fit.inliers)))
        if request.method == 'best':
            values = state.factor.at_each_pose(estimate.values)
            result = estimation.with_uncorrected_error(result, state.factor.predicted.arm, values)
    result = result.warned(*_warnings(result, pairs, fit, request))
    return _by_method(result.saying(fit.advice) if fit.advice else result, pairs, fit, request)


def _by_method(best: Result, pairs: Pairs, fit: PoseFit, request: Request) -> Result:
    """The answer of the method that was asked for, and the comparison."""
    method, robot, camera, result = request.method, pairs.robot(request.settings.mount), pairs.world_from_camera, best
    for key in arm_values(best) if method != 'best' else ():
        result = result.with_value(key, None)
    if fit.unobservable:
        if request.compare or method in ('m1', 'm2', 'm3'):
            cause = 'M1 to M3 have no answer for this motion, so they were not run'
            result = result.warned(Solving.METHOD_LIMITED(cause, 'add the missing motion'))
        if method == 'best':
            return result
        linear = fit.linear
        extra = {**result.extra, **supplied.pivot_record(linear), 'method': 'm4' if request.metric else 'm5'}
        return replace(
            result, transform=linear.transform, scale=linear.scale, covariance=linear.covariance, extra=extra
        )
    if method != 'best':
        transform, scale = comparison.run_method(method, robot, camera, fit)
        # These methods have no error bars of their own, and miss the most likely answer by this much.
        step = rigid.step_between(fit.transform, transform)
        result = replace(result, transform=transform, scale=scale, covariance=np.outer(step, step) + best.covariance)
        if method != 'm5' and not request.metric:
            cause = f'{method.upper()} needs the scale and was given our estimate'
            result = result.warned(Solving.METHOD_LIMITED(cause, 'pass --metric if it is 1'))
    if not request.compare:
        return result
    rows = comparison.compare(robot, camera, fit, request.metric and fit.scale == 1.0)
    return replace(result, extra={**result.extra, 'comparison': rows})


def _warnings(result: Result, pairs: Pairs, fit: PoseFit, request: Request) -> list[Finding]:
    warnings, budget = [], result.error_budget or {}
    if request.metric and not fit.estimate and abs(fit.working_scale - 1.0) > NOTABLE_SIZE:
        warnings.append(of_marker_size(fit.working_scale))
    if wrong := int(np.sum(~fit.inliers)):
        latest, hint = np.argmax(fit.inliers[::-1]), ''
        if latest > 1 and 2 * latest > wrong:
            hint = (
                f'all from view {pairs.labels[-latest]} on do, so check that no pose is missing from a list there, '
                'and that the camera was not moved'
            )
        cause = f'{wrong} of {len(fit.inliers)} poses disagree with the rest, and were left out'
        warnings.append(Solving.VIEWS_DROPPED(cause, hint, count=wrong))
    corrected, smooth = (
        'uncorrected_error' in result.extra,
        total_sigmas(fit.estimate.choice.fit.sigmas if fit.estimate else {}),
    )
    of_robot = budget.get(ROBOT.key, 0.0) + budget.get(UNSEEN.key, 0.0)
    if np.any(smooth > NOTABLE_ERROR) and not corrected and of_robot >= max(budget.values()):
        size = mm_and_deg(smooth)
        cause = f'Robot and camera disagree smoothly with the pose, by {size}, and the error bars allow for that'
        remedy = '' if request.arm else "give --urdf and --joints to estimate the arm's joint offsets"
        warnings.append(Solving.SLOPPY_ROBOT(cause, remedy, translation=smooth[0], rotation=smooth[1]))
    misses = fit.translation_rms, fit.rotation_rms
    if not (corrected or (fit.state and fit.state.drifting)) and np.any(misses > SLOPPY):
        cause = f'Robot and camera disagree by {mm_and_deg(misses)} a pose, which the error bars take for noise'
        remedy = 'if that is more than you expect, check the frames'
        warnings.append(Solving.SLOPPY_ROBOT(cause, remedy, translation=misses[0], rotation=misses[1]))
    if result.time_offset is not None and abs(result.time_offset) > LATENCY:
        cause = f'The two clocks are {abs(result.time_offset):.3f} s apart; the motion was used to line them up'
        warnings.append(Solving.CLOCKS_APART(cause, time_offset=result.time_offset))
    return warnings
