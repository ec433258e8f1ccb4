"""Putting a calibration on /tf_static without giving any frame a second parent."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tf2_msgs.msg import TFMessage

from handeye_ros.calibration.verify import NEGLIGIBLE
from handeye_ros.collection.rig import rig_around, tf_edge
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.formats.robot.editing import roll_pitch_yaw
from handeye_ros.formats.stored.exports import export
from handeye_ros.model import rigid
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Edge, Result
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import TransformTree
from handeye_ros.nodes.publishing import marks
from handeye_ros.nodes.publishing.owner import owner_of
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import TransformListener, qos
from handeye_ros.settings import Settings

#: Appended to the optical frame's name when TF already has the camera attached.
SUFFIX = '_calibrated'
#: Seconds that a node listens to TF after it starts, before it takes silence to mean that the camera is unattached.
LISTEN = 2.0
#: Seconds that a publisher_node gets to take up a new result, and the collector to tell us so.
_TAKE_UP = 5.0
#: Metres and radians within which another publisher's transform is ours, and so no rival.
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Publication:
    """What goes on TF for one camera."""

    root: str  # the top of the camera's own tree
    edge: Edge
    text: str
    wrong: Finding | None = None  # why TF does not give the camera's own frames rightly
    awaits_publisher: bool = False  # a publisher_node may own the edge, and has another value

    @property
    def in_effect(self) -> bool:
        """Whether TF gives the camera's own frames rightly, by us or by their owner."""
        return self.wrong is None


