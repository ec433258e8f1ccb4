"""Texts that one program writes in a grammar of its own. Each reader gives entries, or None for another's text."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.documents import numbers
from handeye_ros.formats.common.entries import Entry
from handeye_ros.formats.common.files import natural_key

#: The name over COLMAP's poses, which are camera_from_world.
COLMAP = 'colmap'

_COLMAP_IMAGE = re.compile(r'^ *[0-9]+((?: +[-+.0-9eE]+){7}) +[0-9]+ +(\S.*\.[A-Za-z]\w{1,3}) *$', re.MULTILINE)
_FIRST_DATA = re.compile(r'^ *[^#%/\s].*', re.MULTILINE)
_HALCON_LINE = re.compile(r'^[ \t]*([frt])[ \t]+([^#\n]*)', re.MULTILINE | re.IGNORECASE)
_UR_MOVE = re.compile(r'\bmove[jlp] *\( *(?:\w+ *= *)?(?:get_inverse_kin *\( *)?(p *\[[^\]]*\]|\w+ *\(|\w+|\[)')
_UR_ASSIGNMENT = re.compile(r'\s*(?:global +|local +)?(\w+) *= *(.*)')


def colmap(text: str, source: str) -> list[Entry] | None:
    """COLMAP's images.txt, ordered by the images' names."""
    if not ((first := _FIRST_DATA.search(text)) and _COLMAP_IMAGE.match(first[0][:2000])):
        return None
    rows = sorted(([*pose.split(), name] for pose, name in _COLMAP_IMAGE.findall(text)), key=_by_name)
    places = [f'image {row[-1]}' for row in rows]
    columns = zip(('qw', 'qx', 'qy', 'qz', 'tx', 'ty', 'tz', 'image'), zip(*rows, strict=True), strict=True)
    return [Entry((COLMAP, name), cells, (len(cells),), places) for name, cells in columns]


def _by_name(row: list[str]) -> tuple[list[tuple[float, str]], str]:
    return natural_key(row[-1])


def halcon(text: str, source: str) -> list[Entry] | None:
    """What HALCON's write_pose saves: the lines f, r and t, of which f is the code of the rotation's convention."""
    lines = _HALCON_LINE.findall(text) if len(text) < 10_000 else []
    if sorted(key.lower() for key, _ in lines) != ['f', 'r', 't']:
        return None
    cells = {key.lower(): values.replace(',', '.').split() for key, values in lines}
    (code,) = numbers(cells['f'], f'The pose type in {source}', (1,))
    angles = numbers(cells['r'], f'The rotation in {source}', (3,))
    if code not in (0, 2, 4):
        remedy = "convert it to 'Rp+T' and 'point' with convert_pose_type"
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(f"{source} has HALCON's pose type {code:g}", remedy))
    if code == 4:  # the vector's length is the tangent of half the angle
        rotation = Rotation.from_quat(np.append(angles, 1.0))
    else:
        rotation = Rotation.from_euler('XYZ' if code == 0 else 'xyz', angles, degrees=True)
    matrix = list(map(str, rotation.as_matrix().ravel().tolist()))
    return [
        Entry(('translation',), cells['t'], (len(cells['t']),), ['the line t']),
        Entry(('rotation',), matrix, (3, 3), ['the line r']),
    ]


def urscript(text: str, source: str) -> list[Entry] | None:
    """The poses that a program for a Universal Robots arm moves to. Moves to joint positions are passed over."""
    if not _UR_MOVE.search(text):
        return None
    known: dict[str, str] = {}
    entries = []
    for number, line in enumerate(text.split('\n'), 1):
        code = line.partition('#')[0]
        if move := _UR_MOVE.search(code):
            target = known.get(move[1], move[1])
            if pose := re.fullmatch(r'p *\[([^\]]*)\] *;?', target):
                values = numbers([cell.strip() for cell in pose[1].split(',')], f'In {source}, line {number}', (6,))
                for name, part in (('position', values[:3]), ('rotvec [rad]', values[3:])):
                    entries.append(Entry((name,), list(map(str, part.tolist())), (3,), [f'line {number}']))
            elif not target.startswith('['):
                cause = f'In {source}, line {number} moves to a pose that is worked out as the program runs'
                raise HandEyeError(Input.BAD_VALUE(cause, 'log get_actual_tcp_pose() at each view, and give that log'))
        elif assigned := _UR_ASSIGNMENT.match(code):
            known[assigned[1]] = known.get(assigned[2].strip(), assigned[2].strip())
    if not entries and 'p[' not in text:
        remedy = 'give the poses as p[...], or the joints as a table with --urdf'
        raise HandEyeError(Input.INPUT_INCOMPLETE(f'{source} moves to joint positions only', remedy))
    return entries or None  # poses in a list that a loop goes through are read as any list is


DIALECTS: tuple[Callable[[str, str], list[Entry] | None], ...] = (colmap, halcon, urscript)
