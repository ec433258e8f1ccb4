"""The usual ways in which poses are misread, each with the poses that undo it and the sentence that names it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array


@dataclass(frozen=True, eq=False)
class Reading:
    """Another reading of the same input."""

    base_from_effector: Array  # (n, 4, 4)
    world_from_camera: Array  # (n, 4, 4)
    sentence: str  # completes "Robot and camera agree only if ..."
    shifted: bool = False


def other_readings(robot: Array, camera: Array, mount: str, camera_given: bool) -> Iterator[Reading]:
    """Readings to try. `camera_given`: the camera's poses came from the user too, and may be the misread ones."""
    yield Reading(rigid.invert(robot), camera, _inverted(mount, camera_given))
    for places, order, flag in ((-1, 'w x y z', 'wxyz'), (1, 'x y z w', 'xyzw')):
        remedy = f'quaternions are in the order {order}: pass'
        yield Reading(_rolled(robot, places), camera, f"the robot's {remedy} --pose-format {flag}")
        if camera_given:
            yield Reading(robot, _rolled(camera, places), f"the camera's {remedy} --camera-pose-format {flag}")
            yield Reading(_rolled(robot, places), _rolled(camera, places), f"both files' {remedy} --pose-format {flag}")
    for first, second, word in ((slice(1, None), slice(-1), 'next'), (slice(-1), slice(1, None), 'previous')):
        sentence = f"each view takes the {word} view's robot pose: the lists are shifted by one, so line them up"
        yield Reading(robot[first], camera[second], sentence, shifted=True)
    yield Reading(
        _turned(robot, np.swapaxes(robot[:, :3, :3], 1, 2)),
        camera,
        "the robot's rotations are transposed while its positions are kept: check how they were exported",
    )
    for read, meant, sense in (('xyz', 'ZYX', 1), ('xyz', 'XYZ', 1), ('XYZ', 'xyz', 1), ('xyz', 'XYZ', -1)):
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')  # at gimbal lock any of the equivalent angles will do
            angles = Rotation.from_matrix(robot[:, :3, :3].copy()).as_euler(read)
        yield Reading(
            _turned(robot, Rotation.from_euler(meant, angles[:, ::sense].copy()).as_matrix()),
            camera,
            "the robot's Euler angles are taken in another order: name the robot's convention with --pose-format",
        )


def _inverted(mount: str, camera_given: bool) -> str:
    """Inverting the robot's poses, inverting the camera's and changing the mount all fit equally well."""
    other, place = ('eye_to_hand', 'stands still') if mount == 'eye_in_hand' else ('eye_in_hand', 'rides on the arm')
    camera = ', and the camera in its world' if camera_given else ''
    return (
        f'the mount is the other one or the poses are inverted: if the camera {place}, use --mount {other}; '
        f'otherwise give the effector in the base{camera}, not the reverse'
    )


def _turned(poses: Array, rotations: Array) -> Array:
    return rigid.make(rotations, poses[:, :3, 3])


def _rolled(poses: Array, places: int) -> Array:
    return rigid.from_quaternion(poses[:, :3, 3], np.roll(rigid.quaternion(poses), places, axis=1))
