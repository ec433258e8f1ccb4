"""Guidance while collecting: the accuracy to expect so far, whether that is enough, and what to do next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from handeye_ros.analysis.conclude import tolerances
from handeye_ros.analysis.error_bars import error_bounds
from handeye_ros.analysis.estimation import showable
from handeye_ros.guidance import layout as layouts
from handeye_ros.guidance import planner
from handeye_ros.guidance.coverage import coverage
from handeye_ros.guidance.forecast import Forecast
from handeye_ros.guidance.joints import joint_space
from handeye_ros.guidance.layout import Layout
from handeye_ros.guidance.next_move import Move, next_move
from handeye_ros.guidance.rough_mount import rough_mount
from handeye_ros.initialize.motions import spread_out
from handeye_ros.initialize.sfm.views import MAX_VIEWS, by_recording
from handeye_ros.model import rigid
from handeye_ros.model.records import Evidence, Keyframe, Rig
from handeye_ros.model.result import FREE_ROTATION_VARIANCE, FREE_TRANSLATION_VARIANCE, Result
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

SUGGESTIONS = 3
#: Distinct poses from which a solve can measure the noise and check itself on views that it held out.
MIN_POSES = 8
#: Metres and radians of sigma past which an axis is called open.
OPEN = np.repeat([0.03, np.radians(3.0)], 3)
_MIN_POINTS = 8
_CANDIDATES = 200
#: So many views stand for the latest recording, and for each of the two before it.
_LATEST_VIEWS, _EARLIER_VIEWS = 24, 12
#: Poses count as distinct from this many metres apart, where a radian counts as the second number of metres.
_DISTINCT, _LEVER = 0.05, 0.3
#: Metres and radians: the least robot noise that is believed, since a good fit says little of poses not yet visited.
_LEAST_ROBOT_NOISE = (2e-5, 4e-5)
_FREE_SIGMA = np.sqrt(np.repeat([FREE_TRANSLATION_VARIANCE, FREE_ROTATION_VARIANCE], 3))


@dataclass(frozen=True, eq=False)
class Guidance:
    """What to tell the user."""

    advice: str  # what to do next
    accuracy: str = ''  # the sigmas, in words
    enough: bool = False  # a calibration now is expected to be within the tolerance
    sigma: Array = field(default_factory=_FREE_SIGMA.copy)  # (6,) metres and radians, in the parent's axes
    coverage: Array = field(default_factory=lambda: np.zeros(6))  # (6,) from 0 to 1, as coverage.NAMES
    suggestions: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))  # base_from_effector, best first
    move: Move | None = None  # the motion that the advice asks for
    bound: tuple[float, float] = (1.0, np.pi)  # the expected 95 % bounds, in metres and radians

    @property
    def text(self) -> str:
        """One line for a log or a status topic."""
        return f'{self.accuracy} {self.advice}'.strip()


def advise(
    keyframes: Sequence[Keyframe],
    settings: Settings,
    rig: Rig | None,
    result: Result | None = None,
    evidence: Evidence | None = None,
) -> Guidance:
    """Guidance from the keyframes so far. The latest solve, if there was one, replaces assumptions by measurements."""
    if not keyframes:
        return Guidance('No views yet: point the camera at something with texture, and move the arm slowly.')
    layout, start = layout_of(keyframes, settings, rig, result, evidence), start_of(keyframes)
    taken = forecast_of(layout, keyframes)
    bars, correction = taken.error_bars, _correction(layout, result, evidence)
    expected = bars.covariance * correction
    sigma = np.minimum(np.sqrt(np.diag(expected)), _FREE_SIGMA)
    # What no motion shows is not worth waiting for.
    accurate = np.less_equal(
        error_bounds((bars.covariance - bars.never_shown) * correction), tolerances(settings)
    ).all()
    distinct = len(spread_out(rigid.places(_poses(keyframes), _LEVER), MIN_POSES, _DISTINCT))
    enough = bool(accurate and distinct >= MIN_POSES)
    move = None if enough else next_move(taken, start, keyframes[-1].base_from_effector, settings)
    if enough:
        advice = f'Enough for {settings.tolerance_mm:g} mm and {settings.tolerance_deg:g} deg: you can calibrate now.'
    elif move:
        axes = '' if move.of_joints else f', in the axes of {settings.effector_frame}'
        advice = f'Next{axes}: {move.words}.'
        advice += f' So far {distinct} of the {MIN_POSES} distinct poses needed.' if accurate else ''
    else:
        advice = 'The limits leave no room to move: raise max_translation_mm and max_rotation_deg.'
    pool = planner.candidates(layout, start, settings, _CANDIDATES)
    suggestions = planner.suggestions(taken, pool, settings, SUGGESTIONS)
    accuracy, bound = describe(sigma, layout), error_bounds(expected)
    return Guidance(advice, accuracy, enough, sigma, coverage(_poses(keyframes)), suggestions, move, bound)


def describe(sigma: Array, layout: Layout) -> str:
    """Sigmas (6,) in metres and radians as a sentence, which says if the robot's error is only assumed."""
    shown = sigma * np.repeat([1000.0, np.degrees(1.0)], 3)
    units = ['mm'] * 3 + ['deg'] * 3
    words = ['open' if sigma[axis] > OPEN[axis] else f'{shown[axis]:.2g} {units[axis]}' for axis in range(6)]
    assumed = ', with a typical arm' if layout.robot_noise == layouts.USUAL_ROBOT_NOISE else ''
    return 'Expected error (1 sigma{}): x {}, y {}, z {}; about x {}, y {}, z {}.'.format(assumed, *words)


