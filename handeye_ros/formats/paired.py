"""What `solve` is given: a robot's poses or joints and a camera's poses, as files or arrays."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.poses.direction import target_in_camera
from handeye_ros.formats.poses.files import read_poses, read_sides
from handeye_ros.formats.poses.tables import OpenAnglesError, PoseTable
from handeye_ros.formats.robot.joints import JointTable, read_joints
from handeye_ros.formats.robot.urdf import read_urdf
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.settings import Settings

#: How far a given matrix may be from a rotation: three printed decimals.
ROTATION_TOLERANCE = 0.01
#: Positions and stamps beyond these, in any unit and in seconds, are corrupt.
LARGEST_POSITION, LARGEST_STAMP = 1e12, 1e11


@dataclass(frozen=True, eq=False)
class Paired:
    """Both sides as they were written."""

    robot: PoseTable
    camera: PoseTable
    metric: bool = False  # the file itself says so
    target_in_camera: bool | None = None  # likewise; None if it does not say
    warnings: tuple[Finding, ...] = ()
    open_angles: tuple[Finding | None, Finding | None] = (
        None,
        None,
    )  # the choices, for a file whose angles can be read in several ways
    robot_description: str = ''
    joints: JointTable | None = None
    from_joints: bool = False  # the robot's poses are those of the joints


def read_paired(
    robot: Any,
    camera: Any,
    stamps: tuple[ArrayLike | None, ArrayLike | None],
    settings: Settings,
    given: Collection[str],
) -> Paired:
    """With a URDF, the joints may stand in for the robot's poses, or be given in their place. `camera` may be None.

    `given` names the settings that the user chose.
    """
    if not (settings.urdf or settings.joints):
        return _poses(robot, camera, stamps, settings)
    if not settings.urdf:
        raise HandEyeError(Input.INPUT_INCOMPLETE("The joints' positions need the arm's model", 'give --urdf too'))
    if not (settings.joints or _is_path(robot)):
        raise HandEyeError(Input.INPUT_INCOMPLETE("The arm's model needs the joints' positions", 'give --joints too'))
    description = read_urdf(settings.urdf)
    joints = read_joints(settings.joints or robot, parse_urdf(description), settings, given)
    from_joints = not settings.joints or _same_file(robot, settings.joints)
    if not from_joints and camera is None and not (_is_path(robot) and read_sides(robot, settings)):
        camera, from_joints = robot, True
    if from_joints:
        robot = PoseTable(joints.chain.forward(joints.positions), joints.stamps, joints.labels)
    paired = _poses(robot, camera, stamps, settings)
    warnings = (*paired.warnings, *joints.warnings)
    return replace(paired, warnings=warnings, robot_description=description, joints=joints, from_joints=from_joints)


def _poses(robot: Any, camera: Any, stamps: tuple[ArrayLike | None, ArrayLike | None], settings: Settings) -> Paired:
    twice = _same_file(robot, camera)
    if (twice or camera is None) and _is_path(robot) and (sides := read_sides(robot, settings)):
        read_as = f"{sides.labels[0]} is read as the robot's poses and {sides.labels[1]} as the camera's"
        warnings = (
            (Input.CANDIDATE_CHOSEN('The same file is given twice, and it holds both sides', read_as),) if twice else ()
        )
        return Paired(sides.robot, sides.camera, sides.metric, sides.target_in_camera, warnings)
    if camera is None:
        if _is_path(robot):
            read_poses(robot, settings)  # says what is wrong with a file that is neither
        raise HandEyeError(
            Input.INPUT_INCOMPLETE("The camera's poses are missing", 'give them too, or a file that holds both sides')
        )
    tables, choices = [], {}
    for source, times, side in zip((robot, camera), stamps, ('robot', 'camera'), strict=True):
        try:
            table = read_poses(source, settings, side == 'camera') if _is_path(source) else source
        except OpenAnglesError as error:
            table, choices[side] = error.table, error.finding
        tables.append(_checked(table if isinstance(table, PoseTable) else _array_table(table, side), times, side))
    named = target_in_camera(tables[1].name.partition(':')[2]) or None
    return Paired(
        tables[0], tables[1], target_in_camera=named, open_angles=(choices.get('robot'), choices.get('camera'))
    )


def _is_path(source: Any) -> bool:
    return isinstance(source, (str, os.PathLike))


def _same_file(first: Any, second: Any) -> bool:
    paths = {os.path.realpath(os.path.expanduser(each)) for each in (first, second) if _is_path(each)}
    return _is_path(first) and _is_path(second) and len(paths) == 1


def _checked(table: PoseTable, stamps: ArrayLike | None, side: str) -> PoseTable:
    if stamps is not None:
        table = replace(table, stamps=_numbers(stamps, f'{side}_stamps'))
    if table.stamps is not None and not (
        table.stamps.shape == (len(table.poses),) and np.all(np.abs(table.stamps) < LARGEST_STAMP)
    ):
        raise HandEyeError(
            Input.BAD_VALUE(f"The {side}'s stamps do not fit its poses", 'give one finite time in seconds for each')
        )
    if np.abs(table.poses).max(initial=0.0) > LARGEST_POSITION:
        raise HandEyeError(
            Input.BAD_VALUE(f'A position of the {side} is beyond {LARGEST_POSITION:g}', 'remove that pose')
        )
    return table


def _numbers(values: Any, name: str) -> rigid.Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise HandEyeError(
            Input.BAD_VALUE(f'{name} is not an array of numbers', 'give a file or a NumPy array')
        ) from None


def _array_table(source: Any, side: str) -> PoseTable:
    values = _numbers(source, side)
    if values.shape[1:] not in ((4, 4), (7,), (8,)):
        cause = f'{side} has the shape {values.shape}'
        raise HandEyeError(Input.BAD_VALUE(cause, 'give (n, 4, 4), (n, 7), or (n, 8) with stamps first'))
    if not np.isfinite(values).all():
        cause = f'Pose {np.argwhere(~np.isfinite(values))[0, 0] + 1} of the {side} holds NaN or infinity'
        raise HandEyeError(Input.BAD_VALUE(cause, 'remove it'))
    if values.ndim == 2:
        errors = np.abs(np.linalg.norm(values[:, -4:], axis=1) - 1.0)
    else:
        proper = rigid.make(rigid.nearest_rotation(values[:, :3, :3]), values[:, :3, 3])
        errors = np.abs(values - proper).max(axis=(1, 2), initial=0.0)
    if np.any(errors > ROTATION_TOLERANCE):
        cause = f'Pose {np.argmax(errors) + 1} of the {side} is not a rigid transform'
        remedy = 'give unit quaternions, or rotation matrices with the position in the last column'
        raise HandEyeError(Input.BAD_VALUE(cause, remedy))
    if values.ndim == 3:
        return PoseTable(proper)
    poses = rigid.from_quaternion(values[:, -7:-4], values[:, -4:]) if len(values) else np.zeros((0, 4, 4))
    return PoseTable(poses, values[:, 0] if values.shape[1] == 8 else None)
