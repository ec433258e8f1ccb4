"""Each camera among the points that it sees. Cameras and points ride on links.

    camera = base_from_link[the camera's link] @ mount
    world  = base_from_link[the points' link] @ link_from_world
    pose   = inverse(world) @ camera, in the world's unit

A *sight* is one view of the points on one link. The world is the points' own frame: a board's, or the link's shifted to
the cameras.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from handeye_ros.factors.arm import MovingArm
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Poses
from handeye_ros.optimize.problem import Jacobian, Values
from handeye_ros.unknowns.cell import BASE, Camera
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.scene import SCALE, WORLD

#: Seconds each way over which a camera's motion is taken for its rows, which span about this.
_HALF_READOUT = 0.01


@dataclass(frozen=True, eq=False)
class CameraPoses:
    """The derivation of world_from_camera (s, 4, 4) for s sights."""

    arm: MovingArm
    cameras: tuple[Camera, ...]
    worlds: Array  # (scenes, 4, 4) link_from_world
    view: Array  # (s,) index into the arm's views
    camera: Array  # (s,) index into `cameras`
    scene: Array  # (s,) index into `worlds`
    link: Array  # (s,) that the points ride on

    @staticmethod
    def of_one(arm: MovingArm, camera: Camera, world: Array, link: int) -> CameraPoses:
        """One camera, which sees one world on this link in every view."""
        first = np.zeros(len(arm.moments), int)
        return CameraPoses(arm, (camera,), world[None], np.arange(len(first)), first, first, first + link)

    @cached_property
    def _links(self) -> tuple[list[int], Array]:
        """The links that take part, and the index (2, s) into them of each sight's camera and of its points."""
        own = np.array([camera.link for camera in self.cameras])[self.camera]
        links, index = np.unique(np.append(own, self.link), return_inverse=True)
        return links.tolist(), index.reshape(2, -1)

    @property
    def still(self) -> Array:
        """Which sights (s,) are of the camera's own link, and so never change."""
        return np.equal(*self._links[1])

    def at(self, values: Values, delays: Array) -> Array:
        """world_from_camera (s, j, 4, 4), so long (j,) or (n, j) after each view."""
        return self._chain(values, self.arm.at(values, self._links[0], delays))[-1]

    def motion(self, values: Values) -> Array:
        """Each camera's velocity and acceleration (s, 2, 6) among its points, in its own axes."""
        poses = self.at(values, _HALF_READOUT * np.array([0.0, -1.0, 1.0]))
        before, after = rigid.step_between(np.eye(4), rigid.invert(poses[:, :1]) @ poses[:, 1:]).transpose(1, 0, 2)
        return np.stack([(after - before) / (2 * _HALF_READOUT), (after + before) / _HALF_READOUT**2], axis=1)

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Poses, dict[str, Jacobian]]:
        links, index = self._links
        base_from_link, by_arm = self.arm.evaluate(values, links, wanted)
        camera, world, poses = (each[:, 0] for each in self._chain(values, base_from_link[:, :, None]))
        if not wanted:
            return Poses(poses), {}
        to_world = rigid.turning(np.swapaxes(world[:, :3, :3], 1, 2))
        to_world[:, :3] *= np.exp(-values[SCALE].item())
        own, theirs = base_from_link[index, self.view]

        def carried(frame: Array) -> Array:
            return to_world @ rigid.lever(camera[:, :3, 3] - frame[:, :3, 3])

        by_world = -carried(world) @ rigid.turning(theirs[:, :3, :3]) @ rigid.further_step(values[WORLD])[self.scene]
        by_mount = to_world @ rigid.turning(own[:, :3, :3]) @ rigid.further_step(values[MOUNT])[self.camera]
        slopes: dict[str, tuple[Array, Array | None]] = {
            MOUNT: (by_mount, self.camera),
            WORLD: (by_world, self.scene),
            SCALE: (np.pad(-poses[:, :3, 3:], ((0, 0), (0, 3), (0, 0))), None),
        }
        sides = [
            (sign * carried(frame), rows)
            for sign, frame, rows in zip((1, -1), (own, theirs), index, strict=True)
            if sign > 0 or (self.link != BASE).any()
        ]
        for name, (each, items) in by_arm.items():
            total = np.sum([carry @ each[rows, self.view] for carry, rows in sides], axis=0)
            slopes[name] = total, None if items is None else items[self.view]
        found = {name: Jacobian(each.transpose(1, 2, 0), items) for name, (each, items) in slopes.items()}
        return Poses(poses), {name: each for name, each in found.items() if name in wanted}

    def _chain(self, values: Values, base_from_link: Array) -> tuple[Array, Array, Array]:
        """The camera and the world in the base, and world_from_camera, each (s, j, 4, 4)."""
        own, theirs = base_from_link[self._links[1], self.view]
        mounts = rigid.perturb(np.array([camera.mount for camera in self.cameras]), values[MOUNT])
        camera = own @ mounts[self.camera, None]
        world = theirs @ rigid.perturb(self.worlds, values[WORLD])[self.scene, None]
        return camera, world, rigid.scaled(rigid.invert(world) @ camera, np.exp(-values[SCALE].item()))
