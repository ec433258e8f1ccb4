"""The methods side by side, with the paper's two measures of accuracy on data that has no ground truth."""

from __future__ import annotations

from typing import Any

import numpy as np

from handeye_ros.calibration.poses.fit import PoseFit
from handeye_ros.initialize.classic import solve_classic
from handeye_ros.initialize.motions import MIN_POSES, Motions, between, residuals, rms
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.settings.solving import METHODS

#: The paper's reference estimate is the mean over this many random subsets of this many poses.
SUBSETS, SUBSET_POSES = 100, 11
#: Motions that turn less than this share of the median have an axis that is mostly noise.
LEAST_TURN = 0.25


def run_method(method: str, robot: Array, camera: Array, fit: PoseFit) -> tuple[Array, float]:
    """effector_from_camera and the scale by one method, on the poses (n, 4, 4) that `fit` found good.

    Methods that need the scale get the fit's.
    """
    if method == 'best':
        return fit.transform, fit.working_scale
    motions = between(robot[fit.inliers], rigid.scaled(camera[fit.inliers], fit.working_scale))
    turns = rigid.angle(motions.effector)
    large = turns >= min(LEAST_TURN * np.median(turns), np.sort(turns)[-MIN_POSES])
    transform, scale = solve_classic(
        method, Motions(motions.effector[large], motions.camera[large], motions.independent)
    )
    return transform, scale * fit.working_scale


def reference_estimate(robot: Array, camera: Array, metric: bool) -> Array:
    """The mean (4, 4) of the linear method's answers on random subsets of the poses (n, 4, 4)."""
    rng = np.random.default_rng(0)
    size = min(SUBSET_POSES, max(MIN_POSES, len(robot) - 1))
    subsets = (rng.choice(len(robot), size, replace=False) for _ in range(SUBSETS))
    found = [solve_classic('m4' if metric else 'm5', between(robot[rows], camera[rows]))[0] for rows in subsets]
    mean = np.mean(found, axis=0)
    return rigid.make(rigid.nearest_rotation(mean[:3, :3]), mean[:3, 3])


def compare(robot: Array, camera: Array, fit: PoseFit, metric: bool) -> list[dict[str, Any]]:
    """One row for each method and one for the reference, in metres and radians."""
    good = robot[fit.inliers], camera[fit.inliers]
    motions, reference = between(*good), reference_estimate(*good, metric)
    answers = {method: run_method(method, robot, camera, fit) for method in METHODS}
    rows = []
    for method, (transform, scale) in {**answers, 'reference': (reference, fit.working_scale)}.items():
        shift, turn = residuals(motions, transform, scale)
        metres, radians = rigid.difference(transform, reference)
        rows.append(
            {
                'method': method,
                'translation': transform[:3, 3].tolist(),
                'rotation': rigid.quaternion(transform).tolist(),
                'scale': scale,
                'translation_rms': rms(shift),
                'rotation_rms': rms(turn),
                'translation_from_reference': metres,
                'rotation_from_reference': radians,
            }
        )
    return rows
