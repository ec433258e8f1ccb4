"""The sentence that names what a motion leaves undetermined, and the motion that supplies it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array

#: A direction within about 5 degrees of a frame's axis is called by the axis's name.
AXIS_COSINE = 0.996
#: A robot made a motion, though noise may hide it, if it turns by this many radians or travels this many metres, and
#: that is at least this share of its largest motion of the kind.
REAL_TURN, REAL_TRAVEL, REAL_SHARE = np.radians(1.5), 0.01, 0.05


def direction_name(direction: Array) -> str:
    """'z' for a unit vector (3,) along an axis, else its components."""
    nearest = int(np.argmax(np.abs(direction)))
    if abs(direction[nearest]) > AXIS_COSINE:
        return 'xyz'[nearest]
    return '({:.2f}, {:.2f}, {:.2f})'.format(*np.round(direction * np.sign(direction[nearest]), 2) + 0.0)


def missing_parts(free: Unobservable) -> list[str]:
    """Names of the undetermined parts, with directions in the parent frame."""
    parts = []
    for name, directions in (('the translation along', free.translation), ('the rotation about', free.rotation)):
        if len(directions) == 3:
            parts.append(name.rsplit(' ', 1)[0])
        elif len(directions):
            parts.append(f'{name} {" and ".join(direction_name(direction) for direction in directions)}')
    return [*parts, 'the scale'] if free.scale else parts


@dataclass(frozen=True, eq=False)
class Extent:
    """How far the robot moved between poses, and how far the camera disagrees: RMS radians and metres."""

    swings: Array  # (3,) of three directions, largest first
    swung: int  # how many of them count: 0, 2 or 3
    travel: float
    departure: float  # the part of the travel that no turn about a fixed point explains
    half_turns: bool  # they let several rotations fit
    rotation_noise: float
    translation_noise: float


def advise(free: Unobservable, extent: Extent) -> Finding | None:
    """None if nothing is missing."""
    if not free:
        return None
    parts = missing_parts(free)
    cause, remedy = _hidden_motion(free, extent) or _missing_motion(free, extent)
    cause = f'The robot {cause}, so {listed(parts)} {"are" if len(parts) > 1 else "is"} not determined'
    return Solving.UNDETERMINED(cause, f'{remedy}, or supply what you have measured')


def _hidden_motion(free: Unobservable, extent: Extent) -> tuple[str, str] | None:
    """The cause and the remedy, if the robot made the motion that is needed, but too little of it for the noise."""
    causes, remedies = [], []
    swing = extent.swings[min(extent.swung, 2)]
    if extent.swung < 3 and swing > max(REAL_TURN, REAL_SHARE * extent.swings[0]):
        about = ' about a second axis' if extent.swung else ''
        causes.append(f'turned{about} by only {np.degrees(swing):.1f} deg')
        remedies.append(f'turn it much further{about or " about two different axes"}')
    if free.scale and extent.departure > max(REAL_TRAVEL, REAL_SHARE * extent.travel):
        if extent.swung < 3 and not causes:
            causes.append('turned about one axis only' if extent.swung else 'hardly turned')
            remedies.append('turn it by 20 deg or more about two different axes')
        causes.append(f'travelled only {1e3 * extent.departure:.0f} mm')
        remedies.append('move it much further in a straight line')
    elif free.scale and causes:
        remedies.append('move it 10 cm without turning')
    if extent.half_turns or not causes:
        return None
    noise = f'{1e3 * extent.translation_noise:.0f} mm and {np.degrees(extent.rotation_noise):.1f} deg'
    return (
        f'{" and ".join(causes)}, against noise of {noise} between it and the camera',
        f'{listed(remedies)}, reduce the noise',
    )


def _missing_motion(free: Unobservable, extent: Extent) -> tuple[str, str]:
    if extent.half_turns:
        return 'turned only by half turns', 'add turns of 20 to 90 deg about two different axes'
    if extent.swung == 0 and len(free.rotation):
        return 'only moved along one line', 'move across that line, and turn about two different axes'
    if extent.swung == 0:
        return 'hardly turned', 'turn it by 20 deg or more about two different axes'
    if extent.swung == 2 and (len(free.rotation) or free.scale):
        return 'only turned about one fixed line', 'tilt it by 20 deg or more, and move it without turning'
    if extent.swung == 2:
        return 'turned about one axis only', 'tilt it by 20 deg or more about another axis'
    if not free.scale:
        return 'turned too little to tell between two rotations', 'turn it further about two different axes'
    return 'only turned about one fixed point', 'also move it 10 cm toward or away from the scene'
