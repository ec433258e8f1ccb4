"""LeRobot's normalised angles, which run from -100 to 100 over the range that each servo was shown."""

from __future__ import annotations

import re
from collections.abc import Sequence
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
#: The arms that it builds from them.
_SERVO_ARMS = re.compile(r'so[-_]?(10[01]|follower)|koch|kiwi|omx|moss', re.IGNORECASE)
#: Different readings of a joint that show its encoder's step, and how far from a step each may be, in counts.
_FEWEST_READINGS, _ROUNDING = 12, 0.01


def state_factors(
    values: Array, found: JointColumns, names: Sequence[str], robot_type: str, arm: Arm, settings: Settings, source: str
) -> tuple[Array, str, list[Finding]]:
    """What makes radians and metres (k,) of a data set's columns (m, k) with these names, their unit, and warnings."""
    turning = np.array([joint.turns for joint in found.joints])
    result = factors(values, found, settings, source)
    degrees = angle_unit(values, found, settings, source) == 'deg'
    peaks = np.abs(values[:, turning]).max(axis=0)
    full = 100.0 if degrees else 1.0
    bounded = peaks.max(initial=0.0) <= full * (1 + 1e-6)
    if settings.joint_ranges:
        if not bounded:
            raise HandEyeError(
                Input.BAD_SETTING(f'The angles in {source} are not normalised', 'leave out --joint-ranges')
            )
        result[turning] = _read_ranges(settings.joint_ranges, found, arm) * np.pi / _COUNTS / full
        return result, f'normalised, with the ranges in {settings.joint_ranges}', []
    by_servos = degrees and bool(_SERVO_ARMS.search(robot_type) or all(name.endswith('.pos') for name in names))
    unit = 'degrees' if degrees else 'radians'
    if settings.angle_unit != 'auto' or not bounded or _on_steps(values[:, turning] * 2 * _COUNTS / 360).all():
        return result, unit, []
    if not by_servos and (peaks >= full * (1 - 1e-6)).sum() < 2:
        doubt = Input.SPELLING_ASSUMED(
            f'The angles in {source} are taken to be {unit}', 'if they are normalised, pass --joint-ranges FILE'
        )
        return result, unit, [doubt] * degrees
    ranges = np.array([_range_from_steps(column) for column in values[:, turning].T])
    if by_servos and ranges.all():
        result[turning] = ranges * np.pi / _COUNTS / full
        counts = ', '.join(map(str, ranges))
        return result, f"normalised, with the ranges that the encoders' steps show ({counts} counts)", []
    raise HandEyeError(
        Input.SPELLING_AMBIGUOUS(
            f'The angles in {source} seem normalised to {-full:g}..{full:g}, and nothing gives their range',
            "pass the arm's calibration with --joint-ranges FILE (LeRobot keeps it in "
            f'~/.cache/huggingface/lerobot/calibration/robots/), or --angle-unit {("deg" if degrees else "rad")} if '
            'they are not normalised',
        )
    )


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
    """The counts in the range of each joint that turns, from the file that lerobot-calibrate writes."""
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
        ranges.append(high - low)
    return np.array(ranges)
