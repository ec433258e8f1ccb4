"""The cameras of a cell: the stages that each needs, and what is known between them before the solve."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.collection.collector import PoseCollector
from handeye_ros.collection.rectification import change_of_lens, with_chosen_lens
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.model import rigid
from handeye_ros.model.records import CameraViews
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings
from handeye_ros.tracking.guide import Guide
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
    guide: Guide | None = None  # an estimate of the rig, to track with

    def tracker(self) -> Tracker | SceneWatcher:
        """Its first stage."""
        if self.watches_scene:
            return SceneWatcher()
        tracker = Tracker(self.settings, self.shares_scene)
        tracker.guide_by(self.guide)
        return tracker

    def collector(self, tree: TransformTree | None = None) -> PoseCollector:
        """Its second stage, which may read another collector's tree."""
        return PoseCollector(self.settings, tree, self.watches_scene)


def cameras_of(settings: Settings) -> list[Camera]:
    """The first camera, and those that `other_camera` names."""
    own = [settings]
    for text in filter(None, map(str.strip, settings.other_camera.split(','))):
        source, mount = _source_and_mount(text)
        if source.strip('/') in (each.image_topic.strip('/') for each in own):
            raise HandEyeError(
                Collecting.BAD_OTHER_CAMERA(f'The camera {source} is given twice', 'name each camera once')
            )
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
        raise HandEyeError(
            Collecting.BAD_OTHER_CAMERA(
                f'other_camera is {text!r}', 'give SOURCE, or SOURCE=eye_to_hand for a fixed camera'
            )
        )
    return text, _MOUNTS[0]


def changes_made(given: Sequence[CameraViews], ready: Sequence[CameraViews]) -> list[list[Finding]]:
    """For each camera, where `cell_views` overruled what its driver says."""
    return [
        change_of_lens(old.keyframes, new.keyframes) + (change_of_baseline(ready[0], new) if number else [])
        for number, (old, new) in enumerate(zip(given, ready, strict=True))
    ]


def change_of_baseline(first: CameraViews, other: CameraViews) -> list[Finding]:
    """The warning, if `cell_views` did not put the second camera of a pair where its P says."""
    if not (first.mount == other.mount and first.keyframes and other.keyframes and _stated_baseline(first, other)):
        return []
    if other.first_from_camera is None:
        cause = (
            "P[3] has the opposite sign to ROS's and nothing says which camera is which, so the baseline is not used"
        )
        return [Input.FRAMES_IN_DOUBT(cause, 'give the two topics or folders left and right in their names')]
    if _stated_baseline(first, other) * other.first_from_camera[0, 3] > 0:
        return []
    side = 'right' if other.first_from_camera[0, 3] > 0 else 'left'
    cause = (
        f"P[3] has the opposite sign to ROS's, going by TF or the names, so this camera is taken to be on the {side}"
    )
    return [Input.FRAMES_IN_DOUBT(cause, 'check that')]


def _stated_baseline(first: CameraViews, other: CameraViews) -> float:
    """Metres along x by the two P, if they are a rectified pair's: with the same focal lengths and centre row."""
    ours, theirs = first.keyframes[-1].tracks, other.keyframes[-1].tracks
    rows = [(tracks.lens.fx, tracks.lens.fy, tracks.lens.cy) for tracks in (ours, theirs)]
    return (theirs.baseline - ours.baseline) * np.allclose(rows[0], rows[1], rtol=1e-4)


def _side(camera: CameraViews) -> int:
    """1 for a pair's right camera by its name, -1 for the left, else 0. The last word counts: arms have sides."""
    words = re.findall(r'(?<![a-z])(left|right|infra[12])(?![a-z])', camera.name.lower())
    return 0 if not words else 1 if words[-1] in ('right', 'infra2') else -1


def _tied(first: CameraViews, other: CameraViews) -> CameraViews:
    """The other camera with its edge from the first, if they are one device."""
    if first.mount != other.mount or not (first.keyframes and other.keyframes):
        return other
    rig = other.rig
    named_apart = rig.camera_frame != first.rig.camera_frame
    on_tf = named_apart and rig.root_frame == first.rig.root_frame
    by_tf = rigid.invert(first.rig.root_from_camera) @ rig.root_from_camera if on_tf else None
    if not (baseline := _stated_baseline(first, other)):
        return replace(other, first_from_camera=by_tf) if on_tf else other
    # P has the calibrated length, where TF often has the drawing's. But drivers disagree on P's sign.
    side = _side(other) - _side(first) if by_tf is None else by_tf[0, 3]
    baseline = float(np.copysign(baseline, side or baseline))
    first_from_camera = rigid.make(np.eye(3), [baseline, 0.0, 0.0])
    if not named_apart:  # ROS stamps both images of a pair with the first camera's frame
        nominal = first.rig.parent_from_camera
        rig = replace(
            first.rig,
            camera_frame=f'{rig.camera_frame}_{"right" if baseline > 0 else "left"}',
            root_from_camera=first.rig.root_from_camera @ first_from_camera,
            parent_from_camera=None if nominal is None else nominal @ first_from_camera,
        )
    # ROS's P[3] is never positive. One that is may be the left camera's, or the right one's with the other sign.
    doubtful = not side and min(each.keyframes[-1].tracks.baseline for each in (first, other)) < 0
    return replace(other, rig=rig, first_from_camera=None if doubtful else first_from_camera)
