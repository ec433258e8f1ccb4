"""Tracks as points that ride on an arm: for a guess at the camera, each one's link, its place there, and its misfit.

A few views of each track stand for it, and the arm is taken to be exact. That is quick enough to try many guesses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from handeye_ros.factors.near_link import Bodies
from handeye_ros.initialize.tracklets import NEAREST, Guess, undistorted
from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import PATH_SPAN, JointPath, Keyframe, Observations
from handeye_ros.model.rigid import Array

#: The views that stand for a track, and the fewest that can test a link.
_SAMPLES, _LEAST_VIEWS = 10, 3
#: In sigmas of an observation: how far a track must move to say anything, and how far a sound one may miss.
_LEAST_MOVE, _NOISE = 10.0, 1.0
#: The share of its motion by which a sound track misses, since patches slide on smooth and shiny links.
CLOSE = 0.015
#: No more than this many of the best tracks are worth their cost.
MANY = 400
#: A track with less than this misfit rides on its link.
_SOUND = 6.0
#: In stages: the noise as a share of the typical track's scatter, and the slack. The noise has a floor, in radians.
_SHARPENING, _LEAST_NOISE = ((1.0, 0.007), (0.6, 0.003), (0.4, 0.002), (0.4, 0.002)), 2e-5
SHARP = _SHARPENING[-1][1]
#: Seconds between the time offsets at which the links' poses are tabulated, and each way over which their rate is
#: taken, so that reports which come in bursts do not show in it.
_TICK, _RATE_SPAN = 0.02, 0.06
_DELAYS = np.arange(-PATH_SPAN, PATH_SPAN + _TICK / 2, _TICK)
#: The sigmas of the zoom, the bend and the aspect, for a stated lens and for an unknown one.
_OPTICS_SIGMAS = {True: (0.02, 0.02, 1e-3), False: (0.4, 0.1, 0.05)}
#: In metres, radians and seconds: about how far a step may go where nothing guides it.
_LONGEST_STEP = 0.3
#: The sigma of a bone's length, as a share, in an arm that may be another one; and that of what is not to change.
_STRETCH, _HELD = 0.1, 1e-5
_RIGID = np.zeros(0)
_ASPECT = np.array([0.5, -0.5])


@dataclass(frozen=True, eq=False)
class Seats:
    """Where t tracks ride."""

    rows: Array  # (t,) of the bodies
    points: Array  # (t, 3) in their links
    misfits: Array  # (t,) mean square of the residuals in their sigmas, with the distance from the link
    by_link: Array  # (links, t) the same on every link
    scatter: Array  # (t,) the residuals' own sigma, as of a ray

    @property
    def cost(self) -> float:
        """The mean of Cauchy's loss."""
        return float(np.log1p(self.misfits / 2).mean())

    @property
    def support(self) -> Array:
        """For each track (t,): near 1 if it is explained, and near 0 if not."""
        return 1 / (1 + (self.misfits / 2) ** 2)


