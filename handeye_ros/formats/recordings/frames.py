"""Finding the robot's base and effector among the frames of a recording."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import listing, several
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings

#: Metres, or quaternion units (0.1 deg), past which an edge has moved. Encoder noise is far less.
MOVED = 1e-3

#: The usual names of an effector, the most telling first.
_EFFECTOR_NAMES = (r'tool0$', r'flange$|(^|[_/])(ee|eef|tcp|tool|end_?effector|effector)(_link|_frame)?$|link_?8$')
_BASE_NAME = r'(^|[_/])(base_link|base|link_?0)$'


@dataclass(eq=False)
class EdgeSummary:
    """What a recording holds of one parent and child. A pose is x y z qx qy qz qw."""

    parent: str
    child: str
    static: bool
    initial: tuple[float, ...]
    latest: tuple[float, ...]
    count: int = 0
    start: float = math.inf
    end: float = -math.inf
    moved: bool = False
    topics: set[str] = field(default_factory=set)

    def note(self, stamp: float, pose: tuple[float, ...]) -> None:
        """Take one more sample into account."""
        self.count += 1
        self.latest = pose
        self.start, self.end = min(self.start, stamp), max(self.end, stamp)
        if not self.moved and not self.static:
            self.moved = math.dist(pose, self.initial) > MOVED


class Frames:
    """The shape of a recording's TF tree, and which of its edges move."""

    def __init__(self, edges: Iterable[EdgeSummary]) -> None:
        self._tree = TransformTree()
        self.edges = {edge.child: edge for edge in sorted(edges, key=lambda edge: (edge.moved, edge.count))}
        for edge in self.edges.values():
            self._tree.add(edge.parent, edge.child, 0.0, (0, 0, 0), (0, 0, 0, 1), static=True)
        self.names = self._tree.frames

    def above(self, frame: str) -> list[EdgeSummary]:
        """The edges from a frame up to its root."""
        return [self.edges[edge.child] for edge in self._tree.ancestry(frame) if edge.child in self.edges]

    def between(self, base: str, effector: str) -> list[EdgeSummary]:
        """The edges that join two frames; raises HandEyeError if there are none."""
        chain = self._tree.chain(base, effector)
        return [self.edges[edge.child] for edge in chain.above_target + chain.above_source if edge.child in self.edges]

    def find_robot(self, settings: Settings, given: Collection[str], camera: str) -> tuple[str, str]:
        """The base and the effector: as given, else the defaults if TF has them, else the only ones that fit."""
        base, effector = settings.base_frame.lstrip('/'), settings.effector_frame.lstrip('/')
        if 'effector_frame' not in given and effector not in self.names:
            wrist_camera = settings.mount == 'eye_in_hand'
            effector = self._find_effector(effector, camera, wrist_camera)
        if 'base_frame' not in given and effector in self.names and not self._is_base(base, effector):
            base = self._find_base(effector) or base
        return base, effector

    def _is_base(self, base: str, effector: str) -> bool:
        try:
            return any(not edge.static for edge in self.between(base, effector))
        except HandEyeError:
            return False

    def _joints(self, frame: str) -> list[EdgeSummary]:
        return [edge for edge in self.above(frame) if edge.moved]

    def _find_base(self, effector: str) -> str | None:
        """A frame above every joint that moves the effector. They all stand still, so any of them will do."""
        joints = self._joints(effector)
        if not joints:
            return None
        still = [joints[-1].parent, *(edge.parent for edge in self.above(joints[-1].parent))]
        return next((name for name in still if re.search(_BASE_NAME, name.lower())), still[-1])

    def _find_effector(self, default: str, camera: str, wrist_camera: bool) -> str:
        carried = {
            name: joints
            for name in self.names
            if (joints := self._joints(name)) and not self._belongs_to_camera(name, camera)
        }
        if not carried:
            raise HandEyeError(
                Input.RECORDING_STILL(
                    f'TF has no frame {default!r}, and none of its frames ({listing(self.names)}) moves with a robot',
                    'record /tf while the arm moves',
                )
            )
        if wrist_camera and (own := self._joints(camera)):
            tips = [name for name, joints in carried.items() if joints[0] is own[0]]
        else:
            inner = {joint.child for joints in carried.values() for joint in joints[1:]}
            tips = [name for name, joints in carried.items() if joints[0].child not in inner]
        if len(tips) == 1 and not re.search('finger|marker|tag|wheel', tips[0].lower()):
            return tips[0]
        for pattern in _EFFECTOR_NAMES:
            pool = tips if wrist_camera and self._joints(camera) else carried
            named = [name for name in pool if re.search(pattern, name.lower())]
            if len(named) == 1:
                return named[0]
            if named:
                tips = named
                break
        cause = f'TF has no frame {default!r}, and several could be the effector'
        raise several(tips or carried, cause, 'choose one with --effector-frame')

    def _belongs_to_camera(self, name: str, camera: str) -> bool:
        """Whether a frame is the camera, something that it sees, or by its name a part of it."""
        return camera in (name, *(edge.parent for edge in self.above(name))) or bool(re.search('camera|optical', name))
