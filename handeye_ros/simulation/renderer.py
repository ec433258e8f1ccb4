"""Paints bodies through any lens and shutter.

Every pixel's ray is known exactly, its row's homography takes it to a face's texture, and one bilinear lookup in a
prefiltered level gives its value. Poses are (k, 4, 4): one at each of the shutter's moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import cv2
import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.simulation.optics import Optics
from handeye_ros.simulation.scene import Body
from handeye_ros.simulation.shutter import Shutter
from handeye_ros.simulation.textures import LEVEL_RATIO

#: The level is chosen to have this many texels to a pixel, which blurs as a good lens does: by 0.7 pixel.
_TEXELS_PER_PIXEL = 1.25
#: Where a pixel covers this many times more of the table than at the centre, a coarser level fades in.
_FADE_FROM = 1.8
_COARSEST_LEVEL = 12
_GRID_STEP = 16  # pixels between the places where the table's level and the image's motion are worked out
_BAND = 2 * _GRID_STEP  # rows of the table that are painted at once, to stay in the processor's cache
_NEAREST = 0.02  # metres; a face with a corner nearer than this is far outside the view
#: Metres at which a ray that meets nothing is taken to end.
FARTHEST = 1000.0
_FLOOR_GREY = 90
_CORNERS = np.array([[0.0, 1.0, 1.0, 0.0], [0.0, 0.0, 1.0, 1.0], [1.0, 1.0, 1.0, 1.0]])
#: Pixels between the samples of a smear, at the most; the lens's own blur joins them.
_SMEAR_STEP = 2.0

Window = tuple[slice, slice]


class Renderer:
    """Noise-free grey images and depth."""

    def __init__(self, optics: Optics, shutter: Shutter) -> None:
        lens = optics.lens
        self._optics, self._focal, self._shape = optics, lens.focal, (lens.height, lens.width)
        self._rays = np.ones((lens.height, 3, lens.width), np.float32)
        for top in range(0, lens.height, _BAND):
            rows, columns = np.mgrid[top : min(top + _BAND, lens.height), : lens.width]
            self._rays[top : top + _BAND, :2] = np.stack(optics.rays(columns, rows), axis=1)
        x, y = self._rays[:, 0], self._rays[:, 1]
        self._column_bounds, self._row_bounds = (x.max(axis=0), x.min(axis=0)), (y.max(axis=1), y.min(axis=1))
        self._weights = shutter.weights(np.arange(lens.height))
        columns, rows = np.meshgrid(*(np.arange(_GRID_STEP // 2, size, _GRID_STEP) for size in self._shape[::-1]))
        self._grid, self._grid_pixels = self._rays[rows, :, columns].astype(float), np.dstack([columns, rows])
        self._pixels = np.indices(self._shape, np.float32)

    def backdrop(self, table: Body, camera_from_table: Array, aslant: bool = False) -> Array:
        """A new image (height, width) uint8 of one large face, which is sharp in the middle, or nearby if `aslant`."""
        texture = table.faces[0].texture
        face_from_ray = np.linalg.inv(table.planes_in(camera_from_table)[:, 0])
        grid = cv2.perspectiveTransform(self._grid[:, :, :2].copy(), _middle(face_from_ray))
        spans = np.maximum(*(np.linalg.norm(np.gradient(grid, axis=axis), axis=-1) for axis in (0, 1)))
        spans *= len(texture.image) / _GRID_STEP
        level = int(level_for(np.percentile(spans, 10) if aslant else np.median(spans)))
        excess = np.log2(spans / _TEXELS_PER_PIXEL / LEVEL_RATIO**level / _FADE_FROM)
        on_table = (np.abs(grid - 0.5) < 0.5).all(axis=-1)
        image = self._sample_everywhere(texture.level(level, level), face_from_ray)
        for octave, coarser in enumerate(range(level + 2, _COARSEST_LEVEL + 1, 2)):
            if not (excess[on_table] > octave + 0.25).any():
                break
            weight = cv2.resize(np.clip(excess - octave, 0, 1).astype(np.float32), image.shape[::-1])
            far = self._sample_everywhere(texture.level(coarser, coarser), face_from_ray)
            image = cv2.blendLinear(far, image, weight, 1 - weight)
        return image

    def surround(self, image: Array, table: Body, room: Body, camera_from_table: Array) -> Array:
        """An image of the table, with the room wherever the table is not."""
        behind, face_from_ray = (
            np.full_like(image, _FLOOR_GREY),
            np.linalg.inv(table.planes_in(camera_from_table)[:, 0]),
        )
        self.paint(behind, room, camera_from_table)
        u, v, _ = self._hits((slice(None), slice(None)), face_from_ray)
        cover = cv2.blur((np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) < 0.5).astype(np.float32), (3, 3))
        return cv2.blendLinear(image, behind, cover, 1 - cover)

    def paint(self, image: Array, body: Body, camera_from_body: Array) -> None:
        """Paint the faces that look at the camera over the image, with soft edges."""
        for face, window, levels, face_from_ray in self._visible(body, camera_from_body):
            source = body.faces[face].texture.level(*levels)
            u, v, _ = self._hits(window, _texel_from_face(*source.shape) @ face_from_ray)
            # Black beyond the edge gives the colour already multiplied by the coverage, which ramps over one texel.
            colour = cv2.remap(source, u, v, cv2.INTER_LINEAR)
            uncovered = cv2.remap(np.zeros_like(source), u, v, cv2.INTER_LINEAR, borderValue=255)
            image[window] = cv2.add(cv2.multiply(image[window], uncovered, scale=1 / 255), colour)

    def smear(self, image: Array, table: Body, opening: Array, closing: Array) -> Array:
        """Blur an image along the table's motion between two camera_from_table (4, 4), equally in both directions.

        Nothing shifts. What stands on the table is blurred as far as the table behind it.
        """
        first, last = table.planes_in(np.array([opening, closing]))[:, 0]
        rays = self._grid.reshape(-1, 3)
        moved = self._optics.pixels(rays @ (last @ np.linalg.inv(first)).T).reshape(self._grid_pixels.shape)
        flow = np.nan_to_num(moved - self._grid_pixels).astype(np.float32)
        length = float(np.percentile(np.linalg.norm(flow, axis=-1), 90))
        passes = max(int(np.ceil(np.log(max(length / _SMEAR_STEP, 1.0)) / np.log(3))), 1)
        down, across = (cv2.resize(flow[:, :, axis], self._shape[::-1]) for axis in (1, 0))
        for share in 3.0 ** -np.arange(1, passes + 1):  # each pass triples the number of samples
            ahead, behind = (
                cv2.remap(
                    image,
                    cv2.scaleAdd(across, step, self._pixels[1]),
                    cv2.scaleAdd(down, step, self._pixels[0]),
                    cv2.INTER_LINEAR,
                    borderMode=cv2.BORDER_REPLICATE,
                )
                for step in (share, -share)
            )
            image = cv2.addWeighted(cv2.addWeighted(ahead, 0.5, behind, 0.5, 0), 2 / 3, image, 1 / 3, 0)
        return image

    def depth(self, bodies: list[tuple[Body, Array]]) -> Array:
        """Metres (height, width) float32 along the optical axis to the nearest face; FARTHEST where there is none."""
        (table, camera_from_table), *others = bodies
        depth = np.full(self._shape, FARTHEST, np.float32)
        self._deepen(depth, (slice(None), slice(None)), np.linalg.inv(table.planes_in(camera_from_table)[:, 0]))
        self.deepen(depth, others)
        return depth

    def deepen(self, depth: Array, bodies: list[tuple[Body, Array]]) -> None:
        """Put the bodies into a depth image, where they are nearer."""
        for each in bodies:
            for _, window, _, face_from_ray in self._visible(*each):
                self._deepen(depth, window, face_from_ray)

    def _deepen(self, depth: Array, window: Window, face_from_ray: Array) -> None:
        u, v, nearness = self._hits(window, face_from_ray)
        inside = (np.abs(u - 0.5) <= 0.5) & (np.abs(v - 0.5) <= 0.5)
        np.fmin(depth[window], 1 / nearness, out=depth[window], where=inside)

    def _visible(self, body: Body, camera_from_body: Array) -> Iterator[tuple[int, Window, list[int], Array]]:
        """From back to front: each face's index, its window, its texture's levels, and face_from_ray (k, 3, 3)."""
        if not body.faces:
            return
        planes = body.planes_in(camera_from_body)
        corners, volumes = planes @ _CORNERS, np.linalg.det(_middle(planes))
        order = body.painting_order(_middle(camera_from_body))
        order = order[((volumes > 1e-9) & (corners[:, :, 2].min(axis=(0, 2)) > _NEAREST))[order]]
        outline = np.concatenate(corners[:, order, :2] / corners[:, order, 2:], axis=2)
        columns, rows = _window(self._column_bounds, outline[:, 0]), _window(self._row_bounds, outline[:, 1])
        # The adjugate stays smooth in time where the inverse does not: as a face turns edge on.
        edges = np.swapaxes(planes[:, order], 2, 3)
        faces_from_ray = np.cross(edges[:, :, [1, 2, 0]], edges[:, :, [2, 0, 1]]) / volumes[order, None, None]
        levels = level_for(
            body.texels[order] * self._fractions_per_pixel(_middle(faces_from_ray), outline.mean(axis=2))
        )
        for index in np.flatnonzero((columns[:, 1] > columns[:, 0]) & (rows[:, 1] > rows[:, 0])):
            window = slice(*rows[index]), slice(*columns[index])
            yield order[index], window, levels[index].tolist(), faces_from_ray[:, index]

    def _fractions_per_pixel(self, faces_from_ray: Array, rays: Array) -> Array:
        """How much (n, 2) of each face's width and height one pixel spans, at the rays (n, 2)."""
        hit = faces_from_ray[:, :, 2:] + faces_from_ray[:, :, :2] @ rays[:, :, None]
        slopes = (faces_from_ray[:, :2, :2] - hit[:, :2] / hit[:, 2:] * faces_from_ray[:, 2:, :2]) / hit[:, 2:]
        return np.linalg.norm(slopes, axis=2) / self._focal

    def _sample_everywhere(self, source: Array, face_from_ray: Array) -> Array:
        image, texel_from_ray = np.empty(self._shape, np.uint8), _texel_from_face(*source.shape) @ face_from_ray
        for top in range(0, len(image), _BAND):
            band = slice(top, top + _BAND)
            u, v, _ = self._hits((band, slice(None)), texel_from_ray)
            image[band] = cv2.remap(source, u, v, cv2.INTER_LINEAR, borderValue=_FLOOR_GREY)
        return image

    def _hits(self, window: Window, homographies: Array) -> tuple[Array, Array, Array]:
        """Where the homographies (k, 3, 3) take each ray of the window: across, down, and the divisor of both."""
        rows, columns = window
        by_row = (self._weights[rows] @ homographies.reshape(-1, 9)).astype(np.float32).reshape(-1, 3, 3)
        rays = self._rays[rows, :, columns]
        hits = np.empty((3, *rays.shape[::2]), np.float32)
        np.matmul(by_row, rays, out=hits.transpose(1, 0, 2))
        u, v, w = hits
        np.maximum(w, 1 / FARTHEST, out=w)
        hits[:2] /= w
        return u, v, w


def _middle(at_moments: Array) -> Array:
    return at_moments[len(at_moments) // 2]


def level_for(texels_per_pixel: Array) -> Array:
    """The level of a texture to draw from, where a pixel covers this many of its finest texels."""
    levels = np.log(texels_per_pixel / _TEXELS_PER_PIXEL) / np.log(LEVEL_RATIO)
    return np.clip(np.round(levels), 0, _COARSEST_LEVEL).astype(int)


@lru_cache(maxsize=1024)
def _texel_from_face(height: int, width: int) -> Array:
    return np.array([[width, 0.0, -0.5], [0.0, height, -0.5], [0.0, 0.0, 1.0]])


def _window(bounds: tuple[Array, Array], outline: Array) -> Array:
    """The first and past-the-last columns or rows (n, 2) in which a ray can hit each outline (n, m)."""
    first, last = np.searchsorted(bounds[0], outline.min(axis=1)), np.searchsorted(bounds[1], outline.max(axis=1))
    padded = np.column_stack([np.maximum(first - 2, 0), np.minimum(last + 2, len(bounds[0]))])
    return np.where(((first < len(bounds[0])) & (last > 0))[:, None], padded, 0)
