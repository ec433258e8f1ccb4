"""The joint problem to second order around a solution, in which any weighting of the robot is one small solve.

Its unknowns z are the robot's errors, as amounts of the noise model's modes, and then the free shared unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.linalg.lapack import dtrtri

from handeye_ros.calibration.robot_noise import RobotNoise
from handeye_ros.calibration.robot_prior import LENS, SHARED, RobotPrior
from handeye_ros.initialize.sfm.adjust import LOSS_WIDTH, solve_damped
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.normal_equations import NormalEquations, linearise
from handeye_ros.model.lens import REFINABLE
from handeye_ros.model.rigid import Array


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The images' cost, 2 gradient . z + z . hessian . z, where z = 0 means an exact robot and today's estimates."""

    prior: RobotPrior
    visual: NormalEquations
    by_error: Array  # (n, 6, 6) each camera's step for an error of the robot at its view
    by_shared: Array  # (6 n + SHARED, k) the step of the cameras and shared unknowns for the k free ones
    origin: Array  # (6 n + SHARED,) that step at z = 0

    @staticmethod
    def around(bundle: Bundle, prior: RobotPrior) -> LocalModel:
        """The model at a bundle whose sightings are in order of view."""
        return LocalModel.of(linearise(bundle, LOSS_WIDTH, bool(prior.free[LENS].any())), prior)

    @staticmethod
    def of(visual: NormalEquations, prior: RobotPrior) -> LocalModel:
        """The model of images that are already linearised."""
        by_camera, by_shared = prior.jacobians(visual.bundle)
        inverse = np.linalg.inv(by_camera)
        cameras = -(inverse @ by_shared[:, :, prior.free]).reshape(6 * len(inverse), -1)
        origin = np.concatenate([-(inverse @ prior.errors(visual.bundle)[:, :, None]).ravel(), np.zeros(SHARED)])
        return LocalModel(prior, visual, inverse, np.vstack([cameras, np.eye(SHARED)[:, prior.free]]), origin)

    @property
    def modes(self) -> int:
        """How many of the unknowns are the robot's errors."""
        return 6 * len(self.prior.keyframes)

    @cached_property
    def gradient(self) -> Array:
        """The gradient (size,) over z."""
        visual = self.visual
        at_origin = visual.gradient + visual.hessian @ self.origin[: len(visual.gradient)]
        return self._over_unknowns(at_origin[:, None]).ravel()

    @cached_property
    def hessian(self) -> Array:
        """The Hessian (size, size) over z."""
        return self._over_unknowns(self._over_unknowns(self.visual.hessian).T)

    @cached_property
    def shared_columns(self) -> Array:
        """The last k columns (size, k) of the Hessian, which cost far less than all of it."""
        return self._over_unknowns(self.visual.hessian @ self.by_shared[: len(self.visual.hessian)])

    @cached_property
    def disagreement(self) -> tuple[float, int]:
        """What the images' cost rises by when the cameras go where the robot says, and its degrees of freedom."""
        hessian = self.visual.hessian[: self.modes, : self.modes]
        gradient = self.visual.gradient[: self.modes] + hessian @ self.origin[: self.modes]
        gauge = 0 if self.visual.bundle.known_points else 7
        return float(gradient @ solve_damped(hessian, gradient, 1e-11)), self.modes - gauge

    def assumed(self) -> tuple[Array, Array]:
        """The Hessian and gradient of what is assumed of the free shared unknowns."""
        prior = self.prior
        stiffness = prior.stiffness[np.ix_(prior.free, prior.free)]
        return stiffness + 1e-6 * np.eye(len(stiffness)), stiffness @ prior.offsets(self.visual.bundle)[prior.free]

    def posterior(self, noise: RobotNoise | None = None) -> Posterior:
        """The solution under this noise, or the prior's own."""
        noise = noise or self.prior.noise
        hessian, gradient = self.hessian / noise.inflation**2, self.gradient / noise.inflation**2
        stiffness, pull = self.assumed()
        hessian[self.modes :, self.modes :] += stiffness
        gradient[self.modes :] += pull
        diagonal = np.einsum('ii->i', hessian)
        diagonal *= 1 + 1e-12
        diagonal[: self.modes] += 1 / noise.variances()
        factor = cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)
        return Posterior(self, factor, -cho_solve((factor, True), gradient, check_finite=False))

    def step_of(self, unknowns: Array) -> Array:
        """The step (6 n + SHARED,) of cameras and shared unknowns at this z."""
        errors = self.prior.noise.modes @ unknowns[: self.modes].reshape(-1, 6)
        step = self.origin + self.by_shared @ unknowns[self.modes :]
        step[: self.modes] += (self.by_error @ errors[:, :, None]).ravel()
        return step

    def moved(self, step: Array) -> tuple[Bundle, RobotPrior]:
        """The bundle and the prior after a step."""
        return self.visual.moved(step[: REFINABLE - SHARED]), self.prior.moved(step[REFINABLE - SHARED :])

    def _over_unknowns(self, slopes: Array) -> Array:
        """Derivatives (6 n + 8, j) by the cameras and the lens, as derivatives (size, j) by z."""
        by_errors = np.swapaxes(self.by_error, 1, 2) @ slopes[: self.modes].reshape(len(self.by_error), 6, -1)
        by_modes = self.prior.noise.to_modes(by_errors.reshape(self.modes, -1))
        return np.vstack([by_modes, self.by_shared[: len(slopes)].T @ slopes])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Gaussian that a LocalModel gives for its unknowns under one noise."""

    model: LocalModel
    factor: Array  # lower Cholesky factor of the inverse covariance
    mean: Array

    @property
    def shared_step(self) -> Array:
        """The best step (SHARED,) of the shared unknowns."""
        return self.model.by_shared[-SHARED:] @ self.mean[self.model.modes :]

    def shared_covariance(self) -> Array:
        """The covariance (SHARED, SHARED) of the shared unknowns."""
        modes, free = self.model.modes, self.model.by_shared[-SHARED:]
        # The last block of a Cholesky factor is that of the last unknowns with the others integrated out.
        return free @ cho_solve((self.factor[modes:, modes:], True), free.T, check_finite=False)

    def variances(self) -> Array:
        """The variance of each unknown."""
        inverse = dtrtri(self.factor, lower=True)[0]
        return np.einsum('ij,ij->j', inverse, inverse)
