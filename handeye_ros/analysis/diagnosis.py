"""Whether robot and camera agree, and if they do not, which of the usual causes fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.analysis import faults, units
from handeye_ros.analysis.conventions import Reading, inverted, other_readings
from handeye_ros.analysis.moves import find_moves
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.initialize.closed_forms import rotation_from_null_vector
from handeye_ros.initialize.consensus import distinct, find_consensus
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import MIN_POSES, between, check_poses, oriented, residuals, rms
from handeye_ros.initialize.observability import NOISE_FLOOR, correlation
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source

#: What a sloppy robot or a poor marker may miss by, in metres and radians per pose, however small the motion ...
SLOPPY = np.array([0.012, np.radians(1.5)])
#: ... and as a share of a larger motion. A wrong convention misses by a third of the motion or more.
SLOPPY_SHARE = 0.1
#: A mismatch below this share of the sloppy one needs no explanation.
CLEAN = 0.1
#: A robot that stays within this many metres and radians only trembles.
TREMOR = 5e-4
#: Another reading is the right one if it cuts the mismatch by this factor, and is likelier by this logarithm.
BETTER, EVIDENCE = 3.0, 10.0
#: The inverse is one rival and not one of dozens, so for poses that a user gave this factor will do.
BETTER_INVERSE = 1.5
#: Of two readings that fit alike the earlier is the more common; a later one must fit this many times better.
PREFERENCE = 2.0
#: A smaller share of outliers than this is no sign of a wrong convention.
FEW_OUTLIERS = 0.1
#: Metres. Few cameras or targets are farther than this from the flange that carries them.
LONGEST_BRACKET = 0.3
MOUNTS = ('eye_in_hand', 'eye_to_hand')
#: Poses that the diagnosis looks at, evenly spread, and those that other readings are tried on.
MOST_POSES, TRIAL_POSES = 300, 24


@dataclass(frozen=True, eq=False)
class _Agreement:
    """How well one reading fits."""

    solution: LinearSolution | None  # None if nothing does
    inliers: Array  # (n,) bool
    excess: Array  # (2,) the mismatch in position and rotation, as multiples of what is still only sloppy

    @property
    def worst(self) -> float:
        return float(self.excess.max())

    @property
    def mismatch(self) -> float:
        """Position and rotation together, since a reading may mend only one of them."""
        return float(np.prod(self.excess + CLEAN / 10.0))


def diagnose(
    base_from_effector: Array,
    world_from_camera: Array,
    mount: str,
    metric: bool = False,
    *,
    camera_given: bool = False,
    leeway: float = 1.0,
    names: Sequence[str] | None = None,
    sources: tuple[Source, Source | None] | None = None,
) -> Finding | None:
    """None if robot and camera agree; else the reading that fits, or that none does.

    The poses (n, 4, 4) are as the user gave them, in order, with any clock offset already removed.
    A mount that moved explains any mismatch, and is left to the caller.
    `camera_given`: the camera's poses are the user's too, so they may be the ones at fault.
    `leeway`: a mismatch that nothing explains passes up to this multiple of what a sloppy robot leaves.
    `names`: what the sentence calls each view; by default its number, from 1.
    `sources`: how the robot's poses and the camera's were written, where more is known than `camera_given`.
    """
    check_poses(base_from_effector, world_from_camera)
    names = names or [str(row + 1) for row in range(len(base_from_effector))]
    if frozen := faults.frozen_run(base_from_effector, world_from_camera):
        return Mismatch.POSES_FROZEN(
            f"The robot's pose is frozen from view {names[frozen[0]]} to {names[frozen[1]]} while the camera moves",
            'check that joint states are still published, and that the effector frame is the one that moves',
        )
    rows = _spread(np.flatnonzero(distinct(base_from_effector)), MOST_POSES)
    robot, camera = base_from_effector[rows], world_from_camera[rows]
    if len(rows) < MIN_POSES or np.abs(rigid.step_between(robot[:1], robot)).max() < TREMOR:
        return None  # nothing to compare; the solver says what is missing
    if np.abs(rigid.step_between(camera[:1], camera)).max() < NOISE_FLOOR:
        return Mismatch.POSES_FROZEN(
            "The camera's pose never changes while the robot moves", 'check that it was still being tracked'
        )
    if camera_given and np.abs(rigid.step_between(robot, camera)).max() < faults.SAME_POSE:
        return Mismatch.POSES_IDENTICAL(
            "The robot's poses and the camera's are the same", "give the camera's own poses as the second file"
        )
    given = _agreement(robot, camera, mount, robust=False)
    if given.worst > 1.0:
        given = _agreement(robot, camera, mount, robust=True)
    sources = sources or (Source(), Source() if camera_given else None)
    if reading := _better_reading(base_from_effector, world_from_camera, rows, mount, sources, given):
        return reading.finding.after('Robot and camera agree only if ')
    if given.worst > 1.0:
        if any(move.certain for move in find_moves(oriented(base_from_effector, mount), world_from_camera)):
            return None
        if cause := _wrong_frame(oriented(robot, mount), camera, given):
            return cause
    if given.solution is None or given.worst > leeway:
        return _unexplained(given.solution, camera_given)
    fit = given.solution
    return (units.scale_problem(fit.scale, camera_given) if metric else None) or units.distance_problem(
        fit.transform, fit.covariance, fit.unobservable, units.IMPOSSIBLE_DISTANCE
    )


def fitting_reading(robot: Array, camera: Array, mount: str, sources: tuple[Source, Source | None]) -> Reading | None:
    """The reading, with its flags, under which poses (n, 4, 4) agree, where the meaning of a file's angles is open."""
    rows = np.flatnonzero(distinct(robot))
    nothing = _Agreement(None, np.ones(len(rows), bool), np.full(2, np.inf))
    return _better_reading(robot, camera, rows, mount, sources, nothing, flagged=True)


