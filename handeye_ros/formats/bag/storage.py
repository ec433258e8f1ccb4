"""What the three containers share: topics, messages, bounded reads and decompression."""

from __future__ import annotations

import bz2
import contextlib
import io
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from handeye_ros.formats.common.optional import import_optional, zstd
from handeye_ros.model.limits import Limit

#: The LZ4 library allocates all the room that it is given, so it gets no more than it could fill.
_BEST_LZ4_RATIO = 255
_SALVAGE_STEP = 16384


class DamagedError(Exception):
    """A container ends early, or holds something that cannot be."""


#: What parsing damaged bytes raises.
PARSE_ERRORS = (DamagedError, struct.error, ValueError, LookupError, OverflowError, OSError)


class Topic(NamedTuple):
    """A topic's name, its type as ROS 2 spells it, and its serialisation: 'cdr' or 'ros1'."""

    name: str
    type: str
    encoding: str

    @staticmethod
    def of(name: str, type: str, encoding: str) -> Topic:
        """A topic from any spelling of its name and type."""
        package, _, rest = type.partition('/')
        return Topic(f'/{name.strip("/")}', f'{package}/msg/{rest.rpartition("/")[2]}' if rest else type, encoding)


#: A topic, the nanoseconds at which a message was recorded, and a function that returns its bytes.
#: The function holds only until the next entry is taken.
Entry = tuple[Topic, int, Callable[[], 'bytes | memoryview']]


class Storage(ABC):
    """One file of a bag, salvaged. Reading goes as far as it can, and sets `damaged` if anything was lost."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged = False

    def entries(self, topics: Collection[str] | None = None) -> Iterator[Entry]:
        """The messages on these topics, or on all, in the order in which they were written."""
        try:
            yield from self._entries(topics)
        except PARSE_ERRORS:
            self.damaged = True

    def suits_rosbags(self) -> bool:
        """Whether rosbags is to be tried first."""
        return not self.damaged

    @abstractmethod
    def _entries(self, topics: Collection[str] | None) -> Iterator[Entry]: ...


class Span:
    """A file or a decompressed chunk, read in order. A length that passes its end is damage, not an allocation."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = file.seek(0, io.SEEK_END)
        self.position = 0

    @property
    def remaining(self) -> int:
        """Bytes after the position."""
        return self._size - self.position

    def skip(self, count: int) -> Callable[[], bytes]:
        """Pass over some bytes, and return a function that reads them after all."""
        if not 0 <= count <= min(self.remaining, Limit.MESSAGE.most):
            raise DamagedError
        start = self.position
        self.position += count

        def read() -> bytes:
            self._file.seek(start)
            return self._file.read(count)

        return read

    def take(self, count: int) -> bytes:
        """The next bytes."""
        return self.skip(count)()

    def sized(self) -> bytes:
        """The next bytes, after their 32-bit count."""
        return self.take(int.from_bytes(self.take(4), 'little'))


def needed(module: str) -> Any:
    """A module that comes with rosbags."""
    return import_optional(module, 'Reading a bag', '"rosbags>=0.11.9"')


def decompress(data: bytes | memoryview, method: str, size: int = Limit.MESSAGE.most) -> bytes:
    """As much as can be had of compressed bytes, up to `size`. Corrupt ones are taken again, in small steps."""
    if method not in ('zstd', 'lz4', 'bz2'):
        return b''
    room = min(size, Limit.MESSAGE.most, _BEST_LZ4_RATIO * len(data) if method == 'lz4' else size)
    pieces: list[bytes] = []
    for step in (len(data) + 1, _SALVAGE_STEP):
        decompressor, left = _decompressor(method), room
        with contextlib.suppress(Exception):  # each library has errors of its own
            for start in range(0, len(data), step):
                pieces.append(decompressor.decompress(data[start : start + step], max_length=left))
                if (left := left - len(pieces[-1])) <= 0:
                    break
            break
    return b''.join(pieces)


def _decompressor(method: str) -> Any:
    if method == 'lz4':
        from lz4.frame import LZ4FrameDecompressor

        return LZ4FrameDecompressor()
    return zstd().ZstdDecompressor() if method == 'zstd' else bz2.BZ2Decompressor()
