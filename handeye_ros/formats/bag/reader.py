"""A bag as a whole: one file or a folder of them, compressed or not, with or without metadata.yaml."""

from __future__ import annotations

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.bag.intact import BagFile
from handeye_ros.formats.bag.salvage import mcap, ros1, sqlite
from handeye_ros.formats.bag.storage import Entry, Storage, Topic, decompress, needed
from handeye_ros.formats.common.documents import read_documents
from handeye_ros.formats.common.optional import ZSTD_MAGIC, zstd
from handeye_ros.model.limits import MEGABYTE

TF_TYPE = 'tf2_msgs/msg/TFMessage'
_CONTAINERS: dict[bytes, Callable[[Path], Storage]] = {
    mcap.MAGIC: mcap.Mcap,
    ros1.MAGIC: ros1.Ros1,
    sqlite.MAGIC: sqlite.Sqlite,
}


class Bag:
    """The files of one recording, read one after another."""

    def __init__(self, path: Path, files: list[Path]) -> None:
        _typestore('cdr' if path.is_dir() or path.suffix != '.bag' else 'ros1')  # says at once if rosbags is missing
        self._scratch = contextlib.ExitStack()
        self._notes = _missing_files(path, files)
        self._storages: dict[Path, BagFile] = {}
        try:
            for file in files:
                self._open(file, alone=len(files) == 1)
        except BaseException:
            self.close()
            raise

    @property
    def warnings(self) -> list[Finding]:
        """What was found to be lost, so far."""
        cut = [file for file, storage in self._storages.items() if storage.damaged]
        return self._notes + [
            Input.PART_LEFT_OUT(f'{file} is cut short or damaged, so only its readable part is used') for file in cut
        ]

    def entries(
        self, topics: Collection[str] | None = None, glance: Callable[[Topic], bool] | None = None
    ) -> Iterator[Entry]:
        """The messages on these topics, or on all, in the order in which they were recorded.

        The topics that `glance` picks may come out of order, and with data in their first few messages only.
        """
        for storage in self._storages.values():
            yield from storage.entries(topics, glance)

    def close(self) -> None:
        """Delete the decompressed copies."""
        self._scratch.close()

    def _open(self, file: Path, alone: bool) -> None:
        plain, whole = (self._unpack(file)) if _start(file).startswith(ZSTD_MAGIC) else (file, True)
        start = _start(plain)
        container = next((kind for magic, kind in _CONTAINERS.items() if start.startswith(magic)), None)
        if container:
            salvage = container(plain)
            salvage.damaged = not whole
            self._storages[file] = BagFile(salvage, start.startswith(ros1.MAGIC))
        elif alone:
            fault = 'is not an MCAP, SQLite or ROS 1 bag' if start else 'is empty'
            remedy = 'give a bag, a saved session, a video or a folder of images'
            raise HandEyeError(Input.FORMAT_UNSUPPORTED(f'{file} {fault}', remedy))
        else:
            self._notes.append(Input.PART_LEFT_OUT(f'{file} is empty or is no bag, and is left out'))

    def _unpack(self, file: Path) -> tuple[Path, bool]:
        """A decompressed copy of a file in the temporary folder, and whether all of it could be decompressed."""
        module = zstd()
        try:
            copy = Path(self._scratch.enter_context(tempfile.TemporaryDirectory(prefix='handeye-'))) / file.stem
            with module.open(file) as source, open(copy, 'wb') as target:
                try:
                    while block := source.read1(MEGABYTE):
                        target.write(block)
                except (EOFError, module.ZstdError):
                    return copy, False
        except OSError as error:
            cause = f'{file} cannot be decompressed into {tempfile.gettempdir()} ({error.strerror})'
            raise HandEyeError(Input.FILE_UNWRITABLE(cause, 'set TMPDIR to a folder with more room')) from None
        return copy, True


def deserialise(topic: Topic, data: bytes | memoryview) -> Any | None:
    """A message of a standard type, whose large arrays are views of `data`; None if it is damaged."""
    store = _typestore(topic.encoding)
    if topic.encoding != 'ros1' and data[:4] == ZSTD_MAGIC:
        data = decompress(data, 'zstd')
    type_name = TF_TYPE if topic.type == 'tf/msg/tfMessage' else topic.type
    try:
        return (store.deserialize_ros1 if topic.encoding == 'ros1' else store.deserialize_cdr)(
            memoryview(data), type_name
        )
    except Exception:  # the generated decoders raise whatever bad bytes lead to
        return None


def stamp_of(message: Any, recorded: int) -> float:
    """A message's stamp in seconds, or when it was recorded if its stamp is zero."""
    stamp = message.header.stamp
    return stamp.sec + 1e-9 * stamp.nanosec or recorded // 10**9 + 1e-9 * (recorded % 10**9)


@functools.cache
def _typestore(encoding: str) -> Any:
    """The few types that are read here are laid out alike in every distribution of ROS 2."""
    typesys = needed('rosbags.typesys')
    if encoding != 'ros1':
        return typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
    if TF_TYPE not in store.types:
        store.register(typesys.get_types_from_msg('geometry_msgs/TransformStamped[] transforms', TF_TYPE))
    return store


def _start(file: Path) -> bytes:
    try:
        with open(file, 'rb') as opened:
            return opened.read(16)
    except OSError as error:
        raise HandEyeError(
            Input.FILE_UNREADABLE(f'{file} cannot be read ({error.strerror})', 'check its permissions')
        ) from None


def _missing_files(folder: Path, files: list[Path]) -> list[Finding]:
    """Warnings for the files that metadata.yaml names and the folder lacks. Nothing else in it is needed."""
    try:
        listed = read_documents(folder / 'metadata.yaml')[0]['rosbag2_bagfile_information']['relative_file_paths']
        names = [os.path.basename(name).removesuffix('.zstd') for name in listed]
    except (HandEyeError, LookupError, TypeError):
        return []
    present = {file.name.removesuffix('.zstd') for file in files}
    if present.isdisjoint(names):  # the files were renamed
        return []
    return [
        Input.PART_LEFT_OUT(f'{folder / name} is missing, so that part of the bag is lost')
        for name in names
        if name not in present
    ]
