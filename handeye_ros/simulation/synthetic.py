"""Keyframes made by projecting points, with no images: for quick tests of the later stages."""

from __future__ import annotations

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import PATH_SPAN, Corners, Keyframe, Rig, Tracks
from handeye_ros.model.rigid import Array
from handeye_ros.simulation import camera
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import BOARD_CORNERS, BOARD_SQUARE, Scenario
from handeye_ros.simulation.scene import Body
from handeye_ros.simulation.simulator import Simulator

#: Points on a face smaller than the table: so many to a square metre, against the table's own density.
_SMALL_FACE_GAIN = 2.0
_ROW_STEPS = 4  # towards a point's own row; each gains more than a digit
_VIEW_AREA = 0.3  # square metres of table in an ordinary view


def keyframes(
    scenario: Scenario, views: int = 40, points: int = 150, pixel_noise: float = 0.1
) -> tuple[list[Keyframe], Rig]:
    """About `points` tracks in each of `views` views of a video, or in every still. Nothing hides a point."""
    simulator = Simulator(scenario)
    random = stream('points', scenario.seed)
    density = 0.0 if scenario.blank else points / _VIEW_AREA / 1.4
    gains = [1.0] + [_SMALL_FACE_GAIN] * (len(simulator.bodies(0)) - 3) + [4 * _SMALL_FACE_GAIN] * 2
    clouds = [
        _scatter(random, body, density * gain) for (body, _), gain in zip(simulator.bodies(0), gains, strict=True)
    ]
    count = len(simulator.stamps)
    chosen = range(count) if scenario.still_count else np.unique(np.linspace(0, count - 1, views).astype(int))
    noise = stream('pixels', scenario.seed, scenario.take)
    made = []
    for index in chosen:
        ids, pixels = _observe(simulator, clouds, index)
        pixels = (pixels + noise.normal(0, pixel_noise, pixels.shape)).astype(np.float32)
        tracks = Tracks(
            float(simulator.stamps[index]),
            simulator.lens,
            ids,
            pixels,
            corners=_corners(simulator, index, noise, pixel_noise),
            video=not scenario.still_count,
            brightness=128.0,
            frame_id=camera.OPTICAL_FRAME,
        )
        made.append(_keyframe(simulator, tracks))
    attached = (simulator.parent_frame, simulator.nominal) if scenario.nominal_mount else ('', None)
    return made, Rig(
        simulator.parent_frame, camera.OPTICAL_FRAME, camera.ROOT_FRAME, camera.ROOT_FROM_OPTICAL, *attached
    )


def _scatter(random: np.random.Generator, body: Body, density: float) -> tuple[Array, Array]:
    """The face (n,) that each point lies on, and its place (n, 3) there: across, down and 1."""
    areas = np.linalg.norm(body.planes[:, :, :2], axis=1).prod(axis=1)
    faces = np.repeat(np.arange(len(areas)), random.poisson(areas * density))
    return faces, np.column_stack([random.uniform(size=(len(faces), 2)), np.ones(len(faces))])


def _observe(simulator: Simulator, clouds: list[tuple[Array, Array]], index: int) -> tuple[Array, Array]:
    """The ids (n,) and true pixels (n, 2) of the points in one view."""
    points, facing = [], []
    for (body, poses), (faces, places) in zip(simulator.bodies_during(index), clouds, strict=True):
        planes = body.planes_in(poses.mean(axis=0))
        points.append(np.einsum('knij,nj->kni', planes[:, faces], places))
        facing.append(np.linalg.det(planes[len(planes) // 2])[faces] > 0)
    ids = np.flatnonzero(np.concatenate(facing))
    seen, pixels = _in_view(simulator, np.concatenate(points, axis=1)[:, ids])
    return ids[seen], pixels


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
    carrier = simulator.scene.clutter if simulator.scenario.eye_in_hand else simulator.scene.held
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
    return Keyframe(tracks, rigid.interpolate(times, poses, 0.0), times[near], poses[near], clock_shift=shift)
