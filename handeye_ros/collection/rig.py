"""Which frame is the camera's optical one, and where the camera's own frames end and the robot's begin."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model import rigid
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Edge as ResultEdge
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import Chain, Edge, TransformTree

#: REP 103: a body has x forward and z up, and an optical frame z forward and y down.
BODY_FROM_OPTICAL = rigid.make(np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]), np.zeros(3))
#: Radians from that turn within which a frame is an optical one: a quarter of its distance from no turn at all.
_OPTICAL_TURN = np.radians(30.0)
#: A time later than any stamp, at which every edge holds its latest value.
_LATEST = np.array([1e18])

#: The words in a frame's name that come after the device's own name.
_SENSOR = re.compile(r'(^|[_/])(colou?r|rgb|depth|infra\d?|ir|left|right|fisheye\d?|optical|link|frame)([_/].*)?$')
_CAMERA = re.compile('cam|realsense|kinect|zed|oak')
_HOLDER = re.compile('mount|bracket|adapter|holder|plate|stand')
_GRIPPER = re.compile('grip|hand|finger|jaw|palm|robotiq|tool|tcp|flange|suction')


def find_rig(tree: TransformTree, parent_frame: str, camera_frame: str, image_frame: str = '', topic: str = '') -> Rig:
    """The frames around the camera. `image_frame` and `topic` help where `camera_frame` is the camera's body.

    The camera's own tree reaches up through edges that never move, and stops below the robot and what it carries.
    Whatever its root hangs from is named, so that nobody gives the root a second parent.
    """
    camera_frame, assumption = _optical_frame(tree, camera_frame.lstrip('/'), image_frame.lstrip('/'), topic)
    return replace(rig_around(tree, parent_frame, camera_frame), assumption=assumption)


def rig_around(tree: TransformTree, parent_frame: str, camera_frame: str) -> Rig:
    """The frames around a frame that is the camera's beyond doubt."""
    parent_frame, camera_frame = parent_frame.lstrip('/'), camera_frame.lstrip('/')
    above_camera = tree.ancestry(camera_frame)
    robot = {parent_frame, *(edge.parent for edge in tree.ancestry(parent_frame))}
    joined = camera_frame in robot or any(edge.parent in robot for edge in above_camera)
    parent_from_camera = tree.lookup(parent_frame, camera_frame) if joined and camera_frame != parent_frame else None
    if camera_frame in robot:
        return Rig(parent_frame, camera_frame, camera_frame, np.eye(4), parent_frame, parent_from_camera)
    fixed = tuple(takewhile(lambda edge: edge.parent not in robot and not edge.moves(), above_camera))
    own = _own_edges(tree, fixed) if joined else fixed
    holder = above_camera[len(own)].parent if len(own) < len(above_camera) else ''
    return Rig(
        parent_frame,
        camera_frame,
        root_frame=own[-1].parent if own else camera_frame,
        root_from_camera=Chain((), own).at(_LATEST)[0],
        attached_to=holder,
        parent_from_camera=parent_from_camera,
        parent_from_holder=tree.lookup(parent_frame, holder) if len(own) < len(fixed) else None,
    )


def tf_edge(rig: Rig, parent_from_camera: Array) -> ResultEdge:
    """The one edge that puts the camera at this pose (4, 4), and moves nothing else."""
    parent_from_root = parent_from_camera @ rigid.invert(rig.root_from_camera)
    if rig.parent_from_holder is None:
        return ResultEdge(rig.parent_frame, rig.root_frame, parent_from_root)
    return ResultEdge(rig.attached_to, rig.root_frame, rigid.invert(rig.parent_from_holder) @ parent_from_root)


def with_body_frame_told(rig: Rig, parent_from_camera: Array) -> Rig:
    """The rig with an optical frame below its camera frame, if TF's nominal mount shows that one to be a body."""
    nominal = rig.parent_from_camera
    if nominal is None or 'optical' in rig.camera_frame.lower():
        return rig
    if not _turns_to_optical(rigid.invert(nominal) @ parent_from_camera):
        return rig
    return replace(
        rig,
        camera_frame=f'{rig.camera_frame}_optical',
        root_from_camera=rig.root_from_camera @ BODY_FROM_OPTICAL,
        parent_from_camera=nominal @ BODY_FROM_OPTICAL,
        assumption=(
            f'TF has {rig.camera_frame} with x along the line of sight, so it is taken for a body frame, with the '
            f'optical frame {rig.camera_frame}_optical at the same place: add that frame, and stamp the images with it.'
        ),
    )


