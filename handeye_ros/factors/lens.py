"""The lens as a block: its change from the stated one, and how far a stated lens can be trusted."""

from __future__ import annotations

import numpy as np

from handeye_ros.model.lens import REFINABLE, Lens
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Prior

#: The groups of the block's numbers, from the likeliest to be wrong to the least. For each: the places, their sigmas
#: relative to the first, and that one's sigma for a calibrated camera and for an unknown one. Lengths are shares of the
#: focal length.
_GROUPS = {
    'focal length': ([0], [1.0], 0.003, 0.3),
    'distortion': ([4, 5], [1.0, 1.0], 0.005, 0.1),
    'principal point': ([2, 3], [1.0, 1.0], 0.002, 0.015),
    'higher terms': ([1, 6, 7, 8], [1.0, 1.0, 1.0, 20.0], 0.0003, 0.0005),
}
#: A sensor's pixels are square. An image whose focal lengths differ by this share was resized, to any aspect.
RESIZED = 0.1
#: CameraInfo may be exact, or another camera's. A lens that is not known is much like any other.
_SPREAD_STATED, _SPREAD_UNKNOWN = 2.5, 1.0
#: A fisheye's third and fourth coefficients are radial, and far larger than the tangential ones in their places.
_FISHEYE_TERMS = [1.0, 10.0, 10.0, 0.0]


def lens_basis(lens: Lens) -> Array:
    """The matrix (9, 9) from the block (focal length, aspect, centre, distortion) to `Lens.parameters`."""
    basis = np.diag([0.0, 0.0, lens.focal, lens.focal, *[1.0] * (REFINABLE - 4)])
    basis[:2, :2] = [[lens.fx, lens.fx / 2], [lens.fy, -lens.fy / 2]]
    return basis


def changed_lens(lens: Lens, change: Array) -> Lens:
    """The lens after a change (9,) of the block."""
    values = lens.parameters + lens_basis(lens) @ change
    values[:2] = np.maximum(values[:2], lens.parameters[:2] / 10)
    return lens.with_parameters(values)


def lens_priors(block: str, lens: Lens) -> dict[str, Prior]:
    """One for each group, named `block: group`. They start wide, so that a wrong lens can show itself."""
    priors, groups = {}, dict(_GROUPS)
    if lens.model == 'equidistant':
        groups['higher terms'] = _GROUPS['higher terms'][0], _FISHEYE_TERMS, *_GROUPS['higher terms'][2:]
    if not lens.calibrated and abs(np.log(lens.fx / lens.fy)) > RESIZED:
        groups['focal length'] = [0, 1], [1.0, 1.0], *_GROUPS['focal length'][2:]
    for group, (places, sizes, stated, unknown) in groups.items():
        typical, spread = (stated, _SPREAD_STATED) if lens.calibrated else (unknown, _SPREAD_UNKNOWN)
        priors[f'{block}: {group}'] = Prior(block, np.eye(REFINABLE)[:, places] * sizes, unknown, typical, spread)
    return priors


def displacement(lens: Lens, other: Lens, pixels: Array) -> float:
    """The share of the focal length by which another lens moves the worst twentieth of some pixels (m, 2).

    A shift of the whole image counts by half, since a turn of the camera makes up for much of it.
    """
    pixels = pixels[:: max(len(pixels) // 300, 1)]
    rays = other.rays(pixels)
    pixels, rays = pixels[np.isfinite(rays[:, 0])], rays[np.isfinite(rays[:, 0])]
    moves = lens.project(rays) - pixels
    shift = moves.mean(axis=0)
    return float(np.quantile(np.hypot(*(moves - shift / 2).T), 0.95)) / lens.focal
