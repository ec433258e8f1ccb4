"""The start for video: the mount with which the robot's path best explains the tracks."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.calibration.images import suspects
from handeye_ros.calibration.images.adjustment import Adjustment, Setup
from handeye_ros.calibration.images.start import TRACKS_PER_VIEW, Placed, triangulated
from handeye_ros.calibration.images.weights import MIN_POINTS
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.tracking import Tracking
from handeye_ros.initialize import sifting, timing
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly
from handeye_ros.initialize.search import CLEAR, Starts, search
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import longest_tracks
from handeye_ros.initialize.sfm.observations import followed
from handeye_ros.initialize.sfm.views import MIN_VIEWS, choose_views
from handeye_ros.initialize.tracklets import Guess, Tracklets
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations

_log = logging.getLogger(__name__)
#: A start explains nothing if even the better tracklets miss by this many times what a good arm allows.
_SLOPPIEST = 6.0
#: Nor does it if the scene stands still in less than this share of the views in which something moves.
_STANDING_VIEWS = 1 / 3
#: Focal lengths that differ by less than this share start out equal, since the search cannot tell that from noise.
_RESIZED = 0.1
#: Fewer tracklets than this cannot tell one mount from another.
_FEW_TRACKLETS = 12
#: Motion that determines the mount even with this noise, in metres and radians, needs no further test.
_AMPLE_NOISE = np.repeat([5e-4, 1e-3], 3)


@dataclass(frozen=True, eq=False)
class VideoStart:
    """An adjustment that is near its solution."""

    adjustment: Adjustment
    starts: Starts  # among which it was chosen
    wanted: Sequence[Keyframe]  # the views that were to be used
    stray: tuple[int, ...] = ()  # the recordings that were left out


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


def start_of(
    keyframes: Sequence[Keyframe],
    placed: Placed | None,
    searched: Sequence[Guess],
    setup: Setup,
    episodic: bool,
    watchful: bool,
) -> VideoStart:
    """From SfM's mount or the search's, whichever is better. `searched` is what an earlier search has found.

    Raises HandEyeError if no mount explains the tracks, and Moved if it takes two.
    """
    views = choose_views(keyframes)
    table = followed(views, views[0].tracks.lens)
    tracklets = tracklets_of(views, table, setup)
    starts = search(tracklets, [*([Guess(placed.linear.transform, {})] if placed else []), *searched], bool(searched))
    _log.info('The starts have a support of %s, and a margin of %.1f.', np.round(starts.support, 2), starts.margin)
    guess, wanted = starts.guesses[0], views
    stray = suspects.stray_recordings(tracklets, guess) if episodic else []
    if watchful and (first := suspects.large_move(tracklets, guess, episodic)):
        raise suspects.Moved(views[first])
    if not stray and not explains(tracklets, guess):
        raise _unexplained()
    if not stray and sifting.is_restless(tracklets, guess):
        # Tracks that are sifted by a mount in doubt would only bear it out.
        if starts.margin < CLEAR:
            raise _unexplained()
        views, wanted, restless = _sifted(keyframes, views, guess, setup)
        table, stray = followed(views, views[0].tracks.lens), restless if episodic else []
    if stray:
        others = [each for each in keyframes if each.recording not in stray]
        start = start_of(others, placed, starts.guesses, setup, episodic, watchful)
        return replace(start, stray=(*stray, *start.stray))
    return VideoStart(_on_path(views, table, guess, placed, setup), starts, wanted)


def explains(tracklets: Tracklets, guess: Guess) -> bool:
    """Whether the robot's motion accounts for that of a good part of the tracks."""
    return tracklets.sloppiness(guess) < _SLOPPIEST


def _unexplained() -> HandEyeError:
    remedy = (
        'check the base and effector frames, that the stamps of images and robot are on one clock, '
        'and that the scene stands still'
    )
    cause = "No mount makes the robot's motion explain that of the images"
    return HandEyeError(Tracking.MOTION_UNEXPLAINED(cause, remedy))


