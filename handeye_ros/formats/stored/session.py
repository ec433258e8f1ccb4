"""The keyframes that the nodes have collected, on disk. docs/sessions.md describes the format."""

from __future__ import annotations

import itertools
import json
import os
import re
import time
import uuid
from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import PathLike, list_files, read_bytes
from handeye_ros.formats.common.writing import PREVIOUS_FOLDER, write_atomic
from handeye_ros.formats.stored import schema
from handeye_ros.model.limits import Limit
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.settings import Settings

FORMAT = 1
SESSION_FOLDER = 'session'
_HEADER = 'session.json'
_RIG = 'rig.npz'
_KEYFRAMES = 'keyframes'
_LEFT_OUT = 'left_out'
_CAMERAS = 'cameras'
#: The header's keys that make a Setup, in the order of its fields.
_SETUP_KEYS = ('base_frame', 'effector_frame', 'mount', 'board', 'marker_frame')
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
        return Setup(**{each.name: getattr(settings, each.name) for each in fields(Setup)})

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
    warnings: list[Finding]
    source: str = ''  # the camera's topic
    others: tuple[Session, ...] = ()  # the cell's further cameras
    left_out: dict[int, Keyframe] = field(default_factory=dict)  # by the user, and so not among `keyframes`


def home(name: str) -> Path:
    """$ROS_HOME/handeye/NAME, which holds a calibration's session and results."""
    if not _NAME.fullmatch(name):
        remedy = 'use up to 100 letters, digits, underscores, dots and hyphens, beginning with a letter or a digit'
        raise HandEyeError(Input.BAD_SETTING(f'name is {name!r}', remedy))
    return Path(os.environ.get('ROS_HOME') or '~/.ros').expanduser() / 'handeye' / name


def is_session(path: PathLike) -> bool:
    """Whether this is a session's folder, or the calibration's folder above it."""
    return os.path.isfile(_folder(path) / _HEADER)


def camera_folder(folder: Path, number: int) -> Path:
    """Where a session keeps one of its cameras, counted from 0. Each is laid out as a session of one camera."""
    return folder / _CAMERAS / str(number) if number else folder


def read_session(path: PathLike) -> Session:
    """Read a session. A damaged keyframe, or further camera, is left out with a warning."""
    folder = _folder(path)
    first, others = read_camera(folder), []
    headers = (header for header in folder.glob(f'{_CAMERAS}/*/{_HEADER}') if header.parent.name.isdecimal())
    for header in sorted(headers, key=lambda header: int(header.parent.name)):
        try:
            others.append(read_camera(header.parent))
        except HandEyeError as error:
            first.warnings.append(error.finding.survived())
    return replace(first, others=tuple(others))


def read_camera(folder: Path) -> Session:
    """One camera's part of a session."""
    identity, setup, source = _read_header(folder / _HEADER)
    warnings: list[Finding] = []
    in_use, left_out = (_read_keyframes(folder / name, warnings) for name in (_KEYFRAMES, _LEFT_OUT))
    keys, keyframes = list(in_use), list(in_use.values())
    try:
        rig = schema.read('Rig', read_bytes(folder / _RIG, Limit.RECORD))
    except HandEyeError:
        camera = keyframes[0].tracks.frame_id if keyframes else 'camera'
        rig = Rig(setup.over(Settings()).parent_frame, camera, camera)
        if keyframes:
            warnings.append(
                Input.PART_LEFT_OUT(f"{folder / _RIG} is damaged, so the camera's own TF tree is not known")
            )
    return Session(identity, setup, keys, keyframes, rig, warnings, source, left_out=left_out)


def _read_keyframes(folder: Path, warnings: list[Finding]) -> dict[int, Keyframe]:
    keyframes = {}
    for file in list_files(folder, ('.npz',)) if os.path.isdir(folder) else []:
        try:
            keyframes[int(file.stem)] = schema.read('Keyframe', read_bytes(file, Limit.RECORD))
        except (HandEyeError, ValueError):
            warnings.append(Input.PART_LEFT_OUT(f'The keyframe {file} is damaged, and was left out'))
    return keyframes


class SessionWriter:
    """Keeps a session's folder equal to what was collected. Nothing is written before the first keyframe."""

    def __init__(self, folder: Path, setup: Setup, resumed: Session | None = None, source: str = '') -> None:
        self.id = resumed.id if resumed else uuid.uuid4().hex
        self._folder = folder
        self._header = {'format': FORMAT, 'id': self.id, 'source': source}
        self._header.update(zip(_SETUP_KEYS, astuple(setup), strict=True))
        self._saved = _places(resumed.keys, resumed.left_out) if resumed else set()
        self._rig = b''

    def sync(self, keyframes: dict[int, Keyframe], rig: Rig, left_out: dict[int, Keyframe] | None = None) -> None:
        """Write what is new, then delete what was thinned. After an error, the next call takes up what is left."""
        left_out = left_out or {}
        if not (keyframes or left_out):
            return
        if not os.path.isfile(self._folder / _HEADER):
            self._saved, self._rig = set(), b''
            write_atomic(self._folder / _HEADER, json.dumps(self._header, indent=2).encode() + b'\n')
        if (data := schema.write('Rig', rig)) != self._rig:
            write_atomic(self._folder / _RIG, data)
            self._rig = data
        wanted = _places(keyframes, left_out)
        for place in sorted(wanted - self._saved):
            key = place[1]
            write_atomic(self._path(*place), schema.write('Keyframe', keyframes.get(key) or left_out[key]))
            self._saved.add(place)
        for place in self._saved - wanted:
            try:
                self._path(*place).unlink(missing_ok=True)
            except OSError as error:
                cause = f'{self._path(*place)} cannot be deleted ({error.strerror})'
                raise HandEyeError(Input.FILE_UNWRITABLE(cause, 'check its permissions')) from None
            self._saved.remove(place)

    def _path(self, folder: str, key: int) -> Path:
        return self._folder / folder / f'{key}.npz'


def _places(in_use: Iterable[int], left_out: Iterable[int]) -> set[tuple[str, int]]:
    """The folder and the key of each keyframe's file."""
    return {(_KEYFRAMES, key) for key in in_use} | {(_LEFT_OUT, key) for key in left_out}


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
        cause = f'{folder} cannot be set aside ({error.strerror})'
        raise HandEyeError(Input.FILE_UNWRITABLE(cause, 'free some disk space, or move it yourself')) from None


def _folder(path: PathLike) -> Path:
    inner = Path(path) / SESSION_FOLDER
    return inner if os.path.isfile(inner / _HEADER) else Path(path)


def _read_header(path: Path) -> tuple[str, Setup, str]:
    data = read_bytes(path, Limit.DOCUMENT)
    try:
        header = json.loads(data)
        if header['format'] > FORMAT:
            cause = f'{path} has format {header["format"]}, which is too new'
            raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'update handeye_ros'))
        setup = Setup(*(header[key] for key in _SETUP_KEYS[:3]), *(header.get(key, '') for key in _SETUP_KEYS[3:]))
        setup.over(Settings())
        return str(header['id']), setup, str(header.get('source', ''))
    except (LookupError, RecursionError, TypeError, ValueError):
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{path} is damaged', 'restore it from a copy, or collect again')
        ) from None
