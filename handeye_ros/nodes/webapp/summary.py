"""A result as the page shows it, in the report's own words and numbers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored import exports
from handeye_ros.formats.stored.results import to_json
from handeye_ros.model import rigid
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.report import estimates, tables

_TITLES = {
    'urdf': 'URDF joint',
    'launch': 'Launch file',
    'opencv': 'OpenCV matrix',
    'camera_info': 'Lens, as camera_info YAML',
    'robot': 'Whole robot, corrected',
}
_MAX_POINTS, _MAX_CAMERAS = 3000, 100


def summarise(result: Result, previous: Result | None, name: str) -> list[dict[str, Any]]:
    """What result.js shows of each camera. `name` is the calibration's, and begins the names of the exports."""
    earlier = {(each.parent_frame, each.child_frame): each for each in (previous.each_camera if previous else ())}
    summaries = []
    for number, camera in enumerate(result.each_camera, 1):
        files = _exports(result, camera, name if number == 1 else f'{name}_{number}')
        files.append({'title': 'result.json', 'name': 'result.json', 'text': to_json(result)})
        summary = _summary(camera, earlier.get((camera.parent_frame, camera.child_frame)))
        summaries.append(summary | {'exports': files})
    return summaries


def _summary(camera: Result, earlier: Result | None) -> dict[str, Any]:
    budget = estimates.budget(camera)
    further = {
        'Lens': estimates.lens(camera),
        'Corrections to the arm': estimates.arm(camera),
        'Details': tables.facts(camera, None),
    }
    summary = {
        **tables.headline(camera)._asdict(),
        'parent_frame': camera.parent_frame,
        'child_frame': camera.child_frame,
        'tf_child_frame': camera.tf.child_frame if camera.tf and camera.status == 'full' else None,
        'warnings': camera.warnings,
        'budget': budget,
        'largest_source': estimates.SOURCES.get(budget[0][0], '') if budget else '',
        'tables': [{'title': title, 'rows': rows} for title, rows in further.items() if rows],
    }
    if camera.status == 'failed' or camera.transform is None:
        return summary
    rows = [(axis.value_name, axis.value or 'not determined', axis.bound, axis.name) for axis in tables.axes(camera)]
    summary['transform'] = {'head': ('', 'Value', '95 % bound', ''), 'rows': rows}
    if verdict := camera.verdict:
        summary['bound'] = _pair(verdict.translation_bound, verdict.rotation_bound)
        summary['tolerance'] = _pair(verdict.translation_tolerance, verdict.rotation_tolerance)
    if camera.status == 'full' and earlier and earlier.status == 'full' and earlier.transform is not None:
        summary['change'] = _pair(*rigid.difference(earlier.transform, camera.transform))
    return summary


def _pair(translation: float, rotation: float) -> dict[str, float | None]:
    values = {'translation': translation, 'rotation': rotation}
    return {key: float(value) if math.isfinite(value) else None for key, value in values.items()}


def _exports(result: Result, camera: Result, name: str) -> list[dict[str, str]]:
    files = []
    for format, suffix in exports.SUFFIXES.items():
        try:
            text = exports.export(result if format == 'robot' else camera, format, name)
        except HandEyeError:  # this result cannot give this format
            continue
        stem = name if format == 'easy_handeye2' else f'{name}_{format}'  # easy_handeye2 finds its file by name
        files.append({'title': _TITLES.get(format, format), 'name': stem + suffix, 'text': text})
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
