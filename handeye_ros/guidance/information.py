"""How much a set of robot poses tells about the mount: the information matrix of the calibration, a view at a time.

A view compares two camera poses: the one from the robot and the mount, and the one from the reconstruction. The 13
unknowns are the mount (6), where the reconstruction lies in the scene frame (6), and the logarithm of its scale.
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


@dataclass(frozen=True, eq=False)
class Views:
    """Robot poses, each with the derivatives of its six whitened residuals by the unknowns."""

    poses: Array  # (n, 4, 4) base_from_effector
    slopes: Array  # (n, 6, 13)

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
    slopes = np.zeros((len(cameras), 6, 13))
    slopes[:, :3, :3] = slopes[:, 3:, 3:6] = scene_from_parent(base_from_effector, layout.eye_in_hand)[:, :3, :3]
    slopes[:, :, 6:12] = _carried(lever)
    slopes[:, :3, 12] = lever
    effector = base_from_effector[:, :3, 3] if layout.eye_in_hand else np.zeros(3)
    robot = _carried(cameras[:, :3, 3] - effector) * np.repeat(layout.robot_noise, 3)
    noise = robot @ np.swapaxes(robot, 1, 2) + _resection_covariance(layout, cameras)
    return Views(base_from_effector, np.linalg.solve(np.linalg.cholesky(noise), slopes))


def independence(poses: Array) -> Array:
    """How much (n,) each pose (n, 4, 4) counts: 1 if it stands alone, 1/k among k that are alike."""
    return 1 / _likeness(poses, poses).sum(axis=1)


def covariance(layout: Layout, views: Views) -> Array:
    """The covariance (13, 13) of the unknowns. What the views leave open keeps a free direction's variance."""
    free = [FREE_TRANSLATION_VARIANCE] * 3 + [FREE_ROTATION_VARIANCE] * 3
    prior = np.array([*free, *100 * np.array(free), _KNOWN_SCALE_VARIANCE if layout.metric else 1.0])
    rows = (views.slopes * np.sqrt(independence(views.poses))[:, None, None]).reshape(-1, 13)
    return np.linalg.inv(rows.T @ rows + np.diag(1 / prior))


def costs_after(layout: Layout, taken: Views, candidates: Views, weights: Array) -> Array:
    """The mount's variances, summed with weights (6,), if each one of the candidates were taken too (k,)."""
    before = covariance(layout, taken)
    novelty = np.maximum(1 - _likeness(candidates.poses, taken.poses) @ independence(taken.poses), _LEAST_NOVELTY)
    slopes = candidates.slopes * np.sqrt(novelty)[:, None, None]
    spread = slopes @ before
    gain = np.linalg.solve(np.eye(6) + spread @ np.swapaxes(slopes, 1, 2), spread[:, :, :6])
    return (np.diag(before)[:6] - (spread[:, :, :6] * gain).sum(axis=1)) @ weights


def _carried(lever: Array) -> Array:
    """How a step of a body (n, 6, 6) moves a camera that is `lever` (n, 3) from the centre of its turn."""
    carried = np.tile(np.eye(6), (len(lever), 1, 1))
    carried[:, :3, 3:] = -rigid.skew(lever)
    return carried


def _resection_covariance(layout: Layout, cameras: Array) -> Array:
    """How well (n, 6, 6) the points fix each camera's pose (n, 4, 4)."""
    offsets = layout.points - cameras[:, None, :3, 3]
    distances = np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 1e-3)
    bearings = offsets / distances
    worth = np.where(layout.off_centre(cameras, layout.points) < 1, 1.0, _UNSEEN_WORTH)[..., None]
    worth *= _POINTS_WORTH / len(layout.points) * (layout.lens.focal / layout.pixel_noise) ** 2

    def across(weights: Array) -> Array:
        return weights.sum(axis=1)[..., None] * np.eye(3) - np.swapaxes(bearings * weights, 1, 2) @ bearings

    coupling = -rigid.skew((worth * bearings / distances).sum(axis=1))
    information = np.block([[across(worth / distances**2), coupling], [-coupling, across(worth)]])
    return np.linalg.inv(information + np.eye(6))


def _likeness(first: Array, second: Array) -> Array:
    """From 1 for the same pose to 0 for poses far apart (n, m)."""
    origin = first[:1, :3, 3].sum(axis=0)
    a, b = (
        np.hstack([(poses[:, :3, 3] - origin) / _ALIKE[0], poses[:, :3, :3].reshape(-1, 9) / (2**0.5 * _ALIKE[1])])
        for poses in (first, second)
    )
    return np.exp(a @ b.T - (a * a).sum(axis=1)[:, None] / 2 - (b * b).sum(axis=1) / 2)
