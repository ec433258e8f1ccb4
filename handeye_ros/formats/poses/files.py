"""Pose files as other programs save them, or a folder of them: one series of poses, or the robot's and the camera's."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import listing, preferred, several
from handeye_ros.formats.common.entries import DOCUMENT_SUFFIXES, Entry, read_entries, split_choice, words_of
from handeye_ros.formats.common.files import PathLike, by_pattern, list_files, natural_key, numbered_files
from handeye_ros.formats.poses import direction
from handeye_ros.formats.poses.columns import CAMERA, POSE, ROBOT, meaning, named_words
from handeye_ros.formats.poses.dialects import COLMAP
from handeye_ros.formats.poses.series import Series, find_series
from handeye_ros.formats.poses.tables import PoseTable, Spelling, poses_from_series
from handeye_ros.formats.poses.texts import text_entries
from handeye_ros.formats.stored.results import CALIBRATION_TYPES
from handeye_ros.settings import Settings

POSE_SUFFIXES = (
    *('.csv', '.tsv', '.txt', '.log', '.tum', '.kitti', '.dat', '.script', '.urscript'),
    *('.npy', '.npz', '.mat', '.xml', *DOCUMENT_SUFFIXES),
)

_POSE_WORDS = POSE | ROBOT | CAMERA
_EASY_HANDEYE, _MOVEIT = 'tracking', 'object_wrt_sensor'
#: Files that lie among those of poses, and hold none.
_OTHER_FILES = re.compile('depth|intrinsic|joint|camera_?info')


@dataclass(frozen=True)
class Sides:
    """The robot's and the camera's poses from one file."""

    robot: PoseTable  # base_from_effector
    camera: PoseTable  # as written
    target_in_camera: bool | None  # None: the names do not say
    metric: bool
    labels: tuple[str, str]


def read_poses(path: PathLike, settings: Settings, camera: bool = False) -> PoseTable:
    """The poses in a file, or in a folder with one a file. `camera` asks for the camera's, with its settings."""
    source = _Source(path, settings, camera)
    chosen = source.series[0] if len(source.series) == 1 else source.sides()[camera]
    if chosen is None:
        raise source.choices()
    table = source.read(chosen, camera)
    if len(source.series) == 1 or chosen.owner & (CAMERA if camera else ROBOT):
        return table
    note = Input.CANDIDATE_CHOSEN(
        f"Of the poses in {source.path}, {chosen.name} is read as the {('camera' if camera else 'robot')}'s",
        f'choose from {_names(source.series)} as {source.path}:NAME',
    )
    return replace(table, warnings=(note, *table.warnings))


def read_sides(path: PathLike, settings: Settings) -> Sides | None:
    """Both sides, if the file holds both."""
    source = _Source(path, settings, True)
    if len(source.series) == 1:
        return None
    robot, camera = source.sides()
    if robot is None or camera is None:
        raise source.choices()
    tables = [source.read(robot, False), source.read(camera, True)]
    if len(tables[0].poses) != len(tables[1].poses) and not all(one.names or one.stamps is not None for one in tables):
        cause = (
            f'{source.path} has {len(tables[0].poses)} poses of {robot.name} but {len(tables[1].poses)} of '
            f'{camera.name}'
        )
        raise HandEyeError(Input.INPUTS_UNPAIRED(cause, 'complete or delete the pairs that lack one'))
    if tables[0].stamps is not None and tables[1].stamps is not None and [*tables[0].stamps] == [*tables[1].stamps]:
        tables = [replace(table, stamps=None) for table in tables]
    target_in_camera = direction.of_target(camera.name) or direction.target_in_camera(camera.name) or None
    return Sides(tables[0], tables[1], target_in_camera, source.is_samples, (robot.name, camera.name))


def holds_poses(path: Path) -> bool:
    """Whether a file or a folder has several poses, in whatever convention."""
    try:
        return any(len(series.table.rows) > 1 for series in _Source(path, Settings()).series)
    except HandEyeError:
        return False


def list_pose_files(folder: Path, camera: bool = False) -> list[Path]:
    """The files of a folder that may hold one pose each, or a part of one. `camera`: the camera's are wanted too."""
    runs = {
        kind: paths for kind, paths in numbered_files(folder, POSE_SUFFIXES).items() if not _OTHER_FILES.search(kind)
    }
    stems = {kind: kind.rpartition('.')[0] for kind in runs}
    wanted = _POSE_WORDS if camera else POSE | ROBOT
    telling = [kind for kind, stem in stems.items() if wanted & named_words(stem) or meaning((stem,), 3).roles]
    if len(runs) > 1 and (not telling or len({stems[kind] for kind in telling}) < len(telling)):
        raise several(runs, f'{folder} holds several series of files', 'give the poses their own folder')
    return sorted((path for kind in telling or runs for path in runs[kind]), key=lambda path: natural_key(str(path)))