def assumed(rig: Rig) -> list[Finding]:
    """What was taken for the optical frame. Sessions store it as one sentence."""
    message, _, remedy = rig.assumption.removesuffix('.').partition(': ')
    return [Collecting.OPTICAL_FRAME_ASSUMED(message, remedy)] if message else []


def doubt_about(frame: str, image_frame: str = '') -> str:
    """The warning for a frame that is taken as optical although it may be a body's, or ''."""
    if 'optical' in frame.lower() or not (frame.lower().endswith('link') or 'optical' in image_frame.lower()):
        return ''
    return (
        f'{frame} is taken for the optical frame (z forward, x right), as none is known below it: if it is a body '
        "frame (x forward), the result is 120 deg off, so publish the camera's own frames or name the optical one."
    )


def _optical_frame(tree: TransformTree, named: str, image_frame: str, topic: str) -> tuple[str, str]:
    """The optical frame that a name stands for, and the sentence that says what was assumed, or ''."""
    if 'optical' in named.lower():
        return named, ''
    below = _fixed_below(tree, named)
    found = [name for name in below if 'optical' in name.lower()]
    found = found or [name for name in below if _turns_to_optical(tree.lookup(named, name))]
    if image_frame in found:
        return image_frame, ''
    if 'optical' in image_frame.lower() and found and _fixed_top(tree, image_frame) == _fixed_top(tree, named):
        return image_frame, ''
    if not found:
        return named, doubt_about(named, image_frame)
    words = set(re.split('[_/]', f'{topic}/{image_frame}'.lower())) - set(re.split('[_/]', named.lower()))

    def likeness(name: str) -> tuple[int, bool, int]:
        return (
            len(words & set(re.split('[_/]', name.lower()))),
            bool(re.search('colou?r|rgb', name.lower())),
            -len(name),
        )

    best = max(found, key=likeness)
    if sum(likeness(name)[0] == likeness(best)[0] for name in found) == 1:
        return best, ''
    return best, (
        f'{named} is a body frame with several optical frames below it, and the images are taken to be those of '
        f'{best}: if they are not, name theirs with camera_frame.'
    )


def _turns_to_optical(body_from_frame: Array) -> bool:
    return bool(rigid.difference(body_from_frame, BODY_FROM_OPTICAL)[1] < _OPTICAL_TURN)


def _fixed_top(tree: TransformTree, frame: str) -> str:
    return [frame, *(edge.parent for edge in takewhile(lambda edge: not edge.moves(), tree.ancestry(frame)))][-1]


def _fixed_below(tree: TransformTree, frame: str) -> list[str]:
    """The frames that hang from one by edges that never move. What a camera detects is published as moving."""
    frames = [frame]
    for parent in frames:
        edges = (edge for edge in tree.children(parent) if edge.static or 'optical' in edge.child.lower())
        frames += [edge.child for edge in edges if edge.child not in frames and not edge.moves()]
    return frames[1:]


def _own_edges(tree: TransformTree, fixed: tuple[Edge, ...]) -> tuple[Edge, ...]:
    """Of the fixed edges from the optical frame up to the robot, those inside the camera. Only names can tell."""
    device = _SENSOR.sub('', fixed[0].child.lower()) if fixed else ''

    def is_device(name: str) -> bool:
        return bool(device) and _SENSOR.sub('', name.lower()) == device

    def is_foreign(edge: Edge) -> bool:
        name = edge.parent.lower()
        if is_device(name):
            return False
        carries = any(
            each.moves() or _GRIPPER.search(each.child.lower())
            for each in tree.children(edge.parent)
            if each is not edge
        )
        return bool(_HOLDER.search(name) or (not _CAMERA.search(name) and (carries or _GRIPPER.search(name))))

    own = tuple(takewhile(lambda edge: not is_foreign(edge), fixed))
    named = [
        count for count, edge in enumerate(own, 1) if is_device(edge.parent) or _CAMERA.search(edge.parent.lower())
    ]
    return own[: max(named, default=len(own))]
