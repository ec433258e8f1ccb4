"""Joints that were saved as one record a view, such as a JointState, a dictionary or a bare list, made into a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import only, preferred
from handeye_ros.formats.common.entries import Entry, words_of
from handeye_ros.formats.common.tables import Table, is_number
from handeye_ros.formats.poses.columns import POSE

#: Begins the name of a column whose joint the file does not name.
UNNAMED = 'number '

_JOINTS = {'joint', 'joints', 'q', 'qpos'}
_OTHER = POSE | {'vel', 'velocity', 'velocities', 'effort', 'torque', 'target', 'command', 'action', 'ee', 'tcp', 'eef'}


def records_in(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """A document's entries by record: the items of its list, or the rows of its arrays."""
    records: dict[str, list[Entry]] = {}
    for entry in entries:
        if place := next((name for name in entry.path if name.startswith('#')), ''):
            records.setdefault(f'record {place[1:]}', []).append(entry)
        elif len(entry.shape) == 2:
            for row in range(entry.shape[0]):
                cells = entry.cells[row * entry.shape[1] : (row + 1) * entry.shape[1]]
                records.setdefault(f'record {row + 1}', []).append(Entry(entry.path, cells, (len(cells),), ['']))
    for entry in entries:  # what stands beside those: the joints' names, or a stamp for each row
        if len(entry.shape) == 1 and not any(name.startswith('#') for name in entry.path):
            for row, record in enumerate(records.values()):
                if _is_names(entry):
                    record.append(entry)
                elif len(entry.cells) == len(records):
                    record.append(Entry(entry.path, [entry.cells[row]], (), ['']))
    return records


def table_of(records: Mapping[str, Sequence[Entry]], source: str) -> Table:
    """A row for each record, by its place. A value that a record lacks is an empty cell."""
    rows = [_cells(entries, f'In {source}, {place}') for place, entries in records.items()]
    if not rows:
        remedy = 'give a table, a list of records, or a folder with a numbered file for each view'
        raise HandEyeError(Input.INPUT_INCOMPLETE(f'{source} holds no joint positions', remedy))
    header = list(dict.fromkeys(name for row in rows for name in row))
    return Table(source, header, [[row.get(name, '') for name in header] for row in rows], list(records))


def _is_names(entry: Entry) -> bool:
    named = {'name', 'names'} & set(words_of(''.join(entry.path[-1:])))
    return bool(named and len(entry.cells) > 1 and not is_number(entry.cells[0]))


def _cells(entries: Sequence[Entry], where: str) -> dict[str, str]:
    def words(entry: Entry) -> set[str]:
        return set(words_of(' '.join(entry.path)))

    entries = [entry for entry in entries if not words(entry) & _OTHER]
    cells = {''.join(entry.path[-1:]): entry.cells[0] for entry in entries if len(entry.cells) == 1}
    lists = [entry for entry in entries if len(entry.cells) > 1 and is_number(entry.cells[0])]
    lists = preferred(lists, lambda each: words(each) & _JOINTS, lambda each: words(each) & {'position', 'positions'})
    distinct = {tuple(entry.cells): entry for entry in lists}.values()
    cause = f'{where} has several lists that may be the joints'
    if found := only(distinct, cause, 'keep one, or call it joint_positions', lambda entry: '.'.join(entry.path)):
        names = next((each.cells for each in entries if _is_names(each) and len(each.cells) == len(found.cells)), ())
        cells.update(zip(names or (f'{UNNAMED}{at}' for at in range(len(found.cells))), found.cells, strict=True))
    return cells