@dataclass(frozen=True, eq=False)
class Riders:
    """t tracks of one recording that move, each in k views. A short track's last view is repeated, with no weight."""

    lens: Lens
    recording: int
    timed: bool  # the time offset is to be found
    bodies: Bodies
    poses: Array  # (delays, links, n, 3, 4) base_from_link around each view
    point: Array  # (t,) in the table that they came from
    views: Array  # (t, k)
    rays: Array  # (t, k, 2) x/z and y/z under the stated lens
    present: Array  # (t, k)
    noise: float  # of a ray

    @staticmethod
    def of(keyframes: Sequence[Keyframe], table: Observations, chain: KinematicChain, timed: bool) -> Riders:
        """From one recording's keyframes, which have the chain's joints, and their observations."""
        lens, table = keyframes[0].tracks.lens, table.select(np.lexsort((table.view, table.point)))
        point, firsts, counts = np.unique(table.point, return_index=True, return_counts=True)
        used, slots = np.minimum(counts, _SAMPLES)[:, None], np.arange(_SAMPLES)
        along = np.minimum(slots / np.maximum(used - 1, 1), 1.0)
        rows = firsts[:, None] + np.rint(along * (counts[:, None] - 1)).astype(int)
        noise = _NOISE * float(np.median(table.sigma)) / lens.focal if len(rows) else 0.0
        parts = point, table.view[rows], lens.normalise(table.pixels)[rows], slots < used, noise
        riders = Riders(lens, keyframes[0].recording, timed, Bodies.of(chain), _tabulated(keyframes, chain), *parts)
        return riders.select((counts >= _LEAST_VIEWS) & (riders.motion > _LEAST_MOVE / _NOISE * noise))

    def __len__(self) -> int:
        return len(self.point)

    def select(self, rows: Array | slice) -> Riders:
        """Only these tracks."""
        return replace(self, **{name: getattr(self, name)[rows] for name in ('point', 'views', 'rays', 'present')})

    def best(self, count: int) -> Riders:
        """Those that say most, by their motion and their views, in that order."""
        return self.select(np.argsort(-self.motion * self.present.sum(axis=1) ** 2, kind='stable')[:count])

    @property
    def motion(self) -> Array:
        """How far (t,) each track reaches in the image, in x/z."""
        return np.linalg.norm(np.ptp(self.rays, axis=1), axis=1)

    def links_at(self, offset: float) -> tuple[Array, Array]:
        """base_from_link (links, n, 3, 4) for stamps that are so late, and its derivative by that."""
        places = np.clip((_RATE_SPAN * np.array([0, -1, 1]) - offset - _DELAYS[0]) / _TICK, 0, len(_DELAYS) - 1.001)
        now, before, after = (
            (1 - place % 1) * self.poses[int(place)] + place % 1 * self.poses[int(place) + 1] for place in places
        )
        return now, (before - after) / (2 * _RATE_SPAN)

    def seated(self, guess: Guess, slack: float = CLOSE) -> Seats:
        """Each track on the link that explains it best, if a track may miss by this share of its motion."""
        true, stretch = (each[0].swapaxes(1, 2) for each in undistorted(self.rays.swapaxes(1, 2), guess.optics[None]))
        links = _in_camera(guess.mount, self.links_at(guess.offsets.get(self.recording, 0.0))[0])[:, self.views]
        across = links[..., :2, :] - true[..., None] * links[..., 2:, :]  # (links, t, k, 2, 4)
        centres, whitening = self.bodies.centres[:, None], self.bodies.whitening[:, None]
        stiffness = np.swapaxes(whitening, 2, 3) @ whitening
        depths = np.maximum(_depths(links, np.broadcast_to(centres, (*links.shape[:2], 3))), 5 * NEAREST)
        across *= (stretch * self._weights(slack)[..., None])[..., None]
        rows = (across / depths[..., None, None]).reshape(*links.shape[:2], -1, 4)
        normal = np.swapaxes(rows, 2, 3) @ rows
        pulls = stiffness @ centres[..., None] - normal[..., :3, 3:]
        points = np.linalg.solve(normal[..., :3, :3] + stiffness, pulls)[..., 0]
        misses, depths = np.einsum('ltkai,lti->ltka', across[..., :3], points) + across[..., 3], _depths(links, points)
        squares = np.einsum('ltka,ltka,ltk->lt', misses, misses, np.maximum(depths, NEAREST) ** -2.0)
        astray = ((whitening @ (points - centres)[..., None]) ** 2).sum(axis=(2, 3))
        squares /= 2 * self.present.sum(axis=1) - 3
        misfits = squares + astray / 6 + 1e6 * (depths.min(axis=2) < NEAREST)
        best, tracks = misfits.argmin(axis=0), np.arange(len(self))
        scatter = np.sqrt(squares[best, tracks]) / self._weights(slack)[:, 0]
        return Seats(best, points[best, tracks], misfits[best, tracks], misfits, scatter)

    def refined(self, guess: Guess, slacks: Sequence[float], optics: bool = True) -> Guess:
        """After a Gauss-Newton step at each of these slacks, with the links chosen afresh for each."""
        for slack in slacks:
            guess = self._stepped(guess, slack, optics)[0]
        return guess

    def stretched(self, guess: Guess, slacks: Sequence[float]) -> tuple[Riders, Guess]:
        """The same with the lengths of the arm's bones free."""
        riders, stretches = self, np.zeros(len(self.bodies.centres) - 2)
        bones = np.diff(self.poses[:, :-1, :, :, 3], axis=1)
        for slack in slacks:
            guess, stretches = riders._stepped(guess, slack, True, stretches)
            poses, shifts = self.poses.copy(), np.cumsum(bones * stretches[:, None, None], axis=1)
            poses[:, 1:, :, :, 3] += np.concatenate([shifts, shifts[:, -1:]], axis=1)
            riders = replace(self, poses=poses)
        return riders, guess

    @property
    def bones(self) -> Array:
        """The metres (links - 2,) from each joint to the next, but for the last."""
        return np.linalg.norm(np.diff(self.poses[0, :-1, 0, :, 3], axis=0), axis=1)

    def _stepped(self, guess: Guess, slack: float, optics: bool, stretches: Array = _RIGID) -> tuple[Guess, Array]:
        """The guess after one step, and these stretches of the bones, if any are given."""
        offset, (hessian, gradient, pivot) = guess.offsets.get(self.recording, 0.0), self._equations(guess, slack)
        values = np.concatenate([np.zeros(6), guess.optics * optics, [offset], stretches])
        of_optics = _OPTICS_SIGMAS[self.lens.calibrated] if optics else [_HELD] * 3
        sigmas = np.array([*[np.inf] * 6, *of_optics, PATH_SPAN if self.timed else _HELD, *[_STRETCH] * len(stretches)])
        free = slice(len(values))
        stiffness = hessian[free, free] + np.diag(sigmas**-2 + _LONGEST_STEP**-2)
        if len(stretches):  # a larger arm, further away, would look the same
            lengths = np.append(np.zeros(10), self.bones / _HELD)
            stiffness += np.outer(lengths, lengths)
        step = -np.linalg.solve(stiffness, gradient[free] + values / sigmas**2)
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        turn = rigid.exp(step[3:6])
        mount = guess.mount @ rigid.invert(rigid.make(turn, pivot - turn @ pivot + step[:3]))
        offsets = {self.recording: float(np.clip(offset + step[9], -PATH_SPAN, PATH_SPAN))}
        return Guess(mount, offsets, *(guess.optics + step[6:9]).tolist()), stretches + step[10:]

    def sharpened(self, guess: Guess) -> tuple[Riders, Guess]:
        """The tracks that a good guess explains, under the noise of the better ones, and the guess that those give.

        Most corners on an arm are outlines and highlights, which slide. The few true marks must outweigh them.
        """
        seats = self.seated(guess)
        riders, scatter = (self.select(sound := seats.misfits < _SOUND), seats.scatter[sound])
        typical = float(np.median(np.repeat(scatter, riders.present.sum(axis=1) - 2)))
        for share, slack in _SHARPENING:
            riders = replace(riders, noise=max(share * typical, _LEAST_NOISE))
            guess = riders.best(MANY).refined(guess, [slack] * 3)
        return riders, guess

    def _equations(self, guess: Guess, slack: float) -> tuple[Array, Array, Array]:
        """The Hessian (u, u) and the gradient (u,) with the points eliminated, and the pivot (3,).

        The unknowns are a shift of the arm in the camera, its turn about the pivot, the optics, the time offset, and
        the shares by which the bones are stretched.
        """
        seats, (every, rates) = self.seated(guess, slack), self.links_at(guess.offsets.get(self.recording, 0.0))
        poses, rates = (each[seats.rows[:, None], self.views] for each in (every, rates))
        bones = np.diff(every[:-1, :, :, 3], axis=0).transpose(1, 2, 0)[self.views]
        bones = bones * (np.arange(bones.shape[3]) < seats.rows[:, None, None, None])
        links, points = _in_camera(guess.mount, poses), np.column_stack([seats.points, np.ones(len(self))])
        seen = np.einsum('tkij,tj->tki', links, points)
        depths = np.maximum(seen[..., 2:], NEAREST)
        true, pivot = seen[..., :2] / depths, np.median(seen, axis=(0, 1))
        predicted, by_true, by_optics = _distorted(true, guess.optics)
        by_seen = np.concatenate([by_true, -by_true @ true[..., None]], axis=3) / depths[..., None]
        speeds = np.einsum('tkij,tj->tki', rates, points)
        parts = by_seen @ links[..., :3], by_seen, -by_seen @ rigid.skew(seen - pivot), by_optics
        moves = guess.mount[:3, :3].T @ np.concatenate([speeds[..., None], bones], axis=3)
        rows = np.concatenate([*parts, by_seen @ moves, (predicted - self.rays)[..., None]], axis=3)
        rows = (rows * self._weights(slack)[..., None, None]).reshape(len(self), -1, rows.shape[3])
        whitening, near = self.bodies.whitening[seats.rows], np.zeros((len(self), 3, rows.shape[2]))
        near[:, :, :3] = whitening
        near[:, :, -1:] = whitening @ (seats.points - self.bodies.centres[seats.rows])[..., None]
        rows = np.concatenate([rows, near], axis=1)
        normal = np.swapaxes(rows, 1, 2) @ rows
        reduced = normal[:, 3:, 3:] - normal[:, 3:, :3] @ np.linalg.solve(normal[:, :3, :3], normal[:, :3, 3:])
        # Far from any answer nothing fits, and the better tracks must still lead.
        scale = max(2.0, float(np.quantile(seats.misfits, 0.25)))
        total = np.einsum('t,tij->ij', (1 + seats.misfits / scale) ** -2, reduced)
        return total[:-1, :-1], total[:-1, -1], pivot

    def _weights(self, slack: float) -> Array:
        """One over the sigma (t, k) of each ray."""
        return self.present / np.hypot(self.noise, slack * self.motion)[:, None]


