"""The keyframes that the nodes have collected, on disk. docs/sessions.md describes the format."""

from __future__ import annotations

import itertools
import json
import os
import re
import time
import uuid
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import MEGABYTE, PREVIOUS_FOLDER, PathLike, list_files, read_bytes, write_atomic
from handeye_ros.formats.stored import codec
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.settings import Settings

FORMAT = 1
SESSION_FOLDER = 'session'
#: A keyframe with all its descriptors takes about one megabyte.
MAX_RECORD_BYTES = 64 * MEGABYTE
_HEADER = 'session.json'
_RIG = 'rig.npz'
_KEYFRAMES = 'keyframes'
_NAME = re.compile(r'\w[\w.-]{0,99}', re.ASCII)


@dataclass(frozen=True)
class Setup:
    """The settings that give keyframes their meaning. Those of two set-ups cannot be solved together."""

    base_frame: str
    effector_frame: str
    mount: str
    board: str = ''
    marker_frame: str = ''

    @staticmethod
    def of(settings: Settings) -> Setup:
        """The set-up that these settings describe."""
        return Setup(**{field.name: getattr(settings, field.name) for field in fields(Setup)})

    def over(self, settings: Settings) -> Settings:
        """These settings, with this set-up in place of their own."""
        return replace(settings, **asdict(self))


@dataclass(frozen=True, eq=False)
class Session:
    """All that can be read of a session."""

    id: str
    setup: Setup
    keys: list[int]  # of each keyframe: when it was accepted, in milliseconds since 1970
    keyframes: list[Keyframe]
    rig: Rig
    warnings: list[str]


def home(name: str) -> Path:
    """$ROS_HOME/handeye/NAME, which holds a calibration's session and results."""
    if not _NAME.fullmatch(name):
        raise HandEyeError(
            f'name is {name!r}: use up to 100 letters, digits, underscores, dots and hyphens, '
            'beginning with a letter or a digit.'
        )
    return Path(os.environ.get('ROS_HOME') or '~/.ros').expanduser() / 'handeye' / name


def is_session(path: PathLike) -> bool:
    """Whether this is a session's folder, or the calibration's folder above it."""
    return os.path.isfile(_folder(path) / _HEADER)


def read_session(path: PathLike) -> Session:
    """Read a session. A damaged keyframe is left out, with a warning."""
    folder = _folder(path)
    identity, setup = _read_header(folder / _HEADER)
    keys, keyframes, warnings = [], [], []
    for file in list_files(folder / _KEYFRAMES, ('.npz',)) if os.path.isdir(folder / _KEYFRAMES) else []:
        try:
            key, keyframe = int(file.stem), codec.decode(Keyframe, read_bytes(file, MAX_RECORD_BYTES))
            _check(keyframe)
        except (HandEyeError, ValueError):
            warnings.append(f'The keyframe {file} is damaged, and was left out.')
        else:
            keys.append(key)
            keyframes.append(keyframe)
    try:
        rig = codec.decode(Rig, read_bytes(folder / _RIG, MAX_RECORD_BYTES))
        _check_shape(rig.root_from_camera, 4, 4)
    except (HandEyeError, ValueError):
        camera = keyframes[0].tracks.frame_id if keyframes else 'camera'
        rig = Rig(setup.over(Settings()).parent_frame, camera, camera)
        if keyframes:
            warnings.append(f"{folder / _RIG} is damaged, so the camera's own TF tree is not known.")
    return Session(identity, setup, keys, keyframes, rig, warnings)


class SessionWriter:
    """Keeps a session's folder equal to what was collected. Nothing is written before the first keyframe."""

    def __init__(self, folder: Path, setup: Setup, resumed: Session | None = None) -> None:
        self.id = resumed.id if resumed else uuid.uuid4().hex
        self._folder = folder
        self._header = {'format': FORMAT, 'id': self.id, **asdict(setup)}
        self._saved = set(resumed.keys if resumed else ())
        self._rig = b''

    def sync(self, keyframes: dict[int, Keyframe], rig: Rig) -> None:
        """Write what is new, then delete what was thinned. After an error, the next call takes up what is left."""
        if not keyframes:
            return
        if not os.path.isfile(self._folder / _HEADER):
            self._saved, self._rig = set(), b''
            write_atomic(self._folder / _HEADER, json.dumps(self._header, indent=2).encode() + b'\n')
        if (data := codec.encode(rig)) != self._rig:
            write_atomic(self._folder / _RIG, data)
            self._rig = data
        for key in sorted(keyframes.keys() - self._saved):
            write_atomic(self._path(key), codec.encode(keyframes[key]))
            self._saved.add(key)
        for key in self._saved - keyframes.keys():
            try:
                self._path(key).unlink(missing_ok=True)
            except OSError as error:
                raise HandEyeError(
                    f'{self._path(key)} cannot be deleted ({error.strerror}): check its permissions.'
                ) from None
            self._saved.remove(key)

    def _path(self, key: int) -> Path:
        return self._folder / _KEYFRAMES / f'{key}.npz'


def set_aside(folder: Path) -> Path | None:
    """Move a session's folder to previous/ beside it, and return its new path; None if there is no such folder."""
    if not os.path.exists(folder):
        return None
    stem = folder.parent / PREVIOUS_FOLDER / f'{folder.name}-{time.strftime("%Y%m%d-%H%M%S")}'
    names = itertools.chain([stem], (Path(f'{stem}-{count}') for count in itertools.count(2)))
    target = next(name for name in names if not os.path.exists(name))
    try:
        target.parent.mkdir(exist_ok=True)
        return folder.rename(target)
    except OSError as error:
        raise HandEyeError(
            f'{folder} cannot be set aside ({error.strerror}): free some disk space, or move it yourself.'
        ) from None


def _folder(path: PathLike) -> Path:
    inner = Path(path) / SESSION_FOLDER
    return inner if os.path.isfile(inner / _HEADER) else Path(path)


def _read_header(path: Path) -> tuple[str, Setup]:
    data = read_bytes(path, MEGABYTE)
    try:
        header = json.loads(data)
        if header['format'] > FORMAT:
            raise HandEyeError(f'{path} has format {header["format"]}, which is too new: update handeye_ros.')
        setup = Setup(**{field.name: header[field.name] for field in fields(Setup) if field.name in header})
        setup.over(Settings())
        return str(header['id']), setup
    except (LookupError, RecursionError, TypeError, ValueError):
        raise HandEyeError(f'{path} is damaged: restore it from a copy, or collect again.') from None


def _check(keyframe: Keyframe) -> None:
    """Raise ValueError unless the arrays are finite and have the shapes that records.py states."""
    tracks = keyframe.tracks
    _check_shape(np.array(tracks.stamp))
    _check_shape(keyframe.base_from_effector, 4, 4)
    _check_shape(keyframe.path, keyframe.path_times.size, 4, 4)
    _check_shape(tracks.pixels, tracks.ids.size, 2)
    if keyframe.camera_from_marker is not None:
        _check_shape(keyframe.camera_from_marker, 4, 4)
    if tracks.features is not None:
        _check_shape(tracks.features.pixels, tracks.features.sizes.size, 2)
        _check_shape(tracks.features.descriptors, tracks.features.sizes.size, 128)
    if tracks.corners is not None:
        _check_shape(tracks.corners.pixels, tracks.corners.ids.size, 2)
        _check_shape(tracks.corners.points, tracks.corners.ids.size, 3)


def _check_shape(array: Any, *shape: int) -> None:
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f'an array is not {shape} finite numbers')
