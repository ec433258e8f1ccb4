"""From fields to series of poses: each position with its rotation, its stamps and its names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.entries import Entry, words_of
from handeye_ros.formats.common.files import natural_key
from handeye_ros.formats.common.tables import Table, is_number
from handeye_ros.formats.poses.columns import ABOUT_Z, DESCRIPTIVE, METRES, UNITS, UNNAMED, is_planar
from handeye_ros.formats.poses.fields import Field, gather
from handeye_ros.model.limits import Limit

_POSITION = ('x', 'y', 'z')
#: The roles that make a rotation, the most certain first, and their convention ('': they fit several).
_ROTATIONS: dict[tuple[str, ...], str] = {
    ('qx', 'qy', 'qz', 'qw'): 'xyzw',
    ('q0', 'qx', 'qy', 'qz'): 'wxyz',
    **{(*(part + axis for axis in 'xyz'), w): 'xyzw' for part, w in ('qw', 'rw', ('r', 'rw'), ('r', 'qw'))},
    UNNAMED[9]: '',
    ('q1', 'q2', 'q3', 'q4'): '',
    UNNAMED[4]: '',
    ('roll', 'pitch', 'yaw'): 'rpy',
    ('w', 'p', 'r'): 'fanuc',
    ('ez', 'ey', 'ex'): 'abb',
    ('a', 'b', 'c'): 'kuka',
    ('vx', 'vy', 'vz'): 'rotvec',
    ('rx', 'ry', 'rz'): '',
    UNNAMED[3]: '',
}


@dataclass(frozen=True, eq=False)
class Series:
    """The cells of one series of poses, with a role and a unit for each column."""

    name: str
    owner: frozenset[str]
    table: Table
    roles: list[str]
    units: list[str]
    rotation: tuple[str, ...]  # its roles; () if the columns are a whole pose's, with no names
    stated_units: dict[bool, str]  # from a key such as `units`: of lengths under True, of angles under False
    planar: bool = False  # the file has only the yaw, and roll and pitch were filled in

    @property
    def convention(self) -> str:
        """What the names say of the rotation; '' if they leave it open."""
        return _ROTATIONS.get(self.rotation, '')

    @property
    def size(self) -> int:
        """The numbers in one pose."""
        return self.roles.count('pose') or 3 + len(self.rotation)


def find_series(entries: Sequence[Entry], source: str) -> list[Series]:
    """Every series of poses in a file's entries. There is at least one."""
    fields = gather(entries)
    single = [found for found in fields if _is_anchor(found) and len(found.places) == 1]
    if len({found.meaning.owner for found in single}) > 2 and 2 * len(single) >= sum(map(_is_anchor, fields)):
        longest = max(len(found.places) for found in fields if _is_anchor(found))
        fields = gather(entries, by_name=True) if longest < len(single) else fields
    if len(fields) > 4 * Limit.COLUMNS.most:
        raise HandEyeError(
            Input.PAST_LIMIT(f'{source} has {len(fields)} differently named values', 'give a file of poses')
        )
    if not fields:
        raise HandEyeError(
            Input.INPUT_INCOMPLETE(f'{source} has no numbers', 'give a file of poses, such as a table with one a row')
        )
    found = _assemble(fields, source)
    for rows in (one.places for one in fields if len(one.columns) == 4 and not found):
        if len(rows) > 3 and sum(len(one.places) == len(rows) for one in fields) == 1:
            cause = f'The rows of four numbers in {source} are not whole 4x4 or 3x4 matrices'
            raise HandEyeError(Input.BAD_VALUE(cause, f'correct them, from {rows[-1]} backwards'))
    found = found or _assemble([_guessed(found) for found in fields], source)
    if not found:
        seen = ', '.join(f'{one.name or "no name"} ({len(one.columns)})'.replace(' (1)', '') for one in fields)
        cause = f'The numbers in {source} ({seen:.150}) do not name a whole pose'
        remedy = 'give x, y, z, qx, qy, qz, qw, a translation and a rotation, or a 4x4 matrix'
        raise HandEyeError(Input.INPUT_INCOMPLETE(cause, remedy))
    return found


def _is_anchor(found: Field) -> bool:
    return bool({'x', 'pose'}.intersection(found.meaning.roles))


def _guessed(found: Field) -> Field:
    """Where names do not help, three numbers are a position unless they are angles, and four or nine a rotation."""
    size, sense = len(found.columns), found.meaning
    roles = _POSITION if size == 3 and sense.unit not in ('deg', 'rad') else UNNAMED.get(size, ())
    return replace(found, meaning=replace(sense, roles=sense.roles or roles))


def _assemble(fields: list[Field], source: str) -> list[Series]:
    """Each part goes to the position with the most similar name, or else to the last one before it."""
    positions = [at for at, found in enumerate(fields) if 'x' in found.meaning.roles]
    for first, second in itertools.combinations((fields[at] for at in positions), 2):
        if not _distance(first, second) and first.columns != second.columns:
            cause = f'In {source}, {first.name} and {second.name} mean the same'
            raise HandEyeError(Input.SEVERAL_CANDIDATES(cause, 'keep one of them'))
    groups = {at: [found] for at, found in enumerate(fields) if _is_anchor(found)}
    for at, found in enumerate(fields):
        if positions and at not in groups and set(found.meaning.roles) - {*DESCRIPTIVE, 'unit'}:
            distances = [(_distance(found, fields[other]), other > at, abs(other - at)) for other in positions]
            groups[positions[distances.index(min(distances))]].append(found)
    series = []
    for group in groups.values():
        roles = {role for found in group for role in found.meaning.roles}
        rotation = next((names for names in _ROTATIONS if roles >= {*names, *_POSITION}), ())
        if rotation or 'pose' in roles:
            parts = _parts(group, {*_POSITION, *rotation, 'pose'}, fields, source)
            series.append(_series(parts, rotation, fields, source))
        elif is_planar([role for found in group for role in found.meaning.roles]):
            parts = _levelled(_parts(group, roles, fields, source))
            series.append(replace(_series(parts, ('roll', 'pitch', 'yaw'), fields, source), planar=True))
    return series


