"""An arm from a URDF, which differs from its description: in its joints' zeros and gains, its links and its play."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from handeye_ros.formats.robot.urdf import find_ends, read_urdf
from handeye_ros.model import rigid
from handeye_ros.model.arm import MOVING, parse_urdf
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.motion import Motion, shake
from handeye_ros.simulation.planning import Planner
from handeye_ros.simulation.scenario import OWN_ARM, Scenario
from handeye_ros.simulation.work import DOWN

_PLAN_RATE = 20.0  # poses a second that the plan passes through
_BACKLASH_RATE = 200.0
_ABOVE_TABLE = (0.15, 0.2)  # metres that keep a bare arm's flange clear: for its hand, and for a full motion
#: A first-order lag is the mean of the values so many time constants ago, with these weights.
_AGO, _LAG_WEIGHTS = np.polynomial.laguerre.laggauss(4)


class JointedArm:
    """Errors that would only be another base or another mount are left out, unless the scenario has `end_offsets`."""

    def __init__(self, scenario: Scenario, motion: Motion, start: float, end: float) -> None:
        """It follows the motion between two times."""
        self._scenario = scenario
        own = scenario.urdf in ('', OWN_ARM)
        self.description = read_urdf(Path(__file__).with_name(f'{OWN_ARM}.urdf') if own else scenario.urdf)
        arm = parse_urdf(self.description)
        self.chain = chain = arm.chain(*find_ends(arm, Settings()))
        #: The positions of the joints that do not move the effector, such as a gripper's.
        self.idle = {
            name: float(np.clip(0.0, *(joint.limits or (0.0, 0.0))))
            for name, joint in arm.joints.items()
            if joint.kind in MOVING and joint.mimic is None and name not in chain.inputs
        }
        self._turns = np.array([arm.joints[name].turns for name in chain.inputs])

        planner, centre = _planner(self.description, chain.base, chain.effector), motion.home[:3, 3]
        #: The share of a full-sized arm's length that it has, up to 1.
        self.scale = planner.scale
        #: The table stands wherever the arm looks at it best.
        self.base_from_scene = chain.forward(planner.home) @ rigid.invert(rigid.make(DOWN, centre))
        base_from_motion = self.base_from_scene
        if scenario.bare_arm or motion.work:  # but at work, the arm stands on it
            (cosine, *_), (sine, *_) = base_from_motion[:2]
            turn, middle = rigid.exp([0, 0, np.arctan2(sine, cosine)]), rigid.apply(base_from_motion, centre)
            self.base_from_scene = rigid.make(turn, (middle - turn @ centre) * [1, 1, 0])
            raised = 0.0 if motion.work else _ABOVE_TABLE[0] + _ABOVE_TABLE[1] * self.scale - centre[2]
            base_from_motion = self.base_from_scene @ rigid.make(np.eye(3), [0.0, 0.0, raised])
        times = np.arange(np.floor(start * _PLAN_RATE), end * _PLAN_RATE + 1) / _PLAN_RATE
        goals = motion.planned(times)
        goals[:, :3, 3] = centre + planner.scale * (goals[:, :3, 3] - centre)
        self._plan = CubicSpline(times, planner.follow(base_from_motion @ goals))

        #: A true position is gain * reported + offset; each is (k,).
        self.gains = 1 + _of_size(stream('gains', scenario.seed).normal(size=len(chain.inputs)), scenario.joint_gain)
        self.offsets = stream('offsets', scenario.seed).normal(size=len(chain.inputs)) * self._turns
        self.offsets[[0, -1]] = 0.0
        self.offsets = _of_size(self.offsets, np.radians(scenario.joint_offset))
        if scenario.end_offsets:
            ends = stream('end offsets', scenario.seed).normal(0, np.radians(scenario.joint_offset), 2)
            self.offsets[[0, -1]] = ends * self._turns[[0, -1]]
        sigmas = [[scenario.link_error_mm / 1000], [np.radians(scenario.link_error_deg)]]
        errors = stream('links', scenario.seed).normal(size=(len(chain.joints), 2, 3)) * sigmas
        errors[0] = 0.0
        errors[-1] -= np.outer(errors[-1] @ chain.joints[-1].axis, chain.joints[-1].axis)
        #: The true joints' origins (j, 6), as `KinematicChain.frames` takes them.
        self.corrections = errors.reshape(-1, 6)
        self._lag_times = np.arange(start, end, 1 / _BACKLASH_RATE) if scenario.backlash else np.zeros(1)
        self._lags = _lags(self._motors(self._lag_times), np.radians(scenario.backlash) / 2 * self._turns)

    def positions(self, times: Array) -> Array:
        """What the joints report (n, k) at the times (n,)."""
        return self._plan(times) + shake(self._scenario, times, len(self._turns)) * self._turns

    def frames(self, times: Array) -> tuple[Array, Array]:
        """The true base_from_joint (n, j, 4, 4) and base_from_effector (n, 4, 4)."""
        return self.chain.frames(self._true(times), self.corrections)

    def links(self, times: Array) -> Array:
        """The true base_from_link (n, j + 1, 4, 4) of the base, and of each moving joint's child."""
        chain, origins = self.chain, self.frames(times)[0]
        own = self._true(times) @ chain.coupling.T + chain.bias
        children = [origins[:, index] @ joint.motion(own[:, index]) for index, joint in enumerate(chain.joints)]
        return np.stack([np.tile(np.eye(4), (len(times), 1, 1)), *children], axis=1)

    def _true(self, times: Array) -> Array:
        lags = np.column_stack([np.interp(times, self._lag_times, lag) for lag in self._lags.T])
        return self.gains * self._motors(times) + self.offsets + lags

    def _motors(self, times: Array) -> Array:
        """Where the motors are (n, k). If the reports are commands, they follow those as a servo does."""
        if not self._scenario.commanded:
            return self.positions(times)
        earlier = (np.maximum(times - ago * self._scenario.commanded, self._plan.x[0]) for ago in _AGO)
        return np.tensordot(_LAG_WEIGHTS, [self.positions(each) for each in earlier], 1)


@lru_cache(maxsize=4)
def _planner(description: str, base: str, effector: str) -> Planner:
    arm = parse_urdf(description)
    return Planner(arm, arm.chain(base, effector))


def _of_size(errors: Array, rms: float) -> Array:
    """The errors (k,), scaled so that those that are not zero have this RMS."""
    return errors * (rms / np.sqrt(np.mean(errors[errors != 0] ** 2))) if errors.any() else errors


def _lags(motors: Array, play: Array) -> Array:
    """Each link's position less its motor's (n, k). A link stays put until its motor has crossed the play (k,)."""
    links = motors.copy()
    for index in range(1, len(links)):
        links[index] = np.minimum(np.maximum(links[index - 1], motors[index] - play), motors[index] + play)
    return links - motors
