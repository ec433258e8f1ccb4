"""The five methods that the paper compares, as published: no outliers rejected, and no partial cases.

Inside, they use the paper's convention: A is the camera's motion, B the effector's, X camera_from_effector.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from handeye_ros.initialize import closed_forms
from handeye_ros.initialize.motions import Motions
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Tsai and Lenz's unknown, tan(angle / 2), has no value at a half turn. Past this angle the axes are changed.
TSAI_LARGEST_TURN = np.radians(170.0)
#: Past this angle, noise can change the sign of a motion's quaternion.
NEAR_HALF_TURN = np.radians(150.0)


def solve_classic(method: str, motions: Motions) -> tuple[Array, float]:
    """effector_from_camera (4, 4) and the scale by one of 'm1' to 'm5'. All but the last need metric motions."""
    if method == 'm5':
        camera_from_effector, scale = _linear_with_scale(motions)
        return rigid.invert(camera_from_effector), scale
    return rigid.invert(_METRIC[method](motions)), 1.0


def _linear_rotation(motions: Motions) -> Array:
    return closed_forms.rotation_from_null_vector(closed_forms.kronecker_null_space(motions)[0]).T


def _with_translation(motions: Motions, rotation: Array) -> Array:
    """X for a given rotation: (Ra - I) tx = Rx tb - ta [tsai2]."""
    shifts = motions.effector[:, :3, 3] @ rotation.T - motions.camera[:, :3, 3]
    return rigid.make(rotation, closed_forms.offset(motions.camera, shifts, np.eye(3)))


def _quaternions(motions: Motions) -> tuple[Array, Array]:
    """The camera's and the effector's quaternions (m, 4), with signs that agree even for half turns."""
    camera, effector = rigid.quaternion(motions.camera), rigid.quaternion(motions.effector)
    doubtful = rigid.angle(motions.effector) > NEAR_HALF_TURN
    if doubtful.any():
        opposed = np.sum(camera[:, :3] * (effector[:, :3] @ _linear_rotation(motions).T), axis=1) < 0
        camera[doubtful & opposed] *= -1.0
    return camera, effector


def _tsai_lenz(motions: Motions) -> Array:
    """M1: least squares for the rotation's Gibbs vector, then for the translation."""
    camera, effector = (quaternion[:, :3] for quaternion in _quaternions(motions))
    rough = _linear_rotation(motions)
    ahead = rough if rigid.angle(rough) > TSAI_LARGEST_TURN else np.eye(3)
    effector = effector @ ahead.T
    gibbs = np.linalg.lstsq(rigid.skew(camera + effector).reshape(-1, 3), (effector - camera).ravel(), rcond=None)[0]
    return _with_translation(motions, rigid.from_quaternion(np.zeros(3), np.append(gibbs, 1.0))[:3, :3] @ ahead)


def _daniilidis(motions: Motions) -> Array:
    """M2: the unit dual quaternion in the two-dimensional null space of the screws' equations."""
    blocks = []
    real = _quaternions(motions)
    dual = [
        (quaternion[:, 3:] * side[:, :3, 3] + np.cross(side[:, :3, 3], quaternion[:, :3])) / 2.0
        for quaternion, side in zip(real, (motions.camera, motions.effector), strict=True)
    ]
    for camera, effector in ([quaternion[:, :3] for quaternion in real], dual):
        blocks.append(np.concatenate([rigid.skew(camera + effector), (camera - effector)[..., None]], axis=2))
    system = np.block([[blocks[0], np.zeros_like(blocks[0])], [blocks[1], blocks[0]]]).reshape(-1, 8)
    null = np.linalg.svd(system, full_matrices=False)[2][-2:]
    # Two mixtures make the real and dual parts orthogonal; the one with the longer real part is the transform.
    values, vectors = np.linalg.eigh(null[:, :4] @ null[:, 4:].T + null[:, 4:] @ null[:, :4].T)
    mixtures = np.sqrt(np.abs(values[::-1]) + 1e-300) * [[1.0, 1.0], [1.0, -1.0]] @ vectors.T @ null
    best = max(mixtures, key=lambda mixture: float(np.linalg.norm(mixture[:4])))
    turn, shift = (best / np.linalg.norm(best[:4])).reshape(2, 4)
    translation = 2.0 * (turn[3] * shift[:3] - shift[3] * turn[:3] + np.cross(turn[:3], shift[:3]))
    return rigid.from_quaternion(translation, turn)


def _horaud_dornaika(motions: Motions) -> Array:
    """M3: one minimisation over the misses of the unit axes and of the translations, in metres, weighted alike."""
    camera, effector = (
        quaternion[:, :3] / (np.linalg.norm(quaternion[:, :3], axis=1, keepdims=True) + 1e-300)
        for quaternion in _quaternions(motions)
    )
    turning = rigid.angle(motions.effector)[:, None] > 1e-6  # a pure translation has no axis
    camera, effector = camera * turning, effector * turning
    start = _with_translation(motions, rigid.nearest_rotation(camera.T @ effector))

    def misses(step: Array) -> Array:
        mount = rigid.perturb(start, step)
        shifts = rigid.apply(motions.camera, mount[:3, 3]) - rigid.apply(mount, motions.effector[:, :3, 3])
        return np.concatenate([camera - effector @ mount[:3, :3].T, shifts]).ravel()

    from scipy import optimize  # a tenth of a second, which only a comparison should pay

    return rigid.perturb(start, optimize.least_squares(misses, np.zeros(6), method='lm').x)


def _linear(motions: Motions) -> Array:
    """M4: the null vector of the Kronecker system, then least squares for the translation."""
    return _with_translation(motions, _linear_rotation(motions))


def _linear_with_scale(motions: Motions) -> tuple[Array, float]:
    """M5: the same rotation, then least squares for the translation and the scale together."""
    rotation = _linear_rotation(motions)
    design = np.concatenate([closed_forms.levers(motions.camera), motions.camera[:, :3, 3:]], axis=2).reshape(-1, 4)
    units = np.linalg.norm(design, axis=0) + 1e-300
    found = np.linalg.lstsq(design / units, (motions.effector[:, :3, 3] @ rotation.T).ravel(), rcond=None)[0] / units
    return rigid.make(rotation, found[:3]), float(found[3])


_METRIC: dict[str, Callable[[Motions], Array]] = {
    'm1': _tsai_lenz,
    'm2': _daniilidis,
    'm3': _horaud_dornaika,
    'm4': _linear,
}
