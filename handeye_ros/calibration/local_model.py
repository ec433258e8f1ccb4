"""The joint problem to second order around a solution, in which any weighting of the robot is one small solve.

Its unknowns z are the robot's errors, as amounts of the noise model's modes, and then the free shared unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, cho_solve, cholesky
from scipy.linalg.lapack import dtrtri

from handeye_ros.calibration.robot_noise import RobotNoise
from handeye_ros.calibration.robot_prior import LENS, SHARED, RobotPrior
from handeye_ros.geometry.lens import REFINABLE
from handeye_ros.geometry.rigid import Array
from handeye_ros.sfm.adjust import LOSS_WIDTH, solve_damped
from handeye_ros.sfm.bundle import Bundle
from handeye_ros.sfm.normal_equations import NormalEquations, linearise


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The images' cost, 2 gradient . z + z . hessian . z, where z = 0 means an exact robot and today's estimates."""

    prior: RobotPrior
    visual: NormalEquations
    hessian: Array
    gradient: Array
    to_step: Array  # (6 n + SHARED, size) and
    origin: Array  # (6 n + SHARED,): the step of the cameras and shared unknowns is origin + to_step @ z

    @staticmethod
    def around(bundle: Bundle, prior: RobotPrior) -> LocalModel:
        """The model at a bundle whose sightings are in order of view."""
        return LocalModel.of(linearise(bundle, LOSS_WIDTH, bool(prior.free[LENS].any())), prior)

    @staticmethod
    def of(visual: NormalEquations, prior: RobotPrior) -> LocalModel:
        """The model of images that are already linearised."""
        by_camera, by_shared = prior.jacobians(visual.bundle)
        count, inverse = len(by_camera), np.linalg.inv(by_camera)
        by_modes = (inverse[:, :, None] * prior.noise.modes[:, None, :, None]).reshape(6 * count, -1)
        to_step = block_diag(by_modes, np.eye(SHARED)[:, prior.free])
        to_step[: 6 * count, 6 * count :] = -(inverse @ by_shared[:, :, prior.free]).reshape(6 * count, -1)
        origin = np.concatenate([-(inverse @ prior.errors(visual.bundle)[:, :, None]).ravel(), np.zeros(SHARED)])
        seen = 6 * count + REFINABLE
        hessian = to_step[:seen].T @ visual.hessian @ to_step[:seen]
        gradient = (visual.gradient + visual.hessian @ origin[:seen]) @ to_step[:seen]
        return LocalModel(prior, visual, hessian, gradient, to_step, origin)

    @property
    def modes(self) -> int:
        """How many of the unknowns are the robot's errors."""
        return 6 * len(self.prior.keyframes)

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
        return self.origin + self.to_step @ unknowns

    def moved(self, step: Array) -> tuple[Bundle, RobotPrior]:
        """The bundle and the prior after a step."""
        return self.visual.moved(step[: REFINABLE - SHARED]), self.prior.moved(step[REFINABLE - SHARED :])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Gaussian that a LocalModel gives for its unknowns under one noise."""

    model: LocalModel
    factor: Array  # lower Cholesky factor of the inverse covariance
    mean: Array

    @property
    def shared_step(self) -> Array:
        """The best step (SHARED,) of the shared unknowns."""
        return self.model.to_step[-SHARED:] @ self.mean

    def shared_rows(self) -> Array:
        """The covariance (SHARED, size) between the shared unknowns and z."""
        return cho_solve((self.factor, True), self.model.to_step[-SHARED:].T, check_finite=False).T

    def shared_covariance(self) -> Array:
        """The covariance (SHARED, SHARED) of the shared unknowns."""
        return self.shared_rows() @ self.model.to_step[-SHARED:].T

    def variances(self) -> Array:
        """The variance of each unknown."""
        inverse = dtrtri(self.factor, lower=True)[0]
        return np.einsum('ij,ij->j', inverse, inverse)
