"""Whether robot and camera agree, and if they do not, which of the usual causes fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.analysis import faults
from handeye_ros.analysis.misreadings import Reading, other_readings
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.consensus import distinct, find_consensus
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import MIN_POSES, between, check_poses, evenly, oriented, residuals, rms
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: What a sloppy robot or a poor marker may miss by, in metres and radians per pose, however small the motion ...
SLOPPY = np.array([0.012, np.radians(1.5)])
#: ... and as a share of a larger motion. A misreading misses by a third of the motion or more.
SLOPPY_SHARE = 0.1
#: A mismatch below this share of the sloppy one needs no explanation.
CLEAN = 0.1
#: A robot that stays within this many metres and radians only trembles.
TREMOR = 5e-4
#: Another reading is the right one if it cuts the mismatch by this factor.
BETTER = 3.0
#: A smaller share of outliers than this is no sign of a misreading.
FEW_OUTLIERS = 0.1
#: A camera this many metres from its mount is on no robot.
IMPLAUSIBLE_OFFSET = 10.0
#: A stated scale this far off, as a ratio, is a mistake and not an inaccuracy.
WRONG_SCALE = 1.15
#: Poses that the diagnosis looks at, evenly spread, and those that other readings are tried on.
MOST_POSES, TRIAL_POSES = 300, 40


@dataclass(frozen=True, eq=False)
class _Agreement:
    """How well one reading fits."""

    solution: LinearSolution | None  # None if nothing does
    inliers: Array  # (n,) bool
    excess: Array  # (2,) the mismatch in position and rotation, as multiples of what is still only sloppy

    @property
    def worst(self) -> float:
        return float(self.excess.max())


def diagnose(
    base_from_effector: Array,
    world_from_camera: Array,
    mount: str,
    metric: bool = False,
    *,
    camera_given: bool = False,
    leeway: float = 1.0,
    names: Sequence[str] | None = None,
) -> str | None:
    """None if robot and camera agree; else one sentence naming the reading that fits, or saying that none does.

    The poses (n, 4, 4) are as the user gave them, in order, with any clock offset already removed.
    `camera_given`: the camera's poses are the user's too, so they may be the ones at fault.
    `leeway`: a mismatch that nothing explains passes up to this multiple of what a sloppy robot leaves.
    `names`: what the sentence calls each view; by default its number, from 1.
    """
    check_poses(base_from_effector, world_from_camera)
    names = names or [str(row + 1) for row in range(len(base_from_effector))]
    if frozen := faults.frozen_run(base_from_effector, world_from_camera):
        return (
            f"The robot's pose is frozen from view {names[frozen[0]]} to {names[frozen[1]]} while the camera moves: "
            'check that joint states are still published, and that the effector frame is the one that moves.'
        )
    rows = evenly(np.flatnonzero(distinct(base_from_effector)), MOST_POSES)
    robot, camera = base_from_effector[rows], world_from_camera[rows]
    if len(rows) < MIN_POSES or np.abs(rigid.step_between(robot[:1], robot)).max() < TREMOR:
        return None  # nothing to compare; the solver says what is missing
    if np.abs(rigid.step_between(camera[:1], camera)).max() < NOISE_FLOOR:
        return "The camera's pose never changes while the robot moves: check that it was still being tracked."
    given = _agreement(robot, camera, mount, metric, robust=False)
    if given.worst > 1.0:
        given = _agreement(robot, camera, mount, metric, robust=True)
        if cause := _fitting_all(base_from_effector, world_from_camera, mount, camera_given, given):
            return cause
    if given.solution and (slip := faults.find_slip(oriented(robot, mount), camera, given.solution, given.inliers)):
        return (
            f'The mount slipped by about {1e3 * slip[1][0]:.1f} mm and {np.degrees(slip[1][1]):.2f} deg before view '
            f'{names[rows[slip[0]]]}: tighten it and record again, or use only the views from there on.'
        )
    if given.worst > CLEAN:
        kept = rows[given.inliers] if given.worst <= 1.0 else np.arange(len(base_from_effector))
        cause = _misreading(base_from_effector[kept], world_from_camera[kept], mount, metric, camera_given, given)
        if given.worst > 1.0:
            cause = cause or _wrong_frame(oriented(robot, mount), camera, given)
        if cause or given.worst > leeway:
            return cause or _unexplained(given.solution, camera_given)
    return _millimetres(given.solution) if given.solution else None


def _agreement(robot: Array, camera: Array, mount: str, metric: bool, robust: bool) -> _Agreement:
    """Fit one reading, and weigh its mismatch against its motion."""
    robot, inliers = oriented(robot, mount), np.ones(len(robot), bool)
    try:
        if robust:
            inliers, solution = find_consensus(robot, camera, metric)
        else:
            solution = solve_linear(robot, camera, metric)
    except HandEyeError:
        return _Agreement(None, inliers, np.full(2, np.inf))
    motions = between(robot[inliers], camera[inliers])
    carried = rigid.apply(motions.effector, solution.transform[:3, 3]) - solution.transform[:3, 3]
    sizes = np.array([min(rms(carried), rms(motions.effector[:, :3, 3])), rms(rigid.angle(motions.effector))])
    misses = np.array([rms(part) for part in residuals(motions, solution.transform, solution.working_scale)])
    allowed = np.maximum(np.sqrt(2.0) * SLOPPY, SLOPPY_SHARE * sizes)
    # An error in rotation shifts the far end of every motion.
    allowed[0] += min(misses[1], allowed[1]) * rms(carried)
    return _Agreement(solution, inliers, misses / allowed)


def _turn_excess(robot: Array, camera: Array, mount: str) -> float:
    """A quick lower bound on a reading's excess in rotation, from the top of the Kronecker spectrum."""
    turns = oriented(robot, mount)[:, :3, :3]
    products = np.einsum('nij,nkl->ikjl', turns, camera[:, :3, :3]).reshape(9, 9) / len(turns)
    miss = np.sqrt(3.0 * max(1.0 - np.linalg.norm(products, 2), 0.0))  # radians per pose
    widest = rigid.angle(turns[0].T @ turns).max()
    return float(miss / max(SLOPPY[1], np.sqrt(2.0) * SLOPPY_SHARE * widest))


