"""The start for video: the mount with which the robot's path best explains the tracks."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment, Camera, Setup
from handeye_ros.calibration.images.start import TRACKS_PER_VIEW, Placed, triangulated
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.lens import RESIZED
from handeye_ros.initialize import timing
from handeye_ros.initialize.epipolar import Guess, Pairs
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import longest_tracks
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations
from handeye_ros.tracking.features import working_scale

_log = logging.getLogger(__name__)
#: A start whose points miss their lines by less than this, in the detector's pixels, leaves nothing to search for.
_CLOSE = 1.0
#: A start must explain all but this share of the points' motion.
_UNEXPLAINED = 0.25
#: Pixels are taken to be oblong only if that leaves at most this share of the points' distance from their lines.
_LEFT_BY_ASPECT = 0.75
#: Motion that determines the mount even with this noise, in metres and radians, needs no further test.
_AMPLE_NOISE = np.repeat([5e-4, 1e-3], 3)


def unlinked(keyframes: Sequence[Keyframe], count: int = 0) -> HandEyeError:
    """The error for views that share too few points."""
    return HandEyeError(
        f'Only {count} of {len(keyframes)} views could be linked by what they show: point the camera at a still, '
        'well-lit, textured scene, and keep half of it in view from one pose to the next.'
    )


def pairs_of(keyframes: Sequence[Keyframe], table: Observations, setup: Setup) -> Pairs:
    """The pairs of views that a start is judged on."""
    timed = setup.find_offset and timing.can_show_offset(keyframes)
    pairs = Pairs.of(keyframes, table, keyframes[0].tracks.lens, setup.held, timed)
    if len(pairs.views) < 2:
        raise unlinked(keyframes, 2 * len(pairs.views))
    return pairs


def best_guess(pairs: Pairs, placed: Placed | None, searched: Guess | None = None) -> Guess:
    """SfM's, finished; or the search's, if that fits better. `searched` is what an earlier search has found."""
    guesses = [pairs.refined(pairs.best_offsets(Guess(placed.linear.transform, {})))] if placed else []
    if not guesses or pairs.cost(guesses[0]) > _CLOSE * working_scale(pairs.lens.width, pairs.lens.height):
        guesses.append(pairs.refined(pairs.best_offsets(searched)) if searched else pairs.search())
    _log.info('The starts leave the points %s px from their lines.', [round(pairs.cost(each), 2) for each in guesses])
    return min(guesses, key=pairs.cost)


def explains(pairs: Pairs, guess: Guess) -> bool:
    """Whether the robot's motion accounts for that of the images."""
    moves = np.median(np.hypot(*(pairs.seen[1] - pairs.seen[0])), axis=1) * pairs.lens.focal
    return pairs.cost(guess) < _UNEXPLAINED * float(np.median(moves))


def search_with_lens(pairs: Pairs) -> Guess:
    """The best rig for a camera with no intrinsics. Data sets often squeeze their images into a square."""
    square = pairs.search()
    oblong = pairs.refined(square, resized=True)
    if abs(oblong.aspect) > RESIZED and pairs.cost(oblong) < _LEFT_BY_ASPECT * pairs.cost(square):
        return pairs.refined(oblong, resized=True)
    return square


def rough_lens(lens: Lens, guess: Guess) -> Lens:
    """The lens that a guess has found for a camera with no intrinsics, as a polynomial that does not fold back."""
    focal = lens.focal * np.exp(guess.zoom)
    distorted = np.linspace(0.05, 1.0, 20) * np.hypot(lens.width, lens.height) / 2 / focal
    true = distorted / np.maximum(1 + guess.bend * distorted**2, 0.4)
    k1, k2, k3 = np.linalg.lstsq(true[:, None] ** np.array([3, 5, 7]), distorted - true, rcond=None)[0].tolist()
    fx, fy = (focal * np.exp([guess.aspect / 2, -guess.aspect / 2])).tolist()
    return replace(lens, fx=fx, fy=fy, distortion=(k1, k2, 0.0, 0.0, k3))


def on_path(
    keyframes: Sequence[Keyframe], table: Observations, guess: Guess, placed: Placed | None, setup: Setup
) -> Adjustment:
    """With the cameras where the robot and a rough mount put them."""
    lens = keyframes[0].tracks.lens
    adjustment = Adjustment.of(Camera(lens, guess.mount), keyframes, guess.offsets, setup)
    if (linear := _by_geometry(adjustment)).unobservable:
        linear = placed.linear if placed else linear
        adjustment = Adjustment.of(Camera(lens, linear.transform, linear.unobservable), keyframes, guess.offsets, setup)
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
