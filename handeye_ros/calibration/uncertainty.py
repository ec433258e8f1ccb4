"""The mount's covariance: the noise model's, widened wherever the data shows that the model is too hopeful."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from handeye_ros.calibration.observability import widening
from handeye_ros.geometry.rigid import Array


def mount_covariance(modelled: Array, views: int, resampled: Array | None, doubts: Sequence[Array]) -> Array:
    """The covariance (6, 6), from the model's own.

    `resampled` (k, 6) are the mounts found without each of k stretches, and `doubts` are steps (6,) to mounts that
    are as defensible as the one reported.
    """
    # The views' 6 n residuals, less the 13 unknowns of mount, frame and scale, had to give four sigmas.
    covariance = (modelled + modelled.T) / 2 * widening((6 * views - 13) / 4)
    if resampled is not None:
        spread = resampled - resampled.mean(axis=0)
        covariance = _at_least(covariance, (len(spread) - 1) / len(spread) * spread.T @ spread)
    return covariance + sum(np.outer(step, step) for step in doubts)


def beyond_chance(step: Array, chi_square: float, freedom: int) -> Array:
    """The part of a step that noise does not explain: nothing unless its chi-square is rarer than one in twenty."""
    return step * np.sqrt(max(0.0, 1 - chdtri(freedom, 0.05) / max(chi_square, 1e-9)))


def _at_least(covariance: Array, other: Array) -> Array:
    """The covariance (6, 6), raised to the other one in each direction in which that is the larger."""
    ratios, directions = eigh(other, covariance)
    back = covariance @ directions
    return (back * np.maximum(ratios, 1.0)) @ back.T
