"""The units of LeRobot's servos: counts, degrees, or -100 to 100 over the range that each servo was shown."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.documents import number, read_documents, section
from handeye_ros.formats.robot.joint_columns import JointColumns, angle_unit, factors, match_names
from handeye_ros.model.arm import Arm
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Counts that LeRobot takes for a turn of a Feetech or Dynamixel servo.
_COUNTS = 4095
#: Counts by which a joint may pass the range that it was shown: 18 deg.
_SLACK = 200
#: What float32 may make of a bound.
_ROUNDED = 1 + 1e-6
#: The arms that it builds from them.
_SERVO_ARMS = re.compile(r'so[-_]?(10[01]|follower)|koch|kiwi|omx|moss', re.IGNORECASE)
#: Different readings of a joint that show its encoder's step, and how far from a step each may be, in counts.
_FEWEST_READINGS, _ROUNDING = 12, 0.01


@dataclass(frozen=True, eq=False)
class Units:
    """Radians and metres are (stored - zeros) * factors, column by column."""

    name: str
    factors: Array  # (k,)
    zeros: Array | float = 0.0
    warnings: tuple[Finding, ...] = ()

    def convert(self, stored: Array) -> Array:
        """Of columns (m, k)."""
        return (stored - self.zeros) * self.factors


def find_units(
    values: Array, found: JointColumns, names: Sequence[str], robot_type: str, arm: Arm, settings: Settings, source: str
) -> Units:
    """Those of a data set's columns (m, k) with these names."""
    turning = np.array([joint.turns for joint in found.joints])
    angles = values[:, turning]
    if settings.joint_ranges:
        return units_by_ranges(values, found, arm, settings, source)
    plain = factors(values, found, settings, source)
    degrees = angle_unit(values, found, settings, source) == 'deg'
    unit, flag, full = ('degrees', 'deg', 100.0) if degrees else ('radians', 'rad', 1.0)
    peaks = np.abs(angles).max(axis=0)
    if settings.angle_unit != 'auto' or peaks.max(initial=0.0) > full * _ROUNDED:
        return Units(unit, plain)
    if _on_steps(angles * 2 * _COUNTS / 360).all():
        return Units(unit, plain)
    as_lerobot = all(name.endswith('.pos') for name in names)
    by_servos = degrees and bool(_SERVO_ARMS.search(robot_type) or (as_lerobot and robot_type in ('', 'unknown')))
    ranges = np.array([_range_from_steps(column) for column in angles.T]) if by_servos or as_lerobot else np.zeros(1)
    if degrees and ranges.all():
        plain[turning] = ranges * np.pi / _COUNTS / full
        counts = ', '.join(map(str, ranges))
        return Units(f"normalised, with the ranges that the encoders' steps show ({counts} counts)", plain)
    if not by_servos and (peaks >= full / _ROUNDED).sum() < 2:
        remedy = 'if they are normalised, pass --joint-ranges FILE'
        doubt = Input.SPELLING_ASSUMED(f'The angles in {source} are taken to be {unit}', remedy)
        return Units(unit, plain, warnings=(doubt,) * degrees)
    raise HandEyeError(
        Input.SPELLING_AMBIGUOUS(
            f'The angles in {source} seem normalised to {-full:g}..{full:g}, and nothing gives their range',
            "pass the arm's calibration with --joint-ranges FILE (LeRobot keeps it in "
            f'~/.cache/huggingface/lerobot/calibration/robots/), or --angle-unit {flag} if they are not normalised',
        )
    )


def units_by_ranges(values: Array, found: JointColumns, arm: Arm, settings: Settings, source: str) -> Units:
    """Each joint's zero is the middle of its range, as it is in LeRobot's degrees."""
    turning = np.array([joint.turns for joint in found.joints])
    angles, (low, high) = values[:, turning], _read_ranges(settings.joint_ranges, found, arm).T
    result, zeros = factors(values, found, replace(settings, angle_unit='rad'), source), np.zeros(len(turning))
    peak = np.abs(angles).max(initial=0.0)
    full = 1.0 if peak <= 100.0 and angle_unit(values, found, settings, source) == 'rad' else 100.0
    if peak <= full * _ROUNDED:
        name, result[turning] = 'normalised', (high - low) * np.pi / _COUNTS / full
    elif peak > 360.0 and np.mean((angles > low - _SLACK) & (angles < high + _SLACK)) > 0.9:
        name, result[turning], zeros[turning] = "encoders' counts", 2 * np.pi / _COUNTS, (low + high) / 2
    else:
        cause = f'The angles in {source} are not normalised, nor counts within the ranges of {settings.joint_ranges}'
        raise HandEyeError(Input.BAD_SETTING(cause, "leave out --joint-ranges, or give this arm's file"))
    return Units(f'{name}, with the ranges in {settings.joint_ranges}', result, zeros)


def _on_steps(counts: Array) -> Array:
    return np.abs(counts - np.round(counts)) < _ROUNDING


def _range_from_steps(values: Array) -> int:
    """The counts in a joint's range: the fewest for which every reading is a whole count. 0 if none is."""
    shares = np.unique((values + 100) / 200)
    if len(shares) < _FEWEST_READINGS:
        return 0
    candidates = np.arange(1, _COUNTS + 1)
    fits = _on_steps(candidates[:, None] * shares[:: len(shares) // 200 + 1]).all(axis=1)
    return int(candidates[np.argmax(fits)]) if fits.any() else 0


def _read_ranges(path: str, found: JointColumns, arm: Arm) -> Array:
    """The lowest and highest count (k, 2) of each joint that turns, from the file that lerobot-calibrate writes."""
    motors = next(iter(read_documents(Path(path).expanduser())), None)
    names = list(motors) if isinstance(motors, dict) else []
    matched, ranges = match_names(names, arm), []
    for joint in (joint for joint in found.joints if joint.turns):
        motor = section(motors, names[matched[joint.name][0]] if joint.name in matched else joint.name, path)
        low, high = (
            number(motor.get(key), f'The {key} of {joint.name} in {path}') for key in ('range_min', 'range_max')
        )
        if not 0 < high - low <= _COUNTS + 1:
            raise HandEyeError(
                Input.BAD_VALUE(f'In {path}, {joint.name} runs from {low:g} to {high:g}', 'give counts from 0 to 4095')
            )
        ranges.append((low, high))
    return np.array(ranges)