def base_and_effector_swapped(robot: Array, camera: Array) -> bool:
    """Whether the robot's poses (n, 4, 4) look like the base's in the effector, whichever the mount is.

    Those fit as well, under the other mount. But what a hand carries is nearer to it than the rest is to the base.
    """
    rows = _spread(np.flatnonzero(distinct(robot)), TRIAL_POSES)
    fits = {mount: _agreement(robot[rows], camera[rows], mount, robust=True) for mount in MOUNTS}
    mount = min(fits, key=lambda mount: fits[mount].mismatch)
    fit, kept = fits[mount].solution, rows[fits[mount].inliers]
    if fit is None or fit.unobservable or fits[mount].worst > 1.0:
        return False
    worlds = oriented(robot[kept], mount) @ fit.transform @ rigid.invert(rigid.scaled(camera[kept], fit.working_scale))
    distances = np.linalg.norm([fit.transform[:3, 3], worlds[:, :3, 3].mean(axis=0)], axis=1)
    from_hand, from_base = distances if mount == 'eye_in_hand' else distances[::-1]
    return bool(from_hand > max(2.0 * from_base, LONGEST_BRACKET))


def _spread(rows: Array, most: int) -> Array:
    """At most this many of the rows, in order. Even steps would fall in with the rows of a grid."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def _agreement(robot: Array, camera: Array, mount: str, robust: bool) -> _Agreement:
    """Fit one reading with its scale free, and weigh its mismatch against its motion."""
    robot, inliers = oriented(robot, mount), np.ones(len(robot), bool)
    try:
        if robust:
            inliers, solution = find_consensus(robot, camera)
        else:
            solution = solve_linear(robot, camera)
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


def _least_misses(robot: Array, camera: Array, mount: str) -> Array:
    """Quick lower bounds (2,) on a reading's metres and radians per pose, from the top of the Kronecker spectrum."""
    robot, count = oriented(robot, mount), len(robot)
    products = np.einsum('nij,nkl->ikjl', robot[:, :3, :3], camera[:, :3, :3]).reshape(9, 9) / count
    left, values, _ = np.linalg.svd(products)
    turn = np.sqrt(3.0 * max(1.0 - values[0], 0.0))
    if 1.0 - values[1] < 100.0 * (1.0 - values[0]) + NOISE_FLOOR:  # the turns alone do not fix the rotation
        return np.array([0.0, turn])
    seen = camera[:, :3, 3] @ rotation_from_null_vector(left[:, 0].reshape(3, 3)).T
    design = np.concatenate([robot[:, :3, :3], np.tile(np.eye(3), (count, 1, 1))], axis=2).reshape(-1, 6)
    sides = np.column_stack([robot[:, :3, 3].ravel(), seen.ravel()])
    ours, theirs = (sides - design @ np.linalg.lstsq(design, sides, rcond=None)[0]).T
    return np.array([np.linalg.norm(ours) * np.sqrt((1.0 - max(correlation(ours, theirs), 0.0) ** 2) / count), turn])


