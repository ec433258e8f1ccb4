"""Find the poses that agree on one hand-eye transform, when up to half of them are wrong."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import spatial

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize import closed_forms
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import MIN_POSES, TYPICAL_LEVER, check_poses, evenly, relative
from handeye_ros.initialize.observability import NOISE_FLOOR
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: With fewer poses than this, a wrong one cannot be told from the rest.
MIN_TO_REJECT = 6
#: Random triples tried. With half the poses wrong, about fifteen of them are clean.
TRIPLES = 120
#: Poses that each guess is scored on.
JURY = 60
#: A pose is wrong if it misses by this many times the typical miss: about six sigmas.
GATE = 4.0
#: The first typical miss is this quantile, which is a good pose's even if half are wrong.
CORE = 0.4
#: The linear solution takes at most this many poses; it is a start, and more do not make it a better one.
LINEAR_POSES = 2000
#: Rounds of solving on the poses kept and choosing them again.
ROUNDS = 4
#: A step shorter than this share of the usual one is a robot at rest.
REST = 0.2
#: Metres beyond which a step is never a rest, and within which a pose is an earlier one visited again.
LONGEST_REST_STEP, REVISIT = 0.005, 0.0005


def find_consensus(
    base_from_effector: Array, world_from_camera: Array, metric: bool = False
) -> tuple[Array, LinearSolution]:
    """A mask (n,) of the poses (n, 4, 4) that agree, and the linear solution on them."""
    check_poses(base_from_effector, world_from_camera)
    robot, camera = base_from_effector, world_from_camera
    moving = distinct(robot)
    if moving.sum() == MIN_POSES - 1:
        raise HandEyeError(
            Solving.TOO_FEW_POSES(
                'The robot took only two different poses', f'give at least {MIN_POSES}, and better 10 or more'
            )
        )
    if moving.sum() < MIN_TO_REJECT:
        used = moving | (moving.sum() == 1)
        return np.ones(len(robot), bool), solve_linear(robot[used], camera[used], metric)
    # A fit to few poses misses them by less than it misses the others.
    gate = GATE * (1.0 + 3.0 / (moving.sum() - 3))
    misses = _first_misses(robot, camera, np.flatnonzero(moving), metric)
    keep = _within(misses, gate * np.quantile(misses[moving], CORE, axis=0), moving)
    for remaining in reversed(range(ROUNDS)):
        used = evenly(np.flatnonzero(keep & moving), LINEAR_POSES)
        solution = solve_linear(robot[used], camera[used], metric)
        misses = pose_residuals(robot, camera, solution.transform, solution.working_scale, used)
        again = _within(misses, gate * np.median(misses[used], axis=0), moving)
        if not remaining or np.array_equal(again, keep):
            break
        keep = again
    return keep, solution


def distinct(base_from_effector: Array) -> Array:
    """A mask (n,) without rests and revisits, whose errors repeat and would outvote the poses that tell something."""
    points = rigid.places(base_from_effector, TYPICAL_LEVER)
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    usual = max(min(lengths.mean(), np.quantile(lengths, 0.95)), NOISE_FLOOR)
    travelled = np.floor(np.cumsum(np.minimum(lengths / min(REST * usual, LONGEST_REST_STEP), 2.0)))
    mask = np.diff(travelled, prepend=[-1.0, 0.0]) > 0
    rows = np.flatnonzero(mask)
    if len(rows) <= LINEAR_POSES:  # more are a stream, which passes through a place and does not stop there
        near = spatial.cKDTree(points[rows]).query_pairs(min(REST**2 * usual, REVISIT), output_type='ndarray')
        mask[rows[near[:, 1]]] = False
    return mask


def placed(base_from_effector: Array, world_from_camera: Array, transform: Array, scale: float, used: Array) -> Array:
    """The camera's own poses (n, 4, 4) in the base, its world set where the `used` poses put it on average."""
    predicted, camera = base_from_effector @ transform, rigid.scaled(world_from_camera, scale)
    turns = predicted[used, :3, :3] @ np.swapaxes(camera[used, :3, :3], 1, 2)
    rotation = rigid.nearest_rotation(turns.sum(axis=0))
    positions = (camera[:, :3, 3] - camera[used, :3, 3].mean(axis=0)) @ rotation.T
    return rigid.make(rotation @ camera[:, :3, :3], positions + predicted[used, :3, 3].mean(axis=0))


def pose_residuals(
    base_from_effector: Array, world_from_camera: Array, transform: Array, scale: float, used: Array
) -> Array:
    """Metres and radians (n, 2) between where the robot and the camera's own poses put the camera."""
    seen = placed(base_from_effector, world_from_camera, transform, scale, used)
    return _sizes(relative(base_from_effector @ transform, seen))


