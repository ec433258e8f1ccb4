"""The offset between the camera's stamps and the robot's clock. An image stamped t was taken at t - offset."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from handeye_ros.initialize.streams import Stream, find_offset
from handeye_ros.model import rigid
from handeye_ros.model.path import follows_time
from handeye_ros.model.records import PATH_SPAN, Keyframe
from handeye_ros.model.rigid import Array

#: Seconds that are searched each way. The rest of the path is for the rows, and for the adjustment to move in.
MAX_OFFSET = PATH_SPAN - 0.08
#: Seconds between views in the search, which leaves a gap between their paths.
_VIEW_SPACING = 4.0 * PATH_SPAN
#: Fewer images than this cannot tell an offset from the robot's own error.
_MIN_FRAMES = 8


def poses_at(keyframes: Sequence[Keyframe], offsets: Array) -> Array:
    """base_from_effector (n, k, 4, 4) at each keyframe for each offset (k,)."""
    shape = (len(keyframes), len(offsets))
    before, after, fraction = np.empty((*shape, 4, 4)), np.empty((*shape, 4, 4)), np.zeros(shape)
    for view, keyframe in enumerate(keyframes):
        before[view] = after[view] = keyframe.base_from_effector
        if offsets.any() and follows_time(keyframe):
            place = np.interp(-offsets, keyframe.path_times, np.arange(len(keyframe.path)))
            index = np.minimum(place.astype(int), len(keyframe.path) - 2)
            before[view], after[view], fraction[view] = keyframe.path[index], keyframe.path[index + 1], place - index
    return rigid.perturb(before, fraction[..., None] * rigid.step_between(before, after))


def robot_poses(keyframes: Sequence[Keyframe], offset: float) -> Array:
    """base_from_effector (n, 4, 4) when the images were taken; read-only."""
    return _robot_poses(tuple(keyframes), offset)


@lru_cache(maxsize=8)  # most steps of a refinement change neither the views nor the offset
def _robot_poses(keyframes: tuple[Keyframe, ...], offset: float) -> Array:
    poses = poses_at(keyframes, np.array([offset]))[:, 0]
    poses.flags.writeable = False
    return poses


def can_show_offset(keyframes: Sequence[Keyframe]) -> bool:
    """Whether enough images have the robot's path around them."""
    return sum(map(follows_time, keyframes)) >= _MIN_FRAMES


def search_offset(keyframes: Sequence[Keyframe], world_from_camera: Array) -> float:
    """The offset at which camera and robot move most alike. It needs neither the mount nor the scale."""
    views = [view for view, keyframe in enumerate(keyframes) if follows_time(keyframe)]
    # The views may be of several recordings, so their paths are laid end to end on a clock of their own.
    stamps = _VIEW_SPACING * np.arange(len(views))
    times = np.concatenate([stamp + keyframes[view].path_times for stamp, view in zip(stamps, views, strict=True)])
    robot = Stream.of(times, np.concatenate([keyframes[view].path for view in views]))
    return find_offset(robot, Stream(stamps, world_from_camera[views]), MAX_OFFSET, 2.0 * _VIEW_SPACING)
