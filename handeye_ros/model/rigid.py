"""Rigid transforms as 4x4 arrays, named so that they chain: a_from_b @ b_from_c.

Every function takes one transform or a batch of them along the leading axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[Any]

#: Row k is skew of the k-th axis, flattened.
_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)
_IDENTITY = np.eye(3)
#: Past this angle, a rotation's antisymmetric part is too small to give its axis accurately.
_NEAR_HALF_TURN = 3.0


def make(rotation: ArrayLike, translation: ArrayLike) -> Array:
    """Transforms (..., 4, 4) from rotation matrices (..., 3, 3) and translations (..., 3)."""
    rotation, translation = np.asarray(rotation), np.asarray(translation)
    shapes = rotation.shape[:-2], translation.shape[:-1]
    transform = np.zeros((*(shapes[0] if shapes[0] == shapes[1] else np.broadcast_shapes(*shapes)), 4, 4))
    transform[..., :3, :3] = rotation
    transform[..., :3, 3] = translation
    transform[..., 3, 3] = 1.0
    return transform


def invert(a_from_b: Array) -> Array:
    """b_from_a (..., 4, 4)."""
    rotation = np.swapaxes(a_from_b[..., :3, :3], -1, -2)
    return make(rotation, -(rotation @ a_from_b[..., :3, 3:])[..., 0])


def apply(a_from_b: Array, points_in_b: Array) -> Array:
    """Points (..., 3) in frame a."""
    return (a_from_b[..., :3, :3] @ points_in_b[..., None])[..., 0] + a_from_b[..., :3, 3]


def scaled(transform: Array, scale: float) -> Array:
    """The same rotations, with the translations multiplied by `scale`."""
    return make(transform[..., :3, :3], scale * transform[..., :3, 3])


def skew(vector: Array) -> Array:
    """Matrices (..., 3, 3) such that skew(a) @ b is the cross product of a and b."""
    return (vector @ _GENERATORS).reshape(*vector.shape, 3)


def exp(rotation_vector: ArrayLike) -> Array:
    """Rotation matrices (..., 3, 3) from rotation vectors (..., 3) in radians."""
    # Rodrigues' formula: a SciPy Rotation costs five times this to set up, in the solvers' inner loops.
    vector = np.asarray(rotation_vector, dtype=float)
    cross, half = skew(vector), np.sqrt((vector * vector).sum(axis=-1))[..., None, None] / 2 + 1e-100
    ratio = np.sin(half) / half
    return _IDENTITY + ratio * np.cos(half) * cross + ratio * ratio / 2 * (cross @ cross)


def log(rotation: Array) -> Array:
    """Rotation vectors (..., 3), no longer than pi, from rotation matrices (..., 3, 3)."""
    # SciPy checks every matrix, which costs ten times this in the solvers' inner loops; it does the hard cases.
    sine_axis, turn = _sine_axis_and_angle(rotation)
    vector = sine_axis / np.sinc(turn / np.pi)[..., None]
    hard = turn > _NEAR_HALF_TURN
    if hard.any():
        vector[hard] = Rotation.from_matrix(rotation[hard]).as_rotvec()
    return vector


def angle(transform: Array) -> Array:
    """Rotation angles (...) in radians of transforms or rotation matrices, accurate near 0 and pi."""
    return _sine_axis_and_angle(transform[..., :3, :3])[1]


def _sine_axis_and_angle(rotation: Array) -> tuple[Array, Array]:
    entries = rotation.reshape(*rotation.shape[:-2], 9)
    sine_axis = entries @ _GENERATORS.T / 2
    cosine = (entries[..., 0] + entries[..., 4] + entries[..., 8] - 1.0) / 2
    return sine_axis, np.arctan2(np.sqrt((sine_axis * sine_axis).sum(axis=-1)), cosine)


def nearest_rotation(matrix: Array) -> Array:
    """The proper rotations (..., 3, 3) closest to the matrices in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def from_quaternion(translation: ArrayLike, xyzw: ArrayLike) -> Array:
    """Transforms (..., 4, 4) from translations (..., 3) and quaternions (..., 4), which are normalised."""
    quaternion = np.array(xyzw, dtype=float)
    rotation = Rotation.from_quat(quaternion.reshape(-1, 4)).as_matrix()
    return make(rotation.reshape(*quaternion.shape[:-1], 3, 3), translation)


