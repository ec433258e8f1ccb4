"""What the factors of points share: a point as a camera sees it, and the derivatives of that."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Points
from handeye_ros.optimize.problem import Jacobian, Values

#: The blocks of world_from_camera (n, 4, 4), and of the homogeneous points (p, 4) in that world.
POSES, POINTS = 'poses', 'points'


@dataclass(frozen=True, eq=False)
class SeenPoints:
    """m pairs of a view and a point. The pairs are on the last axis of every array."""

    view: Array
    point: Array
    poses: Array  # (3, 4, m)
    points: Array  # (4, m)
    arms: Array  # (3, m) from the camera to the point, times the point's weight, in the world's axes

    @staticmethod
    def of(values: Values, view: Array, point: Array) -> SeenPoints:
        """These pairs (m,), at these values."""
        poses = np.ascontiguousarray(values[POSES][:, :3].transpose(1, 2, 0)).take(view, axis=2)
        points = np.ascontiguousarray(values[POINTS].T).take(point, axis=1)
        return SeenPoints(view, point, poses, points, points[:3] - points[3] * poses[:, 3])

    def in_camera(self) -> Array:
        """The points (3, m) in their cameras, times their weights."""
        return np.einsum('ikm,im->km', self.poses[:, :3], self.arms)

    def jacobians(self, by_in_camera: Array, by_weight: Array | float, wanted: Collection[str]) -> dict[str, Jacobian]:
        """Those of the poses and the points, from the derivatives by `in_camera` (r, 3, m) and by the weight (r, m)."""
        by_world, found = np.einsum('akm,ikm->aim', by_in_camera, self.poses[:, :3]), {}
        if POSES in wanted:
            slopes = np.concatenate([-self.points[3] * by_world, cross(by_world, self.arms)], axis=1)
            found[POSES] = Jacobian(slopes, self.view)
        if POINTS in wanted:
            by_weight = by_weight - np.einsum('aim,im->am', by_world, self.poses[:, 3])
            found[POINTS] = Jacobian(Points.by_step(self.points, by_world, by_weight), self.point)
        return found


def cross(a: Array, b: Array) -> Array:
    """The cross products (..., 3, m) of vectors (..., 3, m)."""
    product = np.empty(np.broadcast_shapes(a.shape, b.shape))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.subtract(a[..., j, :] * b[..., k, :], a[..., k, :] * b[..., j, :], out=product[..., i, :])
    return product
