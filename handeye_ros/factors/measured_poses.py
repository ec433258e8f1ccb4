"""A camera's poses in its own world, as a marker's tracker, odometry or a reconstruction measured them.

    effector  = base_from_effector(stamp - time_offset; the arm's corrections), moved by the robot's smooth error
    camera    = effector @ mount  on the wrist,  inverse(effector) @ mount  fixed
    predicted = inverse(anchor) @ camera, in the camera's own unit
    residual  = whitened log(inverse(predicted) @ measured)

The anchor is the world. Where the poses drift, it is the camera before, and what is measured is the step from that.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from handeye_ros.factors.camera_poses import MOUNT, SCALE, TIME_OFFSET, WORLD
from handeye_ros.factors.kinematics import Kinematics
from handeye_ros.factors.robot_error import ROBOT_ERROR, with_error
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Jacobian, Values

#: The block (m, 6) of what noise adds to each residual, in a problem that learns the noise.
POSE_ERROR = 'pose error'


@dataclass(frozen=True, eq=False)
class MeasuredPoses:
    """n poses in order. There is a residual for each, or with no `world` for each step to the next."""

    base_from_effector: Array  # (n, 4, 4)
    world_from_camera: Array  # (n, 4, 4)
    mount: Array  # (4, 4) parent_from_camera, which moves by basis @ the block (1, k)
    basis: Array  # (6, k)
    world: Array | None  # (4, 4) scene_from_world
    interpolation: Array  # (n, j) the weights of the robot's errors at j poses, which are the block (1, 6 j)
    velocities: Array  # (n, 6) of the effector, as steps of rigid.perturb per second
    held: bool = False  # the camera is fixed, and its world is what the arm holds
    kinematics: Kinematics | None = None
    joints: Array | None = None  # (n, inputs) as reported
    whitener: Array | None = None  # the Cholesky factor of the residuals' covariance, in LAPACK's lower band form
    loss_width: float = np.inf

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        cameras, slopes = self._cameras(values, wanted)
        if self.world is None:
            predicted = rigid.invert(cameras[:-1]) @ cameras[1:]
            measured = rigid.invert(self.world_from_camera[:-1]) @ self.world_from_camera[1:]
            carry = adjoint(rigid.invert(predicted))
            slopes = {name: each[1:] - carry @ each[:-1] for name, each in slopes.items()}
        else:
            world = rigid.perturb(self.world, values[WORLD][0])
            predicted, measured = rigid.invert(world) @ cameras, self.world_from_camera
            slopes[WORLD] = -adjoint(rigid.invert(predicted)) @ _own_axes(world) @ rigid.further_step(values[WORLD][0])
        slopes[SCALE] = np.pad(rigid.invert(predicted)[:, :3, 3:], ((0, 0), (0, 3), (0, 0)))
        unit = np.exp(-values[SCALE].item())
        residuals = _twists(rigid.invert(rigid.scaled(predicted, unit)) @ measured)
        found = {}
        if wanted:
            bracket = _brackets(residuals)
            by_twist = -(np.eye(6) - bracket / 2.0 + bracket @ bracket / 12.0) * np.repeat([unit, 1.0], 3)
            found = {name: Jacobian(self._whiten(by_twist @ each)) for name, each in slopes.items() if name in wanted}
        return self._whiten(residuals[..., None])[:, 0], found

    def place(self, values: Values) -> tuple[Array, Array]:
        """The cameras in the scene (n, 4, 4), and their twists (n, 6, 6) for steps of the effector."""
        effector = with_error(self._reported(values)[1], self._errors(values))
        return self._on(effector, rigid.perturb(self.mount, self.basis @ values[MOUNT][0]))

    def _errors(self, values: Values) -> Array:
        return self.interpolation @ values[ROBOT_ERROR].reshape(-1, 6)

    def _reported(self, values: Values) -> tuple[Array, Array]:
        """What the corrected arm changes (n, 4, 4), and base_from_effector after that, at the right moment."""
        poses = rigid.perturb(self.base_from_effector, -values[TIME_OFFSET].item() * self.velocities)
        if self.kinematics is None or self.joints is None:
            return np.eye(4), poses
        correction = self.kinematics.correction(values, self.joints[:, None], np.zeros_like(self.joints))[:, 0]
        return correction, correction @ poses

    def _on(self, effector: Array, mount: Array) -> tuple[Array, Array]:
        in_base = np.broadcast_to(mount, effector.shape) if self.held else effector @ mount
        by_effector = _own_axes(in_base) @ rigid.lever(in_base[:, :3, 3] - effector[:, :3, 3])
        return (rigid.invert(effector) @ mount, -by_effector) if self.held else (in_base, by_effector)

    def _cameras(self, values: Values, wanted: Collection[str]) -> tuple[Array, dict[str, Array]]:
        """The cameras in the scene (n, 4, 4), and the derivatives (n, 6, size) of their twists."""
        (correction, reported), errors = self._reported(values), self._errors(values)
        step = self.basis @ values[MOUNT][0]
        mount = rigid.perturb(self.mount, step)
        cameras, by_effector = self._on(with_error(reported, errors), mount)
        if not wanted:
            return cameras, {}
        by_mount = _own_axes(mount) @ rigid.further_step(step) @ self.basis
        by_error = (by_effector @ rigid.further_step(errors))[:, :, None] * self.interpolation[:, None, :, None]
        by_reported = by_effector.copy()
        by_reported[..., 3:] = by_effector[..., 3:] @ rigid.exp(errors[:, 3:])
        slopes = {
            MOUNT: np.broadcast_to(by_mount, (len(cameras), *by_mount.shape)),
            TIME_OFFSET: -by_reported @ rigid.turning(correction[..., :3, :3]) @ self.velocities[..., None],
            ROBOT_ERROR: by_error.reshape(len(cameras), 6, -1),
        }
        if self.kinematics is not None and self.joints is not None:
            by_arm = self.kinematics.slopes(values, self.joints, np.zeros_like(self.joints), reported[:, :3, 3])
            slopes |= {name: by_reported @ each for name, each in by_arm.items()}
        return cameras, {name: each for name, each in slopes.items() if name in wanted}

    def _whiten(self, columns: Array) -> Array:
        """Columns (m, 6, k) of residuals as (6, k, m), in their own sigmas."""
        if self.whitener is not None:
            white = lapack.dtbtrs(self.whitener, columns.reshape(-1, columns.shape[2]), uplo='L')[0]
            columns = white.reshape(columns.shape)
        return columns.transpose(1, 2, 0)


@dataclass(frozen=True, eq=False)
class WithPoseErrors:
    """The same residuals, less a block of errors whose priors are to be learnt, over what is left of their sigmas."""

    poses: MeasuredPoses  # with no whitener
    sigmas: Array  # (6,)
    loss_width: float = np.inf

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        residuals, found = self.poses.evaluate(values, wanted)
        count = residuals.shape[1]
        if POSE_ERROR in wanted:
            found[POSE_ERROR] = Jacobian(np.broadcast_to(-np.eye(6)[..., None], (6, 6, count)), np.arange(count))
        found = {name: Jacobian(slopes / self.sigmas[:, None, None], index) for name, (slopes, index) in found.items()}
        return (residuals - values[POSE_ERROR].T) / self.sigmas[:, None], found


def adjoint(a_from_b: Array) -> Array:
    """Matrices (..., 6, 6) that take a twist, a shift and then a turn, from frame b to frame a."""
    return rigid.lever(-a_from_b[..., :3, 3]) @ rigid.turning(a_from_b[..., :3, :3])


def _own_axes(poses: Array) -> Array:
    """From steps of rigid.perturb to twists in the poses' own frames."""
    return rigid.turning(np.swapaxes(poses[..., :3, :3], -1, -2))


def _twists(small: Array) -> Array:
    """The logarithms (m, 6) of small transforms. Unlike steps, they are linear in a turn about any point."""
    turn, shift = rigid.log(small[:, :3, :3]), small[:, :3, 3]
    half = np.cross(turn, shift) / 2.0
    return np.hstack([shift - half + np.cross(turn, half) / 6.0, turn])


def _brackets(twists: Array) -> Array:
    matrices = rigid.turning(rigid.skew(twists[:, 3:]))
    matrices[:, :3, 3:] = rigid.skew(twists[:, :3])
    return matrices
