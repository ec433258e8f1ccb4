"""The one model of the error in the poses that a robot reports: a step (n, 6) of the effector at each view.

Part of it is new at every pose (encoders, vibration, interpolation). Part is shared by nearby poses (wrong link
lengths, sag), and does not average away however many views there are: a Gaussian process over the poses, with a long
range and a short one. The data gives each part's size, in translation and in rotation.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Prior

ROBOT_ERROR = 'robot error'
#: Poses this far apart, in metres or in radians, share about half of the smooth error.
_SMOOTH_DISTANCE, _SMOOTH_ANGLE = 0.25, 0.6
#: The range of each part, relative to that.
RANGES = {'independent': 0.0, 'local': 0.25, 'smooth': 1.0}
#: The typical sigma of each part, in metres and radians. Few views cannot tell the parts apart, so they are taken to be
#: in this proportion to within a factor; the whole may be far larger or smaller.
_TYPICAL, _SPREAD = {'translation': 1e-4, 'rotation': 2e-4}, np.log(3.0)


def pose_kernel(base_from_effector: Array, relative_range: float = 1.0, others: Array | None = None) -> Array:
    """The correlation (n, m) of the error between poses (n, 4, 4) and others (m, 4, 4), or themselves: Matern 3/2."""
    ends = base_from_effector, base_from_effector if others is None else others
    # Chords between rotations keep it positive.
    first, second = (rigid.places(poses, _SMOOTH_DISTANCE / _SMOOTH_ANGLE) / _SMOOTH_DISTANCE for poses in ends)
    distance = np.sqrt(3) * cdist(first, second)
    return (1 + distance / relative_range) * np.exp(-distance / relative_range)


def robot_priors(base_from_effector: Array, sigmas: tuple[float, float]) -> dict[str, Prior]:
    """The priors, named as 'smooth rotation', for poses (n, 4, 4). Each starts with these metres or radians."""
    priors, identity = {}, np.eye(len(base_from_effector))
    for part, relative_range in RANGES.items():
        root: Array = identity
        if relative_range:
            root = np.linalg.cholesky(pose_kernel(base_from_effector, relative_range) + 1e-9 * identity)
        for half, (kind, typical) in enumerate(_TYPICAL.items()):
            shape = np.kron(root, np.eye(6)[:, 3 * half : 3 * half + 3])
            priors[f'{part} {kind}'] = Prior(ROBOT_ERROR, shape, sigmas[half], typical, _SPREAD, family=ROBOT_ERROR)
    return priors


def total_sigmas(sigmas: dict[str, float]) -> tuple[float, float]:
    """The sigma of one pose along an axis and about one, in metres and radians."""
    translation, rotation = (np.linalg.norm([sigmas[f'{part} {kind}'] for part in RANGES]) for kind in _TYPICAL)
    return float(translation), float(rotation)


def with_error(base_from_effector: Array, errors: Array) -> Array:
    """The true poses (n, ..., 4, 4), given the reported ones and their errors (n, 6)."""
    return rigid.perturb(base_from_effector, errors.reshape(len(errors), *[1] * (base_from_effector.ndim - 3), 6))
