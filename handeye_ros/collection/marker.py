"""Keyframes from TF alone, where another program tracks a marker."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.collection import no_pose, paths
from handeye_ros.collection.selection import Selector
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.model.tree import Chain, TransformTree
from handeye_ros.settings import Settings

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
#: Seconds of TF between two looks at the marker, so that a fast TF costs no more than a slow one.
_LOOK_PERIOD = 0.05

_AWAITS_REST = Collecting.MARKER_AWAITS_REST(
    'A marker is sampled when the arm rests', f'move to a new pose and pause for {2 * SETTLE_TIME:g} s'
)


class MarkerSampler:
    """Reads the robot's pose and the marker's from one tree. `kept` knows the samples so far."""

    def __init__(self, settings: Settings, tree: TransformTree, kept: Selector) -> None:
        self._settings, self._tree, self._kept = settings, tree, kept
        self._looked = math.nan  # the newest stamp at the last look

    @property
    def camera_frame(self) -> str:
        """The frame in which the marker is given; '' while that is not known."""
        return self._settings.camera_frame or self._tree.parent(self._settings.marker_frame) or ''

    def sample(self) -> Keyframe:
        """The latest observation; raises HandEyeError if there is none."""
        return marker_keyframe(*self._observation(), self.camera_frame)

    def watch(self) -> Keyframe | None:
        """A sample, if the arm has come to rest at a new pose."""
        try:
            newest = min(chain.span[1] for chain in self._chains())
            if 0 <= newest - self._looked < _LOOK_PERIOD:
                return None
            self._looked = newest
            robot, seen, time = self._observation()
        except HandEyeError:
            return None
        if not settled(robot, time):
            return None
        keyframe = marker_keyframe(robot, seen, time, self.camera_frame)
        return None if self._kept.near(keyframe.base_from_effector, NEW_TRANSLATION, NEW_ROTATION) else keyframe

    def problem(self) -> Finding | None:
        """Why no samples come."""
        try:
            self._observation()
        except HandEyeError as error:
            return error.finding
        return None if self._kept.moved else _AWAITS_REST

    def _chains(self) -> tuple[Chain, Chain]:
        settings = self._settings
        robot = self._tree.chain(settings.base_frame, settings.effector_frame)
        return robot, self._tree.chain(self.camera_frame or 'camera', settings.marker_frame)

    def _observation(self) -> tuple[Chain, Chain, float]:
        """The robot's chain, the marker's, and the latest time at which both are known."""
        robot, seen = self._chains()
        if (time := latest_observation(robot, seen)) is not None:
            return robot, seen, time
        if no_pose.OTHER_CLOCK < no_pose.distance_outside(robot, seen.span[1]) < math.inf and not self._kept.kept:
            raise HandEyeError(no_pose.other_clock("The marker's", robot, seen.span[1]))
        raise HandEyeError(
            Collecting.MARKER_NOT_SEEN(
                f'TF has no recent pose of the marker {self._settings.marker_frame!r} together with one of the robot',
                'bring the marker into view, and check that its tracker and the joint states are running',
            )
        )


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
