"""Cameras, points and their observations: the thing that bundle adjustment changes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.factors.reprojection import BEHIND, MIN_FORWARD
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Observations
from handeye_ros.model.rigid import Array

#: Where finite points are needed, farther ones are drawn in to this distance.
_HORIZON = 1e3


@dataclass(frozen=True, eq=False)
class Bundle:
    """Points are homogeneous and of unit length, so that one with no parallax is nothing special."""

    world_from_camera: Array  # (n, 4, 4)
    points: Array  # (p, 4)
    observations: Observations
    lens: Lens
    known_points: bool = False  # the points are a board's corners, and stay where they are

    @staticmethod
    def untriangulated(world_from_camera: Array, observations: Observations, lens: Lens) -> Bundle:
        """A bundle whose points are yet to be found."""
        points = np.tile([0.0, 0.0, 0.0, 1.0], (observations.point.max(initial=0) + 1, 1))
        return Bundle(world_from_camera, points, observations, lens)

    def in_camera(self) -> tuple[Array, Array]:
        """Each observation's point (m, 3) in its camera, up to a positive factor, and whether it is ahead (m,)."""
        camera_from_world = rigid.invert(self.world_from_camera)[:, :3]
        seen = np.einsum(
            'mij,mj->mi',
            camera_from_world.take(self.observations.view, axis=0),
            self.points.take(self.observations.point, axis=0),
        )
        ahead = seen[:, 2] > MIN_FORWARD * np.sqrt(np.einsum('mi,mi->m', seen, seen))
        seen[~ahead] = (0.0, 0.0, 1.0)
        return seen, ahead

    def residuals(self) -> Array:
        """Predicted less observed pixels (m, 2)."""
        seen, ahead = self.in_camera()
        residuals = self.lens.project(seen) - self.observations.pixels
        residuals[~ahead] = BEHIND
        return residuals

    def errors(self) -> Array:
        """The length of each residual (m,), in its own sigmas."""
        return np.hypot(*self.residuals().T) / self.observations.sigma

    def keeping(self, rows: Array) -> Bundle:
        """Only these observations, less those of points that no second view sees."""
        kept = self.observations.select(rows)
        if not self.known_points:
            kept = kept.select(np.bincount(kept.point, minlength=len(self.points))[kept.point] >= 2)
        return replace(self, observations=kept)

    def in_view_order(self) -> Bundle:
        """With the observations sorted by view."""
        return replace(self, observations=self.observations.select(np.argsort(self.observations.view, kind='stable')))

    def compact(self) -> Bundle:
        """Without the points that nothing sees."""
        used, point = np.unique(self.observations.point, return_inverse=True)
        return replace(self, points=self.points[used], observations=replace(self.observations, point=point))

    def of_views(self, views: Array) -> Bundle:
        """Only the views with these increasing indices, renumbered."""
        kept = self.keeping(np.isin(self.observations.view, views)).observations
        renumbered = replace(kept, view=np.searchsorted(views, kept.view))
        return replace(self, world_from_camera=self.world_from_camera[views], observations=renumbered)

    def moved(self, new_from_world: Array, scale: float = 1.0) -> Bundle:
        """The same scene, scaled about the origin and then carried into another frame."""
        points = (self.points * (scale, scale, scale, 1.0)) @ new_from_world.T
        cameras = new_from_world @ rigid.scaled(self.world_from_camera, scale)
        return replace(self, world_from_camera=cameras, points=unit(points))

    def typical_depth(self) -> float:
        """The distance from the cameras to the scene, as the inverse of the median inverse distance."""
        weights = self.points[self.observations.point, 3]
        nearness = np.abs(weights) / np.linalg.norm(self.in_camera()[0], axis=1)
        return 1.0 / max(float(np.median(nearness)), 1e-6)

    def observations_per_view(self) -> Array:
        """How many points each view sees (n,)."""
        return np.bincount(self.observations.view, minlength=len(self.world_from_camera))


def unit(vectors: Array) -> Array:
    """The rows scaled to length one."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def homogeneous(points: Array) -> Array:
    """Unit homogeneous points (p, 4) from ordinary ones (p, 3)."""
    return unit(np.column_stack([points, np.ones(len(points))]))


def drawn_in(points: Array) -> Array:
    """Ordinary points (p, 3) from unit homogeneous ones (p, 4), none beyond the horizon."""
    return points[:, :3] / np.maximum(points[:, 3:], 1 / _HORIZON)


def sum_by(group: Array, values: Array, count: int) -> Array:
    """Sums (..., count) of the values (..., m) within each group (m,)."""
    rows = values.reshape(int(np.prod(values.shape[:-1])), len(group))
    return np.array([np.bincount(group, row, count) for row in rows], float).reshape(*values.shape[:-1], count)


def join(*parts: Observations) -> Observations:
    """All the rows of the parts."""
    columns = ('view', 'point', 'pixels', 'sigma')
    return Observations(*(np.concatenate([getattr(part, name) for part in parts]) for name in columns))
