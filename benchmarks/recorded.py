"""The recorded figures. They stand only in the tables of docs/benchmarks.md, which are read and rewritten in place.

A table's row begins with a name in backticks. Its figures are under the titles of figures.py, or under "Value" with
the title under "Figure". An empty cell stays empty, and one with a question mark waits to be filled.
"""

from __future__ import annotations

import re
from pathlib import Path

from figures import FIGURES

from handeye_ros.formats.common.writing import write_atomic

PAGE = Path(__file__).resolve().parents[1] / 'docs' / 'benchmarks.md'


class Recorded:
    def __init__(self, path=PAGE):
        self._path, self._lines = path, path.read_text(encoding='utf-8').split('\n')
        #: The line and the column of each figure, by its row's name and its title.
        self.places, heads = {}, []
        for number, line in enumerate(self._lines):
            cells = _cells(line)
            heads = (heads or cells) if cells else []
            if name := cells and re.fullmatch(r'`([^`]+)`', cells[0]):
                under = dict(zip(heads, cells, strict=True))
                for column, head in enumerate(heads):
                    title = under['Figure'] if head == 'Value' else head
                    if cells[column] and (title in FIGURES or head == 'Value'):
                        self._add(name[1], title, number, column)

    def titles(self, name):
        return [title for row, title in self.places if row == name]

    def values(self, name, title):
        """One for each of the title's figures; None if it is not recorded."""
        if (name, title) not in self.places:
            return None
        number, column = self.places[name, title]
        text = _cells(self._lines[number])[column]
        if text == '?':
            return None
        return [figure.read(part) for figure, part in zip(FIGURES[title], text.split(', '), strict=True)]

    def replace(self, name, title, values):
        number, column = self.places[name, title]
        cells = _cells(self._lines[number])
        cells[column] = ', '.join(figure.text(value) for figure, value in zip(FIGURES[title], values, strict=True))
        self._lines[number] = '|' + ''.join(f' {cell} |' if cell else ' |' for cell in cells)

    def save(self):
        write_atomic(self._path, '\n'.join(self._lines).encode())

    def _add(self, name, title, number, column):
        try:
            if title not in FIGURES or (name, title) in self.places:
                raise ValueError(f'"{title}" is no title of figures.py, or stands twice for {name}')
            self.places[name, title] = number, column
            self.values(name, title)
        except ValueError as error:
            raise ValueError(f'{self._path}, line {number + 1}: {error}') from None


def _cells(line):
    return [cell.strip() for cell in line.split('|')[1:-1]] if line.startswith('|') else []
