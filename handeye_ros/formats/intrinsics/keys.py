"""Which part of a camera's intrinsics each entry of a file is, by its name or by the look of its numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import number, numbers
from handeye_ros.formats.common.entries import Entry, words_of
from handeye_ros.formats.common.tables import is_number

_DISTORTION = r'(?:dist(?:ortion|orsion)?s?)'
_COEFFICIENTS = r'(?:coef+(?:icient)?s?|param(?:eter)?s?|vec(?:tor)?|mat(?:rix)?|model)'
_IMAGE = '(?:im(?:g|age)?|frame|res(?:olution)?|size)'
_FOCAL, _CENTRE = (
    '(?:f|fl|fc|focal(?:len(?:gth)?s?)?)',
    '(?:c|cc|pp|princip(?:al|le)(?:point)?|(?:optical)?cent(?:er|re))',
)
#: For each slot, the last words of its names, run together. Single values first, then lists.
_SCALARS = {
    'fx': f'{_FOCAL}[xu]|alphax',
    'fy': f'{_FOCAL}[yv]|alphay',
    'cx': f'{_CENTRE}[xu]|[ux]0|pu',
    'cy': f'{_CENTRE}[yv]|[vy]0|pv',
    'f': _FOCAL,
    'roi_width': 'roiwidth',
    'roi_height': 'roiheight',
    'width': f'{_IMAGE}?(?:width|w|cols)|{_IMAGE}x|nx',
    'height': f'{_IMAGE}?(?:height|h|rows)|{_IMAGE}y|ny',
    'px': 'px',
    'py': 'py',
    **{f'{letter}{n}': f'{_DISTORTION}?{letter}{n}' for letter in 'kp' for n in range(7)},
    'k1': f'{_DISTORTION}?k1|kud',
    **{f'd{n}': f'(?:d|{_DISTORTION}{_COEFFICIENTS}?|coef+s?){n}' for n in range(14)},
    **{name: name.replace('_', '') for name in ('binning_x', 'binning_y', 'x_offset', 'y_offset', 'frame_id')},
    'camera_model': 'camera(?:model|type)|modeltype',
    'model': f'{_DISTORTION}?model|{_DISTORTION}(?:type)?',
    'fisheye': '(?:is)?fisheye(?:model)?',
}
_LISTS = {
    'radial': f'radial{_DISTORTION}?{_COEFFICIENTS}?|{_DISTORTION}radial',
    'tangential': f'tangential{_DISTORTION}?{_COEFFICIENTS}?|{_DISTORTION}tangential',
    'd': f'd|kc|{_DISTORTION}{_COEFFICIENTS}?|coef+(?:icient)?s?|(?:inverse|modified)?brownconrady',
    'k': '(?:cam(?:era)?)?(?:k|mtx|intr(?:insics?)?(?:mat(?:rix)?)?)|cam(?:era)?mat(?:rix)?',
    'p': 'p|proj(?:ection)?(?:mat(?:rix)?)?',
    'size': f'{_IMAGE}?(?:size|shape|dims?|dimensions?|wh|hw)|res(?:olution)?',
    'f': _FOCAL,
    'c': _CENTRE,
}
_SIZES = {'size': (2, 3), 'f': (2,), 'c': (2,), 'p': (12, 16)}
_FOREIGN = set(
    'board chessboard checkerboard pattern grid square marker target tag sensor mm error errors std sigma deviation '  # noqa: SIM905
    'uncertainty imu extrinsic extrinsics pose translation position rotation has'.split()
)
_NEUTRAL = {'camera', 'cam', 'intrinsic', 'intrinsics', 'matrix', 'distortion', 'parameters', 'params', 'header', 'arr'}
_RESOLUTION = re.compile(r'\b([0-9]{3,4}) ?[x\xd7*] ?([0-9]{3,4})\b')


@dataclass(frozen=True)
class Value:
    """An entry that is a part of some camera's intrinsics."""

    slot: str  # such as 'k', 'fx', 'd' or 'k1'; 'd?' for what may be distortion in a form that is not known
    name: str
    owner: frozenset[str]  # the other words of its name, which tell the cameras apart
    cells: Sequence[str]
    file: Path

    def numbers(self, sizes: tuple[int, ...] = ()) -> list[float]:
        """Its numbers, whose count must be one of `sizes`, if given."""
        what = f'The {self.name or "matrix":.80} in {self.file}'
        if len(self.cells) == 1 and 1 in sizes:
            return [number(self.cells[0], what)]
        return list(numbers(list(self.cells), what, sizes).tolist())


