"""How widely the arm has moved, axis by axis."""

from __future__ import annotations

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

NAMES = ('move x', 'move y', 'move z', 'turn x', 'turn y', 'turn z')
#: The spans, in metres and radians, that fill a bar; a wider motion is better still.
AMPLE = np.repeat([0.1, np.radians(40.0)], 3)


def spans(base_from_effector: Array) -> Array:
    """From end to end (6,), how far the poses (n, 4, 4) move along and turn about the first one's axes."""
    if not len(base_from_effector):
        return np.zeros(6)
    return np.ptp(rigid.step_between(np.eye(4), rigid.invert(base_from_effector[0]) @ base_from_effector), axis=0)


def coverage(base_from_effector: Array) -> Array:
    """The spans (6,) as shares of an ample motion, from 0 to 1."""
    return np.minimum(spans(base_from_effector) / AMPLE, 1.0)
