"""Other readings of the robot's numbers, judged on the tracks alone. Only a result that is in doubt pays for them."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.analysis.conventions import inverted, joint_readings, robot_readings
from handeye_ros.calibration.arm import positions_at
from handeye_ros.calibration.bare_arm.start import Sighting
from handeye_ros.calibration.images import path_start
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.initialize.search import CLEAR, lead, rough, search
from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.initialize.sfm.views import by_recording, choose_views, is_video, with_latest_lens
from handeye_ros.initialize.tracklets import OFFSETS, Tracklets
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe
from handeye_ros.settings import Settings

_log = logging.getLogger(__name__)
#: So many readings, the best of a rough search, get a whole one.
_FINALISTS = 2


def winner(keyframes: Sequence[Keyframe], setup: Setup, settings: Settings) -> Finding | None:
    """The reading that clearly explains the tracks better than the given one, if any does."""
    try:
        views, table = Reconstructor(settings).observed(choose_views(with_latest_lens(keyframes)))
        given = path_start.tracklets_of(views, table, setup)
    except HandEyeError:
        return None
    own = search(given).guesses[0]
    if _is_of_bare_arm(keyframes, setup, float(given.support(own).mean())):
        return next(_readings(given, views, setup))[0].after('Robot and camera agree only if ')
    tried = [(finding, each, rough(each, hurried=True)[0]) for finding, each in _readings(given, views, setup)]
    tried.sort(key=lambda each: -each[1].support(each[2]).mean())
    best, found = (given, own), None
    for finding, tracklets, guess in tried[:_FINALISTS]:
        rival = tracklets, search(tracklets, [guess]).guesses[0]
        _log.info('If %s, the tracks fit better by %.1f sigmas.', finding.message, lead(*rival, *best))
        if lead(*rival, *best) > CLEAR and path_start.explains(*rival):
            best, found = rival, finding.after('Robot and camera agree only if ')
    return found


def _is_of_bare_arm(keyframes: Sequence[Keyframe], setup: Setup, support: float) -> bool:
    """Whether video that was said to be a wrist camera's, and has this support as such, shows the arm from outside."""
    if setup.held or not setup.chain or not is_video(keyframes):
        return False
    sighting = Sighting.of(by_recording(with_latest_lens(keyframes))[-1], replace(setup, mount='eye_to_hand'))
    return bool(sighting.starts and not sighting.objection and sighting.starts.support[0] > support)


def _readings(given: Tracklets, views: Sequence[Keyframe], setup: Setup) -> Iterator[tuple[Finding, Tracklets]]:
    """Those that this input could have."""
    robot = (rigid.invert(given.poses) if given.held else given.poses).reshape(-1, 4, 4)
    other_mount = replace(given, held=not given.held, poses=rigid.invert(given.poses))
    yield inverted(robot, robot, setup.mount, None, setup.source.computed).finding, other_mount
    readings = robot_readings(robot, setup.source)
    if setup.chain and setup.source.computed:
        times = -OFFSETS if given.timed else np.zeros(1)
        readings = joint_readings(setup.chain, positions_at(views, setup.chain, times))
    for finding, poses in readings:
        poses = poses.reshape(given.poses.shape)
        yield finding, replace(given, poses=rigid.invert(poses) if given.held else poses)
