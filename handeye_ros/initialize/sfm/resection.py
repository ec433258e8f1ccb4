"""Placing a camera among known points, when some of its observations are wrong."""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.initialize.sfm.bundle import drawn_in
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

_BATCH, _MAX_BATCHES = 8, 40
#: Sampling stops once the chance of never having drawn three good observations is this small.
_MISS_CHANCE = 1e-3


def resect(points: Array, rays: Array, tolerance: Array) -> tuple[Array, Array]:
    """world_from_camera, and which of the homogeneous points (k, 4) lie within `tolerance` radians of their rays.

    OpenCV's solvePnPRansac ends with EPnP, which fails on flat scenes; this keeps the best three-point pose.
    """
    finite = drawn_in(points)
    on_plane = rays[:, :2] / rays[:, 2:]
    random = np.random.default_rng(0)
    best, best_cost, inliers = np.eye(4), np.inf, np.zeros(len(rays), bool)
    for batch in range(1, _MAX_BATCHES + 1):
        found = []
        for sample in np.argpartition(random.random((_BATCH, len(rays))), 3, axis=1)[:, :3]:
            _, turns, shifts = cv2.solveP3P(finite[sample], on_plane[sample], np.eye(3), None, cv2.SOLVEPNP_AP3P)
            found += [np.append(turn, shift) for turn, shift in zip(turns, shifts, strict=True)]
        vectors = np.array(found).reshape(-1, 6)
        vectors = vectors[np.isfinite(vectors).all(axis=1)]
        if not len(vectors):
            continue
        camera_from_world = rigid.make(rigid.exp(vectors[:, :3]), vectors[:, 3:])
        seen = camera_from_world[:, :3] @ points.T
        cosine = (seen * rays.T).sum(axis=1) / np.maximum(np.linalg.norm(seen, axis=1), 1e-300)
        errors = 2 * (1 - cosine) / tolerance**2
        costs = np.minimum(errors, 1.0).sum(axis=1)
        winner = int(costs.argmin())
        if costs[winner] < best_cost:
            best, best_cost, inliers = rigid.invert(camera_from_world[winner]), costs[winner], errors[winner] < 1
        if (1 - inliers.mean() ** 3) ** (batch * _BATCH) < _MISS_CHANCE:
            break
    return best, inliers
