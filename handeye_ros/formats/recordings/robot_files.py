"""The robot beside a folder of images or a video: a file of poses, or a URDF with a file of joints."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.entries import split_choice
from handeye_ros.formats.common.files import list_files
from handeye_ros.formats.poses.files import list_pose_files, read_poses
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.formats.recordings import layout
from handeye_ros.formats.recordings.kinematics import table_states
from handeye_ros.formats.recordings.recording import JointState, MissingError
from handeye_ros.formats.robot.joints import JointTable, read_joints
from handeye_ros.formats.robot.urdf import read_urdf
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class RobotFiles:
    """The effector's poses and where they are from, with the URDF's text and the joints if those are known."""

    table: PoseTable
    source: Path
    description: str = ''
    joints: JointTable | None = None

    def joint_states(self, stamps: Array, rows: Array | slice) -> Iterator[JointState]:
        """The joints, where these rows of the poses have been given these stamps."""
        joints = self.joints
        if joints and len(joints.positions) == len(self.table.poses):
            yield from table_states(joints.names, stamps, joints.positions[rows])
        elif joints and joints.stamps is not None and np.array_equal(np.asarray(self.table.stamps)[rows], stamps):
            yield from table_states(joints.names, joints.stamps, joints.positions)


def find_robot_files(folder: Path, stem: str, settings: Settings, given: Collection[str]) -> RobotFiles:
    """The files that the flags name, else those in the folder. Joints stand in for poses that no flag names."""
    poses, joints, urdf = (locate(name, folder) for name in (settings.poses, settings.joints, settings.urdf))
    tables = [path for path in list_files(folder, ('.csv', '.tsv', '.txt')) if 'joint' in path.name.lower()]
    tables = tables or layout.joint_folders(folder)
    beside = list_files(folder, ('.urdf',))
    if not (joints or urdf or poses):
        with suppress(MissingError):
            found = layout.find_poses(folder, stem)
            poses = found if found not in tables or (found == folder and list_pose_files(folder)) else None
    if (urdf or not poses) and len(tables) == 1:
        joints = joints or tables[0]
    urdf = urdf or (beside[0] if joints and len(beside) == 1 else None)
    description = read_urdf(urdf) if urdf else ''
    if not joints:
        poses = poses or layout.find_poses(folder, stem)
        table = read_poses(poses, settings)
        unused = (
            Input.JOINTS_UNUSED(
                f'There are no joint positions for {urdf}, so the arm is not corrected', 'give --joints FILE'
            ),
        )
        return RobotFiles(replace(table, warnings=(*table.warnings, *unused * bool(urdf))), poses, description)
    if not description:
        raise MissingError(folder, f'URDF for {joints.name}', "give the arm's with --urdf FILE")
    read = read_joints(joints, parse_urdf(description), settings, given)
    if not poses:
        table = PoseTable(read.chain.forward(read.positions), read.stamps, read.labels, read.warnings)
        return RobotFiles(table, joints, description, read)
    table = read_poses(poses, settings)
    if len(table.poses) != len(read.positions) and (table.stamps is None or read.stamps is None):
        cause = f'{poses} has {len(table.poses)} rows and {joints} has {len(read.positions)}'
        raise HandEyeError(Input.INPUTS_UNPAIRED(cause, 'give both the same rows or stamps, or leave out --poses'))
    return RobotFiles(replace(table, warnings=(*table.warnings, *read.warnings)), poses, description, read)


def locate(name: str, folder: Path) -> Path | None:
    """The path that a flag gives, which may be relative to the input's folder; None if the flag is empty."""
    path = Path(name).expanduser()
    here, within = (split_choice(place)[0].exists() for place in (path, folder / path))
    return None if not name else folder / path if within and not here else path
