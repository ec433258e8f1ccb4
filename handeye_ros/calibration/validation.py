"""Checking a solution on views that took no part in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.analysis.uncertainty import jackknife
from handeye_ros.calibration.exact_robot import ABSORBABLE, ANYTHING, NOTHING, ExactRobot, stepped
from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.robot_prior import MOUNT, RobotPrior
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.model.rigid import Array
from handeye_ros.parallel import in_threads

#: The recording is cut into this many stretches, and each is held out in turn.
STRETCHES = 8
#: Fewer views than this leave too few to fit when one is held out.
MIN_VIEWS = 5
#: The exact robot's mount is ruled out if it predicts held-out views worse by this many standard errors.
_CLEAR_LOSS = 1.0


@dataclass(frozen=True, eq=False)
class Validation:
    """What holding out each stretch showed."""

    errors: tuple[float, float]  # RMS pixels through the robot's poses: likeliest mount, exact robot's mount
    exact_loses: bool  # the second is clearly the larger
    lens_error: float  # a typical view's, for an exact robot and any mount: free of noise models, to compare lenses
    resampled: Array  # (6, 6) the covariance of the likeliest mount, by the jackknife over the stretches


def validate(bundle: Bundle, prior: RobotPrior) -> Validation | None:
    """Refit without each stretch of the recording and predict its images; None if there are too few views."""
    count = len(prior.keyframes)
    if count < MIN_VIEWS:
        return None

    def without(stretch: Array) -> tuple[Array, Array, Array]:
        rest = np.setdiff1d(np.arange(count), stretch)
        training = bundle.of_views(rest), prior.over([prior.keyframes[view] for view in rest])
        posterior, exact = LocalModel.around(*training).posterior(), ExactRobot.around(*training)
        likeliest = posterior.shared_step[MOUNT]
        steps = [exact.step(likeliest, absorbable) for absorbable in (NOTHING, ABSORBABLE, ANYTHING)]
        errors = [_held_out_errors(bundle, prior, exact.model, step, stretch) for step in steps]
        return likeliest, posterior.shared_covariance()[MOUNT, MOUNT], np.transpose(errors)

    stretches = np.array_split(np.arange(count), min(STRETCHES, count))
    steps, covariances, by_stretch = zip(*in_threads(without, stretches), strict=True)
    errors = np.vstack(by_stretch)
    if len(errors) < MIN_VIEWS:
        return None
    losses = errors[:, 1] ** 2 - errors[:, 0] ** 2
    loses = losses.mean() > _CLEAR_LOSS * losses.std(ddof=1) / np.sqrt(min(len(losses), 2 * STRETCHES))
    rms, typical = np.sqrt(np.mean(errors**2, axis=0)), np.exp(np.log(errors[:, 2]).mean())
    resampled = jackknife(np.array(steps), np.array(covariances))
    return Validation((float(rms[0]), float(rms[1])), bool(loses), float(typical), resampled)


def _held_out_errors(bundle: Bundle, prior: RobotPrior, model: LocalModel, step: Array, stretch: Array) -> list[float]:
    """For each held-out view, the RMS error of the points that the other views fix; its worst tenth is cut back."""
    fitted, table = model.moved(step)[0], bundle.observations
    known = np.bincount(fitted.observations.point, minlength=len(bundle.points)) >= 2
    table = table.select(np.isin(table.view, stretch) & known[table.point])
    predicted = replace(fitted, world_from_camera=stepped(prior, step).predicted(), observations=table)
    lengths = np.hypot(*predicted.residuals().T)
    by_view = [np.sort(lengths[table.view == view]) for view in np.unique(table.view)]
    return [float(np.sqrt(np.mean(np.minimum(each, each[int(0.9 * (len(each) - 1))]) ** 2))) + 1e-9 for each in by_view]
