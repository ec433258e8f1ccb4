"""A first pass over a bag: its topics, its frames, and the robot's motion. Only one image a topic is read."""

from __future__ import annotations

import io
import math
import struct
import tempfile
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.bag.reader import TF_TYPE, Bag, deserialise, stamp_of
from handeye_ros.formats.bag.storage import Topic
from handeye_ros.formats.recordings.frames import EdgeSummary
from handeye_ros.formats.recordings.recording import JointState, Transform
from handeye_ros.model.limits import MEGABYTE

IMAGE_TYPES = ('sensor_msgs/msg/Image', 'sensor_msgs/msg/CompressedImage')
INFO_TYPE = 'sensor_msgs/msg/CameraInfo'
POSE_TYPES = (
    'geometry_msgs/msg/PoseStamped',
    'geometry_msgs/msg/PoseWithCovarianceStamped',
    'geometry_msgs/msg/TransformStamped',
    'nav_msgs/msg/Odometry',
)
JOINTS_TYPE = 'sensor_msgs/msg/JointState'
TEXT_TYPE = 'std_msgs/msg/String'
TF_TYPES = (TF_TYPE, 'tf/msg/tfMessage')
_READ_WHOLE = (*TF_TYPES, *POSE_TYPES, INFO_TYPE, JOINTS_TYPE, TEXT_TYPE)
#: Edges that are told apart; a detector that names each object anew would otherwise fill the memory.
MAX_EDGES = 20_000

_ROW = struct.Struct('<I8d')  # the edge's number, the stamp, x y z, qx qy qz qw
_STATE = struct.Struct('<IqI')  # the topic's number, when it was recorded, and the bytes that follow
#: Messages at the start of a topic of joints that are read for their names.
_NAMING_STATES = 100
#: Descriptions on one topic that are kept: an arm's, and those of its tools and cameras.
_MOST_TEXTS = 16
_ROWS_PER_READ = 4096
_ROWS_IN_MEMORY = 16 * MEGABYTE


@dataclass
class Traffic:
    """What was recorded on one topic."""

    topic: Topic
    first: int  # nanoseconds
    last: int
    count: int = 0
    example: Any = None  # the first image or pose, or the first calibrated CameraInfo
    example_stamp: float = 0.0
    joints: dict[str, None] = field(default_factory=dict)  # the names in its JointStates
    texts: dict[str, None] = field(default_factory=dict)  # its different robot descriptions, the latest last
    leads: deque[float] = field(default_factory=lambda: deque(maxlen=100))  # its last stamps less their receipt

    @property
    def duration(self) -> float:
        """Seconds from the first message to the last."""
        return 1e-9 * (self.last - self.first)


