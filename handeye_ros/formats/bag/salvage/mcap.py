"""MCAP, read from the front with no use of its index, which a recording that was cut short lacks."""

from __future__ import annotations

import io
import struct
from collections.abc import Collection, Iterator

from handeye_ros.formats.bag.storage import PARSE_ERRORS, DamagedError, Entry, Span, Storage, Topic, decompress
from handeye_ros.model.limits import MEGABYTE

MAGIC = b'\x89MCAP0\r\n'
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 0x02, 0x03, 0x04, 0x05, 0x06, 0x0F
_LARGE = 256 * MEGABYTE
_RECORD = struct.Struct('<BQ')  # opcode, length
_MESSAGE_HEAD = struct.Struct('<H4xQ8x')  # channel, log time
_CHUNK_HEAD = struct.Struct('<16xQ4x')  # uncompressed size


class Mcap(Storage):
    """One .mcap file."""

    def suits_rosbags(self) -> bool:
        """It copies every chunk several times in each pass, which for raw video takes longer than the tracking."""
        return not self.damaged and self.path.stat().st_size < _LARGE

    def _entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        with open(self.path, 'rb') as file:
            span = Span(file)
            span.skip(len(MAGIC))
            yield from self._records(span, topics, {}, {}, outermost=True)

    def _records(
        self,
        span: Span,
        topics: Collection[str] | None,
        schemas: dict[int, str],
        channels: dict[int, Topic],
        outermost: bool = False,
    ) -> Iterator[Entry]:
        while outermost or span.remaining:
            opcode, length = _RECORD.unpack(span.take(_RECORD.size))
            if opcode == _MESSAGE:
                channel, time = _MESSAGE_HEAD.unpack(span.take(_MESSAGE_HEAD.size))
                read, topic = span.skip(length - _MESSAGE_HEAD.size), channels.get(channel)
                if topic and (topics is None or topic.name in topics):
                    yield topic, time, read
            elif opcode == _CHUNK and outermost:
                if chunk := self._open_chunk(span):
                    try:
                        yield from self._records(chunk, topics, schemas, channels)
                    except PARSE_ERRORS:
                        self.damaged = True
            elif opcode in (_SCHEMA, _CHANNEL):
                _declare(opcode, Span(io.BytesIO(span.take(length))), schemas, channels)
            elif opcode in (_DATA_END, _FOOTER):
                return
            elif opcode == 0:  # a power loss leaves zeros
                raise DamagedError
            else:
                span.skip(length)

    def _open_chunk(self, span: Span) -> Span | None:
        """A compressed chunk's records. Those of a plain chunk simply come next in the file."""
        (size,) = _CHUNK_HEAD.unpack(span.take(_CHUNK_HEAD.size))
        method = span.sized().decode()
        length = int.from_bytes(span.take(8), 'little')
        if not method:
            return None
        data = decompress(span.take(min(length, span.remaining)), method, size)
        self.damaged |= len(data) != size
        return Span(io.BytesIO(data))


def _declare(opcode: int, record: Span, schemas: dict[int, str], channels: dict[int, Topic]) -> None:
    key = int.from_bytes(record.take(2), 'little')
    if opcode == _SCHEMA:
        schemas[key] = record.sized().decode()
    else:
        type_name = schemas.get(int.from_bytes(record.take(2), 'little'), '')
        channels[key] = Topic.of(record.sized().decode(), type_name, record.sized().decode())
