"""Whether a camera's video is worth tracking again with the robot's help, and the guides for that."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from handeye_ros.calibration.arm import chain_of
from handeye_ros.calibration.images import path_start
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.search import CLEAR, search
from handeye_ros.initialize.sfm.observations import followed
from handeye_ros.initialize.sfm.views import by_recording, choose_views, is_video, with_latest_lens
from handeye_ros.initialize.tracklets import Guess
from handeye_ros.model.records import CameraViews, Evidence, Keyframe
from handeye_ros.model.result import Result
from handeye_ros.offline.gathering import Collected, Guides
from handeye_ros.settings import Settings
from handeye_ros.tracking.guide import Guide

_log = logging.getLogger(__name__)
#: A result is in doubt if a bound is this many times its tolerance. A second reading seldom gains more than that.
_WIDE = 1.5
#: With this many points of the scene in the typical view, it is not the tracks that limit a result.
_AMPLE_POINTS = 80
#: Nor is it where they have this support, which takes most of them to be sound.
_WELL_EXPLAINED = 0.5
_STATUSES = ('failed', 'partial', 'full')


def guides_for(collected: Collected, result: Result, evidence: Sequence[Evidence | None]) -> Guides:
    """For the cameras whose results are in doubt for want of tracks. Most recordings need none."""
    guides: dict[tuple[int, int], Guide] = {}
    for index, (camera, own, seen) in enumerate(zip(collected.cameras, result.each_camera, evidence, strict=True)):
        if camera.mount == 'eye_in_hand' and is_video(camera.keyframes) and _in_doubt(own, seen):
            guides |= {(index, at): guide for at, guide in _guides(camera.keyframes, own, collected.settings).items()}
        elif camera.mount == 'eye_to_hand' and is_video(camera.keyframes) and _in_doubt(own, None):
            guides |= {(index, at): guide for at, guide in _of_arm(camera, own, collected.settings).items()}
    return guides


def unplaced(collected: Collected, result: Result) -> list[int]:
    """The fixed cameras that a wrist camera's scene did not place, and that the arm itself may."""
    return [
        index
        for index, (camera, own) in enumerate(zip(collected.cameras, result.each_camera, strict=True))
        if own.status == 'failed'
        and own.findings[0].code == Solving.FIXED_CAMERA_UNPLACED.code
        and chain_of(camera.keyframes, camera.rig, collected.settings)[0]
    ]


def is_no_worse(second: Result, first: Result) -> bool:
    """Whether every camera's status is at least what it was. Better tracks may also unmask another arm."""
    pairs = zip(second.each_camera, first.each_camera, strict=True)
    return any(each.code == Mismatch.ANOTHER_ARM.code for each in second.findings) or all(
        _STATUSES.index(new.status) >= _STATUSES.index(old.status) for new, old in pairs
    )


def _in_doubt(result: Result, evidence: Evidence | None) -> bool:
    if evidence and np.median(np.bincount(evidence.observations.view)) >= _AMPLE_POINTS:
        return False
    if (verdict := result.verdict) is None:
        return True
    bounds = np.array([verdict.translation_bound, verdict.rotation_bound])
    return bool((bounds > _WIDE * np.array([verdict.translation_tolerance, verdict.rotation_tolerance])).any())


def _of_arm(camera: CameraViews, result: Result, settings: Settings) -> dict[int, Guide]:
    """By recording. An arm has few marks, and they turn out of sight and back, so it pays to find them again."""
    chain, last = chain_of(camera.keyframes, camera.rig, settings)[0], camera.keyframes[-1]
    if chain is None or result.transform is None or last.tracks.corners is not None:
        return {}
    lens = result.intrinsics or last.tracks.lens
    offset = 0.0 if result.time_offset is None else result.time_offset - last.clock_shift
    groups = by_recording(camera.keyframes)
    return {own[0].recording: Guide.of_arm(own, chain, result.transform, lens, offset) for own in groups}


def _guides(keyframes: Sequence[Keyframe], result: Result, settings: Settings) -> dict[int, Guide]:
    """By recording. The search gives the rig, as a result may have none, or one that belongs to a corrected arm."""
    try:
        keyframes = with_latest_lens(keyframes)
        views, lens = choose_views(keyframes), keyframes[0].tracks.lens
        setup = Setup('eye_in_hand', settings.estimate_time_offset)
        tracklets = path_start.tracklets_of(views, followed(views, lens), setup)
    except HandEyeError:
        return {}
    zoom = float(np.log(result.intrinsics.focal / lens.focal)) if result.intrinsics else 0.0
    given = [] if result.transform is None else [Guess(result.transform, {}, zoom)]
    starts = search(tracklets, given, searched=result.status == 'full')
    guess = starts.guesses[0]
    if starts.support[0] > _WELL_EXPLAINED or starts.margin < CLEAR or not path_start.explains(tracklets, guess):
        return {}
    _log.info('The tracks are few, so the images are read again with the help of the robot.')
    lens = lens if lens.calibrated else path_start.rough_lens(lens, guess)
    return {
        own[0].recording: Guide.along(own, guess.mount, lens, guess.offsets.get(own[0].recording, 0.0))
        for own in by_recording(keyframes)
    }