def values_of(entries: Sequence[Entry], file: Path) -> list[Value]:
    """The entries that bear on intrinsics."""
    values = []
    for entry in itertools.chain.from_iterable(map(_under_a_header, entries)):
        names = [name for name in entry.path if name]
        parts = [words_of(name) for name in names if not re.fullmatch('#[0-9]+', name)] or [[]]
        if len(parts[-1]) > 1 and parts[-1][-1] in ('pixel', 'pixels', 'pix'):
            parts[-1].pop()
        if parts[-1][-2:] in (['dist', 'px'], ['dist', 'py']):
            parts[-1][-1:] = ['p', '1' if parts[-1][-1] == 'px' else '2']
        name, words = '.'.join(names), [word for part in parts for word in part]
        if _FOREIGN.intersection(parts[-1]) or (
            len(parts) > 1 and len(parts[-2]) < 3 and _FOREIGN & {*parts[-2]} - {'sensor'}
        ):
            continue
        for slot, owner, cells in _slots(entry, words, len(parts[-1])):
            places = {name for name in names if re.fullmatch('#[0-9]+', name)}
            values.append(Value(slot, name, frozenset({*owner, *places} - _NEUTRAL), cells, file))
        if size := _RESOLUTION.search(' '.join([*names, *entry.cells[:1]])):
            values.append(Value('size', name, frozenset(), size.groups(), file))
    # px and py are ViSP's focal lengths, and others' principal point.
    has_focal = any(value.slot in ('fx', 'f') for value in values)
    has_centre = any(value.slot == 'cx' for value in values)
    meant = ('p1', 'p2') if has_focal and has_centre else ('cx', 'cy') if has_focal else ('fx', 'fy')
    renamed = dict(zip(('px', 'py'), meant, strict=True))
    return [replace(value, slot=renamed.get(value.slot, value.slot)) for value in values]


def _under_a_header(entry: Entry) -> list[Entry]:
    """A row under `fx, fy, cx, cy` as single values."""
    names = re.findall(r'\w+', ''.join(entry.path[-1:]))[-len(entry.cells) :]
    if len(names) != len(entry.cells) or not {'fx', 'k1'}.intersection(map(str.lower, names)):
        return [entry]
    pairs = zip(names, entry.cells, strict=True)
    return (
        [replace(entry, path=(*entry.path[:-1], name), cells=[cell]) for name, cell in pairs] if names[1:] else [entry]
    )


def _slots(entry: Entry, words: list[str], own: int) -> list[tuple[str, list[str], Sequence[str]]]:
    """The slot, the owner's words and the cells of an entry, the last `own` of whose words are its own key's."""
    cells, size = entry.cells, len(entry.cells)
    # The key's words, with as many of the section's as fit; failing that, any run of them, as in `K_left`.
    spans = [(start, len(words)) for start in range(max(0, len(words) - own - 3), len(words))]
    spans += [(start, end) for end in range(len(words) - 1, 0, -1) for start in range(len(words) - own, end)][:40]
    for start, end in spans:
        key = ''.join(words[start:end])
        for slot, pattern in (_SCALARS if size == 1 else _LISTS).items():
            loose = end < len(words) and (size == 1 and slot not in ('fx', 'fy', 'cx', 'cy', 'width', 'height'))
            if not loose and re.fullmatch(pattern, key):
                slot = 'c' if slot == 'p' and size == 2 else slot
                if slot in ('width', 'height', 'size') and re.fullmatch(r'[0-3]?[0-9](\.[0-9]*)?', ''.join(cells[:1])):
                    return []  # a board's or a matrix's
                if slot == 'model' and is_number(cells[0]) and not key.endswith('model'):
                    break
                if size in _SIZES.get(slot, (size,)) or size == 1:
                    return [(slot, words[:start] + words[end:], cells)]
    if size in (9, 12, 16) and _is_camera_matrix(cells):
        return [('k' if size == 9 else 'p', words, cells)]
    if size in (4, 5, 8, 12, 14) and set(words) <= {'arr', *'0123'} | _NEUTRAL:
        return [('d', [], cells)]
    suspect = re.search('dist(?!ance)|coef|radial', ''.join(words)) or size == 5
    return (
        [('d?', [], cells)] if suspect and any(re.search('[1-9]', cell) and is_number(cell) for cell in cells) else []
    )


def _is_camera_matrix(cells: Sequence[str]) -> bool:
    try:
        matrix = numbers(list(cells), 'It').reshape(-1, 3 if len(cells) == 9 else 4)
    except HandEyeError:
        return False
    return bool(min(matrix[0, 0], matrix[1, 1]) > 2 and matrix[1, 0] == 0 and matrix[2, 2] == 1)
