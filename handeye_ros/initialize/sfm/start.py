"""The first cameras of a reconstruction.

Two views of a flat scene, or two views close together, allow several motions. So every candidate (the essential
matrix's, a plane's two, the factorization's) is tried on a handful of views, and the one that fits them best wins.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.sparse.csgraph import connected_components

from handeye_ros.collection.covisibility import shared_counts
from handeye_ros.initialize.sfm import two_view
from handeye_ros.initialize.sfm.factorization import factorize
from handeye_ros.initialize.sfm.incremental import OUTLIER_SIGMAS, Model, grow, longest_tracks
from handeye_ros.initialize.sfm.view_graph import WELL_MATCHED
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

_ANCHORS = 12
#: The factorization need only come near; the adjustment finishes it.
_ROUNDS = 12
_TRIAL_VIEWS, _TRIAL_OBSERVATIONS = 6, 100
#: Among candidates whose misfit is within this factor of the least, the robot's angles decide.
_AS_GOOD = 1.2
#: More parallax than this makes a first pair no better.
_AMPLE_PARALLAX = np.radians(2.0)
#: Candidate motions closer than this in rotation and in direction are the same one.
_SAME_TURN, _SAME_DIRECTION = np.radians(1.0), 0.1


def starts(model: Model) -> Iterator[Model]:
    """Models with their first few views placed, from the most promising pair of views on."""
    table = model.bundle.observations
    shared = shared_counts(table.view, table.point, len(model.placed))
    for a, b in _ranked_pairs(model, shared):
        views = _trial_views(shared, a, b)
        small = longest_tracks(model.bundle.of_views(views), _TRIAL_OBSERVATIONS)
        trial = Model.unplaced(small, model.robot[views], model.vetoes)
        pair = np.searchsorted(views, [a, b])
        candidates = [trial.with_views(pair, np.array([np.eye(4), motion])) for motion in _motions(model, a, b)]
        grown = [grow(candidate) for candidate in candidates + _factorized(trial) if candidate.fits.any()]
        settled = [candidate.adjusted(iterations=8) for candidate in grown if candidate.fits.any()]
        if settled:
            misfits = np.array([candidate.misfit() for candidate in settled])
            best = min(compress(settled, misfits <= _AS_GOOD * misfits.min()), key=Model.angle_mismatch)
            yield model.with_views(views[best.placed], best.bundle.world_from_camera[best.placed])


def _common_rays(model: Model, a: int, b: int) -> tuple[Array, Array]:
    table = model.bundle.observations
    in_a, in_b = np.flatnonzero(table.view == a), np.flatnonzero(table.view == b)
    _, from_a, from_b = np.intersect1d(table.point[in_a], table.point[in_b], return_indices=True)
    return model.rays[in_a[from_a]], model.rays[in_b[from_b]]


def _ranked_pairs(model: Model, shared: Array) -> list[tuple[int, int]]:
    """Pairs of views, by how many points they share and how much of their shift no turn explains."""
    linked = np.flatnonzero(shared.max(axis=1) >= two_view.MIN_MATCHES)
    scores = {}
    for a in _spread(linked, _ANCHORS):
        partners = np.flatnonzero(shared[a] >= max(two_view.MIN_MATCHES, 0.35 * shared[a].max()))
        for b in _spread(partners[np.argsort(shared[a, partners], kind='stable')], 4):
            rays_a, rays_b = _common_rays(model, a, b)
            turned = rays_b @ rigid.nearest_rotation(rays_a.T @ rays_b).T
            unexplained = np.median(np.linalg.norm(rays_a - turned, axis=1))
            scores[min(a, b), max(a, b)] = shared[a, b] * min(unexplained, _AMPLE_PARALLAX)
    # A start in a small cluster of views seldom grows out of it.
    cluster = connected_components(shared >= WELL_MATCHED, directed=False)[1]
    size = np.bincount(cluster)[cluster]
    return sorted(scores, key=lambda pair: (-size[list(pair)].max(), -scores[pair]))


def _spread(items: Array, count: int) -> Array:
    return items[np.unique(np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int))]


def _trial_views(shared: Array, a: int, b: int) -> Array:
    with_both = np.minimum(shared[a], shared[b])
    others = np.flatnonzero(with_both >= max(two_view.MIN_MATCHES, 0.5 * with_both.max()))
    return np.union1d([a, b], _spread(others, _TRIAL_VIEWS - 2))


def _motions(model: Model, a: int, b: int) -> list[Array]:
    rays_a, rays_b = _common_rays(model, a, b)
    tolerance = OUTLIER_SIGMAS / 2 * float(np.median(model.bundle.observations.sigma)) / model.bundle.lens.focal
    motions = two_view.general_motion(rays_a, rays_b, tolerance)
    motions += two_view.flat_motions(rays_a, rays_b, tolerance, sum(int(each.inliers.sum()) for each in motions))
    distinct: list[Array] = []
    for motion in motions:
        gaps = [rigid.difference(motion.a_from_b, other) for other in distinct]
        if all(shift > _SAME_DIRECTION or turn > _SAME_TURN for shift, turn in gaps):
            distinct.append(motion.a_from_b)
    return distinct


def _factorized(trial: Model) -> list[Model]:
    """The factorization's shape and its mirror image, if enough points are seen in all the trial's views."""
    table, views = trial.bundle.observations, len(trial.placed)
    rows = np.flatnonzero(np.bincount(table.point)[table.point] == views)
    if len(rows) < two_view.MIN_MATCHES * views:
        return []
    rays = trial.rays[rows[np.lexsort((table.point[rows], table.view[rows]))]].reshape(views, -1, 3)
    return [trial.with_views(np.arange(views), poses) for poses, _ in factorize(rays[..., :2] / rays[..., 2:], _ROUNDS)]
