"""A set of points with their first appearances: starting them, and measuring them in an image."""

from __future__ import annotations

import hashlib
import struct
import zlib
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.tracking import alignment
from handeye_ros.tracking.corners import best_in_cells, crowding, spread
from handeye_ros.tracking.pyramid import Pyramid

#: Grey levels per pixel, after the pyramid's gain, that a corner needs in its weakest direction.
MIN_STRENGTH = 2.0
#: Where much of an image is plain, its noise shows. A corner then needs so many times the strength of the plainest
#: quarter, and at least this share of the usual. The marks on a white table are all that some scenes have.
_OVER_NOISE, _FAINTEST = 2.5, 0.3
#: Fine pixels per grey level of noise; a template whose position is more sensitive than this is not started.
MAX_SENSITIVITY = 0.1
#: The same for noise as strong as the patch's contrast. Texture has 0.5, a lone corner 1.5, a straight edge over 4.
MAX_VAGUENESS = 2.5
#: A patch's residual over its contrast, above which it is another patch: hidden, or lit differently.
MAX_MISMATCH = 0.3
#: How far a patch's residual may exceed what is typical for its contrast. A depth edge shows here first.
RESIDUAL_FACTOR = 2.0
#: Factors by which a patch may shrink or grow before its template no longer describes it.
MIN_SCALE, MAX_SCALE = 0.55, 1.9
#: Where the robot's motion will vet their tracks, points may be as faint as any, and this much vaguer and less alike.
_VETTED = 1.4
#: Ids stay below this, so that they survive a passage through a float.
_ID_RANGE = 2**52


@dataclass(frozen=True, eq=False)
class Points:
    """Points, oldest first, in fine pixels."""

    ids: Array  # (n,) int64
    templates: Array  # (n, side, side) float32
    models: alignment.Models
    warps: Array  # (n, 2, 3), from each template to the latest image
    marks: Array  # (n, 2), where each was when last measured

    @classmethod
    def from_templates(cls, ids: Array, templates: Array, warps: Array) -> Points:
        """Points with freshly made models."""
        return cls(ids, templates, alignment.model(templates), warps, warps[:, :, 2].copy())

    @classmethod
    def none(cls) -> Points:
        """The empty set."""
        side = 2 * alignment.MARGIN + 1
        return cls.from_templates(np.empty(0, np.int64), np.empty((0, side, side), np.float32), np.empty((0, 2, 3)))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def pixels(self) -> Array:
        """Where (n, 2) the patches' centres are."""
        return self.warps[:, :, 2]

    @property
    def anchors(self) -> Array:
        """Where (n, 2) the points are: each is the best determined spot of its patch."""
        return (self.warps @ self.models.anchors[:, :, None])[:, :, 0]

    def select(self, keep: Array) -> Points:
        """The points that a mask or an index array picks."""
        return Points(
            self.ids[keep], self.templates[keep], self.models.select(keep), self.warps[keep], self.marks[keep]
        )

    def join(self, other: Points) -> Points:
        """These points, then the others."""
        if not len(other):
            return self
        ids, templates, warps, marks = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ('ids', 'templates', 'warps', 'marks')
        )
        return Points(ids, templates, self.models.join(other.models), warps, marks)


def measure(points: Points, pyramid: Pyramid, slack: float, vetted: bool = False) -> tuple[Points, Array]:
    """The points aligned with their first appearance, and whether (n,) each fits, `slack` pixels off at most."""
    fit = alignment.align(pyramid.fine, points.models, points.warps)
    least, most = alignment.scales(fit.warps)
    good = fit.converged & (fit.mismatch < MAX_MISMATCH * _VETTED**vetted) & (least > MIN_SCALE) & (most < MAX_SCALE)
    good &= np.linalg.norm(fit.warps[:, :, 2] - points.pixels, axis=1) < slack
    good[good] = _typical(fit.residual[good], fit.mismatch[good])
    return replace(points, warps=fit.warps), good


def start(
    pyramid: Pyramid, stamp: float, taken: Array, spacing: float, count: int, mask: Array | None, vetted: bool = False
) -> Points:
    """Up to `count` new points, `spacing` from each other and from the pixels taken (m, 2); empty regions come first.

    `mask` says where on the middle level they may lie.
    """
    step = pyramid.middle_step
    strength = pyramid.middle_strength if mask is None else pyramid.middle_strength * mask
    pixels, strengths = best_in_cells(strength, max(int(spacing / step), 2), -(-(alignment.MARGIN + 1) // step))
    plain = float(np.quantile(pyramid.middle_strength[::4, ::4], 0.25))
    faint = float(np.clip(_OVER_NOISE * plain / MIN_STRENGTH, _FAINTEST, _FAINTEST if vetted else 1.0))
    order = np.argsort(-strengths, kind='stable')
    pixels = pixels[order[strengths[order] > faint * MIN_STRENGTH]] * step
    pixels = pixels[spread(pixels, taken, spacing)]
    pixels = pixels[np.argsort(crowding(np.concatenate([taken, pixels]), spacing)[len(taken) :], kind='stable')]
    pixels = pixels[: count * 3 // 2]
    warps = np.concatenate([np.tile(np.eye(2), (len(pixels), 1, 1)), pixels[:, :, None]], axis=2)
    points = Points.from_templates(_names(pyramid, stamp, pixels), alignment.cut(pyramid.fine, pixels), warps)
    limit = np.minimum(
        MAX_SENSITIVITY * pyramid.gain / faint,
        MAX_VAGUENESS * _VETTED**vetted / np.maximum(points.models.contrast, 1e-6),
    )
    sound = np.flatnonzero(points.models.sensitivity < limit)
    # Patches that overlap may have found the same corner.
    return points.select(sound[spread(points.anchors[sound], taken, spacing / 2)][:count])


def _typical(residual: Array, mismatch: Array) -> Array:
    """Whether (n,) each patch fits like the fainter half of them in grey levels, or the bolder in proportion."""
    if len(residual) < 8:
        return np.ones(len(residual), dtype=bool)
    faint, bold = np.array_split(np.argsort(residual / np.maximum(mismatch, 1e-6)), 2)
    noise, share = max(np.median(residual[faint]), 0.2), max(np.median(mismatch[bold]), 0.01)
    return (residual < RESIDUAL_FACTOR * noise) | (mismatch < RESIDUAL_FACTOR * share)


def _names(pyramid: Pyramid, stamp: float, pixels: Array) -> Array:
    """Ids (n,) made from the stamp, the image and the pixel, so that one comes again only for the very same point."""
    digest = hashlib.blake2b(struct.pack('<dI', stamp, zlib.crc32(pyramid.coarse.tobytes())), digest_size=8).digest()
    first = int.from_bytes(digest, 'little') % _ID_RANGE
    return (first + pixels[:, 1].astype(np.int64) * pyramid.width + pixels[:, 0]) % _ID_RANGE
