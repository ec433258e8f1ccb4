"""rosbag2's SQLite files. Where SQLite gives up on a damaged one, the rest is read from its pages."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import struct
from collections.abc import Collection, Iterator
from functools import partial
from typing import BinaryIO

from handeye_ros.formats.bag.storage import PARSE_ERRORS, DamagedError, Entry, Storage, Topic
from handeye_ros.model.limits import Limit

MAGIC = b'SQLite format 3\0'
_TABLE_LEAF = 0x0D
#: Bytes of an integer, by its serial type in a record; types 8 and 9 are the values 0 and 1.
_INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}


class Sqlite(Storage):
    """One .db3 file."""

    def suits_rosbags(self) -> bool:
        """It would pass over a write-ahead log, and read the missing end of a file as zeros."""
        with contextlib.suppress(*PARSE_ERRORS):
            return not (self.damaged or self._has_log() or self._is_cut_short())
        return False

    def _entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        known: dict[int, Topic] = {}
        last = 0
        try:
            with contextlib.closing(self._connect()) as database:
                for key, *about in database.execute('SELECT id, name, type, serialization_format FROM topics'):
                    topic = Topic.of(*map(str, about))
                    if isinstance(key, int) and (topics is None or topic.name in topics):
                        known[key] = topic
                if self._is_cut_short():
                    raise DamagedError  # SQLite would read the missing bytes as zeros
                keys = ','.join(map(str, known))
                query = f'SELECT id, topic_id, timestamp FROM messages WHERE topic_id IN ({keys}) ORDER BY id'
                for row, key, time in database.execute(query):
                    yield known[key], int(time), partial(self._data, database, row)
                    last = row
            return
        except (sqlite3.Error, DamagedError, TypeError):
            self.damaged = True
        with open(self.path, 'rb') as file:
            pages = _Pages(file)
            for row, key, time, cell in sorted(pages.messages()):
                if row > last and key in known:
                    yield known[key], time, partial(pages.blob, *cell)

    def _connect(self) -> sqlite3.Connection:
        """Read-only. A write-ahead log that the recorder left behind holds the last messages."""
        uri = f'{self.path.absolute().as_uri()}?{"mode=ro" if self._has_log() else "immutable=1"}'
        database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        database.execute('PRAGMA writable_schema=ON')  # accepts a file shorter than its header says
        return database

    def _has_log(self) -> bool:
        return os.path.exists(f'{self.path}-wal') and os.access(self.path.parent, os.W_OK)

    def _is_cut_short(self) -> bool:
        with open(self.path, 'rb') as file:
            pages = _Pages(file)
        return pages.count < pages.stated_count and not self._has_log()

    def _data(self, database: sqlite3.Connection, row: int) -> bytes:
        try:
            (data,) = database.execute('SELECT data FROM messages WHERE id = ?', (row,)).fetchone()
        except (sqlite3.Error, TypeError):
            data = None
        self.damaged |= not isinstance(data, bytes)
        return data if isinstance(data, bytes) else b''


class _Pages:
    """The rows of the messages table, found on its leaf pages without the tree above them.

    The layout is that of https://www.sqlite.org/fileformat.html, sections 1.6, 1.7 and 2.1.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        size, reserved, self.stated_count = struct.unpack_from('>16xH2xB7xI', file.read(32))
        self._size = 65536 if size == 1 else size
        if self._size < 512:
            raise DamagedError
        self._usable = self._size - reserved
        self.count = os.fstat(file.fileno()).st_size // self._size

    def messages(self) -> Iterator[tuple[int, int, int, tuple[int, int]]]:
        """The id, topic and time of each message, and the page and offset of its cell."""
        for number in range(2, self.count + 1):
            page = self._page(number)
            if page[0] != _TABLE_LEAF:
                continue
            with contextlib.suppress(*PARSE_ERRORS):  # a page of another table
                for offset in struct.unpack_from(f'>{int.from_bytes(page[3:5], "big")}H', page, 8):
                    _, row, start = _cell(page, offset)
                    key, time, _ = _message_columns(page, start)
                    yield row, key, time, (number, offset)

    def blob(self, number: int, offset: int) -> bytes:
        """A message's bytes; none if its overflow pages are lost."""
        page = self._page(number)
        size, _, start = _cell(page, offset)
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        local = size if size <= most else least + (size - least) % (self._usable - 4)
        local = local if local <= most else least
        record = bytearray(page[start : start + local])
        following = int.from_bytes(page[start + local : start + local + 4], 'big')
        while len(record) < size:
            if not 1 < following <= self.count or size > min(Limit.MESSAGE.most, self.count * self._size):
                return b''
            overflow = self._page(following)
            following = int.from_bytes(overflow[:4], 'big')
            record += overflow[4 : self._usable]
        return bytes(record[_message_columns(page, start)[2] - start : size])

    def _page(self, number: int) -> bytes:
        return os.pread(self._file.fileno(), self._size, (number - 1) * self._size)


def _varint(page: bytes, at: int) -> tuple[int, int]:
    """A variable-length integer of up to 56 bits, and the offset after it."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | page[end] & 0x7F
        if page[end] < 0x80:
            return value, end + 1
    raise DamagedError


def _cell(page: bytes, offset: int) -> tuple[int, int, int]:
    """The size of a cell's record, its row id, and where it starts."""
    size, at = _varint(page, offset)
    return size, *_varint(page, at)


def _message_columns(page: bytes, start: int) -> tuple[int, int, int]:
    """The topic and time in a record of (id, topic_id, timestamp, data), and where its data starts."""
    header_size, at = _varint(page, start)
    types = []
    for _ in range(4):
        serial_type, at = _varint(page, at)
        types.append(serial_type)
    if at != start + header_size or types[0] != 0 or types[3] < 12 or types[3] % 2:
        raise DamagedError
    values = []
    for serial_type in types[1:3]:
        size = _INTEGER_SIZES[serial_type]
        values.append(int.from_bytes(page[at : at + size], 'big', signed=True) if size else serial_type - 8)
        at += size
    return values[0], values[1], at
