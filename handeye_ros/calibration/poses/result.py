"""Calibration from a camera's own poses, whether a file or a marker gives them: diagnosis, fit and result."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from handeye_ros.analysis import supplied, units
from handeye_ros.analysis.conclude import failed
from handeye_ros.analysis.diagnosis import SLOPPY, diagnose
from handeye_ros.analysis.moves import Move, find_moves
from handeye_ros.calibration.poses import comparison
from handeye_ros.calibration.poses.fit import PoseFit, Robot, fit_poses
from handeye_ros.calibration.poses.pairs import Pairs, Streams
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize import timing
from handeye_ros.initialize.consensus import MIN_TO_REJECT, distinct
from handeye_ros.initialize.motions import nearest_rows
from handeye_ros.initialize.streams import LATENCY
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain, parse_urdf
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.model.result import Linear, Result
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source
from handeye_ros.settings import Settings

#: A distant marker is this many times as noisy as a sloppy robot. If no other cause fits, that gets wide error bars.
LEEWAY = 3.0
#: A marker's size that is off by this share is mentioned, and so is a smooth error of these metres or radians.
NOTABLE_SIZE, NOTABLE_ERROR = 0.005, np.array([0.002, np.radians(0.15)])
#: Dropped views that a result names.
MOST_NAMED = 1000

_log = logging.getLogger(__name__)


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
    arm = _arm_reports(keyframes, pairs.base_from_effector, settings, rig)
    return calibrate_pairs(pairs, Request(settings, rig, arm=arm))


def _arm_reports(keyframes: Sequence[Keyframe], poses: Array, settings: Settings, rig: Rig) -> ArmReports | None:
    """None unless the URDF joins the two frames, and every keyframe has the joints between them."""
    try:
        chain = parse_urdf(rig.robot_description).chain(settings.base_frame, settings.effector_frame)
    except HandEyeError:
        return None
    paths = [each.joints for each in keyframes if each.joints and set(chain.inputs) <= set(each.joints.names)]
    if len(paths) < len(keyframes) or not chain.inputs:
        return None
    joints = [[np.interp(0.0, p.times, p.positions[:, p.names.index(name)]) for name in chain.inputs] for p in paths]
    return ArmReports(chain, np.array(joints), poses)


def calibrate_pairs(pairs: Pairs, request: Request, streams: Streams | None = None) -> Result:
    """The result, not yet concluded, for the mount as it is at the end. With `streams`, their offset is refined."""
    mount, total, unpaired = request.settings.mount, pairs.total, pairs.total - len(pairs.labels)
    warnings = [f'{unpaired} of {total} poses have no partner in the other file, and were left out.'] * bool(unpaired)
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
        if moves and not moves[-1].certain:
            _log.info('The error bars allow for a possible move of %s', moves[-1].size)
            doubt = np.repeat([moves[-1].translation, moves[-1].rotation], 3) ** 2 / 3.0
            fit = replace(fit, covariance=fit.covariance + np.diag(doubt))
        result = _result(pairs, fit, request)
    except HandEyeError as error:
        return replace(failed(str(error), request.settings, request.rig, total), extra=extra)
    return replace(result, views_total=total, warnings=(*warnings, *result.warnings), extra=result.extra | extra)


def _check(pairs: Pairs, request: Request) -> None:
    given = pairs.base_from_effector, pairs.world_from_camera, request.settings.mount, request.metric
    options: dict[str, Any] = {'camera_given': request.sources[1] is not None, 'sources': request.sources}
    if cause := diagnose(*given, leeway=LEEWAY, names=pairs.labels, **options):
        raise HandEyeError(cause)


def _fit(request: Request, pairs: Pairs, velocities: Array | None = None) -> PoseFit:
    mount, arm = request.settings.mount, request.arm
    robot = Robot(mount != 'eye_in_hand', velocities)
    if arm and request.settings.kinematics == 'auto':
        # A correction changes slowly with the joints, so the nearest report will do.
        robot = replace(robot, chain=arm.chain, joints=arm.joints[nearest_rows(arm.poses, pairs.base_from_effector)])
    return fit_poses(pairs.robot(mount), pairs.world_from_camera, request.metric, robot)


def _record(move: Move, pairs: Pairs) -> dict[str, Any]:
    return {
        'before_view': pairs.labels[move.first],
        'stamp': None if pairs.stamps is None else float(pairs.stamps[move.first]),
        'translation': move.translation,
        'rotation': move.rotation,
    }


def _steady_part(pairs: Pairs, moves: list[Move]) -> tuple[Pairs, str]:
    """The latest run of poses with one world and one mount that is long enough; and the sentence that says so."""
    latest = max((number for number, move in enumerate(moves) if move.of_mount), default=None)
    edges = [0, *(move.first for move in moves), len(pairs.labels)][0 if latest is None else latest + 1 :]
    lengths = np.diff(edges)
    chosen = np.flatnonzero(lengths >= min(max(MIN_TO_REJECT, lengths.max() / 5), lengths.max()))[-1]
    part = pairs.select(slice(edges[chosen], edges[chosen + 1]))
    if latest is None:
        what = f"The marker, or the camera's world, moved before view {pairs.labels[moves[0].first]}"
    else:
        what = f'The mount slipped or was moved by about {moves[latest].size} before view {pairs.labels[edges[0]]}'
    if (count := distinct(part.base_from_effector).sum()) < MIN_TO_REJECT:
        raise HandEyeError(
            f'{what}, which leaves only {count} poses that belong together: tighten it, and take {MIN_TO_REJECT} or '
            'more further poses, turning about two different axes.'
        )
    return part, f'{what}, so the result rests on the views from {part.labels[0]} to {part.labels[-1]} alone.'


def _result(pairs: Pairs, fit: PoseFit, request: Request) -> Result:
    """The result by the method asked for."""
    settings, rig, metric, method = request.settings, request.rig, request.metric, request.method
    robot, camera = pairs.robot(settings.mount), pairs.world_from_camera
    warnings, transform, scale, covariance = _warnings(pairs, fit, request), fit.transform, fit.scale, fit.covariance
    extra: dict[str, Any] = {'method': method, **supplied.pivot_record(fit)}
    if fit.unobservable:
        if method != 'best':
            transform, scale, covariance = fit.linear.transform, fit.linear.scale, fit.linear.covariance
            extra.update(supplied.pivot_record(fit.linear), method='m4' if metric else 'm5')
        if request.compare or method in ('m1', 'm2', 'm3'):
            warnings.append('M1 to M3 have no answer for this motion, so they were not run: add the missing motion.')
    elif method != 'best':
        transform, scale = comparison.run_method(method, robot, camera, fit)
        # These methods have no error bars of their own, and miss the most likely answer by this much.
        step = rigid.step_between(fit.transform, transform)
        covariance = covariance + np.outer(step, step)
        if method != 'm5' and not metric:
            warnings.append(f'{method.upper()} needs the scale and was given our estimate: pass --metric if it is 1.')
    if request.compare and not fit.unobservable:
        extra['comparison'] = comparison.compare(robot, camera, fit, metric and fit.scale == 1.0)
    extra['pose_rms'] = {'translation': fit.translation_rms, 'rotation': fit.rotation_rms}
    return Result(
        'partial' if fit.unobservable else 'full',
        fit.advice,
        settings.mount,
        rig.parent_frame,
        rig.camera_frame,
        transform=transform,
        covariance=covariance,
        unobservable=fit.unobservable,
        scale=scale,
        time_offset=pairs.time_offset,
        linear=Linear(fit.linear.transform, fit.linear.scale),
        views_used=int(fit.inliers.sum()),
        warnings=tuple(warnings),
        dropped_views=tuple(pairs.labels[row] for row in np.flatnonzero(~fit.inliers)[:MOST_NAMED]),
        extra=extra,
        joint_offsets=fit.joint_offsets if method == 'best' else None,
        link_corrections=fit.link_corrections if method == 'best' else None,
        sigmas={'time_offset': fit.delay.sigma} if fit.delay and pairs.time_offset is not None else None,
        robot_model='exact' if fit.budget is None else 'independent + smooth',
        freed=_freed(fit, metric) or None,
        error_budget=fit.budget,
    )


def _freed(fit: PoseFit, metric: bool) -> dict[str, str]:
    reasons = {
        'scale': metric and fit.working_scale != 1.0 and "the robot's motion contradicts the stated one",
        'joint_offsets': fit.joint_offsets
        and "the poses show them; the first and last joints' are held, since the base and the mount absorb them",
        'link_corrections': fit.link_corrections and 'joint offsets alone do not explain the poses',
    }
    return {name: reason for name, reason in reasons.items() if isinstance(reason, str)}


def _largest(budget: dict[str, float] | None) -> str:
    return max(budget, key=budget.__getitem__) if budget else ''


def _warnings(pairs: Pairs, fit: PoseFit, request: Request) -> list[str]:
    warnings = []
    if request.metric and abs(fit.working_scale - 1.0) > NOTABLE_SIZE:
        warnings.append(units.size_warning(fit.working_scale).text)
    if wrong := int(np.sum(~fit.inliers)):
        latest = np.argmax(fit.inliers[::-1])
        hint = ''
        if latest > 1 and 2 * latest > wrong:
            hint = (
                f': all from view {pairs.labels[-latest]} on do, so check that no pose is missing from a list there, '
                'and that the camera was not moved'
            )
        warnings.append(f'{wrong} of {len(fit.inliers)} poses disagree with the rest, and were left out{hint}.')
    if np.any(fit.smooth_error > NOTABLE_ERROR) and not fit.joint_offsets and _largest(fit.budget) == 'robot':
        remedy = '' if request.arm else ": give --urdf and --joints to estimate the arm's joint offsets"
        warnings.append(
            f'Robot and camera disagree smoothly with the pose, by {1e3 * fit.smooth_error[0]:.1f} mm and '
            f'{np.degrees(fit.smooth_error[1]):.2f} deg, and the error bars allow for that{remedy}.'
        )
    if not (fit.drifting or fit.joint_offsets) and (fit.translation_rms > SLOPPY[0] or fit.rotation_rms > SLOPPY[1]):
        warnings.append(
            f'Robot and camera disagree by {1e3 * fit.translation_rms:.0f} mm and {np.degrees(fit.rotation_rms):.1f} '
            'deg a pose, which the error bars take for noise: if that is more than you expect, check the frames.'
        )
    if pairs.time_offset is not None and abs(pairs.time_offset) > LATENCY:
        warnings.append(
            f'The two clocks are {abs(pairs.time_offset):.3f} s apart; the motion was used to line them up.'
        )
    return warnings
