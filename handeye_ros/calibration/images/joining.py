"""Further cameras in the first one's adjustment: those on the wrist, and those that watch its scene or its arm."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from handeye_ros.calibration.images.adjustment import Adjustment
from handeye_ros.calibration.images.one_camera import Solution
from handeye_ros.calibration.images.start import triangulated
from handeye_ros.calibration.images.weights import medians
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.seen_points import POINTS
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.sfm.bundle import join, unit
from handeye_ros.initialize.sfm.scene_map import MIN_SHARED, SceneMap
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import CameraViews, Observations
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import NOISE
from handeye_ros.unknowns import registry
from handeye_ros.unknowns.cell import BASE, Camera
from handeye_ros.unknowns.lens import lens_priors

_log = logging.getLogger(__name__)
#: Radians by which a keypoint may miss its point, for a camera that is placed by its own motion, and by these points.
_OWN_RADIUS, _LOCATED_RADIUS = np.radians(1.0), np.radians(0.4)
#: The focal lengths that are tried for a fixed camera with no intrinsics, relative to the guess.
_ZOOMS = np.geomspace(0.45, 2.2, 12)
#: In finding the scale from two cameras' edge, each one's own guess at it counts as an error of this many metres.
_OWN_GUESS = 1e-4


def at_scale_of_edge(first: Solution, other: Solution, first_from_other: Array) -> Adjustment | None:
    """The first camera's adjustment with its scale free, and near the one at which the two cameras have this edge.

    Under turns about one point, each camera lies somewhere on a line through it. Only one triangle has both sides.
    It is None if the edge would put the scene behind the cameras.
    """
    mounts = [each.adjustment.mount() for each in (first, other)]
    arms = np.transpose([mount[:3, 3] - first.motion.pivot for mount in mounts]) * [-1.0, 1.0]
    rows = np.vstack([arms, _OWN_GUESS * np.eye(2)])
    sides = np.append(mounts[0][:3, :3] @ first_from_other[:3, 3], [_OWN_GUESS] * 2)
    factor = float(np.linalg.lstsq(rows, sides, rcond=None)[0][0])
    if factor <= 0.0:
        return None
    return remounted(first.adjustment, rigid.make(mounts[0][:3, :3], first.motion.pivot - factor * arms[:, 0]))


def remounted(adjustment: Adjustment, mount: Array) -> Adjustment:
    """One camera's adjustment, for a mount that is free in every direction and has other points."""
    return triangulated(adjustment.remounted(mount, Unobservable()))


def with_own_adjustment(cell: Adjustment, other: Adjustment, first_from_camera: Array | None) -> Adjustment:
    """With another camera's own adjustment in it."""
    index, camera = len(cell.cameras), replace(other.cameras[0], first_from_camera=first_from_camera)
    larger = _with_camera(cell, camera, other.lenses[0])
    clocks, shifts = (
        index * len(cell.recordings) + np.searchsorted(cell.recordings, other.recordings),
        larger.shifts.copy(),
    )
    own = {name: larger.values[name].copy() for name in registry.per('clock', 'camera')}
    shifts[clocks] = other.shifts
    for name, value in own.items():
        value[clocks if name in registry.per('clock') else [index]] = other.values[name]
    larger = replace(larger, shifts=shifts).with_values(own)
    larger = larger.over((*cell.keyframes, *other.keyframes), np.append(cell.camera, np.full(len(other.camera), index)))
    own = {name: np.vstack([cell.values[name], other.values[name]]) for name in registry.per('view')}
    sigmas = {name.replace(' 0:', f' {index}:'): sigma for name, sigma in other.sigmas.items() if ' 0:' in name}
    table = replace(other.observations, view=other.observations.view + len(cell.camera))
    points = unit(other.scene_points() @ rigid.invert(cell.worlds[0]).T)
    if other.on_arm:
        larger, sigmas[NOISE] = replace(larger, on_arm=True), max(each.sigmas[NOISE] for each in (cell, other))
    larger = larger.with_values(own).with_sigmas(sigmas)
    return _with_points(larger, table, points, other.scatter, other.links).anchored()


def map_of(cell: Adjustment) -> SceneMap:
    """The first camera's keypoints. It takes the shutter as global, so it allows for what that changes."""
    bundle, own = cell.bundle(), cell.camera == 0
    moves = np.hypot(*(bundle.residuals() - cell.residuals()[own[cell.observations.view]]).T)
    return SceneMap.of(
        bundle, cell.keyframes, np.flatnonzero(own), cell.scene, float(np.quantile(moves, 0.9)) / bundle.lens.focal
    )