def _sizes(transforms: Array) -> Array:
    return np.stack([np.linalg.norm(transforms[..., :3, 3], axis=-1), rigid.angle(transforms)], axis=-1)


def _within(misses: Array, limits: Array, moving: Array) -> Array:
    """The poses whose misses (n, 2) are inside the limits (2,), widened if too few would remain."""
    excess = (misses / np.maximum(limits, 100.0 * NOISE_FLOOR)).max(axis=1)
    least = max(MIN_TO_REJECT - 2, int(CORE * moving.sum()))
    return excess <= max(1.0, np.sort(excess[moving])[least - 1])


def _first_misses(robot: Array, camera: Array, candidates: Array, metric: bool) -> Array:
    """The misses (n, 2) under the best of many guesses, each made from three poses or from all."""
    rng = np.random.default_rng(0)
    triples = np.array([rng.choice(candidates, 3, replace=False) for _ in range(TRIPLES)])
    moves = [relative(side[triples[:, :1]], side[triples[:, 1:]]) for side in (robot, camera)]
    transforms, scales = _guesses(moves[0], moves[1], metric)
    triples = np.tile(triples, (len(transforms) // TRIPLES, 1))
    jury = rng.permutation(candidates)[:JURY]
    with contextlib.suppress(HandEyeError):  # all the poses together show nothing if many are wrong
        overall = solve_linear(robot[jury], camera[jury], metric)
        anchors = triples[:JURY:6]
        transforms = np.concatenate([transforms, np.tile(overall.transform, (len(anchors), 1, 1))])
        scales, triples = np.append(scales, [overall.working_scale] * len(anchors)), np.vstack([triples, anchors])

    def misses(guess: Array, poses: Array) -> Array:
        anchor, transform = triples[guess, :1], transforms[guess, None]
        seen = relative(camera[anchor], camera[poses])
        seen[..., :3, 3] *= scales[guess, None, None]
        return _sizes(relative(relative(robot[anchor], robot[poses]) @ transform, transform @ seen))

    # The mean logarithm rewards every pose that fits, at any noise level, and hardly minds how wrong the rest are.
    costs = np.log(misses(np.arange(len(triples)), jury) + 100.0 * NOISE_FLOOR).sum(axis=2)
    impartial = (jury[None, :, None] != triples[:, None]).all(axis=2)
    best = np.argmin((costs * impartial).sum(axis=1) / impartial.sum(axis=1))
    return misses(np.array([best]), np.arange(len(robot)))[0]


def _guesses(effector: Array, camera: Array, metric: bool) -> tuple[Array, Array]:
    """Transforms (3 k, 4, 4) and scales from k pairs of motions (k, 2, 4, 4), taken as general, planar and straight."""

    def invariants(motions: Array) -> Array:
        turns, shifts = rigid.log(motions[..., :3, :3]), motions[..., :3, 3]
        carried = (motions[:, ::-1, :3, :3] - np.eye(3)) @ shifts[..., None]
        longer = np.where(np.linalg.norm(effector_turns, axis=2).argmax(axis=1)[:, None], turns[:, 1], turns[:, 0])
        vectors = np.concatenate([turns, np.stack([longer, (carried[:, 0] - carried[:, 1])[..., 0]], axis=1), shifts])
        return vectors / (np.linalg.norm(vectors, axis=2, keepdims=True) + NOISE_FLOOR)

    effector_turns = rigid.log(effector[..., :3, :3])
    rotations = rigid.nearest_rotation(np.swapaxes(invariants(effector), 1, 2) @ invariants(camera))
    effector, camera = np.tile(effector, (3, 1, 1, 1)), np.tile(camera, (3, 1, 1, 1))
    levers = closed_forms.levers(effector.reshape(-1, 4, 4)).reshape(-1, 6, 3)
    sides = np.stack([effector[..., :3, 3], camera[..., :3, 3] @ np.swapaxes(rotations, 1, 2)], axis=3).reshape(
        -1, 6, 2
    )
    offsets = np.linalg.pinv(levers, rcond=0.01) @ sides
    lengths = np.linalg.norm(sides - levers @ offsets, axis=1)
    # Under rotation about a fixed point any scale fits, and both lengths vanish.
    lengths += 1e-6 * np.linalg.norm(sides, axis=1) + NOISE_FLOOR
    scales = np.ones(len(lengths)) if metric else lengths[:, 0] / lengths[:, 1]
    return rigid.make(rotations, scales[:, None] * offsets[..., 1] - offsets[..., 0]), scales
