"""Finding the observations afresh once the robot and the mount say where every camera was."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from handeye_ros.initialize.sfm import observations
from handeye_ros.initialize.sfm.bundle import Bundle, unit
from handeye_ros.initialize.sfm.incremental import MIN_OBSERVATIONS, OUTLIER_SIGMAS
from handeye_ros.initialize.sfm.triangulation import triangulate
from handeye_ros.initialize.sfm.view_graph import EPIPOLAR_TOLERANCE, without_riders
from handeye_ros.model import rigid
from handeye_ros.model.records import Observations
from handeye_ros.model.rigid import Array
from handeye_ros.parallel import in_threads
from handeye_ros.tracking.features import working_scale
from handeye_ros.tracking.matching import Keypoints, match_guided

#: Each view is matched with this many others.
NEIGHBOURS = 4
_SPANNING_TREES = 3
_SAMPLE_POINTS = 300
#: SIFT matches get scarce when the direction of view changes by more than about this.
_VIEWPOINT_CHANGE = np.radians(30.0)
#: A point is on a surface if one of this many around it in the image has the same inverse depth, to this share.
#: Points whose inverse depth is under the last share of the typical one are all just far.
_AROUND, _SAME_DEPTH, _FAR_SHARE = 4, 0.1, 0.25


def rematch(
    bundle: Bundle, followed: Observations, keypoints: Mapping[int, Keypoints], slack: Array, scene: Array
) -> Bundle:
    """New points for cameras that are each off by up to `slack` (n,) radians. No two scenes (n,) share a point."""
    lens, poses = bundle.lens, bundle.world_from_camera
    tolerance = EPIPOLAR_TOLERANCE * working_scale(lens.width, lens.height) / lens.focal

    def match(pair: tuple[int, int]) -> Array:
        a, b = pair
        a_from_b = rigid.invert(poses[a]) @ poses[b]
        sites = match_guided(keypoints[a], keypoints[b], a_from_b, tolerance + float(np.hypot(slack[a], slack[b])))
        return without_riders(keypoints[a], keypoints[b], sites, a_from_b, lens)

    views = np.array(sorted(keypoints), int)
    pairs = [pair for each in np.unique(scene) for pair in _overlapping_pairs(bundle, views[scene[views] == each])]
    matches = dict(zip(pairs, in_threads(match, pairs), strict=True))
    table = observations.combine(followed, observations.chain(keypoints, matches, lens)[0])
    if len(table.view):  # noisy images get sigmas in proportion
        scatter = np.median(np.hypot(*bundle.residuals().T)) / np.median(table.sigma)
        table = replace(table, sigma=table.sigma * max(scatter, 1.0))
    loose = replace(table, sigma=np.hypot(table.sigma, slack[table.view] * lens.focal / OUTLIER_SIGMAS))
    found, fits = triangulate(Bundle.untriangulated(poses, loose, lens), lens.rays(table.pixels), OUTLIER_SIGMAS)
    found = replace(found, observations=table).keeping(fits)
    return (corroborated(found) if keypoints else found).compact()


def corroborated(bundle: Bundle) -> Bundle:
    """Without the points that only two views see and that lie apart from the surface around them.

    A false match along an epipolar line fits the two cameras as they were guessed, and so would hold them there. Its
    depth is arbitrary, whereas a true one lies near points that a third view has confirmed.
    """
    table = bundle.observations
    confirmed = np.bincount(table.point)[table.point] >= 3
    nearness = bundle.points[table.point, 3] / np.linalg.norm(bundle.in_camera()[0], axis=1)
    keep, floor = np.ones(len(confirmed), bool), _FAR_SHARE / bundle.typical_depth()
    for view in np.unique(table.view):
        known, doubted = (np.flatnonzero((table.view == view) & rows) for rows in (confirmed, ~confirmed))
        if len(known) >= MIN_OBSERVATIONS:
            nearest = known[KDTree(table.pixels[known]).query(table.pixels[doubted], _AROUND)[1]]
            gaps = np.abs(nearness[nearest] - nearness[doubted, None])
            keep[doubted] = (gaps < _SAME_DEPTH * np.maximum(nearness[nearest], floor)).any(axis=1)
    return bundle.keeping(keep)


def _overlapping_pairs(bundle: Bundle, views: Array) -> list[tuple[int, int]]:
    """For each view, those that see most of the known points from a like direction and distance."""
    if len(views) < 2:
        return []
    lens, poses = bundle.lens, bundle.world_from_camera[views]
    points = bundle.points[:: max(1, len(bundle.points) // _SAMPLE_POINTS)]
    arms = points[:, :3] - points[:, 3:] * poses[:, None, :3, 3]
    seen = arms @ poses[:, :3, :3]
    half_field = np.array([lens.width / lens.fx, lens.height / lens.fy]) / 2
    visible = (np.abs(seen[..., :2]) < half_field * seen[..., 2:]).all(axis=2)
    direction, log_range = unit(arms), np.log(np.linalg.norm(arms, axis=2) + 1e-12)
    change = 2 * (1 - np.einsum('api,bpi->abp', direction, direction)) / _VIEWPOINT_CHANGE**2
    change += (log_range[:, None] - log_range) ** 2
    score = (np.exp(-change / 2) * (visible[:, None] & visible)).sum(axis=2)
    np.fill_diagonal(score, 0.0)
    chosen = np.zeros(score.shape, bool)
    # A cluster of like views would choose only each other. Spanning trees tie it to the rest, along different pairs.
    for _ in range(_SPANNING_TREES):
        tree = minimum_spanning_tree(np.where(chosen | (score <= 0), 0.0, 1 / (score + 1e-6))).toarray() > 0
        chosen |= tree | tree.T
    np.put_along_axis(chosen, np.argsort(-score, axis=1, kind='stable')[:, :NEIGHBOURS], True, axis=1)
    return [(int(views[a]), int(views[b])) for a, b in np.argwhere(np.triu(chosen | chosen.T) & (score > 0))]
