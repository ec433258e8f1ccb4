"""Points that ride on links, and where the robot's motion says that they will be seen again.

A point's link is the one that explains its track best. The last link is the camera's own, which carries the fingers and
what they hold. The prediction only says where to look: the image alone places a point.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.tracking import alignment
from handeye_ros.tracking.points import MAX_SCALE, MIN_SCALE, Points
from handeye_ros.tracking.pyramid import Pyramid

#: The most points that are kept, at 2 kB each, and that are sought in one image.
MAX_KEPT, _MAX_SOUGHT = 3000, 250
#: What a point's claim to be sought is multiplied by each time that it is not found.
_DISCOURAGEMENT = 0.75
#: Radians around its prediction within which a point is sought, and the most fine pixels that this may be.
_REACH, _MAX_REACH = 0.025, 12
#: The correlation from which a place is worth aligning.
_ALIKE = 0.8
#: A track rides on a link if it misses by no more than these radians and this share of its motion.
_MISS, _MISSED_SHARE = 0.004, 0.1
#: Until its track shows otherwise, a point is as far as the others. That counts like a baseline of so many metres.
_DEPTH_PRIOR = 0.002
#: Metres to the scene before any point has shown it, and to the nearest point that a camera can see.
_USUAL_DEPTH, _NEAREST = 0.3, 0.02
#: Points that must agree on how far off the predictions are.
_FEW = 4


@dataclass(frozen=True, eq=False)
class _Table:
    """One row a point."""

    ids: Array  # (n,)
    templates: Array  # (n, side, side)
    first_ray: Array  # (n, 3) with z = 1
    first_links: Array  # (n, links, 4, 4) link_from_camera then
    warps: Array  # (n, 2, 3) when it was last seen
    links: Array  # (n, links, 4, 4) link_from_camera then
    sums: Array  # (n, links, 3) over its views: a miss is off + nearness * slope; off.off, off.slope and slope.slope
    views: Array  # (n,) in how many it was seen
    hope: Array  # (n,) 1 unless it was sought in vain since

    def select(self, rows: Array) -> _Table:
        return _Table(*(getattr(self, each.name)[rows] for each in fields(self)))

    def join(self, other: _Table) -> _Table:
        return _Table(*(np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self)))


class Landmarks:
    """A bounded map of one camera's points. Lengths are in fine pixels, and `links` are as a Guide gives them."""

    def __init__(self, lens: Lens) -> None:
        self._lens, self._nearness = lens, 1 / _USUAL_DEPTH
        self._table: _Table | None = None

    def note(self, links: Array, pyramid: Pyramid, points: Points) -> None:
        """Take in the points that were measured in a view."""
        links, rays = _with_own(links), self._rays(points.anchors, pyramid)
        points, rays = points.select(usable := np.isfinite(rays[:, 0])), rays[usable]
        count, everywhere = len(points), np.tile(links, (len(points), 1, 1, 1))
        starts = np.zeros((count, len(links), 3)), np.ones(count), np.ones(count)
        parts = points.ids, points.templates, rays, everywhere, points.warps.copy(), everywhere.copy()
        new = _Table(*parts, *starts)
        if (table := self._table) is not None:
            _, rows, seen = np.intersect1d(table.ids, points.ids, assume_unique=True, return_indices=True)
            motions = rigid.invert(links) @ table.first_links[rows]
            turned, moved = np.einsum('nlij,nj->nli', motions[..., :3, :3], table.first_ray[rows]), motions[..., :3, 3]
            off, slope = (each[..., :2] - rays[seen, None, :2] * each[..., 2:] for each in (turned, moved))
            table.sums[rows] += np.stack([off * off, off * slope, slope * slope], axis=3).sum(axis=2)
            table.warps[rows], table.links[rows], table.hope[rows] = points.warps[seen], links, 1.0
            table.views[rows] += 1
            link, nearness = self._placed(table.select(rows))
            known = (link >= 0) & (table.sums[rows, link, 2] > (5 * _DEPTH_PRIOR) ** 2)
            self._nearness = float(np.median(nearness[known])) if known.sum() >= _FEW else self._nearness
            table = table.select((table.views > 1) | (table.hope == 1.0))  # one view is too little to seek twice
            new = table.join(new.select(np.setdiff1d(np.arange(count), seen)))
        self._table = new if len(new.ids) <= MAX_KEPT else new.select(np.argsort(-new.views * new.hope)[:MAX_KEPT])

    def riding(self) -> Array:
        """The ids of the points that ride on the camera's own link."""
        if (table := self._table) is None:
            return np.empty(0, np.int64)
        return table.ids[self._placed(table)[0] == table.links.shape[1] - 1]

    def seek(self, links: Array, pyramid: Pyramid, found: Points) -> Points:
        """Unverified points, where an image looks most like those that it should show and that are not yet `found`."""
        if (table := self._table) is None:
            return Points.none()
        link, nearness = self._placed(table)
        warps = self._predicted(table, link, nearness, _with_own(links), pyramid)
        _, rows, seen = np.intersect1d(table.ids, found.ids, assume_unique=True, return_indices=True)
        # The robot's error and the stamp's shift all the points of a link alike.
        for each in range(len(links)):
            shifts = (found.pixels[seen] - warps[rows, :, 2])[(link[rows] == each) & (table.views[rows] > 1)]
            if len(shifts := shifts[np.isfinite(shifts[:, 0])]) >= _FEW:
                warps[link == each, :, 2] += np.median(shifts, axis=0)
        least, most = alignment.scales(warps)
        wanted = (link >= 0) & (least > MIN_SCALE) & (most < MAX_SCALE) & alignment.inside(warps, pyramid.fine.shape)
        wanted[rows] = False
        sought = np.flatnonzero(wanted)
        sought = sought[np.argsort(-(table.views * table.hope)[sought], kind='stable')[:_MAX_SOUGHT]]
        table.hope[sought] *= _DISCOURAGEMENT
        reach = min(round(_REACH * self._lens.focal / pyramid.fine_step), _MAX_REACH)
        warps, likeness = _likeliest(pyramid.fine, table.templates[sought], warps[sought], reach)
        sought, warps = sought[likeness > _ALIKE], warps[likeness > _ALIKE]
        return Points.from_templates(table.ids[sought], table.templates[sought], warps)

    def _placed(self, table: _Table) -> tuple[Array, Array]:
        """Each point's link (n,), or -1 if it moves by itself, and its inverse depth (n,) where it was first seen."""
        off, both, slope = np.moveaxis(table.sums, 2, 0)
        nearness = np.clip((_DEPTH_PRIOR**2 * self._nearness - both) / (_DEPTH_PRIOR**2 + slope), 0.05, 1 / _NEAREST)
        misses = off + nearness * (2 * both + nearness * slope)
        link, rows = misses.argmin(axis=1), np.arange(len(misses))
        fits = misses[rows, link] <= _MISS**2 * table.views + _MISSED_SHARE**2 * off[:, -1]
        return np.where(fits, link, -1), nearness[rows, link]

    def _predicted(self, table: _Table, link: Array, nearness: Array, links: Array, pyramid: Pyramid) -> Array:
        """The warps (n, 2, 3) in a new view, as if each patch had faced the camera when it was last seen; or NaN."""
        rows = np.arange(len(link))
        first, last = table.first_links[rows, link], table.links[rows, link]
        depths = rigid.apply(rigid.invert(last) @ first, table.first_ray / nearness[:, None])[:, 2]
        pixels = table.warps[:, :, 2] + np.array([[[0.0, 0.0]], [[1.0, 0.0]], [[0.0, 1.0]]])
        rays = self._rays(pixels.reshape(-1, 2), pyramid).reshape(3, -1, 3)
        local = rigid.apply(rigid.invert(links)[link] @ last, rays * depths[:, None])
        # Far outside the image, a lens's polynomial folds back.
        widest = np.hypot(self._lens.width, self._lens.height) / self._lens.focal
        local[:, ~((depths > 0) & (widest * local[0, :, 2] > np.hypot(*local[0, :, :2].T)))] = np.nan
        centre, *beside = self._lens.project(local.reshape(-1, 3)).reshape(3, -1, 2) / pyramid.fine_step
        slopes = np.stack(beside, axis=2) - centre[:, :, None]
        return np.concatenate([slopes @ table.warps[:, :, :2], centre[:, :, None]], axis=2)

    def _rays(self, pixels: Array, pyramid: Pyramid) -> Array:
        return np.column_stack([self._lens.normalise(pixels * pyramid.fine_step), np.ones(len(pixels))])


def _with_own(links: Array) -> Array:
    return np.concatenate([links, np.eye(4)[None]])


def _likeliest(image: Array, templates: Array, warps: Array, reach: int) -> tuple[Array, Array]:
    """The warps (n, 2, 3), shifted by up to `reach` to where each template correlates best; and that correlation."""
    half, warps, likeness = alignment.MARGIN + reach, warps.copy(), np.zeros(len(warps))
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, (2 * half + 1, 2 * half + 1)
    corners = np.concatenate([warps[:, :, :2], warps @ np.array([[-half], [-half], [1.0]])], axis=2)
    for index, (template, corner) in enumerate(zip(templates, corners, strict=True)):
        window = cv2.warpAffine(image, corner, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        _, likeness[index], _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(window, template, cv2.TM_CCOEFF_NORMED))
        warps[index, :, 2] += warps[index, :, :2] @ (x - reach, y - reach)
    return warps, likeness
