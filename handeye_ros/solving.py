"""Calibration from poses alone: `handeye_ros.solve`, and what `handeye solve` runs."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from handeye_ros.analysis import supplied
from handeye_ros.analysis.conclude import conclude, failed
from handeye_ros.analysis.conventions import Source, looks_at_origin
from handeye_ros.analysis.diagnosis import fitting_flags
from handeye_ros.calibration.from_poses import Request, calibrate_pairs
from handeye_ros.calibration.pairs import Pairs, Streams, is_continuous, pair_stations
from handeye_ros.collection.rig import doubt_about
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.poses.files import OpenAnglesError, PoseTable, read_poses, read_sides
from handeye_ros.formats.poses.pairing import pair_by_name
from handeye_ros.initialize.motions import check_poses
from handeye_ros.initialize.streams import Stream
from handeye_ros.model import rigid
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Result
from handeye_ros.settings import Settings
from handeye_ros.settings.solving import METHODS

#: How far a given matrix may be from a rotation: three printed decimals.
ROTATION_TOLERANCE = 0.01
#: Positions and stamps beyond these, in any unit and in seconds, are corrupt.
LARGEST_POSITION, LARGEST_STAMP = 1e12, 1e11


@dataclass(frozen=True, eq=False)
class _Input:
    """Both sides as they were written."""

    robot: PoseTable
    camera: PoseTable
    metric: bool
    target_in_camera: bool
    direction_known: bool = False  # the file itself says which way round the camera's poses are
    warnings: tuple[str, ...] = ()


def solve(
    robot: PathLike | ArrayLike,
    camera: PathLike | ArrayLike | None = None,
    *,
    metric: bool = False,
    target_in_camera: bool = False,
    method: str = 'best',
    compare: bool = False,
    robot_stamps: ArrayLike | None = None,
    camera_stamps: ArrayLike | None = None,
    output: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Calibrate from the effector's poses in the base and the camera's poses in its own world.

    Each is a file or an array: matrices (n, 4, 4), rows x y z qx qy qz qw (n, 7), or those after a stamp (n, 8).
    `robot` alone is a file with both sides, such as the samples of easy_handeye2 or MoveIt. With stamps on both sides
    the poses are paired by time, else by name or row. `metric`: the camera's positions are in metres.
    `target_in_camera`: `camera` holds the target's pose in the camera, as solvePnP gives it. `method`: 'best', or 'm1'
    to 'm5'. `compare` puts every method's answer in `extra['comparison']`. `output` is a folder for result.json and
    the report. Other keywords are settings, such as `mount`.

    Input that cannot be read raises HandEyeError; poses that give no answer return a failed result.
    """
    if unknown := sorted(set(settings) - {field.name for field in fields(Settings)}):
        raise HandEyeError(f'There is no setting {unknown[0]!r}: see the reference page for their names.')
    chosen, method = Settings(**settings), str(method).lower()
    chosen.check_supplied()
    if method not in METHODS:
        raise HandEyeError(f'method is {method!r}: choose one of {", ".join(METHODS)}.')
    frame = chosen.camera_frame or 'camera'
    # solvePnP works in the optical frame, whatever the user calls it.
    rig = Rig(chosen.parent_frame, frame, frame, assumption=doubt_about(frame) * target_in_camera)
    request = Request(chosen, rig, metric, method=method, compare=compare)
    open_angles: list[OpenAnglesError] = []
    given = _both_sides(robot, camera, chosen, metric, target_in_camera) or _Input(
        _table(robot, robot_stamps, chosen, 'robot', open_angles),
        _table(camera, camera_stamps, chosen, 'camera', open_angles),
        metric,
        target_in_camera,
    )
    if open_angles:
        raise HandEyeError(_with_fitting_flags(open_angles[0], given, chosen))
    result = _calibrate(given, request)
    if output is not None:
        from handeye_ros.report.output import save

        save(result, None, output)
    return result


