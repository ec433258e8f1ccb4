"""The robot inside the bundle adjustment: each camera is where the robot and the mount put it, within their error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from handeye_ros.calibration.robot_noise import RobotNoise
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.timing import robot_poses, robot_velocities
from handeye_ros.model import rigid
from handeye_ros.model.lens import REFINABLE, Lens
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

# The unknowns that all views share, as they follow the cameras' in every vector and matrix.
LENS = slice(0, REFINABLE)
MOUNT = slice(REFINABLE, REFINABLE + 6)
TIME = slice(MOUNT.stop, MOUNT.stop + 1)
WORLD = slice(TIME.stop, TIME.stop + 6)
SCALE = slice(WORLD.stop, WORLD.stop + 1)
SHARED = SCALE.stop


@dataclass(frozen=True, eq=False)
class RobotPrior:
    """The mount and the robot's poses, as a prior for `sfm.adjust`.

    The scene frame is the base, or the effector for a fixed camera. The bundle's world has the scene's axes
    and unit, unless a board defines it; only then are `scene_from_world` and `scale` free.
    """

    keyframes: Sequence[Keyframe]
    fixed_camera: bool
    noise: RobotNoise
    parent_from_camera: Array
    stated_lens: Lens
    free: Array = field(default_factory=lambda: np.zeros(SHARED, bool))
    time_offset: float = 0.0
    scene_from_world: Array = field(default_factory=lambda: np.eye(4))
    scale: float = 1.0
    anchor: Array = field(default_factory=lambda: np.eye(4))  # the linear mount; it holds undetermined directions
    stiffness: Array = field(default_factory=lambda: np.zeros((SHARED, SHARED)))  # inverse covariance of `offsets`

    @cached_property
    def base_from_effector(self) -> Array:
        """The robot's poses (n, 4, 4) when the images were taken."""
        return robot_poses(self.keyframes, self.time_offset)

    def predicted(self) -> Array:
        """world_from_camera (n, 4, 4) by the robot and the mount alone."""
        scene_from_parent = rigid.invert(self.base_from_effector) if self.fixed_camera else self.base_from_effector
        world_from_camera = rigid.invert(self.scene_from_world) @ scene_from_parent @ self.parent_from_camera
        return rigid.scaled(world_from_camera, 1 / self.scale)

    def errors(self, bundle: Bundle) -> Array:
        """The steps (n, 6) from each reported pose of the effector to the one that the camera implies."""
        scene_from_parent = self._scene_from_camera(bundle) @ rigid.invert(self.parent_from_camera)
        implied = rigid.invert(scene_from_parent) if self.fixed_camera else scene_from_parent
        return rigid.step_between(self.base_from_effector, implied)

    def jacobians(self, bundle: Bundle) -> tuple[Array, Array]:
        """Derivatives of `errors`, while they are small, by their own camera (n, 6, 6) and the rest (n, 6, SHARED)."""
        camera = self._scene_from_camera(bundle)
        parent = camera @ rigid.invert(self.parent_from_camera)
        count, turn = len(camera), parent[:, :3, :3]
        by_scene_camera = _lever(parent[:, :3, 3] - camera[:, :3, 3])
        by_camera = by_scene_camera @ _rotating(self.scene_from_world[:3, :3]) * np.repeat([self.scale, 1.0], 3)
        from_origin = camera[:, :3, 3] - self.scene_from_world[:3, 3]
        by_shared = np.zeros((count, 6, SHARED))
        by_shared[:, :, MOUNT] = -by_scene_camera @ _rotating(turn)
        by_shared[:, :, WORLD] = by_scene_camera @ _lever(from_origin)
        by_shared[:, :3, SCALE.start] = from_origin
        if self.fixed_camera:
            inversion = -_rotating(np.swapaxes(turn, 1, 2)) @ _lever(-parent[:, :3, 3])
            by_camera, by_shared = inversion @ by_camera, inversion @ by_shared
        if self.free[TIME.start]:
            by_shared[:, :, TIME.start] = robot_velocities(self.keyframes, self.time_offset)
        return by_camera, by_shared

    def offsets(self, bundle: Bundle) -> Array:
        """How far the shared unknowns (SHARED,) are from what was assumed of them."""
        offsets = np.zeros(SHARED)
        offsets[LENS] = bundle.lens.parameters - self.stated_lens.parameters
        offsets[MOUNT] = rigid.step_between(self.anchor, self.parent_from_camera)
        offsets[TIME], offsets[SCALE] = self.time_offset, np.log(self.scale)
        return offsets

    def cost(self, bundle: Bundle) -> float:
        """The sum of squares, on the scale of the images' residuals."""
        offsets = self.offsets(bundle)
        assumed = self.noise.inflation**2 * offsets @ self.stiffness @ offsets
        return float((self.noise.whiten(self.errors(bundle).ravel()) ** 2).sum() + assumed)

    def normal_equations(self, bundle: Bundle) -> tuple[Array, Array]:
        """The Hessian and gradient over the cameras and the shared unknowns."""
        by_camera, by_shared = self.jacobians(bundle)
        count = len(by_camera)
        cameras = (self.noise.modes.T[:, None, :, None] * by_camera.transpose(1, 0, 2)).reshape(6 * count, -1)
        jacobian = np.hstack([cameras, self.noise.to_modes(by_shared.reshape(6 * count, -1))])
        jacobian *= self.noise.inflation / np.sqrt(self.noise.variances())[:, None]
        hessian, gradient = jacobian.T @ jacobian, self.noise.whiten(self.errors(bundle).ravel()) @ jacobian
        hessian[-SHARED:, -SHARED:] += self.noise.inflation**2 * self.stiffness
        gradient[-SHARED:] += self.noise.inflation**2 * self.stiffness @ self.offsets(bundle)
        return hessian, gradient

    def moved(self, step: Array) -> RobotPrior:
        """Itself after a step of the shared unknowns that follow the lens's."""
        step = np.concatenate([np.zeros(REFINABLE), step])
        return replace(
            self,
            parent_from_camera=rigid.perturb(self.parent_from_camera, step[MOUNT]),
            time_offset=self.time_offset + float(step[TIME.start]),
            scene_from_world=rigid.perturb(self.scene_from_world, step[WORLD]),
            scale=self.scale * float(np.exp(np.clip(step[SCALE.start], -1.0, 1.0))),
        )

    def over(self, keyframes: Sequence[Keyframe], reach: float | None = None) -> RobotPrior:
        """The same estimates, for other views or another reach of the robot's smooth error."""
        poses, old = robot_poses(keyframes, self.time_offset), self.noise
        noise = RobotNoise.over(poses, old.sigmas, old.inflation, reach or old.reach)
        return replace(self, keyframes=keyframes, noise=noise)

    def freeing(self, unknowns: slice, stiffness: Array | None = None) -> RobotPrior:
        """With these shared unknowns free as well, and held by this inverse covariance of their offsets."""
        free, whole = self.free.copy(), self.stiffness.copy()
        free[unknowns], whole[unknowns, unknowns] = True, 0.0 if stiffness is None else stiffness
        return replace(self, free=free, stiffness=whole)

    def holding(self, unknowns: slice) -> RobotPrior:
        """With these shared unknowns fixed where they are."""
        free = self.free.copy()
        free[unknowns] = False
        return replace(self, free=free)

    def _scene_from_camera(self, bundle: Bundle) -> Array:
        return self.scene_from_world @ rigid.scaled(bundle.world_from_camera, self.scale)


def _lever(arm: Array) -> Array:
    """Matrices (n, 6, 6) that carry a step of a rigid body to its point at `arm` (n, 3)."""
    matrix = np.tile(np.eye(6), (len(arm), 1, 1))
    matrix[:, :3, 3:] = -rigid.skew(arm)
    return matrix


def _rotating(rotation: Array) -> Array:
    """Matrices (..., 6, 6) that turn both halves of a step."""
    matrix = np.zeros((*rotation.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    return matrix
