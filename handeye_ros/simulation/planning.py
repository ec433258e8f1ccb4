"""Joint positions that follow a tool's motion as nearly as an arm can, whatever its joints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.arm import Arm, KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream

_STARTS, _CANDIDATES, _PROBES = 200, 60, 16
_STEPS = 25
_LONGEST_STEP = 0.4  # radians
#: Each radian away from the start costs as much as this many radians of error. It tames singular and redundant arms.
#: An arm with fewer than six joints needs more, or it flails after the poses that it cannot take.
_PULL, _SHORT_PULL, _FIRMEST_PULL = 0.02, 0.3, 1.0
#: A joint jerks if it accelerates this many times harder than the tool is meant to.
_JERK = 10.0
#: A radian of error counts as much as this share of the arm's length.
_LEVER = 0.3
#: Metres of arm for which the tool's motions are laid out. A shorter arm travels less, and turns as much.
_FULL_LENGTH = 1.0
#: The largest steps from the home that they take, in metres and radians.
_EXTENT = np.array([0.17, 0.17, 0.1, 0.45, 0.45, 0.6])
#: The home should be this far ahead of the base and above it, as shares of the arm's length.
_CLEARANCE = (0.25, 0.1)
#: In judging a home, a radian that a joint travels counts as this many radians of error.
_EFFORT = 0.15
#: A joint eases to a stop in this outer share of each half of its range.
_CUSHION = 0.1


class Planner:
    """Least-squares inverse kinematics, about a home from which the effector looks down and moves freely."""

    def __init__(self, arm: Arm, chain: KinematicChain) -> None:
        self._chain = chain
        joints = [arm.joints[name] for name in chain.inputs]
        low, high = np.array([joint.limits or (-np.pi, np.pi) for joint in joints]).T
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        travel = sum(half for joint, half in zip(joints, self._half, strict=True) if not joint.turns)
        self._length = max(float(np.linalg.norm(chain.between[1:, :3, 3], axis=1).sum() + travel), 0.1)
        #: The share of a motion's travel that suits this arm.
        self.scale = min(self._length / _FULL_LENGTH, 1.0)
        lever = _LEVER * self._length
        self._weights = np.repeat([1 / lever, 1.0], 3)
        self._units = np.array([1.0 if joint.turns else lever for joint in joints])
        self._pull = _PULL if len(joints) >= 6 else _SHORT_PULL
        #: The positions (k,) in the middle of the motion.
        self.home = self._find_home()

    def follow(self, base_from_effector: Array) -> Array:
        """The positions (n, k) for the evenly spaced poses (n, 4, 4) of a motion about the home.

        They stay within the joints' limits, and follow more loosely where following closely would take a jerk.
        """
        start, pull = np.tile(self.home, (len(base_from_effector), 1)), self._pull
        steps = rigid.step_between(base_from_effector[:-1], base_from_effector[1:]) * self._weights
        allowed = _JERK * np.abs(np.diff(steps, axis=0)).max() + 1e-6
        while True:
            positions = self._follow(start, base_from_effector, pull)
            if pull > _FIRMEST_PULL or np.abs(np.diff(positions / self._units, 2, axis=0)).max() < allowed:
                return positions
            pull *= 2.5

    def _follow(self, start: Array, base_from_effector: Array, pull: float) -> Array:
        positions = self._solve(start, lambda poses: rigid.step_between(poses, base_from_effector), np.ones(6), pull)
        share = (positions - self._middle) / self._half
        excess = np.maximum(np.abs(share) - (1 - _CUSHION), 0.0)
        return positions - np.sign(share) * self._half * (excess - _CUSHION * np.tanh(excess / _CUSHION))

    def _find_home(self) -> Array:
        """Of many places from which the effector looks down, the one around which the arm follows best."""

        def from_down(poses: Array) -> Array:
            """The step that points the effector down, in the plane of the base's x and z."""
            return np.hstack([-poses[:, :3, 3], np.cross(poses[:, :3, 2], [0.0, 0.0, -1.0])])

        spread = stream('home').uniform(-0.8, 0.8, (_STARTS, len(self._half)))
        found = self._solve(self._middle + spread * self._half, from_down, np.array([0, 0.3, 0, 1, 1, 0]), _PULL)
        poses = self._chain.forward(found)
        cramped = np.maximum(_CLEARANCE - poses[:, [0, 2], 3] / self._length, 0.0).sum(axis=1)
        beyond = np.maximum(np.abs(found - self._middle) / self._half - (1 - _CUSHION), 0.0).sum(axis=1)
        costs = cramped + beyond + poses[:, 2, 2]
        best = np.argsort(costs)[:_CANDIDATES]
        steps = stream('probes').choice([-0.7, 0.7], (_PROBES, 6)) * _EXTENT * np.repeat([self.scale, 1.0], 3)
        starts, goals = (
            np.repeat(found[best], _PROBES, axis=0),
            rigid.perturb(poses[best, None], steps).reshape(-1, 4, 4),
        )
        ends = self._follow(starts, goals, self._pull)
        missed = rigid.step_between(self._chain.forward(ends), goals) * self._weights
        strain = np.linalg.norm(np.hstack([missed, _EFFORT * (ends - starts) / self._units]), axis=1)
        return found[best[np.argmin(costs[best] + strain.reshape(-1, _PROBES).max(axis=1))]]

    def _solve(self, start: Array, error_of: Callable[[Array], Array], mask: Array, pull: float) -> Array:
        """Gauss-Newton from each start (n, k), on the entries of a step (n, 6) that `mask` (6,) weights."""
        positions = start.copy()
        for _ in range(_STEPS):
            poses, jacobians = self._linearise(positions)
            transposed = np.swapaxes(jacobians * mask[:, None], 1, 2)
            gradient = (transposed @ (error_of(poses) * self._weights * mask)[:, :, None])[:, :, 0]
            gradient += pull**2 * (start - positions) / self._units
            # Damping by the gradient's size keeps the steps stable where a pose is out of the arm's range.
            damping = pull**2 + np.linalg.norm(gradient, axis=1) / _LONGEST_STEP
            normal = transposed @ np.swapaxes(transposed, 1, 2) + damping[:, None, None] * np.eye(start.shape[1])
            positions += np.linalg.solve(normal, gradient[:, :, None])[:, :, 0] * self._units
        return positions

    def _linearise(self, positions: Array) -> tuple[Array, Array]:
        """base_from_effector (n, 4, 4), and its weighted steps (n, 6, k) for a unit of each joint."""
        chain = self._chain
        origins, poses = chain.frames(positions)
        axes = np.einsum('njab,jb->nja', origins[:, :, :3, :3], [joint.axis for joint in chain.joints])
        turning = np.concatenate([np.cross(axes, poses[:, None, :3, 3] - origins[:, :, :3, 3]), axes], axis=2)
        sliding = np.concatenate([axes, np.zeros_like(axes)], axis=2)
        steps = np.where(np.array([joint.turns for joint in chain.joints])[:, None], turning, sliding)
        return poses, np.swapaxes(steps * self._weights, 1, 2) @ chain.coupling * self._units
