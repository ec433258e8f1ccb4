"""Writes that a kill, a full disk or a second run cannot leave half done, and that lose nothing which they replace."""

from __future__ import annotations

import contextlib
import fcntl
import itertools
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import PathLike, read_bytes

#: Where a replaced result or report goes, beside the new one.
PREVIOUS_FOLDER = 'previous'
#: Holds the files of one `write_together` while it lasts.
_STAGE = '.handeye-writing'


def write_atomic(path: PathLike, data: bytes) -> None:
    """Write a file, and the folders above it, so that a crash leaves either the old contents or the new.

    A symbolic link stays, and what it leads to is written.
    """
    with _reporting(path):
        if os.path.exists(path) and not os.path.isfile(path):  # such as /dev/stdout
            Path(path).write_bytes(data)
            return
        real = Path(os.path.realpath(path))
        temporary = real.parent / f'.{real.name}.{os.urandom(4).hex()}.tmp'
        real.parent.mkdir(parents=True, exist_ok=True)
        try:
            _write_like(temporary, data, real)
            os.replace(temporary, real)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def write_keeping(path: PathLike, data: bytes) -> None:
    """As `write_atomic`, with a copy of what is replaced in previous/."""
    with _one_at_a_time(Path(path).parent):
        _keep_previous(Path(path))
        write_atomic(path, data)


def write_together(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace some files of a folder in one step, with copies in previous/ of the first and of those that change.

    No system call replaces several files. So each name first becomes a link, by way of one shared link, to its old
    contents. Turning the shared link shows all the new contents at once, and then the names become plain files again.
    """
    stage, main = folder / _STAGE, next(iter(files))
    with _one_at_a_time(folder), _reporting(folder / main):
        _settle(folder)
        try:
            linked = [name for name in files if (folder / name).is_symlink()]  # the user's, to files elsewhere
            own = [name for name in files if name not in linked]
            (stage / 'new').mkdir(parents=True)
            for name in own:
                _write_like(stage / 'new' / name, files[name], folder / name)
            for name, data in files.items():
                if name == main or not (os.path.isfile(folder / name) and read_bytes(folder / name) == data):
                    _keep_previous(folder / name)
            try:
                _switch(folder, own)
            except OSError:  # a file system without links, where one straight after another must do
                _settle(folder, clear=False)
                for name in own:
                    os.replace(stage / 'new' / name, folder / name)
            for name in linked:
                write_atomic(folder / name, files[name])
        finally:
            _settle(folder)


def is_users_link(path: Path) -> bool:
    """Whether a path is a symbolic link, other than one that a killed `write_together` left."""
    return path.is_symlink() and not os.readlink(path).startswith(_STAGE)


def _switch(folder: Path, names: list[str]) -> None:
    stage = folder / _STAGE

    def point(link: Path, target: str) -> None:
        os.symlink(target, stage / 'link')
        os.replace(stage / 'link', link)

    (stage / 'old').mkdir()
    for name in names:
        if (folder / name).exists():
            os.link(folder / name, stage / 'old' / name)
    point(stage / 'shown', 'old')
    for name in names:
        point(folder / name, f'{_STAGE}/shown/{name}')
    point(stage / 'shown', 'new')


def _settle(folder: Path, clear: bool = True) -> None:
    """Make plain files of the names that lead into the stage, as they now read. This also ends a killed run's work."""
    if not (folder / _STAGE).exists():
        return
    for path in folder.iterdir():
        if path.is_symlink() and not is_users_link(path):
            if path.exists():
                os.replace(os.path.realpath(path), path)
            else:
                path.unlink()
    if clear:
        shutil.rmtree(folder / _STAGE)


def _write_like(path: Path, data: bytes, replaced: Path) -> None:
    """A new file, on disk, with the permissions of the one that it is to replace."""
    with open(path, 'xb') as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    with contextlib.suppress(OSError):
        shutil.copymode(replaced, path)


def _keep_previous(path: Path) -> None:
    """Copy a file to previous/, under a name with the time at which it was written."""
    if not os.path.isfile(path):
        return
    written = time.strftime('%Y%m%d-%H%M%S', time.localtime(path.stat().st_mtime))
    names = (f'{path.stem}-{written}{f"-{count}" * (count > 1)}{path.suffix}' for count in itertools.count(1))
    copies = (path.parent / PREVIOUS_FOLDER / name for name in names)
    write_atomic(next(copy for copy in copies if not os.path.lexists(copy)), read_bytes(path))


@contextlib.contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """Wait for any other run that writes to this folder. One that cannot be locked is written all the same."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _reporting(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f'{path} cannot be written ({error.strerror})'
        raise HandEyeError(Input.FILE_UNWRITABLE(cause, 'free some disk space, or choose another place')) from None
