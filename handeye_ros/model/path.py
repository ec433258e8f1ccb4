"""The robot's path around each view, as a smooth function of time.

Each coordinate is a quintic smoothing spline. Its smoothing is the likeliest over all the views, which evens out
reports that jitter, but never so much that it would take out the shaking of an arm that is guided by hand.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: A spline takes this many of the samples nearest to its view's moment.
_KNOTS = 24
#: The smoothings that are tried, for times in sample periods, and the hertz below which motion always passes.
_SMOOTHINGS, _PASSED = 10.0 ** np.arange(-2, 5, 2), 12.0
_ABSENT = 1e14
#: A pause in the reports of more than this many periods is bridged by a straight line, which cannot overshoot.
_LONG_GAP = 3.5
#: A robot that reports more often than this, in seconds, streams its motion.
_STREAM_PERIOD = 0.15


def follows_time(keyframe: Keyframe) -> bool:
    """Whether the path is the robot's real motion, and not a list of separate poses."""
    times, tracks = keyframe.path_times, keyframe.tracks
    return len(times) > 1 and (tracks.video or (tracks.timed and float(np.median(np.diff(times))) < _STREAM_PERIOD))


@dataclass(frozen=True, eq=False)
class Splines:
    """n curves with c coordinates each. Beyond its samples, a curve goes on for one period and then stays."""

    origin: Array  # (n, 1) seconds
    period: Array  # (n, 1) seconds
    knots: Array  # (n, k) in periods from the origin
    weights: Array  # (n, k + 3, c)

    @staticmethod
    def through(times: Array, values: Array, present: Array) -> Splines:
        """From increasing times (n, k), of which the first few are `present` (n, k), and values (n, k, c)."""
        count, origin = present.sum(axis=1, keepdims=True), (times[:, :1] + times[:, -1:]) / 2
        period = (times[:, -1:] - times[:, :1]) / (count - 1)
        knots, size = (times - origin) / period, times.shape[1]
        system = np.pad(_basis(knots, knots), ((0, 0), (0, 3), (0, 0)))
        system[:, size:, :size] = system[:, :size, size:].transpose(0, 2, 1)
        mean = values[:, :1]
        data = np.pad((values - mean) * present[..., None], ((0, 0), (0, 3), (0, 0)))
        freedom, diagonal = float((count - 3).sum()), np.arange(size)
        most = 240 / (2 * np.pi * _PASSED * period) ** 6  # a spline passes 1 / (1 + smoothing w^6 / 240)
        fits, deviances = [], []
        for smoothing in _SMOOTHINGS:
            smoothed = system.copy()
            smoothed[:, diagonal, diagonal] += np.where(present, np.minimum(smoothing, most), _ABSENT)
            fits.append(np.linalg.solve(smoothed, data))
            squares = np.maximum((fits[-1] * data).sum(axis=(0, 1)), 1e-300)
            deviances.append(freedom * np.log(squares) + np.linalg.slogdet(smoothed)[1].sum())
        weights = np.array(fits)[np.argmin(deviances, axis=0), ..., np.arange(values.shape[2])].transpose(1, 2, 0)
        weights[:, size] += mean[:, 0]
        return Splines(origin, period, knots, weights)

    @staticmethod
    def straight(values: Array, rates: Array) -> Splines:
        """Lines through values (n, c) at time zero, at these rates (n, c) a second, for some seconds each way."""
        weights, ones = np.zeros((len(values), 5, values.shape[1])), np.ones((len(values), 1))
        weights[:, 2], weights[:, 3] = values, rates
        return Splines(0 * ones, ones, ones * [-10.0, 10.0], weights)

    def at(self, times: Array) -> Array:
        """The values (n, j, c) at times (n, j)."""
        places = np.clip((times - self.origin) / self.period, self.knots[:, :1] - 1, self.knots[:, -1:] + 1)
        return _basis(places, self.knots) @ self.weights

    def select(self, rows: Array) -> Splines:
        """Only these curves."""
        return Splines(self.origin[rows], self.period[rows], self.knots[rows], self.weights[rows])


