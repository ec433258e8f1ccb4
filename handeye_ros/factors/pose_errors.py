"""The errors of measured poses that no block holds: those that are new at every pose, and drift.

Each source is a set of twists in the camera's frame, with one sigma. The residuals then have a banded covariance,
so that whitening them takes time in proportion to their number.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from handeye_ros.factors.measured_poses import adjoint
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.robot_error import prior_name
from handeye_ros.unknowns.timing import JITTER

#: The robot's own two sources, which are its declared priors.
ROBOT_SOURCES = prior_name('independent', 'translation'), prior_name('independent', 'rotation')
#: Metres within which few cameras are to what they see.
_NEAREST = 0.3
#: Metres from the camera between which the world's origin may be a marker. Odometry starts at its own.
_NEAREST_MARKER, _FARTHEST_MARKER = 0.05, 5.0


@dataclass(frozen=True, eq=False)
class PoseErrors:
    """What each source does for a sigma of one, to m residuals."""

    own: dict[str, Array]  # twists (n, 6, k) of each pose
    drift: dict[str, Array]  # twists (n - 1, 6, 6) of each step, at its end; none where the poses do not drift
    carry: Array | None  # (n - 1, 6, 6) from each camera's frame to the next, if the residuals are those of steps

    @staticmethod
    def of(
        cameras: Array, by_effector: Array, velocities: Array, origin: Array | None, rows: Array, drifting: bool
    ) -> PoseErrors:
        """For these rows of the cameras (n, 4, 4) in their world, where a marker may be at `origin` (3,).

        `by_effector` (n, 6, 6) takes steps of the effector, such as its `velocities` (n, 6), to the cameras' twists.
        """
        chosen, by_effector = cameras[rows], by_effector[rows]
        axes = np.broadcast_to(np.eye(6), by_effector.shape)
        own = {'shift': axes[..., :3], 'depth': axes[..., 2:3], 'turn': axes[..., 3:]}
        # A marker's pose, or a reconstruction's, errs by turns about what the camera sees, and most by tilts.
        turns = rigid.lever(-rigid.apply(rigid.invert(chosen), _looked_at(chosen, origin)))[..., 3:]
        own |= {'scene turn': turns, 'scene tilt': turns[..., :2]}
        own |= dict(zip(ROBOT_SOURCES, (by_effector[..., :3], by_effector[..., 3:]), strict=True))
        if velocities.any():
            own[JITTER] = by_effector @ velocities[rows, :, None]
        if not drifting:
            return PoseErrors(own, {}, None)
        return PoseErrors(own, drift_of(cameras, rows), adjoint(rigid.invert(chosen[1:]) @ chosen[:-1]))

    def weighted(self, weights: Array) -> PoseErrors:
        """With larger errors for the residuals that have weights (m,) below one."""
        factors = weights[:, None, None] ** -0.5
        of_poses = factors if self.carry is None else np.concatenate([np.ones((1, 1, 1)), factors])
        own = {name: twists * of_poses for name, twists in self.own.items()}
        return PoseErrors(own, {name: twists * factors for name, twists in self.drift.items()}, self.carry)

    def shapes(self) -> dict[str, Array]:
        """Each source as a prior's shape (6 m, rank)."""
        shapes = {name: linalg.block_diag(*twists) for name, twists in self.own.items()}
        if self.carry is not None:
            poses = {name: shape.reshape(-1, 6, shape.shape[1]) for name, shape in shapes.items()}
            shapes = {name: np.vstack(each[1:] - self.carry @ each[:-1]) for name, each in poses.items()}
        return shapes | {name: linalg.block_diag(*twists) for name, twists in self.drift.items()}

    def covariances(self) -> dict[str, Array]:
        """Each source's covariance (m, 6, 6) of each residual with itself."""
        found = {name: _outer(twists) for name, twists in self.own.items()}
        if self.carry is not None:
            found = {name: each[1:] + _outer(self.carry @ self.own[name][:-1]) for name, each in found.items()}
        return found | {name: _outer(twists) for name, twists in self.drift.items()}

    def whitener(self, sigmas: Mapping[str, float], least: Array) -> Array:
        """The covariance's Cholesky factor (12, 6 m) in LAPACK's lower band form; all have the sigmas `least` (6,)."""
        diagonal = np.diag(least**2) + sum(sigmas[name] ** 2 * part for name, part in self.covariances().items())
        columns = np.zeros((len(diagonal), 17, 6))
        columns[:, :6] = diagonal
        if self.carry is not None:
            own = np.sum([sigmas[name] ** 2 * _outer(twists[1:-1]) for name, twists in self.own.items()], axis=0)
            columns[:-1, 6:12] = -self.carry[1:] @ own
        band = columns[:, np.arange(6)[:, None] + np.arange(12), np.arange(6)[:, None]].reshape(-1, 12).T
        return linalg.cholesky_banded(band, lower=True, check_finite=False)


def _outer(twists: Array) -> Array:
    return twists @ np.swapaxes(twists, 1, 2).copy()


def _looked_at(cameras: Array, origin: Array | None) -> Array:
    """The world's origin (3,) if that may be a marker; else where the optical axes meet, or a point just ahead."""
    positions, axes = cameras[:, :3, 3], cameras[:, :3, 2]
    if origin is not None:
        distances = np.linalg.norm(positions - origin, axis=1)
        if distances.min() > _NEAREST_MARKER and np.median(distances) < _FARTHEST_MARKER:
            return origin
    ahead = positions.mean(axis=0) + max(float(np.linalg.norm(positions.std(axis=0))), _NEAREST) * axes.mean(axis=0)
    across = np.eye(3) - axes[:, :, None] * axes[:, None]
    pull = (across @ (positions - ahead)[..., None]).mean(axis=0)[:, 0]
    point = ahead + np.linalg.solve(across.mean(axis=0) + 0.01 * np.eye(3), pull)
    return point if np.mean(np.sum((point - positions) * axes, axis=1)) > 0 else ahead


def drift_of(cameras: Array, rows: Array) -> dict[str, Array]:
    """The drift of position, distance and rotation over all the steps from each row to the next, at the next."""
    ends = np.arange(rows[0] + 1, rows[-1] + 1)
    carry = adjoint(rigid.invert(cameras[rows[np.searchsorted(rows, ends)]]) @ cameras[ends])
    steps = rigid.invert(cameras[ends]) @ cameras[ends - 1, :, 3:]
    twists = {'shift': carry[..., :3], 'distance': carry[..., :3] @ steps[:, :3], 'turn': carry[..., 3:]}
    found = {}
    for name, each in twists.items():
        variances, directions = np.linalg.eigh(np.add.reduceat(_outer(each), rows[:-1] - rows[0]))
        found[f'drift {name}'] = directions * np.sqrt(np.maximum(variances, 0.0))[:, None]
    return found
