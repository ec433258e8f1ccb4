"""The closed forms of the paper's algebraic analysis, each for any number of motions.

Names in brackets are the paper's equation labels. Rotations are those of effector_from_camera.
"""

from __future__ import annotations

import numpy as np

from handeye_ros.initialize.motions import Motions
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Singular values below this share of the largest are rounding error.
RANK_TOLERANCE = 1e-10


def levers(motions: Array) -> Array:
    """The blocks R - I (m, 3, 3): how far each motion (m, 4, 4) carries a point for each unit of its offset."""
    return motions[:, :3, :3] - np.eye(3)


def turn_spectrum(motions: Array) -> tuple[Array, Array]:
    """How far the motions swing each of three directions (RMS radians, largest first), and those rows (3, 3).

    A direction that does not swing is an axis common to all the motions.
    """
    _, values, directions = np.linalg.svd(levers(motions).reshape(-1, 3), full_matrices=False)
    return values / np.sqrt(len(motions)), directions


def kronecker_null_space(motions: Motions) -> Array:
    """The nine right singular vectors of the stacked I - Rb (x) Ra as matrices (9, 3, 3), best first [pour_svd]."""
    products = np.einsum('mij,mkl->mikjl', motions.effector[:, :3, :3], motions.camera[:, :3, :3])
    stacked = (np.eye(9) - products.reshape(-1, 9, 9)).reshape(-1, 9)
    return np.linalg.svd(stacked, full_matrices=False)[2][::-1].reshape(9, 3, 3)


def rotation_from_null_vector(matrix: Array) -> Array:
    """The rotation that a null vector (3, 3) is a multiple of [la_solution]."""
    return rigid.nearest_rotation(-matrix if np.linalg.det(matrix) < 0 else matrix)


def rotations_from_half_turns(null_space: Array) -> list[Array]:
    """The four rotations to choose from when half turns widen the null space to two or three dimensions.

    Every null vector is then the true rotation times a symmetric matrix, which leaves only signs open.
    """
    left, _, right = np.linalg.svd(null_space[0] + 0.37 * null_space[1])  # any mixture with distinct singular values
    left = left * np.linalg.det(left @ right)
    return [left * signs @ right for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))]


def from_three_translations(effector: Array, camera: Array) -> tuple[Array, float]:
    """Rotation and scale from three independent pure translations, as rows (3, 3) [rx_trans]."""
    crossed = np.cross(np.roll(effector, -1, axis=0), np.roll(effector, -2, axis=0))
    shrunk = camera.T @ crossed / np.linalg.det(effector)  # camera_from_effector, divided by the scale
    return rigid.nearest_rotation(shrunk.T), float(1.0 / np.cbrt(np.linalg.det(shrunk)))


def from_translations(effector: Array, camera: Array) -> tuple[Array, float]:
    """Rotation and scale from two or more pure translations (m, 3) [deux_trans].

    The lengths give the scale. Asking for a proper rotation does the work of the paper's cross product.
    """
    length = np.linalg.norm(camera)
    return rigid.nearest_rotation(effector.T @ camera), float(np.linalg.norm(effector) / length) if length else 1.0


def pivot(motions: Array, directions: Array) -> tuple[Array, Array]:
    """The point (3,) in the span of `directions` (k, 3) that moves least, and how it still moves (m, 3).

    For the camera under pure rotations, this is minus the translation up to scale [pour_mc]. What remains is
    the motions' virtual pure translation: for two planar ones, the paper's (I - R2) t1 - (I - R1) t2, turned
    and scaled alike for robot and camera [two_planar].
    """
    point = offset(motions, -motions[:, :3, 3], directions)
    return point, motions[:, :3, 3] + levers(motions) @ point


def offset(motions: Array, shifts: Array, directions: Array, witness: Array | None = None) -> Array:
    """The least-squares t (3,) in the span of `directions` (k, 3) for which (R - I) t = shifts (m, 3) [dix-huit].

    Noise in R shrinks t. A `witness`, the same turns measured independently, is the instrument that prevents it.
    """
    if not len(directions):
        return np.zeros(3)
    design = (levers(motions) @ directions.T).reshape(-1, len(directions))
    instrument = design if witness is None else (levers(witness) @ directions.T).reshape(design.shape)
    onto = np.linalg.qr(instrument)[0].T
    return np.linalg.lstsq(onto @ design, onto @ shifts.ravel(), rcond=RANK_TOLERANCE)[0] @ directions


def rotations_from_planar_motion(motions: Motions, tilted: bool = False) -> list[Array]:
    """Rotations that map the camera's common axis and virtual translations onto the robot's [plan+trans].

    There are two, for the two senses of the axis, which half turns do not tell apart. `tilted`: the axis
    wobbles, so the offset along it must be kept out of the virtual translations too.
    """
    effector_axes, camera_axes = turn_spectrum(motions.effector)[1], turn_spectrum(motions.camera)[1]
    effector_axes, camera_axes = (axes * np.linalg.det(axes) for axes in (effector_axes, camera_axes))
    effector = pivot(motions.effector, effector_axes[: 2 + tilted])[1] @ effector_axes.T
    camera = pivot(motions.camera, camera_axes[: 2 + tilted])[1] @ camera_axes.T
    rotations = []
    for sense in (np.eye(3), np.diag([1.0, -1.0, -1.0])):
        products = effector.T @ camera @ sense
        heading = np.arctan2(products[1, 0] - products[0, 1], products[0, 0] + products[1, 1])
        rotations.append(effector_axes.T @ rigid.exp([0.0, 0.0, heading]) @ sense @ camera_axes)
    return rotations