def seen_by_wrist_cameras(cell: Adjustment, scene_map: SceneMap) -> list[Observations]:
    """The map's points in the views of the further cameras on the wrist."""
    found, poses = [], cell.bundle().world_from_camera
    for view in np.flatnonzero(cell.camera > 0).tolist():
        if (features := cell.keyframes[view].tracks.features) and len(features.sizes):
            own = scene_map.of_scene(cell.scene == cell.scene[view])
            seen = own.seen_from(poses[view], features, cell.lens(cell.camera[view]), _OWN_RADIUS)
            found += [replace(seen, view=seen.view + view)] * (len(seen.view) >= MIN_SHARED)
    return found


def with_fixed_camera(cell: Adjustment, scene_map: SceneMap, camera: CameraViews) -> tuple[Adjustment, Observations]:
    """With a camera that stands in the scene, as one view; and the map's points in that view.

    A point's place is its median over the camera's images, which leaves out the arm as it passes.
    """
    scene = max(
        (cell.recordings.index(each.recording) for each in camera.keyframes if each.recording in cell.recordings),
        default=0,
    )
    keyframes = [each for each in camera.keyframes if each.recording == cell.recordings[scene]] or camera.keyframes
    stated, own = keyframes[-1].tracks.lens, scene_map.of_scene(cell.scene == scene)
    features = [each.tracks.features for each in keyframes if each.tracks.features and each.tracks.lens == stated]
    lenses = [stated] if stated.calibrated else [replace(stated, fx=stated.fx * z, fy=stated.fy * z) for z in _ZOOMS]
    pose, lens, shared = own.locate(features, lenses)
    _log.info('%s shares %d points with the map.', camera.name, shared)
    if shared < MIN_SHARED:
        cause = f'The fixed camera {camera.name} shares only {shared} points with the wrist camera'
        remedy = (
            'point the wrist at a textured part of what the fixed camera sees, from about its direction, and from as '
            'far as the arm allows'
        )
        raise HandEyeError(Solving.FIXED_CAMERA_UNPLACED(cause, remedy, points=shared))
    table = join(*(own.seen_from(pose, each, lens, _LOCATED_RADIUS) for each in features if len(each.sizes)))
    point, group = np.unique(table.point, return_inverse=True)
    x, y, sigma = (medians(group, column, len(point)) for column in (*table.pixels.T, table.sigma))

    index, larger = len(cell.cameras), _with_camera(cell, Camera(cell.worlds[scene] @ pose, BASE), lens)
    # It does not move with the robot, so any view's robot will do.
    view = replace(cell.keyframes[int(np.argmax(cell.scene == scene))], tracks=keyframes[-1].tracks, depth=None)
    larger = larger.over((*cell.keyframes, view), np.append(cell.camera, index))
    larger = larger.with_sigmas({name: each.typical for name, each in lens_priors(index, lens).items()})
    return larger, Observations(np.full(len(point), len(cell.camera)), point, np.column_stack([x, y]), sigma)


def with_map(cell: Adjustment, scene_map: SceneMap, seen: list[Observations]) -> Adjustment:
    """With those points of the map that further cameras see."""
    if not seen:
        return cell
    others, own = join(*seen), scene_map.bundle.observations
    table = join(own.select(np.isin(own.point, others.point)), others)
    used, point = np.unique(table.point, return_inverse=True)
    points, links = scene_map.bundle.points[used], np.full(len(used), cell.setup.link)
    return _with_points(cell, replace(table, point=point), points, np.ones(len(point)), links)


def _with_camera(cell: Adjustment, camera: Camera, lens: Lens) -> Adjustment:
    """With a further camera whose own unknowns are zero, and which has no views yet."""
    own, shifts = (
        registry.zeros(cell.setup.chain, 0, len(cell.recordings)),
        np.pad(cell.shifts, (0, len(cell.recordings))),
    )
    larger = replace(cell, cameras=(*cell.cameras, camera), lenses=(*cell.lenses, lens), shifts=shifts)
    return larger.with_values(
        {name: np.vstack([cell.values[name], own[name]]) for name in registry.per('camera', 'clock')}
    )


def _with_points(cell: Adjustment, table: Observations, points: Array, scatter: Array, links: Array) -> Adjustment:
    table = join(cell.observations, replace(table, point=table.point + len(cell.values[POINTS])))
    links = np.append(cell.links, links)
    return cell.observing(table, np.vstack([cell.values[POINTS], points]), np.append(cell.scatter, scatter), links)
