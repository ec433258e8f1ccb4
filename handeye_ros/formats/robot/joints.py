"""Joint positions on disk: a table with a column for each joint by its name, or a record for each view."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import only, preferred
from handeye_ros.formats.common.entries import Entry, read_entries
from handeye_ros.formats.common.files import PathLike, numbered_files
from handeye_ros.formats.common.logs import log_entries
from handeye_ros.formats.common.tables import Table, parse_table
from handeye_ros.formats.poses.columns import header_score
from handeye_ros.formats.poses.files import POSE_SUFFIXES
from handeye_ros.formats.poses.rows import known_rows
from handeye_ros.formats.robot.joint_columns import factors, find_columns, limit_warnings, match_names
from handeye_ros.formats.robot.joint_records import UNNAMED, records_in, table_of
from handeye_ros.formats.robot.servos import units_by_ranges
from handeye_ros.formats.robot.urdf import find_ends
from handeye_ros.model.arm import Arm, KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class JointTable:
    """The positions in a file, in its order, of the joints that move the effector."""

    chain: KinematicChain
    positions: Array  # (m, len(chain.inputs)), in radians and metres
    stamps: Array | None = None  # (m,) seconds; they may repeat or be out of order
    labels: tuple[str, ...] | None = None  # the names of the images
    warnings: tuple[Finding, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The joint of each column."""
        return self.chain.inputs


def read_joints(path: PathLike, arm: Arm, settings: Settings, given: Collection[str] = ()) -> JointTable:
    """The positions in a file, or in a folder with one for each view. `given` names the settings that were chosen."""
    path = Path(path).expanduser()
    table, assumed = _table(path, arm), []
    if any(name.startswith(UNNAMED) for name in table.header):
        table = _in_the_urdfs_order(table, arm.chain(*find_ends(arm, settings, given)).inputs)
        cause = f"The joints in {path} have no names, and are read in the URDF's order, from the base outwards"
        assumed.append(Input.SPELLING_ASSUMED(cause, 'name them if they have another'))
    found = find_columns(table.header, arm, settings, given, str(path))
    values = table.numbers(found.columns)
    rows, stamps, labels, warnings = known_rows(table, values)
    if settings.joint_ranges:
        positions = units_by_ranges(values[rows], found, arm, settings, str(path)).convert(values[rows])
    else:
        positions = values[rows] * factors(values[rows], found, settings, str(path))
    warnings += limit_warnings(positions, found, str(path))
    return JointTable(found.chain, positions, stamps, labels, (*assumed, *warnings))


def _table(path: Path, arm: Arm) -> Table:
    def score(cells: Sequence[str]) -> int:
        return 3 * len(match_names(cells, arm)) + header_score(cells)

    if not path.is_dir():
        found = read_entries(path)
        if isinstance(found, str):
            return parse_table(found, str(path), score)
        return table_of(records_in(found), str(path))
    runs = numbered_files(path, POSE_SUFFIXES)
    kinds = preferred(runs, lambda kind: 'joint' in kind)
    kind = only(kinds, f'{path} holds several series of files', 'give the joints their own folder')
    records = {}
    for file in runs[kind] if kind else ():
        found, place = read_entries(file), file.relative_to(path)
        if isinstance(found, str):
            found = _named_row(found, file, arm, score) or log_entries(found)
        records[str(place)] = [*found, Entry(('file name',), [place.parts[0]], (), [''])]
    return table_of(records, str(path))


def _named_row(text: str, file: Path, arm: Arm, score: Callable[[Sequence[str]], int]) -> list[Entry]:
    """The entries of a table of one row under the joints' names; none if the text is no such table."""
    with suppress(HandEyeError):
        table = parse_table(text, str(file), score)
        if len(table.rows) == 1 and match_names(table.header, arm):
            return [Entry((name,), [cell], (), ['']) for name, cell in zip(table.header, table.rows[0], strict=True)]
    return []


def _in_the_urdfs_order(table: Table, joints: Sequence[str]) -> Table:
    """One more number than the arm has joints is taken for a gripper's, at the end."""
    count = sum(name.startswith(UNNAMED) for name in table.header)
    if count - len(joints) not in (0, 1):
        cause = f'{table.source} has {count} positions with no names, and the arm has {len(joints)} joints'
        raise HandEyeError(Input.INPUTS_UNPAIRED(cause, "give each position its joint's name"))
    names = iter(joints)
    return replace(table, header=[next(names, '') if name.startswith(UNNAMED) else name for name in table.header])