def _distorted(true: Array, optics: Array) -> tuple[Array, Array, Array]:
    """The stated rays of true ones (t, k, 2), and their derivatives by those (t, k, 2, 2) and by the optics."""
    scale, squares = np.exp(optics[0] + _ASPECT * optics[2]), (true * true).sum(axis=2, keepdims=True)
    root = np.sqrt(np.maximum(1 - 4 * optics[1] * squares, 0.1))
    gain = 2 / (1 + root)
    stated, swell = scale * gain * true, scale * gain**2 / root * true
    by_true = np.eye(2) * (scale * gain)[..., None] + 2 * optics[1] * swell[..., None] * true[..., None, :]
    return stated, by_true, np.stack([stated, swell * squares, stated * _ASPECT], axis=3)


def _tabulated(keyframes: Sequence[Keyframe], chain: KinematicChain) -> Array:
    positions = np.stack([_around(each.joints, chain.inputs) for each in keyframes if each.joints], axis=1)
    return np.ascontiguousarray(chain.links(positions).swapaxes(1, 2)[..., :3, :])


def _around(path: JointPath, names: Sequence[str]) -> Array:
    """The joints' positions (delays, k). Straight lines between reports would put a kink at a time offset of zero."""
    positions = path.positions[:, [path.names.index(name) for name in names]]
    if len(positions) < 2:
        return np.tile(positions, (len(_DELAYS), 1))
    return PchipInterpolator(path.times, positions)(np.clip(_DELAYS, path.times[0], path.times[-1]))


def _in_camera(mount: Array, base_from_link: Array) -> Array:
    links = mount[:3, :3].T @ base_from_link
    links[..., 3] -= mount[:3, 3] @ mount[:3, :3]
    return links


def _depths(links: Array, points: Array) -> Array:
    """Of points (links, t, 3) under camera_from_link (links, t, k, 3, 4)."""
    return np.einsum('ltki,lti->ltk', links[..., 2, :3], points) + links[..., 2, 3]
