"""The arm's joints as guidance needs them: which poses they can take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from handeye_ros.calibration.arm import arm_of, chain_of, positions_at
from handeye_ros.model import rigid
from handeye_ros.model.arm import Joint, KinematicChain
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Metres that count as much as a radian in the distance between two poses.
_LEVER = 0.3
_IK_STEPS = 6
#: Keeps the steps of the inverse kinematics short near a singularity.
_IK_DAMPING = 1e-3


@dataclass(frozen=True, eq=False)
class JointSpace:
    """A chain, and the positions in which it has been seen."""

    chain: KinematicChain
    inputs: tuple[Joint, ...]
    visited: Array  # (n, k)

    @cached_property
    def limits(self) -> Array:
        """The least and the greatest positions (2, k): the URDF's, or as far as the arm has been."""
        stated = np.array([joint.limits or (-np.inf, np.inf) for joint in self.inputs]).T
        return np.array([np.minimum(stated[0], self.visited.min(0)), np.maximum(stated[1], self.visited.max(0))])

    def jacobian(self, positions: Array) -> tuple[Array, Array]:
        """base_from_effector (n, 4, 4) at positions (n, k), and its steps (n, 6, k) as in rigid.perturb."""
        origins, poses = self.chain.frames(positions)
        axes = np.einsum('njab,jb->nja', origins[..., :3, :3], [joint.axis for joint in self.chain.joints])
        turns = np.array([joint.turns for joint in self.chain.joints])[:, None]
        shifts = np.where(turns, np.cross(axes, poses[:, None, :3, 3] - origins[..., :3, 3]), axes)
        return poses, np.swapaxes(np.concatenate([shifts, axes * turns], axis=2), 1, 2) @ self.chain.coupling

    def nearest(self, goals: Array) -> tuple[Array, Array]:
        """The positions (n, k) that come nearest to poses (n, 4, 4), from those visited, and their own poses."""
        scale = np.repeat([1 / _LEVER, 1.0], 3)
        known, wanted = (
            (poses[:, :3] * [0.7, 0.7, 0.7, 1 / _LEVER]).reshape(-1, 12) for poses in (self._visited_poses, goals)
        )
        positions = self.visited[np.argmin((known**2).sum(axis=1) - 2 * wanted @ known.T, axis=1)]
        for _ in range(_IK_STEPS):
            poses, slopes = self.jacobian(positions)
            gaps = rigid.step_between(poses, goals) * scale
            if np.abs(gaps).max(initial=0.0) < 1e-3:
                return positions, poses
            across = np.swapaxes(slopes * scale[:, None], 1, 2)
            normal = across @ np.swapaxes(across, 1, 2) + _IK_DAMPING * np.eye(len(self.inputs))
            step = np.linalg.solve(normal, across @ gaps[..., None])[..., 0]
            positions = np.clip(positions + np.clip(step, -0.5, 0.5), *self.limits)
        return positions, self.chain.forward(positions)

    @cached_property
    def _visited_poses(self) -> Array:
        return self.chain.forward(self.visited)


def joint_space(keyframes: Sequence[Keyframe], rig: Rig, settings: Settings) -> JointSpace | None:
    """The joints at the views that have them; None unless they and the URDF account for the robot's poses."""
    jointed = [
        view
        for view in keyframes
        if view.joints and keyframes[-1].joints and view.joints.names == keyframes[-1].joints.names
    ]
    if (chain := chain_of(jointed, rig, settings)[0]) is None:
        return None
    joints = arm_of(rig.robot_description).joints
    return JointSpace(chain, tuple(joints[name] for name in chain.inputs), positions_at(jointed, chain))