def layout_of(
    keyframes: Sequence[Keyframe],
    settings: Settings,
    rig: Rig | None,
    result: Result | None = None,
    evidence: Evidence | None = None,
) -> Layout:
    """From a full solve if there is one; else from the tracks, an earlier result or TF's nominal mount, or a guess."""
    start, lens = start_of(keyframes), keyframes[-1].tracks.lens
    if keyframes[-1].camera_from_marker is not None:  # no image came, so its lens is a placeholder
        lens = layouts.USUAL_LENS
    solved = result.transform if result is not None and result.status == 'full' else None
    lens_unknown = not lens.calibrated
    if lens_unknown and result is not None and result.intrinsics and result.intrinsics.width == lens.width:
        lens = result.intrinsics
    mount, points = solved, np.zeros((0, 3))
    if solved is not None and evidence is not None:
        points = layouts.well_seen_points(evidence)
    elif (rough := rough_mount(keyframes, settings)) is not None:
        mount, points, zoom = rough
        lens = lens if lens.calibrated else replace(lens, fx=zoom * lens.fx, fy=zoom * lens.fy)
    elif solved is None and rig is not None:
        mount = rig.parent_from_camera

    if mount is None:
        guess = layouts.ON_THE_EFFECTOR if settings.mount == 'eye_in_hand' else start @ layouts.FACING_THE_EFFECTOR
        layout = replace(layouts.facing(start, guess, settings.mount, lens), guessed=True)
    elif len(points) >= _MIN_POINTS:
        layout = layouts.around(start, mount, settings.mount, points, lens)
    else:
        layout = layouts.facing(start, mount, settings.mount, lens)
    if solved is not None and evidence is not None:
        shift, turn = np.maximum(evidence.robot_noise, _LEAST_ROBOT_NOISE)
        layout = replace(layout, pixel_noise=max(evidence.pixel_noise, 0.01), robot_noise=(shift, turn))
    marked = sum(view.tracks.corners is not None or view.camera_from_marker is not None for view in keyframes)
    arm = joint_space(keyframes, rig, settings) if rig else None
    return replace(layout, metric=marked > 1, lens_unknown=lens_unknown, arm=arm)


def start_of(keyframes: Sequence[Keyframe]) -> Array:
    """The first base_from_effector (4, 4) of the latest recording, around which the limits apply."""
    return next(view.base_from_effector for view in keyframes if view.recording == keyframes[-1].recording)


def forecast_of(layout: Layout, keyframes: Sequence[Keyframe]) -> Forecast:
    """What a solve would make of these views."""
    groups, chosen = by_recording(keyframes)[-3:], []
    for group in groups:
        poses = _poses(group)
        count = _LATEST_VIEWS if group is groups[-1] else _EARLIER_VIEWS
        chosen.append(poses[spread_out(rigid.places(poses, _LEVER), count)])
    scene = np.repeat(np.arange(len(groups)), [len(each) for each in chosen])
    return Forecast(layout, np.concatenate(chosen), scene, max(min(len(groups[-1]), MAX_VIEWS) / _LATEST_VIEWS, 1.0))


def _poses(keyframes: Sequence[Keyframe]) -> Array:
    return np.array([keyframe.base_from_effector for keyframe in keyframes])


def _correction(layout: Layout, result: Result | None, evidence: Evidence | None) -> Array:
    """Factors (6, 6) that make the predicted covariance as large as a full solve found it, for that solve's views."""
    if result is None or result.status != 'full' or result.covariance is None or evidence is None:
        return np.ones((6, 6))
    bars = forecast_of(layout, evidence.keyframes).error_bars
    both = showable(result), bars.covariance - bars.never_shown
    found, modelled = (np.diag(matrix).reshape(2, 3).sum(axis=1) for matrix in both)
    factors = np.repeat(np.sqrt(found / modelled), 3)
    return np.outer(factors, factors)
