"""Paints bodies through any lens.

Every pixel's ray is known exactly, a homography takes it to a face's texture, and one bilinear lookup in a
prefiltered level gives its value. No image is resampled twice, so nothing shifts.
"""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.scene import Body
from handeye_ros.simulation.textures import LEVEL_RATIO, Texture

#: The level is chosen to have this many texels to a pixel, which blurs as a good lens does: by 0.7 pixel.
_TEXELS_PER_PIXEL = 1.25
#: Where a pixel covers this many times more of the table than at the centre, a coarser level fades in.
_FADE_FROM = 1.8
_COARSEST_LEVEL = 12
_GRID_STEP = 16  # pixels between the places where the table's level is worked out
_NEAREST = 0.02  # metres; a face with a corner nearer than this is far outside the view
_FLOOR_GREY = 90
_CORNERS = np.array([[0.0, 1.0, 1.0, 0.0], [0.0, 0.0, 1.0, 1.0], [1.0, 1.0, 1.0, 1.0]])


class Renderer:
    """Noise-free grey images through one lens."""

    def __init__(self, lens: Lens) -> None:
        self._focal = lens.focal
        pixels = np.stack(np.meshgrid(np.arange(lens.width), np.arange(lens.height)), axis=-1)
        rays = np.concatenate([lens.normalise(rows.reshape(-1, 2)) for rows in np.array_split(pixels, 32)])
        rays = rays.reshape(pixels.shape).astype(np.float32)
        self._x, self._y = cv2.split(rays)
        self._grid = rays[_GRID_STEP // 2 :: _GRID_STEP, _GRID_STEP // 2 :: _GRID_STEP].copy()
        self._column_reach = self._x.max(axis=0), self._x.min(axis=0)
        self._row_reach = self._y.max(axis=1), self._y.min(axis=1)

    def backdrop(self, table: Body, camera_from_table: Array) -> Array:
        """A new image (height, width) uint8 of one large face, whose distance may vary widely across the view."""
        texture = table.faces[0].texture
        face_from_ray = np.linalg.inv(table.planes_in(camera_from_table)[0])
        grid = cv2.perspectiveTransform(self._grid, face_from_ray)
        spans = np.maximum(*(np.linalg.norm(np.gradient(grid, axis=axis), axis=-1) for axis in (0, 1)))
        spans *= len(texture.image) / _GRID_STEP
        level = int(_level(np.median(spans)))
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

    def paint(self, image: Array, body: Body, camera_from_body: Array) -> None:
        """Paint the faces that look at the camera over the image, with soft edges."""
        if not body.faces:
            return
        planes = body.planes_in(camera_from_body)
        corners = planes @ _CORNERS
        order = body.painting_order(camera_from_body)
        order = order[((np.linalg.det(planes) > 1e-9) & (corners[:, 2].min(axis=1) > _NEAREST))[order]]
        outline = corners[order, :2] / corners[order, 2:]
        columns, rows = _window(self._column_reach, outline[:, 0]), _window(self._row_reach, outline[:, 1])
        faces_from_ray = np.linalg.inv(planes[order])
        levels = _level(body.texels[order] * self._fractions_per_pixel(faces_from_ray, outline.mean(axis=2)))
        for index in np.flatnonzero((columns[:, 1] > columns[:, 0]) & (rows[:, 1] > rows[:, 0])):
            window = slice(*rows[index]), slice(*columns[index])
            self._paint_face(image, window, body.faces[order[index]].texture, levels[index], faces_from_ray[index])

    def _fractions_per_pixel(self, faces_from_ray: Array, rays: Array) -> Array:
        """How much (n, 2) of each face's width and height one pixel spans, at the rays (n, 2)."""
        hit = faces_from_ray[:, :, 2:] + faces_from_ray[:, :, :2] @ rays[:, :, None]
        slopes = (faces_from_ray[:, :2, :2] - hit[:, :2] / hit[:, 2:] * faces_from_ray[:, 2:, :2]) / hit[:, 2:]
        return np.linalg.norm(slopes, axis=2) / self._focal

    def _paint_face(
        self, image: Array, window: tuple[slice, slice], texture: Texture, levels: Array, face_from_ray: Array
    ) -> None:
        source = texture.level(*levels.tolist())
        height, width = source.shape
        u, v = self._texels(window, source, face_from_ray)
        # Black beyond the edge gives the colour already multiplied by the coverage, which ramps over one texel.
        colour = cv2.remap(source, u, v, cv2.INTER_LINEAR)
        outside = np.maximum(
            np.abs(u - (width - 1) / 2) - (width - 1) / 2, np.abs(v - (height - 1) / 2) - (height - 1) / 2
        )
        uncovered = cv2.addWeighted(outside, 255, outside, 0, 0, dtype=cv2.CV_8U)
        image[window] = cv2.add(cv2.multiply(image[window], uncovered, scale=1 / 255), colour)

    def _sample_everywhere(self, source: Array, face_from_ray: Array) -> Array:
        u, v = self._texels((slice(None), slice(None)), source, face_from_ray)
        return cv2.remap(source, u, v, cv2.INTER_LINEAR, borderValue=_FLOOR_GREY)

    def _texels(self, window: tuple[slice, slice], source: Array, face_from_ray: Array) -> tuple[Array, Array]:
        """The column and the row of the source that each ray in the window hits."""
        x, y = self._x[window], self._y[window]
        u, v, w = (cv2.addWeighted(x, a, y, b, c) for a, b, c in (_texel_from_face(source) @ face_from_ray).tolist())
        np.copyto(w, 1e-3, where=w < 1e-3)  # a ray that runs away from the plane lands far outside
        u /= w
        v /= w
        return u, v


def _level(texels_per_pixel: Array) -> Array:
    levels = np.log(texels_per_pixel / _TEXELS_PER_PIXEL) / np.log(LEVEL_RATIO)
    return np.clip(np.round(levels), 0, _COARSEST_LEVEL).astype(int)


def _texel_from_face(source: Array) -> Array:
    height, width = source.shape
    return np.array([[width, 0.0, -0.5], [0.0, height, -0.5], [0.0, 0.0, 1.0]])


def _window(reach: tuple[Array, Array], outline: Array) -> Array:
    """The first and past-the-last columns or rows (n, 2) in which a ray can hit each outline (n, 4)."""
    first, last = np.searchsorted(reach[0], outline.min(axis=1)), np.searchsorted(reach[1], outline.max(axis=1))
    padded = np.column_stack([np.maximum(first - 2, 0), np.minimum(last + 2, len(reach[0]))])
    return np.where(((first < len(reach[0])) & (last > 0))[:, None], padded, 0)