def _both_sides(path: Any, again: Any, settings: Settings, metric: bool, target_in_camera: bool) -> _Input | None:
    """The input, if one file holds it all; None if there are two."""
    twice = _is_path(path) and _is_path(again) and os.path.realpath(path) == os.path.realpath(again)
    if again is not None and not twice:
        return None
    sides = read_sides(path, settings) if _is_path(path) else None
    if sides is None:
        if twice:
            return None
        if _is_path(path):
            read_poses(path, settings)  # says what is wrong with a file that is neither
        raise HandEyeError(
            "The camera's poses are missing: give them too, or a sample file of easy_handeye2 or MoveIt."
        )
    known = sides.target_in_camera is not None
    read_as = f"{sides.labels[0]} is read as the robot's poses and {sides.labels[1]} as the camera's"
    warnings = (f'The same file is given twice, and it holds both sides: {read_as}.',) if twice else ()
    inverted = bool(sides.target_in_camera) if known else target_in_camera
    return _Input(sides.robot, sides.camera, metric or sides.metric, inverted, known, warnings)


def _is_path(source: Any) -> bool:
    return isinstance(source, (str, os.PathLike))


def _table(
    source: Any, stamps: ArrayLike | None, settings: Settings, side: str, open_angles: list[OpenAnglesError]
) -> PoseTable:
    """One side's poses from a file or an array. A file whose angles are open to several readings is noted."""
    try:
        table = read_poses(source, settings, side == 'camera') if _is_path(source) else _array_table(source, side)
    except OpenAnglesError as error:
        open_angles.append(error)
        table = error.table
    if stamps is not None:
        table = replace(table, stamps=_numbers(stamps, f'{side}_stamps'))
    if table.stamps is not None and not (
        table.stamps.shape == (len(table.poses),) and np.all(np.abs(table.stamps) < LARGEST_STAMP)
    ):
        raise HandEyeError(f"The {side}'s stamps do not fit its poses: give one finite time in seconds for each.")
    if np.abs(table.poses).max(initial=0.0) > LARGEST_POSITION:
        raise HandEyeError(f'A position of the {side} is beyond {LARGEST_POSITION:g}: remove that pose.')
    return table


def _numbers(values: Any, name: str) -> rigid.Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise HandEyeError(f'{name} is not an array of numbers: give a file or a NumPy array.') from None


def _array_table(source: Any, side: str) -> PoseTable:
    values = _numbers(source, side)
    if values.shape[1:] not in ((4, 4), (7,), (8,)):
        raise HandEyeError(f'{side} has the shape {values.shape}: give (n, 4, 4), (n, 7), or (n, 8) with stamps first.')
    if not np.isfinite(values).all():
        raise HandEyeError(
            f'Pose {np.argwhere(~np.isfinite(values))[0, 0] + 1} of the {side} holds NaN or infinity: remove it.'
        )
    if values.ndim == 2:
        errors = np.abs(np.linalg.norm(values[:, -4:], axis=1) - 1.0)
    else:
        proper = rigid.make(rigid.nearest_rotation(values[:, :3, :3]), values[:, :3, 3])
        errors = np.abs(values - proper).max(axis=(1, 2), initial=0.0)
    if np.any(errors > ROTATION_TOLERANCE):
        raise HandEyeError(
            f'Pose {np.argmax(errors) + 1} of the {side} is not a rigid transform: '
            'give unit quaternions, or rotation matrices with the position in the last column.'
        )
    if values.ndim == 3:
        return PoseTable(proper)
    poses = rigid.from_quaternion(values[:, -7:-4], values[:, -4:]) if len(values) else np.zeros((0, 4, 4))
    return PoseTable(poses, values[:, 0] if values.shape[1] == 8 else None)


