"""Tables of numbers as people and spreadsheets save them: any separator, decimal commas, titles and blank rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.documents import MAX_MAGNITUDE
from handeye_ros.model.limits import Limit
from handeye_ros.model.rigid import Array

#: A row with fewer numbers is a title or a label.
_MIN_NUMBERS = 3
#: Rows that are looked at to find the separator.
_SAMPLE_ROWS = 50
#: Characters.
_WIDEST_CELL = 64

_NUMBER = re.compile(r"[-+]?(?:[0-9][0-9.,' ]*|[.,][0-9]+)(?:e[-+]?[0-9]+)?|[-+]?(?:nan|inf)", re.IGNORECASE)
_NUMBER_LIKE = re.compile(r'[-+(]?[0-9][0-9.,]* ?[-)%\xb0a-zA-Z]{0,3}')
_WITH_UNIT = re.compile(r'(.*[0-9]) ?(mm|cm|m|deg|rad|\xb0|ms|s)')
_SUMMARY = re.compile(r'(totals?|sum|mean|average):?', re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r'[-+]?(?:[0-9]*|[0-9]{1,3}(?:\.[0-9]{3})+),[0-9]+(?:e[-+]?[0-9]+)?', re.IGNORECASE)
_GROUPED = re.compile(r'[-+]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]*)?')
_GROUP_GAP = re.compile(r"(?<=[0-9])[ '](?=[0-9]{3}(?![0-9]))")
_COMMENT = re.compile(r'(?!#[A-Z/0]+[!?]|#N/A)(?:#|%|//)+\s*')  # but #DIV/0! is a spreadsheet's bad cell
_BRACKETS = re.compile(r'\bp\[|\barray\(|[\[\](){}]')
_OPENS_BRACKET = re.compile(r'\[|\((?![0-9.]*\))|\{|array\(')  # but (1.5) is a spreadsheet's negative number
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[\[(]\w+[\])])?')
LOOKALIKES = {
    **str.maketrans('\u2212\u2013\xa0\u202f\u3000\u2019', "--   '", '\u200b'),
    **{0xFF01 + offset: 0x21 + offset for offset in range(94)},  # the full-width forms of East Asian keyboards
}


class NoTableError(HandEyeError):
    """A text has no rows of numbers."""


@dataclass(frozen=True)
class Table:
    """Cells as text. Every row has one cell for each entry of the header, which is '' for a column with no name."""

    source: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    places: Sequence[str]  # where each row is, for messages: 'line 7'

    def text(self, column: int) -> list[str]:
        """The cells of a column."""
        return [row[column] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column is numbers."""
        cells = [row[column] for row in self.rows[:_SAMPLE_ROWS]]
        return 2 * sum(map(_is_number_like, cells)) >= len(cells)

    def numbers(self, columns: Sequence[int]) -> Array:
        """These columns as numbers (rows, columns). Only a cell that says NaN gives NaN."""
        cells = [row[column] for row in self.rows for column in columns]
        try:
            values = np.array(list(map(float, cells)))
        except ValueError:
            values = self._local_numbers(cells, columns)
        for index in np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)[:1]:
            raise self._bad_cell(index, columns, 'give a finite number')
        return values.reshape(len(self.rows), len(columns))

    def _local_numbers(self, cells: list[str], columns: Sequence[int]) -> Array:
        """Numbers with decimal commas or grouped thousands. One file has one decimal mark."""
        cells = [_GROUP_GAP.sub('', cell) for cell in cells]
        commas = [index for index, cell in enumerate(cells) if ',' in cell]
        points = any('.' in cell and not _DECIMAL_COMMA.fullmatch(cell) for cell in cells if is_number(cell))
        if commas and not points and all(_GROUPED.fullmatch(cells[index]) for index in commas):
            raise self._bad_cell(commas[0], columns, 'the comma may mark decimals or thousands, so use decimal points')
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            if ',' in cell and (_GROUPED if points else _DECIMAL_COMMA).fullmatch(cell):
                cell = cell.replace(',', '') if points else cell.replace('.', '').replace(',', '.')
            try:
                values[index] = float(cell)
            except ValueError:
                mixed = ',' in cell and points
                remedy = 'use one decimal mark throughout' if mixed else 'give a number'
                raise self._bad_cell(index, columns, remedy) from None
        return values

    def _bad_cell(self, index: int, columns: Sequence[int], remedy: str) -> HandEyeError:
        row, column = index // len(columns), columns[index % len(columns)]
        shown = f'{cell!r:.40}' if (cell := self.rows[row][column]) else 'empty'
        return HandEyeError(
            Input.BAD_VALUE(
                f'In {self.source}, {self.places[row]}, column {self.header[column] or column + 1} is {shown}',
                remedy,
            )
        )


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number in some locale."""
    return _NUMBER.fullmatch(cell) is not None


def _is_number_like(cell: str) -> bool:
    return is_number(cell) or _NUMBER_LIKE.fullmatch(cell) is not None


def parse_table(text: str, source: str, header_score: Callable[[Sequence[str]], int], least: int = 0) -> Table:
    """The table in a text, of at least `least` columns. Its header is the row above that `header_score` likes best."""
    lines = [(number, line) for number, line in enumerate(text.translate(LOOKALIKES).split('\n'), 1) if line.strip()]
    Limit.ROWS.require(len(lines), source)
    Limit.COLUMNS.require(max((len(line) for _, line in lines), default=0) // _WIDEST_CELL, source)
    separator = _separator([line for _, line in lines if not _COMMENT.match(line.lstrip(' "'))])
    above: list[str] = []
    rows: dict[int, list[str]] = {}

    def fits_header(cells: list[str]) -> bool:
        """In a narrow table, a first row with one bad cell has too few numbers to be told from a title otherwise."""
        names = _split(above[-1], separator) if above else []
        is_header = header_score(names) >= _MIN_NUMBERS and not any(map(is_number, names))
        return is_header and len(cells) <= len(names) and any(map(is_number, cells))

    for number, line in lines:
        comment = _COMMENT.match(line.lstrip(' "'))
        cells = [] if comment else _split(line, separator)
        if cells and (rows or ((_is_data(cells) or fits_header(cells)) and not _counts_columns(cells))):
            rows[number] = cells
        elif not rows:
            above.append(_COMMENT.sub('', line.lstrip(), 1) if comment else line)
    width = Counter(map(len, rows.values())).most_common(1)[0][0] if rows else -1
    if width < least:
        raise NoTableError(
            Input.INPUT_INCOMPLETE(f'{source} has no rows of numbers', 'give a table with one pose a row')
        )
    header = _header(above[-_SAMPLE_ROWS:], separator, width, header_score)
    return _rectangular(source, header, _without_labels(rows, header), width, spaced=separator == ' ')


def _separator(lines: list[str]) -> str:
    """The separator that yields the most numbers. In a tie, as in `1,5;2,5`, a comma is a decimal mark."""
    sample = lines[:: max(1, len(lines) // _SAMPLE_ROWS)]

    def score(separator: str) -> float:
        cells = [cell for line in sample for cell in _split(line, separator) if cell]
        bare = (match[1] if (match := _WITH_UNIT.fullmatch(cell)) else cell for cell in cells)
        plain = (_GROUP_GAP.sub('', cell) for cell in bare if is_number(cell))
        count = sum(' ' not in cell and cell.count(',') <= 1 and cell[-1] != ',' for cell in plain)
        return count * count / max(1, len(cells))

    for separator in ';\t|':
        if 2 * sum(_is_data(_split(line, separator)) for line in sample) >= sum(map(_has_numbers, sample)) > 0:
            return separator
    return max(' ,', key=score)


def _has_numbers(line: str) -> bool:
    return len(re.findall(r'[0-9][0-9.]*', line)) >= _MIN_NUMBERS


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line, without trailing empty ones."""
    if _OPENS_BRACKET.match(line.lstrip()) or 'p[' in line:
        line = _BRACKETS.sub('', line)
    if '#' in line:
        line = re.split(r'\s#(?![A-Z/0]+[!?]|N/A)', line, maxsplit=1)[0]
    line = line.rstrip(',; \t')
    if line.count('"') == 2 and line[0] == line[-1] == '"':  # a spreadsheet took the whole line for one cell
        line = line[1:-1]
    if separator == ' ':
        cells = _SPACED_CELL.findall(line) if '"' in line or '(' in line or '[' in line else line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip('"\'').strip() for cell in cells]
    while cells and not cells[-1].strip(',;'):
        cells.pop()
    return cells


