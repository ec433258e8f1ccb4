"""One file of a bag, read by rosbags for as long as it can."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from functools import partial
from typing import Any

from handeye_ros.formats.bag.storage import Entry, Storage, Topic, needed

_log = logging.getLogger(__name__)

#: Messages that are read at the start of a topic which is only glanced at, in case the first is damaged.
_EXAMPLES = 3


class BagFile:
    """Where rosbags gives up, the salvaging reader of the same file takes over from that time on."""

    def __init__(self, salvage: Storage, ros1: bool) -> None:
        self._salvage, self._ros1 = salvage, ros1
        self._whole = salvage.suits_rosbags()

    @property
    def damaged(self) -> bool:
        """Whether anything has been found to be lost."""
        return self._salvage.damaged

    def entries(self, topics: Collection[str] | None, glance: Callable[[Topic], bool] | None) -> Iterator[Entry]:
        """The messages on these topics, or on all. Of those that `glance` picks, only the first few need hold data."""
        last = -1
        if self._whole:
            reader = needed('rosbags.rosbag1' if self._ros1 else 'rosbags.rosbag2').Reader
            try:
                with reader(self._salvage.path) as opened:
                    found = {each.id: (each, self._topic(each)) for each in opened.connections if each.msgcount}
                    wanted = [pair for pair in found.values() if topics is None or pair[1].name in topics]
                    full = [each for each, topic in wanted if not (glance and glance(topic))]
                    glances = [list(_glance(opened, *pair)) for pair in wanted if glance and glance(pair[1])]
                    with closing(opened.messages(full) if full else (_ for _ in ())) as messages:
                        for connection, time, data in messages:
                            last = time
                            yield found[connection.id][1], time, partial(bytes, data)
                yield from itertools.chain(*glances)
                return
            except Exception as error:  # it passes on whatever its decompressors and parsers raise
                _log.info('rosbags cannot read all of %s (%s), so it is salvaged.', self._salvage.path, error)
                self._whole = False
        for entry in self._salvage.entries(topics):
            if entry[1] > last or (glance and glance(entry[0])):
                yield entry

    def _topic(self, connection: Any) -> Topic:
        encoding = 'ros1' if self._ros1 else connection.ext.serialization_format
        return Topic.of(connection.topic, connection.msgtype, encoding)


def _glance(reader: Any, connection: Any, topic: Topic) -> Iterator[Entry]:
    """A topic's first messages, then the rest as empty ones at the time of the last."""
    with closing(reader.messages([connection])) as messages:
        first = [(topic, time, partial(bytes, data)) for _, time, data in itertools.islice(messages, _EXAMPLES)]
    yield from first
    last, window = None, 10**8
    while last is None and len(first) == _EXAMPLES and window < 8 * max(reader.duration, 10**8):
        last = max((time for _, time, _ in reader.messages([connection], reader.end_time - window)), default=None)
        window *= 4
    if last is not None:
        yield from itertools.repeat((topic, last, bytes), connection.msgcount - len(first))
