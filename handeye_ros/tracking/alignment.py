"""Aligning patches to their first appearance, all at once, so that points do not drift.

Each patch is modelled as its template under an affine warp, with a gain, a sloping bias and a change of blur. The fit
is inverse compositional (Baker and Matthews, 2004): the linear model belongs to the template and is inverted once.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from handeye_ros.model.rigid import Array

#: Pixels from a patch's centre to its edge. Larger patches average more noise, but bend more and cross more edges.
RADIUS = 8
#: A stored template has one more pixel on each side, for its derivatives.
MARGIN = RADIUS + 1
#: Pixels; a patch whose last step was shorter has converged.
CONVERGED = 0.03
#: Pixels that a unit of affine change counts for in a step; an error there hardly moves the anchor.
_AFFINE_WEIGHT = 1.0
MAX_ITERATIONS = 8
#: A patch's residual over its contrast at which it is given up after two iterations.
HOPELESS = 0.45
#: Share of the patches that may be left unconverged after four iterations.
STRAGGLERS = 0.03
#: Grey levels per unit of affine change that hold a warp back where the template says nothing about it.
_AFFINE_DAMPING = 7.0

# Every second pixel is sampled, as on a chessboard: after smoothing, the others would add next to nothing.
_Y, _X = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1)[:, ::2]
_GRID = np.stack([_X, _Y, np.ones_like(_X)]).astype(np.float32)
_AREA = len(_X)
_MEAN = np.full((_AREA, 1), 1 / _AREA, np.float32)
# The rows of the linear model: six for the warp (as a 2x3 matrix), the template, its second derivatives, two slopes.
_GAIN, _TERMS = 6, 12
_DAMPING = np.diag([_AFFINE_DAMPING**2, _AFFINE_DAMPING**2, 1e-3] * 2 + [1e-3] * 6)


@dataclass(frozen=True, eq=False)
class Models:
    """The linear models of n templates."""

    terms: Array  # (n, 12, area) float32, each with zero mean
    inverse: Array  # (n, 12, 12), of their normal matrix
    #: (n, 3) the offset x, y, 1 at which each warp is best determined. A lone corner looks the same at every scale,
    #: so its warp is known at its tip and not at the patch's centre.
    anchors: Array

    def select(self, keep: Array) -> Models:
        """The models that a mask or an index array picks."""
        return Models(self.terms[keep], self.inverse[keep], self.anchors[keep])

    def join(self, other: Models) -> Models:
        """These models, then the others."""
        return Models(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def contrast(self) -> Array:
        """The RMS (n,) of each template about its mean, in grey levels."""
        return self.terms[:, _GAIN].std(axis=1)

    @property
    def sensitivity(self) -> Array:
        """Pixels (n,) that an anchor moves, RMS, for one grey level of independent noise."""
        return np.sqrt(np.abs(np.einsum('ni,nij,nj->n', self.anchors, _variance(self.inverse), self.anchors)))


@dataclass(frozen=True, eq=False)
class Fit:
    """How n patches fitted an image."""

    warps: Array  # (n, 2, 3), from a template's offsets to the image's pixels
    converged: Array  # (n,) bool, with the whole patch inside the image
    residual: Array  # (n,) RMS, in the template's grey levels
    mismatch: Array  # (n,) the residual over the patch's own contrast


def cut(image: Array, pixels: Array) -> Array:
    """Templates (n, side, side) around whole pixels (n, 2), which are at least MARGIN from the border."""
    windows = np.lib.stride_tricks.sliding_window_view(image, (2 * MARGIN + 1, 2 * MARGIN + 1))
    return windows[pixels[:, 1] - MARGIN, pixels[:, 0] - MARGIN]


def model(templates: Array) -> Models:
    """The linear models of templates (n, side, side)."""
    side = 2 * MARGIN + 1
    flat = templates.reshape(-1, side * side)

    def shifted(x: int, y: int) -> Array:
        return flat.take((_Y + MARGIN + y) * side + _X + MARGIN + x, axis=1)

    centre, left, right, up, down = shifted(0, 0), shifted(-1, 0), shifted(1, 0), shifted(0, -1), shifted(0, 1)
    terms = np.empty((len(templates), _TERMS, _AREA), np.float32)
    np.multiply((right - left)[:, None], _GRID / 2, out=terms[:, :3])
    np.multiply((down - up)[:, None], _GRID / 2, out=terms[:, 3:6])
    terms[:, _GAIN] = centre
    terms[:, 7] = left + right - 2 * centre
    terms[:, 8] = up + down - 2 * centre
    terms[:, 9] = shifted(1, 1) + shifted(-1, -1) - shifted(1, -1) - shifted(-1, 1)
    terms[:, 10:] = _GRID[:2]
    terms -= terms @ _MEAN
    normal = terms @ terms.swapaxes(1, 2) + _DAMPING
    inverse = np.linalg.inv(normal)
    variance = _variance(inverse)
    offsets = np.clip(-np.linalg.solve(variance[:, :2, :2], variance[:, :2, 2:])[:, :, 0], -RADIUS, RADIUS)
    return Models(terms, inverse, np.column_stack([offsets, np.ones(len(offsets))]))


def align(image: Array, models: Models, warps: Array) -> Fit:
    """Refine the warps (n, 2, 3) that take the templates onto a float32 image."""
    warps = warps.copy()
    converged, residual, mismatch = np.zeros(len(warps), dtype=bool), np.zeros(len(warps)), np.ones(len(warps))
    active = np.arange(len(warps))
    working = np.ones(len(warps), dtype=bool)
    for iteration in range(MAX_ITERATIONS):
        # The last few that still move are mostly bad, and a pass costs nearly as much for them as for fifty.
        if working.sum() <= (STRAGGLERS * len(warps) if iteration >= 4 else 0):
            break
        if 2 * working.sum() < len(working):  # copying the models costs as much as a pass over them
            active, models, working = active[working], models.select(working), working[working]
        step, gain, unexplained, contrast = _regress(_sample(image, warps[active]), models)
        at_anchor = (step @ models.anchors[:, :, None])[:, :, 0]
        length = np.hypot(*at_anchor.T) + np.abs(step[:, :, :2]).max(axis=(1, 2)) * _AFFINE_WEIGHT
        working &= (gain > 0.1) & (length < RADIUS / 2) & ((iteration < 2) | (unexplained < HOPELESS * contrast))
        moved = active[working]
        warps[moved] = _compose_inverse(warps[moved], step[working])
        residual[moved] = unexplained[working] / gain[working]
        mismatch[moved] = unexplained[working] / contrast[working]
        converged[moved] = length[working] < 3 * CONVERGED
        working &= length > CONVERGED
    return Fit(warps, converged & inside(warps, image.shape), residual, mismatch)


def inside(warps: Array, shape: tuple[int, ...]) -> Array:
    """Whether (n,) each warped patch lies wholly within an image of that shape."""
    extent = RADIUS * np.abs(warps[:, :, :2]).sum(axis=2)
    return ((warps[:, :, 2] >= extent) & (warps[:, :, 2] + extent <= (shape[1] - 1, shape[0] - 1))).all(axis=1)


def scales(warps: Array) -> tuple[Array, Array]:
    """The smallest and largest factors (n,) by which the warps (n, 2, 3) change a length; negative if mirrored."""
    (a, b), (c, d) = warps[:, 0, :2].T, warps[:, 1, :2].T
    even, odd = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    return even - odd, even + odd


def _variance(inverse: Array) -> Array:
    """The quadratic forms (n, 3, 3) that give the variance of a warped offset x, y, 1."""
    return inverse[:, :3, :3] + inverse[:, 3:6, 3:6]


def _sample(image: Array, warps: Array) -> Array:
    """The image (n, area) under each warp, less its mean."""
    single = warps.astype(np.float32)
    values = cv2.remap(image, single[:, 0] @ _GRID, single[:, 1] @ _GRID, cv2.INTER_LINEAR)
    values -= values @ _MEAN
    return values


def _regress(values: Array, models: Models) -> tuple[Array, Array, Array, Array]:
    """The template's own warp (n, 2, 3) less the identity, its gain, and the RMS of the residual and of the values."""
    projected = (models.terms @ values[:, :, None]).astype(float)
    solution = (models.inverse @ projected)[:, :, 0]
    energy = np.einsum('ij,ij->i', values, values).astype(float)
    unexplained = np.maximum(energy - (solution * projected[:, :, 0]).sum(axis=1), 0.0)
    gain = solution[:, _GAIN]
    step = solution[:, :6].reshape(-1, 2, 3) / np.maximum(gain, 0.1)[:, None, None]
    return step, gain, np.sqrt(unexplained / _AREA), np.sqrt(energy / _AREA) + 1e-6


def _compose_inverse(warps: Array, step: Array) -> Array:
    """Each warp (n, 2, 3) after the inverse of the identity plus its step (n, 2, 3)."""
    a, b, c, d = 1 + step[:, 0, 0], step[:, 0, 1], step[:, 1, 0], 1 + step[:, 1, 1]
    inverse = np.stack([d, -b, -c, a], axis=1).reshape(-1, 2, 2) / np.maximum(a * d - b * c, 0.1)[:, None, None]
    linear = warps[:, :, :2] @ inverse
    return np.concatenate([linear, warps[:, :, 2:] - linear @ step[:, :, 2:]], axis=2)
