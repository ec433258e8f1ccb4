"""A rough mount and a few scene points, long before there is enough to calibrate, by the search that starts a solve."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from handeye_ros.calibration.images import path_start
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize import search
from handeye_ros.initialize.linear import solve_linear
from handeye_ros.initialize.motions import oriented
from handeye_ros.initialize.sfm.bundle import unit
from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.initialize.sfm.views import MIN_VIEWS, is_video
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: The search takes so many views of a video, and so many stills, which must be matched.
_VIDEO_VIEWS, _STILLS = 32, 8
#: Radians between two rays from which their point's distance is worth having.
_PARALLAX = 0.02
#: Metres of travel, besides turning about one fixed point, below which the scale is open.
_LEAST_TRAVEL = 0.002
#: With the scale open, the fit may slide the camera into that point; it is put at least this many metres from it.
_LEAST_LEVER = 0.1
_MARKER_RADIUS = 0.05  # metres; TF does not say how large a marker is


class RoughMount(NamedTuple):
    """What the views show."""

    parent_from_camera: Array  # (4, 4)
    points: Array  # (p, 3) of the latest recording, in the scene frame
    zoom: float = 1.0  # the focal length over that of the views' lens


def rough_mount(keyframes: Sequence[Keyframe], settings: Settings) -> RoughMount | None:
    """The mount and the scene, or None if the views do not show them yet."""
    count = len(keyframes)
    count -= count % 2 ** max(count.bit_length() - 3, 0)  # so that most calls ask what the last one did
    try:
        return _searched(tuple(keyframes[:count]), settings) if count >= MIN_VIEWS else None
    except HandEyeError:
        return None


@lru_cache(maxsize=1)
def _searched(keyframes: tuple[Keyframe, ...], settings: Settings) -> RoughMount | None:
    latest = keyframes[-1]
    if all(keyframe.camera_from_marker is not None for keyframe in keyframes):
        return _from_marker([view for view in keyframes if view.recording == latest.recording], settings.mount)
    alike = [view for view in keyframes if view.tracks.lens == latest.tracks.lens]
    views, table = Reconstructor(settings).observed(thin(alike, _VIDEO_VIEWS if is_video(alike) else _STILLS))
    tracklets = path_start.tracklets_of(views, table, Setup(settings.mount))
    (guess,) = search.refined(tracklets, search.rough(tracklets)[:1])
    if not path_start.explains(tracklets, guess):
        return None
    mount, zoom = guess.mount, float(np.exp(guess.zoom))
    pivot, travel = _pivot(oriented(np.array([view.base_from_effector for view in views]), settings.mount))
    lever = mount[:3, 3] - pivot
    if travel < _LEAST_TRAVEL and np.linalg.norm(lever) < _LEAST_LEVER:
        return RoughMount(rigid.make(mount[:3, :3], pivot + _LEAST_LEVER * unit(lever)), np.zeros((0, 3)), zoom)
    (points, parallax), support = tracklets.points(guess), tracklets.support(guess)
    sound = (support >= np.median(support)) & (parallax > _PARALLAX) & (tracklets.recording == latest.recording)
    return RoughMount(mount, points[sound], zoom)


def _from_marker(keyframes: Sequence[Keyframe], placing: str) -> RoughMount:
    """A tracked marker gives the camera's poses outright, and its outline stands for the scene."""
    robot = oriented(np.array([keyframe.base_from_effector for keyframe in keyframes]), placing)
    camera_from_marker = np.array([keyframe.camera_from_marker for keyframe in keyframes])
    mount = solve_linear(robot, rigid.invert(camera_from_marker), metric=True).transform
    outline = _MARKER_RADIUS * rigid.exp(np.outer(np.arange(12) * np.pi / 6, [0.0, 0.0, 1.0]))[:, :, 0]
    return RoughMount(mount, rigid.apply(robot[0] @ mount @ camera_from_marker[0], outline))


def _pivot(poses: Array) -> tuple[Array, float]:
    """The point (3,) of the parent frame that moves least over the poses (n, 4, 4), and its RMS travel in metres."""
    centred = (poses - poses.mean(axis=0))[:, :3].reshape(-1, 4)
    swing, shift = centred[:, :3], centred[:, 3]
    pivot = -np.linalg.solve(swing.T @ swing + 1e-6 * len(poses) * np.eye(3), swing.T @ shift)
    return pivot, float(np.linalg.norm(swing @ pivot + shift) / np.sqrt(len(poses)))