@dataclass(frozen=True, eq=False)
class RobotPath:
    """Times are in the seconds of each keyframe's `path_times`."""

    references: Array  # (n, 4, 4)
    steps: Splines  # from the references
    joints: Splines | None = None
    directions: Array | None = None  # (n, k) 1 or -1 as each joint last moved; 0 where its path does not show it

    @staticmethod
    def around(keyframes: Sequence[Keyframe], moments: Array, joint_names: Sequence[str] = ()) -> RobotPath:
        """The path near these moments (n,). Every keyframe must have the joints that are named."""
        references = np.array([keyframe.base_from_effector for keyframe in keyframes])
        moving = [follows_time(keyframe) for keyframe in keyframes]
        samples = [
            (keyframe.path_times, keyframe.path) if moves else (np.zeros(1), keyframe.base_from_effector[None])
            for keyframe, moves in zip(keyframes, moving, strict=True)
        ]
        times, present, before, after, fraction = _windows(samples, moments)
        before, after = (rigid.step_between(references[:, None], poses) for poses in (before, after))
        steps = Splines.through(times, before + fraction * (after - before), present)
        if not joint_names:
            return RobotPath(references, steps)
        samples = [_joint_samples(each, joint_names, moves) for each, moves in zip(keyframes, moving, strict=True)]
        times, present, before, after, fraction = _windows(samples, moments)
        directions = np.array([_last_direction(t, q, moment) for (t, q), moment in zip(samples, moments, strict=True)])
        joints = Splines.through(times, before + fraction * (after - before), present)
        return RobotPath(references, steps, joints, directions)

    @staticmethod
    def through(poses: Array, velocities: Array | None = None, positions: Array | None = None) -> RobotPath:
        """For poses (n, 4, 4) with no path of their own: at rest, or at velocities (n, 6); with the joints (n, k)."""
        rest = np.zeros((len(poses), 6))
        steps = Splines.straight(rest, rest if velocities is None else velocities)
        if positions is None:
            return RobotPath(poses, steps)
        return RobotPath(poses, steps, Splines.straight(positions, 0 * positions), 0 * positions)

    def poses(self, times: Array) -> Array:
        """base_from_effector (n, j, 4, 4) at times (n, j)."""
        return rigid.perturb(self.references[:, None], self.steps.at(times))

    def select(self, rows: Array) -> RobotPath:
        """Only these views."""
        directions = None if self.directions is None else self.directions[rows]
        joints = self.joints and self.joints.select(rows)
        return RobotPath(self.references[rows], self.steps.select(rows), joints, directions)


def _basis(places: Array, knots: Array) -> Array:
    distance = np.abs(places[:, :, None] - knots[:, None])
    squared = distance * distance
    return np.concatenate([-squared * squared * distance, places[..., None] ** np.arange(3)], axis=2)


def _windows(samples: Sequence[tuple[Array, Array]], moments: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Each view's knots (n, k), which are present, and the samples before and after each with the way between them."""
    parts = []
    for (times, values), moment in zip(samples, moments, strict=True):
        knots = times if len(times) > 1 else times + np.array([-1.0, 1.0])
        gaps = np.diff(knots)
        period = min(float(np.median(gaps)), (knots[-1] - knots[0]) / 3) if len(gaps) > 2 else gaps.sum() / 12
        bridges = [np.linspace(knots[i], knots[i + 1], round(gaps[i] / period) + 1) for i in _long(gaps, period)]
        knots = np.unique(np.concatenate([knots, *bridges])) if bridges else knots
        first = min(max(int(np.searchsorted(knots, moment)) - _KNOTS // 2, 0), max(len(knots) - _KNOTS, 0))
        rows = first + np.arange(_KNOTS)
        chosen = knots[np.minimum(rows, len(knots) - 1)]
        place = np.interp(chosen, times, np.arange(len(times)))
        index = place.astype(int)
        after = values[np.minimum(index + 1, len(times) - 1)]
        parts.append((chosen, rows < len(knots), values[index], after, (place - index)[:, None]))
    times, present, before, after, fraction = (np.array(part) for part in zip(*parts, strict=True))
    return times, present, before, after, fraction


def _long(gaps: Array, period: float) -> Array:
    return np.flatnonzero(gaps > _LONG_GAP * period)


def _joint_samples(keyframe: Keyframe, names: Sequence[str], moves: bool) -> tuple[Array, Array]:
    joints = keyframe.joints
    assert joints is not None
    positions = joints.positions[:, [joints.names.index(name) for name in names]]
    if moves:
        return joints.times, positions
    return np.zeros(1), np.array([[np.interp(0.0, joints.times, column) for column in positions.T]])


def _last_direction(times: Array, positions: Array, moment: float) -> Array:
    """How far (k,) each joint is toward the upper end of what it has covered up to a moment, from -1 to 1."""
    past = positions[: max(int(np.searchsorted(times, moment, side='right')), 1)]
    low, high = past.min(axis=0), past.max(axis=0)
    return (2 * past[-1] - low - high) / np.maximum(high - low, 1e-3)
