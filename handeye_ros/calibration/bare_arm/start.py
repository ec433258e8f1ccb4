"""From a fixed camera's keyframes to the place that explains them, or the reason why none does."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from handeye_ros.calibration.bare_arm.riders import MANY, SHARP, Riders
from handeye_ros.calibration.bare_arm.search import FINISH, search
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.findings.bare_arm import BareArm
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.tracking import Tracking
from handeye_ros.initialize import timing
from handeye_ros.initialize.search import CLEAR, Starts
from handeye_ros.initialize.sfm.observations import every_track
from handeye_ros.initialize.sfm.views import MAX_RECORDINGS, by_recording
from handeye_ros.initialize.tracklets import Guess
from handeye_ros.model.records import Keyframe

_log = logging.getLogger(__name__)
#: Fewer moving tracks than this cannot both place a camera and test the place.
FEW_TRACKS = 24
#: The support that a start needs. Shadows, cables and loads move too, and chance explains up to a quarter.
_EXPLAINED = 0.33
#: The arm itself is in view if this share of the explained tracks fits another link, and the effector this much worse.
_OFF_THE_HAND, _WORSE = 0.03, 4.0
#: The arm is another if a bone is off by this share of them all, and if that takes this off the tracks' mean cost.
_OTHER_ARM, _STRETCH_GAIN = 0.025, 0.04
_STRETCHING = (0.007, 0.005, 0.003, 0.003, *[SHARP] * 4)
#: The links of a wrist.
_WRIST = 3
#: A recording shares another's camera if that explains this share of what its own does.
_SHARED = 0.85
#: The shares at the end of a recording that are tested for a move. It has moved if the whole's camera has less than
#: this share of their own one's support.
_ENDS, _MOVED = (1 / 2, 1 / 4, 1 / 8), 0.5
#: The move is placed by stretches of so many views, if they have so many tracks.
_STRETCH, _WITNESSES = 4, 8
_SHOW_THE_ARM = (
    'keep the hand and the forearm in view and well lit while the arm moves slowly for 10 s or more; a few stickers on '
    'a plain arm help'
)


@dataclass(frozen=True, eq=False)
class Sighting:
    """One recording, and the cameras that would explain it."""

    keyframes: Sequence[Keyframe]
    riders: Riders
    starts: Starts | None  # none if too little moves

    @staticmethod
    def of(keyframes: Sequence[Keyframe], setup: Setup) -> Sighting:
        """By a search from nothing."""
        riders = riders_of(keyframes, setup)
        starts = search(riders) if len(riders) >= FEW_TRACKS else None
        if starts and starts.support[0] < _EXPLAINED:  # from behind, the arm hides its own wrist
            starts = max(starts, search(riders, hidden=_WRIST), key=lambda each: each.support[0])
        if starts:
            _log.info('On the arm, starts have a support of %s, and a margin of %.1f.', starts.support, starts.margin)
        return Sighting(keyframes, riders, starts)

    @property
    def guess(self) -> Guess:
        """The best."""
        assert self.starts is not None
        return self.starts.guesses[0]

    @property
    def shows_arm(self) -> bool:
        """Whether some tracks ride on other links than the effector."""
        if self.starts is None:
            return False
        seats = self.riders.seated(self.guess)
        elsewhere = seats.by_link[-1] > _WORSE * np.maximum(seats.misfits, 1.0)
        return bool(seats.support[elsewhere].sum() > _OFF_THE_HAND * seats.support.sum())

    @cached_property
    def sharp(self) -> tuple[Riders, Guess]:
        """The sound tracks, and the guess that the best of them give."""
        return self.riders.sharpened(self.guess)

    @cached_property
    def objection(self) -> Finding | None:
        """Why the best guess cannot be trusted."""
        if self.starts is None:
            cause = f'Only {len(self.riders)} points that move could be followed through three views'
            return BareArm.ARM_UNSEEN(cause, _SHOW_THE_ARM, tracks=len(self.riders))
        support, margin = self.starts.support[0], self.starts.margin
        if support < _EXPLAINED:
            cause = (
                f"Wherever the camera stands, only {support:.0%} of what moves in the images moves with the arm's links"
            )
            remedy = (
                'check that the video, the joints and the URDF are of the same arm and the same run, and that little '
                'else moves in view'
            )
            return Tracking.MOTION_UNEXPLAINED(cause, remedy, share=support)
        if margin < CLEAR:
            cause = 'The camera could stand in more than one place and see the arm move like this'
            return Solving.RIVAL_MOUNT(cause, f'turn the wrist about two axes, and {_SHOW_THE_ARM}', margin=margin)
        return self._of_lengths()

    def _of_lengths(self) -> Finding | None:
        """Another model of the arm moves much alike, and is told by the lengths of its bones."""
        riders, guess = self.sharp
        riders = riders.best(MANY)
        stretched, other = riders.stretched(guess, _STRETCHING)
        own, rival = riders.seated(guess, SHARP).cost, stretched.seated(other, SHARP).cost
        change = float(np.abs(stretched.bones - riders.bones).max())
        if own - rival < _STRETCH_GAIN or change < _OTHER_ARM * riders.bones.sum():
            return None
        cause = f"The arm in the images has other proportions than the URDF's, by {1e3 * change:.0f} mm in one link"
        return Mismatch.ANOTHER_ARM(cause, 'give the URDF of this very model of arm', length=change)

    def under(self, other: Guess) -> Guess | None:
        """Another recording's camera with this one's time offset, if it explains this one too."""
        if self.starts is None:
            return None
        own = self.guess if not self.objection else self.riders.refined(replace(other, offsets={}), FINISH)
        shared = replace(other, offsets=own.offsets)
        support, best = (float(self.riders.seated(each).support.mean()) for each in (shared, own))
        return shared if support > max(_SHARED * best, _EXPLAINED) else None


def riders_of(keyframes: Sequence[Keyframe], setup: Setup) -> Riders:
    """One recording's moving tracks."""
    assert setup.chain is not None
    table = every_track(keyframes, keyframes[0].tracks.lens)
    return Riders.of(keyframes, table, setup.chain, setup.find_offset and timing.can_show_offset(keyframes))


