"""A start from the robot's path, with no reconstruction.

Given a mount, the robot says how the camera moved between two views, and so on which line each point must reappear.
A search over all rotations finds the mounts that nearly achieve this, and the solver finishes them, with the time
offsets and a rough lens.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import product

import numpy as np

from handeye_ros.collection.covisibility import shared_counts
from handeye_ros.initialize import timing
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.finite_differences import NumericFactor
from handeye_ros.optimize.problem import Prior, Problem, Values
from handeye_ros.optimize.solver import solve

#: A view is paired with the farthest of the next few that keeps this share of its points, and a pair takes so many.
_NEXT_VIEWS, _KEPT_SHARE, _POINTS = 3, 0.5, 16
#: The search takes this many pairs, this many points of each, and rotations that are about 25 degrees apart.
_SEARCH_PAIRS, _SEARCH_POINTS, _ROTATIONS = 20, 6, 500
#: Seconds. The robot's poses are tabulated at these offsets, and the search tries some.
_OFFSETS, _SEARCH_OFFSETS = np.linspace(-0.55, 0.55, 45), (0.0, -0.3, 0.3)
#: The logarithms of the focal lengths that are tried for an unknown lens, relative to the guess.
_SEARCH_ZOOMS = (0.0, -0.55, 0.55)
#: How many of the search's best, this many radians apart, are finished.
_FINALISTS, _DISTINCT = 4, np.radians(45.0)
#: The sigmas of the mount's position in metres, and of the zoom and the bend of a stated lens and an unknown one.
_POSITION_SIGMA, _LENS_SIGMAS = 0.5, {True: (0.05, 0.1), False: (0.5, 0.2)}


@dataclass(frozen=True, eq=False)
class Guess:
    """A rough rig. The lens takes stated x/z and y/z to the true ones, dividing by exp(zoom) * (1 + bend * r^2).

    Before that, x/z is divided by exp(aspect / 2) and y/z is multiplied by it.
    """

    mount: Array  # (4, 4) parent_from_camera
    offsets: dict[int, float]  # by recording
    zoom: float = 0.0
    bend: float = 0.0
    aspect: float = 0.0


@dataclass(frozen=True, eq=False)
class Pairs:
    """k pairs of views, each with the same number of points."""

    lens: Lens
    views: Array  # (k, 2)
    recording: Array  # (k,)
    seen: Array  # (2, 2, k, points) first and second view; x/z and y/z by the stated lens
    motions: Array  # (k, offsets, 6) the parent's step from the first view to the second, in its own axes
    timed: bool

    @staticmethod
    def of(keyframes: Sequence[Keyframe], table: Observations, lens: Lens, held: bool, timed: bool) -> Pairs:
        """From observations in order of view. `timed`: the time offsets are to be found."""
        shared = np.triu(shared_counts(table.view, table.point, len(keyframes)))
        bounds, views, rows = np.searchsorted(table.view, np.arange(len(keyframes) + 1)), [], []
        for first, counts in enumerate(shared):
            partners = np.flatnonzero(counts >= max(_KEPT_SHARE * counts.max(), _POINTS * _KEPT_SHARE))
            if len(partners):
                second = partners[:_NEXT_VIEWS][-1]
                here, there = (table.point[bounds[view] : bounds[view + 1]] for view in (first, second))
                common = np.array(np.intersect1d(here, there, return_indices=True)[1:]) + bounds[[first, second], None]
                common = common[:, np.argsort(table.pixels[common[0], 0], kind='stable')]
                views.append((first, second))
                rows.append(common[:, np.linspace(0, common.shape[1] - 1, _POINTS).round().astype(int)])
        pairs, chosen = np.array(views, int).reshape(-1, 2), np.array(rows, int).reshape(-1, 2, _POINTS)
        seen = lens.normalise(table.pixels[chosen.ravel()]).reshape(*chosen.shape, 2).transpose(1, 3, 0, 2)
        poses = timing.poses_at(keyframes, _OFFSETS * timed)
        poses = rigid.invert(poses) if held else poses
        motions = rigid.step_between(np.eye(4), rigid.invert(poses[pairs[:, 0]]) @ poses[pairs[:, 1]])
        recording = np.array([keyframes[view].recording for view in pairs[:, 0]], int)
        return Pairs(lens, pairs, recording, np.ascontiguousarray(seen), motions, timed)

    def select(self, rows: Array) -> Pairs:
        """Only these pairs."""
        parts = {name: getattr(self, name)[rows] for name in ('views', 'recording', 'motions')}
        return replace(self, seen=self.seen[:, :, rows], **parts)

    def misses(self, guess: Guess) -> Array:
        """How far (k,) each pair's typical point is from its line, in pixels."""
        offsets = np.array([guess.offsets.get(each, 0.0) for each in self.recording])
        residuals = _residuals(guess.mount, self._motions(offsets), *self._rays(guess.zoom, guess.bend, guess.aspect))
        return np.median(np.hypot(*residuals), axis=1)

    def cost(self, guess: Guess) -> float:
        """The pairs' geometric mean miss, in pixels. It rewards every pair that fits, however wrong the rest are."""
        return float(np.exp(np.log(self.misses(guess) + 0.05).mean()))

    def best_offsets(self, guess: Guess) -> Guess:
        """The guess with each recording's best offset among those that are tabulated."""
        tried = _OFFSETS[np.argsort(np.abs(_OFFSETS), kind='stable')][: None if self.timed else 1]
        rays = self._rays(guess.zoom, guess.bend, guess.aspect)
        residuals = (_residuals(guess.mount, self._motions(np.full(len(self.views), at)), *rays) for at in tried[::2])
        costs = np.array([np.log(np.hypot(*each) + 0.5).mean(axis=1) for each in residuals])
        best = {each: costs[:, self.recording == each].sum(axis=1).argmin() for each in set(self.recording.tolist())}
        return replace(guess, offsets={each: float(tried[::2][index]) for each, index in best.items()})

    def refined(self, guess: Guess, iterations: int = 8, resized: bool = False) -> Guess:
        """The guess at the least robust distance from the lines. Its aspect is held unless `resized`."""
        recordings, clock = np.unique(self.recording, return_inverse=True)
        sigma = max(float(np.quantile(self.misses(guess), 0.3)) / 2, 0.3)

        # Each of the finite differences changes only one of these three.
        mount_at = lru_cache(1)(lambda *step: rigid.perturb(guess.mount, np.array(step)))
        motions_at = lru_cache(2)(lambda *offsets: self._motions(np.array(offsets)[clock]))
        rays_at = lru_cache(3)(self._rays)

        def residuals(values: Values) -> Array:
            rays = rays_at(*values['lens'][0], values['aspect'].item())
            parts = mount_at(*values['mount'][0]), motions_at(*values['offset'][:, 0]), *rays
            return _residuals(*parts).reshape(2, -1) / sigma

        blocks = {
            'mount': Block(np.zeros((1, 6))),
            'lens': Block(np.array([[guess.zoom, guess.bend]])),
            'aspect': Block(np.array([[guess.aspect]]), resized),
            'offset': Block(np.array([[guess.offsets.get(each, 0.0)] for each in recordings]), self.timed),
        }
        priors = {
            'mount': Prior('mount', np.diag(np.repeat([_POSITION_SIGMA, 3.0], 3)), 1.0),
            'lens': Prior('lens', np.diag(_LENS_SIGMAS[self.lens.calibrated]), 1.0),
            'aspect': Prior('aspect', np.eye(1), _LENS_SIGMAS[False][0]),
            'offset': Prior('offset', np.eye(len(recordings)), _OFFSETS[-1] / 2),
        }
        items = {'mount': None, 'lens': None, 'aspect': None, 'offset': np.repeat(clock, self.seen.shape[3])}
        # A pair's points share the robot's error, so together they count for about one.
        problem = Problem(blocks, [NumericFactor(residuals, items, 2.0)], priors, noise=np.sqrt(self.seen.shape[3]))
        values = solve(problem, iterations, tolerance=5e-3).problem.values
        offsets = dict(zip(recordings.tolist(), values['offset'][:, 0].tolist(), strict=True))
        lens = *values['lens'][0].tolist(), values['aspect'].item()
        return Guess(rigid.perturb(guess.mount, values['mount'][0]), offsets, *lens)

    def search(self) -> Guess:
        """The best rig, from nothing."""
        sample = self.select(np.unique(np.linspace(0, len(self.views) - 1, _SEARCH_PAIRS).round().astype(int)))
        few = replace(sample, seen=sample.seen[..., np.linspace(1, _POINTS - 2, _SEARCH_POINTS).astype(int)])
        trials = list(
            product(_SEARCH_OFFSETS[: None if self.timed else 1], _SEARCH_ZOOMS[: 1 if self.lens.calibrated else None])
        )
        mounts, costs = (
            np.concatenate(part) for part in zip(*(few._over_rotations(*each) for each in trials), strict=True)
        )
        finalists = []
        for _ in range(_FINALISTS):
            best = int(costs.argmin())
            offset, zoom = trials[best // _ROTATIONS]
            finalists.append(sample.refined(Guess(mounts[best], dict.fromkeys(self.recording.tolist(), offset), zoom)))
            costs[rigid.angle(mounts[best, :3, :3].T @ mounts[:, :3, :3]) < _DISTINCT] = np.inf
        return self.refined(self.best_offsets(min(finalists, key=sample.cost)))

    def _over_rotations(self, offset: float, zoom: float) -> tuple[Array, Array]:
        """For each rotation, the mount (4, 4) whose position suits it best, and its cost."""
        motions, turns = self._motions(np.full(len(self.views), offset)), _rotations().astype(np.float32)
        (first, second), gain = (each.astype(np.float32) for each in self._rays(zoom, 0.0))
        levers = motions[:, :3] - np.eye(4)[:3]  # the baseline is levers @ (position, 1)
        first = np.einsum('rij,jkp->irkp', turns, first, optimize=True)
        second = np.einsum('kij,rjl,lkp->irkp', motions[:, :3, :3].astype(np.float32), turns, second, optimize=True)
        # Each point asks that the baseline lie in the plane of its two rays. Relative to the baselines' own length,
        # that is a generalised eigenproblem.
        rows = np.einsum('irkp,kij->rjkp', _cross(first, second), levers.astype(np.float32), optimize=True)
        rows = rows.reshape(len(turns), 4, -1).astype(float)
        lengths = np.einsum('kij,kil->jl', levers, levers)
        ridge = np.diag([1.0, 1.0, 1.0, 0.0]) * 1e-3 * np.trace(lengths) + 1e-12 * np.eye(4)
        whitening = np.linalg.inv(np.linalg.cholesky(lengths + ridge))
        planes = rows @ rows.transpose(0, 2, 1)
        planes += ridge * (np.trace(planes, axis1=1, axis2=2) / np.trace(lengths + ridge))[:, None, None]
        solutions = np.linalg.eigh(whitening @ planes @ whitening.T)[1][..., 0] @ whitening
        positions = (
            solutions[:, :3]
            * solutions[:, 3:]
            / (solutions[:, 3:] ** 2 + (solutions[:, :3] ** 2).sum(1, keepdims=True) / 50)
        )
        baselines = np.einsum('kij,rj->irk', levers, np.column_stack([positions, np.ones(len(turns))]))
        errors = np.hypot(*_off_line(first, second, baselines[..., None].astype(np.float32)))
        return rigid.make(_rotations(), positions), np.log(errors * gain + 2.0).mean(axis=(1, 2))

    def _motions(self, offsets: Array) -> Array:
        place, pairs = np.interp(offsets, _OFFSETS, np.arange(len(_OFFSETS))), np.arange(len(offsets))
        index = np.minimum(place.astype(int), len(_OFFSETS) - 2)
        before, after = self.motions[pairs, index], self.motions[pairs, index + 1]
        steps = before + (place - index)[:, None] * (after - before)
        return rigid.make(rigid.exp(steps[:, 3:]), steps[:, :3])

    def _rays(self, zoom: float, bend: float, aspect: float = 0.0) -> tuple[Array, Array]:
        """Unit rays (2, 3, k, points), and the pixels in a radian (k, points) where they are."""
        seen = self.seen * np.exp([-aspect / 2, aspect / 2])[:, None, None] if aspect else self.seen
        depth = np.exp(zoom) * (1 + bend * np.exp(-2 * zoom) * (seen**2).sum(axis=1, keepdims=True))
        rays = np.concatenate([seen, depth], axis=1)
        lengths = np.sqrt((rays * rays).sum(axis=1, keepdims=True))
        return rays / lengths, self.lens.focal * (lengths**1.5).mean(axis=(0, 1)) * np.exp(-zoom / 2)


def _residuals(mount: Array, motions: Array, rays: Array, gain: Array) -> Array:
    """Pixels (2, k, points), from the parent's motions (k, 4, 4) and what `Pairs._rays` gives."""
    motions = rigid.invert(mount) @ motions @ mount
    second = (motions[:, :3, :3] @ rays[1].transpose(1, 0, 2)).transpose(1, 0, 2)
    return np.array(_off_line(rays[0], second, motions[:, :3, 3].T[..., None])) * gain


def _off_line(first: Array, second: Array, baseline: Array) -> tuple[Array, Array]:
    """Radians by which rays (3, ...) in the same axes miss each other, and by which they part and so meet behind."""
    normal, parallax = _cross(baseline, first + second), _cross(first, second)
    length = np.sqrt((normal * normal).sum(axis=0)) + 1e-12
    return 2 * (parallax * baseline).sum(axis=0) / length, np.minimum((parallax * normal).sum(axis=0) / length, 0.0)


def _cross(a: Array, b: Array) -> Array:
    return np.array([a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))])


@cache
def _rotations() -> Array:
    """Rotations (n, 3, 3) that are spread evenly: Alexa's super-Fibonacci spiral."""
    place = np.arange(_ROTATIONS) + 0.5
    first, second = 2 * np.pi * place / np.sqrt(2.0), 2 * np.pi * place / 1.533751168755204
    inner, outer = np.sqrt(place / _ROTATIONS), np.sqrt(1 - place / _ROTATIONS)
    xyzw = [inner * np.sin(first), inner * np.cos(first), outer * np.sin(second), outer * np.cos(second)]
    return rigid.from_quaternion(np.zeros(3), np.transpose(xyzw))[:, :3, :3]
