"""An imperfect arm: it is not quite where it is told to be, and its reports jitter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.motion import Motion
from handeye_ros.simulation.scenario import Scenario

#: Metres and radians of motion over which the kinematic error changes by about its own size.
_ERROR_LENGTHS = np.array([0.2, 0.2, 0.2, 0.6, 0.6, 0.6])
_WAVES = 24


class Robot:
    """Turns commanded poses into true ones and reported ones.

    The smooth error belongs to the robot: it has the stated size over the general motion, and varies less over a
    smaller one. Its mean over the recording is taken out, since that would only be another mount.
    """

    def __init__(self, scenario: Scenario, commanded: Array, base_from_scene: Array) -> None:
        """`commanded` (n, 4, 4) is base_from_effector at the images."""
        self._scenario = scenario
        self._size = np.repeat([scenario.robot_error_m, scenario.robot_error_rad], 3)
        self._jitter_share = 0.0 if scenario.jointed else scenario.robot_jitter_share  # TF follows from the joints
        random = stream('kinematics', scenario.seed)
        self._wave_numbers = random.normal(size=(6, _WAVES)) / _ERROR_LENGTHS[:, None]
        self._phases = random.uniform(0, 2 * np.pi, _WAVES)
        self._amplitudes = random.normal(size=(_WAVES, 6))
        general = Motion(
            replace(scenario, motion='general', take=0, speed=1.0, shake=0.0, stills=0, poses=None, onward=None)
        )
        self._home = base_from_scene @ general.home
        usual = base_from_scene @ general.at(np.linspace(0.0, 20.0, 200))
        variances = self._waves(usual).var(axis=0).reshape(2, 3).sum(axis=1)
        self._amplitudes *= self._size * np.sqrt((1 - self._jitter_share) / np.repeat(variances, 3))
        self._mean = self._waves(commanded).mean(axis=0)

    def actual(self, commanded: Array) -> Array:
        """Where the effector really is (n, 4, 4)."""
        error = self._waves(commanded) - self._mean
        if self._scenario.eye_in_hand:
            return commanded @ rigid.make(rigid.exp(error[:, 3:]), error[:, :3])
        return rigid.perturb(commanded, error)

    def reported(self, commanded: Array) -> Array:
        """Where the robot says that it is (n, 4, 4), in consecutive reports."""
        if self._scenario.frozen_tf:
            return np.tile(commanded[0], (len(commanded), 1, 1))
        jitter = stream('jitter', self._scenario.seed, self._scenario.take).normal(size=(len(commanded), 6))
        return rigid.perturb(commanded, jitter * self._size * np.sqrt(self._jitter_share / 3))

    def _waves(self, commanded: Array) -> Array:
        return np.sin(rigid.step_between(self._home, commanded) @ self._wave_numbers + self._phases) @ self._amplitudes
