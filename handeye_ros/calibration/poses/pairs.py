"""Pair a robot's poses with a camera's, by row or by time, and fit them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.calibration.poses.fit import PoseFit
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.consensus import find_consensus
from handeye_ros.initialize.motions import MIN_POSES, oriented, relative
from handeye_ros.initialize.streams import GAP_SECONDS, OFFSET_STEP, Stream, find_offset
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.timing import TIME_OFFSET

#: The camera's stream is the one interpolated if the robot's period is over this many seconds, and twice as long.
COARSE_PERIOD = 0.05
#: Poses that are this many radians apart as a rule are stations, not samples of a motion.
STATION_TURN = np.radians(10.0)
#: Fewer poses than this show no clock offset.
MIN_FOR_OFFSET = 10
#: Seconds of offset that one fit corrects accurately, and how often the poses are paired again for more.
LINEAR_DELAY, REPAIRINGS = 0.01, 3


@dataclass(frozen=True, eq=False)
class Pairs:
    """Poses (n, 4, 4) that belong together, the robot's as the user gave them."""

    base_from_effector: Array
    world_from_camera: Array
    labels: tuple[str, ...]
    total: int  # views before pairing
    stamps: Array | None = None  # (n,) of the views
    time_offset: float | None = None  # seconds by which the camera's stamps are taken to be late

    def select(self, rows: slice) -> Pairs:
        """A run of the pairs."""
        stamps = None if self.stamps is None else self.stamps[rows]
        return Pairs(self.base_from_effector[rows], self.world_from_camera[rows], self.labels[rows], self.total, stamps)

    def robot(self, mount: str) -> Array:
        """The robot's poses as the solvers take them."""
        return oriented(self.base_from_effector, mount)


def is_continuous(stream: Stream) -> bool:
    """Whether poses can be interpolated between these."""
    turns = rigid.angle(relative(stream.poses[:-1], stream.poses[1:]))
    return len(turns) >= MIN_FOR_OFFSET and stream.period <= GAP_SECONDS[1] and np.quantile(turns, 0.2) < STATION_TURN


def pair_stations(robot: Stream, camera: Stream) -> Pairs:
    """Pair poses taken at rest: row by row if there are as many of each, else each with the nearest in time."""
    robot_rows = camera_rows = np.arange(len(camera.stamps))
    if len(robot.stamps) != len(camera.stamps):
        robot_rows = np.rint(np.interp(camera.stamps, robot.stamps, np.arange(len(robot.stamps)))).astype(int)
        near = np.abs(robot.stamps[robot_rows] - camera.stamps) < min(robot.period, camera.period) / 4.0
        robot_rows, camera_rows = robot_rows[near], camera_rows[near]
    return _pairs(robot.poses[robot_rows], camera.poses[camera_rows], camera.stamps[camera_rows], len(camera.stamps))


def _pairs(robot: Array, camera: Array, stamps: Array, total: int) -> Pairs:
    if len(stamps) < MIN_POSES:
        cause = f'Only {len(stamps)} of {total} poses have a partner at their time'
        remedy = 'check that both files cover the same motion, with stamps in seconds'
        raise HandEyeError(Solving.TOO_FEW_POSES(cause, remedy))
    return Pairs(robot, camera, tuple(f'{stamp:.3f}' for stamp in stamps), total, stamps)


@dataclass(frozen=True, eq=False)
class Streams:
    """A robot's stream and a camera's, of which at least one is continuous."""

    robot: Stream
    camera: Stream
    camera_leads: bool  # the views are the camera's poses, and the robot's are interpolated; else the reverse
    offset: float = 0.0  # seconds by which the camera's stamps are taken to be late

    @staticmethod
    def of(robot: Stream, camera: Stream) -> Streams:
        """Interpolate the robot, whose poses are the smoother, unless they are too few."""
        coarse = not is_continuous(robot) or robot.period > max(COARSE_PERIOD, 2.0 * camera.period)
        return Streams(robot, camera, not (coarse and is_continuous(camera)))

    def aligned(self) -> Streams:
        """With the offset that the angles alone show."""
        offset = find_offset(self.robot, self.camera) if self.camera_leads else -find_offset(self.camera, self.robot)
        # Starting from zero leaves rows with equal stamps as they are, and need not interpolate them at all.
        return replace(self, offset=offset if abs(offset) > OFFSET_STEP / 2.0 else 0.0)

    def during(self, pairs: Pairs) -> Streams:
        """With only the views from the first of these pairs to the last."""
        assert pairs.stamps is not None
        leading = self.camera if self.camera_leads else self.robot
        rows = (pairs.stamps[0] <= leading.stamps) & (leading.stamps <= pairs.stamps[-1])
        part = Stream(leading.stamps[rows], leading.poses[rows])
        return replace(self, camera=part) if self.camera_leads else replace(self, robot=part)

    @property
    def shows_offset(self) -> bool:
        """Whether there are enough views to estimate the offset from."""
        return min(len(self.robot.stamps), len(self.camera.stamps)) >= MIN_FOR_OFFSET

    def _times(self, offset: float) -> tuple[Array, Array]:
        """The rows of the leading stream that the other covers, and their times on the other's clock."""
        times = self.camera.stamps - offset if self.camera_leads else self.robot.stamps + offset
        rows = np.flatnonzero((self.robot if self.camera_leads else self.camera).covers(times))
        return rows, times[rows]

    def pair(self, offset: float) -> Pairs:
        """The pairs for an offset. Views that fall in a gap of the other stream are left out."""
        rows, times = self._times(offset)
        if self.camera_leads:
            return _pairs(
                self.robot.at(times), self.camera.poses[rows], self.camera.stamps[rows], len(self.camera.stamps)
            )
        return _pairs(self.robot.poses[rows], self.camera.at(times), self.robot.stamps[rows], len(self.robot.stamps))

    def _velocities(self, offset: float, pairs: Pairs, mount: str) -> Array:
        """The effector's velocities (n, 6), from whichever stream is interpolated."""
        before, after, seconds = (self.robot if self.camera_leads else self.camera).around(self._times(offset)[1])
        if not self.camera_leads:
            robot = pairs.robot(mount)
            rough = find_consensus(robot, pairs.world_from_camera)[1]
            step = rigid.scaled(relative(before, after), rough.working_scale)
            before, after = (
                pairs.base_from_effector,
                oriented(robot @ rough.transform @ step @ rigid.invert(rough.transform), mount),
            )
        return rigid.step_between(before, after) / seconds[:, None]

    def fit(self, mount: str, fit_pairs: Callable[[Pairs, Array], PoseFit]) -> tuple[Pairs, PoseFit]:
        """Refine the offset together with the transform. `fit_pairs` takes the effector's velocities (n, 6) too."""
        offset = self.offset
        for _ in range(REPAIRINGS):
            pairs = replace(self.pair(offset), time_offset=offset)
            fit = fit_pairs(pairs, self._velocities(offset, pairs, mount))
            delay = fit.estimate.values[TIME_OFFSET].item() if fit.estimate else 0.0
            if not fit.estimate or abs(delay) < LINEAR_DELAY or abs(delay) < fit.estimate.sigmas(TIME_OFFSET).item():
                break
            offset += delay
        return pairs, fit
