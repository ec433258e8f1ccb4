"""Keyframes made by projecting points, with no images: for quick tests of the later stages."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.collection.cameras import cell_views
from handeye_ros.collection.depth import smooth_cells
from handeye_ros.model import rigid
from handeye_ros.model.records import (
    PATH_SPAN,
    CameraViews,
    Corners,
    DepthMap,
    Features,
    JointPath,
    Keyframe,
    Rig,
    Tracks,
)
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.depth import DepthSensor
from handeye_ros.simulation.scenario import BOARD_CORNERS, BOARD_SQUARE, Scenario
from handeye_ros.simulation.scene import Body
from handeye_ros.simulation.simulator import Simulator

#: Points on a face smaller than the table: so many to a square metre, against the table's own density.
_SMALL_FACE_GAIN = 2.0
_ROW_STEPS = 4  # towards a point's own row; each gains more than a digit
_KEYPOINT_SIZE = 4.0  # pixels
_VIEW_AREA = 0.3  # square metres of table in an ordinary view


#: The face (n,) that each point lies on, and its place (n, 3) there: across, down and 1.
Cloud = tuple[Array, Array]


def keyframes(
    scenario: Scenario, views: int = 40, points: int = 150, pixel_noise: float = 0.1
) -> tuple[list[Keyframe], Rig]:
    """The first camera's: about `points` tracks in each of `views` views of a video, or in every still.

    Nothing hides a point, unless the scenario has depth, which would give that away.
    """
    first = cameras(scenario, views, points, pixel_noise)[0]
    return list(first.keyframes), first.rig


def cameras(scenario: Scenario, views: int = 40, points: int = 150, pixel_noise: float = 0.1) -> list[CameraViews]:
    """The same for every camera. Each has its own ids; if there are several, a point has one descriptor in all."""
    first = Simulator(scenario)
    random = stream('points', scenario.seed)
    density = 0.0 if scenario.blank else points / _VIEW_AREA / 1.4
    bodies = [body for body, _ in first.bodies(0)]
    gains = [1.0] + [_SMALL_FACE_GAIN] * (len(bodies) - 3) + [4 * _SMALL_FACE_GAIN] * 2
    clouds = {body: _scatter(random, body, density * gain) for body, gain in zip(bodies, gains, strict=True)}
    total = sum(len(faces) for faces, _ in clouds.values())
    descriptors = random.integers(0, 80, (total, 128), np.uint8)
    found = []
    for number, simulator in enumerate(first.cameras):
        count, noise = len(simulator.stamps), stream('pixels', simulator.scenario.seed, scenario.take)
        chosen = range(count) if scenario.still_count else np.unique(np.linspace(0, count - 1, views).astype(int))
        sensor = DepthSensor(first) if simulator is first and scenario.depth != 'none' else None
        made = []
        for index in chosen:
            tracks = _tracks(simulator, clouds, index, noise, pixel_noise)
            if len(first.cameras) > 1:
                ones = np.ones(len(tracks.ids), np.float32)
                features = Features(tracks.pixels, _KEYPOINT_SIZE * ones, 0 * ones, descriptors[tracks.ids])
                ids = tracks.ids + number * total
                tracks = replace(tracks, ids=ids, features=features)
            made.append(replace(_keyframe(simulator, tracks), depth=_depth(sensor, tracks.stamp) if sensor else None))
        found.append(CameraViews(simulator.image_topic, simulator.scenario.mount, tuple(made), _rig(simulator)))
    return cell_views(found)


def _rig(simulator: Simulator) -> Rig:
    device = simulator.device
    rig = Rig(simulator.parent_frame, device.optical_frame, device.root_frame, device.root_from_camera)
    if simulator.scenario.nominal_mount:
        rig = replace(rig, attached_to=simulator.parent_frame, parent_from_camera=simulator.nominal)
    return replace(rig, robot_description=simulator.world.description)


def _tracks(
    simulator: Simulator, clouds: dict[Body, Cloud], index: int, noise: np.random.Generator, pixel_noise: float
) -> Tracks:
    ids, pixels = _observe(simulator, clouds, index)
    return Tracks(
        float(simulator.stamps[index]),
        simulator.lens,
        ids,
        (pixels + noise.normal(0, pixel_noise, pixels.shape)).astype(np.float32),
        corners=_corners(simulator, index, noise, pixel_noise),
        video=not simulator.scenario.still_count,
        brightness=128.0,
        frame_id=simulator.device.optical_frame,
        baseline=simulator.device.baseline * simulator.lens.calibrated,
    )


def _scatter(random: np.random.Generator, body: Body, density: float) -> Cloud:
    areas = np.linalg.norm(body.planes[:, :, :2], axis=1).prod(axis=1)
    faces = np.repeat(np.arange(len(areas)), random.poisson(areas * density))
    return faces, np.column_stack([random.uniform(size=(len(faces), 2)), np.ones(len(faces))])


def _observe(simulator: Simulator, clouds: dict[Body, Cloud], index: int) -> tuple[Array, Array]:
    """The ids (n,) and true pixels (n, 2) of the points in one view."""
    planes = {body: body.planes_in(poses.mean(axis=0)) for body, poses in simulator.bodies_during(index)}
    middle = len(simulator.shutter.moments) // 2
    # Only the first camera's bodies have points, and those that a camera lacks come last.
    shown = [(planes[body][:, faces], places) for body, (faces, places) in clouds.items() if body in planes]
    points = np.concatenate([np.einsum('knij,nj->kni', *each) for each in shown], axis=1)
    ids = np.flatnonzero(np.concatenate([np.linalg.det(faces[middle]) > 0 for faces, _ in shown]))
    seen, pixels = _in_view(simulator, points[:, ids])
    ids = ids[seen]
    if simulator.scenario.depth == 'none':
        return ids, pixels
    faces = np.concatenate([each[middle] for each in planes.values()])
    across, down, farther = np.swapaxes(np.linalg.pinv(faces) @ points[middle, ids].T, 0, 1)
    inside = (np.minimum(across, down) > 0) & (np.maximum(across, down) < farther)
    clear = ~(inside & (farther > 1 + 1e-6)).any(axis=0)
    return ids[clear], pixels[clear]


def _in_view(simulator: Simulator, points: Array) -> tuple[Array, Array]:
    """Which (m,) of the points fall in the image, and their pixels (m, 2).

    The points (k, n, 3) are in the optical frame at the shutter's moments. Each is seen when its own row is exposed.
    """
    lens = simulator.true_lens
    size = np.array([lens.width, lens.height])
    pixels = simulator.optics.pixels(points[len(points) // 2])
    near = np.flatnonzero((np.abs(pixels - size / 2) < 0.7 * size).all(axis=1))
    points, pixels = points[:, near], pixels[near]
    for _ in range(_ROW_STEPS if len(points) > 1 else 0):
        weights = simulator.shutter.weights(np.clip(pixels[:, 1], 0, lens.height))
        pixels = simulator.optics.pixels(np.einsum('nk,kni->ni', weights, points))
    inside = ((pixels > 2) & (pixels < size - 3)).all(axis=1)
    return near[inside], pixels[inside]


def _corners(simulator: Simulator, index: int, noise: np.random.Generator, pixel_noise: float) -> Corners | None:
    corners = simulator.scene.board_corners
    carrier = simulator.scene.clutter if simulator.world.scenario.eye_in_hand else simulator.scene.held
    poses = dict(simulator.bodies_during(index))[carrier].mean(axis=0)
    ids, pixels = _in_view(simulator, rigid.apply(poses[:, None], corners))
    if not len(ids) or len(ids) < len(corners):
        return None
    down, across = np.divmod(ids, BOARD_CORNERS[0])
    on_board = np.column_stack([across, down, np.zeros(len(ids))]) * BOARD_SQUARE
    return Corners(ids, (pixels + noise.normal(0, pixel_noise, pixels.shape)).astype(np.float32), on_board)


def _keyframe(simulator: Simulator, tracks: Tracks) -> Keyframe:
    stamps, poses = simulator.reports
    shift = float(np.median(simulator.stamps - simulator.receipts)) if simulator.scenario.clock_offset else 0.0
    times = stamps - (tracks.stamp - shift)
    near = np.abs(times) <= PATH_SPAN
    names, positions = simulator.world.joint_reports
    joints = JointPath(names, times[near], positions[near]) if names else None
    pose = rigid.interpolate(times, poses, 0.0)
    return Keyframe(tracks, pose, times[near], poses[near], clock_shift=shift, joints=joints)


def _depth(sensor: DepthSensor, stamp: float) -> DepthMap:
    index = int(np.abs(sensor.stamps - stamp).argmin())
    return DepthMap(float(sensor.stamps[index] - stamp), smooth_cells(sensor.metres(index)))