class _Source:
    """The series of poses in a file or a folder."""

    def __init__(self, given: PathLike, settings: Settings, camera: bool = False) -> None:
        self.path, choice = split_choice(given)
        self.settings = settings
        self.entries = _folder_entries(self.path, camera) if self.path.is_dir() else _file_entries(self.path)
        self.series = _surest(find_series(self.entries, str(self.path)), settings.pose_format)
        self.is_samples = any(one.name.endswith((f'{_EASY_HANDEYE}.translation', _MOVEIT)) for one in self.series)
        if self.path.is_dir() and not all(len(set(one.table.places)) == 1 < len(self.series) for one in self.series):
            self._check_one_a_file()
        chosen = [one for one in self.series if choice <= set(words_of(one.name))]
        if not chosen:
            raise self.choices()
        chosen = preferred(chosen, lambda one: choice and choice == set(words_of(one.name)))
        # Beside poses by name, six numbers by another name are the joints; a lone pose is a result or an offset.
        named = [one for one in chosen if one.rotation or _POSE_WORDS.intersection(words_of(one.name))]
        if any(not one.owner & CAMERA for one in named):
            chosen = [one for one in chosen if one in named or one.roles.count('pose') > 8]
        self.series = preferred(chosen, lambda one: len(one.table.rows) > 1)
        self.left_out = [one for one in chosen if one not in self.series]

    def choices(self) -> HandEyeError:
        names = (one.name or 'the unnamed' for one in self.series)
        return several(names, f'{self.path} holds several series of poses', f'choose one as {self.path}:NAME')

    def sides(self) -> tuple[Series | None, Series | None]:
        """The robot's series and the camera's: by their names, or else of two the first and the second."""
        common = frozenset.intersection(*(one.owner for one in self.series))
        robots, cameras = (
            [one for one in self.series if (one.owner - common) & own and not (one.owner - common) & other]
            for own, other in ((ROBOT, CAMERA), (CAMERA, ROBOT))
        )
        others = [one for one in self.series if one not in robots + cameras]
        if len(self.series) == 2 and len(others) == 1:
            robots, cameras = robots or others, cameras or others
        elif len(self.series) == 2 == len(others) and len(others[0].table.rows) == len(others[1].table.rows):
            robots, cameras = others[:1], others[1:]
        robots = preferred(robots, lambda one: one.owner & {'actual', 'measured'})
        return robots[0] if len(robots) == 1 else None, cameras[0] if len(cameras) == 1 else None

    def read(self, series: Series, camera: bool) -> PoseTable:
        settings = self.settings
        spelling = Spelling(settings.pose_format, settings.length_unit, settings.angle_unit)
        if camera:
            unit = settings.camera_length_unit
            spelling = Spelling(settings.camera_pose_format, unit, settings.angle_unit, True, settings.pose_format)
        if self.is_samples:
            spelling = Spelling(length_unit='m')
        elif COLMAP in series.owner:
            spelling = replace(spelling, format='auto', camera=True)
        table = replace(poses_from_series(series, spelling), name=f'{self.path.name}:{series.name}'.rstrip(':'))
        if self.left_out:
            note = Input.PART_LEFT_OUT(
                f'{self.path} also has a single pose under {_names(self.left_out)}, which is left out'
            )
            table = replace(table, warnings=(note, *table.warnings))
        if not camera and direction.base_in_effector(series.name):
            cause = f'In {self.path}, {series.name} is read as the base in the effector, as its name says'
            note = Input.SPELLING_ASSUMED(cause, 'rename it if it is the effector in the base')
            return replace(table.inverted(), warnings=(note, *table.warnings))
        easy_robot = self.is_samples and series.name.endswith('robot.translation')
        if COLMAP in series.owner or (easy_robot and self._easy_handeye_mount() == 'eye_to_hand'):
            return table.inverted()
        return table

    def _easy_handeye_mount(self) -> str:
        """For a fixed camera, easy_handeye2 stores the robot's poses inverted, and its file need not say so."""
        stated = [cell.lower() for entry in self.entries if 'calibration_type' in entry.path for cell in entry.cells]
        for mount, name in CALIBRATION_TYPES.items():
            if name in stated and mount != self.settings.mount:
                raise HandEyeError(
                    Input.BAD_SETTING(f'{self.path} says that its samples are {name}', f'give --mount {mount}')
                )
        return self.settings.mount

    def _check_one_a_file(self) -> None:
        files = dict.fromkeys(entry.places[0] for entry in self.entries)
        counts = Counter(place for one in self.series for place in set(one.table.places))
        runs = by_pattern(map(Path, files)).values()
        most = max((Counter(one.table.places).most_common(1)[0] for one in self.series), key=lambda pair: pair[1])
        lacking = [
            (str(path), 0)
            for run in runs
            if any(counts[str(each)] for each in run)
            for path in run
            if not counts[str(path)]
        ]
        for name, count in lacking or [most] * (most[1] > 1):
            cause = f'{self.path / name} holds {count or "no"} poses'
            raise HandEyeError(Input.BAD_VALUE(cause, 'give one pose a file, or a file with all of them'))


def _names(series: list[Series]) -> str:
    return listing(one.name or 'the unnamed' for one in series)


def _surest(series: list[Series], format: str) -> list[Series]:
    """Of a pose that is given twice under one name, as by tf2_echo: its matrix, or the form that the user names."""
    of_angles = format not in ('auto', 'xyzw', 'wxyz', 'abb')

    def sureness(one: Series) -> tuple[int, bool]:
        return one.size * (one.size != 7 or not of_angles or bool(one.convention)), bool(one.convention)

    best = {one.owner: sureness(one) for one in sorted(series, key=sureness)}
    return [one for one in series if sureness(one) == best[one.owner]]


def _file_entries(path: Path) -> list[Entry]:
    found = read_entries(path)
    return text_entries(found, str(path)) if isinstance(found, str) else found


def _folder_entries(folder: Path, camera: bool) -> list[Entry]:
    paths = list_pose_files(folder, camera) or list_files(folder, POSE_SUFFIXES)
    if not paths:
        cause = f'{folder} holds no pose files'
        raise HandEyeError(Input.INPUT_INCOMPLETE(cause, 'give a file of poses, or a folder with one pose a file'))
    entries: list[Entry] = []
    for path in paths:
        place = path.relative_to(folder)
        for entry in (*_file_entries(path), Entry(('file name',), [place.parts[0]], (), [''])):
            name = ' '.join(place.with_suffix('').parts)
            entries.append(replace(entry, path=(name, *entry.path), places=[str(place)] * len(entry.places)))
    return entries
