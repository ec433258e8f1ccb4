"""The other way to weigh the robot: take its poses as exact, as the user's programs will.

That mount predicts the images best, because it hides some of the robot's error. The likeliest mount is nearer the
truth when the noise model is right. So it is used only where the data contradicts that model, and held-out views
do not speak against it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.robot_prior import LENS, SHARED, TIME, RobotPrior
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.normal_equations import linearise
from handeye_ros.model.rigid import Array

#: Hiding the robot's error may move the mount by about this angle, and by this share of the distance to the scene;
#: more would distort what the motion shows only weakly. The other two values allow no move, and any.
ABSORBABLE, NOTHING, ANYTHING = 0.0025, 1e-8, 1.0
#: The sightings are already clean, so no loss need be robust.
_NO_LOSS = 1e3


@dataclass(frozen=True, eq=False)
class ExactRobot:
    """The images' cost as a function of the mount (and a board's place), in units of its own scatter."""

    model: LocalModel
    hessian: Array
    gradient: Array
    variance: float  # that scatter, as a multiple of the sightings' own

    @staticmethod
    def around(bundle: Bundle, prior: RobotPrior) -> ExactRobot:
        """The cost near a solution. Lens and time offset stay as they are."""
        model = LocalModel.of(linearise(_balanced(bundle), _NO_LOSS), prior.holding(LENS).holding(TIME))
        hessian, gradient = model.shared_columns[model.modes :], model.gradient[model.modes :]
        disagreement, freedom = model.disagreement
        left = disagreement - gradient @ np.linalg.lstsq(hessian, gradient, rcond=1e-12)[0]
        variance, (stiffness, pull) = max(float(left) / max(freedom - len(gradient), 1), 1.0), model.assumed()
        return ExactRobot(model, hessian / variance + stiffness, gradient / variance + pull, variance)

    def step(self, likeliest: Array, absorbable: float) -> Array:
        """The best step (6 n + SHARED,) whose mount stays near the likeliest step (6,) of the mount."""
        reach = absorbable * np.repeat([self.model.visual.bundle.typical_depth() * self.model.prior.scale, 1.0], 3)
        hessian, gradient = self.hessian.copy(), self.gradient.copy()
        hessian[:6, :6] += np.diag(reach**-2.0)
        gradient[:6] -= likeliest / reach**2
        return self.model.step_of(np.append(np.zeros(self.model.modes), -np.linalg.solve(hessian, gradient)))

    def pull(self, likeliest: Array) -> tuple[Array, float]:
        """The step (6,) on from the likeliest mount that an exact robot asks for, and its chi-square.

        The chi-square is against the scatter that the noise model expects of the exact robot's mount.
        """
        model, inverse = self.model, np.linalg.inv(self.hessian)[:6]
        noise, pull = model.prior.noise, -inverse @ self.gradient - likeliest
        by_robot = inverse @ model.shared_columns[: model.modes].T / self.variance
        scatter = by_robot * noise.variances() @ by_robot.T + inverse[:, :6] * noise.inflation**2 / self.variance
        return pull, float(pull @ np.linalg.solve(scatter, pull))


def stepped(prior: RobotPrior, step: Array) -> RobotPrior:
    """The prior after the shared part of a step, which may have been found for other views."""
    return prior.moved(step[LENS.stop - SHARED :])


def _balanced(bundle: Bundle) -> Bundle:
    """Sigmas for when a view's error is its robot pose's: views count alike, and a sighting by the views it ties."""
    table = bundle.observations
    ties = np.maximum(np.bincount(table.point)[table.point] - 1.0, 1.0)
    weight = ties / np.bincount(table.view, ties)[table.view] * len(ties) / len(bundle.world_from_camera)
    return replace(bundle, observations=replace(table, sigma=np.median(table.sigma) / np.sqrt(weight)))
