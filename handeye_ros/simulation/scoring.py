"""How far a result is from the truth."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array


def error_of(result: Result, truth: Array) -> tuple[float, float]:
    """Metres and radians from the true parent_from_camera (4, 4), in what is determined; infinite if it failed."""
    if result.transform is None:
        return math.inf, math.inf
    shift, turn = np.linalg.norm(
        result.unobservable.determined(rigid.step_between(truth, result.transform)).reshape(2, 3), axis=1
    )
    return float(shift), float(turn)
