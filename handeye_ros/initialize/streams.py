"""Two streams of stamped poses on different clocks: their offset, and the poses that belong together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.motions import MIN_POSES
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: A hole of more than this many usual periods is a gap, unless it is under the first of these seconds.
#: Over the second, it always is.
GAP_PERIODS, GAP_SECONDS = 2.5, (0.05, 0.6)
#: Seconds on each side over which a velocity is taken, so that a fast stream's noise does not swamp it.
VELOCITY_SPAN = 0.03
#: Motions compared to find the offset, and their lengths in seconds.
PROBES, PROBE_SPANS = 96, (0.5, 1.0, 2.0)
#: Offsets tried across all overlaps at most, and the seconds between them at least.
MOST_OFFSETS, OFFSET_STEP = 8000, 0.04
#: Seconds either way that count as latency. A larger offset must fit this many times better to be believed.
LATENCY, FAR_GAIN = 1.0, 2.0
#: Any offset must fit this many times better than none, or it is left to the adjustment.
NEAR_GAIN = 1.3
#: An offset must match at least this share of the motions that the best overlap does.
LEAST_OVERLAP = 0.5
#: Below this many radians in a probe, the robot does not turn, and distances are compared.
LEAST_TURN = np.radians(1.0)


@dataclass(frozen=True, eq=False)
class Stream:
    """Poses (n, 4, 4) at stamps (n,) that increase strictly."""

    stamps: Array
    poses: Array

    @staticmethod
    def of(stamps: Array, poses: Array) -> Stream:
        """Sort by stamp, and keep the first of any that repeat."""
        stamps, rows = np.unique(stamps, return_index=True)
        if len(stamps) < MIN_POSES:
            raise HandEyeError(
                Solving.TOO_FEW_POSES(
                    f'There are only {len(stamps)} different time stamps', f'give at least {MIN_POSES}'
                )
            )
        return Stream(stamps, poses[rows])

    @property
    def period(self) -> float:
        """The usual seconds between poses."""
        return float(np.median(np.diff(self.stamps)))

    def covers(self, times: Array) -> Array:
        """Whether each time is at a pose, or between two with no gap between them."""
        after = np.clip(np.searchsorted(self.stamps, times), 1, len(self.stamps) - 1)
        early, late = times - self.stamps[after - 1], self.stamps[after] - times
        bridged = (early >= 0) & (late >= 0) & (early + late <= np.clip(GAP_PERIODS * self.period, *GAP_SECONDS))
        return bridged | (np.minimum(np.abs(early), np.abs(late)) < 1e-6)

    def at(self, times: Array) -> Array:
        """Interpolated poses (m, 4, 4), at times that the stream covers."""
        return rigid.interpolate(self.stamps, self.poses, times)

    def around(self, times: Array) -> tuple[Array, Array, Array]:
        """Poses (m, 4, 4) a little before and after each time, never across a gap, and the seconds between them."""
        span = max(VELOCITY_SPAN, self.period / 2.0)
        before, after = (np.where(self.covers(times + shift), times + shift, times) for shift in (-span, span))
        return self.at(before), self.at(after), np.maximum(after - before, 1e-6)


def find_offset(dense: Stream, sparse: Stream, farthest: float = np.inf, probe_unit: float = 1.0) -> float:
    """Seconds by which the stamps of `sparse` are late, to within a few tens of milliseconds, up to `farthest`.

    Both sides turn by the same angle between two instants, whatever the transform between them.
    `probe_unit` multiplies the seconds between those instants.
    """
    dense, sparse = _without_strays(dense), _without_strays(sparse)
    first = np.unique(np.linspace(0, len(sparse.stamps) - 2, 2 * PROBES).astype(int))
    spans = np.resize(PROBE_SPANS, len(first)) * min(probe_unit, np.ptp(sparse.stamps) / 8.0)
    second = np.clip(np.searchsorted(sparse.stamps, sparse.stamps[first] + spans), first + 1, len(sparse.stamps) - 1)
    step = max(OFFSET_STEP / 4.0, float(np.ptp(dense.stamps)) / (8 * MOST_OFFSETS))
    times = dense.stamps[0] + step * np.arange(int(np.ptp(dense.stamps) / step) + 1)
    later = np.minimum(np.searchsorted(dense.stamps, dense.stamps + probe_unit), len(dense.stamps) - 1)
    turning = np.quantile(rigid.angle(rigid.invert(dense.poses) @ dense.poses[later]), 0.9) > LEAST_TURN
    table = np.full((len(times) + 2, 4 if turning else 3), np.nan, np.float32)
    covered = np.flatnonzero(dense.covers(times))
    table[covered + 1] = _marks(dense.at(times[covered]), turning)
    marks = _marks(sparse.poses, turning)
    wanted = _distances(marks[first], marks[second], turning)
    chosen = np.argsort(wanted)[-max(len(wanted) * 3 // 4, MIN_POSES) :]  # rests match at any offset
    chosen = np.sort(chosen)[:: -(-len(chosen) // PROBES)]
    ends, wanted = sparse.stamps[np.array([first, second])[:, chosen]] - times[0], wanted[chosen]

    def misfits(offsets: Array) -> tuple[Array, Array]:
        cells = np.clip(np.rint((ends[:, None] - offsets[:, None]) / step) + 1, 0, len(table) - 1).astype(int)
        found = _distances(table[cells[0]], table[cells[1]], turning)
        valid = np.isfinite(found)
        count, found = valid.sum(axis=1), np.nan_to_num(found)
        if not turning:  # the scale is unknown
            ratios = np.sort(np.where(valid, found / (wanted + 1e-12), np.inf), axis=1)
            found = found / np.clip(ratios[np.arange(len(count)), count // 2 % len(wanted), None], 1e-12, 1e12)
        logs = np.log(np.abs(found - wanted) + 0.005 * np.median(wanted) + 1e-12)
        return np.sum(logs * valid, axis=1) / np.maximum(count, 1), count

    lowest, highest = np.clip(sparse.stamps[[0, -1]] - dense.stamps[[-1, 0]], -farthest, farthest)
    stride = max(OFFSET_STEP, (highest - lowest) / MOST_OFFSETS)
    offsets = np.concatenate(
        [np.arange(-LATENCY, LATENCY + 1e-9, OFFSET_STEP / 4.0), np.arange(lowest, highest, stride)]
    )
    offsets = np.append(0.0, offsets[np.abs(offsets) <= farthest])
    costs, counts = misfits(offsets)
    costs += np.log(FAR_GAIN) * (np.abs(offsets) > LATENCY + 1e-9) + np.log(NEAR_GAIN) * (offsets != 0.0)
    best = offsets[np.argmin(np.where(counts >= LEAST_OVERLAP * counts.max(), costs, np.inf))]
    if not best:
        return 0.0
    offsets = best + stride * np.linspace(-1.0, 1.0, 17)[np.argsort(np.abs(np.arange(-8, 9)), kind='stable')]
    offsets = np.clip(offsets, -farthest, farthest)
    costs, counts = misfits(offsets)
    return float(offsets[np.argmin(np.where(counts >= LEAST_OVERLAP * counts.max(), costs, np.inf))])


def _without_strays(stream: Stream) -> Stream:
    """Leave out stamps far from the rest, such as a zero, which would widen the search."""
    early, late = np.quantile(stream.stamps, [0.2, 0.8])
    near = np.abs(stream.stamps - (early + late) / 2.0) <= 5.0 * (late - early)
    return Stream(stream.stamps[near], stream.poses[near])


def _marks(poses: Array, turning: bool) -> Array:
    return rigid.quaternion(poses) if turning else poses[:, :3, 3] - poses[:1, :3, 3]


def _distances(first: Array, second: Array, turning: bool) -> Array:
    """Distances between positions, or between quaternions of either sign."""
    if turning:
        second = second * np.sign(np.einsum('...i,...i', first, second))[..., None]
    return np.sqrt(np.einsum('...i,...i', first - second, first - second))
