"""Images or a video on disk, with a file of poses and a file of intrinsics."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import read_bytes
from handeye_ros.formats.common.images import decode_compressed
from handeye_ros.formats.intrinsics import CameraInfo, describe_lens, read_camera_info
from handeye_ros.formats.poses.files import PoseTable, read_poses
from handeye_ros.formats.poses.pairing import pair_by_name
from handeye_ros.formats.poses.tables import to_seconds
from handeye_ros.formats.recordings import layout
from handeye_ros.formats.recordings.frames import listing
from handeye_ros.formats.recordings.recording import (
    MissingError,
    Recording,
    Shot,
    Transform,
    require_motion,
    robot_transforms,
)
from handeye_ros.model.records import UNTIMED_PERIOD, Frame
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Seconds. Poses further apart than this say nothing of the motion between them, so their stamps only order them.
MAX_STREAM_PERIOD = 0.25
#: Seconds. No camera is faster, so such stamps count something else, such as a spreadsheet's days.
MIN_STREAM_PERIOD = 1e-3


class FileRecording(Recording):
    """What images and videos share: poses and intrinsics from files, and the pairing of images with rows."""

    def __init__(self, path: Path, folder: Path, settings: Settings) -> None:
        super().__init__(path, settings)
        self.moving_frames = frozenset([settings.effector_frame])
        self._timed = False
        self._stamps: Array = np.zeros(0)  # the robot's
        self._poses: Array = np.zeros((0, 4, 4))
        self._info: CameraInfo | None = None
        first_image = None
        with self.noting_problems():
            first_image = self._find_images()
        if any(isinstance(problem, MissingError) for problem in self.problems):
            return  # a folder with no images is the wrong folder, whatever else it lacks
        with self.noting_problems():
            source = _locate(settings.camera_info, folder) or layout.find_camera_info(folder)
            self._info = read_camera_info(source)
            if first_image is not None:
                lens = self._frame(first_image, 0.0, '').lens
                self.facts['intrinsics'] = f'{source}: {describe_lens(lens, settings.rectified == "yes")}'
        with self.noting_problems():
            source = _locate(settings.poses, folder) or layout.find_poses(folder, '' if path == folder else path.stem)
            table = read_poses(source, settings)
            self.warnings += table.warnings
            self.facts['robot'] = f'{len(table.poses)} poses in {source}'
            if self.count:
                self.facts['robot'] += f', paired with the images by {self._pair(table, source)}'
            require_motion(table.poses, source)

    def transforms(self) -> Iterator[Transform]:
        return robot_transforms(self._stamps, self._poses, self.settings)

    @abstractmethod
    def _find_images(self) -> Array:
        """Count the images, and return the first."""

    @abstractmethod
    def _pair(self, table: PoseTable, source: Path) -> str:
        """Give the images and the poses their stamps, and say by what they were paired."""

    def _use_rows(self, table: PoseTable, rows: Array) -> None:
        """One pose for each image. Their stamps are kept if they are those of a video."""
        self._poses = table.poses[rows]
        steps = np.diff(table.stamps[rows]) if table.stamps is not None else np.zeros(0)
        self._timed = bool(
            len(steps) and steps.min() > 0 and MIN_STREAM_PERIOD <= np.median(steps) <= MAX_STREAM_PERIOD
        )
        timed = self._timed and table.stamps is not None
        self._stamps = np.asarray(table.stamps)[rows] if timed else UNTIMED_PERIOD * np.arange(len(rows))

    def _frame(self, image: Array, stamp: float, label: str) -> Frame:
        assert self._info is not None
        lens = self._info.lens(image.shape[1], image.shape[0], self.settings.rectified == 'yes')
        frame_id = self.settings.camera_frame or self._info.frame_id or 'camera'
        return Frame(stamp, image, lens, frame_id, label, self._timed)


class FolderRecording(FileRecording):
    """A folder of images."""

    kind = 'folder of images'

    def __init__(self, path: Path, settings: Settings) -> None:
        self._images: list[Path] = []
        self._image_stamps: Array = np.zeros(0)
        super().__init__(path, path, settings)

    def shots(self) -> Iterator[Shot]:
        for path, stamp in zip(self._images, self._image_stamps.tolist(), strict=True):
            yield Shot(stamp, partial(self._load, path, stamp))

    def _load(self, path: Path, stamp: float) -> Frame:
        return self._frame(_read_image(path), stamp, path.name)

    def _find_images(self) -> Array:
        self._images = layout.find_images(self.path, self.settings.images)
        self.count = len(self._images)
        first, last = self._images[0], self._images[-1]
        self.facts['images'] = f'{self.count} in {first.parent}, from {first.name} to {last.name}'
        try:
            return _read_image(first)
        except HandEyeError:
            return _read_image(self._images[self.count // 2])

    def _pair(self, table: PoseTable, source: Path) -> str:
        names = [path.name for path in self._images]
        stamps = _stamps_in_names(self._images, table)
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
        else:
            raise HandEyeError(
                f'There are {len(names)} images in {self._images[0].parent} but {len(table.poses)} poses in {source}: '
                "give one pose for each image, add a column named image, or select the images with --images 'PATTERN'."
            )
        self._image_stamps, self.count = self._stamps, len(self._images)
        return way

    def _note_unpaired(self, names: list[str] | tuple[str, ...], paired: Array, what: str) -> None:
        if left := [names[index] for index in np.setdiff1d(np.arange(len(names)), paired)]:
            self.warnings.append(f'{len(left)} {what}, and are left out: {listing(left)}.')

    def _check_order(self, table: PoseTable, source: Path) -> None:
        """Names that pair nothing are only labels, unless one image is named twice."""
        if not table.names:
            return
        images = {path.name.lower() for path in self._images}
        if twice := [name for name, count in Counter(table.names).items() if count > 1 and name.lower() in images]:
            raise HandEyeError(f'{source} has two poses for {twice[0]}: keep one row for each image.')
        self.warnings.append(
            f'The names in {source} ({table.names[0]} to {table.names[-1]}) are not those of the images '
            f'({self._images[0].name} to {self._images[-1].name}), so the two are paired in order.'
        )


def _locate(name: str, folder: Path) -> Path | None:
    """The path that a flag gives, which may be relative to the input's folder; None if the flag is empty."""
    path = Path(name).expanduser()
    return None if not name else folder / path if not path.exists() and (folder / path).exists() else path


def _read_image(path: Path) -> Array:
    data = read_bytes(path)
    try:
        return decode_compressed(data)
    except HandEyeError as error:
        raise HandEyeError(f'{path}: {str(error)[0].lower()}{str(error)[1:]}') from None


def _stamps_in_names(images: list[Path], table: PoseTable) -> Array | None:
    """The images' stamps (n,), if their names are times within the poses': 1311868171.131477.png, or nanoseconds."""
    found = [re.search(r'[0-9]{1,10}\.[0-9]+|[0-9]{10}_[0-9]{9}|[0-9]{10,19}', path.stem) for path in images]
    if table.stamps is None or not all(found):
        return None
    stamps = to_seconds(np.array([float(match[0].replace('_', '.')) for match in found if match]))
    within = (stamps >= table.stamps.min() - MAX_STREAM_PERIOD) & (stamps <= table.stamps.max() + MAX_STREAM_PERIOD)
    if within.mean() < 0.5 or np.ptp(stamps) < MAX_STREAM_PERIOD:
        return None
    one_each = len(table.stamps) == len(stamps) and np.median(np.diff(table.stamps)) > MAX_STREAM_PERIOD
    return None if one_each else stamps