def _fitting_all(robot: Array, camera: Array, mount: str, camera_given: bool, given: _Agreement) -> str | None:
    """The sentence of a reading under which all poses fit about as well as those that the given one has kept.

    Poses that only shift, or turn about one axis, agree under a wrong reading too, and the others pass for outliers.
    """
    if given.worst > 1.0 or (~given.inliers).sum() < max(MIN_POSES, FEW_OUTLIERS * len(given.inliers)):
        return None
    limit = min(1.0, max(CLEAN, BETTER * given.worst))
    for reading in other_readings(robot, camera, mount, camera_given):
        poses = _trial_poses(reading)
        if poses and _turn_excess(*poses, mount) < limit and _agreement(*poses, mount, False, False).worst < limit:
            return f'Robot and camera agree only if {reading.sentence}.'
    return None


def _trial_poses(reading: Reading) -> tuple[Array, Array] | None:
    """A sample of a reading's poses; None for three, which fit too many readings by chance."""
    rows = evenly(np.flatnonzero(distinct(reading.base_from_effector)), TRIAL_POSES)
    return (reading.base_from_effector[rows], reading.world_from_camera[rows]) if len(rows) > MIN_POSES else None


def _misreading(
    robot: Array, camera: Array, mount: str, metric: bool, camera_given: bool, given: _Agreement
) -> str | None:
    """The sentence of the other reading that fits best, if one fits far better than the given one."""
    sloppy = given.worst <= 1.0
    best, sentence = min(1.0, given.worst / BETTER), None
    for reading in other_readings(robot, camera, mount, camera_given):
        poses = _trial_poses(reading)
        if poses is None or (reading.shifted and sloppy):  # a small shift of a video is only a time offset
            continue
        if sloppy and _turn_excess(*poses, mount) > best:
            continue
        worst = _agreement(*poses, mount, metric and sloppy, robust=not sloppy).worst
        if worst < best:
            best, sentence = 0.7 * worst, reading.sentence  # of two that fit alike, the earlier is more common
    if metric and (cause := _wrong_scale(robot, camera, mount, best, camera_given, robust=not sloppy)):
        return cause
    return f'Robot and camera agree only if {sentence}.' if sentence else None


def _wrong_scale(
    robot: Array, camera: Array, mount: str, to_beat: float, camera_given: bool, robust: bool
) -> str | None:
    """Name the unit at fault, if freeing a scale that was stated makes the poses agree."""
    rows = evenly(np.arange(len(robot)), TRIAL_POSES)
    freed = _agreement(robot[rows], camera[rows], mount, False, robust)
    scale = freed.solution.scale if freed.solution else None
    if scale is None or freed.worst > min(1.0, 2.0 * to_beat) or abs(np.log(scale)) < np.log(WRONG_SCALE):
        return None
    if abs(np.log(scale / 1e3)) < np.log(WRONG_SCALE):
        return "Robot and camera agree only if the robot's positions are in millimetres: pass --length-unit mm."
    if camera_given and abs(np.log(scale * 1e3)) < np.log(WRONG_SCALE):
        return "Robot and camera agree only if the camera's positions are in millimetres: pass --camera-length-unit mm."
    return (
        f"Robot and camera agree only if the camera's distances are multiplied by {scale:.3g}: "
        f'check the size of the marker or board{", or drop --metric" if camera_given else ""}.'
    )


def _millimetres(solution: LinearSolution) -> str | None:
    """With the scale unknown, millimetres fit perfectly; only the size of the answer gives them away."""
    free, offset = solution.unobservable.translation, solution.transform[:3, 3]
    offset = offset - offset @ free.T @ free
    distance = float(np.linalg.norm(offset))
    if distance < IMPLAUSIBLE_OFFSET or distance**4 < 25.0 * offset @ solution.covariance[:3, :3] @ offset:
        return None
    return (
        f"The camera comes out {distance:.0f} m from its mount, so the robot's positions must be in millimetres: "
        'pass --length-unit mm.'
    )


def _wrong_frame(robot: Array, camera: Array, given: _Agreement) -> str | None:
    """Look for a joint after the effector, or before the base."""
    sides = ((robot, camera), (rigid.invert(robot), rigid.invert(camera)))
    if given.excess[1] > 1.0 and any(faults.hides_joint(*side) for side in sides):
        return (
            'Robot and camera agree only with one more joint between them, so a frame is wrong: '
            'use the last link of the arm as the effector frame, and a base frame that stands still.'
        )
    return None


def _unexplained(fit: LinearSolution | None, camera_given: bool) -> str:
    size = f' by {1e3 * fit.translation_rms:.0f} mm and {np.degrees(fit.rotation_rms):.1f} deg' if fit else ''
    return (
        f'Robot and camera disagree{size}, and none of the usual misreadings fits: check the base and effector '
        f'frames, {"" if camera_given else "the intrinsics, "}that each pose belongs to its view, '
        'and that neither the mount nor the scene moved.'
    )
