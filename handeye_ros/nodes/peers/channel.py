"""How the stages talk: records on one hidden topic for each sender, and questions on a shared one.

One topic keeps a sender's records in order, so an answer comes after all that was sent before it. A question is
repeated until it is answered, so it outlives a restart of its peer, and heartbeats tell a slow peer from a dead one.
"""

from __future__ import annotations

import math
import time
import uuid
from array import array
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from std_msgs.msg import MultiArrayDimension, UInt8MultiArray

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.stored import codec
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos

TRACKER, COLLECTOR, SFM, CALIBRATOR = 'tracker', 'pose_collector', 'sfm', 'calibrator'
#: Seconds without a word after which a peer counts as down; it has a heartbeat every second.
SILENCE = 6.0
#: Seconds after which even a living peer is given up, far beyond the largest solve.
LONGEST_WAIT = 600.0
#: Seconds between repeats of a question, and before an answer is taken to have been lost.
_REPEAT, _ANSWER_LOST = 0.5, 3.0
#: Records that may wait for a peer: several seconds of views.
_DEPTH = 100
#: Answers kept for a question that is repeated. No more askers than this wait at once.
_REMEMBERED_ANSWERS = 4


@dataclass(frozen=True)
class Heartbeat:
    """A sender is alive."""

    shared: tuple[tuple[str, str], ...] = ()  # the parameters that its peers must have alike


@dataclass(frozen=True)
class Question:
    """A request to one peer."""

    id: str
    to: str
    verb: str
    subject: str = ''  # a session, or a topic
    keys: tuple[int, ...] = ()


@dataclass(frozen=True)
class Answer:
    """An encoded record, or an error."""

    id: str
    payload: bytes = b''
    error: Finding | None = None


class PeerDownError(HandEyeError):
    """Another stage does not answer."""