def _better_reading(
    robot: Array,
    camera: Array,
    rows: Array,
    mount: str,
    sources: tuple[Source, Source | None],
    given: _Agreement,
    flagged: bool = False,
) -> Reading | None:
    """The reading that fits best, if one fits far better than the given one does on `rows`; `flagged`: with flags.

    Poses that only shift, or turn about one axis, agree under a wrong reading too, and the others pass for outliers.
    So where there are many of those, a reading also wins if it fits all the poses about as well.
    """
    outliers = np.sum(~given.inliers) >= max(MIN_POSES, FEW_OUTLIERS * len(rows))
    if len(rows) <= MIN_POSES:  # three poses fit many readings by chance
        return None
    fitting = given.worst <= 1.0
    trial = _spread(rows if outliers else rows[given.inliers], TRIAL_POSES)
    least_gain = np.exp(EVIDENCE / (3.0 * max(len(trial), MIN_POSES + 1) - 7.0))
    gain = max(BETTER, least_gain)
    to_beat = max(CLEAN**2, gain * given.mismatch) if outliers and fitting else given.mismatch / gain
    inverse = inverted(robot[trial], camera[trial], mount, sources[1], sources[0].computed)
    if fitting and not outliers:
        own = min(given.mismatch, _agreement(robot[trial], camera[trial], mount, False).mismatch)
        to_beat = own / gain
        rival = _agreement(inverse.base_from_effector, camera[trial], mount, False) if sources[1] else given
        if rival.mismatch * max(BETTER_INVERSE, least_gain) < own:
            return inverse
        if given.worst <= CLEAN:
            return None
    turn = rms(rigid.angle(between(robot[trial], camera[trial]).effector))
    limits = np.array([np.inf, 2.0 * SLOPPY[1] + SLOPPY_SHARE * turn])
    if given.solution and fitting:
        limits = BETTER * np.array([given.solution.translation_rms, given.solution.rotation_rms]) + CLEAN * SLOPPY
    readings = [inverse, *other_readings(robot[trial], camera[trial], mount, sources, limits[1])]
    if not fitting or outliers:  # a shift that leaves them fitting is only a time offset
        inner = _spread(rows[(rows > 0) & (rows < len(robot) - 1)], TRIAL_POSES) if len(rows) > 5 else rows[:0]
        for shift, word in ((1, 'next'), (-1, 'previous')) if len(inner) else ():
            fault = Mismatch.POSES_SHIFTED(
                f"each view takes the {word} view's robot pose", 'the lists are shifted by one, so line them up'
            )
            readings.insert(1, Reading(robot[inner + shift], camera[inner], fault))
    readings = [reading for reading in readings if reading.flags or not flagged]
    for robust in (False,) if fitting else (False, True):
        best = None
        for reading in readings:
            poses = reading.base_from_effector, reading.world_from_camera
            if robust or np.all(_least_misses(*poses, mount) < limits):
                found = _agreement(*poses, mount, robust)
                mismatch = found.mismatch / found.inliers.mean() ** 2  # leaving poses out is no merit
                if found.worst <= 1.0 and mismatch < to_beat:
                    to_beat, best = mismatch / PREFERENCE, reading
        if best:
            return best
    return None


def _wrong_frame(robot: Array, camera: Array, given: _Agreement) -> Finding | None:
    """Look for a joint after the effector, or before the base."""
    sides = ((robot, camera), (rigid.invert(robot), rigid.invert(camera)))
    if given.excess[1] > 1.0 and any(faults.hides_joint(*side) for side in sides):
        return Mismatch.JOINT_LEFT_OUT(
            'Robot and camera agree only with one more joint between them, so a frame is wrong',
            'use the last link of the arm as the effector frame, and a base frame that stands still',
        )
    return None


def _unexplained(fit: LinearSolution | None, camera_given: bool) -> Finding:
    size = f' by {1e3 * fit.translation_rms:.0f} mm and {np.degrees(fit.rotation_rms):.1f} deg' if fit else ''
    return Mismatch.POSES_DISAGREE(
        f'Robot and camera disagree{size}, and none of the usual causes fits',
        f'check the base and effector frames, {"" if camera_given else "the intrinsics, "}that each pose belongs to '
        'its view, and that neither the mount nor the scene moved',
        **({'translation': fit.translation_rms, 'rotation': fit.rotation_rms} if fit else {}),
    )
