"""A camera's poses in its own world, as a marker's tracker, odometry or a reconstruction measured them.

    residual = whitened log(inverse(predicted pose) @ measured pose)

Where the poses drift, what is predicted and measured is the step from the pose before. There may be thousands, so the
robot's smooth error is interpolated between a few, and what is new at every pose is a part of their noise.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from handeye_ros.factors.camera_poses import CameraPoses
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Jacobian, Values
from handeye_ros.unknowns.registry import per
from handeye_ros.unknowns.robot_error import ROBOT_ERROR

#: The block (m, 6) of what noise adds to each residual, in a problem that learns the noise.
POSE_ERROR = 'pose error'


@dataclass(frozen=True, eq=False)
class MeasuredPoses:
    """n poses of one camera, in order. There is a residual for each, or if they drift for each step to the next."""

    predicted: CameraPoses
    world_from_camera: Array  # (n, 4, 4)
    interpolation: Array  # (n, j) the weights of the j views at which the robot's error has a value
    drifting: bool = False
    whitener: Array | None = None  # the Cholesky factor of the residuals' covariance, in LAPACK's lower band form
    loss_width: float = np.inf

    def select(self, rows: Array) -> MeasuredPoses:
        """Only these poses."""
        whole, arm = self.predicted, self.predicted.arm
        arm = replace(arm, path=arm.path.select(rows), moments=arm.moments[rows], clock=arm.clock[rows])
        predicted = CameraPoses.of_one(arm, whole.cameras[0], whole.worlds[0], int(whole.link[0]))
        return MeasuredPoses(predicted, self.world_from_camera[rows], self.interpolation[rows], self.drifting)

    def at_each_pose(self, values: Values) -> Values:
        """The values, with an item for each pose in the blocks that have one for each view."""
        return {**values, **{name: self.interpolation @ values[name] for name in per('view')}}

    def twists(self, values: Values, wanted: Collection[str]) -> tuple[Array, dict[str, Array]]:
        """The predicted poses (n, 4, 4), and the derivatives (n, 6, size) of their twists in their own frames."""
        poses, jacobians = self.predicted.evaluate(self.at_each_pose(values), wanted)
        axes = rigid.turning(np.swapaxes(poses.value[:, :3, :3], 1, 2)) if wanted else np.eye(6)
        return poses.value, {name: axes @ each.slopes.transpose(2, 0, 1) for name, each in jacobians.items()}

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        (predicted, slopes), measured = self.twists(values, wanted), self.world_from_camera
        if ROBOT_ERROR in slopes:
            spread = slopes[ROBOT_ERROR][:, :, None] * self.interpolation[:, None, :, None]
            slopes[ROBOT_ERROR] = spread.reshape(len(predicted), 6, -1)
        if self.drifting:
            predicted, measured = (rigid.invert(each[:-1]) @ each[1:] for each in (predicted, measured))
            carry = adjoint(rigid.invert(predicted))
            slopes = {name: each[1:] - carry @ each[:-1] for name, each in slopes.items()}
        residuals, found = _twists(rigid.invert(predicted) @ measured), {}
        if slopes:
            bracket = _brackets(residuals)
            by_twist = -(np.eye(6) - bracket / 2.0 + bracket @ bracket / 12.0)
            found = {name: Jacobian(self._whiten(by_twist @ each)) for name, each in slopes.items()}
        return self._whiten(residuals[..., None])[:, 0], found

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


def _twists(small: Array) -> Array:
    """The logarithms (m, 6) of small transforms. Unlike steps, they are linear in a turn about any point."""
    turn, shift = rigid.log(small[:, :3, :3]), small[:, :3, 3]
    half = np.cross(turn, shift) / 2.0
    return np.hstack([shift - half + np.cross(turn, half) / 6.0, turn])


def _brackets(twists: Array) -> Array:
    matrices = rigid.turning(rigid.skew(twists[:, 3:]))
    matrices[:, :3, 3:] = rigid.skew(twists[:, :3])
    return matrices
