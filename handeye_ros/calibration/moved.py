"""What a result says of a mount that has moved, from images and from poses alike."""

from __future__ import annotations

from typing import Any

from handeye_ros.analysis.change import Change
from handeye_ros.findings.words import mm_and_deg


def of_move(view: str, change: Change | None) -> str:
    """The start of a sentence about a mount that moved before this view, by a known or an unknown step."""
    if change is None:
        return f'From view {view} on, the views do not fit the earlier ones, so the mount may have moved'
    return f'The mount slipped or was moved by about {mm_and_deg(change.size)} before view {view}'


def record_of(view: str, stamp: float | None, change: Change | None) -> dict[str, Any]:
    """The key `moved` of result.json."""
    translation, rotation = change.size.tolist() if change else (None, None)
    return {'before_view': view, 'stamp': stamp, 'translation': translation, 'rotation': rotation}
