"""The joints' recent positions by name, however they are ordered or split over messages."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

import numpy as np

from handeye_ros.collection import paths
from handeye_ros.model.records import PATH_SPAN, JointPath
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import HISTORY, JUMP, MAX_SAMPLES, MIN_SAMPLES

#: Joints that are told apart; a humanoid with two hands has about 70.
MAX_JOINTS = 256


class _Samples:
    """One joint's stamps and positions, in order of time."""

    def __init__(self) -> None:
        self.stamps, self.positions = array('d'), array('d')

    def add(self, stamp: float, position: float) -> None:
        stamps, positions = self.stamps, self.positions
        index = bisect_left(stamps, stamp)
        if stamps and stamp < stamps[-1] - JUMP:
            del stamps[index:], positions[index:]
        if index == len(stamps) or stamps[index] != stamp:
            stamps.insert(index, stamp)
            positions.insert(index, position)
        if len(stamps) % 256 == 0:
            stale = min(bisect_left(stamps, stamps[-1] - HISTORY), len(stamps) - MIN_SAMPLES)
            drop = max(0, stale, len(stamps) - MAX_SAMPLES)
            del stamps[:drop], positions[:drop]

    def around(self, time: float, tolerance: float) -> tuple[Array, Array] | None:
        """The unbroken run of samples at a time, as seconds from it (m,) and positions (m,); None if there is none."""
        first = max(bisect_right(self.stamps, time - PATH_SPAN) - 1, 0)
        last = bisect_left(self.stamps, time + PATH_SPAN) + 1
        times = np.frombuffer(self.stamps[first:last]) - time
        positions = np.unwrap(np.frombuffer(self.positions[first:last]))
        broken = (np.diff(times) > paths.MAX_GAP) & (np.abs(np.diff(positions)) > paths.STILL_ROTATION)
        runs, nearest = np.concatenate([[0], np.cumsum(broken)]), np.abs(times).argmin()
        positions += self.positions[first + nearest] - positions[nearest]
        times, positions = times[runs == runs[nearest]], positions[runs == runs[nearest]]
        return (times, positions) if times[0] - tolerance <= 0 <= times[-1] + tolerance else None


class JointLog:
    """What /joint_states has said lately."""

    def __init__(self) -> None:
        self._joints: dict[str, _Samples] = {}

    def add(self, stamp: float, names: Iterable[str], positions: Iterable[float]) -> None:
        """Record one message. A joint with no position, or one that is not a number, is passed over."""
        for name, position in zip(names, positions, strict=False):
            if math.isfinite(stamp + position) and (name in self._joints or len(self._joints) < MAX_JOINTS):
                (self._joints.get(name) or self._joints.setdefault(name, _Samples())).add(stamp, position)

    def path(self, time: float, tolerance: float) -> JointPath | None:
        """The joints that reported at a time, or within `tolerance` seconds of it, on common times around it."""
        found = {name: run for name, each in sorted(self._joints.items()) if (run := each.around(time, tolerance))}
        if not found:
            return None
        moving = [times for times, positions in found.values() if np.ptp(positions) > paths.STILL_ROTATION]
        # The slowest messages are most likely a gripper's, and must not cut the arm's path short.
        leading = [times for times in moving if 2 * len(times) > max(map(len, moving))] or [np.zeros(1)]
        start, end = max(-PATH_SPAN, *(each[0] for each in leading)), min(PATH_SPAN, *(each[-1] for each in leading))
        times = max(leading, key=len)
        times = paths.spaced(times[(times >= start - 1e-6) & (times <= end + 1e-6)])
        times = times if len(times) else np.zeros(1)
        return JointPath(tuple(found), times, np.column_stack([np.interp(times, *run) for run in found.values()]))