def _calibrate(given: _Input, request: Request) -> Result:
    settings, rig = request.settings, request.rig
    try:
        pairs, streams = _pair(given, settings)
    except HandEyeError as error:
        result = failed(str(error), settings, rig, len(given.camera.poses))
    else:
        result = calibrate_pairs(pairs, replace(request, metric=given.metric, sources=_sources(given)), streams)
        result = conclude(supplied.complete(result, settings), settings, rig)
    of_direction = () if result.status == 'failed' else _direction_warnings(given)
    return replace(
        result,
        warnings=(*given.warnings, *given.robot.warnings, *given.camera.warnings, *of_direction, *result.warnings),
    )


def _sources(given: _Input) -> tuple[Source, Source | None]:
    robot, camera = (Source(table.poses, table.alternatives()) for table in (given.robot, given.camera))
    # A camera file that does not name its quaternions' order follows --pose-format.
    confirming = '--camera-pose-format xyzw'
    confirming *= any(confirming in warning for warning in given.camera.warnings)
    camera = replace(camera, inverted=given.target_in_camera, confirming=confirming)
    return robot, None if given.direction_known else camera


def _with_fitting_flags(error: OpenAnglesError, given: _Input, settings: Settings) -> str:
    """The reader's list of choices, and which of them fits the other side."""
    try:
        pairs = _pair(given, settings)[0]
    except HandEyeError:
        return str(error)
    flags = fitting_flags(pairs.base_from_effector, pairs.world_from_camera, settings.mount, _sources(given))
    return f'{str(error).rstrip(".")}; robot and camera agree with {flags}.' if flags else str(error)


def _direction_warnings(given: _Input) -> tuple[str, ...]:
    """The wrong direction together with the wrong mount fits perfectly, and only where the target lies shows it."""
    written = given.camera.poses
    if given.direction_known:
        return ()
    if given.target_in_camera and np.mean(written[:, 2, 3] < 0) > 0.9:
        return (
            "The target is behind the camera in the camera's file: if that holds the camera's pose in the target, "
            'drop --target-in-camera and use the other --mount.',
        )
    behind = np.mean(rigid.invert(written)[:, 2, 3] < 0) > 0.9
    if not given.target_in_camera and behind and looks_at_origin(rigid.invert(written)):
        return (
            "The camera's file looks like a target's pose in the camera, as solvePnP gives it: if it is, this result "
            "is the target's pose and not the camera's, so pass --target-in-camera and use the other --mount.",
        )
    return ()


def _pair(given: _Input, settings: Settings) -> tuple[Pairs, Streams | None]:
    """The poses that belong together, and the streams if their offset is to be estimated."""
    robot, camera = given.robot, given.camera
    if given.target_in_camera:
        camera = replace(camera, poses=rigid.invert(camera.poses))
    if robot.stamps is None or camera.stamps is None or not (np.any(robot.stamps) or np.any(camera.stamps)):
        return _pair_rows(robot, camera), None
    sides = Stream.of(robot.stamps, robot.poses), Stream.of(camera.stamps, camera.poses)
    if not any(map(is_continuous, sides)):
        return pair_stations(*sides), None
    streams = Streams.of(*sides)
    if not (settings.estimate_time_offset and streams.shows_offset):
        return streams.pair(0.0), None
    streams = streams.aligned()
    return streams.pair(streams.offset), streams


def _pair_rows(robot: PoseTable, camera: PoseTable) -> Pairs:
    """Pair by the images' names where both sides have them, and else by row."""
    if robot.names and camera.names and (rows := pair_by_name(robot.names, camera.names)):
        labels = tuple(camera.names[row] for row in rows[1])
        return Pairs(robot.poses[rows[0]], camera.poses[rows[1]], labels, max(len(robot.poses), len(camera.poses)))
    check_poses(robot.poses, camera.poses)
    labels = camera.names or robot.names or tuple(str(row + 1) for row in range(len(camera.poses)))
    return Pairs(robot.poses, camera.poses, labels, len(camera.poses), camera.stamps)
