"""The flat-faced things of a robot's workplace: the room, a gripper, a conveyor, and the thing that is picked up."""

from __future__ import annotations

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import textures
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scene import TABLE_CENTRE, Body, Face, box, level_plane
from handeye_ros.simulation.textures import Texture

_ROOM, _FLOOR, _WALL = 6, -0.75, 3  # metres across; of the floor above the table; of a wall's height
#: A face is not drawn if a corner is behind the camera, so large surfaces are made of tiles of this many metres.
_PANEL, _SLAT = 1.0, 0.1
_BELT_WIDTH, _BELT_HEIGHT, _BELT_SPARE = 0.5, 0.002, 1.0  # metres; the last is its length beyond the table's middle
_THING = (0.06, 0.045, 0.03)  # metres
_GRIPPER_DEPTH = 0.08  # metres from the camera
#: In halves of the image from its centre: the top of the palm, the fingertips, and how far out they are, open and shut.
_PALM_TOP, _TIPS, _OPEN, _SHUT = 0.5, -0.05, 0.55, 0.3
_FINGER_WIDTH = 0.28


def room(seed: int) -> Body:
    """A mottled floor, and plain walls on which some pictures hang; in the scene's frame."""
    random, faces = stream('room', seed), []
    along = np.arange(_ROOM) - (_ROOM - 1) / 2
    for x, y in np.array(np.meshgrid(along, along)).reshape(2, -1).T:
        plane = level_plane(rigid.make(np.eye(3), TABLE_CENTRE + np.array([x, y, _FLOOR])), _PANEL, _PANEL)
        faces.append(Face(plane, _faded(textures.wrapping(random, np.array([256, 256]), 1.0), 0.15, 70)))
    for side, x, z in np.array(np.meshgrid(range(4), along, _FLOOR + 0.5 + np.arange(_WALL))).reshape(3, -1).T:
        turn = rigid.exp([0.0, 0.0, side * np.pi / 2])
        pose = rigid.make(turn @ rigid.exp([np.pi / 2, 0.0, 0.0]), TABLE_CENTRE + turn @ [x, _ROOM / 2, z])
        faces.append(Face(level_plane(pose, _PANEL, _PANEL), Texture(np.full((256, 256), 135 + 12 * side, np.uint8))))
        if random.uniform() < 0.35:
            size = random.uniform(0.3, 0.9, 2)
            faces.append(Face(level_plane(pose, *size), textures.wrapping(random, size * 200, 0.7), layer=1))
    return Body(faces)


def thing(seed: int) -> Body:
    """A small box that stands on its origin."""
    return Body(box(stream('thing', seed), np.eye(4), _THING, texel=0.0003))


def belt(scenario: Scenario) -> Body:
    """Long enough for the whole recording, with flat parcels on it. `scene_from_belt` places it."""
    random, faces = stream('belt', scenario.seed), []
    tiles = [textures.wrapping(random, np.array([160, 160]), 0.7) for _ in range(60)]
    for x in np.arange(-_BELT_SPARE - scenario.conveyor * scenario.duration, _BELT_SPARE, _SLAT):
        for y in np.arange(_SLAT - _BELT_WIDTH, _BELT_WIDTH, 2 * _SLAT) / 2:
            plane = level_plane(rigid.make(np.eye(3), [x, y, _BELT_HEIGHT]), _SLAT, _SLAT)
            faces.append(Face(plane, tiles[random.integers(len(tiles))], layer=-1))
        if random.uniform() < 0.5:
            place = rigid.make(
                rigid.exp([0, 0, random.uniform(0, np.pi)]), [x, random.uniform(-0.2, 0.2), _BELT_HEIGHT]
            )
            faces += box(random, place, (0.07, 0.06, 0.02))
    return Body(faces)


def scene_from_belt(scenario: Scenario, times: Array) -> Array:
    """Where the belt is (n, 4, 4)."""
    return rigid.make(np.eye(3), TABLE_CENTRE + np.outer(times, [scenario.conveyor, 0.0, 0.0]))


class Gripper:
    """A dark palm across the bottom of a camera's view, and two fingers that stand up from it, sized for the lens."""

    def __init__(self, seed: int, lens: Lens) -> None:
        random = stream('gripper', seed)
        self._half = _GRIPPER_DEPTH * np.array([lens.width / lens.fx, lens.height / lens.fy]) / 2

        def plate(width: float, top: float, depth: float) -> Body:
            across, down = self._half * [width, 1.6 - top]
            plane = np.array([[across, 0.0, -across / 2], [0.0, down, top * self._half[1]], [0.0, 0.0, depth]])
            image = _faded(textures.wrapping(random, np.array([across, down]) / 0.0003, 1.0), 0.15, 5).image
            for place in random.uniform(0.1, 0.9, (1 + round(4 * width), 2)) * image.shape[::-1]:
                cv2.circle(image, tuple(place.astype(int).tolist()), 5, 170, 3, cv2.LINE_AA)
            return Body([Face(plane, Texture(image))])

        #: The fingers, then the palm.
        self.bodies = [plate(_FINGER_WIDTH, _TIPS, _GRIPPER_DEPTH) for _ in range(2)]
        self.bodies.append(plate(3.2, _PALM_TOP, 0.99 * _GRIPPER_DEPTH))

    def poses(self, closed: Array) -> Array:
        """Each body's pose (3, n, 4, 4) in the optical frame, with the fingers closed by these shares (n,)."""
        apart = np.outer([-1, 1, 0], _OPEN + (_SHUT - _OPEN) * closed) * self._half[0]
        return rigid.make(np.eye(3), apart[:, :, None] * [1.0, 0.0, 0.0])


def _faded(texture: Texture, contrast: float, black: float) -> Texture:
    return Texture(cv2.convertScaleAbs(texture.image, alpha=contrast, beta=black))