def quaternion(transform: Array) -> Array:
    """The x y z w quaternions (..., 4), with w >= 0, of transforms or rotation matrices."""
    xyzw = Rotation.from_matrix(np.array(transform[..., :3, :3]).reshape(-1, 3, 3)).as_quat()
    return np.where(xyzw[:, 3:] < 0, -xyzw, xyzw).reshape(*transform.shape[:-2], 4)


def perturb(parent_from_child: Array, step: Array) -> Array:
    """Apply steps (..., 6): a shift along the parent's axes, then a turn about them at the child's origin.

    These are the coordinates of a geometry_msgs/PoseWithCovariance, and of every covariance here.
    """
    return make(exp(step[..., 3:]) @ parent_from_child[..., :3, :3], parent_from_child[..., :3, 3] + step[..., :3])


def lever(arm: Array) -> Array:
    """Matrices (..., 6, 6) that carry a step of a rigid body to its point at `arm` (..., 3)."""
    matrix = np.tile(np.eye(6), (*arm.shape[:-1], 1, 1))
    matrix[..., :3, 3:] = -skew(arm)
    return matrix


def turning(rotation: Array) -> Array:
    """Matrices (..., 6, 6) that turn both halves of a step by rotations (..., 3, 3)."""
    matrix = np.zeros((*rotation.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    return matrix


def further_step(step: Array) -> Array:
    """Matrices (..., 6, 6) from a change of small steps (..., 6) to the step that it adds to a perturbed pose."""
    matrix, cross = np.tile(np.eye(6), (*step.shape[:-1], 1, 1)), skew(step[..., 3:])
    matrix[..., 3:, 3:] += cross / 2 + cross @ cross / 6
    return matrix


def step_between(start: Array, end: Array) -> Array:
    """The steps (..., 6) for which perturb(start, step) is `end`."""
    turn = log(end[..., :3, :3] @ np.swapaxes(start[..., :3, :3], -1, -2))
    return np.concatenate([end[..., :3, 3] - start[..., :3, 3], turn], axis=-1)


def difference(a: Array, b: Array) -> tuple[float, float]:
    """Metres and radians between two transforms (4, 4)."""
    return float(np.linalg.norm(a[:3, 3] - b[:3, 3])), float(angle(a[:3, :3].T @ b[:3, :3]))


def places(poses: Array, lever: float) -> Array:
    """Points (n, 12) that are about as far apart as the poses (n, 4, 4), with a radian counting as `lever` metres."""
    return np.hstack([poses[:, :3, 3], poses[:, :3, :3].reshape(-1, 9) * lever / np.sqrt(2.0)])


def interpolate(times: Array, transforms: Array, at: ArrayLike) -> Array:
    """Transforms (..., 4, 4) at the times `at` (...), as tf2 does it: linear in position, slerp in rotation.

    `times` (n,) increase strictly. Outside them, the first or last transform is held.
    """
    at = np.asarray(at, dtype=float)
    if len(times) == 1:
        return np.broadcast_to(transforms[0], (*at.shape, 4, 4)).copy()
    before = np.clip(np.searchsorted(times, at, side='right') - 1, 0, len(times) - 2)
    fraction = np.clip((at - times[before]) / (times[before + 1] - times[before]), 0.0, 1.0)
    step = step_between(transforms[before], transforms[before + 1])
    return perturb(transforms[before], np.asarray(fraction)[..., None] * step)
