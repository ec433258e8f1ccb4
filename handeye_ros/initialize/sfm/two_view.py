"""The motion between two views, from matched rays."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from handeye_ros.initialize.sfm.bundle import unit
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array

#: Five matches fit any motion, and a few more fit by chance.
MIN_MATCHES = 12
_RANSAC_ITERATIONS = 300
#: A homography that explains this share of what the essential matrix does means that the scene may be flat.
_FLAT_SHARE = 0.6
#: OpenCV's robust estimators are tuned for pixels, so rays are given to them on this focal length.
_FOCAL = 1000.0
_MATRIX = np.diag([_FOCAL, _FOCAL, 1.0])


@dataclass(frozen=True, eq=False)
class Motion:
    """A motion that explains some matches. Its translation has length one."""

    a_from_b: Array  # (4, 4)
    inliers: Array  # (k,) bool


def general_motion(rays_a: Array, rays_b: Array, tolerance: float) -> list[Motion]:
    """The motion of the best essential matrix, if there is one. `tolerance` is in radians."""
    if len(rays_a) < MIN_MATCHES:
        return []
    try:
        essential, _ = cv2.findEssentialMat(
            _on_plane(rays_b),
            _on_plane(rays_a),
            _MATRIX,
            method=cv2.USAC_DEFAULT,
            prob=0.999,
            threshold=tolerance * _FOCAL,
            maxIters=_RANSAC_ITERATIONS,
        )
    except cv2.error:  # degenerate input fails an assertion in some versions
        return []
    if essential is None or not np.isfinite(essential).all():
        return []
    first, second, direction = cv2.decomposeEssentialMat(essential[:3])
    options = [rigid.make(turn, sign * direction[:, 0]) for turn in (first, second) for sign in (1, -1)]
    return _supported(options, rays_a, rays_b, tolerance)[:1]


def flat_motions(rays_a: Array, rays_b: Array, tolerance: float, rival_count: int) -> list[Motion]:
    """The two motions that a plane allows, if a plane explains much of what a rival motion does."""
    if len(rays_a) < MIN_MATCHES:
        return []
    homography, mask = cv2.findHomography(
        _on_plane(rays_b), _on_plane(rays_a), cv2.RANSAC, 1.5 * tolerance * _FOCAL, maxIters=_RANSAC_ITERATIONS // 2
    )
    if homography is None or mask.sum() < max(MIN_MATCHES, _FLAT_SHARE * rival_count):
        return []
    _, turns, shifts, _ = cv2.decomposeHomographyMat(homography, _MATRIX)
    options = [rigid.make(turn, unit(shift[:, 0] + 1e-12)) for turn, shift in zip(turns, shifts, strict=True)]
    return _supported([option for option in options if np.isfinite(option).all()], rays_a, rays_b, tolerance)[:2]


def _supported(options: list[Array], rays_a: Array, rays_b: Array, tolerance: float) -> list[Motion]:
    """The options that enough matches fit, ahead of both cameras; the best supported first."""
    scored = []
    for a_from_b in options:
        turned, baseline = rays_b @ a_from_b[:3, :3].T, a_from_b[:3, 3]
        normal_a, normal_b = rays_a @ rigid.skew(baseline).T, turned @ rigid.skew(baseline).T
        spread = np.sqrt((normal_a**2).sum(axis=1) + (normal_b**2).sum(axis=1))
        fits = np.abs((rays_a * normal_b).sum(axis=1)) < tolerance * spread
        fits &= (normal_a * normal_b).sum(axis=1) > 0
        convergence = (rays_a - turned) @ baseline
        inliers = fits & (convergence > -tolerance)
        if inliers.sum() >= MIN_MATCHES:
            scored.append((int(inliers.sum() + (fits & (convergence > 0)).sum()), Motion(a_from_b, inliers)))
    return [motion for _, motion in sorted(scored, key=lambda entry: -entry[0])]


def _on_plane(rays: Array) -> Array:
    return _FOCAL * rays[:, :2] / rays[:, 2:]
