"""How much a set of robot poses tells about the mount: the information matrix of the calibration, a view at a time.

A view compares two camera poses: the one from the robot and the mount, and the one from the reconstruction. The
unknowns are the mount (6), where the reconstruction lies in the scene frame (6), and the logarithm of its scale.
An unknown lens adds the strain that it leaves in the reconstruction (5), the logarithm of the focal length, and the
principal point (2). The offsets of the arm's inner joints come last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.guidance.layout import Layout, scene_from_parent
from handeye_ros.model import rigid
from handeye_ros.model.result import FREE_ROTATION_VARIANCE, FREE_TRANSLATION_VARIANCE
from handeye_ros.model.rigid import Array

#: A view's points are worth this many of known position; more are tracked, but their positions are estimated too.
_POINTS_WORTH = 60
#: A point that has left the view still counts this much, for whatever has come into it.
_UNSEEN_WORTH = 0.1
#: Metres and radians within which two poses share the robot's error, so that the second adds little.
_ALIKE = (0.03, np.radians(6.0))
_LEAST_NOVELTY = 0.05
_KNOWN_SCALE_VARIANCE = 1e-6
#: What is known beforehand: of the strain, of the focal length's logarithm, of the principal point in radians,
#: and of a joint's offset in radians.
_LENS_SIGMA = (1.0,) * 5 + (0.5, 0.05, 0.05)
_OFFSET_SIGMA = np.radians(1.0)
#: The five ways to strain a scene that keep its size.
_STRAINS = np.array([np.diag([1.0, -1.0, 0.0]), np.diag([1.0, 1.0, -2.0]) / 3**0.5, *np.abs(rigid.skew(np.eye(3)))])


@dataclass(frozen=True, eq=False)
class Views:
    """Robot poses, each with the derivatives of its whitened residuals by the unknowns."""

    poses: Array  # (n, 4, 4) base_from_effector
    slopes: Array  # (n, residuals, unknowns)

    def select(self, rows: Array | list[int]) -> Views:
        """The views that a mask or indices pick."""
        return Views(self.poses[rows], self.slopes[rows])

    def joined(self, other: Views) -> Views:
        """These views, then the others."""
        return Views(np.concatenate([self.poses, other.poses]), np.concatenate([self.slopes, other.slopes]))


def views_at(layout: Layout, base_from_effector: Array) -> Views:
    """What a view from each pose (n, 4, 4) would tell."""
    cameras = layout.cameras(base_from_effector)
    lever = cameras[:, :3, 3] - layout.target
    lens = slice(13, 13 + len(_LENS_SIGMA) * layout.lens_unknown)
    slopes = np.zeros((len(cameras), 6, len(_prior(layout))))
    slopes[:, :3, :3] = slopes[:, 3:, 3:6] = scene_from_parent(base_from_effector, layout.eye_in_hand)[:, :3, :3]
    slopes[:, :, 6:12] = _carried(lever)
    slopes[:, :3, 12] = lever
    effector = base_from_effector[:, :3, 3] if layout.eye_in_hand else np.zeros(3)
    robot = _carried(cameras[:, :3, 3] - effector) * np.repeat(layout.robot_noise, 3)
    if layout.arm and layout.offsets_unknown:
        slopes[:, :, lens.stop :] = _by_offsets(layout, base_from_effector, cameras)
    # Of the images' information, the first six rows fix the camera's pose, and the rest is about the lens alone.
    root = np.swapaxes(np.linalg.cholesky(_resection_information(layout, cameras)), 1, 2)
    spread = np.linalg.inv(root[:, :6, :6])
    slopes[:, :, lens] = spread @ root[:, :6, 6:]
    of_lens = np.zeros((len(cameras), root.shape[1] - 6, slopes.shape[2]))
    of_lens[:, :, lens] = root[:, 6:, 6:]
    noise = robot @ np.swapaxes(robot, 1, 2) + spread @ np.swapaxes(spread, 1, 2)
    return Views(base_from_effector, np.hstack([np.linalg.solve(np.linalg.cholesky(noise), slopes), of_lens]))


def independence(poses: Array) -> Array:
    """How much (n,) each pose (n, 4, 4) counts: 1 if it stands alone, 1/k among k that are alike."""
    return 1 / _likeness(poses, poses).sum(axis=1)


def covariance(layout: Layout, views: Views) -> Array:
    """The covariance of the unknowns. What the views leave open keeps a free direction's variance."""
    return np.linalg.inv(_information(views) + layout.earlier + np.diag(1 / _prior(layout)))


def without_scene(layout: Layout, views: Views) -> Array:
    """The information matrix that remains of a recording once its own scene is eliminated."""
    scene = slice(6, 13 + len(_STRAINS) * layout.lens_unknown)
    information = _information(views)
    own = information[scene, scene] + np.diag(1 / _prior(layout)[scene])
    information -= information[:, scene] @ np.linalg.solve(own, information[scene])
    information[scene] = information[:, scene] = 0.0
    return information


