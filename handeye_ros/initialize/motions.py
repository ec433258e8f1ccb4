"""Paired poses, and the paired motions between them that AX = XB is written in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Two motions are the least that the paper's analysis works with.
MIN_POSES = 3
#: About this many pairs stand in for all of them; more change the answer by far less than its error.
PAIR_BUDGET = 1500
#: Every pose is in at least twice this many pairs, so that its noise averages out.
MIN_STRIDES = 3
#: Metres from the wrist to a typical camera, which turns an angle into travel.
TYPICAL_LEVER = 0.1


@dataclass(frozen=True, eq=False)
class Motions:
    """Motions (m, 4, 4) for which effector @ X = X @ camera, where X is effector_from_camera.

    These are the paper's B and A. Its X is the inverse of ours. The camera's translations may be in any unit.
    """

    effector: Array
    camera: Array
    independent: int  # how many of the motions are not compositions of the others


def check_poses(base_from_effector: Array, world_from_camera: Array) -> None:
    """Refuse pose lists (n, 4, 4) that no solver can use."""
    if len(base_from_effector) != len(world_from_camera):
        raise HandEyeError(
            Solving.BAD_POSES(
                f'There are {len(base_from_effector)} robot poses and {len(world_from_camera)} camera poses',
                'give one of each for every view, or give both with time stamps',
            )
        )
    if len(base_from_effector) < MIN_POSES:
        raise HandEyeError(
            Solving.TOO_FEW_POSES(
                f'There are only {len(base_from_effector)} poses', f'give at least {MIN_POSES}, and better 10 or more'
            )
        )
    if not (np.isfinite(base_from_effector).all() and np.isfinite(world_from_camera).all()):
        raise HandEyeError(Solving.BAD_POSES('A pose holds NaN or infinity', 'remove it'))


def oriented(base_from_effector: Array, mount: str) -> Array:
    """The robot's poses as the solvers take them: seen from the effector, a fixed camera rides on the base."""
    return base_from_effector if mount == 'eye_in_hand' else rigid.invert(base_from_effector)


def spread_pairs(count: int) -> tuple[Array, Array]:
    """Indices of all pairs of a few poses, or of a sample over all separations that grows in step with many."""
    if count * (count - 1) // 2 <= PAIR_BUDGET:
        first, second = np.triu_indices(count, 1)
        return first, second
    # Steps of the golden ratio never fall in with a motion that repeats.
    fractions = np.arange(1, max(MIN_STRIDES, PAIR_BUDGET // count) + 1) * (np.sqrt(5.0) - 1.0) / 2.0 % 1.0
    strides = np.unique(1 + (fractions * ((count - 1) // 2)).astype(int))
    first = np.tile(np.arange(count), len(strides))
    return first, (first + np.repeat(strides, count)) % count


def evenly(rows: Array, most: int) -> Array:
    """At most this many of the rows, evenly spread."""
    return rows[:: -(-len(rows) // most)]


def spread_out(places: Array, most: int, apart: float = 0.0) -> list[int]:
    """At most so many rows of the places (n, k), from the first, each the farthest from the others and over `apart`."""
    rows, distances = [0], np.linalg.norm(places - places[0], axis=1)
    while len(rows) < most and distances.max() > apart:
        rows.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[rows[-1]], axis=1))
    return rows


def between(base_from_effector: Array, world_from_camera: Array, pairs: tuple[Array, Array] | None = None) -> Motions:
    """The motions from the first to the second pose of each pair; by default, of `spread_pairs`."""
    first, second = pairs or spread_pairs(len(base_from_effector))
    return Motions(
        relative(base_from_effector[first], base_from_effector[second]),
        relative(world_from_camera[first], world_from_camera[second]),
        min(len(first), len(base_from_effector) - 1),
    )


def relative(world_from_a: Array, world_from_b: Array) -> Array:
    """a_from_b (..., 4, 4). Positions are subtracted first, which keeps the digits of map coordinates."""
    back = np.swapaxes(world_from_a[..., :3, :3], -1, -2)
    shift = world_from_b[..., :3, 3:] - world_from_a[..., :3, 3:]
    return rigid.make(back @ world_from_b[..., :3, :3], (back @ shift)[..., 0])


def nearest_rows(table: Array, poses: Array) -> Array:
    """For each of the poses (n, 4, 4), the row of the table (m, 4, 4) that it came from, or lies nearest to."""
    return cKDTree(rigid.places(table, TYPICAL_LEVER)).query(rigid.places(poses, TYPICAL_LEVER))[1]


def residuals(motions: Motions, transform: Array, scale: float) -> tuple[Array, Array]:
    """By how much each motion misses AX = XB: shifts (m, 3) and rotation vectors (m, 3), in the effector's axes."""
    rotation, effector = transform[:3, :3], motions.effector
    shift = rigid.apply(effector, transform[:3, 3]) - rigid.apply(transform, scale * motions.camera[:, :3, 3])
    turn = np.swapaxes(effector[:, :3, :3], 1, 2) @ rotation @ motions.camera[:, :3, :3] @ rotation.T
    return shift, rigid.log(turn)


def rms(vectors: Array) -> float:
    """The root mean square length of vectors (m, k)."""
    return float(np.sqrt(np.sum(vectors**2) / len(vectors)))
