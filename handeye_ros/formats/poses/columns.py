"""What the name of a column means: `X [mm]`, `pose.orientation.w`, `%time`, `image`."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

METRES = {'m': 1.0, 'cm': 0.01, 'mm': 0.001, 'in': 0.0254}
SECONDS = {'s': 1.0, 'ms': 1e-3, 'us': 1e-6, 'ns': 1e-9}

_UNITS = {
    **{unit: unit for unit in (*METRES, *SECONDS, 'deg', 'rad')},
    **dict.fromkeys(('meter', 'meters', 'metre', 'metres'), 'm'),
    **dict.fromkeys(('millimeter', 'millimeters', 'millimetre', 'millimetres'), 'mm'),
    **dict.fromkeys(('inch', 'inches'), 'in'),
    **dict.fromkeys(('degree', 'degrees', 'grad'), 'deg'),
    **dict.fromkeys(('radian', 'radians'), 'rad'),
}
_POSITION = {'t', 'p', 'pos', 'position', 'trans', 'translation', 'xyz', 'location'}
_QUATERNION = {'q', 'o', 'quat', 'quaternion', 'ori', 'orient', 'orientation'}
_ROTATION = {'r', 'rot', 'rotation'}
_ROTATION_VECTOR = {'rotvec', 'rvec'}
#: Words that may stand before x, y or z and leave it a position.
_NEUTRAL = {'tcp', 'tool', 'ee', 'eef', 'flange', 'robot', 'effector', 'camera', 'cam', 'pose', 'actual', 'base'}
_NOT_POSE = {'twist', 'covariance', 'velocity', 'vel', 'speed', 'force', 'torque', 'std', 'sigma'}
_ANGLES = {'roll', 'pitch', 'yaw', 'a', 'b', 'c', 'w', 'p', 'r', 'ex', 'ey', 'ez'}
_WHOLE_WORDS = {
    **dict.fromkeys(('t', 'ts', 'time', 'timestamp', 'timestamps', 'seconds', 'sec', 'secs', 'stamp'), 'time'),
    **dict.fromkeys(('nanosec', 'nsec', 'nsecs', 'nanoseconds'), 'nanoseconds'),
    **dict.fromkeys(('image', 'img', 'imagename', 'imagefile', 'file', 'filename', 'path', 'photo'), 'image'),
    **dict.fromkeys(('name', 'id', 'index', 'idx', 'frame', 'no', 'nr', 'number', 'seq', 'sample', 'view'), 'label'),
}


@dataclass(frozen=True)
class Column:
    """A column's part in a pose, such as 'x', 'qw', 'rx', 'roll', 'time' or 'image' ('' if none), and its unit."""

    role: str
    unit: str = ''


def interpret(header: Sequence[str]) -> list[Column]:
    """The meaning of each column."""
    columns = [_interpret(name) for name in header]
    roles = [column.role for column in columns]
    renamed = {}
    if 'rw' in roles or 'qw' in roles:
        renamed = {f'r{axis}': f'q{axis}' for axis in 'xyzw' if f'q{axis}' not in roles}
    elif 'ow' not in roles and 'qx' in roles and any('orient' in name.lower() for name in header):
        renamed = {f'q{axis}': f'r{axis}' for axis in 'xyz'}
    if 'w' in roles and not {'p', 'r'} <= set(roles):
        renamed['w'] = 'qw'
        second = [index for index, role in enumerate(roles) if role in ('x', 'y', 'z') and role in roles[:index]]
        for index in second:  # x y z x y z w
            roles[index] = f'q{roles[index]}'
    if any('stamp' in name.lower() for name, role in zip(header, roles, strict=True) if role == 'time'):
        # rostopic writes both when a message arrived and its own stamp.
        roles = [role * (role != 'time' or 'stamp' in name.lower()) for name, role in zip(header, roles, strict=True)]
    return [Column(renamed.get(role, role), column.unit) for role, column in zip(roles, columns, strict=True)]


def header_score(cells: Sequence[str]) -> int:
    """How many cells of a row name a part of a pose."""
    return sum(bool(_interpret(cell).role) for cell in cells)


@functools.lru_cache(maxsize=1024)
def _interpret(name: str) -> Column:
    spaced = re.sub(r'(?<=[a-z]{2})(?=[A-Z])', ' ', name).lower().replace('\xb0', ' deg').replace('\xb5', 'u')
    words = re.findall(r'[a-z0-9]+', spaced)
    unit = ''
    if len(words) > 1 and words[-1] in _UNITS:
        unit = _UNITS[words.pop()]
        if len(words) > 1 and words[-1] == 'in':  # "x in mm"
            words.pop()
    elif len(words) > 1 and words[-1] in ('sec', 'seconds') and words[0] in ('t', 'time'):
        unit, words = 's', words[:-1]
    if not words or _NOT_POSE.intersection(words):
        return Column('')
    role = _role(words)
    if not role and len(words) > 1 and re.search(r'[\[(].*[\])]\s*$', name):
        role, unit = _role(words[:-1]), words[-1]  # an unknown unit, which is refused where it matters
    return Column(role, unit)


def _role(words: list[str]) -> str:
    *before, last = words
    if last in _ANGLES and set(before) <= _NEUTRAL | {'euler', 'angle', 'rpy'}:
        return last
    if last in ('roll', 'pitch', 'yaw'):
        return last
    split = re.fullmatch(r'([a-z]*)([xyzw0-4])', last)
    if split and (role := _component([*before, split[1]] if split[1] else before, split[2])):
        return role
    if last == 'id' and 'frame' in before:
        return ''
    if before and last in ('name', 'id', 'index', 'number') and _WHOLE_WORDS.get(before[-1]) == 'image':
        return 'image'
    return _WHOLE_WORDS.get(last, '')


def _component(words: list[str], axis: str) -> str:
    """The role of an axis or index after these words. EuRoC puts the telling word first: p_RS_R_x."""
    for word in words[:1] if words[:1] in (['p'], ['q'], ['v'], ['b']) else reversed(words):
        if word in _QUATERNION:
            return f'q{axis}'
        if axis.isdigit():
            return ''
        if word in _POSITION:
            return axis
        if word in _ROTATION | _ROTATION_VECTOR:
            return f'{"r" if word in _ROTATION else "v"}{axis}'
    return axis if set(words) <= _NEUTRAL and not axis.isdigit() else ''
