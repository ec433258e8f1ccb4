"""The reprojection error to second order, with the points eliminated (the Schur complement).

The unknowns that remain are six for each camera, in the coordinates of rigid.perturb, then the lens's eight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from handeye_ros.initialize.sfm.bundle import Bundle, sum_by, unit
from handeye_ros.model import rigid
from handeye_ros.model.lens import REFINABLE
from handeye_ros.model.rigid import Array

#: Points are eliminated this many at a time, in a dense block over only the views that see them.
_CHUNK = 192
#: Keeps the depth of a point with no parallax finite, relative to what is known of its direction.
_POINT_DAMPING = 1e-9
_LENS = slice(-REFINABLE, None)


def robust_cost(errors: Array, width: float) -> float:
    """Cauchy's loss, which is the sum of squares for errors well under `width`."""
    return float(width**2 * np.log1p((errors / width) ** 2).sum())


def jacobians(bundle: Bundle, with_lens: bool) -> tuple[Array, Array, Array]:
    """Residuals (2, m), and their derivatives by the camera and lens (2, 6 or 14, m) and the point (2, 3, m)."""
    view, point = bundle.observations.view, bundle.observations.point
    seen, ahead = bundle.in_camera()
    pixels, by_seen = bundle.lens.project_with_jacobian(seen)
    poses = bundle.world_from_camera[:, :3].transpose(1, 2, 0).take(view, axis=2)
    points = bundle.points.T.take(point, axis=1)
    centre, weight = poses[:, 3], points[3]
    by_world = np.einsum('akm,ikm->aim', by_seen.transpose(1, 2, 0) * ahead, poses[:, :3])
    arm = points[:3] - weight * centre
    by_camera = np.empty((2, 6 + REFINABLE * with_lens, len(view)))
    by_camera[:, :3] = -weight * by_world
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        by_camera[:, 3 + i] = by_world[:, j] * arm[k] - by_world[:, k] * arm[j]
    if with_lens:
        by_camera[:, 6:] = bundle.lens.parameter_jacobian(seen).transpose(1, 2, 0) * ahead
    # A point moves in the tangent space that the Householder reflection onto the fourth axis gives.
    by_weight = -np.einsum('aim,im->am', by_world, centre)
    by_point = by_world - (by_weight * np.copysign(1 / (1 + np.abs(weight)), weight))[:, None] * points[:3]
    return ((pixels - bundle.observations.pixels).T * ahead), by_camera, by_point


def move_points(points: Array, steps: Array) -> Array:
    """Unit homogeneous points (p, 4) after steps (p, 3) in their tangent spaces."""
    along = np.einsum('pi,pi->p', points[:, :3], steps)[:, None]
    weight = points[:, 3:]
    change = np.hstack([steps - points[:, :3] * along / (1 + np.abs(weight)), -np.copysign(1.0, weight) * along])
    return unit(points + change)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The cost changes by 2 gradient . step + step . hessian . step, when the points follow the cameras."""

    bundle: Bundle
    hessian: Array  # (6 n + 8, 6 n + 8)
    gradient: Array  # (6 n + 8,)
    point_gain: float  # what moving the points alone would take off the cost
    _coupling: Array  # (6 or 14, 3, m) between a sighting's camera and its whitened point
    _whitening: Array  # (3, 3, p)
    _point_gradient: Array  # (3, p), whitened

    def moved(self, step: Array, fraction: float = 1.0) -> Bundle:
        """The bundle after a step of cameras and lens; its points take this fraction of their own best step."""
        bundle, count = self.bundle, len(self.bundle.world_from_camera)
        cameras, lens = step[: 6 * count].reshape(count, 6), step[6 * count : 6 * count + REFINABLE]
        points = bundle.points
        if not bundle.known_points:
            pull = np.einsum('ikm,im->km', self._coupling[:6], cameras.T.take(bundle.observations.view, axis=1))
            if len(self._coupling) > 6:
                pull += np.einsum('ikm,i->km', self._coupling[6:], lens)
            whitened = fraction * self._point_gradient + sum_by(bundle.observations.point, pull, len(points))
            points = move_points(points, -np.einsum('kip,kp->pi', self._whitening, whitened))
        values = bundle.lens.parameters + lens
        values[:2] = np.maximum(values[:2], bundle.lens.parameters[:2] / 2)
        return replace(
            bundle,
            world_from_camera=rigid.perturb(bundle.world_from_camera, cameras),
            points=points,
            lens=bundle.lens.with_parameters(values),
        )


def linearise(bundle: Bundle, width: float, with_lens: bool = False, damping: float = 0.0) -> NormalEquations:
    """The normal equations under Cauchy's loss. The sightings must be in order of view."""
    observations, count = bundle.observations, len(bundle.world_from_camera)
    residuals, by_camera, by_point = jacobians(bundle, with_lens)
    root_weight = 1 / np.sqrt(observations.sigma**2 + (residuals**2).sum(axis=0) / width**2)
    residuals *= root_weight
    by_camera *= root_weight
    by_point *= root_weight

    size = 6 * count + REFINABLE
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    _add_cameras(observations.view, by_camera, residuals, hessian, gradient)
    if bundle.known_points:
        return NormalEquations(bundle, hessian, gradient, 0.0, np.zeros(0), np.zeros(0), np.zeros(0))

    whitening = _point_whitening(observations.point, by_point, len(bundle.points), damping)
    whitened = np.einsum('kim,aim->akm', whitening.take(observations.point, axis=2), by_point)
    point_gradient = sum_by(observations.point, np.einsum('akm,am->km', whitened, residuals), len(bundle.points))
    coupling = np.einsum('aim,akm->ikm', by_camera, whitened)
    _eliminate(bundle, coupling, point_gradient, hessian, gradient)
    gain = float((point_gradient**2).sum())
    return NormalEquations(bundle, hessian, gradient, gain, coupling, whitening, point_gradient)


