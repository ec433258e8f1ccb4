"""Where the camera is mounted, and how the arm is told to move."""

from __future__ import annotations

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scene import TABLE_CENTRE
from handeye_ros.simulation.work import DOWN, GRIP, GRIP_HEIGHT, Work, bracket

#: Metres from the camera to what it looks at, in the middle of the motion.
DISTANCE = 0.5
#: Seconds from one still to the next, and how many of them the arm rests on each side of a still.
STILL_PERIOD = 2.0
_REST = 0.7
_TRAVEL = 1.7  # seconds to an onward pose, out of a STILL_PERIOD
_STOP_AND_GO_PERIOD = 2.5  # seconds; the arm rests for two fifths of each
_SHAKE_HERTZ, _SHAKE_WAVES = (2.0, 6.0), 12
_ASKEW = 0.1  # a bracket is off its drawing by this share of a random mount
_TILT, _ROLL = np.radians(25.0), np.radians(40.0)


class Motion:
    """The mount, and the commanded base_from_effector at any time.

    Motions are laid out for the tool: the camera, or the object that a fixed camera watches. Its z points down.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        random = stream('mount', scenario.seed)
        tilt = rigid.exp([*random.uniform(-0.2, 0.2, 2), 0.0])
        roll = rigid.exp([0.0, 0.0, random.uniform(-np.pi, np.pi)])
        offset = random.uniform([-0.08, -0.08, 0.03], [0.08, 0.08, 0.12])
        self.effector_from_tool = rigid.make(roll @ tilt, offset)
        base_from_tool = rigid.make(DOWN @ roll @ tilt, np.add(TABLE_CENTRE, [0.0, 0.0, DISTANCE]))
        if scenario.motion != 'scara':  # whose flange stays level, so that its camera looks askew
            base_from_tool[:3, :3] = DOWN @ roll
        #: base_from_effector (4, 4) in the middle of the motion.
        self.home = base_from_tool @ rigid.invert(self.effector_from_tool)
        self.work = Work(scenario) if scenario.motion == 'pick_place' else None
        if self.work:  # whose home is at a grasp
            self.effector_from_tool = bracket(roll) @ rigid.make(rigid.exp(_ASKEW * rigid.log(tilt)), _ASKEW * offset)
            self.home = rigid.make(DOWN, TABLE_CENTRE + GRIP + [0.0, 0.0, GRIP_HEIGHT])
        self.parent_from_camera = self.effector_from_tool
        if not scenario.eye_in_hand:
            view = DOWN @ rigid.exp([*random.uniform(-0.25, 0.25, 2), random.uniform(-1.0, 1.0)])
            self.parent_from_camera = rigid.make(view, base_from_tool[:3, 3] - DISTANCE * view[:, 2])

        random = stream('motion', scenario.seed, scenario.take)
        # Each of the six axes has a pace of its own, or two of them would move as one.
        slow = 0.09 + 0.022 * random.permutation(6) + random.uniform(0, 0.008, 6)
        self._hertz = scenario.speed * np.array([slow, random.uniform(0.25, 0.4, 6)])
        self._phases = random.uniform(0, 2 * np.pi, (2, 6))
        self._stills = None if scenario.poses is None else np.asarray(scenario.poses, dtype=float)
        if self._stills is None and scenario.stills:
            spread = np.column_stack([random.permutation(scenario.stills) for _ in range(6)])
            self._stills = self._pose(2 * (spread + random.uniform(size=spread.shape)) / scenario.stills - 1)

    def at(self, times: Array) -> Array:
        """base_from_effector (n, 4, 4) at times (n,), in seconds from the first image."""
        if not self._scenario.shake:
            return self.planned(times)
        return self.planned(times) @ rigid.make(rigid.exp(shake(self._scenario, times, 3)), np.zeros(3))

    def planned(self, times: Array) -> Array:
        """The same, with a steady hand."""
        if self._stills is not None:
            return _visit(self._stills, times - _REST, STILL_PERIOD - 2 * _REST)
        end, onward = self._scenario.duration, self._scenario.onward
        if onward is None:
            return self._jog(times)
        later = _visit(np.concatenate([self._jog(np.array([end])), onward]), times - end, _TRAVEL)
        return np.where((times > end)[:, None, None], later, self._jog(times))

    def _jog(self, times: Array) -> Array:
        if self.work:
            return rigid.make(np.eye(3), TABLE_CENTRE) @ self.work.at(times)
        if self._scenario.motion == 'stop_and_go':
            times = 0.6 * _STOP_AND_GO_PERIOD * _with_rests(times, _STOP_AND_GO_PERIOD, 0.6 * _STOP_AND_GO_PERIOD)
        waves = np.sin(2 * np.pi * self._hertz * times[:, None, None] + self._phases)
        return self._pose(0.85 * waves[:, 0] + 0.15 * waves[:, 1])

    def _pose(self, axes: Array) -> Array:
        """base_from_effector (n, 4, 4) for six joystick axes (n, 6), each from -1 to 1."""
        shift, turn = axes[:, :3], axes[:, 3:]
        extent = 1.0 if self._scenario.eye_in_hand else 0.7  # a held object must stay in view
        kind = self._scenario.motion
        if kind == 'still':
            return np.tile(self.home, (len(axes), 1, 1))
        if kind == 'pan_tilt':
            pan, tilt = (rigid.exp(turn * axis * _TILT * extent) for axis in np.eye(3)[:2])
            return self.home @ rigid.make(pan @ tilt, np.zeros(3))
        if kind in ('scara', 'gantry'):
            spin = turn * [0.0, 0.0, _ROLL if kind == 'scara' else 0.0]
            return rigid.perturb(self.home, np.hstack([shift * [0.12, 0.12, 0.08] * extent, spin]))
        if kind == 'small':
            rotation, position = rigid.exp(turn * np.radians(5.0)), shift * 0.01
        else:
            rotation = rigid.exp(turn * [_TILT, _TILT, 0.0]) @ rigid.exp(turn * [0.0, 0.0, _ROLL])
            lean = (np.array([0.0, 0.0, 1.0]) - rotation[:, :, 2]) * self._scenario.eye_in_hand
            # A person who tilts the camera also moves it a little the other way, to keep the scene in view.
            position = DISTANCE * lean if kind == 'orbit' else 0.12 * lean + shift * [0.09, 0.09, 0.1] * extent
        return (
            self.home @ self.effector_from_tool @ rigid.make(rotation, position) @ rigid.invert(self.effector_from_tool)
        )


def shake(scenario: Scenario, times: Array, axes: int) -> Array:
    """Radians (n, axes) by which a guiding hand turns each axis at the times (n,)."""
    random = stream('shake', scenario.seed, scenario.take)
    hertz = random.uniform(*_SHAKE_HERTZ, (axes, _SHAKE_WAVES))
    phases = random.uniform(0, 2 * np.pi, hertz.shape)
    waves = np.sin(2 * np.pi * hertz * times[:, None, None] + phases).sum(axis=2)
    return waves * np.radians(scenario.shake) * np.sqrt(2 / _SHAKE_WAVES / axes)


def _visit(poses: Array, times: Array, moving: float) -> Array:
    """Poses (n, 4, 4) at the times (n,), on a way that leaves for the next of `poses` (m, 4, 4) every STILL_PERIOD."""
    return rigid.interpolate(np.arange(len(poses), dtype=float), poses, _with_rests(times, STILL_PERIOD, moving))


def _with_rests(times: Array, period: float, moving: float) -> Array:
    """Progress that rises smoothly by one in the first `moving` seconds of each period, and then rests."""
    whole, part = np.divmod(times, period)
    fraction = np.minimum(part / moving, 1.0)
    return whole + fraction * fraction * (3 - 2 * fraction)
