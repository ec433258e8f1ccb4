"""Round things, which are ray-cast as capsules: shaded, glossy, and hiding one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.optics import Optics
from handeye_ros.simulation.renderer import level_for
from handeye_ros.simulation.shutter import Shutter
from handeye_ros.simulation.textures import Texture

#: Towards the lamp, in the scene's frame.
LAMP = np.array([0.36, -0.48, 0.8])
_CELL = 8  # pixels along a side of the squares in which rays are culled
_BATCH = 256  # squares that are cast at once, to stay in the processor's cache
_EDGE = 1.5  # pixels over which an outline fades
_AMBIENT, _FACING, _DIFFUSE = 0.42, 0.25, 0.33  # shares of a surface's grey: always, when seen head on, from the lamp
_SHININESS = 120.0  # a highlight is about 1 / sqrt of this wide, in radians of the normal
_SHADOW, _PENUMBRA = 0.3, 0.06  # the share of the light that a shadow takes, and metres over which it fades
_SLACK = 1e-4  # metres by which a point may lie inside a surface and be on it


@dataclass(frozen=True, eq=False)
class Capsule:
    """The points within `radius` of the z axis from 0 to `length`."""

    length: float
    radius: float
    skin: Texture  # its columns go round the axis, and its rows from the pole at the origin to the other
    gloss: float = 0.0  # grey levels of a highlight
    link: str = ''  # of the robot's own arm, if it is part of that

    def surface(self, around: Array, along: Array) -> tuple[Array, Array]:
        """Points and normals (..., 3) at these shares (...) of the skin's width and height."""
        arc = along * (self.length + np.pi * self.radius) - np.pi / 2 * self.radius
        height, turn = np.clip(arc, 0, self.length), 2 * np.pi * (around - 0.5)
        rise = (arc - height) / self.radius
        normals = np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], axis=-1)
        return self.radius * normals + height[..., None] * [0.0, 0.0, 1.0], normals


