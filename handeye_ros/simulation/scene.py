"""What the camera sees: rigid bodies made of textured rectangles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import textures
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import BOARD_CORNERS, BOARD_SQUARE, Scenario
from handeye_ros.simulation.textures import Texture

#: The middle of the table top, in the scene's frame. That is the base's, unless the arm has a URDF.
TABLE_CENTRE = np.array([0.5, 0.0, 0.0])
_TABLE_SIDE = 1.9  # metres
_TEXEL = 0.0006  # metres: a little finer than a pixel from the usual distance
_BOX_SPACING = 0.2  # metres between the places where a box may stand
#: Metres from the table's middle within which no box stands beside a board, and boxes are low where a hand works.
_CLEARED, _WORKED = 0.27, 0.36
_LOW = 0.15  # of their usual height
_LINK_WIDTH = 0.07  # metres
_BOARD_SIZE = (np.array(BOARD_CORNERS) + 3) * BOARD_SQUARE


@dataclass(frozen=True, eq=False)
class Face:
    """A rectangle, seen from the side on which its texture reads the right way round."""

    plane: Array  # (3, 3) columns: the top edge, the left edge downwards, and the top-left corner
    texture: Texture
    #: Faces are painted by layer, and within one from the box farthest from the camera to the nearest.
    layer: int = 0
    footprint: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y and radius of a circle round the face's box


class Body:
    """Faces that move as one, with their geometry gathered into arrays."""

    def __init__(self, faces: list[Face]) -> None:
        self.faces = faces
        self.planes = np.array([face.plane for face in faces]).reshape(-1, 3, 3)
        self.texels = np.array([face.texture.image.shape[::-1] for face in faces]).reshape(-1, 2)
        self._layers = np.array([face.layer for face in faces])
        self._footprints = np.array([face.footprint for face in faces]).reshape(-1, 3)

    def planes_in(self, camera_from_body: Array) -> Array:
        """The faces' planes (..., n, 3, 3) in the optical frame, for poses (..., 4, 4)."""
        planes = camera_from_body[..., None, :3, :3] @ self.planes
        planes[..., 2] += camera_from_body[..., None, :3, 3]
        return planes

    def painting_order(self, camera_from_body: Array) -> Array:
        """Indices (n,) from back to front. For upright boxes in separate circles, the tangents' lengths decide."""
        camera = -camera_from_body[:3, 3] @ camera_from_body[:3, :3]
        tangent = ((self._footprints[:, :2] - camera[:2]) ** 2).sum(axis=1) - self._footprints[:, 2] ** 2
        return np.lexsort((-tangent, self._layers))


@dataclass(frozen=True, eq=False)
class Scene:
    """The bodies, each in its own frame; those that the scenario lacks have no faces."""

    table: Body  # in the scene's frame: the table top alone
    clutter: Body  # in the scene's frame
    mover: Body  # in the frame of `scene_from_mover`
    held: Body  # in the frame of what a fixed camera watches, z down
    fingers: Body  # in the optical frame
    link: Body  # a cube of one metre that stands on its origin, for `base_from_links`
    board_corners: Array  # (n, 3) row by row, in the frame of `clutter`, or of `held` for a fixed camera


def build(scenario: Scenario) -> Scene:
    """The scene of a scenario."""
    random = stream('scene', scenario.seed)
    turn = rigid.exp([0.0, 0.0, random.uniform(0, 2 * np.pi)])
    top = level_plane(rigid.make(turn, TABLE_CENTRE), _TABLE_SIDE, _TABLE_SIDE)
    texels = int(_TABLE_SIDE / _TEXEL)
    table = Face(top, textures.plain(texels) if scenario.plain_table else textures.clutter('table', texels, 30, 150))
    board_on_table = scenario.board and scenario.eye_in_hand
    working = scenario.bare_arm or scenario.motion == 'pick_place'
    clutter = [] if scenario.flat or scenario.conveyor else _boxes(random, _CLEARED * board_on_table, _WORKED * working)
    held = [] if scenario.eye_in_hand or scenario.board or scenario.bare_arm else _held_object(random, scenario.flat)
    corners = np.zeros((0, 3))
    if scenario.board:
        body_from_board = (
            rigid.make(turn, TABLE_CENTRE) if board_on_table else rigid.make(np.diag([1, -1, -1]), [0] * 3)
        )
        board = Face(level_plane(body_from_board, *_BOARD_SIZE), textures.chessboard(BOARD_CORNERS), layer=-1)
        (clutter if board_on_table else held).append(board)
        across, down = np.meshgrid(*(np.arange(count) + 2.0 for count in BOARD_CORNERS))
        fractions = np.column_stack([across.ravel(), down.ravel()]) * BOARD_SQUARE / _BOARD_SIZE
        corners = fractions @ board.plane[:, :2].T + board.plane[:, 2]
    mover = box(stream('mover', scenario.seed), np.eye(4), (0.12, 0.09, 0.03)) if scenario.moving_object else []
    fingers = _fingers(stream('fingers', scenario.seed)) if scenario.fingers and scenario.eye_in_hand else []
    barred = scenario.fixed_camera and not scenario.bare_arm
    link = box(stream('link', scenario.seed), np.eye(4), (1, 1, 1), texel=1 / 64) if barred else []
    return Scene(Body([table]), Body(clutter), Body(mover), Body(held), Body(fingers), Body(link), corners)


