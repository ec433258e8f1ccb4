"""The simulator's own lens equations, so that a mistake in the estimator's cannot cancel itself."""

from __future__ import annotations

import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array

_TABLE_SIZE = 4096
_WIDEST = np.radians(88.0)
_TANGENTIAL_STEPS = 4  # each gains two digits


def radius_of(model: str, distortion: tuple[float, ...], angle: Array) -> Array:
    """How far from the principal point, in focal lengths, a ray lands that is this many radians off the axis."""
    if model == 'equidistant':
        return angle * np.polyval([*distortion[::-1], 1.0], angle**2)
    k1, k2, _, _, k3, *below = distortion
    squared = np.tan(angle) ** 2
    return np.tan(angle) * np.polyval([k3, k2, k1, 1.0], squared) / np.polyval([*below[::-1], 1.0], squared)


class Optics:
    """Takes rays to pixels and back. A point of the image plane is the complex number x + iy."""

    def __init__(self, lens: Lens) -> None:
        self.lens = lens
        angles = np.linspace(1e-9, _WIDEST, _TABLE_SIZE)
        radii = radius_of(lens.model, lens.distortion, angles)
        rising = np.logical_and.accumulate(np.diff(radii, prepend=0.0) > 0)  # farther out, a polynomial folds back
        self._angles, self._radii = angles[rising], radii[rising]
        p1, p2 = (0.0, 0.0) if lens.model == 'equidistant' else lens.distortion[2:4]
        self._decentring = complex(p2, p1)

    def pixels(self, points: Array) -> Array:
        """Pixels (n, 2) of points (n, 3) in the optical frame; NaN where the lens does not see."""
        lens, across = self.lens, points[:, 0] + 1j * points[:, 1]
        angle = np.arctan2(np.abs(across), points[:, 2])
        angle = np.where(angle < self._angles[-1], angle, np.nan)
        direction = np.exp(1j * np.angle(across))
        place = direction * radius_of(lens.model, lens.distortion, angle) + self._tangential(direction * np.tan(angle))
        return np.column_stack([lens.fx * place.real + lens.cx, lens.fy * place.imag + lens.cy])

    def rays(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        """The x / z and y / z of the rays of these pixels."""
        lens = self.lens
        place = (columns - lens.cx) / lens.fx + 1j * (rows - lens.cy) / lens.fy
        gains, ray = np.tan(self._angles) / self._radii, np.zeros_like(place)
        for _ in range(_TANGENTIAL_STEPS if self._decentring else 1):
            radial = place - self._tangential(ray)
            ray = radial * np.interp(np.abs(radial), self._radii, gains)
        return ray.real, ray.imag

    def _tangential(self, ray: Array) -> Array:
        return ray * (2 * self._decentring * ray.conj() + self._decentring.conjugate() * ray)
