"""A fixed camera's video to a settled adjustment, with its points on whichever links they ride."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.calibration.bare_arm import start
from handeye_ros.calibration.bare_arm.riders import MANY, SHARP
from handeye_ros.calibration.images import path_start, steps
from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.one_camera import CameraSolver, Solution, check_fit, depth_warnings
from handeye_ros.calibration.images.refinement import settled
from handeye_ros.calibration.images.suspects import Moved
from handeye_ros.calibration.images.weights import MIN_POINTS
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.sfm.bundle import join, unit
from handeye_ros.initialize.sfm.observations import every_track
from handeye_ros.initialize.sfm.views import MIN_VIEWS, by_recording, is_video, with_latest_lens
from handeye_ros.initialize.tracklets import Guess
from handeye_ros.model import progress, rigid
from handeye_ros.model.records import Keyframe, Observations, Reconstruction
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import NOISE
from handeye_ros.unknowns.lens import LENS

_log = logging.getLogger(__name__)
#: A track is adjusted if its misfit is below this.
_SEATED = 4.0
#: Width over height of the images that sensors give.
_SENSOR_SHAPES = (4 / 3, 16 / 9)
#: A patch slides slowly over a smooth link, and its neighbours with it, so tracks say this many times less than their
#: residuals suggest. It is not learnt, since the arm's own unknowns would take the sliding up and hide it.
_SLIDING = 2.0
#: What a motion determines is the same for nearly every mount.
_SOME_MOUNT = rigid.make(rigid.exp([1.0, 0.7, 0.4]), [0.9, 0.6, 0.5])
#: A solve costs the cube of its sights, of which a view has one for each link. So many are kept of one recording,
#: and of all. Neighbouring views share their errors, so more would add little.
_SIGHTS, _SIGHTS_IN_ALL = 130, 260


@dataclass(frozen=True, eq=False)
class BareArmSolver(CameraSolver):
    """For a fixed camera and an arm whose chain is known. What the hand alone shows is solved as a held object."""

    def solve(self, keyframes: Sequence[Keyframe], reconstruction: Reconstruction) -> Solution:
        keyframes = with_latest_lens(keyframes)
        if reconstruction.metric or not is_video(keyframes):
            return super().solve(keyframes, reconstruction)
        progress.enter('starting', 0.2)
        sightings = start.sightings_of(keyframes, self.setup)
        if self.watchful and not self.episodic and (first := start.last_move(sightings[-1], self.setup)):
            raise Moved(first)
        try:
            return self._of_arm(sightings)
        except HandEyeError:
            if any(each.shows_arm for each in sightings):
                raise
            with suppress(HandEyeError):
                return super().solve(keyframes, reconstruction)
            raise

    def _of_arm(self, sightings: Sequence[start.Sighting]) -> Solution:
        if all(each.objection for each in sightings):
            self._motion_of(sightings[-1].keyframes, Guess(_SOME_MOUNT, {}))
            raise HandEyeError(next(each.objection for each in reversed(sightings) if each.objection))
        guess = start.agreed(sightings, self.episodic)
        stray = tuple(each.riders.recording for each in sightings if each.riders.recording not in guess.offsets)
        solution = self._adjusted([each for each in sightings if each.riders.recording not in stray], guess)
        return replace(solution, stray=(*stray, *solution.stray), starts=sightings[-1].starts)

    def _motion_of(self, keyframes: Sequence[Keyframe], guess: Guess) -> LinearSolution:
        """What the arm's motion determines. Raises HandEyeError if that is not even the rotation and the scale."""
        motion = path_start.by_geometry(Adjustment.of(guess.mount, keyframes, guess.offsets, self.setup))
        if motion.advice and (len(motion.unobservable.rotation) or motion.unobservable.scale):
            remedy = 'move the shoulder and the elbow, and turn the wrist by 20 deg or more about two axes'
            raise HandEyeError(Solving.TOO_LITTLE_MOTION(motion.advice.message, remedy))
        return motion

    def _adjusted(self, sightings: Sequence[start.Sighting], guess: Guess) -> Solution:
        progress.enter('adjusting', 0.4)
        keyframes, table, points, links, guess = _seated(sightings, guess)
        wanted = _affordable(keyframes, table, links)
        motion = self._motion_of(wanted, guess)
        adjustment = Adjustment.of(guess.mount, wanted, guess.offsets, self.setup, motion.unobservable)
        adjustment = adjustment if adjustment.lenses[0].calibrated else _with_rough_lens(adjustment, guess)
        view = np.array([wanted.index(each) if each in wanted else -1 for each in keyframes])[table.view]
        adjustment = replace(adjustment, worlds=np.tile(np.eye(4), (len(adjustment.worlds), 1, 1)), on_arm=True)
        adjustment = adjustment.observing(replace(table, view=view).select(view >= 0), points, links=links)
        adjustment = settled(adjustment.keeping(np.ones(len(adjustment.scatter), bool)).with_sigmas({NOISE: _SLIDING}))
        adjustment = settled(adjustment)
        progress.enter('checking', 0.6)
        adjustment, fit, slips, outvoted = steps.with_one_mount(adjustment, self.episodic, self.watchful)
        check_fit(adjustment)
        wanted = [each for each in wanted if each.recording not in outvoted]
        doubts = tuple(each.doubt for each in slips)
        warnings = tuple(depth_warnings(adjustment))
        return Solution(adjustment, fit, tuple(wanted), motion, None, 1.0, warnings, doubts, tuple(outvoted))