class Solids(NamedTuple):
    """Capsules as a camera sees them at one image."""

    capsules: Sequence[Capsule]
    poses: Array  # (k, c, 4, 4) camera_from_capsule at the shutter's moments

    @property
    def middle(self) -> Array:
        """The poses (c, 4, 4) at the middle row."""
        return self.poses[len(self.poses) // 2]

    def passing(self, origins: Array, rays: Array) -> tuple[Array, Array]:
        """How far along (c, n) each ray comes nearest to each capsule, and by how much (c, n) it misses.

        The origins (3, n) or (3, 1) and the unit rays (3, n) or (3, 1) are in the optical frame.
        """
        lengths, radii = np.array([(each.length, each.radius) for each in self.capsules], rays.dtype).T[:, :, None]
        inverse = rigid.invert(self.middle).astype(rays.dtype)
        origins, rays = inverse[:, :3, :3] @ origins + inverse[:, :3, 3:], inverse[:, :3, :3] @ rays
        _, along, miss = _meet(np.swapaxes(origins, 0, 1), np.swapaxes(rays, 0, 1), lengths, 0.0)
        return along, miss - radii

    def hide(self, points: Array) -> Array:
        """Which (n,) of the points (n, 3) in the optical frame are behind a capsule, or inside one."""
        ranges, hidden = np.linalg.norm(points, axis=1), np.zeros(len(points), bool)
        for capsule, inverse in zip(self.capsules, rigid.invert(self.middle), strict=True):
            _, along, miss = _meet(inverse[:3, 3:], inverse[:3, :3] @ points.T / ranges, capsule.length, capsule.radius)
            inside = np.sqrt(np.maximum(capsule.radius**2 - miss**2, 0.0))
            hidden |= (inside > 0) & (along > 0) & (along - inside < ranges - _SLACK)
        return hidden


class Caster:
    """Paints capsules through any lens and shutter. Only the rays that pass near one are cast at it."""

    def __init__(self, optics: Optics, shutter: Shutter) -> None:
        lens = optics.lens
        self._focal, self._size = lens.focal, (lens.width, lens.height)
        self._cells = down, across = -(-lens.height // _CELL), -(-lens.width // _CELL)
        grid = np.indices((down * _CELL, across * _CELL)).reshape(2, down, _CELL, across, _CELL).swapaxes(2, 3)
        rows, columns = np.minimum(grid.reshape(2, down * across, -1), [[[lens.height - 1]], [[lens.width - 1]]])
        rays = np.stack([*optics.rays(columns, rows), np.ones(rows.shape)])
        self._rays = (rays / np.linalg.norm(rays, axis=0)).astype(np.float32)
        self._pixels = rows * lens.width + columns
        self._weights = shutter.weights(np.arange(lens.height)).T.astype(np.float32)[:, rows]
        self._centres = self._rays.mean(axis=2)
        self._centres /= np.linalg.norm(self._centres, axis=0)
        self._spreads = np.linalg.norm(self._rays - self._centres[:, :, None], axis=0).max(axis=1) + _EDGE / lens.focal

    def shadows(self, image: Array, solids: Solids, camera_from_scene: Array, table: Array) -> Array:
        """The image with soft shadows on the table, whose plane (3, 3) is in the optical frame."""
        u, v, nearness = np.linalg.solve(table, self._centres).astype(np.float32)
        on_table = np.flatnonzero((np.minimum(u, v) > 0) & (np.maximum(u, v) < nearness))
        lamp = (camera_from_scene[:3, :3] @ LAMP).astype(np.float32)[:, None]
        miss = solids.passing(self._centres[:, on_table] / nearness[on_table], lamp)[1].min(axis=0)
        light = np.full(len(u), 255, np.uint8)
        light[on_table] = 255 * (1 - _SHADOW * np.clip(0.5 - miss / _PENUMBRA, 0, 1))
        light = cv2.resize(light.reshape(self._cells), None, fx=_CELL, fy=_CELL)
        return cv2.multiply(image, light[: len(image), : image.shape[1]], scale=1 / 255)

    def paint(self, image: Array, depth: Array, solids: Solids, camera_from_scene: Array) -> None:
        """Paint what is nearer than `depth` (height, width) float32 over the image, and bring that up to date."""
        along, miss = solids.passing(np.zeros((3, 1), np.float32), self._centres)
        ends = np.array([[[0, 0, 0, 1], [0, 0, each.length, 1]] for each in solids.capsules])
        travel = np.linalg.norm(ends @ np.swapaxes(solids.poses - solids.middle, 2, 3), axis=3).max(axis=(0, 2))
        near = (along > 0) & (miss < along * self._spreads + travel[:, None])
        inverse = rigid.invert(solids.poses).astype(np.float32)
        middles = np.linalg.norm(rigid.apply(solids.middle, ends.mean(axis=1)[:, :3]), axis=1)
        for index in np.argsort(-middles):  # so that an outline fades into what is behind it
            capsule, cells = solids.capsules[index], np.flatnonzero(near[index])
            level = int(
                level_for(middles[index] / self._focal * capsule.skin.image.shape[1] / (2 * np.pi * capsule.radius))
            )
            lamp = (LAMP @ camera_from_scene[:3, :3].T @ solids.middle[index, :3, :3]).astype(np.float32)
            for first in range(0, len(cells), _BATCH):
                batch = cells[first : first + _BATCH]
                self._cast(image.reshape(-1), depth.reshape(-1), batch, capsule, inverse[:, index], level, lamp)

    def _cast(
        self, image: Array, depth: Array, cells: Array, capsule: Capsule, inverse: Array, level: int, lamp: Array
    ) -> None:
        """`inverse` (k, 4, 4) is capsule_from_camera, and `lamp` (3,) is in the capsule's frame."""
        seen, pixels = self._rays[:, cells].reshape(3, -1), self._pixels[cells].ravel()
        origins, rays = inverse[0, :3, 3:], inverse[0, :3, :3] @ seen
        if len(inverse) > 1:
            weights = self._weights[:, cells].reshape(len(inverse), -1)
            origins = inverse[:, :3, 3].T @ weights
            rays = np.hstack(list(inverse[:, :3, :3])) @ (weights[:, None] * seen).reshape(-1, len(pixels))
        length, radius = float(capsule.length), float(capsule.radius)
        height, along, miss = _meet(origins, rays, length, radius)
        inside = np.sqrt(np.maximum(radius**2 - miss**2, 0))
        ranges = along - inside
        normals = origins + ranges * rays
        normals[2] -= height
        normals /= np.maximum(miss, radius)

        skin = capsule.skin.level(level, level)
        u = (np.arctan2(normals[1], normals[0]) / (2 * np.pi) + 0.5) * skin.shape[1] - 0.5
        v = (height + radius * (np.arcsin(np.clip(normals[2], -1, 1)) + np.pi / 2)) / (length + np.pi * radius)
        v = np.clip(v * len(skin) - 0.5, 0, len(skin) - 1)
        grey = cv2.remap(skin, u[None], v[None], cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)[0]
        facing, lit = inside / radius, lamp @ normals
        halfway = (lit + facing) / np.sqrt(np.maximum(2 - 2 * (lamp @ rays), 1e-6))
        grey = grey * (_AMBIENT + _FACING * facing + _DIFFUSE * np.maximum(lit, 0))
        grey += capsule.gloss * np.exp(_SHININESS * np.clip(halfway - 1, -0.1, 0))

        distances, behind = ranges * seen[2], depth[pixels]
        clearance = np.minimum(radius - miss, behind - distances) * (self._focal / _EDGE) / np.maximum(ranges, _SLACK)
        cover = np.clip(clearance + 0.5, 0, 1) * (ranges > 0)
        under = image[pixels]
        image[pixels] = np.minimum(under + cover * (grey - under) + 0.5, 255)
        depth[pixels] = np.where(cover > 0.5, distances, behind)


def _meet(origins: Array, rays: Array, length: Array | float, radius: float) -> tuple[Array, Array, Array]:
    """A ray first meets a capsule where it meets one of the balls along the axis, as origins and unit rays (3, ...) do.

    Gives that ball's z, how far along the ray passes its centre, and at what distance.
    """
    (x, y, z), (dx, dy, dz) = origins, rays
    slope, toward, aside = np.maximum(dx * dx + dy * dy, 1e-9), x * dx + y * dy, x * x + y * y
    entry = (-toward - np.sqrt(np.maximum(toward * toward - slope * (aside - radius**2), 0))) / slope
    height = np.clip(z + entry * dz, 0, length)
    above = z - height
    along = -(toward + above * dz)
    return height, along, np.sqrt(np.maximum(aside + above * above - along * along, 0))
