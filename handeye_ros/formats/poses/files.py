"""Pose files as other programs save them: tables, matrices, NumPy arrays, YAML, COLMAP, or a folder of these."""

from __future__ import annotations

import io
import math
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import read_documents
from handeye_ros.formats.common.files import MEGABYTE, PathLike, list_files, natural_key, read_bytes, read_text
from handeye_ros.formats.common.tables import MAX_COLUMNS, MAX_ROWS, Table, is_number, parse_table
from handeye_ros.formats.poses.columns import header_score
from handeye_ros.formats.poses.records import table_from_documents
from handeye_ros.formats.poses.samples import is_samples, read_samples
from handeye_ros.formats.poses.tables import OpenAnglesError, PoseTable, Spelling, poses_from_table
from handeye_ros.model import rigid
from handeye_ros.settings import Settings

__all__ = ['POSE_SUFFIXES', 'OpenAnglesError', 'PoseTable', 'Sides', 'list_pose_files', 'read_poses', 'read_sides']

DOCUMENT_SUFFIXES = ('.yaml', '.yml', '.json', '.jsonl')
POSE_SUFFIXES = ('.csv', '.tsv', '.txt', '.tum', '.kitti', '.dat', '.npy', *DOCUMENT_SUFFIXES)
#: Two million rows of a stamp, a position and a quaternion.
MAX_TABLE_BYTES = 256 * MEGABYTE

_COLMAP_IMAGE = re.compile(r'^ *[0-9]+((?: +[-+.0-9eE]+){7}) +[0-9]+ +(\S.*\.[A-Za-z]\w{1,3}) *$', re.MULTILINE)
_COLMAP_HEADER = ('qw', 'qx', 'qy', 'qz', 'tx', 'ty', 'tz', 'image')


@dataclass(frozen=True)
class Sides:
    """The robot's and the camera's poses from one file, row for row."""

    robot: PoseTable  # base_from_effector
    camera: PoseTable  # as written
    target_in_camera: bool | None  # None: the names do not say
    metric: bool
    labels: tuple[str, str]


def read_sides(path: PathLike, settings: Settings) -> Sides | None:
    """Both sides, if the file holds both."""
    if not is_samples(path):
        return None
    robot, camera = read_samples(path, settings.mount)
    return Sides(PoseTable(robot), PoseTable(rigid.invert(camera)), True, True, ('robot', 'tracking'))


def read_poses(path: PathLike, settings: Settings, camera: bool = False) -> PoseTable:
    """The poses in a file, or in a folder with one a file. `camera` selects the settings for a camera's poses."""
    path = Path(path).expanduser()
    spelling = Spelling(settings.pose_format, settings.length_unit, settings.angle_unit)
    if camera:
        unit = settings.camera_length_unit
        spelling = Spelling(settings.camera_pose_format, unit, settings.angle_unit, True, settings.pose_format)
    if path.is_dir():
        return poses_from_table(_folder_table(path), spelling)
    table = _file_table(path)
    if tuple(table.header) != _COLMAP_HEADER or table.places[0] != 'image 1':
        return poses_from_table(table, spelling)
    camera_from_world = poses_from_table(table, replace(spelling, format='auto', camera=True))
    return replace(camera_from_world, poses=rigid.invert(camera_from_world.poses))


def list_pose_files(folder: Path) -> list[Path]:
    """The numbered files of a folder that may hold one pose each, in natural order."""
    groups: dict[str, list[Path]] = {}
    for path in list_files(folder, POSE_SUFFIXES):
        if re.search('[0-9]', path.stem):
            groups.setdefault(re.sub('[0-9]+', '*', path.name.lower()), []).append(path)
    series = {pattern: paths for pattern, paths in groups.items() if len(paths) > 1}
    if len(series) > 1:
        series = {pattern: paths for pattern, paths in series.items() if 'pose' in pattern} or series
    if len(series) > 1:
        raise HandEyeError(
            f'{folder} holds several series of files ({", ".join(series):.100}): give the poses their own folder.'
        )
    return next(iter(series.values()), [])