def sightings_of(keyframes: Sequence[Keyframe], setup: Setup) -> list[Sighting]:
    """Of the latest recordings."""
    return [Sighting.of(group, setup) for group in by_recording(keyframes)[-MAX_RECORDINGS:]]


def last_move(whole: Sighting, setup: Setup) -> Keyframe | None:
    """The first view after the camera was moved, if another place explains the end of a recording far better."""
    keyframes = whole.keyframes

    def support(views: Sequence[Keyframe], guess: Guess) -> float:
        riders = riders_of(views, setup)
        return float(riders.best(MANY).seated(guess).support.mean()) if len(riders) >= _WITNESSES else np.nan

    for first in [len(keyframes) - count for share in _ENDS if (count := int(share * len(keyframes))) > _STRETCH]:
        fitting = support(keyframes[first:], whole.guess) if whole.starts else np.nan
        if not fitting < _EXPLAINED:
            continue
        end = Sighting.of(keyframes[first:], setup)
        if end.starts and not end.objection and fitting < _MOVED * end.starts.support[0]:
            while first and not support(keyframes[first - 1 :][:_STRETCH], end.guess) < _MOVED * end.starts.support[0]:
                first -= 1
            return keyframes[first] if first else None
    return None


def agreed(sightings: Sequence[Sighting], episodic: bool) -> Guess:
    """The camera of the latest sound recording, or that which most episodes share. It has those recordings' offsets."""
    sound, guesses = [each for each in sightings if not each.objection], []
    for lead in sound[::-1] if episodic else sound[-1:]:
        offsets = dict(lead.guess.offsets)
        for other in sightings:
            if other is not lead and (shared := other.under(lead.guess)):
                offsets |= shared.offsets
        guesses.append(replace(lead.guess, offsets=offsets))
    return max(guesses, key=lambda each: len(each.offsets))
