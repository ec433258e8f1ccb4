"""Entries from text that a program printed or a person typed: words label the numbers that follow them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from handeye_ros.formats.common.entries import Entry
from handeye_ros.formats.common.tables import LOOKALIKES

#: The most numbers that can be one thing: a stamp and a 4x4 matrix.
_LONGEST_ROW = 17
_UNIT = r'(?:mm|cm|m|deg(?:rees)?|rad(?:ians)?|\xb0)(?!\w| *[:=])'
# The second form is a spoiled number, which must be reported and not taken for a label.
_NUMBER = rf'(?<![\w.#+-])(?:[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)(?={_UNIT}|[^\w.]|$)|-?\d+\.\d[\w.+-]*)'
_RUN = re.compile(
    rf'({_NUMBER}(?: ?({_UNIT}))?(?:[\s,;:|\[\]()"\']+{_NUMBER}(?(2) ?\2))*)(?:[\]) (]*({_UNIT}))?', re.IGNORECASE
)
_CELL = re.compile(_NUMBER, re.IGNORECASE)
_TEXTS = {
    'time': re.compile(r'\b\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+|,\d{3}(?= ))?(?:Z|[-+]\d\d:\d\d)?'),
    'image': re.compile(r'(?<![\w./\\-])[\w./\\-]+\.(?:png|jpe?g|bmp|tiff?|p[gp]m|webp)\b', re.IGNORECASE),
}
_NOISE = re.compile(r'\b\d+:\d\d:\d\d[.,]?\d*|\b\d+[-/]\d+[-/]\d+|\b(?:np\.)?(?:float\d\d|array)(?=\()|dtype=[\w.]+')
#: The 3 of `P[3]`, `T(:,:,3)`, `Pose 3:` and `3) `.
_INDEX = re.compile(r'(?<=\w)[\[({][:, ]*(\d+)[\])}]|(?<![\w.:=+-])(?<![:=] )(\d+)(?= *[:=])|^ *(\d+)\) ', re.MULTILINE)
_NUMBERED_HEADING = re.compile(r'\W*([^\W\d]{2}[^\d:=]*) (\d+)(?: ?(?:/|of) ?\d+)?[^\w.]*')
_SETTING = re.compile(r'\W*(\w[\w .]*?) *[:=] *["\']?([^\W\d][\w ,./-]*)["\']?,? *')


@dataclass
class _Run:
    labels: list[str]
    unit: str
    rows: list[list[str]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)


def log_entries(text: str) -> list[Entry]:
    """The entries of a text. New labels replace as many of the last ones, so `y:` keeps the `Position:` before `x:`.

    A label that occurs only once is a heading, and stays until the next.
    """
    entries: list[Entry] = []
    runs = list(_runs(text, entries))
    counts = Counter(re.sub(r'\d+', '', label) for run in runs for label in run.labels)
    headings: list[str] = []
    context: list[str] = []
    for run in runs:
        once = [label for label in run.labels[:-1] if counts[re.sub(r'\d+', '', label)] == 1]
        for stack, new in ((headings, once), (context, [label for label in run.labels if label not in once])):
            stack[max(0, len(stack) - len(new)) :] = new
        *outer, last = [*headings[-4:], *context[-4:]] or ['']
        path = (*outer, f'{last or "value"} [{run.unit}]' if run.unit else last)
        cells = [cell for row in run.rows for cell in row]
        entries.append(Entry(path, cells, (len(run.rows), len(run.rows[0])), run.places))
    return entries


def _runs(text: str, texts: list[Entry]) -> Iterator[_Run]:
    """Rows of one width with no label between them. Names of images, dates and `key: word` go to `texts`."""
    labels: list[str] = []
    run = None
    lines = _lines(text)
    for (place, line), (_, following) in zip(lines, [*lines[1:], ('', '')], strict=False):
        for name, pattern in _TEXTS.items():
            texts += [Entry((name,), [found], (), [place]) for found in pattern.findall(line)]
            line = pattern.sub(' ', line)
        line, end = _INDEX.sub(lambda match: f'_{match[match.lastindex or 0]} ', _NOISE.sub(' ', line)), 0
        setting = _SETTING.fullmatch(line)
        if setting and not _CELL.search(setting[2]) and not _RUN.match(following.lstrip(' \t[(')):
            texts.append(Entry((setting[1],), [setting[2].strip()], (), [place]))
            continue
        if heading := _NUMBERED_HEADING.fullmatch(line):  # `Pose 3`, but it may be `width 640`
            texts.append(Entry((heading[1],), [heading[2]], (), [place]))
            labels += _labels(line)
            continue
        for match in _RUN.finditer(line):
            labels, end = labels + _labels(line[end : match.start()]), match.end()
            unit, whole = match[2] or match[3] or '', _CELL.findall(match[1])
            parts = [whole] if len(whole) <= _LONGEST_ROW else map(_CELL.findall, re.split(r'[;\]]', match[1]))
            for row in filter(None, parts):
                if run is None or labels or unit != run.unit or len(row) != len(run.rows[0]):
                    yield (run := _Run(labels, unit))
                    labels = []
                run.rows.append(row)
                run.places.append(place)
        if not end or line.rstrip().endswith((':', '=')):  # words after a line's numbers are a remark
            labels += _labels(line[end:])


def _lines(text: str) -> list[tuple[str, str]]:
    """Each line with its place. Decimal commas become points, and a short list that was wrapped is one line again."""

    def unwrapped(match: re.Match[str]) -> str:
        return match[0].replace('\n', '\v') if len(_CELL.findall(match[0])) <= _LONGEST_ROW else match[0]

    text = text.translate(LOOKALIKES)
    if not re.search(r'\d\.\d|\d,\d+,-?\d', _NOISE.sub('', text)):
        text = re.sub(r'(?<=\d),(?=\d)', '.', text)
    lines, number = [], 1
    for line in re.sub(r'\[[-+\d\s.,;eE]*\]', unwrapped, text).split('\n'):
        lines += [(f'line {number}', line)] * bool(line.strip(' \t,;'))
        number += 1 + line.count('\v')
    return lines


def _labels(text: str) -> list[str]:
    parts = re.split(r'[:=]|(?<=[^\W\d]{2})[ (]+(?=[xyzwXYZW] *(?:[:=]|$))', text)
    return [
        label for part in parts if re.search(r'[^\W_]', label := part.replace(' _', ' ').strip(' \t\v,;-*#%/_{}[]"\''))
    ]
