"""A point's pixel, through the camera as it was when the pixel's row was exposed.

delay    = readout_time * (row / height - 1/2) + sideways_readout_time * (column / width - 1/2)
motion   = delay * velocity + delay^2 / 2 * acceleration
residual = (lens(inverse(world_from_camera @ motion) @ point) - pixel) / sigma
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from handeye_ros.factors.seen_points import SeenPoints, cross
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Observations
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Jacobian, Values
from handeye_ros.unknowns.lens import LENS, changed_lens, lens_basis
from handeye_ros.unknowns.timing import READOUT, SIDEWAYS

#: Errors beyond this many sigmas count less and less.
LOSS_WIDTH = 3.0
#: The error, in pixels, given to a point behind the camera.
BEHIND = 1e3
#: Points nearer than this cosine to the image plane count as behind the camera.
MIN_FORWARD = 0.02


@dataclass(frozen=True, eq=False)
class Reprojection:
    """One camera's observations. Their `view` is an index into the poses."""

    observations: Observations
    lens: Lens
    camera: int | None = None  # its item of the lenses and readout times; with none, the lens is as stated
    motion: Array | None = None  # (n, 2, 6) each pose's velocity and acceleration, in its own axes; none if global
    loss_width: float = LOSS_WIDTH

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        table = self.observations
        lens = self.lens if self.camera is None else changed_lens(self.lens, values[LENS][self.camera])
        seen = SeenPoints.of(values, table.view, table.point)
        point = seen.in_camera()
        if self.motion is not None:
            shares, first, second = self._shutter
            delay = sum(values[name][self.camera].item() * share for name, share in shares.items())
            motion = delay * (first + delay / 2 * second)
            shifted = point - seen.points[3] * motion[:3]
            point = _turned(-motion[3:], shifted)
        behind = point[2] <= MIN_FORWARD * np.sqrt(np.einsum('im,im->m', point, point))
        point[:, behind] = [[0.0], [0.0], [1.0]]
        pixels, by_point = lens.project_with_jacobian(point.T) if wanted else (lens.project(point.T), None)
        residuals = (pixels - table.pixels).T / table.sigma
        residuals[:, behind] = BEHIND / table.sigma[behind]
        if by_point is None:
            return residuals, {}

        weight, own, found = ~behind / table.sigma, np.full(len(behind), self.camera or 0), {}
        by_point, by_weight = by_point.transpose(1, 2, 0) * weight, np.zeros(1)
        if self.motion is not None:
            by_shifted = _turned(motion[3:], by_point)
            if any(name in wanted for name in shares):
                rate = first + delay * second
                swing = cross(rate[3:], shifted)
                swing -= (cross(rate[3:], cross(motion[3:], shifted)) + cross(motion[3:], swing)) / 2
                slopes = (by_point * swing + by_shifted * (seen.points[3] * rate[:3])).sum(axis=1, keepdims=True)
                found = {name: Jacobian(-slopes * share, own) for name, share in shares.items() if name in wanted}
            by_point, by_weight = by_shifted, -np.einsum('aim,im->am', by_shifted, motion[:3])
        if self.camera is not None and LENS in wanted:
            slopes = lens_basis(self.lens).T @ lens.parameter_jacobian(point.T).transpose(1, 2, 0)
            found[LENS] = Jacobian(slopes * weight, own)
        return residuals, seen.jacobians(by_point, by_weight, wanted) | found

    @cached_property
    def _shutter(self) -> tuple[dict[str, Array], Array, Array]:
        """Each observation's share (m,) of each readout time, and its camera's velocity and acceleration (6, m)."""
        assert self.motion is not None
        across, down = ((self.observations.pixels + 0.5) / [self.lens.width, self.lens.height] - 0.5).T
        velocity, acceleration = np.ascontiguousarray(self.motion.transpose(1, 2, 0)).take(self.observations.view, 2)
        return {READOUT: down, SIDEWAYS: across}, velocity, acceleration


def _turned(turn: Array, vectors: Array) -> Array:
    """Vectors (..., 3, m) after small turns (3, m), to second order."""
    swing = cross(turn, vectors)
    return vectors + swing + cross(turn, swing) / 2
