"""The cameras of a cell: the stages that each needs, and what is known between them before the solve."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.collection.collector import PoseCollector
from handeye_ros.collection.rectification import with_chosen_lens
from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.records import CameraViews
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings
from handeye_ros.tracking.tracker import Tracker
from handeye_ros.tracking.watcher import SceneWatcher

_MOUNTS = ('eye_in_hand', 'eye_to_hand')


@dataclass(frozen=True)
class Camera:
    """One camera of a cell, with the settings that are its own."""

    source: str  # its topic, folder or key; '' for a first camera that is left to be found
    settings: Settings
    watches_scene: bool = False  # it is fixed, and is located in what a wrist camera sees
    shares_scene: bool = False  # its views are to be matched with another camera's

    def tracker(self) -> Tracker | SceneWatcher:
        """Its first stage."""
        return SceneWatcher() if self.watches_scene else Tracker(self.settings, self.shares_scene)

    def collector(self, tree: TransformTree | None = None) -> PoseCollector:
        """Its second stage, which may read another collector's tree."""
        return PoseCollector(self.settings, tree, self.watches_scene)


def cameras_of(settings: Settings) -> list[Camera]:
    """The first camera, and those that `other_camera` names."""
    own = [settings]
    for text in filter(None, map(str.strip, settings.other_camera.split(','))):
        source, mount = _source_and_mount(text)
        if source.strip('/') in (each.image_topic.strip('/') for each in own):
            raise HandEyeError(f'The camera {source} is given twice: name each camera once.')
        depth = 'none' if settings.depth.lower() == 'none' else ''
        cleared = replace(settings, camera_frame='', camera_info='', camera_info_topic='', images='', marker_frame='')
        own.append(replace(cleared, image_topic=source, mount=mount, depth=depth, rectified='auto'))
    mapped = any(each.mount == 'eye_in_hand' and not each.marker_frame for each in own)
    return [
        Camera(each.image_topic, each, mapped and each.mount == 'eye_to_hand', mapped and len(own) > 1) for each in own
    ]


def cell_views(cameras: Sequence[CameraViews]) -> list[CameraViews]:
    """The cameras, ready for the solve: each with the lens that its images show, and its known edge to the first."""
    first, *others = (replace(camera, keyframes=with_chosen_lens(camera.keyframes)) for camera in cameras)
    return [first, *(_tied(first, other) for other in others)]


def _source_and_mount(text: str) -> tuple[str, str]:
    source, _, mount = text.rpartition('=')
    if source and mount.lower() in _MOUNTS:
        return source, mount.lower()
    if '=' in text and (not source or re.match('eye|fixed|wrist|$', mount.lower())):
        raise HandEyeError(f'other_camera is {text!r}: give SOURCE, or SOURCE=eye_to_hand for a fixed camera.')
    return text, _MOUNTS[0]


def _tied(first: CameraViews, other: CameraViews) -> CameraViews:
    """The other camera with its edge from the first, if they are one device."""
    if first.mount != other.mount or not (first.keyframes and other.keyframes):
        return other
    ours, theirs, rig = first.keyframes[-1].tracks, other.keyframes[-1].tracks, other.rig
    named_apart = rig.camera_frame != first.rig.camera_frame
    if named_apart and rig.root_frame == first.rig.root_frame:
        return replace(other, first_from_camera=rigid.invert(first.rig.root_from_camera) @ rig.root_from_camera)
    # The two P of a rectified pair have the same focal lengths and the same centre row.
    rows = [(tracks.lens.fx, tracks.lens.fy, tracks.lens.cy) for tracks in (ours, theirs)]
    if ours.baseline == theirs.baseline or not np.allclose(rows[0], rows[1], rtol=1e-4):
        return other
    first_from_camera = rigid.make(np.eye(3), [theirs.baseline - ours.baseline, 0.0, 0.0])
    if not named_apart:  # ROS stamps both images of a pair with the first camera's frame
        nominal = first.rig.parent_from_camera
        rig = replace(
            first.rig,
            camera_frame=f'{rig.camera_frame}_{"right" if theirs.baseline > ours.baseline else "left"}',
            root_from_camera=first.rig.root_from_camera @ first_from_camera,
            parent_from_camera=None if nominal is None else nominal @ first_from_camera,
        )
    return replace(other, rig=rig, first_from_camera=first_from_camera)
