"""Calibration from poses alone: `handeye_ros.solve`, and what `handeye solve` runs."""

from __future__ import annotations

import contextlib
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from handeye_ros.analysis import supplied
from handeye_ros.analysis.conclude import conclude, failed
from handeye_ros.analysis.conventions import direction_warning
from handeye_ros.analysis.diagnosis import base_and_effector_swapped, fitting_reading
from handeye_ros.calibration.poses.pairs import Pairs, Streams, is_continuous, pair_stations
from handeye_ros.calibration.poses.result import ArmReports, Request, calibrate_pairs
from handeye_ros.collection.rig import doubt_about
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.paired import Paired, read_paired
from handeye_ros.formats.poses.direction import names_both_ends
from handeye_ros.formats.poses.pairing import pair_by_name
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.initialize.linear import solve_linear
from handeye_ros.initialize.motions import check_poses, nearest_rows
from handeye_ros.initialize.streams import Stream
from handeye_ros.model import rigid
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Result
from handeye_ros.model.written import Source
from handeye_ros.settings import Settings
from handeye_ros.settings.solving import METHODS

#: Metres and radians within which a URDF and its joints give the same poses as a controller does.
_SAME_ARM = 0.01, np.radians(1.0)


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
    the report. Other keywords are settings, such as `mount`. With `urdf` and `joints`, one file is the camera's.

    Input that cannot be read raises HandEyeError; poses that give no answer return a failed result.
    """
    if unknown := sorted(set(settings) - {field.name for field in fields(Settings)}):
        raise HandEyeError(
            Input.BAD_SETTING(f'There is no setting {unknown[0]!r}', 'see the reference page for their names')
        )
    chosen, method = Settings(**settings), str(method).lower()
    chosen.check_supplied()
    if method not in METHODS:
        raise HandEyeError(Input.BAD_SETTING(f'method is {method!r}', f'choose one of {", ".join(METHODS)}'))
    given = read_paired(robot, camera, (robot_stamps, camera_stamps), chosen, settings)
    if given.joints and given.from_joints:
        chosen = replace(chosen, base_frame=given.joints.chain.base, effector_frame=given.joints.chain.effector)
    inverted = target_in_camera if given.target_in_camera is None else given.target_in_camera
    if names_both_ends(given.robot.name) and not any(given.open_angles):
        given = _as_the_motion_shows(given, inverted, chosen)
    frame = chosen.camera_frame or 'camera'
    # solvePnP works in the optical frame, whatever the user calls it.
    rig = Rig(chosen.parent_frame, frame, frame, assumption=doubt_about(frame) * inverted)
    request = Request(chosen, rig, metric or given.metric, _sources(given, inverted), method, compare, _arm(given))
    if any(given.open_angles):
        raise HandEyeError(_with_fitting_flags(given, inverted, request))
    result = _calibrate(given, inverted, request)
    if output is not None:
        from handeye_ros.report.output import save

        save(result, None, output)
    return result


def _calibrate(given: Paired, inverted: bool, request: Request) -> Result:
    settings, rig = request.settings, request.rig
    try:
        pairs, streams = _pair(given, inverted, settings)
    except HandEyeError as error:
        result = failed(error.finding, settings, rig, len(given.camera.poses))
    else:
        result = conclude(supplied.complete(calibrate_pairs(pairs, request, streams), settings), settings, rig)
    warnings = [*given.warnings, *given.robot.warnings, *given.camera.warnings]
    if given.joints and not request.arm:
        cause = "The joints do not give the robot's poses through this URDF, and were not used"
        remedy = "give a row of joints for each pose, or the joints in place of the robot's poses"
        warnings.append(Input.JOINTS_UNUSED(cause, remedy))
    if result.status != 'failed' and given.target_in_camera is None:
        warnings += filter(None, [direction_warning(given.camera.poses, inverted)])
    return replace(result.warned(*warnings, first=True), robot_description=given.robot_description)


def _sources(given: Paired, inverted: bool) -> tuple[Source, Source | None]:
    sides = zip((given.robot, given.camera), given.open_angles, strict=True)
    robot, camera = (replace(table.source(), open=bool(choices)) for table, choices in sides)
    robot = Source(computed=True) if given.from_joints else robot
    # A camera file that does not name its quaternions' order follows --pose-format.
    confirming = '--camera-pose-format xyzw'
    confirming *= any(confirming in warning.remedy for warning in given.camera.warnings)
    return robot, replace(camera, inverted=inverted, confirming=confirming) if given.target_in_camera is None else None


def _arm(given: Paired) -> ArmReports | None:
    """The joints behind the robot's poses, which may be between another base and tool than the URDF's."""
    if given.joints is None:
        return None
    chain, joints, reported = given.joints.chain, given.joints.positions, given.robot.poses
    forward = chain.forward(joints)

    def agree(poses: rigid.Array) -> bool:
        return all(
            np.median(np.linalg.norm(rigid.step_between(poses, reported).reshape(-1, 2, 3), axis=2), 0) < _SAME_ARM
        )

    if agree(forward[nearest_rows(forward, reported)]):
        return ArmReports(chain, joints, forward)
    with contextlib.suppress(HandEyeError):
        forward = forward @ solve_linear(forward, reported, metric=True).transform
        base = reported[0] @ rigid.invert(forward[0])
        if agree(base @ forward):
            between = np.concatenate([[base @ chain.between[0]], chain.between[1:]])
            return ArmReports(replace(chain, between=between), joints, reported)
    return None


def _with_fitting_flags(given: Paired, inverted: bool, request: Request) -> Finding:
    """The reader's list of choices, and which of them fits the other side."""
    reading, choices = None, next(filter(None, given.open_angles))
    with contextlib.suppress(HandEyeError):
        pairs = _pair(given, inverted, request.settings)[0]
        poses = pairs.base_from_effector, pairs.world_from_camera
        reading = fitting_reading(*poses, request.settings.mount, request.sources)
    if reading and reading.finding.remedy != f'pass {reading.flags}':  # the flags alone would not do
        return reading.finding.after('Robot and camera agree only if ')
    return (
        replace(choices, remedy=f'{choices.remedy}; robot and camera agree with {reading.flags}')
        if reading
        else choices
    )


def _as_the_motion_shows(given: Paired, inverted: bool, settings: Settings) -> Paired:
    """Names such as base_to_tool and base2tool are used in both senses, so the poses get the last word."""
    with contextlib.suppress(HandEyeError):
        pairs = _pair(given, inverted, settings)[0]
        if base_and_effector_swapped(pairs.base_from_effector, pairs.world_from_camera):
            others = tuple(each for each in given.robot.warnings if 'base in the effector' not in each.message)
            sense = 'base in the effector' if others == given.robot.warnings else 'effector in the base'
            note = Input.SPELLING_ASSUMED(
                f'The poses of {given.robot.name} are read as the {sense}, since otherwise the hand would carry its '
                'camera or target farther out than the other is from the base',
                'if it does, give the effector in the base under the name effector_in_base',
            )
            return replace(given, robot=replace(given.robot.inverted(), warnings=(note, *others)))
    return given


def _pair(given: Paired, inverted: bool, settings: Settings) -> tuple[Pairs, Streams | None]:
    """The poses that belong together, and the streams if their offset is to be estimated."""
    robot, camera = given.robot, given.camera
    if inverted:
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
