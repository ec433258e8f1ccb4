"""What was estimated beside the mount, as rows of text with 95 % error bars, for the terminal and the pages."""

from __future__ import annotations

import math

from handeye_ros.analysis.budget import sources
from handeye_ros.model.result import Result
from handeye_ros.unknowns.declaration import Rows, with_bar
from handeye_ros.unknowns.registry import declared, with_every_key

#: What each source of the error budget is, and what shrinks it.
SOURCES = {
    key: f'{what[0].upper()}{what[1:].rstrip(",")}. To shrink it, {remedy}.'
    for key, what, remedy, _ in sources().values()
}


def lens(result: Result) -> Rows:
    """The estimated lens."""
    return _rows(result, 'lens')


def arm(result: Result) -> Rows:
    """The corrections to the arm."""
    return _rows(result, 'arm')


def sensor(result: Result) -> Rows:
    """The camera's clock, shutter and depth, and the robot's own error."""
    return _rows(result, 'camera')


def origins(result: Result) -> list[tuple[str, list[str]]]:
    """For each joint whose origin was corrected, x y z in mm and the turn about each in deg; '' where it was held."""
    shown = [(2, '', 1000.0)] * 3 + [(3, '', math.degrees(1.0))] * 3
    return [
        (name, [with_bar(v, s, *how) if v or s else '' for v, s, how in zip(fix.value, fix.sigma, shown, strict=True)])
        for name, fix in (result.link_corrections or {}).items()
    ]


def budget(result: Result) -> list[tuple[str, float]]:
    """The share of the bound of each source that has one, the largest first."""
    shares = [(source, share) for source, share in (result.error_budget or {}).items() if 0 < share < math.inf]
    return sorted(shares, key=lambda row: -row[1])


def _rows(result: Result, table: str) -> Rows:
    result = with_every_key(result)
    return [row for each in declared() if each.table == table for row in each.rows(result)]