class EdgePublisher:
    """Latches the edges of one result, and moves them when a driver's tree or a rival comes, or a rival goes."""

    def __init__(self, node: LoopNode, mark: int, unheard: Container[int], watch_moving: bool) -> None:
        """Our transforms bear `mark`, and those with a mark in `unheard` are no rivals."""
        self.publications: list[Publication] = []
        self.rigs: Sequence[Rig] = ()  # what another node, which also hears /tf, knows of the cameras
        self._node, self._mark = node, mark
        self._cameras: dict[int, Result] = {}
        self._handing_over = False
        self._tree = TransformTree()
        self._publisher = node.create_publisher(TFMessage, '/tf_static', qos(1, latched=True))
        self._listener = TransformListener(node, self._tree, unheard, watch_moving)
        node.every(0.5, self._review)

    @property
    def names(self) -> str:
        """The published edges, for /diagnostics."""
        return ', '.join(_name(each.edge) for each in self.publications)

    @property
    def error(self) -> Finding | None:
        """Why TF does not give the result."""
        return next((each.wrong for each in self.publications if each.wrong), None)

    def publish(self, result: Result) -> str:
        """Publish each camera that has a full result in place of its last, and say where they went."""
        self._cameras.update(full_cameras(result))
        self._send(self._choose(self._cameras))
        return ' '.join(each.text for each in self.publications)

    async def hand_over(self, result: Result) -> str:
        """Publish a result that has just been saved, once any publisher_node has had the time to take it up."""
        cameras, self._handing_over = full_cameras(result), True
        try:
            await self._node.until(lambda: not any(each.awaits_publisher for each in self._choose(cameras)), _TAKE_UP)
        finally:
            self._handing_over = False
        return self.publish(result)

    def _review(self) -> None:
        self._listener.watch_departures()
        if self._handing_over:
            return
        before, self.publications = self.publications, self._choose(self._cameras)
        was, now = ([(_name(each.edge), each.in_effect) for each in part] for part in (before, self.publications))
        if was != now:
            self._send(self.publications)
            self._node.get_logger().warning(f'TF has changed. {" ".join(each.text for each in self.publications)}')

    def _choose(self, cameras: dict[int, Result]) -> list[Publication]:
        """The cameras of one device hang from one root, and the first of them gives its edge."""
        by_root: dict[str, Publication] = {}
        for _, result in sorted(cameras.items()):
            publication = self._place(result)
            by_root.setdefault(publication.root, publication)
        return list(by_root.values())

    def _place(self, result: Result) -> Publication:
        assert result.transform is not None
        stored = result.tf or Edge(result.parent_frame, result.child_frame, result.transform)
        rig, wanted = rig_around(self._tree, stored.parent_frame, stored.child_frame), stored.transform
        if told := next((rig for rig in self.rigs if rig.attached_to and rig.camera_frame == result.child_frame), None):
            rig, wanted = told, result.transform
        edge = tf_edge(rig, wanted)
        if not rig.attached_to or self._listener.is_gone(rig.root_frame):
            return Publication(rig.root_frame, edge, f'Published {_name(edge)} on /tf_static: {_numbers(edge)}.')

        given = rig.parent_from_camera
        off = (math.inf, math.inf) if given is None else rigid.difference(given, wanted)
        if max(off) < _SAME and rig.attached_to == edge.parent_frame:
            return Publication(
                rig.root_frame, edge, f'Published {_name(edge)}, which TF already has: {_numbers(edge)}.'
            )
        mark = self._listener.marks.get(rig.root_frame)
        owner, remedy = owner_of(self._node, rig.root_frame, mark, next((r.robot_description for r in self.rigs), ''))
        own = Edge(result.parent_frame, result.child_frame + SUFFIX, result.transform)
        how_far = f', {1000 * off[0]:.1f} mm and {math.degrees(off[1]):.2f} deg from this result' * (given is not None)
        held = f'{rig.root_frame} hangs from {rig.attached_to} by {owner}{how_far}'
        published = f'Published {_name(own)} on /tf_static: {_numbers(own)}.'
        near = is_as_good(given, result)
        text, wrong = f'{published} {held}, which is as good.', None
        if not near:
            joint = export(replace(result, tf=edge, cameras=()), 'urdf').strip()
            wrong = Live.TF_HAS_OTHER_VALUE(f'TF is still wrong, as {held}', remedy, camera=result.child_frame)
            text = f'{wrong.text} The right joint is\n{joint}\n{published}'
        # Just after a start, the collector may know of an edge whose message, and so whose mark, is yet to reach us.
        return Publication(rig.root_frame, own, text, wrong, mark in marks.PUBLISHERS or (mark is None and not near))

    def _send(self, publications: list[Publication]) -> None:
        self.publications = publications
        now, transforms = self._node.get_clock().now().nanoseconds // 10**9, []
        for edge in (each.edge for each in publications):
            shift, turn = edge.transform[:3, 3], rigid.quaternion(edge.transform)
            transforms.append(messages.transform(edge.parent_frame, edge.child_frame, now, shift, turn))
            transforms[-1].header.stamp.nanosec = self._mark
        self._publisher.publish(TFMessage(transforms=transforms))


def full_cameras(result: Result) -> dict[int, Result]:
    """The results that can be published, by their camera's number."""
    return {number: each for number, each in enumerate(result.each_camera) if each.status == 'full'}


def is_as_good(parent_from_camera: Array | None, result: Result) -> bool:
    """Whether another value of the mount is no worse than a result."""
    if parent_from_camera is None or result.transform is None:
        return False
    return bool(np.less_equal(rigid.difference(parent_from_camera, result.transform), _unnoticed(result)).all())


def _unnoticed(result: Result) -> tuple[float, float]:
    """Metres and radians by which another value may differ, and be no worse than the result."""
    if (verdict := result.verdict) is None:
        return NEGLIGIBLE * Settings.tolerance_mm / 1000, NEGLIGIBLE * math.radians(Settings.tolerance_deg)
    return (
        max(verdict.translation_bound, NEGLIGIBLE * verdict.translation_tolerance),
        max(verdict.rotation_bound, NEGLIGIBLE * verdict.rotation_tolerance),
    )


def _name(edge: Edge) -> str:
    return f'{edge.parent_frame} -> {edge.child_frame}'


def _numbers(edge: Edge) -> str:
    xyz = ' '.join(f'{1000 * value:.2f}' for value in edge.transform[:3, 3])
    rpy = ' '.join(f'{math.degrees(value):.3f}' for value in roll_pitch_yaw(edge.transform))
    return f'xyz {xyz} mm, rpy {rpy} deg'
