"""Where a fixed camera may stand, from nothing.

Each of many rotations is judged by whether the links' motion, so turned, points the way that the tracks go. The best
distinct ones descend on half of the tracks, and the other half ranks them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.calibration.bare_arm.riders import CLOSE, MANY, Riders
from handeye_ros.initialize.search import Starts
from handeye_ros.initialize.tracklets import Guess
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Rotations that are tried, about 20 degrees apart, and the share of its motion by which a track then misses.
_ROTATIONS, _ROUGH = 1000, 0.4
#: The links at the arm's end whose motion is tried. They move most, and are what a camera is pointed at.
_LAST_LINKS = 3
#: The tracks on which the guesses descend.
_FEW = 60
#: How many of the rotations descend, and how many of those are finished.
_DESCENTS, _FINALISTS = 12, 4
#: The slack at each step of a descent, and of its finish.
_DESCENT = (0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.04, 0.03)
FINISH = (0.04, 0.03, 0.02, 0.02, *[CLOSE] * 6)
#: Radians by which rotations differ to be worth a descent each, and by which finished guesses differ to be rivals.
_APART, _DISTINCT = np.radians(30.0), np.radians(10.0)
_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])


def search(riders: Riders, hidden: int = 0) -> Starts:
    """The best distinct cameras, with the support that the held-out tracks give each.

    So many links at the arm's end are taken to be `hidden`.
    """
    many = riders.best(MANY)
    fitted, held_out = many.select(slice(0, None, 2)), many.select(slice(1, None, 2))
    few = fitted.select(np.unique(np.linspace(0, len(fitted) // 2, _FEW).astype(int)))
    guesses = [few.refined(few.refined(each, _DESCENT[:3], optics=False), _DESCENT[3:]) for each in _rough(few, hidden)]
    guesses = _ranked(fitted, guesses, _DESCENT[-1])[:_FINALISTS]
    finished = [fitted.refined(each, FINISH) for each in guesses]
    # A camera that is turned half around its axis is a rival too, so that there always is one.
    best, *rivals = _ranked(held_out, [*finished, replace(finished[0], mount=finished[0].mount @ _FLIP)], CLOSE)
    scores = [held_out.seated(each).support for each in (best, *rivals)]
    margin = min(_significance(scores[0] - other) for other in scores[1:])
    return Starts((many.refined(best, FINISH[4:]), *rivals), tuple(float(each.mean()) for each in scores), margin)


def _rough(riders: Riders, hidden: int) -> list[Guess]:
    """A track's step is about that of a link's middle, across its ray and over the arm's distance."""
    rows = np.arange(max(len(riders.bodies.centres) - hidden, 1))[-_LAST_LINKS:]
    poses = riders.links_at(0.0)[0][rows]
    middles = np.einsum('lnij,lj->lni', poses[..., :3], riders.bodies.centres[rows]) + poses[..., 3]
    ends = np.array([[0, 4], [4, -1]])
    views, rays = riders.views[:, ends].reshape(-1, 2), riders.rays[:, ends].reshape(-1, 2, 2)
    moved = np.linalg.norm(rays[:, 1] - rays[:, 0], axis=1) > 3 * riders.noise
    views, rays = views[moved], rays[moved]
    steps, places = rays[:, 1] - rays[:, 0], rays.mean(axis=1)
    turns = Rotation.random(_ROTATIONS, random_state=0).as_matrix()  # camera_from_base
    shifts = (middles[:, views[:, 1]] - middles[:, views[:, 0]]) @ np.swapaxes(turns, 1, 2)[:, None]
    across = (shifts[..., :2] - places * shifts[..., 2:]).astype(np.float32)  # (rotations, links, steps, 2)
    lengths = np.linalg.norm(steps, axis=1)
    along, squares = np.einsum('rlsa,sa->rls', across, steps / lengths[:, None] ** 2), (across**2).sum(axis=3)
    depths = np.median(np.sqrt(squares[:, -1]) / lengths, axis=1)[:, None, None] + 1e-6
    misses = (squares / lengths**2 / depths**2 - 2 * along / depths + 1).min(axis=1)
    support, guesses = 1 / (1 + misses / _ROUGH**2), []
    for row in _distinct(turns, np.argsort(-support.sum(axis=1)), _APART)[:_DESCENTS]:
        seen = np.column_stack([places, np.ones(len(places))]) * depths[row].item()
        shift = np.average(seen - middles[-1][views].mean(axis=1) @ turns[row].T, axis=0, weights=support[row])
        guesses.append(Guess(rigid.invert(rigid.make(turns[row], shift)), {}))
    return guesses


def _ranked(riders: Riders, guesses: Sequence[Guess], slack: float) -> list[Guess]:
    order = np.argsort([-riders.seated(each, slack).support.mean() for each in guesses], kind='stable')
    return [guesses[row] for row in _distinct(np.array([each.mount[:3, :3] for each in guesses]), order, _DISTINCT)]


def _distinct(turns: Array, order: Array, angle: float) -> list[int]:
    """The first few of the rotations (r, 3, 3) in this order, less those that are near one before them."""
    kept: list[int] = []
    while len(order) and len(kept) < _DESCENTS:
        kept.append(int(order[0]))
        order = order[np.einsum('rij,ij->r', turns[order], turns[order[0]]) < 1 + 2 * np.cos(angle)]
    return kept


def _significance(gains: Array) -> float:
    return float(gains.mean() / (gains.std() / np.sqrt(len(gains)) + 1e-9))
