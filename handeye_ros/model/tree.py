"""The transform tree: what /tf and /tf_static have said, looked up as tf2 does it, with or without ROS."""

from __future__ import annotations

import difflib
import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Frames kept; a large robot cell has a few hundred. Past this, the moving frame heard from longest ago gives way.
MAX_FRAMES = 2000
#: Parents remembered for a frame that is handed from one to another.
MAX_PARENTS = 4
#: Seconds of history kept for an edge, though never fewer or more samples than the two counts below.
HISTORY = 30.0
MIN_SAMPLES = 2048
MAX_SAMPLES = 30_000
#: Seconds. Messages overtake each other by far less, so two in a row that are this old mean that time jumped back.
JUMP = 2.0
#: Seconds within which two stamps are the same; a float holds today's date to a quarter of this.
SAME_STAMP = 1e-6
#: Metres, or quaternion units, below which two samples of an edge are the same pose.
_SAME_POSE = 1e-9
_TRIM_EVERY = 256


class UnknownFrameError(HandEyeError):
    """TF has never named the frame."""


class NotConnectedError(HandEyeError):
    """The two frames are in separate trees."""


class TooEarlyError(HandEyeError):
    """The stamp is before the oldest transform kept."""


class TooLateError(HandEyeError):
    """The stamp is after the newest transform; it may yet arrive."""


class Edge:
    """The samples of one parent_from_child, in order of time. A static edge has one, which holds for ever."""

    def __init__(self, parent: str, child: str, static: bool) -> None:
        self.parent, self.child, self.static = parent, child, static
        self.stamps = array('d')
        self.values = array('d')  # x y z qx qy qz qw for each stamp
        self.stray: float | None = None  # the last stamp, if it was older than the newest by JUMP

    def insert(self, stamp: float, values: tuple[float, ...], replace: bool = False) -> None:
        """Put a sample in its place. Of two with one stamp the first stands, as in tf2, unless `replace` is set."""
        index = bisect_left(self.stamps, stamp)
        if index == len(self.stamps) or self.stamps[index] != stamp:
            self.stamps.insert(index, stamp)
            self.values[7 * index : 7 * index] = array('d', values)
        elif replace:
            self.values[7 * index : 7 * index + 7] = array('d', values)

    def trim(self) -> None:
        """Forget the samples that are beyond the limits."""
        count = len(self.stamps)
        stale = bisect_left(self.stamps, self.stamps[-1] - HISTORY)
        drop = max(0, min(stale, count - MIN_SAMPLES), count - MAX_SAMPLES)
        del self.stamps[:drop], self.values[: 7 * drop]

    def forget_after(self, stamp: float) -> None:
        """Forget the samples later than the stamp."""
        keep = bisect_right(self.stamps, stamp)
        del self.stamps[keep:], self.values[7 * keep :]

    def around(self, start: float, end: float) -> tuple[Array, Array]:
        """Stamps (m,) and values (m, 7) from the last sample at or before `start` to the first at or after `end`."""
        first = max(bisect_right(self.stamps, start) - 1, 0)
        last = max(bisect_left(self.stamps, end), first) + 1
        return np.frombuffer(self.stamps[first:last]), np.frombuffer(self.values[7 * first : 7 * last]).reshape(-1, 7)

    def bracket(self, times: Array) -> tuple[Array, Array, Array]:
        """The values (n, 7) before and after each of the increasing times (n,), and how far between them (n,) it is."""
        stamps, values = self.around(times[0], times[-1])
        after = np.minimum(np.searchsorted(stamps, times, side='right'), len(stamps) - 1)
        before = np.maximum(after - 1, 0)
        span = np.maximum(stamps[after] - stamps[before], 1e-12)
        return values[before], values[after], np.clip((times - stamps[before]) / span, 0.0, 1.0)

    def moves(self, start: float = -math.inf, end: float = math.inf) -> bool:
        """Whether the transform changes between two stamps."""
        return bool(np.ptp(self.around(start, end)[1], axis=0).max() > _SAME_POSE)


@dataclass(frozen=True)
class Chain:
    """The edges that lead up from a target and from a source to the lowest frame above both."""

    above_target: tuple[Edge, ...]
    above_source: tuple[Edge, ...]

    @property
    def dynamic(self) -> list[Edge]:
        """The edges that are not static."""
        return [edge for edge in self.above_target + self.above_source if not edge.static]

    @property
    def span(self) -> tuple[float, float]:
        """The first and last stamps that every edge covers; infinite if all are static."""
        edges = self.dynamic
        return (
            max((edge.stamps[0] for edge in edges), default=-math.inf),
            min((edge.stamps[-1] for edge in edges), default=math.inf),
        )

    def at(self, times: Array) -> Array:
        """target_from_source (n, 4, 4) at increasing times (n,). Outside its samples an edge is held."""
        edges = self.above_target + self.above_source
        top_from_target = top_from_source = np.tile(np.eye(4), (len(times), 1, 1))
        if edges:
            steps = _blend(*(np.stack(part) for part in zip(*(edge.bracket(times) for edge in edges), strict=True)))
            for parent_from_child in steps[: len(self.above_target)]:
                top_from_target = parent_from_child @ top_from_target
            for parent_from_child in steps[len(self.above_target) :]:
                top_from_source = parent_from_child @ top_from_source
        return rigid.invert(top_from_target) @ top_from_source


