"""Where the calibrator's results go on disk."""

from __future__ import annotations

import os
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored.results import read_result
from handeye_ros.model.result import Result

#: The folder for a partial or failed result when result.json holds a full one.
ATTEMPT_FOLDER = 'attempt'


def full_result(home: Path) -> Result | None:
    """The saved result, if there is one and it is full."""
    try:
        result = read_result(home / 'result.json') if os.path.isfile(home / 'result.json') else None
    except HandEyeError:
        return None
    return result if result and result.status == 'full' else None


def folder_for(result: Result, home: Path) -> Path:
    """Where a result belongs. The robot may boot from result.json, so only a full result replaces a full one."""
    return home / ATTEMPT_FOLDER if result.status != 'full' and full_result(home) else home


def origin_of(result: Result) -> tuple[str, int]:
    """The session that the nodes solved for a result, and the key of its last keyframe; ('', 0) if they did not."""
    origin = result.extra.get('session')
    if isinstance(origin, dict) and isinstance(origin.get('id'), str) and isinstance(origin.get('last_keyframe'), int):
        return origin['id'], origin['last_keyframe']
    return '', 0