class Inventory:
    """A bag's topics and edges. The samples of the edges are set aside, on disk once they are many."""

    def __init__(self, bag: Bag) -> None:
        self.traffic: dict[str, Traffic] = {}
        self.unreadable = 0  # messages of TF or poses
        self._edges: dict[tuple[str, str, str, bool], tuple[int, EdgeSummary]] = {}
        self._rows = tempfile.SpooledTemporaryFile(_ROWS_IN_MEMORY)  # noqa: SIM115
        self._states = tempfile.SpooledTemporaryFile(_ROWS_IN_MEMORY)  # noqa: SIM115
        self._joint_topics: dict[Topic, int] = {}
        try:
            for topic, time, read in bag.entries(glance=lambda topic: topic.type not in _READ_WHOLE):
                traffic = self.traffic.get(topic.name) or self.traffic.setdefault(
                    topic.name, Traffic(topic, time, time)
                )
                traffic.count += 1
                traffic.first, traffic.last = min(traffic.first, time), max(traffic.last, time)
                if topic == traffic.topic and topic.type == JOINTS_TYPE:
                    self._set_aside(traffic, read(), time)
                elif topic == traffic.topic and _is_needed(traffic):
                    self._take(traffic, deserialise(topic, read()), time)
        except OSError as error:
            cause = f'The bag cannot be worked through ({error.strerror})'
            raise HandEyeError(Input.FILE_UNREADABLE(cause, 'check its disk, and that TMPDIR has room')) from None

    def of_type(self, *types: str) -> dict[str, Traffic]:
        """The topics of these types, by name."""
        return {name: traffic for name, traffic in sorted(self.traffic.items()) if traffic.topic.type in types}

    def edges(self, pose_topic: str = '') -> list[EdgeSummary]:
        """The edges of TF, or those of a topic of poses."""
        return [edge for (source, *_), (_, edge) in self._edges.items() if source == pose_topic]

    def transforms(self, edges: Collection[EdgeSummary]) -> Iterator[Transform]:
        """The samples of these edges: the static ones, then the others as they were recorded."""
        yield from (
            Transform(edge.parent, edge.child, 0.0, edge.latest[:3], edge.latest[3:], True)
            for edge in edges
            if edge.static
        )
        wanted = {number: edge for number, edge in self._edges.values() if edge in edges and not edge.static}
        for start in range(0, self._rows.seek(0, io.SEEK_END), _ROWS_PER_READ * _ROW.size):
            self._rows.seek(start)
            block = self._rows.read(_ROWS_PER_READ * _ROW.size)
            for row in _ROW.iter_unpack(block):
                if edge := wanted.get(row[0]):
                    yield Transform(edge.parent, edge.child, row[1], row[2:5], row[5:], False)

    def joint_states(self, topics: Collection[str]) -> Iterator[tuple[str, JointState]]:
        """The messages on these topics of joints, as they were recorded."""
        known, at, end = list(self._joint_topics), 0, self._states.seek(0, io.SEEK_END)
        while topics and at < end:
            self._states.seek(at)
            number, time, size = _STATE.unpack(self._states.read(_STATE.size))
            at, topic = at + _STATE.size + size, known[number]
            if topic.name in topics and (message := deserialise(topic, self._states.read(size))) is not None:
                yield topic.name, JointState(stamp_of(message, time), message.name, message.position.tolist())

    def add_transforms(self, source: str, transforms: Iterable[Transform]) -> None:
        """Take transforms that were worked out from other data, as if they were a topic of poses."""
        self._rows.seek(0, io.SEEK_END)
        for parent, child, stamp, translation, quaternion, static in transforms:
            self._note((source, parent, child, static), source, stamp, (*translation, *quaternion))

    def close(self) -> None:
        """Forget the samples."""
        self._rows.close()
        self._states.close()

    def _set_aside(self, traffic: Traffic, data: bytes | memoryview, time: int) -> None:
        """Keep a JointState undecoded, since it is needed only if there is a URDF."""
        number = self._joint_topics.setdefault(traffic.topic, len(self._joint_topics))
        self._states.write(_STATE.pack(number, time, len(data)) + bytes(data))
        if traffic.count <= _NAMING_STATES and (message := deserialise(traffic.topic, data)) is not None:
            traffic.joints.update(dict.fromkeys(message.name[: len(message.position)]))
            traffic.leads.append(stamp_of(message, time) - 1e-9 * time)

    def _take(self, traffic: Traffic, message: Any, time: int) -> None:
        kind = traffic.topic.type
        if message is None:
            self.unreadable += kind in TF_TYPES + POSE_TYPES
        elif kind in TF_TYPES:
            for stamped in message.transforms:
                self._add(traffic, stamped, time)
        elif kind == TEXT_TYPE:
            traffic.texts.pop(message.data, None)
            if len(traffic.texts) < _MOST_TEXTS:
                traffic.texts[message.data] = None
        else:
            traffic.example, traffic.example_stamp = message, stamp_of(message, time)
            if kind in POSE_TYPES:
                self._add(traffic, message, time)

    def _add(self, traffic: Traffic, message: Any, time: int) -> None:
        topic, stamp = traffic.topic, stamp_of(message, time)
        is_tf = topic.type in TF_TYPES
        static = is_tf and topic.name.endswith('tf_static')
        parent, child = message.header.frame_id.lstrip('/'), getattr(message, 'child_frame_id', '').lstrip('/')
        traffic.leads.append(stamp - 1e-9 * time)
        self._note(('' if is_tf else topic.name, parent, child, static), topic.name, stamp, _pose_of(message))

    def _note(self, key: tuple[str, str, str, bool], topic: str, stamp: float, values: tuple[float, ...]) -> None:
        if not math.isfinite(sum(values)):
            return
        if key not in self._edges and len(self._edges) < MAX_EDGES:
            self._edges[key] = len(self._edges), EdgeSummary(*key[1:], values, values)
        if key in self._edges:
            number, edge = self._edges[key]
            edge.note(stamp, values)
            edge.topics.add(topic)
            self._rows.write(_ROW.pack(number, stamp, *values))


def _pose_of(message: Any) -> tuple[float, ...]:
    """x y z qx qy qz qw of a stamped transform, pose or odometry."""
    if hasattr(message, 'transform'):
        at, turn = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, 'pose', message.pose)
        at, turn = pose.position, pose.orientation
    return at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w


def _is_needed(traffic: Traffic) -> bool:
    kind, example = traffic.topic.type, traffic.example
    if traffic.topic.encoding not in ('cdr', 'ros1'):
        return False
    if kind == INFO_TYPE:
        return example is None or not is_calibrated(example)
    if kind == TEXT_TYPE:
        return traffic.topic.name.endswith('/robot_description')
    return example is None if kind in IMAGE_TYPES else kind in TF_TYPES or kind in POSE_TYPES


def is_calibrated(camera_info: Any) -> bool:
    """Whether a CameraInfo message has a focal length."""
    return bool((camera_info.k if hasattr(camera_info, 'k') else camera_info.K)[0] > 0)
