"""Checking a model on views whose robot poses took no part in it."""

from __future__ import annotations

import numpy as np

from handeye_ros.calibration.images.absorption import Absorption
from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.factors.seen_points import POSES
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import HeldOut
from handeye_ros.optimize.linear_model import Fit, LinearModel
from handeye_ros.unknowns.registry import unapplied

#: Each recording is cut into this many folds of consecutive views, and each is held out in turn.
FOLDS = 8
#: Fewer views than this leave too few to fit when one is held out.
MIN_VIEWS = 5


class Validation:
    """A fold's cameras are cut loose from the robot and the rest is solved again, to first order.

    Its observations are then predicted through the robot's poses and the mount alone, as a program that uses the
    result would predict them.
    """

    def __init__(self, adjustment: Adjustment, model: LinearModel) -> None:
        self._model, clock = model, adjustment.clock
        sizes = np.bincount(clock)[clock]
        of_view = (np.arange(len(clock)) - np.searchsorted(clock, clock)) * np.minimum(FOLDS, sizes) // sizes
        self._fold = np.where(adjustment.poses.still, -1, of_view[adjustment.poses.view])  # of each sight
        first = model.equations.places[POSES].start
        self._columns = [
            first + (6 * np.flatnonzero(self._fold == fold)[:, None] + np.arange(6)).ravel()
            for fold in range(self._fold.max() + 1)
        ]
        table, folds = adjustment.observations, len(self._columns) + 1
        cell = table.point * folds + self._fold[adjustment.sight] + 1
        elsewhere = np.bincount(table.point)[table.point] - np.bincount(cell)[cell]
        self._predictable = ((elsewhere >= 2) | adjustment.board) & (self._fold[adjustment.sight] >= 0)
        self._view = table.view[self._predictable]
        self._factors = adjustment.reprojections

    @property
    def possible(self) -> bool:
        """Whether there are enough views."""
        return len(np.unique(self._view)) >= MIN_VIEWS

    def of(self, fit: Fit, absorption: Absorption | None = None) -> HeldOut:
        """The held-out errors of a fit of this model."""
        model, equations, problem = self._model, self._model.equations, self._model.problem
        loose = np.zeros((len(equations.gradient), len(self._columns)))
        for fold, columns in enumerate(self._columns):
            loose[columns, fold] = fit.regress(model.root[:, columns])[0]
        unknowns = fit.estimate(model.data[:, None] - model.root @ loose)
        means = problem.from_means()[:, None]
        points = equations.point_steps(equations.chain @ (unknowns - means) + loose)
        exact = unknowns.copy()
        for name in unapplied() & problem.columns.keys():
            exact[problem.columns[name]] = 0.0
        direct = equations.chain @ (exact - means)
        for fold in range(len(self._columns) if absorption else 0):
            assert absorption is not None
            step = absorption.step(unknowns[:, fold], self._fold != fold)
            direct[equations.places[POSES], fold] += (absorption.by_step @ step).ravel()
        lengths = self._lengths(direct, points)[self._predictable]
        by_view = map(np.sort, np.split(lengths, np.flatnonzero(np.diff(self._view)) + 1))
        errors = [np.sqrt(np.mean(np.minimum(each, each[int(0.9 * (len(each) - 1))]) ** 2)) for each in by_view]
        return HeldOut(np.array(errors) + 1e-9)

    def scatter(self, fit: Fit, outputs: Array) -> tuple[Array, Array]:
        """How far outputs (k, size) @ unknowns move without each fold (folds, k), and the covariance of that."""
        gain, steps, covariances = fit.gain(outputs), [], []
        for columns in self._columns:
            amounts, _, information = fit.regress(self._model.root[:, columns])
            effect = gain @ self._model.root[:, columns]
            steps.append(-effect @ amounts)
            covariances.append(effect @ np.linalg.solve(information, effect.T))
        return np.array(steps), np.array(covariances)

    def _lengths(self, direct: Array, points: Array) -> Array:
        """Each observation's residual (m,) in pixels, after its own fold's steps (direct, folds) and (folds, p, 3)."""
        equations, found = self._model.equations, []
        for factor, terms in zip(self._factors, equations.terms, strict=False):
            fold, residuals = self._fold[factor.observations.view], terms.residuals.copy()
            for name, (slopes, items) in terms.jacobians.items():
                steps = direct[equations.places[name]].reshape(-1, slopes.shape[1], direct.shape[1])
                residuals += np.einsum('akm,mk->am', slopes, steps[0 * fold if items is None else items, :, fold])
            if terms.by_point:
                residuals += np.einsum('akm,mk->am', terms.by_point.slopes, points[fold, terms.by_point.items])
            found.append(np.hypot(*residuals) * factor.observations.sigma / terms.weights)
        return np.concatenate(found)
