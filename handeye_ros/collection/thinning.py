"""Bounding the keyframes, while keeping the views linked and the poses varied."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from handeye_ros.collection.covisibility import shared_counts
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: Points that two views must share for one to be placed from the other with confidence.
STRONG_LINK = 40
#: How much more a view counts when it has features, which can be matched with views that share no point with it.
FEATURE_WORTH = 3.0


def thin(keyframes: Sequence[Keyframe], count: int) -> list[Keyframe]:
    """At most `count` of the keyframes, in their order.

    The view whose pose is nearest to another's goes first. One that is the only link between its neighbours goes last.
    """
    if len(keyframes) <= count:
        return list(keyframes)
    distance, shared = _pose_distances(keyframes), _shared_points(keyframes)
    worth = np.array([1.0 if keyframe.tracks.features is None else FEATURE_WORTH for keyframe in keyframes])
    kept = np.ones(len(keyframes), dtype=bool)
    nearest = distance.argmin(axis=1)
    bridges = np.zeros(len(keyframes), dtype=bool)  # known to be one, since its neighbours last changed
    for _ in range(len(keyframes) - max(count, 0)):
        views = np.flatnonzero(kept)
        order = views[np.argsort(distance[views, nearest[views]] * worth[views], kind='stable')]
        gone = order[0]
        for view in order[~bridges[order]]:
            bridges[view] = _is_bridge(view, shared)
            if not bridges[view]:
                gone = view
                break
        kept[gone] = False
        bridges[shared[gone] > 0] = False
        shared[gone], shared[:, gone], distance[:, gone] = 0, 0, np.inf
        orphans = kept & (nearest == gone)
        nearest[orphans] = distance[orphans].argmin(axis=1)
    return [keyframe for keyframe, keep in zip(keyframes, kept, strict=True) if keep]


def _pose_distances(keyframes: Sequence[Keyframe]) -> Array:
    """Squared distances (n, n), infinite on the diagonal. Position and rotation each count by their own spread."""
    poses = np.array([keyframe.base_from_effector for keyframe in keyframes])
    distance = np.zeros((len(poses), len(poses)))
    # The floors, in metres and radians, stop the noise of a part that stands still from counting as variety.
    for part, floor in ((poses[:, :3, 3], 0.005), (poses[:, :3, :3].reshape(-1, 9), 0.02)):
        centred = part - part.mean(axis=0)
        squares = (centred**2).sum(axis=1)
        distance += (squares[:, None] + squares - 2 * centred @ centred.T) / (squares.mean() + floor**2)
    np.fill_diagonal(distance, np.inf)
    return np.maximum(distance, 0.0)


def _shared_points(keyframes: Sequence[Keyframe]) -> Array:
    """How many points (n, n) each pair of views has in common; zero on the diagonal."""
    ids = [keyframe.tracks.ids for keyframe in keyframes]
    view = np.repeat(np.arange(len(ids)), [len(each) for each in ids])
    return shared_counts(view, np.unique(np.concatenate(ids), return_inverse=True)[1], len(ids))


def _is_bridge(view: int, shared: Array) -> bool:
    """Whether the views that this one is linked to would fall apart without it."""
    strong = min(STRONG_LINK, max(shared[view].max() // 2, 1))
    neighbours = np.flatnonzero(shared[view] >= strong)
    frontier, unreached = neighbours[:1], neighbours[1:]
    while len(frontier) and len(unreached):
        linked = (shared[np.ix_(frontier, unreached)] >= strong).any(axis=0)
        frontier, unreached = unreached[linked], unreached[~linked]
    return len(unreached) > 0
