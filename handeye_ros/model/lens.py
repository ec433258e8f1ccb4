"""The three lens models of sensor_msgs/CameraInfo. The centre of the top-left pixel is (0, 0)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model.rigid import Array

COEFFICIENTS = {'plumb_bob': 5, 'rational_polynomial': 8, 'equidistant': 4}
#: What the estimator may change: fx, fy, cx, cy and the first five distortion coefficients. A fisheye has no fifth.
REFINABLE = 9
_NEWTON_STEPS = 20
#: Radians across the longer side of the image, midway by focal length between 40 and 120 degrees.
_GUESSED_FIELD = np.radians(76.0)


@dataclass(frozen=True)
class Lens:
    """Intrinsics of the image as delivered. `distortion` is in CameraInfo's order and is padded with zeros."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: str = 'plumb_bob'
    distortion: tuple[float, ...] = ()
    calibrated: bool = True  # False for `guess`

    @staticmethod
    def guess(width: int, height: int) -> Lens:
        """A stand-in for a camera with no intrinsics, until the estimator has found them."""
        focal = max(width, height) / 2 / float(np.tan(_GUESSED_FIELD / 2))
        return Lens(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, calibrated=False)

    def __post_init__(self) -> None:
        if self.model not in COEFFICIENTS:
            raise HandEyeError(
                Input.BAD_INTRINSICS(
                    f'The distortion model {self.model!r} is not supported',
                    f'calibrate the camera as one of {", ".join(COEFFICIENTS)}',
                )
            )
        finite = np.isfinite([self.fx, self.fy, self.cx, self.cy, *self.distortion]).all()
        if not finite or min(self.fx, self.fy, self.width, self.height) <= 0:
            raise HandEyeError(
                Input.BAD_INTRINSICS(
                    'The camera is not calibrated (its focal length or image size is zero or not a number)',
                    'calibrate its intrinsics, for example with camera_calibration',
                )
            )
        count = COEFFICIENTS[self.model]
        if any(self.distortion[count:]):
            raise HandEyeError(
                Input.BAD_INTRINSICS(
                    f'The {self.model} model has {count} distortion coefficients, but {len(self.distortion)} are given',
                    'correct the model name or the coefficients',
                )
            )
        padded = (*self.distortion, *[0.0] * count)[:count]
        object.__setattr__(self, 'distortion', tuple(float(value) for value in padded))

    @property
    def focal(self) -> float:
        """Pixels per radian at the image centre."""
        return (self.fx + self.fy) / 2

    @property
    def matrix(self) -> Array:
        """K (3, 3)."""
        return np.array([[self.fx, 0.0, self.cx], [0.0, self.fy, self.cy], [0.0, 0.0, 1.0]])

    @property
    def parameters(self) -> Array:
        """The refinable values (9,)."""
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion, 0.0][:REFINABLE])

    def with_parameters(self, values: Array) -> Lens:
        """This lens with other refinable values (9,)."""
        fx, fy, cx, cy, *distortion = (float(value) for value in values)
        coefficients = (*distortion, *self.distortion[5:])[: len(self.distortion)]
        return replace(self, fx=fx, fy=fy, cx=cx, cy=cy, distortion=coefficients)

    def project(self, points: Array) -> Array:
        """Pixels (n, 2) of points (n, 3) in the optical frame, which must lie in front of the camera."""
        x, y, _ = _normalised(points)
        r2 = x * x + y * y
        return self._pixels(*self._distort(x, y, r2, self._radial(r2)[0]))

    def project_with_jacobian(self, points: Array) -> tuple[Array, Array]:
        """Pixels (n, 2), and their derivatives (n, 2, 3) by the points (n, 3)."""
        x, y, inverse_z = _normalised(points)
        xd, yd, xx, xy, yy = self._distort_with_slopes(x, y)
        jacobian = np.empty((2, 3, len(x)))
        jacobian[0] = xx, xy, -(xx * x + xy * y)
        jacobian[1] = xy, yy, -(xy * x + yy * y)
        jacobian[0] *= self.fx * inverse_z
        jacobian[1] *= self.fy * inverse_z
        return self._pixels(xd, yd), jacobian.transpose(2, 0, 1)

    def parameter_jacobian(self, points: Array) -> Array:
        """Derivatives (n, 2, 9) of the pixels of points (n, 3) by `parameters`."""
        x, y, _ = _normalised(points)
        r2 = x * x + y * y
        jacobian = np.zeros((2, REFINABLE, len(x)))
        jacobian[0, 0], jacobian[1, 1] = self._distort(x, y, r2, self._radial(r2)[0])
        jacobian[0, 2] = jacobian[1, 3] = 1.0
        if self.model == 'equidistant':
            radius = np.sqrt(r2 + 1e-18)
            terms = np.arctan(radius) ** np.array([[3], [5], [7], [9]]) / radius
            jacobian[0, 4:8], jacobian[1, 4:8] = x * terms, y * terms
        else:
            k4, k5, k6 = self.distortion[5:] or (0.0, 0.0, 0.0)
            term = r2 / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
            jacobian[0, 4:] = x * term, x * term * r2, 2 * x * y, r2 + 2 * x * x, x * term * r2 * r2
            jacobian[1, 4:] = y * term, y * term * r2, r2 + 2 * y * y, 2 * x * y, y * term * r2 * r2
        jacobian[0, 4:] *= self.fx
        jacobian[1, 4:] *= self.fy
        return jacobian.transpose(2, 0, 1)

    def normalise(self, pixels: Array) -> Array:
        """Undistorted x/z and y/z (n, 2) of pixels (n, 2); NaN where no ray ahead of the camera has that pixel."""
        goal_x = (pixels[:, 0].astype(float) - self.cx) / self.fx
        goal_y = (pixels[:, 1].astype(float) - self.cy) / self.fy
        x, y = goal_x.copy(), goal_y.copy()
        with np.errstate(all='ignore'):
            for _ in range(_NEWTON_STEPS):
                xd, yd, xx, xy, yy = self._distort_with_slopes(x, y)
                error_x, error_y, determinant = goal_x - xd, goal_y - yd, xx * yy - xy * xy
                solved = np.abs(error_x) + np.abs(error_y) < 1e-11
                if solved.all():
                    break
                x += (yy * error_x - xy * error_y) / determinant
                y += (xx * error_y - xy * error_x) / determinant
            valid = solved & (determinant > 0) & (xx > 0)
        return np.where(valid[:, None], np.column_stack([x, y]), np.nan)

    def rays(self, pixels: Array) -> Array:
        """Unit directions (n, 3) in the optical frame of pixels (n, 2); NaN as in `normalise`."""
        rays = np.column_stack([self.normalise(pixels), np.ones(len(pixels))])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def _pixels(self, xd: Array, yd: Array) -> Array:
        return np.column_stack([self.fx * xd + self.cx, self.fy * yd + self.cy])

    def _radial(self, r2: Array) -> tuple[Array, Array]:
        """The radial gain, and its derivative by the squared radius."""
        if self.model == 'equidistant':
            k1, k2, k3, k4 = self.distortion
            r2 = r2 + 1e-12
            radius = np.sqrt(r2)
            theta = np.arctan(radius)
            t2 = theta * theta
            gain = theta * (1 + t2 * (k1 + t2 * (k2 + t2 * (k3 + t2 * k4)))) / radius
            slope = (1 + t2 * (3 * k1 + t2 * (5 * k2 + t2 * (7 * k3 + t2 * 9 * k4)))) / (1 + r2)
            return gain, (slope - gain) / (2 * r2)
        k1, k2, _, _, k3 = self.distortion[:5]
        gain, slope = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)), k1 + r2 * (2 * k2 + r2 * 3 * k3)
        if any(self.distortion[5:]):
            k4, k5, k6 = self.distortion[5:]
            below = 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
            gain = gain / below
            slope = (slope - gain * (k4 + r2 * (2 * k5 + r2 * 3 * k6))) / below
        return gain, slope

    def _tangential(self) -> tuple[float, ...]:
        return (0.0, 0.0) if self.model == 'equidistant' else self.distortion[2:4]

    def _distort(self, x: Array, y: Array, r2: Array, gain: Array) -> tuple[Array, Array]:
        p1, p2 = self._tangential()
        common = gain + 2 * p1 * y + 2 * p2 * x
        return x * common + p2 * r2, y * common + p1 * r2

    def _distort_with_slopes(self, x: Array, y: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Distorted x and y, and the three entries of their symmetric derivative."""
        p1, p2 = self._tangential()
        r2 = x * x + y * y
        gain, slope = self._radial(r2)
        xx = gain + 2 * slope * x * x + 2 * p1 * y + 6 * p2 * x
        xy = 2 * (slope * x * y + p1 * x + p2 * y)
        yy = gain + 2 * slope * y * y + 6 * p1 * y + 2 * p2 * x
        return (*self._distort(x, y, r2, gain), xx, xy, yy)


def _normalised(points: Array) -> tuple[Array, Array, Array]:
    inverse_z = 1.0 / points[:, 2]
    return points[:, 0] * inverse_z, points[:, 1] * inverse_z, inverse_z
