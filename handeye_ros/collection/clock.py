"""Any constant offset between the images' stamps and the robot's clock, to within what the estimator can take up.

The motion of the image between two views is nearly linear in the robot's motion between them, whatever the mount and
the lens. The shift is where that line fits. The time of receipt says where to expect it, but proves nothing alone,
since images and TF may simply be delivered late.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import Tracks
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import Chain

_log = logging.getLogger(__name__)

#: Seconds of offset that are left to the estimator, which can follow 0.5.
ORDINARY = 0.3
#: Seconds between the poses of a trajectory, and between the shifts that are tried.
STEP = 0.05
#: Views that are looked at: about half a minute of motion.
MAX_VIEWS = 150
#: Pairs of views needed for a shift that the time of receipt bears out, and for any other.
_PAIRS_EXPECTED, _PAIRS_UNEXPECTED = 15, 30
#: The share of its best rival's misfit that each of those two may leave.
_CLEAR_EXPECTED, _CLEAR_UNEXPECTED = 0.7, 0.5
#: The misfit above which no shift is believed. Unrelated motions give nearly 1.
_POOR = 0.4
#: Seconds between two views, and points that they share, for their motion to count.
_LONGEST_PAIR, _POINTS = 1.5, 12
#: Metres or radians a second below which the robot rests.
_RESTING = 0.004


class Trajectory(NamedTuple):
    """The effector's poses (m, 4, 4), one every STEP seconds from `start`."""

    start: float
    poses: Array

    @staticmethod
    def of(robot: Chain, longest: float = 120.0) -> Trajectory:
        """The last seconds of a chain that moves."""
        first, last = robot.span
        first = max(first, last - longest)
        return Trajectory(first, robot.at(np.arange(first, max(last, first) + 1e-6, STEP)))

    def covers(self, time: float) -> bool:
        """Whether a time lies within it, give or take an ordinary offset."""
        return self.start - ORDINARY <= time <= self.start + STEP * len(self.poses) + ORDINARY


def find_shift(
    views: Sequence[Tracks], robot: Trajectory, by_receipt: float | None, fixed_camera: bool = False
) -> float | None:
    """Seconds by which the views' stamps are late: 0.0 if that is within ORDINARY, and None if it cannot be told."""
    views = [view for view in views if view.timed]
    if len(robot.poses) < 3:
        return None
    pairs = [(a.stamp, b.stamp, *flow) for a, b in pairwise(views) if (flow := _flow(a, b, fixed_camera))]
    if len(pairs) < _PAIRS_EXPECTED:
        return _shift_of_stills([view.stamp for view in views if not view.video], robot, by_receipt)
    table = np.array(pairs)
    shifts, misfits, counts = _misfits(table[:, 0], table[:, 1], table[:, 2:], robot, fixed_camera)
    if not len(shifts):
        return None
    expected = np.abs(shifts - (math.inf if by_receipt is None else by_receipt)) <= ORDINARY
    ordinary = np.abs(shifts) <= ORDINARY
    misfits[~(expected | ordinary) & (counts < _PAIRS_UNEXPECTED)] = np.inf
    handicapped = misfits / np.where(ordinary, 1.0, np.where(expected, _CLEAR_EXPECTED, _CLEAR_UNEXPECTED))
    best = int(handicapped.argmin())
    if not misfits[best] < _POOR:
        return None
    while (lower := max(best - 1, 0) + int(misfits[max(best - 1, 0) : best + 2].argmin())) != best:
        best = lower  # the foot of the valley that a handicap's edge cut
    _log.info('The images move as the robot did %.2f s earlier, with a misfit of %.3f.', shifts[best], misfits[best])
    return 0.0 if ordinary[best] else round(float(shifts[best]), 3)


