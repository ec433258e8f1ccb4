"""Which stills to match, and which of their matches to believe. The robot helps with both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from handeye_ros.collection.covisibility import shared_counts
from handeye_ros.initialize.sfm import two_view
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.rigid import Array
from handeye_ros.parallel import in_threads
from handeye_ros.tracking.features import working_scale
from handeye_ros.tracking.matching import Keypoints, match, prepare

#: Each still is matched with this many of its nearest, and with up to MAX_NEIGHBOURS until it is well connected.
NEIGHBOURS, MAX_NEIGHBOURS = 3, 9
#: This many verified matches are enough to place a view by.
WELL_MATCHED = 30
#: Camera and effector turn by the same angle; two views alone measure it to a few degrees.
ANGLE_TOLERANCE = np.radians(5.0)
#: How far a match may lie from its epipolar line, in the detector's pixels.
EPIPOLAR_TOLERANCE = 1.5
#: A match that moves less than this, in the detector's pixels, while the arm moves is part of the robot.
RIDER_PIXELS = 4.0
#: The arm has moved once it has turned or shifted by this much.
_MOVED_ANGLE, _MOVED_DISTANCE = np.radians(1.0), 0.01


@dataclass(frozen=True, eq=False)
class PairMatches:
    """The matches between two views that one rigid motion explains."""

    pairs: Array  # (k, 2) sites
    agrees: bool  # that motion turns by the robot's angle


def without_riders(a: Keypoints, b: Keypoints, pairs: Array, motion: Array, lens: Lens) -> Array:
    """The pairs (k, 2), less those that stay put in the image although the robot made this motion (4, 4)."""
    if rigid.angle(motion) < _MOVED_ANGLE and np.linalg.norm(motion[:3, 3]) < _MOVED_DISTANCE:
        return pairs
    shift = np.linalg.norm(a.pixels[pairs[:, 0]] - b.pixels[pairs[:, 1]], axis=1)
    return pairs[shift > RIDER_PIXELS * working_scale(lens.width, lens.height)]


def keypoints_to_match(keyframes: Sequence[Keyframe], followed: Observations, lens: Lens) -> dict[int, Keypoints]:
    """The keypoints of each view that has any; none if the followed points, which are better, link all the views."""
    shared = shared_counts(followed.view, followed.point, len(keyframes))
    if connected_components(shared >= WELL_MATCHED, directed=False)[0] == 1:
        return {}
    features = {view: keyframe.tracks.features for view, keyframe in enumerate(keyframes)}
    return {view: prepare(found, lens) for view, found in features.items() if found is not None and len(found.sizes)}


class ViewGraph:
    """Matches stills, and remembers each pair so that collection can do most of the work."""

    def __init__(self) -> None:
        self._matched: dict[tuple[Keyframe, Keyframe], PairMatches] = {}

    def matches(
        self, keyframes: Sequence[Keyframe], keypoints: dict[int, Keypoints], lens: Lens
    ) -> tuple[dict[tuple[int, int], Array], bool]:
        """Verified pairs of sites for pairs of views, and whether the robot's angles bear the images out."""
        views = sorted(keypoints)
        if len(views) < 2:
            return {}, False
        ranked = np.argsort(_pose_distances(np.array([keyframes[view].base_from_effector for view in views])), axis=1)
        matched: dict[tuple[int, int], PairMatches] = {}
        known, strong = self._matched, np.zeros((len(views), len(views)), bool)

        def match_pair(pair: tuple[int, int]) -> PairMatches:
            a, b = views[pair[0]], views[pair[1]]
            found = known.get((keyframes[a], keyframes[b]))
            return found or _match_pair(keyframes[a], keyframes[b], keypoints[a], keypoints[b], lens)

        for rank in range(min(MAX_NEIGHBOURS, len(views) - 1)):
            group, others = connected_components(strong, directed=False)[1], ranked[:, rank]
            outside = (group != group[others]) & (np.bincount(group)[group] <= np.bincount(group)[group[others]])
            wanted = np.flatnonzero((rank < NEIGHBOURS) | (strong.sum(axis=1) < 2) | outside).tolist()
            pairs = sorted({(min(index, others[index]), max(index, others[index])) for index in wanted})
            for (a, b), found in zip(pairs, in_threads(match_pair, pairs), strict=True):
                matched[views[a], views[b]] = known[keyframes[views[a]], keyframes[views[b]]] = found
                strong[a, b] = strong[b, a] = found.agrees and len(found.pairs) >= WELL_MATCHED
        self._matched = {(keyframes[a], keyframes[b]): found for (a, b), found in matched.items()}
        # If most pairs contradict the robot, the robot is what is wrong: the calibrator will say how.
        votes = [found.agrees for found in matched.values() if len(found.pairs) >= WELL_MATCHED]
        trusted = 3 * sum(votes) >= 2 * len(votes)
        least = two_view.MIN_MATCHES if trusted else 2 * two_view.MIN_MATCHES
        kept = {pair: found.pairs for pair, found in matched.items() if found.agrees or not trusted}
        return {pair: sites for pair, sites in kept.items() if len(sites) >= least}, trusted


def _pose_distances(poses: Array) -> Array:
    """Distances (n, n) that weigh turning and shifting by how much of each there is; infinite on the diagonal."""
    turn = rigid.angle(np.swapaxes(poses[:, None, :3, :3], -1, -2) @ poses[None, :, :3, :3])
    shift = np.linalg.norm(poses[:, None, :3, 3] - poses[None, :, :3, 3], axis=2)
    distance = 0.5 * turn / max(turn.mean(), _MOVED_ANGLE) + shift / max(shift.mean(), _MOVED_DISTANCE)
    np.fill_diagonal(distance, np.inf)
    return distance


def _match_pair(first: Keyframe, second: Keyframe, a: Keypoints, b: Keypoints, lens: Lens) -> PairMatches:
    robot = rigid.invert(first.base_from_effector) @ second.base_from_effector
    pairs = without_riders(a, b, match(a, b), robot, lens)
    rays_a, rays_b = a.rays[pairs[:, 0]], b.rays[pairs[:, 1]]
    tolerance = EPIPOLAR_TOLERANCE * working_scale(lens.width, lens.height) / lens.focal

    def agrees(motion: two_view.Motion) -> bool:
        return bool(abs(rigid.angle(motion.a_from_b) - rigid.angle(robot)) < ANGLE_TOLERANCE)

    motions = two_view.general_motion(rays_a, rays_b, tolerance)
    if not any(map(agrees, motions)):
        motions += two_view.flat_motions(rays_a, rays_b, tolerance, sum(int(m.inliers.sum()) for m in motions))
    if not motions:
        return PairMatches(pairs[:0], False)
    best = max(motions, key=lambda motion: (agrees(motion), motion.inliers.sum()))
    return PairMatches(pairs[best.inliers], agrees(best))
