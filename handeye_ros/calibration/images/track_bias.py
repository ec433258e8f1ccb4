"""What following patches does to the mount in a way that no residual shows, and no number of observations removes."""

from __future__ import annotations

import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.alignment import RADIUS

#: Every tracker's points slide a little as the view changes, all alike, which no residual shows. It moves the mount by
#: about these shares of one observation's error: along the optical axis and across it, at the scene's distance, and in
#: angle.
_ALONG, _ACROSS, _IN_ANGLE = 0.6, 0.3, 0.15


def of(pixel_noise: float, lens: Lens, distance: float, mount: Array) -> Array:
    """The covariance (6, 6) for a camera at this mount (4, 4), so many metres from its scene."""
    shared = _of_shared_errors(pixel_noise / lens.focal, distance, mount[:3, 2])
    return shared + _of_patch_size(RADIUS / lens.focal, distance, mount[:3, 2])


def _of_shared_errors(angle: float, distance: float, axis: Array) -> Array:
    """The covariance (6, 6) that no number of observations removes, for their sigma in radians and their distance.

    `axis` (3,) is the optical axis in the parent frame.
    """
    covariance = np.diag(np.repeat([_ACROSS * distance, _IN_ANGLE], 3) ** 2)
    covariance[:3, :3] += (_ALONG**2 - _ACROSS**2) * distance**2 * np.outer(axis, axis)
    return angle**2 * covariance


def _of_patch_size(angle: float, distance: float, axis: Array) -> Array:
    """The covariance (6, 6) from following patches that reach so many radians from their centres.

    Perspective bends a patch as the camera turns, so its mean moves further than its centre, as if the camera sat ahead
    on its optical axis (3,). A lens's distortion can cancel or reverse that, so it is not subtracted; it is two sigmas.
    """
    shift = np.append(distance * angle**2 / 3 * axis, np.zeros(3))
    return np.outer(shift, shift) / 4