def _flow(first: Tracks, second: Tracks, fixed_camera: bool) -> tuple[float, ...]:
    """The shift in x and y, the growth and the turn of the image between two views, or () if it is not known."""
    if not (second.video and 0 < second.stamp - first.stamp < _LONGEST_PAIR):
        return ()
    _, here, there = np.intersect1d(first.ids, second.ids, assume_unique=True, return_indices=True)
    lens = second.lens
    a, b = (
        (pixels - (lens.cx, lens.cy)) @ (1, 1j) / lens.focal for pixels in (first.pixels[here], second.pixels[there])
    )
    if len(a) < _POINTS:
        return ()
    lengths = np.abs(b - a)
    moved = lengths > 0.1 * np.sort(lengths)[-_POINTS // 2]  # not the gripper, or the background
    middle, motion = (a + b)[moved] / 2, (b - a)[moved]
    if len(motion) < _POINTS // 2:
        return 0.0, 0.0, 0.0, 0.0
    middle = middle - middle.mean() * fixed_camera
    weights = np.ones(len(motion))
    for _ in range(3):
        centre, shift = (weights @ each / weights.sum() for each in (middle, motion))
        arms = middle - centre
        spiral = (weights * arms.conj()) @ (motion - shift) / (weights @ np.abs(arms) ** 2 + 1e-12)
        residuals = np.abs(motion - shift - spiral * arms)
        weights = 1 / (1 + (residuals / (3 * np.sort(residuals)[len(residuals) // 2] + 1e-9)) ** 2)
    shift -= spiral * centre
    return shift.real, shift.imag, spiral.real, spiral.imag


def _misfits(
    begins: Array, ends: Array, flows: Array, robot: Trajectory, fixed_camera: bool
) -> tuple[Array, Array, Array]:
    """The shifts (s,) at which most pairs meet the trajectory, their misfits (s,), and how many pairs (s,) do.

    A misfit is the geometric mean, over the four parts of the flow (n, 4), of the variance that is left unexplained.
    """
    steps = rigid.invert(robot.poses[:-1]) @ robot.poses[1:]
    twists = np.stack([steps[:, :3, 3], rigid.log(steps[:, :3, :3])], axis=1)
    if fixed_camera:  # the camera's axes are constant in the base's, and not in the effector's
        twists = twists @ robot.poses[:-1, :3, :3].transpose(0, 2, 1)
    travel = np.cumsum(np.vstack([np.zeros(6), twists.reshape(-1, 6)]), axis=0)
    times = STEP * np.arange(len(travel))
    begins, ends = begins - robot.start, ends - robot.start
    shifts = STEP * np.arange(np.floor((begins.min() - times[-1]) / STEP), ends.max() / STEP)
    inside = (begins >= shifts[:, None]) & (ends <= shifts[:, None] + times[-1])
    counts = inside.sum(axis=1)
    tried = counts >= np.maximum(_PAIRS_EXPECTED, 0.75 * counts.max(initial=0) * (np.abs(shifts) > ORDINARY))
    shifts, inside, counts = shifts[tried], inside[tried, :, None], counts[tried]
    before, after = begins - shifts[:, None], ends - shifts[:, None]
    motions = np.stack([np.interp(after, times, each) - np.interp(before, times, each) for each in travel.T], axis=-1)
    motions, seen = motions * inside, flows * inside
    total = (seen**2).sum(axis=1)
    floor = 1e-3 * total.mean(axis=1, keepdims=True) + 1e-18  # a part that hardly moves says nothing
    transposed = motions.transpose(0, 2, 1)
    normal = transposed @ motions
    normal += (1e-5 * np.trace(normal, axis1=1, axis2=2) + 1e-12)[:, None, None] * np.eye(6)
    left = ((seen - motions @ np.linalg.solve(normal, transposed @ seen)) ** 2).sum(axis=1)
    shares = (left * (counts / (counts - 12))[:, None] + floor) / (total + floor)
    return shifts, np.exp(np.log(shares).mean(axis=1)), counts


def _shift_of_stills(stamps: Sequence[float], robot: Trajectory, by_receipt: float | None) -> float | None:
    """The shift by receipt, if the robot rested when the stills came and not at their stamps."""
    if by_receipt is None or abs(by_receipt) <= ORDINARY or len(stamps) < 3:
        return None
    speeds = np.linalg.norm(rigid.step_between(robot.poses[:-1], robot.poses[1:]), axis=1) / STEP
    times = robot.start + STEP * (np.arange(len(speeds)) + 0.5)

    def resting(shift: float, slack: float) -> float:
        at = np.array(stamps)[:, None] - shift + np.linspace(-slack, slack, 5)
        known = (at >= times[0] - ORDINARY) & (at <= times[-1] + ORDINARY)
        return float((known & (np.interp(at, times, speeds) < _RESTING)).any(axis=1).mean())

    on_receipt = resting(by_receipt, 0.0)
    return round(by_receipt, 3) if on_receipt >= 0.8 and resting(0.0, 2 * STEP) < 0.75 * on_receipt else None
