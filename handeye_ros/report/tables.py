"""The report's words and numbers, in millimetres and degrees."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from handeye_ros.analysis.error_bars import SIGMAS_FOR_95
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.robot.editing import roll_pitch_yaw
from handeye_ros.formats.stored.exports import available, export
from handeye_ros.initialize.advice import missing_parts
from handeye_ros.model import rigid
from handeye_ros.model.records import Evidence
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.report import estimates

#: From metres and radians to what people read.
TO_SHOWN = np.repeat([1000.0, math.degrees(1.0)], 3)
UNITS = ('mm',) * 3 + ('deg',) * 3
_DECIMALS = (2,) * 3 + (3,) * 3
_AXES = ('along x', 'along y', 'along z', 'about x', 'about y', 'about z')
_VALUES = ('x', 'y', 'z', 'roll', 'pitch', 'yaw')


class Headline(NamedTuple):
    """The verdict. `remedy` is the part of the message that says what to do, if it has one."""

    tone: str  # 'good', 'warn' or 'bad'
    title: str
    cause: str
    remedy: str


class Axis(NamedTuple):
    """One row of the transform. The texts are empty where there is nothing to say."""

    value_name: str
    value: str
    name: str
    bound: str
    share: float | None  # the bound over the tolerance
    is_open: bool


def headline(result: Result) -> Headline:
    """What the reader must know first."""
    if result.status == 'full' and (result.verdict is None or result.verdict.within_tolerance):
        return Headline('good', 'Calibrated', result.message, '')
    tone, title = {
        'full': ('warn', 'Calibrated, but less accurately than you asked'),
        'partial': ('warn', 'Partly calibrated: do not use this yet'),
        'failed': ('bad', 'Calibration failed'),
    }[result.status]
    cause, _, remedy = result.message.partition(': ')
    return Headline(tone, title, f'{cause}.' if remedy else cause, remedy)


def open_parts(result: Result) -> list[str]:
    """Names of what the motion left undetermined."""
    return missing_parts(result.unobservable)


def axes(result: Result) -> list[Axis]:
    """The six values, each beside the 95 % bound along or about an axis of the parent frame."""
    assert result.transform is not None
    is_open, verdict = result.unobservable.open_axes, result.verdict
    values = _values(result.transform)
    bounds = np.full(6, np.nan)
    if result.covariance is not None:
        bounds = SIGMAS_FOR_95 * np.sqrt(np.abs(np.diag(result.covariance)))
    tolerances = np.repeat([verdict.translation_tolerance, verdict.rotation_tolerance] if verdict else [np.nan] * 2, 3)
    shares = bounds / tolerances
    return [
        Axis(
            _VALUES[k],
            values[k] if not _open_values(result)[k] else '',
            _AXES[k],
            f'± {_number(bounds[k], k)}' if np.isfinite(bounds[k]) and not is_open[k] else '',
            float(shares[k]) if np.isfinite(shares[k]) else None,
            bool(is_open[k]),
        )
        for k in range(6)
    ]


def snippets(result: Result) -> list[tuple[str, str]]:
    """Titles and texts to paste. Only a full result has any, so that nobody deploys a guess."""
    if 'urdf' not in available(result):
        return []
    texts = []
    for title, format in (('Into your URDF', 'urdf'), ('Or as a launch file', 'launch')):
        try:
            texts.append((title, export(result, format)))
        except HandEyeError as error:
            texts.append((title, str(error)))
    return texts


def linear_against_refined(result: Result) -> list[tuple[str, str, str, str]]:
    """Rows of name, linear value, refined value, and the step between them along or about the parent's axis."""
    if result.linear is None or result.transform is None:
        return []
    linear, refined = _values(result.linear.transform), _values(result.transform)
    step = rigid.step_between(result.linear.transform, result.transform)
    return [
        (_VALUES[k], linear[k], refined[k], _number(step[k], k, '+') + (f' {_AXES[k]}' if k >= 3 else ''))
        for k in np.flatnonzero(~_open_values(result)).tolist()
    ]


def facts(result: Result, evidence: Evidence | None) -> list[tuple[str, str]]:
    """Labels and texts for everything else that the result holds."""
    camera = 'rides on the arm' if result.mount == 'eye_in_hand' else 'stands still'
    rows = [('Mount', f'The camera {camera} ({result.mount})')]
    if result.views_total:
        spare = evidence is not None and result.views_used + len(result.dropped_views) < result.views_total
        rows.append(
            (
                'Views',
                f'The result rests on {result.views_used} of the {result.views_total} that were collected'
                + ', chosen to differ the most' * spare,
            )
        )
    if result.dropped_views:
        rows.append(('Views left out', ', '.join(result.dropped_views)))
    if result.status == 'full' and result.transform is not None:
        rows.append(('Quaternion x y z w', ' '.join(f'{value:.6f}' for value in rigid.quaternion(result.transform))))
    if result.held_out_error is not None:
        rows.append(
            ('Error in unseen views', f'{result.held_out_error:.2f} px RMS, in views that were set aside to test it')
        )
    rows += [(label.capitalize(), text) for label, text in estimates.sensor(result)]
    if evidence is not None:
        shift, turn = evidence.robot_noise
        rows.append(('Scatter of a tracked point', f'{evidence.pixel_noise:.2f} px (1 sigma)'))
        rows.append(("Scatter of the robot's poses", f'{_number(shift, 0)} and {_number(turn, 3)} per axis (1 sigma)'))
    if method := result.extra.get('method'):
        rows.append(('Method', f'{method}, from poses alone, so there are no pictures to show'))
    if rms := result.extra.get('pose_rms'):
        apart = f'{_number(rms["translation"], 0)} and {_number(rms["rotation"], 3)}'
        rows.append(('Robot against camera', f'Their poses differ by {apart} (RMS)'))
    if method and result.scale is not None:  # from images, the camera has no distances of its own
        rows.append(('Scale', f"Multiply the camera's own distances by {result.scale:.5g} to get metres"))
    if result.supplied:
        rows.append(('Supplied by you', ', '.join(result.supplied)))
    rows += [(f'Estimated {name.replace("_", " ")}', why) for name, why in (result.freed or {}).items()]
    return rows


def _open_values(result: Result) -> Array:
    """As `open_axes`, but any free rotation changes all three Euler angles."""
    return np.concatenate([result.unobservable.open_axes[:3], [len(result.unobservable.rotation) > 0] * 3])


def _values(transform: Array) -> list[str]:
    return [_number(value, k) for k, value in enumerate([*transform[:3, 3], *roll_pitch_yaw(transform)])]


def _number(value: float, axis: int, sign: str = '') -> str:
    return f'{round(value * TO_SHOWN[axis], _DECIMALS[axis]) + 0.0:{sign}.{_DECIMALS[axis]}f} {UNITS[axis]}'
