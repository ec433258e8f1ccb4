"""A result as the page shows it, in the report's own words and numbers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.robot.editing import digits, roll_pitch_yaw
from handeye_ros.formats.stored import exports
from handeye_ros.formats.stored.results import to_json
from handeye_ros.model import rigid
from handeye_ros.model.result import Edge, Result
from handeye_ros.model.rigid import Array
from handeye_ros.report import estimates, tables

_TITLES = {
    'urdf': 'URDF joint',
    'launch': 'Launch file',
    'easy_handeye2': 'easy_handeye2 calibration',
    'opencv': 'OpenCV matrix',
    'camera_info': 'Lens, as camera_info YAML',
    'robot': 'Whole robot, corrected',
}
#: What a phone's canvas still draws smoothly.
_MAX_POINTS, _MAX_CAMERAS = 3000, 100


def summarise(result: Result, previous: Result | None, name: str, ending: str = '') -> list[dict[str, Any]]:
    """What result.js shows of each camera. The exports are called by the calibration's `name`, then `ending`."""
    earlier = {(each.parent_frame, each.child_frame): each for each in (previous.each_camera if previous else ())}
    summaries = []
    for number, camera in enumerate(result.each_camera, 1):
        files = _exports(result, camera, (name if number == 1 else f'{name}_{number}') + ending)
        files.append({'title': 'result.json', 'name': f'result{ending}.json', 'text': to_json(result), 'edge': None})
        summary = _summary(camera, earlier.get((camera.parent_frame, camera.child_frame)))
        summaries.append(summary | {'exports': files})
    return summaries


def _summary(camera: Result, earlier: Result | None) -> dict[str, Any]:
    budget = estimates.budget(camera)
    further = {
        'Lens': estimates.lens(camera),
        'Corrections to the arm': estimates.arm(camera),
        'Details': [row for row in tables.facts(camera, None) if not row[0].startswith('Quaternion')],
    }
    summary = {
        **tables.headline(camera)._asdict(),
        'parent_frame': camera.parent_frame,
        'child_frame': camera.child_frame,
        'edges': [],
        'open': [axis for axis, is_open in zip('xyz', camera.unobservable.open_axes, strict=False) if is_open],
        'status': camera.status,
        'warnings': camera.warnings,
        'budget': budget,
        'largest_source': estimates.SOURCES.get(budget[0][0], '') if budget else '',
        'tables': [{'title': title, 'rows': rows} for title, rows in further.items() if rows],
    }
    if camera.status == 'failed' or camera.transform is None:
        return summary
    summary['edges'] = [_edge(camera, edge) for edge in _edges(camera)]
    if verdict := camera.verdict:
        summary['bound'] = _pair(verdict.translation_bound, verdict.rotation_bound)
        summary['tolerance'] = _pair(verdict.translation_tolerance, verdict.rotation_tolerance)
    if camera.status == 'full' and earlier and earlier.status == 'full' and earlier.transform is not None:
        summary['change'] = _pair(*rigid.difference(earlier.transform, camera.transform))
    return summary


def _edges(camera: Result) -> list[Edge]:
    """The edge for TF and the exports, then the optical frame's if that is another."""
    assert camera.transform is not None
    optical, tf = Edge(camera.parent_frame, camera.child_frame, camera.transform), camera.tf
    return [tf, optical] if tf and camera.status == 'full' and _frames(tf) != _frames(optical) else [optical]


def _frames(edge: Edge | Result) -> list[str]:
    return [edge.parent_frame, edge.child_frame]


def _edge(camera: Result, edge: Edge) -> dict[str, Any]:
    """Its values to read, with their bounds, and to copy, with the digits of the exports."""
    assert camera.transform is not None
    covariance = None
    if camera.covariance is not None and edge.parent_frame == camera.parent_frame:  # else it has other axes
        carry = rigid.lever(edge.transform[:3, 3] - camera.transform[:3, 3])
        covariance = carry @ camera.covariance @ carry.T
    axes = tables.axes(replace(camera, transform=edge.transform, covariance=covariance))
    rows = [(axis.value_name, axis.value or 'unknown', axis.bound) for axis in axes]
    numbers: dict[str, Any] = {
        'x y z, in metres': edge.transform[:3, 3],
        'Quaternion x y z w': rigid.quaternion(edge.transform),
        'Roll pitch yaw, in radians': roll_pitch_yaw(edge.transform),
    }
    return {
        'frames': _frames(edge),
        'table': {'head': ('', 'Value', '95 % bound' * (covariance is not None)), 'rows': rows},
        'numbers': [(name, ' '.join(map(digits, each))) for name, each in numbers.items() if camera.status == 'full'],
    }


def _pair(translation: float, rotation: float) -> dict[str, float | None]:
    values = {'translation': translation, 'rotation': rotation}
    return {key: float(value) if math.isfinite(value) else None for key, value in values.items()}


def _exports(result: Result, camera: Result, name: str) -> list[dict[str, Any]]:
    files = []
    for format, suffix in exports.SUFFIXES.items():
        try:
            text = exports.export(result if format == 'robot' else camera, format, name)
        except HandEyeError:  # this result cannot give this format
            continue
        edge = None if format == 'camera_info' else _frames(camera if format == 'opencv' else camera.tf or camera)
        files.append({'title': _TITLES.get(format, format), 'name': name + suffix, 'text': text, 'edge': edge})
    return files


def cell(result: Result, scene_frame: str, points: Array, scene_from_camera: Array) -> dict[str, Any] | None:
    """What cell.js draws of the points (p, 3) and the first camera's views (n, 4, 4); None if there are none."""
    if result.transform is None or not len(scene_from_camera) or not np.isfinite(scene_from_camera).all():
        return None
    points = points[np.isfinite(points).all(axis=1)]
    scene_from_parent = scene_from_camera[-1] @ rigid.invert(result.transform)
    frames = {scene_frame: np.eye(4), result.parent_frame: scene_from_parent}
    others = [
        frames[camera.parent_frame] @ camera.transform
        for camera in result.cameras[1:]
        if camera.status == 'full' and camera.parent_frame in frames
    ]
    held = np.array([*scene_from_camera, *frames.values(), *others])[:, :3, 3]
    if len(points):  # a few lie far off
        held = np.vstack([held, np.percentile(points, [10, 90], axis=0)])
    centre = (held.min(axis=0) + held.max(axis=0)) / 2
    return {
        'points': np.round(points[:: len(points) // _MAX_POINTS + 1].astype(float), 4).tolist(),
        'cameras': _columns(scene_from_camera[:: -(len(scene_from_camera) // _MAX_CAMERAS + 1)][::-1]),
        'others': [_columns(pose) for pose in others],
        'frames': [{'name': name, 'pose': _columns(pose)} for name, pose in frames.items()],
        'centre': centre.tolist(),
        'radius': max(float(np.linalg.norm(held - centre, axis=1).max()), 1e-3),
    }


def _columns(poses: Array) -> Any:
    return np.round(np.swapaxes(poses[..., :3, :], -1, -2), 4).tolist()