def _levelled(parts: list[Field]) -> list[Field]:
    """x, y and one angle as a whole pose, with that angle as the yaw and zeros for what is missing."""
    by_role = {role: found for found in parts for role in found.meaning.roles}
    angle = next(found for role, found in by_role.items() if role in ABOUT_Z)

    def zeros(role: str, like: Field) -> Field:
        return replace(like, meaning=replace(like.meaning, roles=(role,)), columns=[['0'] * len(like.places)])

    def as_yaw(found: Field) -> Field:
        roles = tuple('yaw' if role in ABOUT_Z else role for role in found.meaning.roles)
        return replace(found, meaning=replace(found.meaning, roles=roles))

    filled = [zeros('roll', angle), zeros('pitch', angle), *[zeros('z', by_role['x'])] * ('z' not in by_role)]
    return [*map(as_yaw, parts), *filled]


def _distance(first: Field, second: Field) -> int:
    return len(first.meaning.owner ^ second.meaning.owner)


def _parts(group: list[Field], needed: set[str], fields: list[Field], source: str) -> list[Field]:
    """One field for each role, if every pose has them all."""
    anchor, parts = group[0], dict[str, Field]()
    for found in sorted(group, key=lambda found: _distance(found, anchor)):
        for role in needed.intersection(found.meaning.roles):
            first = parts.setdefault(role, found)
            same = _distance(first, anchor) == _distance(found, anchor) and first.meaning.unit == found.meaning.unit
            if first is not found and same and first.columns != found.columns:
                cause = f'In {source}, {first.name} and {found.name} mean the same'
                raise HandEyeError(Input.SEVERAL_CANDIDATES(cause, 'keep one of them'))
    used = [found for found in fields if any(found is part for part in parts.values())]
    for part in used:
        for other in fields:
            odd = (
                other.path == part.path and len(other.places) != len(part.places) and other.order[-1] > anchor.order[0]
            )
            numbering = len(other.columns) == 1 < len(part.columns) and len(other.places) >= len(part.places) - 1
            if odd and not numbering:
                odd_one, usual = sorted((other, part), key=lambda found: len(found.places))
                cause = (
                    f'In {source}, {odd_one.places[0]} has {len(odd_one.columns)} numbers where the others have '
                    f'{len(usual.columns)}'
                )
                raise HandEyeError(Input.BAD_VALUE(cause, 'correct or delete that pose'))
        pairs = np.array(list(zip(anchor.order, part.order, strict=False)))
        in_turn = anchor.order[-1] > part.order[0] and part.order[-1] > anchor.order[0]
        gaps = np.flatnonzero((pairs[:-1].max(axis=1) > pairs[1:].min(axis=1)) & in_turn)
        if not in_turn and len(set(anchor.labels)) > 1 < len(set(part.labels)):  # R_1, R_2, ..., t_1, t_2, ...
            numbers = ([re.findall('[0-9]+', label)[-1:] for label in one.labels] for one in (anchor, part))
            gaps = np.flatnonzero([first != second for first, second in zip(*numbers, strict=False)])
        if len(gaps) or len(part.places) != len(anchor.places):
            fewer, more = sorted((part, anchor), key=lambda found: len(found.places))
            place = more.places[gaps[0] if len(gaps) else len(fewer.places)]
            cause = f'In {source}, the pose at {place} lacks its {fewer.name or "other part"}'
            raise HandEyeError(Input.BAD_VALUE(cause, 'complete or delete it'))
    return used


def _series(parts: list[Field], rotation: tuple[str, ...], fields: list[Field], source: str) -> Series:
    anchor = next(filter(_is_anchor, parts))
    stated = {
        UNITS[word] in METRES: UNITS[word]
        for found in fields
        if found.meaning.roles == ('unit',)
        for word in words_of(found.columns[0][0])
        if word in UNITS and UNITS[word] in (*METRES, 'deg', 'rad')
    }
    columns = [
        (found.name if len(found.columns) == 1 else f'{found.name} {at + 1}'.strip(), role, found.meaning.unit, cells)
        for found in parts
        for at, (role, cells) in enumerate(zip(found.meaning.roles, found.columns, strict=True))
    ]
    beside = [found for found in fields if len(found.places) == len(anchor.places) and len(found.columns) == 1]
    for found in sorted(beside, key=lambda found: _distance(found, anchor)):
        if set(found.meaning.roles) <= set(DESCRIPTIVE) and (found.meaning.roles or not is_number(found.columns[0][0])):
            columns.append((found.name, ''.join(found.meaning.roles), found.meaning.unit, found.columns[0]))
    columns.append(('', 'key', '', anchor.labels))
    names, roles, units, cells = map(list, zip(*columns, strict=True))
    rows, places = list(zip(*cells, strict=True)), anchor.places
    if anchor.labels == sorted(set(anchor.labels)):  # keys that were sorted as text have 10 before 2
        order = sorted(range(len(rows)), key=lambda row: natural_key(anchor.labels[row]))
        rows, places = [rows[row] for row in order], [places[row] for row in order]
    table = Table(source, names, rows, places)
    name = anchor.name.removesuffix('x').rstrip('._ ') if len(anchor.columns) == 1 else anchor.name
    return Series(name, anchor.meaning.owner, table, roles, units, rotation, stated)
