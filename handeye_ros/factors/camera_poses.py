"""Each view's camera, as a function of the robot and the mount.

    t        = stamp - time_offset[clock] + jitter[view]
    effector = base_from_effector(t; the arm's corrections), moved by error[view]
    camera   = effector @ mount              on the wrist
             = inverse(effector) @ mount     fixed, and watching what the arm holds
             = mount                         fixed, and watching what the wrist camera sees

That is the camera in the scene. The points' world is the scene shifted to the cameras, or a board's own frame.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from handeye_ros.factors.kinematics import Kinematics
from handeye_ros.factors.robot_error import ROBOT_ERROR, with_error
from handeye_ros.model import rigid
from handeye_ros.model.path import RobotPath
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Poses
from handeye_ros.optimize.problem import Jacobian, Values

#: Steps (cameras, 6) from `mounts`; seconds (clocks, 1) and (n, 1); steps (scenes, 6) from `worlds`; and the logarithm
#: (1, 1) of the metres in the world's unit.
MOUNT, TIME_OFFSET, JITTER, WORLD, SCALE = 'mount', 'time offset', 'jitter', 'world', 'scale'
#: Seconds each way over which the path is differentiated: for the clock, and for the rows, which span about this.
_TICK, _HALF_READOUT = 1e-4, 0.01


@dataclass(frozen=True, eq=False)
class CameraPoses:
    """The derivation of world_from_camera (n, 4, 4)."""

    path: RobotPath
    moments: Array  # (n,) each view's time on its path, with no offset and no jitter
    camera: Array  # (n,) index into `mounts`
    clock: Array  # (n,) index into the time offsets
    scene: Array  # (n,) index into `worlds`
    mounts: Array  # (cameras, 4, 4) parent_from_camera
    worlds: Array  # (scenes, 4, 4) scene_from_world
    held: bool = False  # the scene is what the arm holds
    still: Array | None = None  # (n,) the views whose camera stands in the scene
    kinematics: Kinematics | None = None

    def times(self, values: Values) -> Array:
        """When each view's middle row was exposed (n,), on its path."""
        return self.moments - values[TIME_OFFSET][self.clock, 0] + values[JITTER][:, 0]

    def effector(self, values: Values, delays: Array) -> Array:
        """base_from_effector (n, j, 4, 4) by the corrected arm alone, so long (j,) or (n, j) after each view."""
        times = self.times(values)[:, None] + delays
        poses = self.path.poses(times)
        if self.kinematics is None or self.path.joints is None or self.path.directions is None:
            return poses
        return self.kinematics.correction(values, self.path.joints.at(times), self.path.directions) @ poses

    def at(self, values: Values, delays: Array) -> Array:
        """world_from_camera (n, j, 4, 4), so long (j,) or (n, j) after each view."""
        return self._chain(values, self.effector(values, delays))[-1]

    def motion(self, values: Values) -> Array:
        """Each camera's velocity and acceleration (n, 2, 6), in its own axes."""
        poses = self.at(values, _HALF_READOUT * np.array([0.0, -1.0, 1.0]))
        before, after = rigid.step_between(np.eye(4), rigid.invert(poses[:, :1]) @ poses[:, 1:]).transpose(1, 0, 2)
        return np.stack([(after - before) / (2 * _HALF_READOUT), (after + before) / _HALF_READOUT**2], axis=1)

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Poses, dict[str, Jacobian]]:
        around = self.effector(values, _TICK * np.array([0.0, -1.0, 1.0] if wanted else [0.0]))
        effector, parent, camera, world, poses = (each[:, 0] for each in self._chain(values, around[:, :1]))
        if not wanted:
            return Poses(poses), {}
        views, errors = np.arange(len(poses)), values[ROBOT_ERROR]
        to_world = rigid.turning(np.swapaxes(world[:, :3, :3], 1, 2))
        to_world[:, :3] *= np.exp(-values[SCALE].item())
        by_effector = to_world @ rigid.lever(camera[:, :3, 3] - parent[:, :3, 3])
        if self.held:
            by_effector = -by_effector @ rigid.turning(parent[:, :3, :3]) @ rigid.lever(-effector[:, :3, 3])
        if self.still is not None:
            by_effector[self.still] = 0.0
        by_reported = by_effector.copy()
        by_reported[:, :, 3:] = by_effector[:, :, 3:] @ rigid.exp(errors[:, 3:])
        by_time = by_reported @ rigid.step_between(around[:, 1], around[:, 2])[..., None] / (2 * _TICK)
        by_world = -to_world @ rigid.lever(camera[:, :3, 3] - world[:, :3, 3])
        slopes: dict[str, tuple[Array, Array | None]] = {
            MOUNT: (
                to_world @ rigid.turning(parent[:, :3, :3]) @ rigid.further_step(values[MOUNT])[self.camera],
                self.camera,
            ),
            TIME_OFFSET: (-by_time, self.clock),
            JITTER: (by_time, views),
            ROBOT_ERROR: (by_effector @ rigid.further_step(errors), views),
            WORLD: (by_world @ rigid.further_step(values[WORLD])[self.scene], self.scene),
            SCALE: (np.pad(-poses[:, :3, 3:], ((0, 0), (0, 3), (0, 0))), None),
        }
        if self.kinematics and self.path.joints and self.path.directions is not None:
            positions = self.path.joints.at(self.times(values)[:, None])[:, 0]
            by_arm = self.kinematics.slopes(values, positions, self.path.directions, around[:, 0, :3, 3])
            slopes |= {name: (by_reported @ each, None) for name, each in by_arm.items()}
        found = {name: Jacobian(each.transpose(1, 2, 0), index) for name, (each, index) in slopes.items()}
        return Poses(poses), {name: each for name, each in found.items() if name in wanted}

    def _chain(self, values: Values, reported: Array) -> tuple[Array, Array, Array, Array, Array]:
        """base_from_effector, then the parent, the camera and the world in the scene, and world_from_camera."""
        effector = with_error(reported, values[ROBOT_ERROR])
        parent = rigid.invert(effector) if self.held else effector
        if self.still is not None:
            parent = np.where(self.still[:, None, None, None], np.eye(4), parent)
        camera = parent @ rigid.perturb(self.mounts, values[MOUNT])[self.camera, None]
        world = rigid.perturb(self.worlds, values[WORLD])[self.scene, None]
        poses = rigid.scaled(rigid.invert(world) @ camera, np.exp(-values[SCALE].item()))
        return effector, parent, camera, world, poses
