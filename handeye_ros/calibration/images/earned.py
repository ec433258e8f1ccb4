"""Whether a result may stand. Error bars describe one minimum of one model, and say nothing of any other."""

from __future__ import annotations

import logging

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.one_camera import Solution
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.tracking import Tracking
from handeye_ros.findings.words import mm_and_deg
from handeye_ros.initialize.search import CLEAR
from handeye_ros.initialize.sfm.views import is_video
from handeye_ros.model import rigid
from handeye_ros.model.result import Result
from handeye_ros.optimize.choice import HeldOut
from handeye_ros.unknowns.robot_error import total_sigmas
from handeye_ros.unknowns.timing import TIME_OFFSET

_log = logging.getLogger(__name__)
#: An arm's own error is small: the typical held-out view may be missed by these radians, and this share of the motion.
_OWN_ERROR, _OWN_SHARE = 0.01, 0.05
#: A sound arm uses less than this share of that allowance, and keeps more than this share of its views.
_SOUND_MISS, _SOUND_VIEWS = 0.5, 0.75
#: Radians, as a fixed camera sees them, by which no arm strays from what it reports.
_STRAYING = 0.025
#: Seconds. Few cameras are later than this, and few arms follow their commands sooner.
_COMMANDED = 0.15
#: Findings that a wrong reading of the robot's numbers would also give.
_SYMPTOMS = {
    each.code
    for each in (
        *(Tracking.MOTION_UNEXPLAINED, Mismatch.POSES_DISAGREE, Mismatch.JOINT_LEFT_OUT, Mismatch.ANOTHER_ARM),
        *(Solving.NO_FIT, Solving.MODEL_MISFIT, Solving.RIVAL_MOUNT, Solving.CLOCKS_UNALIGNED, Solving.SLOPPY_ROBOT),
        *(Solving.MOUNT_MOVED, Solving.MOVED_TOO_LATE, Solving.RECORDINGS_DROPPED, Solving.NOT_CONVERGED),
    )
}


def refusal(solution: Solution, held_out: HeldOut | None) -> Finding | None:
    """Why a solution may not stand. `held_out` is that of the model with every unknown free."""
    if straying := _straying(solution):
        return straying
    if solution.adjustment.on_arm:  # a bare arm's solver has refused what does not fit
        return None
    if held_out and misfit(solution.adjustment, held_out) > 1.0:
        return _of_misfit(solution.adjustment, held_out)
    if (starts := solution.starts) and starts.margin < CLEAR and not solution.motion.unobservable:
        apart = float(rigid.difference(starts.guesses[0].mount, starts.guesses[1].mount)[1])
        cause = f'Two mounts that are {np.degrees(apart):.0f} deg apart explain the tracks about equally well'
        remedy = 'turn the arm further, about two different axes, and move it sideways before a scene that stands still'
        return Solving.RIVAL_MOUNT(cause, remedy, rotation=apart)
    return None


def _straying(solution: Solution) -> Finding | None:
    """A fixed camera's video may show several links, and a large error of the arm would let them pass for one."""
    adjustment, (shift, turn) = solution.adjustment, total_sigmas(solution.fit.sigmas)
    if not adjustment.setup.held or adjustment.board or not is_video(adjustment.keyframes):
        return None
    if max(shift / adjustment.typical_depth(), turn) < _STRAYING:
        return None
    cause = f"What moves in the images strays from the robot's motion by about {mm_and_deg((shift, turn))}"
    remedy = "check that the URDF is this arm's, and that the joints or poses are measured, not commanded"
    return Solving.MODEL_MISFIT(cause, remedy, translation=shift, rotation=turn)


def in_doubt(result: Result, solution: Solution | None, held_out: HeldOut | None) -> bool:
    """Whether other readings of the robot's numbers are worth a try."""
    if solution and solution.adjustment.on_arm and result.status != 'failed':  # they are judged on the hand alone
        return False
    if any(each.code in _SYMPTOMS for each in result.findings):
        return True
    if solution is None:
        return False
    poor = held_out is not None and misfit(solution.adjustment, held_out) > _SOUND_MISS
    return poor or len(solution.adjustment.keyframes) < _SOUND_VIEWS * len(solution.wanted)


def misfit(adjustment: Adjustment, held_out: HeldOut) -> float:
    """The typical held-out view's error, over what an arm's own error may leave."""
    cameras, depth = adjustment.scene_from_camera()[adjustment.camera == 0], adjustment.typical_depth()
    places, scene = rigid.places(cameras, depth) / depth, adjustment.scene[adjustment.camera == 0]
    motion = np.sqrt(np.mean([places[scene == each].var(axis=0).sum() for each in scene]))
    missed = float(np.median(held_out.errors)) / adjustment.lens().focal
    _log.info('Held-out views are missed by %.1f mrad, in a motion of %.0f.', 1e3 * missed, 1e3 * motion)
    return float(missed / (_OWN_ERROR + _OWN_SHARE * motion))


def _of_misfit(adjustment: Adjustment, held_out: HeldOut) -> Finding:
    pixels, tracks = float(np.median(held_out.errors)), float(np.median(np.hypot(*adjustment.residuals().T)))
    cause = (
        f'The model does not fit: it misses views that it was not fitted to by {pixels:.0f} px, where the tracks are '
        f'good to {tracks:.1f} px'
    )
    ahead = float(np.median(adjustment.values[TIME_OFFSET]) + adjustment.keyframes[-1].clock_shift)
    remedy = 'check that the mount and the base are rigid, and that the scene stands still' + (
        '' if adjustment.setup.chain else "; a cheap arm's joints can be corrected if you give them and its URDF"
    )
    if ahead > _COMMANDED:
        cause += f". The robot's poses run {1e3 * ahead:.0f} ms ahead of the images, as commands do"
        remedy = f'give the measured joints or poses, and not the commanded ones. If they are, {remedy}'
    return Solving.MODEL_MISFIT(cause, remedy, held_out_error=pixels, track_error=tracks, time_offset=ahead)
