"""Gathering a file's entries into fields: the same numbers of every pose, such as all the translations."""

from __future__ import annotations

import functools
import operator
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from handeye_ros.formats.common.entries import Entry
from handeye_ros.formats.common.files import natural_key
from handeye_ros.formats.common.tables import is_number
from handeye_ros.formats.poses.columns import DESCRIPTIVE, POSE_SIZES, UNNAMED, Meaning, meaning, role_of

_DIGITS = re.compile(r'(?<![a-z]{2})[0-9]+|[0-9]+(?![a-z]{2})', re.IGNORECASE)  # but not the 2 of gripper2base
_ENDS_IN_DIGIT = re.compile(r'[0-9]\W*$')
_IMAGE_NAME = re.compile(r'\.(png|jpe?g|bmp|tiff?|p[gp]m|webp)$', re.IGNORECASE)


@dataclass
class Field:
    """Columns of cells with one meaning, and a row for each pose."""

    path: tuple[str, ...]  # without what numbers the poses
    meaning: Meaning
    columns: list[list[str]]
    places: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # the key or label that numbers each row; '' if there is none
    order: list[int] = field(default_factory=list)  # of its entries in the file

    @property
    def name(self) -> str:
        """For messages."""
        return '.'.join(filter(None, (part.strip(' _-.') for part in self.path)))


