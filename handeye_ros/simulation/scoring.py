"""How far a result is from the truth."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.geometry import rigid
from handeye_ros.geometry.rigid import Array
from handeye_ros.result import Result


def error_of(result: Result, truth: Array) -> tuple[float, float]:
    """Metres and radians from the true parent_from_camera (4, 4), in what is determined; infinite if it failed."""
    if result.transform is None:
        return math.inf, math.inf
    step, free = rigid.step_between(truth, result.transform), result.unobservable
    shift, turn = (
        part - part @ axes.T @ axes for part, axes in ((step[:3], free.translation), (step[3:], free.rotation))
    )
    return float(np.linalg.norm(shift)), float(np.linalg.norm(turn))
