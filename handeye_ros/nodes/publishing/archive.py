"""A calibration's results on disk, and the note that one of them is out of date."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.common.writing import write_atomic
from handeye_ros.formats.stored import session
from handeye_ros.formats.stored.results import read_result, to_json
from handeye_ros.model.result import Result
from handeye_ros.settings.nodes import NodeSettings

EASY_HANDEYE2_FOLDER = Path('~/.ros2/easy_handeye2/calibrations')
#: The folder for a partial, failed or held-back result when result.json holds a full one.
ATTEMPT_FOLDER = 'attempt'
#: The last result that the camera was seen to have moved from, with how far as its message.
STALE_FILE = 'stale.json'
#: Metres and radians by which an export may round a transform.
_EXPORTED = 2e-6


class Archive:
    """The folder of one `name`."""

    def __init__(self, settings: NodeSettings) -> None:
        self.home = session.home(settings.name)
        self._settings = settings
        self.stale = _full_result(self.home / STALE_FILE)  # this name's own note

    def path(self) -> Path:
        """`result_file`, else the result saved under `name`, by us or else by easy_handeye2."""
        ours = self.home / 'result.json'
        theirs = EASY_HANDEYE2_FOLDER.expanduser() / f'{self._settings.name}.calib'
        path = self._settings.result_file or next((path for path in (ours, theirs) if os.path.isfile(path)), None)
        if path is None:
            raise HandEyeError(
                Live.NO_SAVED_CALIBRATION(
                    f'There is no calibration at {ours} or {theirs}', 'calibrate first, or give result_file'
                )
            )
        path = Path(path).expanduser()
        return path / 'result.json' if os.path.isdir(path) else path

    def read(self) -> Result:
        """The result at `path`, which must be full."""
        result = read_result(self.path())
        if result.status != 'full':
            raise HandEyeError(
                Live.NO_SAVED_CALIBRATION(
                    f'{self.path()} holds a {result.status} result', 'complete the calibration first'
                )
            )
        return result

    def last_full(self) -> Result | None:
        """The result that the nodes saved under `name`, if there is one and it is full."""
        return _full_result(self.home / 'result.json')

    def folder_for(self, adopted: bool) -> Path:
        """Where a result belongs. The robot may boot from result.json, so only an adopted one replaces it."""
        return self.home / ATTEMPT_FOLDER if not adopted and self.last_full() else self.home

    def mark_stale(self, result: Result, camera: str, how: str) -> None:
        """Note that a camera has moved since a result. If the disk fails, the note holds while this node runs."""
        self.stale = replace(result, message=how, extra={**result.extra, 'moved_camera': camera})
        with contextlib.suppress(HandEyeError):
            write_atomic(self.home / STALE_FILE, to_json(self.stale).encode())

    def mark_right(self, result: Result) -> None:
        """Withdraw the notes on a result that fits after all."""
        if _is_about(self.stale, result):
            self.stale = None
        for path, note in self._notes().items():
            if _is_about(note, result):
                with contextlib.suppress(OSError):
                    path.unlink()

    def staleness(self, result: Result | None, on_disk: bool = False) -> Finding | None:
        """That a result is known to be out of date: by this node, or `on_disk` by any."""
        notes = self._notes().values() if on_disk else [self.stale]
        note = next((note for note in notes if _is_about(note, result)), None)
        if note is None:
            return None
        camera = note.extra.get('moved_camera') or note.child_frame
        cause = f'The calibration is stale for {camera}, and TF is wrong with it. {note.message.removesuffix(".")}'
        return Live.CALIBRATION_STALE(cause, 'calibrate again', camera=camera)

    def _notes(self) -> dict[Path, Result | None]:
        """`result_file` may be any name's result, a copy or an export of it, so every name's note counts."""
        paths = list(self.home.parent.glob(f'*/{STALE_FILE}'))
        if self._settings.result_file:
            paths.append(self.path().with_name(STALE_FILE))
        return {path: _note_in(path, version_of(path)) for path in paths}


def version_of(path: Path) -> tuple[int, ...]:
    """What changes when a file is written or replaced; () if it is absent."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size


@lru_cache(64)
def _note_in(path: Path, _version: tuple[int, ...]) -> Result | None:
    return _full_result(path)


def _is_about(note: Result | None, result: Result | None) -> bool:
    """An export holds the edge for TF, to fewer digits."""
    if note is None or result is None or result.transform is None:
        return False
    held = note.transform, note.tf.transform if note.tf else None
    return any(each is not None and np.allclose(each, result.transform, rtol=0, atol=_EXPORTED) for each in held)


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
