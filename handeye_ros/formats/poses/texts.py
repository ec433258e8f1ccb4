"""The entries of a text file of poses: a table with one a row, COLMAP's list of images, or else a log."""

from __future__ import annotations

import re
from collections import Counter

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.entries import Entry
from handeye_ros.formats.common.files import natural_key
from handeye_ros.formats.common.logs import log_entries
from handeye_ros.formats.common.tables import NoTableError, Table, parse_table
from handeye_ros.formats.poses.columns import CAMERA, DESCRIPTIVE, POSE_SIZES, ROBOT, header_score, meaning, role_of

#: The name over COLMAP's poses, which are camera_from_world.
COLMAP = 'colmap'

_COLMAP_IMAGE = re.compile(r'^ *[0-9]+((?: +[-+.0-9eE]+){7}) +[0-9]+ +(\S.*\.[A-Za-z]\w{1,3}) *$', re.MULTILINE)
_COLMAP_HEADER = ('qw', 'qx', 'qy', 'qz', 'tx', 'ty', 'tz', 'image')
#: A number after `:`, `=`, `X`, an inner bracket or MATLAB's `;`, but not a time of day; or after a word.
_LABEL = re.compile(
    r'(?:=|(?<!\d):|:(?!\d\d\b)|\S\s*\[|\[[^\]]*;|\bX )[\s\[(]*[-+.\d]|\b([^\W\d]{3,})(?=[\s,;(]+[-+.\d])'
)
_ASSIGNMENT = re.compile(r'\A\s*\w+ *= *(?=\[)')
_SAMPLE_LINES = 200


def text_entries(text: str, source: str) -> list[Entry]:
    """The entries of a text. Those of a table are its columns."""
    lines = [line[:2000] for line in text.split('\n', _SAMPLE_LINES)[:_SAMPLE_LINES] if re.search(r'\w', line)]
    lines = [line for line in lines if not line.lstrip().startswith(('#', '%', '//'))]
    if lines and _COLMAP_IMAGE.match(lines[0]):
        rows = [[*pose.split(), name] for pose, name in _COLMAP_IMAGE.findall(text)]
        rows.sort(key=lambda row: natural_key(row[-1]))
        return _columns(Table(source, _COLMAP_HEADER, rows, [f'image {row[-1]}' for row in rows]), COLMAP)
    counts = [(len(re.findall(r'\d[\d.]*(?:[eE][-+]?\d+)?', line)), line) for line in lines]
    wide = [line for count, line in counts if count >= min(POSE_SIZES)]
    if wide and 2 * len(wide) >= sum(count > 1 for count, _ in counts):
        between = lines[lines.index(wide[0]) :]
        labelled = 2 * sum(map(_is_labelled, wide)) > len(wide) or len(between) > 1.5 * len(wide)
        try:
            table = parse_table(_ASSIGNMENT.sub('', text), source, header_score, least=min(POSE_SIZES))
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


def _columns(table: Table, *outer: str) -> list[Entry]:
    """Where the header does not name the rotation or number the columns, only the order of the numbers counts."""
    roles = [role_of(name) for name in table.header]
    free = [at for at, role in enumerate(roles) if role not in DESCRIPTIVE and table.is_numeric(at)]
    position = [free.index(at) for at in free if roles[at] in ('x', 'y', 'z')]
    stems = Counter(re.sub(r'\d+', '*', table.header[at]) for at in free)
    named = (
        any(len(roles[at]) > 1 for at in free)
        or any({*letters} <= {*roles} for letters in ('abc', 'wpr'))
        or any('*' in stem and count >= 3 for stem, count in stems.items())
        or position not in ([], [0, 1, 2], [3, 7, 11])
    )
    entries, seen = [], set()
    for at, (name, cells) in enumerate(zip(table.header, zip(*table.rows, strict=True), strict=True)):
        path = (*outer, name or f'text {at + 1}')
        if at in free and not named:
            unit = meaning(path).unit
            path = (f'value {at + 1} [{unit}]' if unit else str(at + 1),)
        elif name and name in seen:  # x y z w x y z, or two poses side by side
            path = ('quaternion' if 'w' in roles and roles.count('x') == 2 else 'second', *path)
        seen.add(name)
        entries.append(Entry(path, cells, (len(cells),), table.places))
    return entries
