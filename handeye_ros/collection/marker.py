"""Keyframes from TF alone, where another program tracks a marker."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.collection import paths
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.model.tree import Chain

#: Seconds for which the robot must have stood, so that the marker's delay and the arm's ringing are over.
SETTLE_TIME = 0.5
#: Metres and radians that a settled robot may still wander.
SETTLED_TRANSLATION = 5e-4
SETTLED_ROTATION = np.radians(0.05)
#: Metres and radians from every earlier sample at which a pose is a new one.
NEW_TRANSLATION = 0.01
NEW_ROTATION = np.radians(2.0)
#: Seconds of a settled marker's poses that are averaged.
AVERAGE_TIME = 0.15
#: Seconds by which the marker may lag the robot and still be in view.
STALE = 1.0
#: A marker's keyframe has no image; this lens only fills the field.
NO_LENS = Lens(1, 1, 1.0, 1.0, 0.0, 0.0)


def latest_observation(robot: Chain, marker: Chain) -> float | None:
    """The last time at which the marker was reported and the robot's pose is known, if that is recent."""
    end = robot.span[1]
    if not math.isfinite(end):
        return None
    times = paths.sample_times(marker, end - STALE, end)
    times = times[paths.known(robot, times)]
    return float(times[-1]) if len(times) else None


def settled(robot: Chain, time: float) -> bool:
    """Whether the robot has stood still up to that time. A lone report after a silence counts as standing."""
    times = paths.sample_times(robot, time - SETTLE_TIME, time)
    poses = robot.at(np.append(times, time))
    watched = len(times) <= 1 or robot.span[0] <= time - SETTLE_TIME
    return watched and bool(paths.within(poses, poses[-1], SETTLED_TRANSLATION, SETTLED_ROTATION).all())


def marker_keyframe(robot: Chain, marker: Chain, time: float, camera_frame: str) -> Keyframe:
    """The robot's pose and the marker's at one time; the marker's is a short average if the robot has settled."""
    times = paths.sample_times(marker, time - AVERAGE_TIME, time) if settled(robot, time) else np.empty(0)
    poses = marker.at(np.union1d(times, [time]))
    camera_from_marker = rigid.perturb(poses[-1], rigid.step_between(poses[-1], poses).mean(axis=0))
    tracks = Tracks(time, NO_LENS, np.empty(0, np.int64), np.empty((0, 2), np.float32), frame_id=camera_frame)
    return Keyframe(tracks, *paths.pose_and_path(robot, time), camera_from_marker)
