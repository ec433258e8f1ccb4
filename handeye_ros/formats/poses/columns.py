"""What the name of a column, a key or a label says of its numbers: `X [mm]`, `pose.orientation.w`, `R_gripper2base`."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from handeye_ros.formats.common.entries import words_of


def _set(words: str) -> frozenset[str]:
    return frozenset(word + ending for word in words.split() for ending in ('', 's')[: 1 + (len(word) > 2)])


METRES = {'m': 1.0, 'cm': 0.01, 'mm': 0.001, 'in': 0.0254}
SECONDS = {'s': 1.0, 'ms': 1e-3, 'us': 1e-6, 'ns': 1e-9}
UNITS = {
    **{unit: unit for unit in (*METRES, *SECONDS, 'deg', 'rad')},
    **dict.fromkeys(_set('meter metre'), 'm'),
    **dict.fromkeys(_set('millimeter millimetre'), 'mm'),
    **dict.fromkeys(('inch', 'inches'), 'in'),
    **dict.fromkeys(_set('degree grad'), 'deg'),
    **dict.fromkeys(_set('radian'), 'rad'),
}
#: How many numbers a whole pose has, with or without a stamp or a name before them.
POSE_SIZES = (6, 7, 8, 12, 13, 16, 17)
#: The roles of a rotation whose numbers have no names of their own, by their count.
UNNAMED = {size: tuple(f'{size}:{index}' for index in range(size)) for size in (3, 4, 9)}
#: What the only angle of a pose is called. 'turn' is theta, heading and the like, which mean nothing beside others.
ABOUT_Z = ('yaw', 'turn', 'rz', 'r', 'a', 'c')
DESCRIPTIVE = ('time', 'nanoseconds', 'image', 'label')

POSE = _set('pose t h tf transform transformation matrix matrices mat homogeneous cartesian')
ROBOT = _set('robot tcp flange effector ee eef tool gripper hand arm base wrist tip end')
TARGET = _set('target marker board tag object tracking aruco charuco apriltag pattern chessboard checkerboard grid')
CAMERA = _set('camera cam eye sensor') | TARGET

#: The prefix of the roles of x, y and z after each word.
_PARTS = {
    **dict.fromkeys(_set('t p pos position tran translation translational xyz location tvec point origin'), ''),
    **dict.fromkeys(_set('q quat quaternion'), 'q'),
    **dict.fromkeys(_set('r o rot rotation rotational rmat rotm ori orient orientation attitude euler angle'), 'r'),
    **dict.fromkeys(_set('rotvec rvec rodrigues'), 'v'),
}
_FILLERS = _set('value vector vec arr in') | POSE
_NOT_POSE = _set(
    'twist covariance cov velocity velocities vel speed linear angular acc accel acceleration force torque wrench '
    'effort std sigma error joint j qpos dist distortion intrinsic projection corner'
)
_SPELLED = {'xyzw': 'x y z w', 'wxyz': 'w x y z', 'rpy': 'roll pitch yaw', 'ypr': 'yaw pitch roll', 'abc': 'a b c'}
_SPELLED |= {'wpr': 'w p r', 'xyzrpy': 'x y z roll pitch yaw', 'xyzabc': 'x y z a b c', 'xyzwpr': 'x y z w p r'}
_SCALARS = {
    **{angle: angle for angle in ('roll', 'pitch', 'yaw', 'a', 'b', 'c', 'p', 'r', 'ex', 'ey', 'ez')},
    **dict.fromkeys(_set('theta th heading angle rot rotation phi psi u'), 'turn'),
    **dict.fromkeys(_set('t ts time timestamp second sec stamp'), 'time'),
    **dict.fromkeys(_set('nanosec nsec nanosecond'), 'nanoseconds'),
    **dict.fromkeys(_set('image img imagename imagefile file filename path photo'), 'image'),
    **dict.fromkeys(_set('name id index idx frame no nr number seq sample view'), 'label'),
    **dict.fromkeys(_set('unit'), 'unit'),
}


@dataclass(frozen=True)
class Meaning:
    """What some numbers are to a pose."""

    roles: tuple[str, ...]  # such as 'x', 'qw', 'roll' or 'time'; 'pose' for each of a whole pose; () for none
    unit: str
    owner: frozenset[str]  # the other words of the name, which tell one series of poses from another


@functools.lru_cache(maxsize=4096)
def meaning(path: tuple[str, ...], size: int = 1) -> Meaning:
    """The meaning of `size` numbers under these names. The last name counts most."""
    *outer, (words, unit) = map(_without_unit, ('', *(path or ('',))))
    parent, parent_unit = outer[-1]
    if size == 1:
        role = '' if _NOT_POSE.intersection(parent + words) else _role(words, parent)
        if not role and len(words) > 1 and re.search(r'[\[(]\w+[\])]?\s*$', path[-1]):
            role, unit, words = _role(words[:-1], parent), words[-1], words[:-1]  # refused where the unit matters
        roles, unit = (role,) * bool(role), unit or parent_unit * (role[-1:] in tuple('xyz') or role in _SCALARS)
        words = words[:-1] if role else words
    else:
        if set(words) <= _FILLERS - {'t'}:
            words, unit = parent + words, unit or parent_unit
        joints = size >= min(POSE_SIZES) and _NOT_POSE.intersection(parent) and not POSE.intersection(words)
        roles = () if joints or _NOT_POSE.intersection(words) else _vector_roles(words, size)
    owner = {word for names, _ in outer for word in names}.union(words)
    return Meaning(roles, unit, frozenset(owner.difference(_PARTS, _FILLERS, _SPELLED, 'xyzw')))


def role_of(*path: str) -> str:
    """The role of a single number under these names; '' if it has none."""
    return ''.join(meaning(path).roles)


def is_planar(roles: Sequence[str]) -> bool:
    """Whether these are x, y, perhaps z, and one angle, which is about z: the pose of a vehicle or a SCARA."""
    others = [role for role in roles if role not in ('', 'x', 'y', 'z', 'w', 'unit', *DESCRIPTIVE)]
    return {'x', 'y'} <= {*roles} and len(others) == 1 and others[0] in ABOUT_Z


def named_words(name: str) -> set[str]:
    """The words of a name, without its unit."""
    return set(_without_unit(name)[0])


def header_score(cells: Sequence[str]) -> int:
    """How many cells of a row name a part of a pose, or one of its numbers as `m12` does."""
    return sum(bool(role_of(cell) or re.fullmatch(r'[^\W\d][\w.]*\d', cell)) for cell in cells)


def _without_unit(name: str) -> tuple[list[str], str]:
    words = [part for word in words_of(name) for part in _parted(word)]
    if len(words) > 1 and (words[-1] in UNITS or (words[-1] in ('sec', 'seconds') and words[0] in ('t', 'time'))):
        return words[: -2 if words[-2] == 'in' else -1], UNITS.get(words[-1], 's')  # "x in mm"
    return words, ''


def _parted(word: str) -> list[str]:
    """`boardpose` as its two words."""
    owner = word.removesuffix('s').removesuffix('pose')
    return [owner, 'pose'] if 'pose' in word and owner in ROBOT | CAMERA else [word]


def _role(words: list[str], parent: list[str]) -> str:
    *before, last = words or ['']
    if words[-2:] == ['q', '0']:
        return 'q0'
    if last in _SPELLED or (len(words) > 2 and all(word[-1] in 'xyzw' and len(word) < 3 for word in words[-3:])):
        return ''  # the names of several numbers
    if last in _SCALARS:
        if _SCALARS[last] == 'label' and before:
            return 'image' if _SCALARS.get(before[-1]) == 'image' else '' if 'frame' in before else 'label'
        return _SCALARS[last]
    stem, axis = last[:-1], last[-1:]
    if axis not in tuple('xyzw') or (stem and stem not in _PARTS):
        return ''
    # EuRoC puts the telling word first: p_RS_R_x.
    telling = [stem, *before[:1] * (before[:1] in (['p'], ['q'])), *reversed(parent + before)]
    return next((_PARTS[word] for word in telling if word in _PARTS), '') + axis


def _vector_roles(words: list[str], size: int) -> tuple[str, ...]:
    spelled = [part for word in words for part in _SPELLED.get(word, word).split()]
    named = tuple(_role([last], spelled[:-size] + ['q'] * (size == 4)) for last in spelled[-size:])
    if len(set(named) - {'', *DESCRIPTIVE}) == size:  # `pose (x, y, z, rx, ry, rz)`, `quat_wxyz`
        return named
    if 'robtarget' in words and size == 17:  # ABB's, with the arm's configuration and the external axes
        return ('x', 'y', 'z', 'q1', 'q2', 'q3', 'q4', *['other'] * 10)
    parts = [_PARTS[word] for word in words if word in _PARTS]
    if size in POSE_SIZES:
        angles = tuple(_role([last], ['q'] * (size == 7)) for last in spelled[3 - size :])
        if size < 8 and words and words[-1] in _SPELLED and len(set(angles) - {'', *DESCRIPTIVE}) == size - 3:
            return ('x', 'y', 'z', *angles)  # `pose_rpy`, `pose_wxyz`
        return () if parts == ['q'] and {'q', 'qs'} & {*words} else ('pose',) * size  # q alone is the joints
    if size == 3 and parts:
        if 'v' in parts or 'axisangle' in ''.join(words) or (parts == ['r'] and _set('vector vec') & set(words)):
            return ('vx', 'vy', 'vz')
        return UNNAMED[3] if any(parts) else ('x', 'y', 'z')
    return UNNAMED.get(size, ()) if any(parts) else ()
