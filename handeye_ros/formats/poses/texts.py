"""The entries of a text file of poses: one program's dialect, a table with one a row, or else a log."""

from __future__ import annotations

import re
from collections import Counter

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.entries import Entry, words_of
from handeye_ros.formats.common.logs import log_entries
from handeye_ros.formats.common.tables import NoTableError, Table, parse_table
from handeye_ros.formats.poses.columns import (
    CAMERA,
    DESCRIPTIVE,
    POSE_SIZES,
    ROBOT,
    header_score,
    is_planar,
    meaning,
    role_of,
)
from handeye_ros.formats.poses.dialects import DIALECTS

#: A number after `:`, `=`, `X`, an inner bracket or MATLAB's `;`, but not a time of day; or after a word.
_LABEL = re.compile(
    r'(?:=|(?<!\d):|:(?!\d\d\b)|\S\s*\[|\[[^\]]*;|\bX )[\s\[(]*[-+.\d]|\b([^\W\d]{3,})(?=[\s,;(]+[-+.\d])'
)
_ASSIGNMENT = re.compile(r'\A\s*\w+ *= *(?=\[)')
_SAMPLE_LINES = 200


def text_entries(text: str, source: str) -> list[Entry]:
    """The entries of a text. Those of a table are its columns."""
    for dialect in DIALECTS:
        if (entries := dialect(text, source)) is not None:
            return entries
    lines = [line[:2000] for line in text.split('\n', _SAMPLE_LINES)[:_SAMPLE_LINES] if re.search(r'\w', line)]
    headings = ([role_of(word) for word in words_of(line)] for line in lines if not re.search(r'\b[0-9]', line))
    least = 3 if any(map(is_planar, headings)) else min(POSE_SIZES)
    lines = [line for line in lines if not line.lstrip().startswith(('#', '%', '//'))]
    counts = [(len(re.findall(r'\d[\d.]*(?:[eE][-+]?\d+)?', line)), line) for line in lines]
    wide = [line for count, line in counts if count >= least]
    if wide and 2 * len(wide) >= sum(count > 1 for count, _ in counts):
        between = lines[lines.index(wide[0]) :]
        labelled = 2 * sum(map(_is_labelled, wide)) > len(wide) or len(between) > 1.5 * len(wide)
        try:
            table = parse_table(_ASSIGNMENT.sub('', text), source, header_score, least)
            if header_score(table.header) >= 3 or not labelled:
                return _columns(table)
        except NoTableError:
            pass
        except HandEyeError:
            if not labelled:
                raise
    return log_entries(text)


def _is_labelled(line: str) -> bool:
    return any(not word or meaning((word,), 3).roles or word.lower() in ROBOT | CAMERA for word in _LABEL.findall(line))


def _columns(table: Table) -> list[Entry]:
    """Where the header does not name the rotation or number the columns, only the order of the numbers counts."""
    roles = [role_of(name) for name in table.header]
    free = [at for at, role in enumerate(roles) if role not in DESCRIPTIVE and table.is_numeric(at)]
    position = [free.index(at) for at in free if roles[at] in ('x', 'y', 'z')]
    stems = Counter(re.sub(r'\d+', '*', table.header[at]) for at in free)
    named = (
        any(len(roles[at]) > 1 and roles[at] != 'turn' for at in free)
        or (is_planar(roles) and len(free) < min(POSE_SIZES))
        or any({*letters} <= {*roles} for letters in ('abc', 'wpr'))
        or any('*' in stem and count >= 3 for stem, count in stems.items())
        or position not in ([], [0, 1, 2], [3, 7, 11])
    )
    entries, seen = [], set()
    for at, (name, cells) in enumerate(zip(table.header, zip(*table.rows, strict=True), strict=True)):
        path: tuple[str, ...] = (name or f'text {at + 1}',)
        if at in free and not named:
            unit = meaning(path).unit
            path = (f'value {at + 1} [{unit}]' if unit else str(at + 1),)
        elif name and name in seen:  # x y z w x y z, or two poses side by side
            path = ('quaternion' if 'w' in roles and roles.count('x') == 2 else 'second', *path)
        seen.add(name)
        entries.append(Entry(path, cells, (len(cells),), table.places))
    return entries
