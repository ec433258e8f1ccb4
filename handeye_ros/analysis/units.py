"""Mistakes of units and of a stated size, which show in the scale or in the camera's distance from its mount."""

from __future__ import annotations

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array

#: Metres from its mount beyond which a camera is on no robot, and beyond which it is on no arm.
IMPOSSIBLE_DISTANCE, UNLIKELY_DISTANCE = 10.0, 2.0
#: A stated scale that is off by more than this ratio has the wrong unit. Up to it, the true one is estimated.
WRONG_UNIT = 5.0
#: A scale within this ratio of a unit's is that unit.
_NEAR_UNIT = 1.2
_UNITS = {'mm': ('millimetres', 1e3), 'cm': ('centimetres', 1e2), 'in': ('inches', 1.0 / 0.0254)}


def distance_problem(transform: Array, covariance: Array, free: Unobservable, farthest: float) -> Finding | None:
    """With the scale unknown, any unit fits perfectly; only a camera beyond `farthest` metres gives it away."""
    offset = transform[:3, 3] - transform[:3, 3] @ free.translation.T @ free.translation
    distance = float(np.linalg.norm(offset))
    if distance < farthest or distance**4 < 25.0 * offset @ covariance[:3, :3] @ offset:  # within five sigmas of zero
        return None
    return Mismatch.WRONG_LENGTH_UNIT(
        f"The camera comes out {distance:.1f} m from its mount, so check that the robot's positions are in metres",
        'pass --length-unit mm if they are millimetres, or else cm or in',
        distance=distance,
    )


def scale_problem(scale: float | None, camera_given: bool) -> Finding | None:
    """Name the unit at fault, if the motion makes a stated metre of the camera's far more or less than one."""
    if scale is None or abs(np.log(scale)) < np.log(WRONG_UNIT):
        return None
    side, flag = ('robot', '--length-unit') if scale > 1.0 else ('camera', '--camera-length-unit')
    for unit, (name, per_metre) in _UNITS.items():
        if (camera_given or scale > 1.0) and abs(abs(np.log(scale)) - np.log(per_metre)) < np.log(_NEAR_UNIT):
            cause = f"Robot and camera agree only if the {side}'s positions are in {name}"
            return Mismatch.WRONG_LENGTH_UNIT(cause, f'pass {flag} {unit}', scale=scale)
    return Mismatch.WRONG_TARGET_SIZE(
        f"Robot and camera agree only if the camera's distances are multiplied by {scale:.3g}",
        f'check the size of the marker or board{", or drop --metric" if camera_given else ""}',
        scale=scale,
    )
