"""Pick and place: the hand's path, the bracket that aims a wrist camera at the fingers, and the thing that is moved."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import Scenario

#: The rotation of a tool that looks straight down.
DOWN = np.diag([1.0, -1.0, -1.0])
#: The point between the fingertips, in the effector's frame, and its metres above the table in a grasp.
GRIP, GRIP_HEIGHT = np.array([0.0, 0.0, 0.13]), 0.015
#: Metres from the table's middle, along each axis, within which things are put down.
REACH = 0.14
#: Seconds into a cycle at which the hand looks about, is above the thing, on it, has closed, is above it again, is
#: above the new place, is down, has opened, and is above that again.
_KNOTS, _PERIOD = np.array([0.0, 1.4, 2.8, 3.4, 4.5, 6.0, 7.3, 7.9, 9.0]), 10.4
_HOVER = (0.1, 0.25)  # metres of the fingertips above the table
_TILT, _GRASP_TILT, _YAW = np.radians([20.0, 10.0, 45.0])
_BRACKET = rigid.make(rigid.exp([np.radians(-24.0), 0.0, 0.0]), [0.0, -0.075, 0.02])


def bracket(roll: Array) -> Array:
    """effector_from_camera (4, 4) beside the hand, on the side that a rotation (3, 3) about the flange's axis gives."""
    return rigid.make(roll, np.zeros(3)) @ _BRACKET


class Work:
    """One thing is picked up, put down elsewhere and picked up again. Poses are in a frame on the table's middle."""

    def __init__(self, scenario: Scenario) -> None:
        random, self._speed = stream('work', scenario.seed, scenario.take), scenario.speed

        def somewhere() -> Array:
            """x, y, z, two tilts and the yaw."""
            place, tilt = random.uniform(-REACH, REACH, 2), random.uniform(-_TILT, _TILT, 2)
            return np.array([*place, random.uniform(*_HOVER), *tilt, random.uniform(-_YAW, _YAW)])

        def above(grasp: Array) -> Array:
            return np.where(
                [1, 1, 0, 0, 0, 0], grasp, (somewhere() + grasp * [1, 1, 0, 1, 1, 1]) * [1, 1, 1, 0.7, 0.7, 0.5]
            )

        cycles, lying, knots = int(scenario.duration * self._speed / _PERIOD) + 2, np.zeros(2), [somewhere()]
        for _ in range(cycles):
            tilt, there = random.uniform(-_GRASP_TILT, _GRASP_TILT, 2), somewhere()
            pick = np.array([*lying, GRIP_HEIGHT, *tilt, random.uniform(-_YAW, _YAW)])
            lying = there[:2]
            place = np.array([*lying, GRIP_HEIGHT, *tilt, there[5]])
            knots += [somewhere(), above(pick), pick, pick, above(pick), above(place), place, place, above(place)]
        times = (_PERIOD * np.arange(cycles)[:, None] + _KNOTS) / self._speed
        self._path = PchipInterpolator(np.append(-2.0 / self._speed, times), knots)
        self._grip = times[:, [2, 3, 6, 7]].ravel(), np.tile([0.0, 1.0, 1.0, 0.0], cycles)
        #: The times (m, 2) at which the thing is taken and let go.
        self.holds = times[:, [3, 6]]

    def at(self, times: Array) -> Array:
        """The effector (n, 4, 4) at the times (n,)."""
        values = self._path(np.clip(times, self._path.x[0], self._path.x[-1]))
        rotation = rigid.exp(values[:, 3:] * [0, 0, 1]) @ rigid.exp(values[:, 3:] * [1, 1, 0]) @ DOWN
        return rigid.make(rotation, values[:, :3] - rotation @ GRIP)

    def closed(self, times: Array) -> Array:
        """How far the fingers have closed (n,), from 0 to 1."""
        return np.interp(times, *self._grip)

    def thing(self, times: Array, effector: Array, at_holds: Array) -> Array:
        """Where it is (n, 4, 4), given where the effector really is then (n, 4, 4) and at `holds` (m, 2, 4, 4)."""
        turn = np.searchsorted(self.holds.ravel(), times)
        states = [np.eye(4)]  # by turns where it lies, and how it sits in the hand
        for taken, released in at_holds[: turn.max() // 2 + 1]:
            in_hand = rigid.invert(taken) @ states[-1]
            (cosine, *_, x), (sine, *_, y) = (released @ in_hand)[:2]
            states += [in_hand, rigid.make(rigid.exp([0.0, 0.0, np.arctan2(sine, cosine)]), [x, y, 0.0])]
        poses = np.array(states)[turn]
        return np.where((turn % 2 == 1)[:, None, None], effector @ poses, poses)
