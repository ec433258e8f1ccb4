"""The mount's covariance: the noise model's, widened wherever the data shows that the model is too hopeful."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.observability import widening
from handeye_ros.calibration.robot_prior import MOUNT
from handeye_ros.calibration.validation import Predictive, Validation
from handeye_ros.geometry.rigid import Array

#: A chi-square with six degrees of freedom passes this once in twenty times.
_UNSURPRISING = 12.6


def mount_covariance(model: LocalModel, exact: Predictive, validation: Validation | None, doubts: list[Array]) -> Array:
    """The covariance (6, 6). `doubts` are steps (6,) to mounts that are as defensible as the one reported."""
    covariance = model.posterior().shared_covariance()[MOUNT, MOUNT]
    covariance = (covariance + covariance.T) / 2 * widening((model.modes - 13) / 4)
    if validation is not None:
        spread = validation.mount_steps - validation.mount_steps.mean(axis=0)
        covariance = at_least(covariance, (len(spread) - 1) / len(spread) * spread.T @ spread)
    # Where an exact robot wants a mount that noise cannot explain, the truth may lie anywhere between the two.
    excess = max(0.0, 1 - _UNSURPRISING / max(exact.surprise, 1e-9))
    return covariance + sum(np.outer(step, step) for step in [np.sqrt(excess) * exact.pull / 2, *doubts])


def at_least(covariance: Array, other: Array) -> Array:
    """The covariance (6, 6), raised to the other one in each direction in which that is the larger."""
    ratios, directions = eigh(other, covariance)
    back = covariance @ directions
    return (back * np.maximum(ratios, 1.0)) @ back.T
