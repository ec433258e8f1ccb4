"""Where the error bars come from, and what would narrow them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from handeye_ros.initialize.advice import direction_name
from handeye_ros.model.rigid import Array

#: Turns that swing a direction by this many radians (RMS) show the position along it about as well as any do.
_AMPLE_SWING = np.radians(15.0)
_REMEDIES = {
    'pixels': 'the images are the main source, so come closer to a well-lit, textured scene',
    'robot': "the arm's own error is the main source, so record over more of its work space, or correct its model",
    'timing': "the images' timing is the main source, so move slower, or pause at each pose",
    'lens': 'the lens is the main source, so calibrate its intrinsics, or turn further and fill the image with texture',
}
_REMEDIES_FOR_POSES = {
    'pixels': "the noise of the camera's poses is the main source, so add poses with larger turns, closer to the scene",
    'motion': "the motion hardly tests the marker's stated size, so take poses both near it and far from it",
}


def shares(errors: Mapping[str, Array], turns: Array, direction: Array) -> dict[str, float]:
    """The shares of pixels, robot, timing, lens and motion in the variance along a direction (6,) of the mount.

    `errors` holds, for each of the first four, what its independent causes add to the error of the mount (6, k).
    `turns` (n, 3, 3) are the parent frame's rotations in the scene. Motion's share is the part of the bound that ample
    turns would take away.
    """
    variances = {name: float(((direction @ each) ** 2).sum()) for name, each in errors.items()}
    along = direction[:3] + direction[3:]
    swing = float(np.sqrt((turns @ along).var(axis=0).sum()))
    motion, total = max(1 - swing / _AMPLE_SWING, 0.0), max(sum(variances.values()), 1e-300)
    return {name: (1 - motion) * variance / total for name, variance in variances.items()} | {'motion': motion}


def limiting_direction(covariance: Array, tolerances: tuple[float, float]) -> Array:
    """The direction (6,), of translation or of rotation, whose bound is largest against its tolerance."""
    spectra = [np.linalg.eigh(covariance[k : k + 3, k : k + 3] / tolerances[k // 3] ** 2) for k in (0, 3)]
    half = int(spectra[1][0][-1] > spectra[0][0][-1])
    return np.roll(np.append(spectra[half][1][:, -1], np.zeros(3)), 3 * half)


def remedy(budget: Mapping[str, float] | None, direction: Array, from_poses: bool = False) -> str:
    """The largest source and what to do about it, as the end of a sentence."""
    largest = max(budget, key=budget.__getitem__) if budget else 'motion'
    if from_poses and budget and largest in _REMEDIES_FOR_POSES:
        return _REMEDIES_FOR_POSES[largest]
    if largest != 'motion':
        return _REMEDIES[largest]
    along = direction[:3] + direction[3:]
    axes = ' and '.join(name for name, share in zip('xyz', np.abs(along), strict=True) if share < np.abs(along).max())
    return f'the motion is the main source, as it hardly swings {direction_name(along)}, so turn further about {axes}'