def _is_data(cells: Sequence[str]) -> bool:
    """Whether a row is mostly numbers, or failed attempts at them: those must be reported, not taken for a title."""
    count = sum(map(_is_number_like, cells))
    return count >= _MIN_NUMBERS and 2 * count > sum(map(bool, cells))


def _counts_columns(cells: Sequence[str]) -> bool:
    """Whether a row is 0, 1, 2, ..., which pandas writes over columns with no names."""
    names = [cell for cell in cells if cell]
    return names == list(map(str, range(len(names))))


def _header(lines: list[str], separator: str, width: int, score: Callable[[Sequence[str]], int]) -> list[str]:
    spellings = [_split(line, mark) for line in reversed(lines) for mark in (separator, ',', ' ')]
    if separator == ' ':
        spellings = [_without_remarks(cells, width, score) for cells in spellings]
    # A sentence may hold a word such as "time" by chance, but not three, and not as its first of just so many.
    fitting = [
        cells
        for cells in spellings
        if len(cells) >= width and (score(cells) >= 3 or (len(cells) == width and score(cells[:2]) > 0))
    ]
    return max(fitting, key=lambda cells: (score(cells), len(cells) == width), default=[])


def _without_remarks(words: list[str], width: int, score: Callable[[Sequence[str]], int]) -> list[str]:
    """The column names in a line such as `format: t x y z qx qy qz qw (from the controller)`."""
    names = [word for word in words if score([word])] if len(words) > width else words
    return names if len(names) == width else words


