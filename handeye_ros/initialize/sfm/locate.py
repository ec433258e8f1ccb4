"""Finding a still among the known points when the robot gives its rotation, but its position only roughly.

Matching along epipolar lines needs both. With a wrong position it finds, on a repeating pattern, matches that confirm
the error. So here descriptors alone propose the matches, and a position counts only if no other comes close.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.initialize.sfm.bundle import Bundle, drawn_in, join, unit
from handeye_ros.initialize.sfm.incremental import MIN_OBSERVATIONS, OUTLIER_SIGMAS
from handeye_ros.initialize.sfm.observations import keypoint_sigma
from handeye_ros.initialize.sfm.resection import resect
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.matching import MIN_SIMILARITY, Keypoints, prepare

#: Radians by which the robot and a rough mount may misjudge a ray, and a whole camera's rotation.
_RAY_TOLERANCE, _TURN_TOLERANCE = np.radians(1.0), np.radians(3.0)
#: The search reaches this many sigmas of the position, which is at least this share of the distance to the scene.
_SEARCH_SIGMAS, _LEAST_SIGMA = 5.0, 0.01
#: Positions tried in full, and how many times the matches of the second the best one must have.
_TRIALS, _CLEAR_LEAD = 5, 2.0


def with_located(bundle: Bundle, keyframes: Sequence[Keyframe], mount: Array, covariance: Array) -> Bundle:
    """The bundle, with those of its views located that have no observations and are where the robot puts them.

    `covariance` (3, 3) is of the position of the mount (4, 4).
    """
    lens, poses, old = bundle.lens, bundle.world_from_camera.copy(), bundle.observations_per_view() > 0
    points, descriptors = described(bundle, keyframes)
    turns = poses[:, :3, :3] @ mount[:3, :3].T
    levers = turns - turns[old].mean(axis=0)
    least = (_LEAST_SIGMA * bundle.typical_depth()) ** 2 * np.eye(3)
    tables = [bundle.observations]
    for view in np.flatnonzero(~old).tolist():
        features = keyframes[view].tracks.features
        if features is None or not len(points) or not len(features.sizes):
            continue
        keypoints = prepare(features, lens)
        site, point = _candidates(keypoints, points, descriptors)
        sigma = keypoint_sigma(keypoints.sizes[site], lens)
        spread = levers[view] @ covariance @ levers[view].T + least
        tolerance = 2 * OUTLIER_SIGMAS * sigma / lens.focal
        if found := _search(poses[view], spread, bundle.points[point], keypoints.rays[site], tolerance):
            poses[view], rows = found
            tables.append(Observations(np.full(len(site), view), point, keypoints.pixels[site], sigma).select(rows))
    return replace(bundle, world_from_camera=poses, observations=join(*tables)).in_view_order()


def described(bundle: Bundle, keyframes: Sequence[Keyframe]) -> tuple[Array, Array]:
    """The point (m,) and the descriptor (m, 128) of each observation that is a keypoint."""
    table, points, descriptors = bundle.observations, [np.zeros(0, int)], [np.zeros((0, 128), np.float32)]
    for view, keyframe in enumerate(keyframes):
        if keyframe.tracks.features is not None:
            keypoints, own = prepare(keyframe.tracks.features, bundle.lens), table.select(table.view == view)
            observation, keypoint = np.nonzero((own.pixels @ (1, 1j))[:, None] == keypoints.pixels @ (1, 1j))
            points.append(own.point[observation])
            descriptors.append(keypoints.descriptors[keypoint])
    return np.concatenate(points), np.concatenate(descriptors)


def _candidates(keypoints: Keypoints, points: Array, descriptors: Array) -> tuple[Array, Array]:
    """Sites (k,) and points (k,) that look alike: for each point, the site most like it."""
    similarity = descriptors @ keypoints.descriptors.T
    best, likeness = similarity.argmax(axis=1), similarity.max(axis=1)
    order = np.argsort(-likeness, kind='stable')[: np.count_nonzero(likeness > MIN_SIMILARITY)]
    order = order[np.sort(np.unique(points[order], return_index=True)[1])]
    order = order[np.unique(keypoints.site[best[order]], return_index=True)[1]]
    return keypoints.site[best[order]], points[order]


def _search(guess: Array, spread: Array, points: Array, rays: Array, tolerance: Array) -> tuple[Array, Array] | None:
    """The pose near a guess, and which of the points (k, 4) fit their rays from it; None unless one pose stands out."""
    support, trials = _support(guess, spread, points, rays), []
    for _ in range(_TRIALS if len(support) else 0):
        rows = np.flatnonzero(support[support.sum(axis=1).argmax()])
        if len(rows) < MIN_OBSERVATIONS / _CLEAR_LEAD:
            break
        pose = resect(points[rows], rays[rows], tolerance[rows])[0]
        if rigid.difference(pose, guess)[1] < _TURN_TOLERANCE:
            seen = unit(points @ rigid.invert(pose)[:3].T)
            trials.append(np.flatnonzero(np.linalg.norm(seen - rays, axis=1) < tolerance))
        support[:, rows] = False
    if not trials:
        return None
    rows = max(trials, key=len)
    rival = max(len(np.setdiff1d(other, rows)) for other in trials)
    if len(rows) < max(MIN_OBSERVATIONS, _CLEAR_LEAD * rival):
        return None
    # So few points hardly tell a turn from a shift, so the rotation stays the robot's.
    arms, across = _sight_lines(guess, points[rows], rays[rows])
    across /= (arms**2).sum(axis=1)[:, None, None]
    shift = np.linalg.lstsq(across.sum(axis=0), np.einsum('kij,kj->i', across, arms), rcond=None)[0]
    return rigid.make(guess[:3, :3], guess[:3, 3] + shift), rows


def _sight_lines(pose: Array, points: Array, rays: Array) -> tuple[Array, Array]:
    """The vectors (k, 3) from a camera to the points (k, 4), and the projections (k, 3, 3) across its rays."""
    directions = rays @ pose[:3, :3].T
    arms = drawn_in(points) - pose[:3, 3]
    return arms, np.eye(3) - directions[:, :, None] * directions[:, None]


def _support(guess: Array, spread: Array, points: Array, rays: Array) -> Array:
    """Each match proposes the likeliest position from which it holds. Returns which matches (j, k) agree with each."""
    arms, across = _sight_lines(guess, points, rays)
    noise = (_RAY_TOLERANCE / 2) ** 2 * (arms**2).sum(axis=1)[:, None, None] * np.eye(3)
    misses = across @ arms[:, :, None]
    pulls = np.linalg.solve(across @ spread @ across + noise, misses)
    shifts = (spread @ pulls)[(pulls * misses).sum(axis=(1, 2)) < _SEARCH_SIGMAS**2, :, 0]
    return (unit(arms - shifts[:, None]) * (rays @ guess[:3, :3].T)).sum(axis=2) > np.cos(_RAY_TOLERANCE)
