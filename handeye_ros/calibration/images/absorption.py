"""The mount that serves a program best which takes the robot's poses as they are.

The likeliest mount leaves all of the robot's error with the robot. But part of that error is the same throughout the
work space that was seen, and a slightly other mount takes it up, so that points land nearer to where they are seen.
"""

from __future__ import annotations

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.factors.seen_points import POSES
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import LinearModel
from handeye_ros.unknowns.declaration import ROBOT
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.registry import declared
from handeye_ros.unknowns.scene import SCALE, WORLD

#: The mount may move by about this angle, and by this share of the distance to the scene. More would distort what the
#: motion shows only weakly.
_ABSORBABLE = 0.001


class Absorption:
    """Least squares, in pixels and with all views alike, over the mounts and each scene's place and size."""

    def __init__(self, adjustment: Adjustment, model: LinearModel) -> None:
        equations, count = model.equations, len(adjustment.poses.view)
        self._shapes = {name: adjustment.values[name].shape for name in (MOUNT, WORLD, SCALE)}
        columns = []
        for name, (slopes, items) in adjustment.poses.evaluate(adjustment.values, self._shapes)[1].items():
            spread = np.zeros((count, 6, *self._shapes[name]))
            spread[np.arange(count), :, 0 if items is None else items] = slopes.transpose(2, 0, 1)
            columns.append(spread.reshape(count, 6, -1))
        #: (n, 6, k) how each camera moves with a step, which is laid out as the mounts, the worlds and the scale
        self.by_step = np.concatenate(columns, axis=2)
        self._is_error = np.zeros(model.problem.size)
        for name in {each.name for each in declared() if each.source == ROBOT and not each.applied} & {
            *model.problem.columns
        }:
            self._is_error[model.problem.columns[name]] = 1.0
        self._chain = equations.chain[equations.places[POSES]]
        self._roots = _pixel_metric(adjustment, model)

        mounts = model.priors[MOUNT].shape
        sizes = np.tile(_ABSORBABLE * np.repeat([adjustment.typical_depth(), 1.0], 3), len(adjustment.cameras))
        sizes = np.minimum(sizes / np.maximum(np.linalg.norm(mounts, axis=0), 1e-12), 1.0)
        # A scale that depth, a board or a baseline gave is not the scene's to change.
        measured = adjustment.depths or any(camera.first_from_camera is not None for camera in adjustment.cameras)
        self._basis = np.diag(np.append(np.ones(self.by_step.shape[2] - 1), 0.0 if measured else 1.0))
        self._basis[: len(mounts), : len(mounts)] = mounts * sizes
        self._design = self._roots @ self.by_step @ self._basis

    def typical_miss(self, unknowns: Array) -> float:
        """The pixels by which the robot's error, by the unknowns (size,), moves the median view's points."""
        errors = (self._chain @ (unknowns * self._is_error)).reshape(-1, 6, 1)
        return float(np.median(np.linalg.norm(self._roots @ errors, axis=1)))

    def step(self, unknowns: Array, views: Array) -> Array:
        """The step (k,) that takes up most of the robot's error, by the unknowns (size,), in these sights (s,)."""
        errors = self._chain @ (unknowns * self._is_error)
        return self._gain(errors, views) @ errors

    def _gain(self, errors: Array, views: Array) -> Array:
        """The matrix (k, 6 n) from the cameras' errors to the step. What it leaves of them sets their weight."""
        count, design = len(views), self._design * views[:, None, None]
        weighted = (self._roots.transpose(0, 2, 1) @ design).reshape(6 * count, -1).T
        normal, identity = np.einsum('nai,naj->ij', design, design), np.eye(len(self._basis))
        free = np.linalg.solve(normal + 1e-9 * identity, weighted @ errors)
        left = ((self._roots @ errors.reshape(count, 6, 1))[..., 0] - design @ free)[views]
        return self._basis @ np.linalg.solve(normal + (np.mean(left**2) + 1e-9) * identity, weighted)

    def blocks(self, step: Array) -> dict[str, Array]:
        """A step (k,) by block."""
        parts = np.split(step, np.cumsum([np.prod(shape) for shape in self._shapes.values()])[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}


def _pixel_metric(adjustment: Adjustment, model: LinearModel) -> Array:
    """Matrices (n, 6, 6) that take a camera's step to the RMS shift of its points.

    A point counts by the views that it ties, and by its nearness: the near ones are those that the arm works on.
    """
    table, count = adjustment.observations, len(adjustment.poses.view)
    parts = zip(adjustment.reprojections, model.equations.terms, strict=False)
    slopes = np.concatenate([t.jacobians[POSES].slopes * f.observations.sigma / t.weights for f, t in parts], axis=2)
    nearness = np.linalg.norm(slopes[:, :3], axis=(0, 1)) / np.linalg.norm(slopes[:, 3:], axis=(0, 1)).clip(1e-9)
    ties = np.maximum(np.bincount(table.point)[table.point] - 1.0, 1.0)
    ties *= (np.minimum(nearness, np.quantile(nearness, 0.9)) + 1e-6) ** 2
    rows = (slopes * np.sqrt(ties / np.bincount(table.view, ties)[table.view])).transpose(2, 0, 1)
    order = np.argsort(adjustment.sight, kind='stable')
    by_sight = np.split(rows[order], np.searchsorted(adjustment.sight[order], np.arange(1, count)))
    squares = np.array([part.reshape(-1, 6).T @ part.reshape(-1, 6) for part in by_sight])
    return np.linalg.cholesky(squares + 1e-6 * np.eye(6)).transpose(0, 2, 1)