class Channel:
    """One node's end."""

    def __init__(self, node: LoopNode, role: str, namespace: str = '', shared: Mapping[str, str] | None = None) -> None:
        """The peers are in the node's own namespace, unless another is given."""
        self._node, self._role = node, role
        self._beat = Heartbeat(tuple((shared or {}).items()))
        self._namespace = namespace or node.get_namespace()
        self._prefix = f'{self._namespace.rstrip("/")}/_channel'
        self._outbox = node.create_publisher(UInt8MultiArray, f'{self._prefix}/{role}', qos(_DEPTH))
        self._questions = node.create_publisher(UInt8MultiArray, f'{self._prefix}/questions', qos(_DEPTH))
        self._verbs: dict[str, Callable[[Question], Awaitable[Any]]] = {}
        self._asked: dict[str, Answer | None] = {}
        self._answering: set[str] = set()
        self._answered: dict[str, tuple[float, Answer]] = {}
        self._heard: dict[str, float] = {}
        self._beats: dict[str, Heartbeat] = {}

    def send(self, record: Any) -> None:
        """Publish a record to all who listen. Any thread may call this."""
        self._outbox.publish(_pack(record))

    def beat(self) -> None:
        """Tell the peers that we are alive."""
        self.send(self._beat)

    def listen(self, peer: str, *handlers: tuple[type, Callable[[Any], None]]) -> Any:
        """Hear a peer's heartbeats and answers, and its records of these kinds. Returns the subscription."""

        def note(beat: Heartbeat) -> None:
            self._beats[peer] = beat

        known = {kind.__name__: (kind, then) for kind, then in [*handlers, (Heartbeat, note), (Answer, self._collect)]}

        def receive(message: UInt8MultiArray) -> None:
            self._heard[peer] = time.monotonic()
            if message.layout.dim and message.layout.dim[0].label in known:
                kind, then = known[message.layout.dim[0].label]
                then(codec.decode(kind, message.data.tobytes()))

        return self._node.subscribe(UInt8MultiArray, f'{self._prefix}/{peer}', receive, qos(_DEPTH))

    def is_up(self, peer: str) -> bool:
        """Whether a peer has been heard lately."""
        return time.monotonic() - self._heard.get(peer, -math.inf) < SILENCE

    def absence(self, peer: str) -> Finding | None:
        """That a peer is down, if so."""
        return None if self.is_up(peer) else not_running(f'{peer}_node', self._namespace)

    def disagreement(self) -> Finding | None:
        """That a living peer was started with another value of a parameter that both have, if so."""
        ours = dict(self._beat.shared)
        for peer, beat in self._beats.items():
            for name, theirs in beat.shared if self.is_up(peer) else ():
                if ours.get(name, theirs) != theirs:
                    return Live.NODES_DISAGREE(
                        f'The nodes disagree on the session, and refuse to work: {name} is {ours[name]!r} in '
                        f'{self._role}_node and {theirs!r} in {peer}_node',
                        f'restart the wrong one with the right {name}',
                    )
        return None

    def serve(self, **verbs: Callable[[Question], Awaitable[Any]]) -> None:
        """Answer questions with these coroutines, each of which returns a record or None."""
        self._verbs = verbs
        self._node.subscribe(UInt8MultiArray, f'{self._prefix}/questions', self._consider, qos(_DEPTH))

    def tell(self, peer: str, verb: str, subject: str = '', keys: tuple[int, ...] = ()) -> None:
        """Ask once, and wait for nothing."""
        self._questions.publish(_pack(Question(uuid.uuid4().hex, peer, verb, subject, keys)))

    async def ask(self, peer: str, verb: str, subject: str = '', keys: tuple[int, ...] = ()) -> bytes:
        """The encoded answer of a peer that we listen to. Raises its error, or PeerDownError."""
        question, began = Question(uuid.uuid4().hex, peer, verb, subject, keys), time.monotonic()
        self._asked[question.id] = None
        try:
            while (answer := self._asked[question.id]) is None:
                waited = time.monotonic() - began
                if waited > SILENCE and not self.is_up(peer):
                    raise PeerDownError(self.absence(peer))
                if waited > LONGEST_WAIT:
                    raise PeerDownError(
                        Live.NODE_NOT_ANSWERING(f'{peer}_node has not answered for {waited:.0f} s', 'restart it')
                    )
                self._questions.publish(_pack(question))
                await self._node.until(lambda: self._asked[question.id], _REPEAT)
        finally:
            del self._asked[question.id]
        if answer.error:
            raise HandEyeError(answer.error)
        return answer.payload

    def _collect(self, answer: Answer) -> None:
        if answer.id in self._asked:
            self._asked[answer.id] = answer

    def _consider(self, message: UInt8MultiArray) -> None:
        question = codec.decode(Question, message.data.tobytes())
        if question.to != self._role or question.id in self._answering:
            return
        if question.id not in self._answered:
            self._answering.add(question.id)
            self._node.start(self._work_on, question)
        elif time.monotonic() - self._answered[question.id][0] > _ANSWER_LOST:
            self._reply(self._answered[question.id][1])

    async def _work_on(self, question: Question) -> None:
        try:
            record = await self._verbs[question.verb](question)
            answer = Answer(question.id, b'' if record is None else codec.encode(record))
        except Exception as error:
            answer = Answer(question.id, error=self._node.finding(error))
        self._answering.remove(question.id)
        self._reply(answer)

    def _reply(self, answer: Answer) -> None:
        self._answered[answer.id] = time.monotonic(), answer
        self._answered = dict(list(self._answered.items())[-_REMEMBERED_ANSWERS:])
        self.beat()  # so that whoever has an answer knows of a disagreement
        self.send(answer)


def not_running(node: str, namespace: str) -> Finding:
    """For a node that is needed and not heard."""
    return Live.NODE_NOT_RUNNING(f'{node} is not running in {namespace}', 'start it; nothing collected is lost')


def _pack(record: Any) -> UInt8MultiArray:
    message = UInt8MultiArray(data=array('B', codec.encode(record)))
    message.layout.dim = [MultiArrayDimension(label=type(record).__name__, size=len(message.data), stride=1)]
    return message
