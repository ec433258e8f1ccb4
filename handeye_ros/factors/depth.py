"""A point's depth, as a depth image measured it. The noise of a stereo sensor is even in inverse depth.

residual = (1 / (depth_scale * z) - 1 / measured) / sigma
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from handeye_ros.factors.reprojection import LOSS_WIDTH
from handeye_ros.factors.seen_points import SeenPoints
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Jacobian, Values
from handeye_ros.unknowns.depth_scale import DEPTH_SCALE


@dataclass(frozen=True, eq=False)
class Depth:
    """One camera's measurements. The world must be in metres."""

    view: Array  # (m,)
    point: Array  # (m,)
    z_row: Array  # (4, m) the row for z of the transform from the view's camera to where it took the depth image
    inverse_depth: Array  # (m,) as measured
    sigma: float  # per metre
    camera: int  # its item of the depth scales
    loss_width: float = LOSS_WIDTH

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        seen = SeenPoints.of(values, self.view, self.point)
        weight = seen.points[3]
        z = np.maximum(np.einsum('im,im->m', self.z_row[:3], seen.in_camera()) + self.z_row[3] * weight, 1e-6)
        gain = np.exp(-values[DEPTH_SCALE][self.camera].item()) / (z * self.sigma)
        predicted = gain * weight
        residuals = (predicted - self.inverse_depth / self.sigma)[None]
        if not wanted:
            return residuals, {}
        by_z = -predicted / z
        found = seen.jacobians((by_z * self.z_row[:3])[None], (gain + by_z * self.z_row[3])[None], wanted)
        if DEPTH_SCALE in wanted:
            found[DEPTH_SCALE] = Jacobian(-predicted[None, None], np.full(len(z), self.camera))
        return residuals, found
