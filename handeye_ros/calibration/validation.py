"""Checking a solution on views that took no part in it, and choosing between two ways to weigh the robot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.robot_prior import LENS, MOUNT, SHARED, TIME, RobotPrior
from handeye_ros.geometry.rigid import Array
from handeye_ros.sfm.bundle import Bundle

#: The recording is cut into this many stretches, and each is held out in turn.
STRETCHES = 8
#: Fewer views than this leave too few to fit when one is held out.
MIN_VIEWS = 5
#: An exact robot predicts the images best by hiding its errors in the mount. That may move the mount by about this
#: angle, and by this share of the distance to the scene; more would distort what the motion shows only weakly.
ABSORBABLE, NONE = 0.0025, 1e-8
#: That mount must predict held-out views better by this many standard errors.
_CLEAR_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class Predictive:
    """The solution that takes the robot's poses as exact."""

    unknowns: Array  # its z in the LocalModel, with the mount kept near the likeliest one
    pull: Array  # (6,) the mount's step if nothing kept it near
    surprise: float  # chi-square of that step, with six degrees of freedom


@dataclass(frozen=True, eq=False)
class Validation:
    """What holding out each stretch showed."""

    predictive_wins: bool
    error: float  # RMS pixels in the held-out views, through the robot's poses and the winning mount
    mount_steps: Array  # (stretches, 6) of the likeliest mount, without each stretch


def predictive(model: LocalModel, likeliest: Array, absorbable: float = ABSORBABLE) -> Predictive:
    """The exact-robot solution near the likeliest step (SHARED,) of the shared unknowns; lens and time stay there."""
    prior, modes = model.prior, model.modes
    movable = prior.holding(LENS).holding(TIME).free[prior.free]
    unknowns = np.concatenate([np.zeros(modes), likeliest[prior.free]])
    rows = modes + np.flatnonzero(movable)
    hessian, gradient = model.hessian[np.ix_(rows, rows)], (model.gradient + model.hessian @ unknowns)[rows]
    disagreement, freedom = model.disagreement()
    cost = disagreement + 2 * model.gradient @ unknowns + unknowns @ model.hessian @ unknowns
    gain = gradient @ np.linalg.lstsq(hessian, gradient, rcond=1e-12)[0]
    variance = max((cost - gain) / max(freedom - len(rows), 1), 1.0)
    hessian = hessian / variance + model.assumed()[0][np.ix_(movable, movable)]
    pull = -np.linalg.solve(hessian, gradient / variance)
    surprise = float(-pull @ gradient / variance)
    reach = absorbable * np.repeat([model.visual.bundle.typical_depth() * prior.scale, 1.0], 3)
    hessian[:6, :6] += np.diag(reach**-2.0)
    unknowns[rows] -= np.linalg.solve(hessian, gradient / variance)
    return Predictive(unknowns, pull[:6], surprise)


def validate(bundle: Bundle, prior: RobotPrior) -> Validation | None:
    """Refit without each stretch of the recording and predict its images; None if there are too few views."""
    count = len(prior.keyframes)
    if count < MIN_VIEWS:
        return None
    steps = []
    errors: list[tuple[float, ...]] = []
    for stretch in np.array_split(np.arange(count), min(STRETCHES, count)):
        rest = np.setdiff1d(np.arange(count), stretch)
        model = LocalModel.around(bundle.of_views(rest), prior.over([prior.keyframes[view] for view in rest]))
        likeliest = model.posterior().shared_step
        steps.append(likeliest[MOUNT])
        options = (predictive(model, likeliest, absorbable).unknowns for absorbable in (NONE, ABSORBABLE))
        errors += zip(*(_held_out_errors(bundle, prior, model, option, stretch) for option in options), strict=True)
    if len(errors) < MIN_VIEWS:
        return None
    table = np.array(errors)
    gains = np.log(table[:, 0] / table[:, 1])
    wins = bool(gains.mean() > _CLEAR_GAIN * gains.std(ddof=1) / np.sqrt(min(len(gains), 2 * STRETCHES)))
    return Validation(wins, float(np.sqrt(np.mean(table[:, int(wins)] ** 2))), np.array(steps))


def _held_out_errors(
    bundle: Bundle, prior: RobotPrior, model: LocalModel, unknowns: Array, stretch: Array
) -> list[float]:
    """For each held-out view, the RMS error of the points that the other views fix; its worst tenth is cut back."""
    step = model.step_of(unknowns)
    fitted, cameras = model.moved(step)[0], prior.moved(step[LENS.stop - SHARED :]).predicted()
    table = bundle.observations
    known = np.bincount(fitted.observations.point, minlength=len(bundle.points)) >= 2
    table = table.select(np.isin(table.view, stretch) & known[table.point])
    lengths = np.hypot(*replace(fitted, world_from_camera=cameras, observations=table).residuals().T)
    by_view = [lengths[table.view == view] for view in np.unique(table.view)]
    return [float(np.sqrt(np.mean(np.minimum(each, np.quantile(each, 0.9)) ** 2))) + 1e-9 for each in by_view]