def _without_labels(rows: dict[int, list[str]], header: list[str]) -> dict[int, list[str]]:
    """The rows, without repeated headers and words after the last row."""
    numbers = list(rows)
    while len(numbers) > 1 and _is_footer(rows[numbers[-1]]):
        numbers.pop()
    return {number: rows[number] for number in numbers if rows[number] != header}


def _is_footer(cells: Sequence[str]) -> bool:
    """A spreadsheet's sums, or words with no number and no file name among them."""
    return bool(_SUMMARY.fullmatch(cells[0])) or not any(is_number(cell) or '.' in cell.rstrip('.') for cell in cells)


def _rectangular(source: str, header: list[str], rows: dict[int, list[str]], width: int, spaced: bool) -> Table:
    """Rows padded to the header, without the columns that are empty throughout."""
    if len(header) > width and spaced:  # without separators, a missing cell shifts the others
        raise HandEyeError(
            Input.BAD_VALUE(f'{source} has {len(header)} column names over {width} columns', 'correct its header')
        )
    width = max(width, len(header))
    Limit.COLUMNS.require(width, source)
    for number, cells in rows.items():
        if len(cells) > width or (len(cells) < width and not (header and not spaced)):
            cause = f'In {source}, line {number} has {len(cells)} columns where the others have {width}'
            raise HandEyeError(Input.BAD_VALUE(cause, 'correct or delete that line'))
        cells += [''] * (width - len(cells))
    header = [_lift_unit(name, column, list(rows.values())) for column, name in enumerate(header or [''] * width)]
    kept = [column for column in range(width) if header[column] or any(cells[column] for cells in rows.values())]
    body = list(rows.values()) if len(kept) == width else [[cells[at] for at in kept] for cells in rows.values()]
    return Table(source, [header[column] for column in kept], body, [f'line {number}' for number in rows])


def _lift_unit(name: str, column: int, rows: list[list[str]]) -> str:
    """A column's name, with the unit that all its cells carried (`12.5 mm`), which is taken off them."""
    if not _WITH_UNIT.fullmatch(rows[0][column]):
        return name
    matches = [match for cells in rows if (match := _WITH_UNIT.fullmatch(cells[column])) and is_number(match[1])]
    if len(matches) < len(rows) or len({match[2] for match in matches}) > 1:
        return name
    for cells, match in zip(rows, matches, strict=True):
        cells[column] = match[1]
    return f'{name.partition("[")[0].partition("(")[0].strip() or "value"} [{matches[0][2]}]'
