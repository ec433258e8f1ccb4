"""The drawing of the cell: the points, the camera's path, the arm and every camera, as data for scene.js."""

from __future__ import annotations

from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.records import Evidence, Keyframe
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array

_MAX_POINTS = 3000
_MAX_VIEWS = 80


def of(cell: Result, camera: Result, evidence: Evidence) -> dict[str, Any]:
    """One camera's scene and the rest of the cell, about their centre, in units of a radius that holds most of it."""
    points = evidence.points[np.isfinite(evidence.points).all(axis=1)]
    points = points[:: len(points) // _MAX_POINTS + 1]
    views = np.nan_to_num(evidence.scene_from_camera)
    metric = not camera.unobservable.scale
    shown = evidence.keyframes[len(views) // 2]
    scene_from_base = np.eye(4) if camera.mount == 'eye_in_hand' else rigid.invert(shown.base_from_effector)
    parents = {'eye_in_hand': scene_from_base @ shown.base_from_effector, 'eye_to_hand': scene_from_base}
    named = [
        (each.child_frame, parents[each.mount] @ each.transform)
        for each in cell.cameras
        if each.status == 'full' and each.transform is not None and metric
    ]
    arm = rigid.apply(scene_from_base, _skeleton(cell, camera, shown)) if metric else np.zeros((0, 3))
    positions = np.vstack([views[:, :3, 3], arm, *(pose[:3, 3] for _, pose in named)])
    middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
    centre = (np.median(points if len(points) else positions, axis=0) + middle) / 2
    radius = max(np.linalg.norm(positions - centre, axis=1).max(), 1e-6)
    if len(points):
        radius = max(radius, np.median(np.linalg.norm(points - centre, axis=1)) * 1.2)

    def place(where: Array) -> Any:
        return np.round((where - centre) / radius, 3).tolist()

    def frame(pose: Array) -> Any:
        return [*np.round(pose[:3, :3].T, 3).tolist(), place(pose[:3, 3])]

    lens = camera.intrinsics or shown.tracks.lens
    recordings = np.array([keyframe.recording if keyframe.tracks.video else -1 for keyframe in evidence.keyframes])
    return {
        'points': place(points),
        'views': [frame(pose) for pose in views[:: len(views) // _MAX_VIEWS + 1]],
        'paths': [place(views[recordings == each, :3, 3]) for each in np.unique(recordings[recordings >= 0])],
        'cameras': [[name, frame(pose)] for name, pose in named],
        'arm': place(arm),
        'origin': place(np.zeros(3)),
        'halfView': [min(lens.width / lens.fx / 2, 1.0), min(lens.height / lens.fy / 2, 1.0)],
        'metres': float(radius) if metric else None,
    }


def _skeleton(cell: Result, camera: Result, view: Keyframe) -> Array:
    """The base, the joints and the effector (n, 3) in the base frame at a view; none if the arm is not known."""
    ends, path = [camera.extra.get(key) for key in ('base_frame', 'effector_frame')], view.joints
    if not (cell.robot_description and path and len(path.times) and all(ends)):
        return np.zeros((0, 3))
    try:
        chain = parse_urdf(cell.robot_description).chain(*map(str, ends))
        columns = [path.names.index(name) for name in chain.inputs]
    except (HandEyeError, ValueError):
        return np.zeros((0, 3))
    origins, effector = chain.frames(path.positions[np.argmin(np.abs(path.times)), columns])
    return np.vstack([np.zeros(3), origins[:, :3, 3], effector[:3, 3]])
