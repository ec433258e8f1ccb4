"""A result in the formats of other tools. Numbers keep every digit, and frame names stay text."""

from __future__ import annotations

import json
import math
import re
from xml.sax.saxutils import quoteattr

import yaml

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored.results import CALIBRATION_TYPES, transform_to_dict
from handeye_ros.model import rigid
from handeye_ros.model.result import Edge, Result
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings


def export(result: Result, format: str, name: str = 'handeye') -> str:
    """The text of a full result as 'urdf', 'launch', 'easy_handeye2' (which stores `name`) or 'opencv'."""
    if result.status != 'full' or result.transform is None:
        raise HandEyeError(f'The result is {result.status}, so it is not exported. {result.message}')
    optical = Edge(result.parent_frame, result.child_frame, result.transform)
    edge = result.tf or optical
    for frame in (edge.parent_frame, edge.child_frame, optical.parent_frame, optical.child_frame):
        if not frame.isprintable():
            raise HandEyeError(f'The frame name {frame!r} holds control characters: correct it in the result.')
    if format == 'urdf':
        return _urdf(edge)
    if format == 'launch':
        return _launch(edge)
    if format == 'easy_handeye2':
        return _calib(result, edge, name)
    if format == 'opencv':
        return _opencv(optical)
    raise HandEyeError(f'There is no export format {format!r}: choose urdf, launch, easy_handeye2 or opencv.')


def roll_pitch_yaw(transform: Array) -> tuple[float, float, float]:
    """URDF's angles, with R = Rz(yaw) Ry(pitch) Rx(roll), exact at and near a pitch of 90 deg too.

    There the yaw is ill determined, so the other two are read from what is left once that yaw is undone.
    """
    level = math.hypot(transform[0, 0], transform[1, 0])
    yaw = math.atan2(transform[1, 0], transform[0, 0]) if level > 1e-12 else 0.0
    rest = rigid.exp([0.0, 0.0, -yaw]) @ transform[:3, :3]
    return math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0]), yaw


def _digits(value: float) -> str:
    return repr(float(value) + 0.0)


def _urdf(edge: Edge) -> str:
    xyz, rpy = (' '.join(map(_digits, part)) for part in (edge.transform[:3, 3], roll_pitch_yaw(edge.transform)))
    return (
        f'<joint name={quoteattr(f"{edge.child_frame}_joint")} type="fixed">\n'
        f'  <parent link={quoteattr(edge.parent_frame)}/>\n'
        f'  <child link={quoteattr(edge.child_frame)}/>\n'
        f'  <origin xyz="{xyz}" rpy="{rpy}"/>\n'
        '</joint>\n'
    )


def _launch(edge: Edge) -> str:
    for frame in (edge.parent_frame, edge.child_frame):
        # Launch would split such a name into arguments, or run what stands in $(...).
        if re.search(r'[\s$\'"\\]|^-', frame):
            raise HandEyeError(
                f'The frame name {frame!r} cannot stay plain text in a launch file: '
                'rename the frame, or publish the result with publish.launch.xml.'
            )
    names = ('x', 'y', 'z', 'qx', 'qy', 'qz', 'qw')
    values = (*edge.transform[:3, 3], *rigid.quaternion(edge.transform))
    numbers = ' '.join(f'--{name} {_digits(value)}' for name, value in zip(names, values, strict=True))
    arguments = f'{numbers} --frame-id {edge.parent_frame} --child-frame-id {edge.child_frame}'
    return (
        '<launch>\n'
        '  <node pkg="tf2_ros" exec="static_transform_publisher"\n'
        f'        args={quoteattr(arguments)}/>\n'
        '</launch>\n'
    )


def _calib(result: Result, edge: Edge, name: str) -> str:
    frames = {key: str(result.extra.get(key) or getattr(Settings, key)) for key in ('base_frame', 'effector_frame')}
    frames['effector_frame' if result.mount == 'eye_in_hand' else 'base_frame'] = edge.parent_frame
    parameters = {
        'name': name,
        'calibration_type': CALIBRATION_TYPES[result.mount],
        'robot_base_frame': frames['base_frame'],
        'robot_effector_frame': frames['effector_frame'],
        'tracking_base_frame': edge.child_frame,
        'tracking_marker_frame': '',
        'freehand_robot_movement': True,
        'move_group_namespace': '/',
        'move_group': 'manipulator',
    }
    return yaml.safe_dump({'parameters': parameters, 'transform': transform_to_dict(edge.transform)}, sort_keys=False)


def _opencv(edge: Edge) -> str:
    rows = ',\n          '.join(', '.join(f'{value:.17e}' for value in row) for row in edge.transform)
    parent, child = (json.dumps(frame, ensure_ascii=False) for frame in (edge.parent_frame, edge.child_frame))
    return (
        f'%YAML:1.0\n---\nparent_frame: {parent}\nchild_frame: {child}\n'
        f'transform: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: d\n  data: [ {rows} ]\n'
    )