def gather(entries: Sequence[Entry], by_name: bool = False) -> list[Field]:
    """The fields of these entries. `by_name`: the poses are told apart by names such as `home`, not by numbers."""
    kept = _series_digits(entries)
    in_columns = any(len(entry.cells) > 1 and role_of(*entry.path[-1:]) == 'x' for entry in entries)
    fields: dict[object, Field] = {}
    for order, entry in enumerate(entries):
        names = _names(entry)
        path = _unnumbered(names, kept.get(_template(names)[0]))
        columns = _columns(entry, path, in_columns)
        # The digits of q0, of m12 and of a table's column are part of its name.
        if len(columns) == 1 and (
            len(entry.shape) == 1 or (_ENDS_IN_DIGIT.search(''.join(names)) and not _is_component(path))
        ):
            path, names = (*path[:-1], *names[-1:]), names[:-1]
        sense = meaning(path, len(columns))
        labels = [name for name in names if _DIGITS.search(name) or _IMAGE_NAME.search(name)]
        if by_name and sense.roles:
            labels, sense = [' '.join(names[:1])], replace(sense, owner=frozenset())
        key = (sense, len(columns), None if by_name and sense.roles else path[-1:])
        found = fields.setdefault(key, Field(path, sense, [[] for _ in columns]))
        for column, cells in zip(found.columns, columns, strict=True):
            column += cells
        count = len(columns[0]) if columns else 0
        found.places += [entry.places[row * len(entry.places) // count] for row in range(count)]
        found.labels += [labels[0] if labels else ''] * count
        found.order.append(order)
    return _with_numbered_joined([found for found in fields.values() if found.places])


def _names(entry: Entry) -> tuple[str, ...]:
    return tuple(part for part in entry.path if not (part[:1] == '#' and part[1:].isdigit()))


@functools.lru_cache(maxsize=1024)
def _template(names: tuple[str, ...]) -> tuple[tuple[str, ...], list[str]]:
    """The names with a mark for each number, and those numbers."""
    return tuple(_DIGITS.sub('\0', name) for name in names), [run for name in names for run in _DIGITS.findall(name)]


def _series_digits(entries: Sequence[Entry]) -> dict[tuple[str, ...], int]:
    """For names such as T1_0, T2_0, T1_1: which of their numbers names a series, as it recurs with all the others."""
    groups = defaultdict(list)
    for entry in entries:
        template, digits = _template(_names(entry))
        groups[template].append(digits)
    kept: dict[tuple[str, ...], int] = {}
    for template, group in groups.items():
        for at in range(len(group[0])):
            rests: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
            for digits in group:
                rests[digits[at]][(*digits[:at], *digits[at + 1 :])] += 1
            shared = functools.reduce(operator.and_, rests.values()).total()
            if (
                len(rests) > 1
                and rests.keys() <= {*'0123'}
                and len(rests) ** 2 <= len(group) <= 2 * len(rests) * shared
            ):
                kept.setdefault(template, at)
    return kept


@functools.lru_cache(maxsize=1024)
def _unnumbered(names: tuple[str, ...], kept: int | None) -> tuple[str, ...]:
    """The names without those of images, and without any number but the `kept`-th."""
    template, digits = _template(names)
    fill = iter(run * (at == kept) for at, run in enumerate(digits))
    filled = [re.sub('\0', lambda _: next(fill), name) for name in template]
    return tuple('' if _IMAGE_NAME.search(name) else name for name in filled)


def _columns(entry: Entry, path: tuple[str, ...], in_columns: bool) -> list[Sequence[str]]:
    """An entry as columns with a row for each pose. It may hold one pose's numbers, or those of all."""
    cells, shape = entry.cells, tuple(length for length in entry.shape if length != 1)
    if len(shape) < 2:
        is_column = len(entry.shape) == 1 < len(entry.places) or (in_columns and role_of(*path))
        size = 1 if not shape or is_column or _is_column(cells, path) else len(cells)
    else:
        size = _row_size(cells, shape, path)
        if not size:  # the poses run along the last axis, as in MATLAB
            return [cells[start : start + shape[-1]] for start in range(0, len(cells), shape[-1] or 1)]
    return [cells[start::size] for start in range(size)]


def _is_column(cells: Sequence[str], path: tuple[str, ...]) -> bool:
    if role_of(*path) in DESCRIPTIVE:  # but `frame_3` or `T` may label a pose
        values = _floats(cells)
        return bool(np.isnan(values).all() or (len(cells) > 3 and np.all(np.diff(values) >= 0)))
    return _is_component(path)


def _is_component(path: tuple[str, ...]) -> bool:
    """Whether a name can only be that of one number of a pose, which `R` and `angle` need not be."""
    role = role_of(*path)
    return role not in (*DESCRIPTIVE, 'turn') and (len(role) > 1 or role in tuple('xyzw'))


def _row_size(cells: Sequence[str], shape: tuple[int, ...], path: tuple[str, ...]) -> int:
    """How many cells of a matrix or a stack belong to one pose; 0 if its columns are the poses."""
    height, width = shape[0], shape[-1]
    if len(shape) > 2:
        return len(cells) // height if width <= 4 else 0
    if width == 4:
        start = _floats(cells[:16])
        closed = height > 3 and min(np.abs(start[at] - (0, 0, 0, 1)).max() for at in (np.s_[12:], np.s_[3::4])) < 1e-6
        if closed or not meaning(path, 4).roles:
            size = 16 if closed or height == 4 else 12
            return size if len(cells) % size == 0 else 4
    if width == 3 and meaning(path, 3).roles != ('x', 'y', 'z'):
        square = np.resize(_floats(cells[:9]), (3, 3))
        if height == 3 or (height % 3 == 0 and np.allclose(square @ square.T, np.eye(3), atol=0.05)):
            return 9
        if height == 2 and not meaning(path, 3).roles:
            return 6
    if height == 3 and width > 4 and meaning(path, 3).roles == ('x', 'y', 'z'):
        return 0
    sizes = (*UNNAMED, *POSE_SIZES)
    return 0 if height in sizes and width not in sizes and width > 5 else width


def _floats(cells: Sequence[str]) -> np.ndarray:
    values = [float(cell) if re.fullmatch(r'[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?', cell) else np.nan for cell in cells]
    return np.clip(values, -1e30, 1e30)


def _with_numbered_joined(fields: list[Field]) -> list[Field]:
    """Single numbers whose names differ only in their last digits, as r11 to r33 do, make one field."""
    groups = defaultdict(list)
    for at, found in enumerate(fields):
        stem = re.fullmatch(r'(.*?)[0-9][0-9_,.\[\]()]*( ?[\[(]\w+[\])])?', found.path[-1]) if found.path else None
        numbered = stem and len(found.columns) == 1 and any(map(is_number, found.columns[0]))
        groups[(*found.path[:-1], stem[1] + (stem[2] or ''), len(found.places)) if stem and numbered else at].append(
            found
        )
    joined = []
    for key, group in groups.items():
        if isinstance(key, tuple) and len(group) > 1:
            columns = [found.columns[0] for found in sorted(group, key=lambda found: natural_key(found.path[-1]))]
            sense = meaning(key[:-1], len(group))
            if sense.roles == UNNAMED[4]:
                sense = replace(sense, roles=('q1', 'q2', 'q3', 'q4'))
            group = [replace(group[0], path=key[:-1], meaning=sense, columns=columns)]
        joined += group
    return joined