def _with_rough_lens(adjustment: Adjustment, guess: Guess) -> Adjustment:
    """An image of a sensor's shape was either not stretched, or by a lot. Sliding tracks would pass for a little."""
    lens = path_start.rough_lens(adjustment.lenses[0], guess)
    adjustment, shape = replace(adjustment, lenses=(lens,)), max(lens.width, lens.height) / min(lens.width, lens.height)
    if lens.fx == lens.fy and np.isclose(shape, _SENSOR_SHAPES, rtol=0.01).any():
        return adjustment.with_sigmas({f'{LENS} 0: aspect': 0.0})
    focals = (lens.focal * np.exp([guess.aspect / 2, -guess.aspect / 2])).tolist()
    return adjustment.with_lens(replace(lens, fx=focals[0], fy=focals[1]))


def _seated(
    sightings: Sequence[start.Sighting], guess: Guess
) -> tuple[list[Keyframe], Observations, Array, Array, Guess]:
    """The views, the observations of the sound tracks, their points and links, and a sharper guess."""
    keyframes: list[Keyframe] = []
    tables: list[Observations] = []
    points: list[Array] = []
    links: list[Array] = []
    offsets = dict(guess.offsets)
    for each in sightings:
        riders, own = each.sharp if len(sightings) == 1 else each.riders.sharpened(guess)
        riders = riders.select(riders.seated(own, SHARP).misfits < _SEATED).best(MANY)
        seats, table = riders.seated(own, SHARP), every_track(each.keyframes, riders.lens)
        point = np.full(table.point.max() + 1, -1)
        point[riders.point] = sum(map(len, points)) + np.arange(len(riders))
        table = replace(table, view=table.view + len(keyframes), point=point[table.point])
        tables.append(table.select(table.point >= 0))
        points.append(unit(np.column_stack([seats.points, np.ones(len(riders))])))
        links.append(riders.bodies.links[seats.rows])
        keyframes, offsets = [*keyframes, *each.keyframes], offsets | own.offsets
    return keyframes, join(*tables), np.vstack(points), np.concatenate(links), replace(own, offsets=offsets)


def _affordable(keyframes: Sequence[Keyframe], table: Observations, links: Array) -> list[Keyframe]:
    """A varied choice among the views that have enough points."""
    counts = np.bincount(table.view, minlength=len(keyframes))
    if (count := int((counts >= MIN_POINTS).sum())) < MIN_VIEWS:
        raise path_start.unlinked(keyframes, count)
    sights = len(np.unique(np.column_stack([table.view, links[table.point]]), axis=0)) / np.count_nonzero(counts)
    groups = by_recording([each for each, count in zip(keyframes, counts, strict=True) if count >= MIN_POINTS])
    share = min(_SIGHTS, _SIGHTS_IN_ALL / len(groups)) / sights
    return [keyframe for group in groups for keyframe in thin(group, max(round(share), 12))]
