"""A result in the formats of other tools. Numbers keep the digits that mean something, and frame names stay text."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from xml.sax.saxutils import quoteattr

import numpy as np
import yaml

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.robot.editing import DECIMALS, digits, fixed_joint, with_camera, with_corrections
from handeye_ros.formats.stored.results import CALIBRATION_TYPES, transform_to_dict
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.result import Edge, Result
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings
from handeye_ros.unknowns.registry import arm_values, joint_corrections

#: Each format, and how its file's name ends.
SUFFIXES = {
    'urdf': '.urdf',
    'launch': '.launch.xml',
    'easy_handeye2': '.calib',
    'opencv': '.yaml',
    'camera_info': '.camera_info.yaml',
    'robot': '.robot.urdf',
}
#: The formats that hold every camera with a full result. The others hold one.
WHOLE_CELL = ('urdf', 'launch', 'robot')
_PIXEL_DECIMALS = 3


def available(result: Result) -> list[str]:
    """The formats that a result has the contents for."""
    lacks = {'camera_info': result.intrinsics is None, 'robot': not result.robot_description}
    return [format for format in SUFFIXES if _full_cameras(result, format) and not lacks.get(format)]


def export(result: Result, format: str, name: str = 'handeye') -> str:
    """The text of a full result in one of `SUFFIXES`. 'easy_handeye2' and 'camera_info' store `name`."""
    if format not in SUFFIXES:
        raise HandEyeError(
            Input.BAD_SETTING(f'There is no export format {format!r}', f'choose one of {", ".join(SUFFIXES)}')
        )
    cameras = _full_cameras(result, format)
    if not cameras:
        raise HandEyeError(
            Input.NOT_EXPORTABLE(
                f'The result is {result.status}, so it is not exported. {result.message.removesuffix(".")}'
            )
        )
    edges = _edges(cameras)
    if format == 'urdf':
        return ''.join(map(fixed_joint, edges))
    if format == 'launch':
        return f'<launch>\n{"".join(map(_static_publisher, edges))}</launch>\n'
    if format == 'robot':
        return _robot(result, edges)
    if format == 'easy_handeye2':
        return _calib(result, edges[0], name)
    return _opencv(_optical(result)) if format == 'opencv' else _camera_info(result, name)


def on_urdf(result: Result, text: str) -> Result:
    """The result with another URDF to export, unless its corrections were found for other origins than that one's."""
    if result.robot_description:
        used, given = parse_urdf(result.robot_description).joints, parse_urdf(text).joints
        for name in sorted(set().union(*arm_values(result).values()) & {*used} & {*given}):
            if not np.allclose(used[name].origin, given[name].origin, rtol=0, atol=1e-5):
                cause = (
                    f'The joint {name} has another origin in this URDF than in the one that was calibrated, so it '
                    'may be corrected already'
                )
                raise HandEyeError(Input.NOT_EXPORTABLE(cause, 'give the original, or leave out --urdf'))
    return replace(result, robot_description=text)


def _full_cameras(result: Result, format: str) -> list[Result]:
    cameras = result.each_camera[: None if format in WHOLE_CELL else 1]
    return [camera for camera in cameras if camera.status == 'full' and camera.transform is not None]


def _optical(result: Result) -> Edge:
    assert result.transform is not None
    return Edge(result.parent_frame, result.child_frame, result.transform)


def _edges(cameras: list[Result]) -> list[Edge]:
    """The edges to publish. Cameras of one device share the first one's."""
    edges: dict[str, Edge] = {}
    for count, camera in enumerate(cameras):
        edge = camera.tf or _optical(camera)
        for frame in (edge.parent_frame, edge.child_frame, camera.parent_frame, camera.child_frame):
            if not frame.isprintable():
                cause = f'The frame name {frame!r} holds control characters'
                raise HandEyeError(Input.NOT_EXPORTABLE(cause, 'correct it in the result'))
        if camera.child_frame in (other.child_frame for other in cameras[:count]):
            cause = f'Two cameras have the frame {camera.child_frame}'
            raise HandEyeError(Input.NOT_EXPORTABLE(cause, 'export each with --camera NUMBER'))
        edges.setdefault(edge.child_frame, edge)
    return list(edges.values())


def _robot(result: Result, edges: list[Edge]) -> str:
    if not result.robot_description:
        raise HandEyeError(Input.INPUT_INCOMPLETE('No URDF was saved with this result', 'give yours with --urdf FILE'))
    arm = next((camera for camera in result.each_camera if arm_values(camera)), result)
    text = with_corrections(result.robot_description, joint_corrections(arm), arm.link_corrections or {})
    for edge in edges:
        text = with_camera(
            text, edge, *(str(result.extra[key]) for key in ('base_frame', 'effector_frame') if result.extra.get(key))
        )
    return text


def _camera_info(result: Result, name: str) -> str:
    """As camera_calibration_parsers reads it. P is K, so that a rectified image keeps the focal length."""
    lens = result.intrinsics
    if lens is None:
        cause = 'This result holds no lens, since none was estimated'
        raise HandEyeError(Input.NOT_EXPORTABLE(cause, 'keep the intrinsics that you have, or calibrate without them'))

    def matrix(values: Array, decimals: int) -> dict[str, object]:
        return {'rows': len(values), 'cols': values.shape[1], 'data': (values.round(decimals) + 0.0).ravel().tolist()}

    document = {
        'image_width': int(lens.width),
        'image_height': int(lens.height),
        'camera_name': re.sub(r'[^A-Za-z0-9_]', '_', result.child_frame if name == 'handeye' else name),
        'camera_matrix': matrix(lens.matrix, _PIXEL_DECIMALS),
        'distortion_model': lens.model,
        'distortion_coefficients': matrix(np.array([lens.distortion]), DECIMALS),
        'rectification_matrix': matrix(np.eye(3), 0),
        'projection_matrix': matrix(lens.matrix @ np.eye(3, 4), _PIXEL_DECIMALS),
    }
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=200)


def _static_publisher(edge: Edge) -> str:
    for frame in (edge.parent_frame, edge.child_frame):
        # Launch would split such a name into arguments, or run what stands in $(...).
        if re.search(r'[\s$\'"\\]|^-', frame):
            cause = f'The frame name {frame!r} cannot stay plain text in a launch file'
            remedy = 'rename the frame, or publish the result with publish.launch.xml'
            raise HandEyeError(Input.NOT_EXPORTABLE(cause, remedy))
    names = ('x', 'y', 'z', 'qx', 'qy', 'qz', 'qw')
    values = (*edge.transform[:3, 3], *rigid.quaternion(edge.transform))
    numbers = ' '.join(f'--{name} {digits(value)}' for name, value in zip(names, values, strict=True))
    arguments = f'{numbers} --frame-id {edge.parent_frame} --child-frame-id {edge.child_frame}'
    return f'  <node pkg="tf2_ros" exec="static_transform_publisher"\n        args={quoteattr(arguments)}/>\n'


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
    transform = {
        part: {axis: round(value, DECIMALS) + 0.0 for axis, value in values.items()}
        for part, values in transform_to_dict(edge.transform).items()
    }
    return yaml.safe_dump({'parameters': parameters, 'transform': transform}, sort_keys=False)


def _opencv(edge: Edge) -> str:
    rows = ',\n          '.join(', '.join(map(digits, row)) for row in edge.transform)
    parent, child = (json.dumps(frame, ensure_ascii=False) for frame in (edge.parent_frame, edge.child_frame))
    return (
        f'%YAML:1.0\n---\nparent_frame: {parent}\nchild_frame: {child}\n'
        f'transform: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: d\n  data: [ {rows} ]\n'
    )
