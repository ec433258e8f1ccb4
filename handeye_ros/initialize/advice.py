"""The sentence that names what a motion leaves undetermined, and the motion that supplies it."""

from __future__ import annotations

import numpy as np

from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array

#: A direction within about 5 degrees of a frame's axis is called by the axis's name.
AXIS_COSINE = 0.996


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


def listed(parts: list[str]) -> str:
    """'a, b and c'."""
    return ' and '.join([', '.join(parts[:-1]), parts[-1]]) if len(parts) > 1 else ''.join(parts)


def advise(free: Unobservable, swung: int, ambiguous: bool = False) -> str:
    """One sentence, or '' if nothing is missing. `swung` is how many directions the turns swing: 0, 2 or 3."""
    if not free:
        return ''
    if ambiguous:
        cause, remedy = 'turned only by half turns', 'add turns of 20 to 90 deg about two different axes'
    elif swung == 0 and len(free.rotation):
        cause, remedy = 'only moved along one line', 'move across that line, and turn about two different axes'
    elif swung == 0:
        cause, remedy = 'hardly turned', 'turn it by 20 deg or more about two different axes'
    elif swung == 2 and len(free.rotation):
        cause, remedy = 'only turned about one fixed line', 'tilt it by 20 deg or more, and move it without turning'
    elif swung == 2:
        cause, remedy = 'turned about one axis only', 'tilt it by 20 deg or more about another axis'
    else:
        cause, remedy = 'only turned about one fixed point', 'also move it 10 cm toward or away from the scene'
    parts = missing_parts(free)
    return (
        f'The robot {cause}, so {listed(parts)} {"are" if len(parts) > 1 else "is"} not determined: '
        f'{remedy}, or supply what you have measured.'
    )
