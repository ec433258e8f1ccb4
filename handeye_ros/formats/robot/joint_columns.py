"""Which column of a table holds which joint of the URDF, and in what unit."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.poses.columns import METRES
from handeye_ros.formats.robot.urdf import find_ends
from handeye_ros.model.arm import MOVING, Arm, Joint, KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: Radians. Few joints go past one turn each way, and in degrees nearly every joint passes this number.
_LARGEST_ANGLE = 6.5
#: Degrees. Larger numbers are an encoder's counts.
_LARGEST_DEGREES = 1100.0
#: Metres. A slide that reports more does so in millimetres.
_LONGEST_SLIDE = 20.0
#: Radians past a joint's limit that a badly set zero does not explain.
_PAST_LIMIT = math.radians(20)

_UNIT = re.compile(r'[\s_\[(]+(deg(?:rees?)?|\xb0|rad(?:ians?)?|mm|cm|m|in)[\])]?$', re.IGNORECASE)
#: Words that recorders put around a joint's name.
_FILLERS = {'pos', 'position', 'angle', 'main', 'joint', 'j', 'q', 'actual', 'measured'}


@dataclass(frozen=True, eq=False)
class JointColumns:
    """A chain, and for each of its inputs the joint, its column, and the unit in the column's name ('' if none)."""

    chain: KinematicChain
    joints: tuple[Joint, ...]
    columns: tuple[int, ...]
    units: tuple[str, ...]


def find_columns(
    header: Sequence[str], arm: Arm, settings: Settings, given: Collection[str], source: str
) -> JointColumns:
    """The chain from the base to the effector, and the columns that drive it. Every one of its joints must be named."""
    found = match_names(header, arm)
    chain = arm.chain(*find_ends(arm, settings, given, found))
    if not chain.inputs:
        cause = f'In the URDF, no joint moves {chain.effector} against {chain.base}'
        remedy = 'give the two ends of the arm with --base-frame and --effector-frame'
        raise HandEyeError(Input.BAD_SETTING(cause, remedy))
    if missing := [name for name in chain.inputs if name not in found]:
        has = f'names {", ".join(filter(None, header)):.200}' if any(header) else 'has no names'
        cause = f"{source} {has}, and so nothing for the URDF's {', '.join(missing):.200}"
        raise HandEyeError(Input.INPUTS_UNPAIRED(cause, 'give the joints the same names in both'))
    for name in chain.inputs:
        if len(found[name]) > 1:
            both = ' and '.join(header[column] for column in found[name][:2])
            cause = f'In {source}, {both} could both be the joint {name}'
            raise HandEyeError(Input.SEVERAL_CANDIDATES(cause, 'keep one, or rename the other'))
    columns = tuple(found[name][0] for name in chain.inputs)
    units = tuple(_split_unit(header[column])[1] for column in columns)
    return JointColumns(chain, tuple(arm.joints[name] for name in chain.inputs), columns, units)


def match_names(header: Sequence[str], arm: Arm) -> dict[str, list[int]]:
    """The columns that name each joint: exactly, or else but for case, punctuation and words such as `.pos`."""
    joints = [name for name, joint in arm.joints.items() if joint.kind in MOVING]
    bare = [_split_unit(name)[0] for name in header]
    readings: list[tuple[Sequence[str], Callable[[str], object]]] = [(header, str), (bare, str.casefold)]
    # joint_1 is not joint1 where one of the two lists counts from 0.
    if any(_words(name) == ('0',) for name in bare) == any(_words(name) == ('0',) for name in joints):
        # The data may leave out a maker's name that stands before every joint, as in maker_joint1.
        prefix = set.intersection(*(set(_words(name)[:1]) for name in joints)) if len(joints) > 1 else set()
        readings += [(bare, _words), (bare, lambda name: tuple(word for word in _words(name) if word not in prefix))]
    found: dict[str, list[int]] = {}
    for names, key in readings:
        taken = {column for columns in found.values() for column in columns}
        keys, wanted = list(map(key, names)), list(map(key, joints))
        for joint, word in zip(joints, wanted, strict=True):
            columns = [column for column, each in enumerate(keys) if each == word and column not in taken]
            if word and columns and wanted.count(word) == 1:
                found.setdefault(joint, columns)
    return found


def _split_unit(name: str) -> tuple[str, str]:
    match = _UNIT.search(name)
    return (name[: match.start()], match[1].lower().replace('\xb0', 'deg')[:3]) if match else (name, '')


def _words(name: str) -> tuple[str, ...]:
    return tuple(word for word in re.findall(r'[^\W\d_]+|[0-9]+', name.casefold()) if word not in _FILLERS)


def angle_unit(values: Array, found: JointColumns, settings: Settings, source: str) -> str:
    """'rad' or 'deg' for the columns (m, k) whose names state no unit: as the user says, or else by their size."""
    if settings.angle_unit != 'auto':
        return settings.angle_unit
    peaks = {joint: float(np.nanmax(np.abs(values[:, at]))) for at, joint in enumerate(found.joints) if joint.turns}
    if max(peaks.values(), default=0.0) > _LARGEST_DEGREES and sum(peak > 360 for peak in peaks.values()) > 1:
        cause = f"The joints in {source} reach {max(peaks.values()):.0f}, which looks like an encoder's counts"
        remedy = "convert them to radians or degrees, or give LeRobot's calibration of the arm with --joint-ranges FILE"
        raise HandEyeError(Input.SPELLING_AMBIGUOUS(cause, remedy))
    large = [joint for joint, peak in peaks.items() if peak > max(_LARGEST_ANGLE, *map(abs, joint.limits or (0, 0)))]
    endless = len(large) == 1 and not large[0].limits and len(peaks) > 2  # one joint may turn on and on
    return 'deg' if large and not endless else 'rad'


def factors(values: Array, found: JointColumns, settings: Settings, source: str) -> Array:
    """What makes radians and metres (k,) of the columns (m, k)."""
    result = []
    for at, (joint, unit) in enumerate(zip(found.joints, found.units, strict=True)):
        if unit and (unit in METRES) == joint.turns:
            raise HandEyeError(
                Input.BAD_VALUE(f'{source} gives {joint.name} in {unit}, but it is {joint.kind}', 'correct the unit')
            )
        if joint.turns:
            result.append(math.radians(1) if (unit or angle_unit(values, found, settings, source)) == 'deg' else 1.0)
        else:
            longest = 2 * max(map(abs, joint.limits)) if joint.limits else _LONGEST_SLIDE
            by_size = 'mm' if np.nanmax(np.abs(values[:, at])) > max(longest, 2.0) else 'm'
            result.append(METRES[unit or (by_size if settings.length_unit == 'auto' else settings.length_unit)])
    return np.array(result)


def limit_warnings(positions: Array, found: JointColumns, source: str) -> list[Finding]:
    """A warning if joints (m, k) are often far past the URDF's limits, as they are with another zero or direction."""
    past = []
    for angles, joint in zip(positions.T, found.joints, strict=True):
        if joint.turns and joint.limits:
            lower, upper = joint.limits
            from_middle = np.abs((angles - (lower + upper) / 2 + np.pi) % (2 * np.pi) - np.pi)
            if np.mean(from_middle > (upper - lower) / 2 + _PAST_LIMIT) > 0.05:
                past.append(joint.name)
    if not past:
        return []
    return [
        Input.JOINTS_PAST_LIMITS(
            f"In {source}, {', '.join(past)} went far past the URDF's limits",
            'check that both have the same zeros, directions and unit',
        )
    ]
