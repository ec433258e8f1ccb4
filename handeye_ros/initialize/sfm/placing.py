"""Placing all the views of a model: from nothing, or from where an earlier reconstruction had some of them."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from handeye_ros.initialize.sfm.incremental import MIN_OBSERVATIONS, Model, grow, longest_tracks, next_views
from handeye_ros.initialize.sfm.start import starts
from handeye_ros.model.records import Reconstruction
from handeye_ros.model.rigid import Array

_MAX_STARTS = 3
#: A start that places this share of the views is not worth replacing; the robot places the rest.
_ENOUGH_PLACED = 0.7
#: With fewer views than this, others are tried on as few known points as this, if the robot's angles check them.
#: That can go wrong on a repeating pattern, so with more the robot places the rest.
_SOUND_VIEWS, _LAST_RESORT_OBSERVATIONS = 5, 5
#: If the median error is over this many sigmas, the images are noisier than assumed, and get _LOOSER sigmas.
_NOISY, _LOOSER = 1.5, 3.0
#: The last adjustment takes this many of each view's longest tracks.
_FINAL_OBSERVATIONS = 120


def from_nothing(model: Model) -> Model:
    """The model, which has no view placed, with as many as can be."""
    best = _grown(model)
    return _grown(_loosened(model)) if _is_noisy(best) else best


def carried_on(model: Model, stamps: Array, earlier: Reconstruction) -> Model | None:
    """The model, whose views have these stamps (n,), grown from an earlier reconstruction; None unless all fit it."""
    _, views, before = np.intersect1d(stamps, earlier.stamps, return_indices=True)
    if len(views) < _SOUND_VIEWS:
        return None
    model = Model.unplaced(longest_tracks(model.bundle, _FINAL_OBSERVATIONS), model.robot, model.vetoes)
    if np.median(earlier.observations.sigma) > np.sqrt(_LOOSER) * np.median(model.bundle.observations.sigma):
        model = _loosened(model)
    poses = earlier.world_from_camera[before]
    while len(views):
        model = model.with_views(views, poses)
        if not model.fits.any():
            return None
        views, poses = next_views(model) if not model.placed.all() else (views[:0], poses[:0])
    model = _finished(model)
    return model if model.placed.all() and not _is_noisy(model) else None


def _grown(model: Model) -> Model:
    """The largest reconstruction that a few starts lead to."""
    best = model
    for start in islice(starts(model), _MAX_STARTS):
        best = max(best, grow(start), key=lambda each: each.fits.sum())
        if best.placed.mean() >= _ENOUGH_PLACED:
            break
    if model.vetoes and best.placed.sum() < _SOUND_VIEWS:
        best = grow(best, _LAST_RESORT_OBSERVATIONS)
    return _finished(best) if best.fits.any() else best


def _finished(model: Model) -> Model:
    return model.adjusted(iterations=10, per_view=_FINAL_OBSERVATIONS).without_weak_views(MIN_OBSERVATIONS)


def _is_noisy(model: Model) -> bool:
    return bool(model.fits.any() and np.median(model.fitting().errors()) > _NOISY)


def _loosened(model: Model) -> Model:
    table = model.bundle.observations
    return replace(model, bundle=replace(model.bundle, observations=replace(table, sigma=_LOOSER * table.sigma)))
