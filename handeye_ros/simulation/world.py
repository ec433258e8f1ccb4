"""What all the cameras share: the robot, with what it reports, and the scene."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.jointed import JointedArm
from handeye_ros.simulation.motion import STILL_PERIOD, Motion
from handeye_ros.simulation.robot import Robot
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scene import Scene, build

BASE_FRAME = 'base_link'
EFFECTOR_FRAME = 'tool0'
#: The robot's clock at the first image, in seconds.
START = 1_700_000_000.0
#: Seconds for which the robot reports before the first image and after the last.
TF_MARGIN = 1.0
#: With no URDF, the arm is drawn from the base through this elbow to a wrist this far behind the effector.
_ELBOW, _WRIST = np.array([0.1, 0.0, 0.6]), np.array([0.0, 0.0, -0.1])


class World:
    """Times are in seconds from the first camera's first image."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.motion = scenario, Motion(scenario)
        times = image_times(scenario)
        self._end = times[-1] + TF_MARGIN
        self.arm = JointedArm(scenario, self.motion, -TF_MARGIN, self._end) if scenario.jointed else None
        self.base_frame = self.arm.chain.base if self.arm else BASE_FRAME
        self.effector_frame = self.arm.chain.effector if self.arm else EFFECTOR_FRAME
        self.description = self.arm.description if self.arm else ''
        self.base_from_scene = self.arm.base_from_scene if self.arm else np.eye(4)
        self._robot = Robot(scenario, self._commanded(times), self.base_from_scene)

    @cached_property
    def scene(self) -> Scene:
        """What there is to see."""
        return build(self.scenario)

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

    def skeleton(self, times: Array) -> Array:
        """The points (n, p, 3) in the base frame through which the arm runs, from the base to the effector."""
        effector = self.base_from_effector(times)
        if self.arm:
            between = self.arm.frames(times)[0][:, :, :3, 3]
        else:
            between = np.stack(np.broadcast_arrays(_ELBOW, rigid.apply(effector, _WRIST)), axis=1)
        return np.concatenate([np.zeros((len(times), 1, 3)), between, effector[:, None, :3, 3]], axis=1)

    @property
    def _report_times(self) -> Array:
        rate = self.scenario.tf_rate
        return np.arange(-TF_MARGIN * rate, self._end * rate + 1) / rate

    def _commanded(self, times: Array) -> Array:
        return self.arm.chain.forward(self.arm.positions(times)) if self.arm else self.motion.at(times)


def image_times(scenario: Scenario, delay: float = 0.0) -> Array:
    """The middle of each image's exposure (n,), for a camera that starts so many seconds after the first."""
    if scenario.still_count:
        return delay + STILL_PERIOD * np.arange(scenario.still_count)
    duration = scenario.duration + (0 if scenario.onward is None else STILL_PERIOD * len(scenario.onward))
    return delay + np.arange(max(round(duration * scenario.rate), 1)) * (1 / scenario.rate)
