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
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.depth import DepthSensor
from handeye_ros.simulation.scatter import Scatter, in_view
from handeye_ros.simulation.scenario import BOARD_CORNERS, BOARD_SQUARE, Scenario
from handeye_ros.simulation.simulator import Simulator

_KEYPOINT_SIZE = 4.0  # pixels


def keyframes(
    scenario: Scenario, views: int = 40, points: int = 150, pixel_noise: float = 0.1
) -> tuple[list[Keyframe], Rig]:
    """The first camera's: about `points` tracks in each of `views` views of a video, or in every still.

    Points are hidden only if the scenario has depth, which would give that away, a gripper, a bare arm or the like.
    """
    first = cameras(scenario, views, points, pixel_noise)[0]
    return list(first.keyframes), first.rig


def cameras(scenario: Scenario, views: int = 40, points: int = 150, pixel_noise: float = 0.1) -> list[CameraViews]:
    """The same for every camera. Each has its own ids; if there are several, a point has one descriptor in all."""
    first = Simulator(scenario)
    scatter = Scatter(first, points)
    total, descriptors = len(scatter.descriptors), scatter.descriptors
    found = []
    for number, simulator in enumerate(first.cameras):
        count, noise = len(simulator.stamps), stream('pixels', simulator.scenario.seed, scenario.take)
        chosen = range(count) if scenario.still_count else np.unique(np.linspace(0, count - 1, views).astype(int))
        sensor = DepthSensor(first) if simulator is first and scenario.depth != 'none' else None
        made = []
        for index in chosen:
            tracks = _tracks(simulator, scatter, index, noise, pixel_noise)
            if len(first.cameras) > 1:
                ones = np.ones(len(tracks.ids), np.float32)
                features = Features(tracks.pixels, _KEYPOINT_SIZE * ones, 0 * ones, descriptors[tracks.ids])
                ids = tracks.ids + number * total
                tracks = replace(tracks, ids=ids, features=features)
            made.append(replace(_keyframe(simulator, tracks), depth=_depth(sensor, tracks.stamp) if sensor else None))
        found.append(CameraViews(simulator.image_topic, simulator.scenario.mount, tuple(made), _rig(simulator)))
    return cell_views(found)


def links_of(scenario: Scenario, points: int = 150) -> list[str]:
    """For each id modulo their number, the link of a bare arm that its point rides on; '' for any other point."""
    return Scatter(Simulator(scenario), points).links


def _rig(simulator: Simulator) -> Rig:
    device = simulator.device
    rig = Rig(simulator.parent_frame, device.optical_frame, device.root_frame, device.root_from_camera)
    if simulator.scenario.nominal_mount:
        rig = replace(rig, attached_to=simulator.parent_frame, parent_from_camera=simulator.nominal)
    return replace(rig, robot_description=simulator.world.description)


def _tracks(
    simulator: Simulator, scatter: Scatter, index: int, noise: np.random.Generator, pixel_noise: float
) -> Tracks:
    ids, pixels = scatter.observe(simulator, index)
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


def _corners(simulator: Simulator, index: int, noise: np.random.Generator, pixel_noise: float) -> Corners | None:
    corners = simulator.scene.board_corners
    carrier = simulator.scene.clutter if simulator.world.scenario.eye_in_hand else simulator.scene.held
    poses = dict(simulator.sight(index).bodies)[carrier].mean(axis=0)
    ids, pixels = in_view(simulator, index, rigid.apply(poses[:, None], corners))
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
