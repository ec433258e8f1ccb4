"""What was estimated beside the mount, as rows of text with 95 % error bars, for the terminal and the pages."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.result import Result

#: What each source of the error budget is, and what shrinks it.
SOURCES = {
    'pixels': 'Noise of the tracked points. More light, more texture and slower motion shrink it.',
    'robot': "The arm's own error. More varied poses average some of it out.",
    'timing': "The camera's clock and shutter. Slower motion shrinks it.",
    'lens': 'What is not known of the lens. Intrinsics, or more roll and tilt, shrink it.',
    'motion': 'What the motion barely shows. Larger turns about more axes shrink it.',
}
_COEFFICIENTS = {'equidistant': ('k1', 'k2', 'k3', 'k4')}
_RADIAL_TANGENTIAL = ('k1', 'k2', 'p1', 'p2', 'k3', 'k4', 'k5', 'k6')
#: Standard deviations that hold 95 % of a single number's error.
_BAR = 1.96
#: Seconds. No rolling shutter reads a whole image out faster.
_INSTANT = 0.001
_DEGREES = math.degrees(1.0)


def with_bar(value: float, sigma: float | None, decimals: int, unit: str = '', factor: float = 1.0) -> str:
    """'1.20 ± 0.05 mm'. A bar is never rounded down to nothing."""
    text = f'{round(value * factor, decimals) + 0.0:.{decimals}f}'
    if sigma is not None and math.isfinite(sigma):
        text += f' ± {max(_BAR * sigma * factor, 10.0**-decimals):.{decimals}f}'
    return f'{text} {unit}'.rstrip()


def lens(result: Result) -> list[tuple[str, str]]:
    """The estimated lens, without the coefficients that are zero."""
    found, sigmas = result.intrinsics, result.sigmas or {}
    if found is None:
        return []
    rows = [(name, with_bar(getattr(found, name), sigmas.get(name), 1, 'px')) for name in ('fx', 'fy', 'cx', 'cy')]
    names = _COEFFICIENTS.get(found.model, _RADIAL_TANGENTIAL)
    rows += [
        (name, with_bar(value, sigmas.get(name), 4))
        for name, value in zip(names, found.distortion, strict=False)
        if value or name in sigmas
    ]
    return [*rows, ('model', f'{found.model}, {found.width}x{found.height}')]


def joints(result: Result) -> list[tuple[str, str]]:
    """What to add to each joint's reported position."""
    if not result.joint_offsets:
        return []
    arm = parse_urdf(result.robot_description).joints if result.robot_description else {}
    return [
        (name, with_bar(offset.value, offset.sigma, 2, 'mm', 1000))
        if name in arm and not arm[name].turns
        else (name, with_bar(offset.value, offset.sigma, 3, 'deg', _DEGREES))
        for name, offset in result.joint_offsets.items()
    ]


def origins(result: Result) -> list[tuple[str, list[str]]]:
    """For each joint whose origin was corrected, x y z in mm and the turn about each in deg; '' where it was held."""
    shown = [(2, '', 1000.0)] * 3 + [(3, '', _DEGREES)] * 3
    return [
        (name, [with_bar(v, s, *how) if v or s else '' for v, s, how in zip(fix.value, fix.sigma, shown, strict=True)])
        for name, fix in (result.link_corrections or {}).items()
    ]


def largest_origin_change(result: Result) -> str:
    """The size of the origins' corrections in a few words, or ''."""
    if not result.link_corrections:
        return ''
    values = np.array([fix.value for fix in result.link_corrections.values()])
    shift, turn = np.linalg.norm(values.reshape(-1, 2, 3), axis=2).max(axis=0)
    return f'{len(values)} corrected, by up to {1000 * shift:.2f} mm and {_DEGREES * turn:.3f} deg'


def budget(result: Result) -> list[tuple[str, float]]:
    """Each source's share of the bound, the largest first."""
    shares = [(source, share) for source, share in (result.error_budget or {}).items() if math.isfinite(share)]
    return sorted(shares, key=lambda row: -row[1])


def sensor(result: Result) -> list[tuple[str, str]]:
    """The camera's clock, shutter and depth, and the model of the robot's error."""
    sigmas, rows = result.sigmas or {}, []
    if result.time_offset is not None:
        late = with_bar(abs(result.time_offset), sigmas.get('time_offset'), 1, 'ms', 1000)
        rows.append(('camera stamps', f'{late} {"late" if result.time_offset >= 0 else "early"}'))
    if result.stamp_jitter is not None:
        rows.append(('stamp jitter', f'{1000 * result.stamp_jitter:.1f} ms (1 sigma)'))
    if result.readout_time is not None:
        sigma = sigmas.get('readout_time')
        kind = ', last row first' * (result.readout_time < 0)
        if abs(result.readout_time) <= max(_BAR * (sigma or 0.0), _INSTANT):
            kind = ', as of a global shutter'
        rows.append(('readout time', with_bar(abs(result.readout_time), sigma, 1, 'ms', 1000) + kind))
    if depth := result.depth_scale:
        error = with_bar(abs(depth.value - 1), depth.sigma, 2, '%', 100)
        rows.append(('depth', f'reads {error} {"long" if depth.value >= 1 else "short"}'))
    if result.robot_model:
        rows.append(('robot model', result.robot_model))
    return rows
