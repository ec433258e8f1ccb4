"""Images or a video on disk, with a file of poses and a file of intrinsics."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.camera import describe_camera, make_frame
from handeye_ros.formats.common.candidates import listing
from handeye_ros.formats.common.images import read_decoded
from handeye_ros.formats.intrinsics import CameraInfo, read_camera_info
from handeye_ros.formats.poses.pairing import pair_by_name
from handeye_ros.formats.poses.rows import to_seconds
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.formats.recordings import layout
from handeye_ros.formats.recordings.depth_folder import (
    depth_beside,
    depth_shots,
    find_depth,
    list_depth,
    pair_depth,
    read_depth,
)
from handeye_ros.formats.recordings.recording import (
    DepthShot,
    JointState,
    MissingError,
    Recording,
    Shot,
    Transform,
    require_motion,
    robot_transforms,
)
from handeye_ros.formats.recordings.robot_files import RobotFiles, find_robot_files, locate
from handeye_ros.model.records import UNTIMED_PERIOD, Frame
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Seconds. Poses further apart than this say nothing of the motion between them, so their stamps only order them.
MAX_STREAM_PERIOD = 0.25
#: Seconds. No camera is faster, so such stamps count something else, such as a spreadsheet's days.
MIN_STREAM_PERIOD = 1e-3


class FileRecording(Recording):
    """What images and videos share: poses, joints, intrinsics and depth from files, and their pairing with images."""

    def __init__(
        self, path: Path, folder: Path, settings: Settings, given: Collection[str], first: Recording | None
    ) -> None:
        super().__init__(path, settings)
        self._first = first
        self._timed = False
        self._stamps: Array = np.zeros(0)  # the robot's
        self._poses: Array = np.zeros((0, 4, 4))
        self._rows: Array | slice = slice(None)  # of the robot's table, for those stamps
        self._robot: RobotFiles | None = None
        self._info: CameraInfo | None = None
        self._depth: list[tuple[float, Path]] = []
        first_image = None
        with self.noting_problems():
            first_image = self._find_images()
        if any(isinstance(problem, MissingError) for problem in self.problems):
            return  # a folder with no images is the wrong folder, whatever else it lacks
        with self.noting_problems():
            self._find_intrinsics(folder, first_image)
        with self.noting_problems():
            self._find_robot(folder, given)
        self.moving_frames = frozenset([self.settings.effector_frame])
        if not self.problems and settings.depth.lower() != 'none':
            with self.noting_problems():
                self._find_depth(folder)

    def transforms(self) -> Iterator[Transform]:
        return robot_transforms(self._stamps, self._poses, self.settings)

    def joint_states(self) -> Iterator[JointState]:
        return self._robot.joint_states(self._stamps, self._rows) if self._robot else iter(())

    def depth_shots(self) -> Iterator[DepthShot]:
        return depth_shots(self._depth)

    def _find_intrinsics(self, folder: Path, first_image: Array | None) -> None:
        source = locate(self.settings.camera_info, folder)
        with suppress(MissingError):
            source = source or layout.find_camera_info(folder)
        self._info = read_camera_info(source) if source else None
        if first_image is not None:
            frame = self._frame(first_image, 0.0, '')
            self.facts['intrinsics'] = describe_camera(frame, source, self.settings.rectified == 'yes')

    def _find_robot(self, folder: Path, given: Collection[str]) -> None:
        try:
            robot = find_robot_files(folder, '' if self.path == folder else self.path.stem, self.settings, given)
        except MissingError:
            if not (isinstance(self._first, FileRecording) and self._first._robot):
                raise
            robot = self._first._robot
        self._robot, self.robot_description = robot, robot.description
        if robot.joints:
            chain = robot.joints.chain
            self.settings = replace(self.settings, base_frame=chain.base, effector_frame=chain.effector)
            self.facts['arm'] = f'{len(chain.inputs)} joints from {chain.base} to {chain.effector}'
        self.pose_table = robot.table
        self.warnings += robot.table.warnings
        self.facts['robot'] = f'{len(robot.table.poses)} poses in {robot.source}'
        if self.count:
            self.facts['robot'] += f', paired with the images by {self._pair(robot.table, robot.source)}'
        require_motion(robot.table.poses, robot.source)

    def _find_depth(self, folder: Path) -> None:
        named = locate(self.settings.depth, folder)
        try:
            if source := named or find_depth(folder):
                files = list_depth(source)
                paired = self._stamped_depth(files)
                if not paired:
                    cause = f'The {len(files)} depth images in {source} cannot be paired with the {self.count} images'
                    raise HandEyeError(Input.INPUTS_UNPAIRED(cause, 'name them alike, or give --depth none'))
                read_depth(paired[len(paired) // 2][1])
                self._depth, self.facts['depth'] = paired, f'{len(paired)} images in {source}'
        except HandEyeError as error:
            if named:
                raise
            self.warnings.append(error.finding.survived('The depth is left out. '))

    @abstractmethod
    def _stamped_depth(self, files: list[Path]) -> list[tuple[float, Path]]:
        """The depth images that belong to the images, with their stamps on the same clock."""

    @abstractmethod
    def _find_images(self) -> Array:
        """Count the images, and return the first."""

    @abstractmethod
    def _pair(self, table: PoseTable, source: Path) -> str:
        """Give the images and the poses their stamps, and say by what they were paired."""

    def _use_rows(self, table: PoseTable, rows: Array) -> None:
        """One pose for each image. Their stamps are kept if they are those of a video."""
        self._poses, self._rows = table.poses[rows], rows
        steps = np.diff(table.stamps[rows]) if table.stamps is not None else np.zeros(0)
        self._timed = bool(
            len(steps) and steps.min() > 0 and MIN_STREAM_PERIOD <= np.median(steps) <= MAX_STREAM_PERIOD
        )
        timed = self._timed and table.stamps is not None
        self._stamps = np.asarray(table.stamps)[rows] if timed else UNTIMED_PERIOD * np.arange(len(rows))

    def _frame(self, image: Array, stamp: float, label: str) -> Frame:
        unnamed = self.path.resolve().stem if self._first else 'camera'
        frame_id = self.settings.camera_frame or (self._info and self._info.frame_id) or unnamed
        return make_frame(stamp, image, self._info, self.settings.rectified, '', frame_id, label, self._timed)


class FolderRecording(FileRecording):
    """A folder of images."""

    kind = 'folder of images'

    def __init__(
        self, path: Path, settings: Settings, given: Collection[str] = (), first: Recording | None = None
    ) -> None:
        self._images: list[Path] = []
        self._in_views = False  # each image is in a folder of its own, which names it
        self._image_stamps: Array = np.zeros(0)
        super().__init__(path, path, settings, given, first)

    def shots(self) -> Iterator[Shot]:
        for path, stamp in zip(self._images, self._image_stamps.tolist(), strict=True):
            yield Shot(stamp, partial(self._load, path, stamp))

    def _find_depth(self, folder: Path) -> None:
        if not self._in_views or self.settings.depth:
            return super()._find_depth(folder)
        beside = zip(self._image_stamps.tolist(), map(depth_beside, self._images), strict=True)
        self._depth = [(stamp, path) for stamp, path in beside if path]
        if self._depth:
            self.facts['depth'] = f"{len(self._depth)} images in the views' folders"

    def _stamped_depth(self, files: list[Path]) -> list[tuple[float, Path]]:
        own, images = (_named_stamps(list(map(self._name, each))) for each in (files, self._images))
        if own is not None and images is not None and np.allclose(images, self._image_stamps, rtol=0, atol=1e-3):
            return list(zip(own.tolist(), files, strict=True))
        return pair_depth(files, list(map(self._name, self._images)), self._image_stamps)

    def _load(self, path: Path, stamp: float) -> Frame:
        return self._frame(read_decoded(path), stamp, self._name(path))

    def _name(self, path: Path) -> str:
        return path.parent.name if self._in_views else path.name

    def _find_images(self) -> Array:
        self._images = layout.find_images(self.path, self.settings.images)
        self.count = len(self._images)
        first, last = self._images[0], self._images[-1]
        self._in_views = first.parent != last.parent
        place = first.parents[self._in_views]
        self.facts['images'] = f'{self.count} in {place}, from {first.relative_to(place)} to {last.relative_to(place)}'
        try:
            return read_decoded(first)
        except HandEyeError:
            return read_decoded(self._images[self.count // 2])

    def _pair(self, table: PoseTable, source: Path) -> str:
        names = list(map(self._name, self._images))
        stamps = _stamps_in_names(names, table)
        pairs = pair_by_name(names, table.names) if table.names else None
        if pairs is not None:
            self._note_unpaired(names, pairs[0], f'images have no pose in {source}')
            self._note_unpaired(table.names or (), pairs[1], f'poses in {source} have no image')
            self._images = [self._images[index] for index in pairs[0]]
            self._use_rows(table, pairs[1])
            way = 'name'
        elif stamps is not None and table.stamps is not None:
            order = np.argsort(stamps, kind='stable')
            self._images, self._image_stamps = [self._images[index] for index in order], stamps[order]
            self._stamps, self._poses, self._timed = table.stamps, table.poses, True
            return 'the stamps in their names'
        elif len(table.poses) == len(names):
            self._check_order(table, source)
            self._use_rows(table, np.arange(len(names)))
            way = 'order'
        elif self._first and self._first.settings.mount != self.settings.mount == 'eye_to_hand':
            # A fixed camera that is located in the scene needs no pose of the robot, so any will do.
            self._use_rows(replace(table, stamps=None), np.linspace(0, len(table.poses) - 1, len(names)).astype(int))
            way = 'spreading them evenly'
        else:
            raise HandEyeError(
                Input.INPUTS_UNPAIRED(
                    f'There are {len(names)} images in {self._images[0].parent} but {len(table.poses)} poses in '
                    f'{source}',
                    'give one pose for each image, add a column named image, or select the images with --images '
                    "'PATTERN'",
                )
            )
        self._image_stamps, self.count = self._stamps, len(self._images)
        return way

    def _note_unpaired(self, names: list[str] | tuple[str, ...], paired: Array, what: str) -> None:
        if left := [names[index] for index in np.setdiff1d(np.arange(len(names)), paired)]:
            self.warnings.append(Input.PART_LEFT_OUT(f'{len(left)} {what}, and are left out', listing(left)))

    def _check_order(self, table: PoseTable, source: Path) -> None:
        """Names that pair nothing are only labels, unless one image is named twice."""
        if not table.names:
            return
        images = {path.name.lower() for path in self._images}
        if twice := [name for name, count in Counter(table.names).items() if count > 1 and name.lower() in images]:
            raise HandEyeError(
                Input.INPUTS_UNPAIRED(f'{source} has two poses for {twice[0]}', 'keep one row for each image')
            )
        self.warnings.append(
            Input.PAIRING_ASSUMED(
                f'The names in {source} ({table.names[0]} to {table.names[-1]}) are not those of the images '
                f'({self._name(self._images[0])} to {self._name(self._images[-1])}), so the two are paired in order'
            )
        )


def _named_stamps(names: list[str]) -> Array | None:
    """The times (n,) in names such as 1311868171.131477.png, or in nanoseconds."""
    found = [re.search(r'[0-9]{1,10}\.[0-9]+|[0-9]{10}_[0-9]{9}|[0-9]{10,19}', name) for name in names]
    return to_seconds(np.array([float(match[0].replace('_', '.')) for match in found if match])) if all(found) else None


def _stamps_in_names(images: list[str], table: PoseTable) -> Array | None:
    """The images' stamps (n,), if their names are times: within the poses', or those of a video on another clock."""
    stamps = _named_stamps(images)
    if table.stamps is None or stamps is None or np.ptp(stamps) < MAX_STREAM_PERIOD:
        return None
    within = (stamps >= table.stamps.min() - MAX_STREAM_PERIOD) & (stamps <= table.stamps.max() + MAX_STREAM_PERIOD)
    as_many = len(table.stamps) == len(stamps)
    if within.mean() < 0.5 and (as_many or np.median(np.diff(np.sort(stamps))) > MAX_STREAM_PERIOD):
        return None
    return None if as_many and np.median(np.diff(table.stamps)) > MAX_STREAM_PERIOD else stamps
