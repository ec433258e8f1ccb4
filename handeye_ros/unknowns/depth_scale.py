"""The depth that a sensor reports, over the true one."""

from __future__ import annotations

import numpy as np

from handeye_ros.findings.solving import Solving
from handeye_ros.model.result import Estimated, Result
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.linear_model import selecting
from handeye_ros.optimize.problem import Prior
from handeye_ros.settings import Settings
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import Estimate, Rows, Source, Unknown, with_bar

DEPTH_SCALE = 'depth scale'
#: A depth sensor's scale is true to this share, and one that is off by under the second is not worth a warning.
_SIGMA, _NOTABLE = 0.015, 0.005


class DepthScale(Unknown):
    """It stands unless the motion shows it to a quarter of its prior: a hint from a near orbit would only be bias."""

    name, unit, per, order, key, stored = DEPTH_SCALE, 'logarithm', 'camera', 60, 'depth_scale', Estimated
    source = Source(
        'depth_scale',
        "the depth sensor's scale, which this motion does not test,",
        'also move the camera 10 cm toward or away from the scene',
        swung=False,
    )

    def priors(self, cell: Cell) -> dict[str, Prior]:
        return {
            f'{DEPTH_SCALE} {index}:': Prior(DEPTH_SCALE, cell.own(index), _SIGMA, _SIGMA, 0.5)
            for index, sensor in enumerate(cell.sensors)
            if sensor.depth
        }

    def choose(self, choice: Choice, cell: Cell, settings: Settings) -> Choice:
        for index in (index for index, sensor in enumerate(cell.sensors) if sensor.depth):
            name, own = f'{DEPTH_SCALE} {index}:', selecting(choice.fit.model.problem, DEPTH_SCALE)[[index]]
            shown = choice.fit.covariance(own).item() < (_SIGMA / 4) ** 2
            choice = choice.freeing(name, 'the motion shows it') if shown else choice.holding(name)
        return choice

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        if not (why := estimate.choice.freed.get(f'{DEPTH_SCALE} {camera}:')):
            return result
        value = float(np.exp(estimate.likeliest_values[DEPTH_SCALE][camera].item()))
        sigma = estimate.sigmas(DEPTH_SCALE)[camera].item()
        result = self.entered(result, Estimated(value, sigma), why)
        if abs(value - 1) < max(3 * sigma, _NOTABLE):
            return result
        cause = (
            f"The robot's motion shows that the depth images read {100 * abs(value - 1):.1f} % too "
            f'{"far" if value > 1 else "near"}, and the result follows the robot'
        )
        return result.warned(Solving.DEPTH_SCALE(cause, f'divide them by {value:.4f}', scale=value))

    def rows(self, result: Result) -> Rows:
        if not (depth := result.depth_scale):
            return []
        error = with_bar(abs(depth.value - 1), depth.sigma, 2, '%', 100)
        return [('depth', f'reads {error} {"long" if depth.value >= 1 else "short"}')]
