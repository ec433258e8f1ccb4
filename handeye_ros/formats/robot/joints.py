"""A joints file: a table with a column for each joint by its name, and perhaps stamps or the images' names."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from handeye_ros.findings.finding import Finding
from handeye_ros.formats.common.files import PathLike, read_text
from handeye_ros.formats.common.tables import parse_table
from handeye_ros.formats.poses.columns import header_score
from handeye_ros.formats.poses.rows import known_rows
from handeye_ros.formats.robot.joint_columns import factors, find_columns, limit_warnings, match_names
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
    """The joint positions in a file. `given` names the settings that the user chose."""

    def score(cells: Sequence[str]) -> int:
        return 3 * len(match_names(cells, arm)) + header_score(cells)

    path = Path(path).expanduser()
    table = parse_table(read_text(path), str(path), score)
    found = find_columns(table.header, arm, settings, given, str(path))
    values = table.numbers(found.columns)
    rows, stamps, labels, warnings = known_rows(table, values)
    positions = values[rows] * factors(values[rows], found, settings, str(path))
    return JointTable(found.chain, positions, stamps, labels, (*warnings, *limit_warnings(positions, found, str(path))))