def scene_from_mover(times: Array) -> Array:
    """Where the moving object is (n, 4, 4) at the times (n,): it drifts and turns just above the tallest box."""
    drift = np.column_stack([0.16 * np.sin(0.5 * times), 0.12 * np.cos(0.37 * times), np.full(len(times), 0.14)])
    return rigid.make(rigid.exp(np.outer(times, [0.0, 0.0, 0.3])), TABLE_CENTRE + drift)


def base_from_links(skeleton: Array) -> Array:
    """The affine maps (n, p - 1, 4, 4) that take the cube to a bar between each two points (n, p, 3) of an arm."""
    along = np.diff(skeleton, axis=1)
    side = np.cross(along, [0.3, 0.5, 0.8])  # an odd direction, which no bar is likely to take
    edges = np.stack([side, np.cross(along, side)], axis=-1)
    edges *= _LINK_WIDTH / np.maximum(np.linalg.norm(edges, axis=-2, keepdims=True), 1e-12)
    return rigid.make(np.concatenate([edges, along[..., None]], axis=-1), skeleton[:, :-1])


def level_plane(body_from_centre: Array, width: float, depth: float) -> Array:
    """The plane (3, 3) of a rectangle about the origin of a frame, facing along its z."""
    x, y, _, centre = body_from_centre[:3].T
    return np.column_stack([width * x, -depth * y, centre - width * x / 2 + depth * y / 2])


def _boxes(random: np.random.Generator, clear_radius: float, low_radius: float) -> list[Face]:
    faces = []
    for cell in np.ndindex(5, 5):
        place = np.append((np.array(cell) - 2) * _BOX_SPACING + random.uniform(-0.028, 0.028, 2), 0.0)
        size = (random.uniform(0.07, 0.11), random.uniform(0.06, 0.09), random.uniform(0.03, 0.13))
        if np.linalg.norm(place) < low_radius:
            size = (*size[:2], _LOW * size[2])
        base_from_box = rigid.make(rigid.exp([0.0, 0.0, random.uniform(0, np.pi)]), TABLE_CENTRE + place)
        if random.uniform() < 0.8 and np.linalg.norm(place) >= clear_radius:
            faces += box(random, base_from_box, size)
    return faces


def _held_object(random: np.random.Generator, flat: bool) -> list[Face]:
    upright = np.diag([1.0, -1.0, -1.0])
    faces = box(random, rigid.make(upright, [0.0, 0.0, 0.04]), (0.24, 0.18, 0.04), layer=-1)
    for x, y, height in () if flat else ((-0.065, 0.03, 0.04), (0.06, -0.035, 0.025)):
        faces += box(random, rigid.make(upright, [x, y, 0.0]), (0.07, 0.06, height))
    return faces


def _fingers(random: np.random.Generator) -> list[Face]:
    facing_camera = rigid.exp([np.radians(150.0), 0.0, 0.0])
    places = [rigid.make(facing_camera, [x, 0.06, 0.18]) for x in (-0.045, 0.045)]
    return [face for place in places for face in box(random, place, (0.03, 0.09, 0.015), texel=_TEXEL / 3)]


def box(
    random: np.random.Generator,
    body_from_box: Array,
    size: tuple[float, float, float],
    layer: int = 0,
    texel: float = _TEXEL,
) -> list[Face]:
    """The top and four sides of a box that stands on the origin of its frame."""
    x, y, up = (body_from_box[:3, :3] * size).T
    centre = body_from_box[:3, 3]
    planes = [np.column_stack([x, -y, centre + up - x / 2 + y / 2])]
    for along, outward in ((x, -y), (y, x), (-x, y), (-y, -x)):
        planes.append(np.column_stack([along, -up, centre + up + outward / 2 - along / 2]))
    footprint = (centre[0], centre[1], float(np.hypot(*size[:2])) / 2)
    shades = random.uniform(0.9, 1.05) * np.array([1.0, 0.8, 0.4, 0.3, 0.7])
    return [
        Face(plane, textures.wrapping(random, np.linalg.norm(plane[:, :2], axis=0) / texel, shade), layer, footprint)
        for plane, shade in zip(planes, shades, strict=True)
    ]