def costs_after(layout: Layout, taken: Views, candidates: Views, weights: Array) -> Array:
    """The mount's variances, summed with weights (6,), if each one of the candidates were taken too (k,)."""
    before = covariance(layout, taken)
    novelty = np.maximum(1 - _likeness(candidates.poses, taken.poses) @ independence(taken.poses), _LEAST_NOVELTY)
    slopes = candidates.slopes * np.sqrt(novelty)[:, None, None]
    spread = slopes @ before
    gain = np.linalg.solve(np.eye(slopes.shape[1]) + spread @ np.swapaxes(slopes, 1, 2), spread[:, :, :6])
    return (np.diag(before)[:6] - (spread[:, :, :6] * gain).sum(axis=1)) @ weights


def _carried(lever: Array) -> Array:
    """How a step of a body (n, 6, 6) moves a camera that is `lever` (n, 3) from the centre of its turn."""
    carried = np.tile(np.eye(6), (len(lever), 1, 1))
    carried[:, :3, 3:] = -rigid.skew(lever)
    return carried


def _prior(layout: Layout) -> Array:
    """The variance of each unknown before any view."""
    free = [FREE_TRANSLATION_VARIANCE] * 3 + [FREE_ROTATION_VARIANCE] * 3
    offsets = len(layout.arm.inner) if layout.arm and layout.offsets_unknown else 0
    sigmas = _LENS_SIGMA * layout.lens_unknown + (_OFFSET_SIGMA,) * offsets
    return np.array([*free, *100 * np.array(free), _KNOWN_SCALE_VARIANCE if layout.metric else 1.0, *np.square(sigmas)])


def _information(views: Views) -> Array:
    rows = (views.slopes * np.sqrt(independence(views.poses))[:, None, None]).reshape(-1, views.slopes.shape[2])
    return rows.T @ rows


def _by_offsets(layout: Layout, base_from_effector: Array, cameras: Array) -> Array:
    """How (n, 6, k) the inner joints' offsets move the cameras (n, 4, 4) in the scene frame."""
    assert layout.arm is not None
    steps = layout.arm.jacobian(layout.arm.nearest(base_from_effector)[0])[1][:, :, layout.arm.inner]
    if layout.eye_in_hand:
        return _carried(cameras[:, :3, 3] - base_from_effector[:, :3, 3]) @ steps
    to_effector = np.kron(np.eye(2)[None], np.swapaxes(base_from_effector[:, :3, :3], 1, 2))
    return -_carried(cameras[:, :3, 3]) @ to_effector @ steps


def _resection_information(layout: Layout, cameras: Array) -> Array:
    """What the points tell of each camera's pose (n, 4, 4), and of the lens if it is unknown: (n, 6 or 14, same)."""
    offsets = layout.points - cameras[:, None, :3, 3]
    distances = np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 1e-3)
    bearings = offsets / distances
    worth = np.where(layout.off_centre(cameras, layout.points) < 1, 1.0, _UNSEEN_WORTH)[..., None]
    worth *= _POINTS_WORTH / len(layout.points) * (layout.lens.focal / layout.pixel_noise) ** 2
    # How each unknown moves each point's bearing, as the camera has it: (n, p, unknowns, 3).
    moves = [np.broadcast_to(-np.eye(3), (*offsets.shape, 3)) / distances[..., None], -rigid.skew(bearings)]
    if layout.lens_unknown:
        moves.append(np.einsum('sij,pj->psi', _STRAINS, layout.points - layout.target) / distances[..., None])
        axes = np.swapaxes(cameras[:, None, :3, :3], 2, 3)
        ahead = np.maximum((bearings * axes[:, :, 2]).sum(axis=2), 0.0)
        moves.append(ahead[..., None, None] * axes[:, :, [2, 0, 1]] * [[-1.0], [1.0], [1.0]])
    slopes = np.concatenate(moves, axis=2)
    slopes -= (slopes @ bearings[..., None]) * bearings[:, :, None]
    rows = np.swapaxes(slopes * np.sqrt(worth)[..., None], 1, 2).reshape(
        len(cameras), slopes.shape[2], 3 * len(layout.points)
    )
    return rows @ np.swapaxes(rows, 1, 2) + np.diag([1.0] * 6 + [1e-3] * (slopes.shape[2] - 6))


def _likeness(first: Array, second: Array) -> Array:
    """From 1 for the same pose to 0 for poses far apart (n, m)."""
    origin = first[:1, :3, 3].sum(axis=0)
    a, b = (
        np.hstack([(poses[:, :3, 3] - origin) / _ALIKE[0], poses[:, :3, :3].reshape(-1, 9) / (2**0.5 * _ALIKE[1])])
        for poses in (first, second)
    )
    return np.exp(a @ b.T - (a * a).sum(axis=1)[:, None] / 2 - (b * b).sum(axis=1) / 2)
