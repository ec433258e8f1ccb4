"""Starts from the robot's path, with no reconstruction.

All rotations of the mount are tried on a few tracklets. The best distinct ones are finished, with the time offsets and
a rough lens, on half of the tracks, and the other half ranks them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from handeye_ros.initialize.tracklets import CLOSE, OFFSETS, Guess, Tracklets, undistorted
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Rotations that are tried, about 25 degrees apart, and the share of its motion by which a point then misses.
_ROTATIONS, _ROUGH = 500, 0.15
#: The time offsets that are tried with them, in seconds, and the logarithms of an unknown focal length over its guess.
_SEARCH_OFFSETS, _SEARCH_ZOOMS = (0.0, -0.3, 0.3), (0.0, -0.55, 0.55)
#: The tracklets on which rotations are tried, on which the best of them descend, and on which a guess is finished.
_FEW, _SOME, _MANY = 96, 240, 1500
#: How many of the rotations descend, and how many of those are finished.
_DESCENTS, _FINALISTS = 10, 3
#: The margin from which a start has clearly won.
CLEAR = 3.0
#: Radians by which starts differ to count as two.
_DISTINCT = np.radians(20.0)
#: A start whose typical tracklet has less than this excess leaves nothing to search for.
_SOUND = 1.0
#: The sigma in metres of the camera's position about its parent. It widens for a start that is further out.
_POSITION_SIGMA = 0.1
#: Metres from the effector beyond which a wrist camera loses this much support for each factor of e.
_WITHIN_REACH, _FAR_FETCHED = 0.4, 0.06
#: The sigmas of the optics, for a stated lens and for an unknown one.
_OPTICS_SIGMAS = {True: (0.05, 0.1, 1e-3), False: (0.5, 0.1, 0.1)}
#: Tracklets near in time share their errors, so a recording counts as no more than this many stretches. All of them
#: share the rough lens and the exact arm that are assumed here, which may sway the support by so much.
_STRETCHES, _SHARED_ERROR = 12, 0.015
#: In metres, radians and seconds: the finite differences, a step too small to matter to a start, and about how far one
#: may go where nothing guides it.
_NUDGE, _SETTLED, _LONGEST_STEP = 1e-5, 1e-3, 0.3
_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


@dataclass(frozen=True, eq=False)
class Starts:
    """Distinct rigs, the best first."""

    guesses: tuple[Guess, ...]
    support: tuple[float, ...]  # of each, from the held-out tracks: near 1 if all are explained, near 0 if none
    margin: float  # standard errors by which the first beats the closest of the others


def search(tracklets: Tracklets, given: Sequence[Guess] = (), searched: bool = False) -> Starts:
    """The best rigs. All rotations are tried unless the `given` ones come from that, or one of them fits closely."""
    fitted, held_out = (tracklets.select(tracklets.point % 2 == half) for half in (0, 1))
    if min(len(fitted), len(held_out)) < _FEW:
        fitted = held_out = tracklets
    guesses = _finished(fitted, given)
    if not (searched and given) and not any(np.median(held_out.excesses(guess)) < _SOUND for guess in guesses):
        guesses += _finished(fitted, rough(fitted)[:_FINALISTS])
    guesses = _ranked(held_out, guesses)
    # A mount that is turned half around its optical axis is the likeliest mistake, so it is always among the rivals.
    best, *rivals = _ranked(held_out, [*guesses, replace(guesses[0], mount=guesses[0].mount @ _FLIP)])
    scores = [_scores(held_out, guess) for guess in (best, *rivals)]
    margin = min(_significance(scores[0] - other) for other in scores[1:])
    return Starts((*refined(tracklets, [best]), *rivals), tuple(float(each.mean()) for each in scores), margin)


def lead(tracklets: Tracklets, guess: Guess, others: Tracklets, other: Guess) -> float:
    """Standard errors by which one rig explains the tracks better than another, which may read the robot otherwise."""
    return _significance(_scores(tracklets, guess) - _scores(others, other))


def rough(tracklets: Tracklets, hurried: bool = False) -> list[Guess]:
    """Distinct rigs from nothing, the best first. The cost does not grow with the recording."""
    few, some = tracklets.sample(_FEW), tracklets.sample(_SOME)
    offsets = _SEARCH_OFFSETS[: None if tracklets.timed else 1]
    trials = list(product(offsets, _SEARCH_ZOOMS[: 1 if tracklets.lens.calibrated else None]))[: 1 if hurried else None]
    mounts, gains = map(np.concatenate, zip(*(_over_rotations(few, *each) for each in trials), strict=True))
    guesses = []
    for _ in range(_FINALISTS if hurried else _DESCENTS):
        best = int(gains.argmax())
        offset, zoom = trials[best // _ROTATIONS]
        guesses.append(Guess(mounts[best], dict.fromkeys(tracklets.recordings.tolist(), offset), zoom))
        gains[rigid.angle(mounts[best, :3, :3].T @ mounts[:, :3, :3]) < 2 * _DISTINCT] = -np.inf
    return _ranked(some, _descend(some, guesses, np.geomspace(_ROUGH, CLOSE, 8), one_clock=True))


def refined(tracklets: Tracklets, guesses: Sequence[Guess]) -> list[Guess]:
    """Each guess where it explains most, near where it is."""
    return _descend(tracklets.sample(_MANY), guesses, np.geomspace(4 * CLOSE, CLOSE / 4, 8).clip(CLOSE))


def _with_best_offsets(tracklets: Tracklets, guess: Guess) -> Guess:
    """The guess with each recording's best time offset, among its own and some that are tabulated."""
    if not tracklets.timed:
        return guess
    some, tried = tracklets.sample(_MANY // 2), OFFSETS[::2]
    offsets = np.vstack([some.offsets_of(guess), np.tile(tried[:, None], len(some.poses))])
    mounts = np.tile(guess.mount, (len(offsets), 1, 1))
    squares = (some.residuals(mounts, guess.optics[None], some.motions(offsets))[0] ** 2).sum(axis=1)
    gains, recordings = some.gains(squares, _ROUGH / 2)[0], np.unique(some.recordings, return_index=True)
    best = {
        int(each): float(offsets[gains[:, some.recording == each].sum(axis=1).argmax(), view])
        for each, view in zip(*recordings, strict=True)
    }
    return replace(guess, offsets=best)


def _descend(tracklets: Tracklets, guesses: Sequence[Guess], closeness: Array, one_clock: bool = False) -> list[Guess]:
    """A robust Gauss-Newton step of all the guesses at once, for each closeness in turn."""
    recordings, firsts, clock = np.unique(tracklets.recordings, return_index=True, return_inverse=True)
    own = np.eye(len(recordings))[clock] if not one_clock else np.ones((len(clock), 1))  # (views, clocks)
    mounts, optics = np.array([each.mount for each in guesses]), np.array([each.optics for each in guesses])
    offsets = np.array([tracklets.offsets_of(each) for each in guesses])
    sigmas = [*[_POSITION_SIGMA] * 3, *[np.pi] * 3, *_OPTICS_SIGMAS[tracklets.lens.calibrated]]
    variances = np.tile([*sigmas, *[OFFSETS[-1] / 2] * own.shape[1]], (len(mounts), 1)) ** 2
    variances[:, :3] += (mounts[:, :3, 3] ** 2).sum(axis=1, keepdims=True)
    # A view's tracklets share the robot's error, so together they count for about one.
    worth, start = len(np.unique(tracklets.views[0])) / len(tracklets), rigid.scaled(mounts, 0.0)
    for close in closeness.tolist():
        motions = tracklets.motions(offsets)
        residuals = tracklets.residuals(mounts, optics, motions)[0]
        nudged = [
            tracklets.residuals(rigid.perturb(mounts, nudge[:6]), optics + nudge[6:], motions)[0]
            for nudge in _NUDGE * np.eye(9)
        ]
        later = tracklets.residuals(mounts, optics, tracklets.motions(offsets + _NUDGE))[0]
        slopes = (np.stack([*nudged, later], axis=1) - residuals[:, None]) / _NUDGE
        slopes = np.concatenate([slopes[:, :9], slopes[:, 9:] * own[tracklets.views[0]].T[:, None]], axis=1)
        weights = worth * tracklets.gains((residuals**2).sum(axis=1), close)[1]
        weighted = (slopes * weights[:, None, None]).reshape(*variances.shape, -1)
        strayed = np.hstack([rigid.step_between(start, mounts), optics, offsets @ own / own.sum(axis=0)])
        gradient = weighted @ residuals.reshape(len(mounts), -1, 1) + (strayed / variances)[..., None]
        normal = weighted @ slopes.reshape(weighted.shape).transpose(0, 2, 1)
        normal += np.eye(normal.shape[1]) * (1 / variances + _LONGEST_STEP**-2)[:, None]
        steps = -np.linalg.solve(normal, gradient)[..., 0]
        mounts, optics = rigid.perturb(mounts, steps[:, :6]), np.clip(optics + steps[:, 6:9], -1.2, 1.2)
        offsets = np.clip(offsets + steps[:, 9:] @ own.T, OFFSETS[0], OFFSETS[-2])
        if close == CLOSE and np.abs(steps).max() < _SETTLED:
            break
    return [
        Guess(mount, dict(zip(recordings.tolist(), late[firsts].tolist(), strict=True)), *lens.tolist())
        for mount, late, lens in zip(mounts, offsets, optics, strict=True)
    ]


def _over_rotations(tracklets: Tracklets, offset: float, zoom: float) -> tuple[Array, Array]:
    """For each rotation, a mount (4, 4) and its mean gain. A wrist camera is taken to be at the effector."""
    motions, optics = tracklets.motions(np.full(len(tracklets.poses), offset)), np.array([[zoom, 0.0, 0.0]])
    mounts = rigid.make(_rotations(), _positions(tracklets, motions, optics) if tracklets.held else np.zeros(3))
    residuals = tracklets.residuals(mounts, optics, motions.astype(np.float32))[0]
    return mounts, tracklets.gains((residuals**2).sum(axis=1), _ROUGH)[0].mean(axis=1)


def _positions(tracklets: Tracklets, motions: Array, optics: Array) -> Array:
    """For each rotation, the position (3,) that suits it best."""
    rays = np.concatenate([undistorted(tracklets.seen, optics)[0][0], np.ones((3, 1, len(tracklets)))], axis=1)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    # The baseline to an end is levers @ (position, 1), and must lie in the plane of the two rays. That equation's row
    # is quadratic in the rotation's entries.
    levers, turns = motions - np.eye(4)[:3, :, None], _rotations().reshape(-1, 9)
    triple = np.einsum('jkl,ejam,elbm->eabkm', _LEVI_CIVITA, motions[:, :, :3], levers)
    terms = np.einsum('eabkm,cm,edm->ackdbem', triple, rays[0], rays[1:]).reshape(81, -1).astype(np.float32)
    rows = ((turns[:, :, None] * turns[:, None]).reshape(-1, 81).astype(np.float32) @ terms).reshape(_ROTATIONS, 4, -1)
    # Relative to the baselines' own length, it is a generalised eigenproblem. Each tracklet counts alike.
    weights = 1 / tracklets.moves
    rows *= np.tile(weights, 2).astype(np.float32)
    lengths = np.einsum('eijm,eilm,m->jl', levers, levers, weights**2)
    ridge = np.diag([1.0, 1.0, 1.0, 0.0]) * 1e-3 * np.trace(lengths) + 1e-18 * np.eye(4)
    whitening = np.linalg.inv(np.linalg.cholesky(lengths + ridge))
    planes = (rows @ rows.transpose(0, 2, 1)).astype(float)
    planes += ridge * (np.trace(planes, axis1=1, axis2=2) / np.trace(lengths + ridge))[:, None, None]
    solutions = np.linalg.eigh(whitening @ planes @ whitening.T)[1][..., 0] @ whitening
    along, last = solutions[:, :3], solutions[:, 3:]
    return along * last / (last**2 + (along**2).sum(axis=1, keepdims=True) / 50)


def _finished(tracklets: Tracklets, guesses: Sequence[Guess]) -> list[Guess]:
    return refined(tracklets, [_with_best_offsets(tracklets, guess) for guess in guesses]) if guesses else []


def _scores(tracklets: Tracklets, guess: Guess) -> Array:
    """Each one's support (m,). A wrist camera that is put metres away can mimic much, and must do that much better."""
    distance = 0.0 if tracklets.held else float(np.linalg.norm(guess.mount[:3, 3]))
    return tracklets.support(guess) - _FAR_FETCHED * np.log(max(distance / _WITHIN_REACH, 1.0))


def _ranked(tracklets: Tracklets, guesses: Sequence[Guess]) -> list[Guess]:
    """The best first, and only those that are unlike every better one."""
    kept: list[Guess] = []
    for guess in sorted(guesses, key=lambda guess: -_scores(tracklets, guess).mean()):
        if all(rigid.difference(guess.mount, other.mount)[1] > _DISTINCT for other in kept):
            kept.append(guess)
    return kept


def _significance(differences: Array) -> float:
    """The mean of values (m,) in order of time, in standard errors."""
    means = np.array([part.mean() for part in np.array_split(differences, min(_STRETCHES, len(differences)))])
    return float(means.mean() / np.sqrt(means.var() / (len(means) - 1) + _SHARED_ERROR**2))


@cache
def _rotations() -> Array:
    """Rotations (n, 3, 3) that are spread evenly: Alexa's super-Fibonacci spiral."""
    place = np.arange(_ROTATIONS) + 0.5
    first, second = 2 * np.pi * place / np.sqrt(2.0), 2 * np.pi * place / 1.533751168755204
    inner, outer = np.sqrt(place / _ROTATIONS), np.sqrt(1 - place / _ROTATIONS)
    xyzw = [inner * np.sin(first), inner * np.cos(first), outer * np.sin(second), outer * np.cos(second)]
    return rigid.from_quaternion(np.zeros(3), np.transpose(xyzw))[:, :3, :3]