def _add_cameras(view: Array, by_camera: Array, residuals: Array, hessian: Array, gradient: Array) -> None:
    """Add what the sightings say of their cameras and of the lens, with the points held, in place."""
    count = (len(gradient) - REFINABLE) // 6
    bounds = np.searchsorted(view, np.arange(count + 1)).tolist()
    columns = np.concatenate([by_camera, residuals[:, None]], axis=1)
    blocks = (columns[:, :, start:stop] for start, stop in pairwise(bounds))
    sums = np.array([block @ block.transpose(0, 2, 1) for block in blocks]).sum(axis=1)
    rows = np.arange(6 * count).reshape(count, 6)
    hessian[rows[:, :, None], rows[:, None]] += sums[:, :6, :6]
    gradient[rows] += sums[:, :6, -1]
    if by_camera.shape[1] > 6:
        hessian[: 6 * count, _LENS] += sums[:, :6, 6:-1].reshape(6 * count, -1)
        hessian[_LENS, : 6 * count] += sums[:, :6, 6:-1].reshape(6 * count, -1).T
        hessian[_LENS, _LENS] += sums[:, 6:-1, 6:-1].sum(axis=0)
        gradient[_LENS] += sums[:, 6:-1, -1].sum(axis=0)


def _point_whitening(point: Array, by_point: Array, count: int, damping: float) -> Array:
    """The inverse (3, 3, p) of the Cholesky factor of each point's own block."""
    rows, columns = np.triu_indices(3)
    products = np.einsum('akm,akm->km', by_point[:, rows], by_point[:, columns])
    xx, xy, xz, yy, yz, zz = sum_by(point, products, count)
    floor = (_POINT_DAMPING + damping) * (xx + yy + zz) + 1e-12
    a = 1 / np.sqrt(xx + floor)
    lower_yx, lower_zx = xy * a, xz * a
    b = 1 / np.sqrt(yy + floor - lower_yx**2)
    lower_zy = (yz - lower_zx * lower_yx) * b
    c = 1 / np.sqrt(np.maximum(zz - lower_zx**2 - lower_zy**2, 0.0) + floor)
    zero = np.zeros(count)
    corner = (lower_zy * lower_yx * b - lower_zx) * a * c
    return np.array([[a, zero, zero], [-lower_yx * a * b, b, zero], [corner, -lower_zy * b * c, c]])


def _eliminate(bundle: Bundle, coupling: Array, point_gradient: Array, hessian: Array, gradient: Array) -> None:
    """Subtract the points' share from `hessian` and `gradient`, in place."""
    view, (chunk, slot) = bundle.observations.view, np.divmod(bundle.observations.point, _CHUNK)
    lens_coupling = sum_by(bundle.observations.point, coupling[6:], len(bundle.points))
    by_sighting = np.ascontiguousarray(coupling[:6].transpose(2, 1, 0))
    order = np.argsort(chunk.astype(np.int16), kind='stable')
    for members in np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1) if len(order) else ():
        points = slice(_CHUNK * chunk[members[0]], _CHUNK * chunk[members[0]] + slot[members].max() + 1)
        sees = np.bincount(view[members]) > 0
        views = np.flatnonzero(sees)
        blocks = np.zeros((points.stop - points.start, 3, len(views), 6))
        blocks[slot[members], :, (np.cumsum(sees) - 1)[view[members]]] = by_sighting[members]
        dense, rows = blocks.reshape(3 * len(blocks), -1), (6 * views[:, None] + np.arange(6)).ravel()
        pull = point_gradient[:, points].T.ravel()
        if sees[views[0] :].all():  # as in video; a slice is several times quicker
            hessian[rows[0] : rows[-1] + 1, rows[0] : rows[-1] + 1] -= dense.T @ dense
        else:
            hessian[np.ix_(rows, rows)] -= dense.T @ dense
        gradient[rows] -= pull @ dense
        if len(lens_coupling):
            lens = lens_coupling[:, :, points].T.reshape(len(dense), -1)
            cross = lens.T @ dense
            hessian[_LENS, rows] -= cross
            hessian[rows, _LENS] -= cross.T
            hessian[_LENS, _LENS] -= lens.T @ lens
            gradient[_LENS] -= pull @ lens