def _folder_table(folder: Path) -> Table:
    paths = list_pose_files(folder) or list_files(folder, POSE_SUFFIXES)
    if not paths:
        raise HandEyeError(f'{folder} holds no pose files: give a file of poses, or a folder with one pose a file.')
    tables = [_file_table(path) for path in paths]
    first = tables[0]
    rows = []
    for path, table in zip(paths, tables, strict=True):
        if len(table.rows) != 1:
            raise HandEyeError(f'{path} holds {len(table.rows)} poses: give that file itself, or one pose a file.')
        if sorted(table.header) != sorted(first.header):
            raise HandEyeError(f'{path} is not laid out like {paths[0].name}: write all the poses in one way.')
        order = sorted(range(len(table.header)), key=table.header.__getitem__)
        ranks = np.argsort(sorted(range(len(first.header)), key=first.header.__getitem__))
        rows.append([*(table.rows[0][order[rank]] for rank in ranks), path.name])
    return Table(str(folder), [*first.header, 'file'], rows, [path.name for path in paths])


def _file_table(path: Path) -> Table:
    suffix = path.suffix.lower()
    if suffix == '.npy':
        return _stack_matrices(_array_table(path))
    if suffix in DOCUMENT_SUFFIXES:
        return table_from_documents(read_documents(path), str(path))
    text = read_text(path, MAX_TABLE_BYTES)
    return _colmap_table(text, path) or _stack_matrices(parse_table(text, str(path), header_score))


def _colmap_table(text: str, path: Path) -> Table | None:
    """The camera_from_world poses of COLMAP's images.txt, in the order of their names."""
    first = re.search(r'^ *[^#\s].*', text, re.MULTILINE)
    if not first or not _COLMAP_IMAGE.match(first[0]):
        return None
    rows = sorted(
        ([*pose.split(), name] for pose, name in _COLMAP_IMAGE.findall(text)), key=lambda row: natural_key(row[7])
    )
    return Table(str(path), _COLMAP_HEADER, rows, [f'image {number}' for number in range(1, len(rows) + 1)])


def _array_table(path: Path) -> Table:
    """A .npy file's rows. The header is checked against the file's size first, and objects are never unpickled."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    file = io.BytesIO(data)
    refusal = HandEyeError(f'{path} is not a NumPy array of poses: save an array of numbers, such as (n, 4, 4).')
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')
            first_version = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            shape, by_columns, dtype = read_header(file)
        array = np.frombuffer(data, dtype, math.prod(shape), file.tell()).reshape(
            shape, order='F' if by_columns else 'C'
        )
    except Exception:  # NumPy evaluates the header as Python text, which fails in many ways
        raise refusal from None
    if dtype.kind not in 'fiu' or not 1 <= array.ndim <= 3 or not array.size:
        raise refusal
    rows = array.reshape(1 if array.ndim == 1 else len(array), -1)
    if len(rows) > MAX_ROWS or rows.shape[1] > MAX_COLUMNS:
        raise refusal
    cells = [[repr(float(value)) for value in row] for row in rows.tolist()]
    return Table(str(path), [''] * rows.shape[1], cells, [f'row {number}' for number in range(1, len(rows) + 1)])


def _stack_matrices(table: Table) -> Table:
    """A table of four columns holds matrices of three or four rows: each becomes one row."""
    if len(table.header) != 4 or not all(map(is_number, table.rows[0])) or any(table.header):
        return table
    values = table.numbers(range(4))
    by_rows, by_columns = np.abs(values[3:4, :3]), np.abs(values[:3, 3])
    height = 4 if len(values) > 3 and min(by_rows.max(), by_columns.max() + abs(values[3, 3] - 1)) < 1e-6 else 3
    if len(values) % height:
        raise HandEyeError(
            f'{table.source} has {len(values)} rows of four numbers, which are not whole 4x4 or 3x4 matrices: '
            'correct it.'
        )
    rows = [list(map(repr, row)) for row in values.reshape(-1, 4 * height).tolist()]
    return Table(table.source, [''] * 4 * height, rows, table.places[::height])
