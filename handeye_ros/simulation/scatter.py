"""Points strewn over everything in a scenario, and where a camera sees them."""

from __future__ import annotations

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scene import Body
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.simulation.solids import Capsule, Solids

#: Points on a face smaller than the table: so many to a square metre, against the table's own density.
_SMALL_FACE_GAIN = 2.0
_ROW_STEPS = 4  # towards a point's own row; each gains more than a digit
_VIEW_AREA = 0.3  # square metres of table in an ordinary view
#: The same of what a camera on a tripod sees of the table, of the room and of an arm, and a close one of its gripper.
_TRIPOD_AREA, _ROOM_AREA, _ARM_AREA, _GRIPPER_AREA = 3.0, 60.0, 0.07, 0.02
#: Work brings a wrist camera this near to the table: its view has about so many square metres.
_CLOSE_AREA = 0.08
_GRAZING = 0.3  # the cosine at which a round surface turns too far away for a point to be followed


class Scatter:
    """About `points` are in a view; for a bare arm, that many on it and as many around. A point's id is its index."""

    def __init__(self, first: Simulator, points: int) -> None:
        scenario, stage = first.scenario, first.stage
        random, others = stream('points', scenario.seed), stream('more points', scenario.seed)
        count, area = points * (not scenario.blank), _VIEW_AREA
        if scenario.motion == 'pick_place' or (not scenario.eye_in_hand and scenario.bare_arm):
            area = _CLOSE_AREA if scenario.eye_in_hand else _TRIPOD_AREA
        #: The face (n,) that each point lies on, and its place (n, 3) there: across, down and 1.
        self._clouds: dict[Body, tuple[Array, Array]] = {}
        for body in [*(body for body, _ in first.bodies(0)), *[stage.room] * scenario.bare_arm]:
            gain = 1.0 if body is stage.scene.table else _SMALL_FACE_GAIN * (4 if body in stage.on_hand else 1)
            density = count / area / 1.4 * gain
            if body in stage.props and (body is stage.room or body in stage.on_hand):
                density = count / (_ROOM_AREA if body is stage.room else _GRIPPER_AREA)
            self._clouds[body] = _on_faces(others if body in stage.props else random, body, density)
        #: The points (n, 3) on each capsule, and their normals.
        self._skins = {each: _on_capsule(others, each, count) for each in stage.solids(np.zeros(1), fixed=True)[0]}
        self._ids: dict[Body | Capsule, Array] = {}
        #: By id, the link of a bare arm that a point rides on, or ''.
        self.links: list[str] = []
        parts: list[tuple[Body | Capsule, tuple[Array, Array]]] = [*self._clouds.items(), *self._skins.items()]
        for part, (members, _) in parts:
            self._ids[part] = len(self.links) + np.arange(len(members))
            self.links += [part.link if isinstance(part, Capsule) else ''] * len(members)
        self.descriptors = random.integers(0, 80, (len(self.links), 128), np.uint8)

    def observe(self, simulator: Simulator, index: int) -> tuple[Array, Array]:
        """The ids (n,) and true pixels (n, 2) of the points in one view."""
        sight, stage, middle = simulator.sight(index), simulator.stage, len(simulator.shutter.moments) // 2
        bodies = [*sight.bodies, (stage.room, sight.bodies[0][1])]
        planes = {body: body.planes_in(poses.mean(axis=0)) for body, poses in bodies}
        solids, found = Solids(sight.capsules, sight.capsule_poses.mean(axis=0)), []
        for body, (faces, places) in self._clouds.items():
            if body in planes:
                each = planes[body][:, faces]
                found.append(
                    (self._ids[body], np.einsum('knij,nj->kni', each, places), np.linalg.det(each[middle]) > 0)
                )
        for capsule, poses in zip(solids.capsules, np.swapaxes(solids.poses, 0, 1), strict=True):
            places, normals = self._skins[capsule]
            each = rigid.apply(poses[:, None], places)
            facing = -(each[middle] * (normals @ poses[middle, :3, :3].T)).sum(axis=1)
            found.append((self._ids[capsule], each, facing > _GRAZING * np.linalg.norm(each[middle], axis=1)))
        ids = np.concatenate([ids[facing] for ids, _, facing in found])
        points = np.concatenate([each[:, facing] for _, each, facing in found], axis=1)
        seen, pixels = in_view(simulator, index, points)
        ids, points = ids[seen], points[middle, seen]
        if simulator.scenario.depth == 'none' and not stage.props and not solids.capsules:
            return ids, pixels
        faces = np.concatenate([each[middle] for each in planes.values()])
        across, down, farther = np.swapaxes(np.linalg.pinv(faces) @ points.T, 0, 1)
        inside = (np.minimum(across, down) > 0) & (np.maximum(across, down) < farther)
        clear = ~(inside & (farther > 1 + 1e-6)).any(axis=0) & ~solids.hide(points)
        return ids[clear], pixels[clear]


def in_view(simulator: Simulator, index: int, points: Array) -> tuple[Array, Array]:
    """Which (m,) of the points fall in one image, and their pixels (m, 2).

    The points (k, n, 3) are in the optical frame at the shutter's moments. Each is seen when its own row is exposed.
    """
    lens, down = simulator.true_lens, 0 if simulator.scenario.turned else 1
    size = np.array([lens.width, lens.height])
    pixels = simulator.optics.pixels(points[len(points) // 2])
    near = np.flatnonzero((np.abs(pixels - size / 2) < 0.7 * size).all(axis=1))
    points, pixels = points[:, near], pixels[near]
    for _ in range(_ROW_STEPS if len(points) > 1 else 0):
        weights = simulator.shutter.weights(np.clip(pixels[:, down], 0, size[down]))
        pixels = simulator.optics.pixels(np.einsum('nk,kni->ni', weights, points))
    pixels = pixels + (simulator.zoom(index) - 1) * (pixels - [lens.cx, lens.cy])
    inside = ((pixels > 2) & (pixels < size - 3)).all(axis=1)
    return near[inside], pixels[inside]


def _on_faces(random: np.random.Generator, body: Body, density: float) -> tuple[Array, Array]:
    areas = np.linalg.norm(body.planes[:, :, :2], axis=1).prod(axis=1)
    faces = np.repeat(np.arange(len(areas)), random.poisson(areas * density))
    return faces, np.column_stack([random.uniform(size=(len(faces), 2)), np.ones(len(faces))])


def _on_capsule(random: np.random.Generator, capsule: Capsule, count: int) -> tuple[Array, Array]:
    """What shines is an arm. A person is several times as large, and gets about as many points."""
    area = 2 * np.pi * capsule.radius * (capsule.length + 2 * capsule.radius)
    number = random.poisson(area * count / _ARM_AREA / (2 if capsule.gloss else 10))
    return capsule.surface(*random.uniform(size=(2, number)))
