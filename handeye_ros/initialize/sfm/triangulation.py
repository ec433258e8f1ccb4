"""Points from the rays of known cameras."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.initialize.sfm.bundle import Bundle, sum_by, unit
from handeye_ros.model.rigid import Array


def intersect(world_from_camera: Array, view: Array, point: Array, rays: Array, weights: Array, count: int) -> Array:
    """Unit homogeneous points (count, 4) that lie closest to their weighted rays (m, 3), each in its own camera."""
    direction = np.einsum('mij,mj->im', world_from_camera[:, :3, :3].take(view, axis=0), rays)
    centre = world_from_camera[:, :3, 3].T.take(view, axis=1)
    total = np.maximum(np.bincount(point, weights, count), 1e-300)
    origin = sum_by(point, centre * weights, count) / total
    mean = unit(sum_by(point, direction * weights, count).T).T
    # The point is origin + (mean + shift) / nearness, which is linear in the shift across `mean` and in the
    # nearness, and stays so at infinity.
    across = unit(np.cross(mean.T, np.eye(3)[np.abs(mean).argmin(axis=0)])).T
    columns = np.stack([across, np.cross(mean, across, axis=0), origin, mean]).take(point, axis=2)
    columns[2] -= centre
    columns -= np.einsum('kim,im->km', columns, direction)[:, None] * direction
    normal = sum_by(point, np.einsum('kim,lim->klm', columns[:3] * weights, columns), count).transpose(2, 0, 1)
    solution = -np.linalg.solve(normal[:, :, :3] + 1e-14 * np.eye(3), normal[:, :, 3:])[:, :, 0].T
    position = mean + solution[0] * across + solution[1] * np.cross(mean, across, axis=0) + solution[2] * origin
    return unit(np.vstack([position, solution[2]]).T)


def triangulate(bundle: Bundle, rays: Array, limit: float, rounds: int = 3) -> tuple[Bundle, Array]:
    """The bundle with new points, and which observations (m,) they fit within `limit` sigmas.

    Each round takes the worst observation away from every point that does not fit.
    """
    observations, count = bundle.observations, len(bundle.points)
    points, errors = bundle.points.copy(), np.zeros(len(rays))
    active = np.arange(len(rays))
    for _ in range(rounds):
        part = observations.select(active)
        used, local = np.unique(part.point, return_inverse=True)
        points[used] = intersect(bundle.world_from_camera, part.view, local, rays[active], part.sigma**-2, len(used))
        errors[active] = replace(bundle, points=points, observations=part).errors()
        worst = np.zeros(count)
        np.maximum.at(worst, part.point, errors[active])
        retry = (worst > limit) & (np.bincount(part.point, minlength=count) > 2)
        active = active[retry[part.point] & (errors[active] < worst[part.point])]
        if not len(active):
            break
    bundle = replace(bundle, points=points)
    fits = (bundle.errors() < limit) & ~beyond_infinity(bundle, limit)[observations.point]
    return bundle, fits & (np.bincount(observations.point, fits, count)[observations.point] >= 2)


def parallax(bundle: Bundle) -> Array:
    """For each point (p,), about the angle in radians between its outermost rays."""
    point, count = bundle.observations.point, len(bundle.points)
    points = bundle.points[point]
    direction = unit(points[:, :3] - points[:, 3:] * bundle.world_from_camera[bundle.observations.view, :3, 3])
    mean = sum_by(point, direction.T, count) / np.maximum(np.bincount(point, minlength=count), 1)
    return 2 * np.sqrt(np.maximum(1 - (mean**2).sum(axis=0), 0.0)) * mean.any(axis=0)


def beyond_infinity(bundle: Bundle, limit: float) -> Array:
    """Which points (p,) have rays that part by more than `limit` sigmas: they meet behind the cameras."""
    noise = float(np.median(bundle.observations.sigma)) / bundle.lens.focal if len(bundle.observations.view) else 0.0
    return (bundle.points[:, 3] < 0) & (parallax(bundle) > limit * noise)
