"""Growing a reconstruction: triangulate what the placed views see, place the views that see it, adjust."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.initialize.sfm.adjust import adjust
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.resection import resect
from handeye_ros.initialize.sfm.triangulation import parallax, triangulate
from handeye_ros.initialize.sfm.view_graph import ANGLE_TOLERANCE
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: An observation further than this many sigmas from its point is not of that point.
OUTLIER_SIGMAS = 5.0
#: Fewer observations than this do not place a view.
MIN_OBSERVATIONS = 10
#: Of the known points that a view claims to see, at least this share must fit one pose.
_MIN_INLIER_SHARE = 0.25
#: A round places the views that see at least this share of what the best placed one does.
_ROUND_SHARE = 0.5
#: While growing, this many observations a view hold it well enough.
_GROWING_OBSERVATIONS = 80


@dataclass(frozen=True, eq=False)
class Model:
    """A reconstruction under way. The bundle holds every view and every observation, placed and right or not."""

    bundle: Bundle
    rays: Array  # (m, 3) of the observations
    placed: Array  # (n,) bool
    fits: Array  # (m,) bool
    robot: Array  # (n, 4, 4) the effector's poses, of which only the angles between them are used
    vetoes: bool  # a view that turns by other angles than the robot is not placed

    @staticmethod
    def unplaced(bundle: Bundle, robot: Array, vetoes: bool) -> Model:
        """A model in which nothing is known yet."""
        rays = bundle.lens.rays(bundle.observations.pixels)
        return Model(
            bundle, rays, np.zeros(len(bundle.world_from_camera), bool), np.zeros(len(rays), bool), robot, vetoes
        )

    def with_views(self, views: Array, world_from_camera: Array) -> Model:
        """These views placed too, and all points triangulated afresh."""
        poses, placed = self.bundle.world_from_camera.copy(), self.placed.copy()
        poses[views], placed[views] = world_from_camera, True
        table = self.bundle.observations
        rows = placed[table.view]
        rows &= np.bincount(table.point, rows, len(self.bundle.points))[table.point] >= 2
        part = replace(self.bundle, world_from_camera=poses, observations=table.select(rows))
        fits = np.zeros(len(rows), bool)
        if rows.any():
            part, fits[rows] = triangulate(part, self.rays[rows], OUTLIER_SIGMAS)
        return replace(self, bundle=replace(part, observations=table), placed=placed, fits=fits)

    def fitting(self) -> Bundle:
        """The placed views, renumbered, with the observations that fit."""
        return self.bundle.keeping(self.fits).of_views(np.flatnonzero(self.placed)).compact()

    def adjusted(self, iterations: int, per_view: int = _GROWING_OBSERVATIONS) -> Model:
        """After bundle adjustment on each view's longest tracks."""
        bundle = adjust(longest_tracks(self.fitting(), per_view), iterations=iterations, tolerance=2e-3)
        return self.with_views(np.flatnonzero(self.placed), bundle.world_from_camera)

    def without_weak_views(self, least: int) -> Model:
        """Without the views in which fewer than `least` observations fit."""
        view = self.bundle.observations.view
        placed = self.placed & (np.bincount(view, self.fits, len(self.placed)) >= least)
        return replace(self, placed=placed, fits=self.fits & placed[view])

    def angle_mismatch(self) -> float:
        """The mean difference, in radians, between the camera's turn and the robot's over all pairs of placed views."""
        placed = (poses[self.placed] for poses in (self.bundle.world_from_camera, self.robot))
        by_camera, by_robot = (rigid.angle(rigid.invert(poses)[:, None] @ poses) for poses in placed)
        return float(np.abs(by_camera - by_robot).mean())

    def misfit(self) -> float:
        """The mean squared error of all observations in sigmas; one that does not fit counts as an outlier would."""
        return float(np.mean(np.where(self.fits, self.bundle.errors(), OUTLIER_SIGMAS) ** 2))


def longest_tracks(bundle: Bundle, per_view: int) -> Bundle:
    """Only the points that are among the `per_view` most often seen of some view."""
    table = bundle.observations
    length = np.bincount(table.point, minlength=len(bundle.points))
    order = np.lexsort((table.point, -length[table.point], table.view))
    rank = np.arange(len(order)) - np.searchsorted(table.view[order], table.view[order])
    chosen = np.zeros(len(length), bool)
    chosen[table.point[order[rank < per_view]]] = True
    return bundle.keeping(chosen[table.point]).compact()


def grow(model: Model, least: int = MIN_OBSERVATIONS) -> Model:
    """Place every view that `least` known points can place."""
    while model.fits.any():
        views, poses = next_views(model, least)
        if not len(views):
            break
        model = model.with_views(views, poses).adjusted(iterations=3)
    return model


def next_views(model: Model, least: int = MIN_OBSERVATIONS) -> tuple[Array, Array]:
    """The views that the known points place best, and their poses."""
    bundle, table = model.bundle, model.bundle.observations
    known = bundle.keeping(model.fits)
    angles = parallax(known)
    seen_twice = np.bincount(known.observations.point, minlength=len(angles)) >= 2
    usable = (seen_twice & (angles >= min(np.radians(1.0), np.median(angles[seen_twice]) / 2)))[table.point]
    counts = np.bincount(table.view, usable, len(model.placed)) * ~model.placed
    views: list[int] = []
    poses, rows = bundle.world_from_camera.copy(), np.zeros(len(usable), bool)
    for view in np.argsort(-counts, kind='stable'):
        if counts[view] < max(least, _ROUND_SHARE * counts[views[0]] if views else 0):
            break
        own = np.flatnonzero(usable & (table.view == view))
        tolerance = 2 * OUTLIER_SIGMAS * table.sigma[own] / bundle.lens.focal
        poses[view], inliers = resect(bundle.points[table.point[own]], model.rays[own], tolerance)
        if inliers.sum() >= max(least, _MIN_INLIER_SHARE * len(own)) and _turns_with_robot(model, view, poses):
            views.append(view)
            rows[own[inliers]] = True
    chosen = np.array(sorted(views), int)
    if not views:
        return chosen, poses[chosen]
    among_known = replace(bundle, world_from_camera=poses, known_points=True).keeping(rows).of_views(chosen)
    return chosen, adjust(among_known, iterations=4, tolerance=1e-2).world_from_camera


def _turns_with_robot(model: Model, view: int, poses: Array) -> bool:
    if not model.vetoes:
        return True
    camera_turn, robot_turn = (
        rigid.angle(rigid.invert(each[view]) @ each[model.placed]) for each in (poses, model.robot)
    )
    return bool(np.median(np.abs(camera_turn - robot_turn)) < ANGLE_TOLERANCE)