class TransformTree:
    """Frames and the transforms between them over the recent past. Not thread-safe."""

    def __init__(self) -> None:
        self.rejected = 0  # transforms that were not numbers, had no name, or did not fit
        #: These are told of a frame whose time has jumped back, just before its later samples are forgotten.
        self.before_jump: list[Callable[[str], None]] = []
        self._edges: dict[str, dict[str, Edge]] = {}  # by child, then by parent

    @property
    def frames(self) -> list[str]:
        """Every frame's name, sorted."""
        return sorted({*self._edges, *(parent for edges in self._edges.values() for parent in edges)})

    def parent(self, frame: str) -> str | None:
        """The frame's latest parent, or None if it has none."""
        edge = self._edge(frame.lstrip('/'), math.inf)
        return edge.parent if edge else None

    def children(self, frame: str) -> list[Edge]:
        """The edges whose latest parent is this frame."""
        below = (self._edge(child, math.inf) for child, edges in self._edges.items() if frame in edges)
        return [edge for edge in below if edge and edge.parent == frame]

    def add(
        self,
        parent: str,
        child: str,
        stamp: float,
        translation_xyz: Iterable[float],
        quaternion_xyzw: Iterable[float],
        static: bool = False,
    ) -> None:
        """Record parent_from_child. What cannot be a transform is counted in `rejected` and otherwise ignored."""
        parent, child = parent.lstrip('/'), child.lstrip('/')
        x, y, z = translation_xyz
        qx, qy, qz, qw = quaternion_xyzw
        norm = math.hypot(qx, qy, qz, qw)
        # A quaternion that is far from unit length is a mistake, not rounding.
        valid = parent and child and parent != child and 0.9 < norm < 1.1 and math.isfinite(stamp + x + y + z)
        edge = self._edge_to_fill(parent, child, static) if valid else None
        if edge is None:
            self.rejected += 1
            return
        values = (x, y, z, qx / norm, qy / norm, qz / norm, qw / norm)
        if static:
            edge.insert(0.0, values, replace=True)
        elif not edge.stamps or stamp > edge.stamps[-1]:
            edge.stray = None
            edge.stamps.append(stamp)
            edge.values.extend(values)
        else:
            self._add_late(edge, stamp, values)
        if len(edge.stamps) % _TRIM_EVERY == 0:
            edge.trim()

    def lookup(self, target: str, source: str, stamp: float | None = None) -> Array:
        """target_from_source (4, 4) at the stamp, or at the latest time that is known if there is none."""
        chain = self.chain(target, source, math.inf if stamp is None else stamp)
        first, last = chain.span
        if stamp is None:
            stamp = last if math.isfinite(last) else 0.0
        elif stamp > last + SAME_STAMP:
            cause = f'TF from {target!r} to {source!r} ends at {last:.3f} s, before {stamp:.3f} s'
            raise TooLateError(Input.TF_OUT_OF_RANGE(cause, 'check that it is still being published'))
        elif not stamp >= first - SAME_STAMP:
            cause = f'TF from {target!r} to {source!r} starts at {first:.3f} s, after {stamp:.3f} s'
            raise TooEarlyError(Input.TF_OUT_OF_RANGE(cause, 'check that both stamps are on one clock'))
        return chain.at(np.array([stamp]))[0]

    def chain(self, target: str, source: str, stamp: float = math.inf) -> Chain:
        """The edges between two frames, with the parents that they had at the stamp."""
        target, source = target.lstrip('/'), source.lstrip('/')
        above_target, above_source = self.ancestry(target, stamp), self.ancestry(source, stamp)
        target_line = [target, *(edge.parent for edge in above_target)]
        source_line = [source, *(edge.parent for edge in above_source)]
        depths = {frame: depth for depth, frame in enumerate(target_line)}
        meetings = [(depths[frame], depth) for depth, frame in enumerate(source_line) if frame in depths]
        if meetings and (above_target or above_source):
            target_depth, source_depth = min(meetings, key=sum)
            return Chain(tuple(above_target[:target_depth]), tuple(above_source[:source_depth]))
        self._require(target)
        self._require(source)
        if target == source:
            return Chain((), ())
        cause = f'TF does not connect {target!r} (under {target_line[-1]!r}) to {source!r} (under {source_line[-1]!r})'
        remedy = 'check the two names, and that robot_state_publisher and the joint states are running'
        raise NotConnectedError(Input.FRAME_UNKNOWN(cause, remedy))

    def ancestry(self, frame: str, stamp: float = math.inf) -> list[Edge]:
        """The edges from a frame up to its root. A loop is followed until it would close."""
        frame = frame.lstrip('/')
        edges, seen = [], {frame}
        while (edge := self._edge(frame, stamp)) and edge.parent not in seen:
            edges.append(edge)
            frame = edge.parent
            seen.add(frame)
        return edges

    def _require(self, frame: str) -> None:
        frames = self.frames
        if not frames:
            cause = f'There is no TF at all, so the frame {frame!r} is unknown'
            remedy = 'check that robot_state_publisher and the joint states are running, or were recorded'
            raise UnknownFrameError(Input.FRAME_UNKNOWN(cause, remedy))
        if frame not in frames:
            remedy = (
                f'give the right name (the nearest of its {len(frames)} frames are '
                f'{", ".join(nearest_names(frame, frames))})'
            )
            raise UnknownFrameError(Input.FRAME_UNKNOWN(f'The frame {frame!r} is not in TF', remedy))

    def _edge(self, child: str, stamp: float) -> Edge | None:
        """The child's edge at a time: the one that last reported by then, or else the first to report."""
        edges = self._edges.get(child)
        if not edges:
            return None
        if len(edges) == 1:
            return next(iter(edges.values()))

        def recency(edge: Edge) -> tuple[bool, float]:
            count = bisect_right(edge.stamps, stamp)
            return (True, edge.stamps[count - 1]) if count else (False, -edge.stamps[0])

        return max(edges.values(), key=recency)

    def _edge_to_fill(self, parent: str, child: str, static: bool) -> Edge | None:
        """The edge that takes a new sample, made if need be; None if there is no room."""
        edges = self._edges.get(child)
        if edges is None:
            if len(self._edges) >= MAX_FRAMES and not self._evict():
                return None
            edges = self._edges[child] = {}
        edge = edges.get(parent)
        if edge is None or edge.static != static:
            if static or any(other.static for other in edges.values()):
                edges.clear()
            elif len(edges) >= MAX_PARENTS:
                del edges[min(edges, key=lambda name: edges[name].stamps[-1])]
            edge = edges[parent] = Edge(parent, child, static)
        return edge

    def _evict(self) -> bool:
        """Forget the moving frames, a tenth of the limit, that were heard from longest ago."""
        heard = {child: edge.stamps[-1] for child in self._edges if (edge := self._edge(child, math.inf))}
        moving = [child for child in heard if not any(edge.static for edge in self._edges[child].values())]
        for child in sorted(moving, key=heard.__getitem__)[: MAX_FRAMES // 10]:
            del self._edges[child]
        return bool(moving)

    def _add_late(self, edge: Edge, stamp: float, values: tuple[float, ...]) -> None:
        stray = stamp < edge.stamps[-1] - JUMP
        jumped = stray and edge.stray is not None and stamp > edge.stray
        edge.insert(stamp, values, replace=stray)
        edge.stray = stamp if stray and not jumped else None
        if jumped:
            for listener in self.before_jump:
                listener(edge.child)
            edge.forget_after(stamp)
            self._edges[edge.child] = {edge.parent: edge}


def nearest_names(name: str, names: Iterable[str], count: int = 5) -> list[str]:
    """The names most like the given one; those that contain it come first."""

    def unlikeness(other: str) -> tuple[bool, float]:
        return name.lower() not in other.lower(), -difflib.SequenceMatcher(None, name.lower(), other.lower()).ratio()

    return sorted(names, key=unlikeness)[:count]


def _blend(before: Array, after: Array, fraction: Array) -> Array:
    """Transforms (..., 4, 4) a fraction (...) of the way between samples (..., 7): linear in position, and slerp."""
    fraction = fraction[..., None]
    start, end = before[..., 3:], after[..., 3:]
    end = np.where((start * end).sum(axis=-1, keepdims=True) < 0, -end, end)
    # The angle between the quaternions, in half turns; written with sinc, slerp needs no special case at zero.
    arc = 2 / np.pi * np.arcsin(np.linalg.norm(end - start, axis=-1, keepdims=True) / 2)
    xyzw = (1 - fraction) * np.sinc((1 - fraction) * arc) * start + fraction * np.sinc(fraction * arc) * end
    return rigid.from_quaternion(before[..., :3] + fraction * (after[..., :3] - before[..., :3]), xyzw)
