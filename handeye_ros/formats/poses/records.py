"""Poses in YAML or JSON, laid out as the rows of a table so that one set of rules reads both."""

from __future__ import annotations

import re
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.tables import MAX_COLUMNS, Table, is_number
from handeye_ros.formats.poses.columns import interpret

_POSE_SIZES = (6, 7, 12, 16)
_POSITION_KEY = re.compile(r'(^|[._])(t|p|pos|position|trans|translation|xyz|tvec)(_[a-z]+)?$')
_ROTATION_KEY = re.compile(r'(^|[._])(q|r|quat|quaternion|orientation|rot|rotation|xyzw|wxyz)(_[a-z]+)?$')
_COMPONENTS = {'rpy': ('roll', 'pitch', 'yaw'), 'rvec': ('rvec.x', 'rvec.y', 'rvec.z')}

Cells = dict[str, str]


def table_from_documents(documents: list[Any], source: str) -> Table:
    """One row for each pose in the documents. A column with no name is part of a bare list or a matrix."""
    records = [record for document in documents for record in _records(document)]
    if not records:
        raise HandEyeError(
            f'{source} holds no pose: give x, y, z, qx, qy, qz, qw, a translation and a rotation, or a 4x4 matrix.'
        )
    keys = [key for key in records[0] if all(key in record for record in records) or _is_pose_key(key)]
    rows = [[record.get(key, '') for key in keys] for record in records]
    header = ['' if key.startswith('#') else key for key in keys]
    return Table(source, header, rows, [f'pose {number}' for number in range(1, len(rows) + 1)])


def _is_pose_key(key: str) -> bool:
    return key.startswith('#') or bool(interpret([key])[0].role)


def _records(node: Any, name: str = '') -> list[Cells]:
    """The poses in a node: itself, or those in its entries."""
    if not isinstance(node, (dict, list)):
        return []
    if isinstance(node, list) and _vector(node) is None:
        return _each(node)
    lists = [value for value in (node.values() if isinstance(node, dict) else ()) if _is_list_of_records(value)]
    if len(lists) == 1:
        return _each(lists[0])
    cells = _one_pose(node)
    if cells is None and isinstance(node, dict):
        return [record for key, value in node.items() for record in _records(value, key)]
    return [] if cells is None else [{'name': name, **cells} if name else cells]


def _each(entries: list[Any]) -> list[Cells]:
    """The pose of each entry. An entry without one stays, as an empty row, so that it is reported."""
    found = [_records(entry) for entry in entries]
    return [record for records in found for record in records or [{}]] if any(found) else []


def _is_list_of_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], str) and _vector(value) is None


def _vector(node: Any) -> list[str] | None:
    """The entries of a list of numbers, or of a matrix of up to four rows and columns."""
    if isinstance(node, dict) and 'data' in node:
        node = node['data']
    if not isinstance(node, list) or not node:
        return None
    if len(node) <= 4 and all(isinstance(row, list) and len(row) <= 4 for row in node):
        node = [item for row in node for item in row]
    return node if all(isinstance(item, str) for item in node) and any(map(is_number, node)) else None


def _one_pose(node: Any) -> Cells | None:
    """The cells of a node that holds exactly one pose."""
    cells: Cells = {}
    vectors: dict[str, list[str]] = {}
    _flatten(node, '', cells, vectors)
    if len(cells) > MAX_COLUMNS:
        return None
    roles = [column.role for column in interpret(list(cells))]
    rotations = [vector for key, vector in vectors.items() if _ROTATION_KEY.search(key) and len(vector) in (4, 9)]
    if roles.count('x') > 1:
        return None
    about = {key: cells[key] for key, role in zip(cells, roles, strict=True) if role in _DESCRIPTIVE}
    if {'x', 'y', 'z'} <= set(roles):
        if len(rotations) != 1 or 'qw' in roles:
            return cells
        xyz = [list(cells.values())[roles.index(axis)] for axis in 'xyz']
        turn = rotations[0]
        whole = xyz + turn if len(turn) == 4 else [*turn[:3], xyz[0], *turn[3:6], xyz[1], *turn[6:], xyz[2]]
    else:
        wholes = [vector for key, vector in vectors.items() if len(vector) in _POSE_SIZES and 'joint' not in key]
        if len(wholes) != 1:
            return None
        whole = wholes[0]
    return about | {f'#{index}': value for index, value in enumerate(whole)}


_DESCRIPTIVE = ('time', 'nanoseconds', 'image', 'label')


def _flatten(node: Any, path: str, cells: Cells, vectors: dict[str, list[str]]) -> None:
    """Put scalars, and lists whose key names their entries, in `cells`; put other lists in `vectors`."""
    if isinstance(node, str):
        cells[path] = node
    elif (vector := _vector(node)) is not None:
        names = _component_names(path, len(vector))
        cells.update(zip(names, vector, strict=False))
        if not names:
            vectors[path] = vector
    elif isinstance(node, dict):
        for key, value in node.items():
            _flatten(value, f'{path}.{key}' if path else key, cells, vectors)


def _component_names(path: str, count: int) -> list[str]:
    last = re.split(r'[._]', path)[-1]
    unit = f' {last}' if last in ('m', 'mm', 'cm', 'deg', 'rad') else ''
    word = re.split(r'[._]', path)[-2] if unit and '_' in path else last
    if count == 4 and word in ('xyzw', 'wxyz'):
        return [f'{path}.q{axis}' for axis in word]
    if count != 3:
        return []
    if word in _COMPONENTS or word == 'rotvec':
        return [f'{name}{unit}' for name in _COMPONENTS.get(word, _COMPONENTS['rvec'])]
    if _POSITION_KEY.search(path):
        return [f'{path}.position.{axis}{unit}' for axis in 'xyz']
    return [f'r{axis}{unit}' for axis in 'xyz'] if _ROTATION_KEY.search(path) else []
