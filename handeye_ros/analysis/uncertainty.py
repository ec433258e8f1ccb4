"""Error bars: the model's own, widened wherever the data shows that the model is too hopeful."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from handeye_ros.initialize.observability import widening
from handeye_ros.model.rigid import Array

#: However many views there are, a work space holds only about this many independent samples of the smooth error.
_SMOOTH_FREEDOM = 18
#: The chi-square that chance typically puts between two estimates of a mount.
_CHANCE = 4.0
#: By chance, eight folds scatter up to this many times as much as they should.
_CHANCE_SCATTER = 1.4
#: Every tracker's points slide a little as the view changes, all alike, which no residual shows. It moves the mount by
#: about these shares of one observation's error: along the optical axis and across it, at the scene's distance, and in
#: angle.
_ALONG, _ACROSS, _IN_ANGLE = 0.6, 0.3, 0.15


def of_shared_errors(angle: float, distance: float, axis: Array) -> Array:
    """The covariance (6, 6) that no number of observations removes, for their sigma in radians and their distance.

    `axis` (3,) is the optical axis in the parent frame.
    """
    covariance = np.diag(np.repeat([_ACROSS * distance, _IN_ANGLE], 3) ** 2)
    covariance[:3, :3] += (_ALONG**2 - _ACROSS**2) * distance**2 * np.outer(axis, axis)
    return angle**2 * covariance


def of_patch_size(angle: float, distance: float, axis: Array) -> Array:
    """The covariance (6, 6) from following patches that reach so many radians from their centres.

    Perspective bends a patch as the camera turns, so its mean moves further than its centre, as if the camera sat ahead
    on its optical axis (3,). A lens's distortion can cancel or reverse that, so it is not subtracted; it is two sigmas.
    """
    shift = np.append(distance * angle**2 / 3 * axis, np.zeros(3))
    return np.outer(shift, shift) / 4


def for_learnt_sigmas(views: int) -> float:
    """The factor on a variance for having learnt the robot's error from so many views."""
    # Their 6 n residuals, less the 13 unknowns of mount, frame and scale, had to give about four sigmas.
    return widening(min((6 * views - 13) / 4, _SMOOTH_FREEDOM))


def as_scattered(covariance: Array, steps: Array, expected: Array) -> Array:
    """A mount's covariance (6, 6), scaled up if leaving out folds moved the mount by more than it should.

    `steps` (folds, 6) are those moves, and `expected` (folds, 6, 6) their covariances by the model.
    """
    factors = []
    for half in (slice(3), slice(3, 6)):
        weight = np.linalg.pinv(covariance[half, half], 1e-9, hermitian=True)
        seen, due = (
            np.einsum('fi,ij,fj', steps[:, half], weight, steps[:, half]),
            np.vdot(expected.sum(axis=0)[half, half], weight),
        )
        factors.append(np.sqrt(max(seen / max(due, 1e-12) / _CHANCE_SCATTER, 1.0)))
    scale = np.repeat(factors, 3)
    return covariance * scale * scale[:, None]


def beyond_chance(step: Array, chi_square: float) -> Array:
    """The part of a step (6,) between two estimates that their noise, which the error bars have, does not explain."""
    return step * np.sqrt(max(0.0, 1 - _CHANCE / max(chi_square, 1e-9)))


def covering(covariance: Array, steps: Sequence[Array]) -> Array:
    """The covariance (6, 6), widened for steps (6,) to mounts that are as defensible as the one reported."""
    return (covariance + covariance.T) / 2 + sum(np.outer(step, step) for step in steps)
