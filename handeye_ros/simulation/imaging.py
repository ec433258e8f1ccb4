"""Puts one camera's noise-free images and its depth together, from the bodies and the capsules in its view."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.optics import Optics
from handeye_ros.simulation.renderer import FARTHEST, Renderer
from handeye_ros.simulation.scene import Body
from handeye_ros.simulation.shutter import Shutter
from handeye_ros.simulation.solids import Capsule, Caster, Solids
from handeye_ros.simulation.stage import Stage

#: A function's mean over an exposure is the mean of its values this share of the exposure before and after the middle.
GAUSS = 12**-0.5
_SENSOR_FROM_TURNED = rigid.make([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]], np.zeros(3))


class Sight(NamedTuple):
    """What a camera has before it at one image: early and late in the exposure (e), at the shutter's moments (k)."""

    bodies: list[tuple[Body, Array]]  # from back to front, the table first, with camera_from_body (e, k, 4, 4)
    capsules: list[Capsule]
    capsule_poses: Array  # (e, k, c, 4, 4) camera_from_capsule


class Imager:
    """An image that is `turned` is made as its sensor has it, with the shutter down the rows, and turned afterwards."""

    def __init__(self, stage: Stage, lens: Lens, readout: float, fixed: bool, turned: bool = False) -> None:
        self._stage, self._fixed, self._turned = stage, fixed, turned
        self._optics = Optics(_on_its_side(lens) if turned else lens)
        self._shutter = Shutter(readout, self._optics.lens.height)
        self._renderer = Renderer(self._optics, self._shutter)
        #: A camera at rest sees the same background again: its poses, its image, and its depth if that is needed.
        self._background: tuple[Array, Array, Array | None] = np.zeros(0), np.zeros(0), None

    def image(self, sight: Sight) -> Array:
        """The scene at its mean pose and smeared; over it, what moves by itself, early and late in the exposure."""
        if self._turned:
            bodies = [(body, _SENSOR_FROM_TURNED @ poses) for body, poses in sight.bodies]
            sight = Sight(bodies, sight.capsules, _SENSOR_FROM_TURNED @ sight.capsule_poses)
        (table, poses), _, *moving = sight.bodies
        if not np.array_equal(self._background[0], poses):
            self._background = poses, *self._scenery(poses, with_depth=bool(sight.capsules) and self._fixed)
        _, image, scenery_depth = self._background
        middle = poses[0, poses.shape[1] // 2]
        if sight.capsules:
            solids = Solids(sight.capsules, sight.capsule_poses[0])
            image = self._caster.shadows(image, solids, middle, table.planes_in(middle)[0])
        samples = [image.copy() for _ in poses]
        for number, sample in enumerate(samples):
            behind = [(body, during[number]) for body, during in moving if body not in self._stage.on_hand]
            for body, camera_from_body in behind:
                self._renderer.paint(sample, body, camera_from_body)
            if sight.capsules:
                depth = np.full(image.shape, FARTHEST, np.float32) if scenery_depth is None else scenery_depth.copy()
                self._renderer.deepen(depth, behind if self._fixed else [])
                self._caster.paint(sample, depth, Solids(sight.capsules, sight.capsule_poses[number]), middle)
            for body, during in moving[len(behind) :]:
                self._renderer.paint(sample, body, during[number])
        image = cv2.addWeighted(samples[0], 0.5, samples[-1], 0.5, 0)
        return np.ascontiguousarray(np.rot90(image)) if self._turned else image

    def depth(self, sight: Sight) -> Array:
        """Metres (height, width) float32 along the optical axis, for a sight of one instant."""
        bodies = [(body, poses[0]) for body, poses in sight.bodies]
        depth = self._renderer.depth([*bodies, (self._stage.room, bodies[0][1])])
        if sight.capsules:
            solids = Solids(sight.capsules, sight.capsule_poses[0])
            self._caster.paint(np.zeros(depth.shape, np.uint8), depth, solids, bodies[0][1][0])
        return depth

    @cached_property
    def _caster(self) -> Caster:
        return Caster(self._optics, self._shutter)

    def _scenery(self, poses: Array, with_depth: bool) -> tuple[Array, Array | None]:
        renderer, scene, mean = self._renderer, self._stage.scene, poses.mean(axis=0)
        in_room = self._fixed and bool(self._stage.room.faces)
        image = renderer.backdrop(scene.table, mean, aslant=in_room)
        if in_room:
            image = renderer.surround(image, scene.table, self._stage.room, mean)
        renderer.paint(image, scene.clutter, mean)
        early, late = poses[[0, -1], len(mean) // 2]
        if not np.array_equal(early, late):
            half = (late - early) / (4 * GAUSS)
            image = renderer.smear(image, scene.table, (early + late) / 2 - half, (early + late) / 2 + half)
        return image, renderer.depth([(scene.table, mean), (scene.clutter, mean)]) if with_depth else None


def _on_its_side(lens: Lens) -> Lens:
    """The lens whose rows are this one's columns: it sees at (-y, x) what this one sees at (x, y)."""
    k1, k2, p1, p2, *others = distortion = lens.distortion
    if lens.model != 'equidistant':
        distortion = (k1, k2, p2, -p1, *others)
    turned = replace(lens, width=lens.height, height=lens.width, fx=lens.fy, fy=lens.fx, distortion=distortion)
    return replace(turned, cx=lens.height - 1 - lens.cy, cy=lens.cx)
