"""When each row is exposed. Geometry is worked out at a few moments of a frame, and a polynomial gives every row's."""

from __future__ import annotations

import numpy as np

from handeye_ros.model.rigid import Array

_MOMENTS = 5  # enough for a thousandth of a pixel, with a hand that shakes


class Shutter:
    """Row r is exposed readout * (r / height - 1/2) seconds after its frame's time. The rows are the sensor's."""

    def __init__(self, readout: float, height: int) -> None:
        self._height = height
        nodes = np.linspace(-0.5, 0.5, _MOMENTS) if readout else np.zeros(1)
        self._from_powers = np.linalg.inv(np.vander(nodes))
        #: Seconds (k,) from the frame's time; the middle one is 0.
        self.moments = readout * nodes

    def weights(self, rows: Array) -> Array:
        """The weights (n, k) that turn values at the moments into values at the rows (n,)."""
        return np.vander(rows / self._height - 0.5, len(self.moments)) @ self._from_powers
