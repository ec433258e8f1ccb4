"""Rigid transforms as 4x4 arrays, named so that they chain: a_from_b @ b_from_c.

Every function takes one transform or a batch of them along the leading axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[Any]


def make(rotation: ArrayLike, translation: ArrayLike) -> Array:
    """Transforms (..., 4, 4) from rotation matrices (..., 3, 3) and translations (..., 3)."""
    rotation, translation = np.asarray(rotation), np.asarray(translation)
    transform = np.zeros((*np.broadcast_shapes(rotation.shape[:-2], translation.shape[:-1]), 4, 4))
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
    matrix = np.zeros((*vector.shape, 3))
    matrix[..., 2, 1], matrix[..., 0, 2], matrix[..., 1, 0] = np.moveaxis(vector, -1, 0)
    return matrix - np.swapaxes(matrix, -1, -2)


def exp(rotation_vector: ArrayLike) -> Array:
    """Rotation matrices (..., 3, 3) from rotation vectors (..., 3) in radians."""
    vector = np.array(rotation_vector, dtype=float)
    if not vector.size:
        return np.zeros((*vector.shape, 3))
    return Rotation.from_rotvec(vector.reshape(-1, 3)).as_matrix().reshape(*vector.shape, 3)


def log(rotation: Array) -> Array:
    """Rotation vectors (..., 3), no longer than pi, from rotation matrices (..., 3, 3)."""
    if not rotation.size:
        return np.zeros(rotation.shape[:-1])
    return Rotation.from_matrix(np.array(rotation).reshape(-1, 3, 3)).as_rotvec().reshape(rotation.shape[:-1])


def angle(transform: Array) -> Array:
    """Rotation angles (...) in radians of transforms or rotation matrices, accurate near 0 and pi."""
    rotation = transform[..., :3, :3]
    sine = np.linalg.norm(rotation - np.swapaxes(rotation, -1, -2), axis=(-2, -1)) / np.sqrt(8.0)
    return np.arctan2(sine, (np.trace(rotation, axis1=-2, axis2=-1) - 1.0) / 2.0)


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


def step_between(start: Array, end: Array) -> Array:
    """The steps (..., 6) for which perturb(start, step) is `end`."""
    turn = log(end[..., :3, :3] @ np.swapaxes(start[..., :3, :3], -1, -2))
    return np.concatenate([end[..., :3, 3] - start[..., :3, 3], turn], axis=-1)


def difference(a: Array, b: Array) -> tuple[float, float]:
    """Metres and radians between two transforms (4, 4)."""
    return float(np.linalg.norm(a[:3, 3] - b[:3, 3])), float(angle(a[:3, :3].T @ b[:3, :3]))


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
