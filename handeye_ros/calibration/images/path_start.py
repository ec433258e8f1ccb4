"""The start for video: the mount with which the robot's path best explains the tracks."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment, Setup
from handeye_ros.calibration.images.start import TRACKS_PER_VIEW, Placed, triangulated
from handeye_ros.calibration.images.weights import MIN_POINTS
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.tracking import Tracking
from handeye_ros.initialize import sifting, timing
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly
from handeye_ros.initialize.search import Starts, search
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import longest_tracks
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.initialize.tracklets import Guess, Tracklets
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.unknowns.lens import RESIZED

_log = logging.getLogger(__name__)
#: A start explains nothing if even the better tracklets miss by this many times what a good arm allows.
_SLOPPIEST = 6.0
#: Nor does it if the scene stands still in less than this share of the views in which something moves.
_STANDING_VIEWS = 1 / 3
#: Fewer tracklets than this cannot tell one mount from another.
_FEW_TRACKLETS = 12
#: Motion that determines the mount even with this noise, in metres and radians, needs no further test.
_AMPLE_NOISE = np.repeat([5e-4, 1e-3], 3)


def unlinked(keyframes: Sequence[Keyframe], count: int = 0) -> HandEyeError:
    """The error for views that share too few points."""
    message = f'Only {count} of {len(keyframes)} views could be linked by what they show'
    remedy = (
        'point the camera at a still, well-lit, textured scene, and keep half of it in view from one pose to the next'
    )
    return HandEyeError(Tracking.VIEWS_UNLINKED(message, remedy, linked=count, views=len(keyframes)))


def tracklets_of(keyframes: Sequence[Keyframe], table: Observations, setup: Setup) -> Tracklets:
    """What a start is judged on."""
    tracklets = Tracklets.of(keyframes, table, setup.held, setup.find_offset and timing.can_show_offset(keyframes))
    if (count := len(np.unique(tracklets.views))) < MIN_VIEWS or len(tracklets) < _FEW_TRACKLETS:
        raise unlinked(keyframes, count)
    return tracklets


def best_starts(tracklets: Tracklets, placed: Placed | None, searched: Sequence[Guess] = ()) -> Starts:
    """Among SfM's and the search's. `searched` is what an earlier search has found."""
    starts = search(tracklets, [*([Guess(placed.linear.transform, {})] if placed else []), *searched], bool(searched))
    _log.info('The starts have a support of %s, and a margin of %.1f.', np.round(starts.support, 2), starts.margin)
    return starts


def explains(tracklets: Tracklets, guess: Guess) -> bool:
    """Whether the robot's motion accounts for that of a good part of the tracks."""
    return tracklets.sloppiness(guess) < _SLOPPIEST


def of_scene(table: Observations, tracklets: Tracklets, guess: Guess) -> Observations:
    """The observations that an adjustment may take to stand still. Raises HandEyeError if too few do."""
    if explains(tracklets, guess):
        if not sifting.is_restless(tracklets, guess):
            return table
        still = sifting.standing(table, tracklets, guess)
        _log.info('%d of %d observations stand still in the scene.', len(still.view), len(table.view))
        if (np.bincount(still.view) >= MIN_POINTS).sum() >= _STANDING_VIEWS * len(np.unique(tracklets.views[0])):
            return still
    message = "No mount makes the robot's motion explain that of the images"
    remedy = (
        'check the base and effector frames, that the stamps of images and robot are on one clock, '
        'and that the scene stands still'
    )
    raise HandEyeError(Tracking.MOTION_UNEXPLAINED(message, remedy))


def rough_lens(lens: Lens, guess: Guess) -> Lens:
    """The lens that a guess has found for a camera with no intrinsics, as a polynomial that does not fold back."""
    focal = lens.focal * np.exp(guess.zoom)
    distorted = np.linspace(0.05, 1.0, 20) * np.hypot(lens.width, lens.height) / 2 / focal
    true = distorted / np.maximum(1 + guess.bend * distorted**2, 0.4)
    k1, k2, k3 = np.linalg.lstsq(true[:, None] ** np.array([3, 5, 7]), distorted - true, rcond=None)[0].tolist()
    aspect = guess.aspect if abs(guess.aspect) > RESIZED else 0.0  # data sets often squeeze images into a square
    fx, fy = (focal * np.exp([aspect / 2, -aspect / 2])).tolist()
    return replace(lens, fx=fx, fy=fy, distortion=(k1, k2, 0.0, 0.0, k3))


def on_path(
    keyframes: Sequence[Keyframe], table: Observations, guess: Guess, placed: Placed | None, setup: Setup
) -> Adjustment:
    """With the cameras where the robot and a rough mount put them."""
    lens = keyframes[0].tracks.lens
    adjustment = Adjustment.of(guess.mount, keyframes, guess.offsets, setup)
    if (linear := _by_geometry(adjustment)).unobservable:
        linear = placed.linear if placed else linear
        adjustment = Adjustment.of(linear.transform, keyframes, guess.offsets, setup, linear.unobservable)
    bundle = longest_tracks(Bundle.untriangulated(adjustment.bundle().world_from_camera, table, lens), TRACKS_PER_VIEW)
    return triangulated(adjustment.observing(bundle.observations, bundle.points))


def _by_geometry(adjustment: Adjustment) -> LinearSolution:
    """What the robot's motion would determine, if the images placed the cameras well."""
    robot = evenly(adjustment.base_from_effector, 24)
    robot = rigid.invert(robot) if adjustment.setup.held else robot
    noise = np.random.default_rng(0).normal(size=(len(robot), 6)) * _AMPLE_NOISE
    try:
        return solve_linear(robot, rigid.perturb(robot @ adjustment.mount(), noise))
    except HandEyeError:  # the motion is smaller than that noise
        return solve_linear(robot, rigid.perturb(robot @ adjustment.mount(), noise / 10))
