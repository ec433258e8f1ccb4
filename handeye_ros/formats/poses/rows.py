"""What a table says beside its values: when each row was taken, and of which image."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime, timezone

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.tables import Table
from handeye_ros.formats.poses.columns import SECONDS, meaning, role_of
from handeye_ros.model.rigid import Array

#: A spreadsheet's day numbers from 1970 to 2100.
_DAY_NUMBERS = (25_569, 73_051)
_ISO = str.maketrans({'Z': '+00:00', ',': '.', '/': '-'})


def known_rows(
    table: Table, values: Array, roles: Sequence[str] = ()
) -> tuple[Array, Array | None, tuple[str, ...] | None, list[Finding]]:
    """The rows whose `values` hold no NaN, their stamps and image names if there are any, and warnings.

    `roles` are the columns', where the header does not give them. Rows that are paired by order cannot be left out.
    """
    roles = roles or [role_of(name) for name in table.header]
    warnings: list[Finding] = []
    stamps, names = _stamps(table, roles, warnings), _names(table, roles)
    unknown = np.isnan(values).any(axis=1) | (False if stamps is None else np.isnan(stamps))
    if unknown.any():
        first = table.places[int(np.argmax(unknown))]
        if stamps is None or unknown.all():
            raise HandEyeError(
                Input.BAD_VALUE(f'In {table.source}, {first} holds NaN', 'correct it, or delete it and its partner')
            )
        warnings.append(
            Input.PART_LEFT_OUT(f'{unknown.sum()} rows of {table.source} hold NaN and are left out, from {first}')
        )
    rows = np.flatnonzero(~unknown)
    labels = None if names is None else tuple(names[row] for row in rows)
    return rows, None if stamps is None else stamps[rows], labels, warnings


def to_seconds(stamps: Array) -> Array:
    """Seconds from stamps that may count nano-, micro- or milliseconds since 1970, which their size shows."""
    size = np.abs(np.nan_to_num(stamps)).max()
    return stamps / (1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1.0)


def _stamps(table: Table, roles: Sequence[str], warnings: list[Finding]) -> Array | None:
    # rostopic writes both when a message arrived and its own stamp.
    times = [at for at, role in enumerate(roles) if role == 'time']
    if not times:
        return None
    column = min(times, key=lambda at: 'stamp' not in table.header[at].lower())
    if not table.is_numeric(column):
        try:
            dates = [datetime.fromisoformat(cell.translate(_ISO)) for cell in table.text(column)]
            return np.array([date.replace(tzinfo=date.tzinfo or timezone.utc).timestamp() for date in dates])
        except ValueError:
            warnings.append(
                Input.PART_LEFT_OUT(f'The times in {table.source} are not seconds or ISO dates, so they are not used')
            )
            return None
    stamps = table.numbers([column])[:, 0]
    if 'nanoseconds' in roles:
        return stamps + 1e-9 * table.numbers([roles.index('nanoseconds')])[:, 0]
    if (unit := meaning((table.header[column],)).unit) in SECONDS:
        return stamps * SECONDS[unit]
    known = stamps[~np.isnan(stamps)]
    # No recording is over within a second.
    if len(known) and _DAY_NUMBERS[0] < known[0] < _DAY_NUMBERS[1] and (0 < np.ptp(known) < 1 or unit[:1] == 'd'):
        cause = f"The times in {table.source} are read as a spreadsheet's day numbers, in UTC"
        warnings.append(Input.SPELLING_ASSUMED(cause, 'name the column time [s] if they are seconds'))
        return (stamps - _DAY_NUMBERS[0]) * 86_400
    return to_seconds(stamps)


def _names(table: Table, roles: Sequence[str]) -> list[str] | None:
    for wanted in ('image', 'label', 'key', ''):
        for cells in (
            table.text(at) for at, role in enumerate(roles) if role == wanted and (role or not table.is_numeric(at))
        ):
            needed = {'image': 1, 'label': 2}.get(wanted, max(2, len(cells)))
            if len(set(cells) - {''}) >= needed:
                return cells
    return None
