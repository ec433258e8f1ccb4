"""A model of the error in the poses that a robot reports.

Part of it is new at every pose (backlash, encoders, timing). Part is shared by nearby poses (wrong link lengths,
sag), and does not average away however many views there are. The second is a Gaussian process over the poses.
Images err together too (a wrong lens, drifting tracks), so they place a camera less well than their residuals
suggest. That factor is part of the model, or the robot would take the blame.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Poses this far apart, in metres or in radians, share about half of the smooth error, at a `reach` of one.
_SMOOTH_DISTANCE, _SMOOTH_ANGLE = 0.25, 0.6
#: This share of the smooth variance is taken to be independent after all. Without it, the fit would rest on the
#: small differences between neighbouring views, where lag and vibration do most harm.
_ROUGH_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class RobotNoise:
    """The errors (n, 6) of n poses, in the coordinates of rigid.perturb, are independent along `modes`."""

    modes: Array  # (n, n) orthonormal columns
    spectrum: Array  # (n,) how much of the smooth variance each mode has
    sigmas: Array  # (2, 2) independent then smooth, by translation then rotation; per axis
    inflation: float = 1.0  # the images place the cameras this many times worse than their residuals suggest
    reach: float = 1.0  # how far the smooth error is shared, relative to an arm's kinematic error

    @staticmethod
    def over(base_from_effector: Array, sigmas: Array, inflation: float = 1.0, reach: float = 1.0) -> RobotNoise:
        """The model for these poses (n, 4, 4)."""
        motions = rigid.invert(base_from_effector)[:, None] @ base_from_effector
        chord = 2 * np.sin(rigid.angle(motions) / 2)  # a Euclidean distance, which keeps the kernel positive
        squared = (motions[..., :3, 3] ** 2).sum(axis=-1) / _SMOOTH_DISTANCE**2 + (chord / _SMOOTH_ANGLE) ** 2
        distance = np.sqrt(3 * squared) / reach
        spectrum, modes = np.linalg.eigh((1 + distance) * np.exp(-distance))  # Matern 3/2
        return RobotNoise(modes, np.maximum(spectrum, 0.0) + _ROUGH_SHARE, sigmas, inflation, reach)

    @property
    def total(self) -> tuple[float, float]:
        """The sigma of one pose along an axis and about one."""
        translation, rotation = np.hypot(*self.sigmas)
        return float(translation), float(rotation)

    def variance_parts(self) -> Array:
        """The independent and the smooth variance (2, n, 6) of each mode."""
        weights = np.array([np.ones(len(self.spectrum)), self.spectrum])
        return weights[:, :, None] * np.repeat(self.sigmas**2, 3, axis=1)[:, None]

    def variances(self) -> Array:
        """The variance (6 n,) of each mode."""
        return self.variance_parts().sum(axis=0).ravel()

    def to_modes(self, errors: Array) -> Array:
        """Errors (6 n, ...) pose by pose, as amounts (6 n, ...) of the modes."""
        return (self.modes.T @ errors.reshape(len(self.modes), -1)).reshape(errors.shape)

    def whiten(self, errors: Array) -> Array:
        """Errors (6 n, ...) as independent amounts, on the scale of the images' residuals."""
        return (self.to_modes(errors).T * (self.inflation / np.sqrt(self.variances()))).T
