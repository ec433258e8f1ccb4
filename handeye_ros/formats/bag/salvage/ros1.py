"""ROS 1 bags of format 2.0, read from the front with no use of the index, which an unclosed bag lacks."""

from __future__ import annotations

import io
import struct
from collections.abc import Collection, Iterator

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.bag.storage import PARSE_ERRORS, DamagedError, Entry, Span, Storage, Topic, decompress

MAGIC = b'#ROSBAG V2.0\n'
_MESSAGE, _CHUNK, _CONNECTION = b'\x02', b'\x05', b'\x07'


class Ros1(Storage):
    """One .bag file."""

    def _entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        with open(self.path, 'rb') as file:
            span = Span(file)
            span.skip(len(MAGIC))
            header = _fields(span.sized())
            if header.get(b'encryptor'):
                raise HandEyeError(
                    Input.FORMAT_UNSUPPORTED(f'{self.path} is encrypted', 'run rosbag decrypt on it first')
                )
            span.sized()
            self.damaged |= not span.position <= _integer(header[b'index_pos']) <= span.position + span.remaining
            yield from self._records(span, topics, {}, outermost=True)

    def _records(
        self, span: Span, topics: Collection[str] | None, connections: dict[bytes, Topic], outermost: bool = False
    ) -> Iterator[Entry]:
        while span.remaining:
            header = _fields(span.sized())
            kind, length = header[b'op'], _integer(span.take(4))
            if kind == _MESSAGE:
                read, topic = span.skip(length), connections.get(header[b'conn'])
                if topic and (topics is None or topic.name in topics):
                    seconds, nanoseconds = struct.unpack('<II', header[b'time'])
                    yield topic, seconds * 10**9 + nanoseconds, read
            elif kind == _CONNECTION:
                type_name = _fields(span.take(length))[b'type'].decode()
                connections[header[b'conn']] = Topic.of(header[b'topic'].decode(), type_name, 'ros1')
            elif kind != _CHUNK or not outermost:
                span.skip(length)
            elif header[b'compression'] != b'none':  # the records of a plain chunk simply come next
                # The sizes of the last chunk are still zero in a bag that was never closed.
                packed = span.take(min(length or span.remaining, span.remaining))
                size = _integer(header[b'size'])
                data = decompress(packed, header[b'compression'].decode(), *([size] if size else []))
                self.damaged |= len(data) != size
                try:
                    yield from self._records(Span(io.BytesIO(data)), topics, connections)
                except PARSE_ERRORS:
                    self.damaged = True


def _integer(data: bytes) -> int:
    return int.from_bytes(data, 'little')


def _fields(header: bytes) -> dict[bytes, bytes]:
    """The name=value fields of a record's header."""
    fields, at = {}, 0
    while at < len(header):
        end = at + 4 + _integer(header[at : at + 4])
        name, equals, value = header[at + 4 : end].partition(b'=')
        if not equals or end > len(header):
            raise DamagedError
        fields[name], at = value, end
    return fields
