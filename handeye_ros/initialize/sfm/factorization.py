"""Christy and Horaud's reconstruction: perspective as the limit of affine factorizations.

A point at depth z (1 + e), where z is the depth of the points' centroid, would under weak perspective appear at its
position times (1 + e). Starting from e = 0, each affine factorization gives a shape and motion, and those a better e.
"""

from __future__ import annotations

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: An affine reconstruction needs three views and four points to become Euclidean.
MIN_VIEWS, MIN_POINTS = 3, 4
#: The iteration ends when no relative depth changes by more than this, or after this many rounds.
SETTLED, MOST_ROUNDS = 1e-10, 200
#: Views whose third singular value is below this share of the first show no depth.
NO_DEPTH = 1e-7


def factorize(normalised: Array, rounds: int = MOST_ROUNDS) -> list[tuple[Array, Array]]:
    """Reconstructions from undistorted positions (views, points, 2) on the plane z = 1, each point in every view.

    Returns world_from_camera (n, 4, 4) and points (p, 3) for the shape and its mirror image, where each converges
    in front of the cameras: the one that reprojects better first, and none on failure. The world is the first
    camera, and the unit is the depth of the points' centroid in it.
    """
    views, points = normalised.shape[:2]
    if views < MIN_VIEWS or points < MIN_POINTS or not np.isfinite(normalised).all():
        return []
    # Turning each view toward the points makes weak perspective as good as paraperspective.
    rays = np.concatenate([normalised, np.ones((views, points, 1))], axis=2)
    aimed_from_camera = _aim((rays / np.linalg.norm(rays, axis=2, keepdims=True)).mean(axis=1))
    rays = rays @ np.swapaxes(aimed_from_camera, 1, 2)
    if rays[..., 2].min() <= 0:
        return []
    found = []
    for mirrored in (False, True):
        if (branch := _iterate(rays[..., :2] / rays[..., 2:], mirrored, rounds)) is None:
            continue
        camera_from_world = rigid.make(np.swapaxes(aimed_from_camera, 1, 2), np.zeros(3)) @ branch[0]
        seen = rigid.apply(camera_from_world[:, None], branch[1])
        if seen[..., 2].min() > 0:
            unit = seen[0, :, 2].mean()
            poses = rigid.scaled(camera_from_world[0] @ rigid.invert(camera_from_world), 1.0 / unit)
            found.append((float(np.sum((seen[..., :2] / seen[..., 2:] - normalised) ** 2)), poses, seen[0] / unit))
    return [(poses, shape) for _, poses, shape in sorted(found, key=lambda candidate: candidate[0])]


def _aim(directions: Array) -> Array:
    """Rotations (n, 3, 3) that take the directions (n, 3) to the optical axis."""
    halfway = directions / np.linalg.norm(directions, axis=1, keepdims=True) + [0.0, 0.0, 1.0]
    return rigid.from_quaternion(np.zeros(3), halfway[:, [1, 0, 2, 2]] * [1.0, -1.0, 0.0, 1.0])[:, :3, :3]


def _iterate(image: Array, mirrored: bool, rounds: int) -> tuple[Array, Array] | None:
    """camera_from_world (n, 4, 4) and points (p, 3), following one of the first round's two mirror images."""
    depths = np.zeros(image.shape[:2])
    for number in range(rounds):
        corrected = image * (1.0 + depths[..., None])
        centres = corrected.mean(axis=1)
        if (affine := _weak_perspective(corrected - centres[:, None])) is None:
            return None
        rotations, distances, shape = affine
        before, depths = depths, rotations[:, 2] @ shape.T / distances[:, None]
        if mirrored if number == 0 else np.sum(depths * before) < 0:
            rotations, shape, depths = rotations * [[-1.0], [-1.0], [1.0]], -shape, -depths
        if np.abs(depths - before).max() < SETTLED:
            break
    return rigid.make(rotations, np.column_stack([centres, np.ones(len(image))]) * distances[:, None]), shape


def _weak_perspective(centred: Array) -> tuple[Array, Array, Array] | None:
    """Rotations (n, 3, 3), distances (n,) and a shape (p, 3) from centred positions (n, p, 2), up to a mirror."""
    measurements = np.swapaxes(centred, 1, 2).reshape(-1, centred.shape[1])
    left, values, right = np.linalg.svd(measurements, full_matrices=False)
    if values[2] <= NO_DEPTH * values[0]:
        return None
    across, down = left[0::2, :3], left[1::2, :3]
    rows, columns = np.triu_indices(3)

    def products(first: Array, second: Array) -> Array:
        return first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]

    # The metric in which each view's two rows are as long as each other, and at right angles.
    constraints = np.vstack([products(across, across) - products(down, down), 2.0 * products(across, down)])
    metric = np.zeros((3, 3))
    metric[rows, columns] = np.linalg.svd(constraints, full_matrices=False)[2][-1]
    lengths, axes = np.linalg.eigh(metric + metric.T)
    # Early rounds, far from affine, can give a metric that is not positive; later ones mend it.
    lengths = np.sqrt(np.maximum(np.abs(lengths), NO_DEPTH**2))
    across, down = across @ axes * lengths, down @ axes * lengths
    distances = np.sqrt(2.0 / np.sum(across**2 + down**2, axis=1))
    across, down = across * distances[:, None], down * distances[:, None]
    rotations = rigid.nearest_rotation(np.stack([across, down, np.cross(across, down)], axis=1))
    return rotations, distances, (right[:3].T * values[:3]) @ axes / lengths
