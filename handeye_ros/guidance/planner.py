"""The poses that shrink the uncertainty most, within the user's limits and with the scene in view."""

from __future__ import annotations

import numpy as np

from handeye_ros.guidance.forecast import Forecast
from handeye_ros.guidance.layout import Layout
from handeye_ros.initialize.motions import evenly
from handeye_ros.initialize.sfm.views import MAX_VIEWS
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: The target stays within this share of the way from the middle of the image to its edge.
IN_VIEW = 0.75
#: The camera keeps at least this share of its first distance to the target, for focus and for clearance.
NEAREST = 0.6
#: While the camera's direction is a guess, this much motion keeps the scene in view whichever way it looks.
_CAUTIOUS = (0.05, np.radians(12.0))
#: The best poses lie on the limits, so this share of the candidates is drawn there.
_ON_THE_LIMIT = 0.8
_DRAWS_PER_CANDIDATE = 6
#: A plan is chosen from this many poses, and each is weighed against no more than so many of the others.
_POOL, _RIVALS = 600, 20


def weights_of(settings: Settings) -> Array:
    """Weights (6,) that count each variance in units of the user's tolerance."""
    return np.repeat([settings.tolerance_mm / 1000, np.radians(settings.tolerance_deg)], 3) ** -2.0


def limits_of(layout: Layout, settings: Settings) -> Array:
    """How far (2,) the effector may be from the start, in metres and radians."""
    limits = np.array([settings.max_translation_mm / 1000, np.radians(settings.max_rotation_deg)])
    return np.minimum(limits, _CAUTIOUS) if layout.guessed else limits


def excess(layout: Layout, start: Array, poses: Array, settings: Settings) -> Array:
    """By how much (n, 4) each pose (n, 4, 4) passes the limits on translation, rotation, view and nearness."""
    cameras = layout.cameras(np.concatenate([start[None], poses]))
    off_centre = layout.off_centre(cameras, layout.target[None])[:, 0]
    distances = np.linalg.norm(cameras[:, :3, 3] - layout.target, axis=1)
    moved = np.column_stack(
        [np.linalg.norm(poses[:, :3, 3] - start[:3, 3], axis=1), rigid.angle(rigid.invert(start) @ poses)]
    )
    view = off_centre[1:] - max(IN_VIEW, off_centre[0])
    return np.column_stack([moved - limits_of(layout, settings), view, NEAREST * distances[0] - distances[1:]])


def candidates(layout: Layout, start: Array, settings: Settings, count: int) -> Array:
    """Up to `count` allowed poses around `start` (4, 4), and always the same ones. The first is the start itself."""
    random = np.random.default_rng(0)
    steps = random.normal(size=(_DRAWS_PER_CANDIDATE * count, 2, 3))
    # A hair inside the limits, so that rounding in a file does not carry a pose past them.
    shares = np.minimum(random.uniform(size=(len(steps), 2, 1)) / (1 - _ON_THE_LIMIT), 0.9999)
    steps *= shares * limits_of(layout, settings)[:, None] / np.linalg.norm(steps, axis=2, keepdims=True)
    poses = rigid.perturb(start, steps.reshape(-1, 6))
    allowed = poses[(excess(layout, start, poses, settings) <= 0).all(axis=1)]
    if layout.arm:  # an arm with five joints, or near its limits, only comes close to them
        poses = layout.arm.nearest(allowed[: 2 * count])[1]
        allowed = poses[(excess(layout, start, poses, settings) <= 0).all(axis=1)]
    return np.concatenate([start[None], allowed[: count - 1]])


def suggestions(taken: Forecast, pool: Array, settings: Settings, count: int) -> Array:
    """The poses (count, 4, 4) of the pool that add most to those taken, best first."""
    chosen: list[int] = []
    for _ in range(count):
        costs = (taken.joined(pool[chosen]) if chosen else taken).costs_after(pool, weights_of(settings))
        chosen.append(int(np.argmin(costs)))
    return pool[chosen]


def forecast_for(layout: Layout, poses: Array) -> Forecast:
    """What a solve would make of a plan (n, 4, 4). Of a long one, some poses stand for all that a solve would use."""
    some = evenly(poses, 2 * _RIVALS)
    return Forecast(layout, some, stands_for=max(min(len(poses), MAX_VIEWS) / len(some), 1.0))


def plan(layout: Layout, start: Array, settings: Settings, count: int) -> Array:
    """A whole sequence (count, 4, 4) of base_from_effector, which calibrates by itself.

    Each pose is the nearest to the one before, beginning at `start`, so that travel is short and views overlap.
    """
    pool, chosen = candidates(layout, start, settings, _POOL), [0]
    # They are picked one at a time, and then each pick of a short plan is offered in exchange for a better one.
    for _ in range(count + 2 * count * (count <= _RIVALS)):
        chosen = chosen[len(chosen) == count :]
        costs = Forecast(layout, pool[chosen[-_RIVALS:]]).costs_after(pool, weights_of(settings))
        costs[chosen] = np.inf
        chosen.append(int(np.argmin(costs)))
    left = list(pool[chosen])
    limits = np.maximum(limits_of(layout, settings), 1e-9)
    tour = [start]
    while left:
        tour.append(left.pop(int(np.argmin([(rigid.difference(tour[-1], pose) / limits).sum() for pose in left]))))
    return np.array(tour[1:])
