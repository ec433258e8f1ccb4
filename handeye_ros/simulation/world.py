"""The robot that all the cameras share: what it does, and what it reports."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import faults
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.jointed import JointedArm
from handeye_ros.simulation.motion import STILL_PERIOD, Motion
from handeye_ros.simulation.robot import Robot
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scene import TABLE_CENTRE

BASE_FRAME = 'base_link'
EFFECTOR_FRAME = 'tool0'
#: The robot's clock at the first image, in seconds.
START = 1_700_000_000.0
#: Seconds for which the robot reports before the first image and after the last.
TF_MARGIN = 1.0
#: With no URDF, the arm is drawn from the base through this elbow to a wrist this far behind the effector.
_ELBOW, _WRIST = np.array([0.1, 0.0, 0.6]), np.array([0.0, 0.0, -0.1])
#: A camera that watches a bare arm is this many metres from it, this many radians above it, and aimed this badly.
_RANGE, _ELEVATION, _AIM = (1.0, 1.5), np.radians([15.0, 45.0]), np.radians([4.0, 4.0, 8.0])


class World:
    """Times are in seconds from the first camera's first image."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.motion = scenario, Motion(scenario)
        times = image_times(scenario)
        #: The times between which the robot reports.
        self.start, self.end = -TF_MARGIN, times[-1] + TF_MARGIN
        self.arm = JointedArm(scenario, self.motion, self.start, self.end) if scenario.jointed else None
        self.base_frame = self.arm.chain.base if self.arm else BASE_FRAME
        self.effector_frame = self.arm.chain.effector if self.arm else EFFECTOR_FRAME
        self.description = self.arm.description if self.arm else ''
        self.base_from_scene = self.arm.base_from_scene if self.arm else np.eye(4)
        self._robot = Robot(scenario, self._commanded(times), self.base_from_scene)

    @cached_property
    def tripod(self) -> tuple[Array, Array]:
        """scene_from_camera (4, 4) of a camera on any side of a bare arm, and the point (3,) that it is aimed at."""
        assert self.arm
        random, scale = stream('tripod', self.scenario.seed), self.arm.scale
        target = 0.65 * TABLE_CENTRE + 0.35 * rigid.invert(self.base_from_scene)[:3, 3] + [0.0, 0.0, 0.3 * scale]
        heading = rigid.exp([0.0, 0.0, random.uniform(-np.pi, np.pi)])
        aimed = heading @ rigid.exp([-np.pi / 2 - random.uniform(*_ELEVATION), 0.0, 0.0])
        place = target - scale * random.uniform(*_RANGE) * aimed[:, 2]
        return rigid.make(aimed @ rigid.exp(random.uniform(-1, 1, 3) * _AIM), place), target

    @cached_property
    def reports(self) -> tuple[Array, Array]:
        """The stamps (m,) of the robot's reports, and the base_from_effector (m, 4, 4) in them."""
        return START + self._report_times, self._robot.reported(self._commanded(self._report_times))

    @cached_property
    def joint_reports(self) -> tuple[tuple[str, ...], Array]:
        """The joints' names, and the positions (m, k) that they report at those stamps. There are none with no URDF."""
        times = self._report_times
        if self.arm is None:
            return (), np.zeros((len(times), 0))
        moving = self.arm.positions(np.full_like(times, times[0]) if self.scenario.frozen_tf else times)
        idle = np.tile(list(self.arm.idle.values()), (len(times), 1))
        return (*self.arm.chain.inputs, *self.arm.idle), np.hstack([moving, idle])

    def joint_states(self) -> Iterator[tuple[float, tuple[str, ...], Array]]:
        """What is on /joint_states: the stamp, the names and their positions."""
        names, positions = self.joint_reports
        if names:
            yield from ((stamp, names, row) for stamp, row in zip(self.reports[0].tolist(), positions, strict=True))

    def base_from_effector(self, times: Array) -> Array:
        """Where the effector really is (n, 4, 4)."""
        return self._robot.actual(self.arm.frames(times)[1] if self.arm else self.motion.at(times))

    def base_from_scene_at(self, times: Array) -> Array:
        """Where the scene is (n, 4, 4), for a base that may rock."""
        return self.base_from_rest(times) @ self.base_from_scene

    def base_from_rest(self, times: Array) -> Array:
        """From where the base stands when it is level (n, 4, 4)."""
        if not self.scenario.rocking_base:
            return np.tile(np.eye(4), (len(times), 1, 1))
        return rigid.invert(faults.rock(self.scenario.rocking_base, self._commanded, self._middle, times))

    def skeleton(self, times: Array) -> Array:
        """The points (n, p, 3) in the base frame through which the arm runs, from the base to the effector."""
        effector = self.base_from_effector(times)
        if self.arm:
            between = self.arm.frames(times)[0][:, :, :3, 3]
        else:
            between = np.stack(np.broadcast_arrays(_ELBOW, rigid.apply(effector, _WRIST)), axis=1)
        return np.concatenate([np.zeros((len(times), 1, 3)), between, effector[:, None, :3, 3]], axis=1)

    @cached_property
    def _middle(self) -> Array:
        """Of the effector's travel (3,), in the base frame."""
        return self._commanded(image_times(self.scenario))[:, :3, 3].mean(axis=0)

    @property
    def _report_times(self) -> Array:
        rate = self.scenario.tf_rate
        return np.arange(-TF_MARGIN * rate, self.end * rate + 1) / rate

    def _commanded(self, times: Array) -> Array:
        return self.arm.chain.forward(self.arm.positions(times)) if self.arm else self.motion.at(times)


def image_times(scenario: Scenario, delay: float = 0.0) -> Array:
    """The middle of each image's exposure (n,), for a camera that starts so many seconds after the first."""
    if scenario.still_count:
        return delay + STILL_PERIOD * np.arange(scenario.still_count)
    duration = scenario.duration + (0 if scenario.onward is None else STILL_PERIOD * len(scenario.onward))
    return delay + np.arange(max(round(duration * scenario.rate), 1)) * (1 / scenario.rate)
