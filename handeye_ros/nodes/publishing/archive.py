"""A calibration's results on disk, and the note that one of them is out of date."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.writing import write_atomic
from handeye_ros.formats.stored import session
from handeye_ros.formats.stored.results import read_result, to_json
from handeye_ros.model.result import Result
from handeye_ros.settings.nodes import NodeSettings

EASY_HANDEYE2_FOLDER = Path('~/.ros2/easy_handeye2/calibrations')
#: The folder for a partial or failed result when result.json holds a full one.
ATTEMPT_FOLDER = 'attempt'
#: The last result that the camera was seen to have moved from, with how far as its message.
STALE_FILE = 'stale.json'


class Archive:
    """The folder of one `name`."""

    def __init__(self, settings: NodeSettings) -> None:
        self.home = session.home(settings.name)
        self._settings = settings
        self.stale = _full_result(self.home / STALE_FILE)

    def path(self) -> Path:
        """`result_file`, else the result saved under `name`, by us or else by easy_handeye2."""
        ours = self.home / 'result.json'
        theirs = EASY_HANDEYE2_FOLDER.expanduser() / f'{self._settings.name}.calib'
        path = self._settings.result_file or next((path for path in (ours, theirs) if os.path.isfile(path)), None)
        if path is None:
            raise HandEyeError(f'There is no calibration at {ours} or {theirs}: calibrate first, or give result_file.')
        path = Path(path).expanduser()
        return path / 'result.json' if os.path.isdir(path) else path

    def read(self) -> Result:
        """The result at `path`, which must be full."""
        result = read_result(self.path())
        if result.status != 'full':
            raise HandEyeError(f'{self.path()} holds a {result.status} result: complete the calibration first.')
        return result

    def last_full(self) -> Result | None:
        """The result that the nodes saved under `name`, if there is one and it is full."""
        return _full_result(self.home / 'result.json')

    def folder_for(self, result: Result) -> Path:
        """Where a result belongs. The robot may boot from result.json, so only a full result replaces a full one."""
        return self.home / ATTEMPT_FOLDER if result.status != 'full' and self.last_full() else self.home

    def mark_stale(self, result: Result, how: str) -> None:
        """Note that the camera has moved since a result. If the disk fails, the note holds while this node runs."""
        self.stale = replace(result, message=how)
        with contextlib.suppress(HandEyeError):
            write_atomic(self.home / STALE_FILE, to_json(self.stale).encode())

    def mark_right(self, result: Result) -> None:
        """Withdraw the note on a result that fits after all."""
        if self.staleness(result):
            self.stale = None
            with contextlib.suppress(OSError):
                (self.home / STALE_FILE).unlink()

    def reload(self) -> None:
        """Take up a note that another node has written or withdrawn."""
        self.stale = _full_result(self.home / STALE_FILE)

    def staleness(self, result: Result | None) -> str:
        """The sentence for a result that is known to be out of date, or ''."""
        if not result or not self.stale or result.transform is None or self.stale.transform is None:
            return ''
        if not np.allclose(result.transform, self.stale.transform, rtol=0, atol=1e-9):
            return ''
        return f'The calibration is stale, and TF is wrong with it: calibrate again. {self.stale.message}'


def last_key_of(result: Result | None, session_id: str) -> int:
    """The key of the last keyframe that a result was made from; 0 if it was not made from this session."""
    origin = result.extra.get('session') if result else None
    if isinstance(origin, dict) and origin.get('id') == session_id and isinstance(origin.get('last_keyframe'), int):
        return origin['last_keyframe']
    return 0


def _full_result(path: Path) -> Result | None:
    try:
        result = read_result(path) if os.path.isfile(path) else None
    except HandEyeError:
        return None
    return result if result and result.status == 'full' else None
