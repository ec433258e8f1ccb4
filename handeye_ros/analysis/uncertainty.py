"""The mount's covariance: the noise model's, widened wherever the data shows that the model is too hopeful."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from handeye_ros.initialize.observability import widening
from handeye_ros.model.rigid import Array

#: However many views there are, a work space holds only about this many independent samples of the smooth error.
_SMOOTH_FREEDOM = 12


def mount_covariance(modelled: Array, views: int, resampled: Array | None, doubts: Sequence[Array]) -> Array:
    """The covariance (6, 6), from the model's own.

    `resampled` (6, 6) is the jackknife's, and `doubts` are steps (6,) to mounts that
    are as defensible as the one reported.
    """
    # The views' 6 n residuals, less the 13 unknowns of mount, frame and scale, had to give four sigmas.
    covariance = (modelled + modelled.T) / 2 * widening(min((6 * views - 13) / 4, _SMOOTH_FREEDOM))
    if resampled is not None:
        covariance = _at_least(covariance, resampled)
    return covariance + sum(np.outer(step, step) for step in doubts)


def jackknife(steps: Array, covariances: Array) -> Array:
    """The covariance (6, 6) from the mounts (k, 6) found without each of k stretches, and their own (k, 6, 6).

    A stretch that alone shows some direction leaves a wild mount behind. So each step is scaled by how much of the
    information remains, which with equal stretches is the ordinary jackknife.
    """
    information = np.linalg.inv(covariances)
    whole = information.sum(axis=0) / (len(steps) - 1)
    centre = np.linalg.solve(information.sum(axis=0), np.einsum('kij,kj->i', information, steps))
    scaled = []
    for step, remaining in zip(steps - centre, information, strict=True):
        shares, directions = eigh(remaining, whole)
        scaled.append(directions @ (np.sqrt(np.clip(shares, 0.0, 1.0)) * (step @ whole @ directions)))
    return np.transpose(scaled) @ scaled


def beyond_chance(step: Array, chi_square: float, freedom: int) -> Array:
    """The part of a step that noise does not explain: nothing unless its chi-square is rarer than one in twenty."""
    return step * np.sqrt(max(0.0, 1 - chdtri(freedom, 0.05) / max(chi_square, 1e-9)))


def _at_least(covariance: Array, other: Array) -> Array:
    """The covariance (6, 6), raised to the other one in each direction in which that is the larger."""
    ratios, directions = eigh(other, covariance)
    back = covariance @ directions
    return (back * np.maximum(ratios, 1.0)) @ back.T