def _sifted(
    keyframes: Sequence[Keyframe], chosen: Sequence[Keyframe], guess: Guess, setup: Setup
) -> tuple[list[Keyframe], list[Keyframe], list[int]]:
    """A new choice of views, with only their points that stand still; those with the chosen ones that have too few;
    and the recordings in which next to nothing stands still."""
    recordings = {each.recording for each in chosen}
    keyframes = [each for each in keyframes if each.recording in recordings]
    table = followed(keyframes, keyframes[0].tracks.lens)
    tracklets = tracklets_of(keyframes, table, setup)
    still = sifting.standing(table, tracklets, guess)
    _log.info('%d of %d observations stand still in the scene.', len(still.view), len(table.view))
    ends = np.cumsum(np.bincount(still.view, minlength=len(keyframes)))[:-1]
    usable = {
        each: replace(each, tracks=replace(each.tracks, ids=ids, pixels=pixels))
        for each, ids, pixels in zip(keyframes, np.split(still.point, ends), np.split(still.pixels, ends), strict=True)
        if len(ids) >= MIN_POINTS
    }
    moving = [keyframes[view] for view in np.unique(tracklets.views[0]).tolist()]
    standing, expected = (Counter(each.recording for each in group) for group in (usable, moving))
    restless = sorted(each for each in recordings if standing[each] < max(_STANDING_VIEWS * expected[each], MIN_VIEWS))
    if len(restless) == len(recordings):
        raise _unexplained()
    views = choose_views(list(usable.values()))
    lost = {*chosen} & {*moving} - usable.keys()
    return views, [usable.get(each, each) for each in keyframes if each in lost or usable.get(each) in views], restless


def rough_lens(lens: Lens, guess: Guess) -> Lens:
    """The lens that a guess has found for a camera with no intrinsics, as a polynomial that does not fold back."""
    focal = lens.focal * np.exp(guess.zoom)
    distorted = np.linspace(0.05, 1.0, 20) * np.hypot(lens.width, lens.height) / 2 / focal
    true = distorted / np.maximum(1 + guess.bend * distorted**2, 0.4)
    k1, k2, k3 = np.linalg.lstsq(true[:, None] ** np.array([3, 5, 7]), distorted - true, rcond=None)[0].tolist()
    aspect = guess.aspect if abs(guess.aspect) > _RESIZED else 0.0  # data sets often squeeze images into a square
    fx, fy = (focal * np.exp([aspect / 2, -aspect / 2])).tolist()
    return replace(lens, fx=fx, fy=fy, distortion=(k1, k2, 0.0, 0.0, k3))


def _on_path(
    keyframes: Sequence[Keyframe], table: Observations, guess: Guess, placed: Placed | None, setup: Setup
) -> Adjustment:
    """With the cameras where the robot and a rough mount put them."""
    lens = keyframes[0].tracks.lens
    adjustment = Adjustment.of(guess.mount, keyframes, guess.offsets, setup)
    if (linear := by_geometry(adjustment)).unobservable:
        linear = placed.linear if placed else linear
        adjustment = Adjustment.of(linear.transform, keyframes, guess.offsets, setup, linear.unobservable)
    bundle = longest_tracks(Bundle.untriangulated(adjustment.bundle().world_from_camera, table, lens), TRACKS_PER_VIEW)
    return triangulated(adjustment.observing(bundle.observations, bundle.points))


def by_geometry(adjustment: Adjustment) -> LinearSolution:
    """What the robot's motion would determine, if the images placed the cameras well."""
    robot = evenly(adjustment.base_from_effector, 24)
    robot = rigid.invert(robot) if adjustment.setup.held else robot
    noise = np.random.default_rng(0).normal(size=(len(robot), 6)) * _AMPLE_NOISE
    try:
        return solve_linear(robot, rigid.perturb(robot @ adjustment.mount(), noise))
    except HandEyeError:  # the motion is smaller than that noise
        return solve_linear(robot, rigid.perturb(robot @ adjustment.mount(), noise / 10))
