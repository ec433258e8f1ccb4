"""Finding the pieces of tracks that stand still in the scene, with the robot's motion and a rough rig.

A camera at work sees fingers that open, things that are pushed and carried, and their shadows. Where these fill a view,
an adjustment would take them for the scene and blame the arm. Here the arm is held to its word, so they show.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.initialize.sfm.triangulation import intersect
from handeye_ros.initialize.tracklets import CLOSE, NEAREST, Guess, Tracklets, undistorted
from handeye_ros.model import rigid
from handeye_ros.model.records import Observations
from handeye_ros.model.rigid import Array

#: An arm's errors leave next to no tracklet missing by this many times what the better ones do. A scene is restless
#: if more than this share of them does.
_GROSS, _RESTLESS = 6.0, 0.04
#: A piece of track may miss by this many times what a tracklet of its size does, since errors add up along it.
_LEEWAY = 1.5
#: Seconds by which a point may be seen early or late, through the stamps' jitter and a rolling shutter.
_TIMING = 0.03
#: A piece shows that its point stands still only if it spans this many times the miss that it was allowed.
_TELLING = 3.0
#: How often a track that does not fit is cut in two.
_CUTS = 5


def is_restless(tracklets: Tracklets, guess: Guess) -> bool:
    """Whether more tracks go their own way than an adjustment can be left to reject."""
    return bool((tracklets.excesses(guess) > _GROSS * max(tracklets.sloppiness(guess), 1.0)).mean() > _RESTLESS)


def standing(table: Observations, tracklets: Tracklets, guess: Guess) -> Observations:
    """The pieces of tracks that stand still, each as a point of its own. `table` is what gave the tracklets."""
    table = table.select(np.lexsort((table.view, table.point)))
    cameras = tracklets.parents(tracklets.offsets_of(guess) + np.array([[0.0], [_TIMING]])) @ guess.mount
    stated = tracklets.lens.normalise(table.pixels).T[None]
    seen, gain = (each[0, 0].T for each in undistorted(stated, guess.optics[None]))
    closeness = _LEEWAY * CLOSE * max(tracklets.sloppiness(guess), 1.0)
    starts, uncut = np.diff(table.point, prepend=-1) != 0, None
    for cuts_left in range(_CUTS, -1, -1):
        piece = np.cumsum(starts) - 1
        sizes, spans = np.bincount(piece), _spread(piece, table.pixels)
        errors = tracklets.lens.focal * gain * _errors(cameras, table.view, piece, seen)
        allowed = tracklets.noise + closeness * spans
        fits = np.bincount(piece, (errors**2).sum(axis=1)) < allowed**2 * np.maximum(sizes - 1.5, 0.5)
        uncut = fits[piece] if uncut is None else uncut
        starts[_weakest_links(piece, errors)[~fits & (cuts_left > 0)]] = True
    assert uncut is not None
    shown = (fits & (sizes > 2) & (spans > _TELLING * allowed))[piece]
    # A track that moves too little to tell is believed where most of the others are of the scene.
    calm = np.bincount(table.view, shown) >= np.bincount(table.view, ~uncut & ~shown)
    kept = shown | (uncut & (np.bincount(piece, calm[table.view]) == sizes)[piece])
    table = replace(table.select(kept), point=np.unique(piece[kept], return_inverse=True)[1])
    return table.select(np.argsort(table.view, kind='stable'))


def _errors(cameras: Array, view: Array, piece: Array, seen: Array) -> Array:
    """By how much (m, 2) x/z and y/z (m, 2) miss their piece's point, beyond what timing explains.

    `cameras` (2, n, 4, 4) are at their views' moments, and _TIMING off. A point behind them is put at infinity.
    """
    rays = np.column_stack([seen, np.ones(len(seen))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    points = intersect(cameras[0], view, piece, rays, np.ones(len(view)), piece[-1] + 1)
    directions = np.einsum('mij,mj->im', cameras[0, view, :3, :3], rays)
    far = np.column_stack([*(np.bincount(piece, each) for each in directions), np.zeros(len(points))])
    local = np.einsum('kmij,mj->kmi', rigid.invert(cameras)[:, view], np.where(points[:, 3:] < 0, far, points)[piece])
    now, then = local[..., :2] / np.maximum(local[..., 2:3], 1e-9)
    errors, slack = now - seen, then - now
    errors -= slack * np.clip((errors * slack).sum(axis=1) / ((slack**2).sum(axis=1) + 1e-18), -1, 1)[:, None]
    return np.where(local[0, :, 2:3] > NEAREST * local[0, :, 3:], errors.clip(-1.0, 1.0), 1.0)


def _spread(piece: Array, pixels: Array) -> Array:
    """The RMS distance (p,) of each piece's pixels (m, 2) from their mean."""
    sizes = np.bincount(piece)
    means = np.column_stack([np.bincount(piece, each) for each in pixels.T]) / sizes[:, None]
    return np.sqrt(np.bincount(piece, ((pixels - means[piece]) ** 2).sum(axis=1)) / sizes)


def _weakest_links(piece: Array, errors: Array) -> Array:
    """For each piece, the row (p,) before which a cut best parts its errors (m, 2) into two levels."""
    sizes = np.bincount(piece)
    firsts = np.cumsum(sizes) - sizes
    centred = errors - (np.add.reduceat(errors, firsts) / sizes[:, None])[piece]
    sums, before = np.cumsum(centred, axis=0) - centred, np.arange(len(piece)) - firsts[piece]
    worth = (sums**2).sum(axis=1) / np.maximum(before * (sizes[piece] - before), 1)
    return np.lexsort((-worth, piece))[firsts]
