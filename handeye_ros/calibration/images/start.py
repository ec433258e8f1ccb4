"""From keyframes to an adjustment that is near its solution: by SfM and the linear solver, or by the robot's path."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.analysis.diagnosis import diagnose
from handeye_ros.calibration.images.adjustment import Adjustment, Setup
from handeye_ros.calibration.images.weights import OUTLIER_VIEW, least_points, loosened, outlier_views, robot_misses
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize import timing
from handeye_ros.initialize.consensus import find_consensus
from handeye_ros.initialize.linear import LinearSolution
from handeye_ros.initialize.sfm import observations
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import MIN_OBSERVATIONS, OUTLIER_SIGMAS, longest_tracks
from handeye_ros.initialize.sfm.locate import with_located
from handeye_ros.initialize.sfm.rematch import rematch
from handeye_ros.initialize.sfm.triangulation import beyond_infinity, intersect
from handeye_ros.initialize.sfm.view_graph import keypoints_to_match
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.lens import lens_priors
from handeye_ros.unknowns.robot_error import sigmas_for
from handeye_ros.unknowns.scene import BOARD_SIZE_SIGMA, SCALE
from handeye_ros.unknowns.timing import TIME_OFFSET

_log = logging.getLogger(__name__)
#: A mismatch up to this many times a sloppy robot's, which no usual cause explains, still gets an answer.
_LEEWAY = 3.0
#: The adjustment keeps this many of each view's longest tracks, and what other views' tracks add.
TRACKS_PER_VIEW = 120
#: Radians by which the robot alone may misplace a still that is to be matched, at most.
_MAX_SLACK = np.radians(2.0)


@dataclass(frozen=True, eq=False)
class Placed:
    """Cameras that the images have placed, and the linear solution from them."""

    bundle: Bundle
    keyframes: tuple[Keyframe, ...]
    linear: LinearSolution
    agreeing: Array  # (n,) the views that it rests on
    offset: float

    @staticmethod
    def solve(bundle: Bundle, keyframes: Sequence[Keyframe], setup: Setup, checked: bool = True) -> Placed:
        """If `checked`, it raises HandEyeError with the likely cause when the robot contradicts the cameras."""
        cameras, offset = bundle.world_from_camera, 0.0
        if setup.find_offset and timing.can_show_offset(keyframes):
            offset = timing.search_offset(keyframes, cameras)
        robot = timing.robot_poses(keyframes, offset)
        if checked:
            require_agreement(robot, cameras, keyframes, setup, bundle.known_points)
        robot = rigid.invert(robot) if setup.held else robot
        agreeing, linear = find_consensus(robot, cameras)
        # A board's stated size may be wrong, so it is used only where the robot's motion does not show the scale.
        if bundle.known_points and linear.unobservable.scale:
            agreeing, linear = find_consensus(robot, cameras, metric=True)
        return Placed(bundle, tuple(keyframes), linear, agreeing, offset)


def require_agreement(
    base_from_effector: Array, world_from_camera: Array, keyframes: Sequence[Keyframe], setup: Setup, metric: bool
) -> None:
    """Raise the diagnosis, if the robot's poses (n, 4, 4) contradict the cameras' in a way that no move explains."""
    poses, names = (base_from_effector, world_from_camera), [keyframe.label for keyframe in keyframes]
    if problem := diagnose(*poses, setup.mount, metric, leeway=_LEEWAY, names=names, sources=(setup.source, None)):
        raise HandEyeError(problem)


def from_images(placed: Placed, setup: Setup) -> Adjustment:
    """With the cameras where the images put them, and without those that the robot misses grossly."""
    bundle, linear = placed.bundle, placed.linear
    offsets = {keyframe.recording: placed.offset for keyframe in placed.keyframes}
    adjustment = Adjustment.of(linear.transform, placed.keyframes, offsets, setup, linear.unobservable)
    sigmas = sigmas_for(linear.translation_rms / 2 + 1e-6, linear.rotation_rms / 2 + 1e-6)
    if adjustment.lenses[0].calibrated:  # views are matched under the stated lens first
        sigmas |= dict.fromkeys(lens_priors(0, adjustment.lenses[0]), 0.0)
    adjustment = adjustment.with_sigmas(sigmas).with_lens(bundle.lens)
    cameras = rigid.scaled(bundle.world_from_camera, linear.working_scale)
    by_robot = adjustment.bundle().world_from_camera
    world_from_images = _aligning(by_robot[placed.agreeing], cameras[placed.agreeing])
    if bundle.known_points:
        scale = np.log([[linear.working_scale]])
        adjustment = replace(adjustment, board=True, worlds=adjustment.worlds @ world_from_images)
        adjustment = adjustment.with_values({SCALE: scale}).with_sigmas(
            {SCALE: max(abs(scale.item()), BOARD_SIZE_SIGMA)}
        )
    else:
        bundle = bundle.moved(world_from_images, linear.working_scale)
    adjustment = adjustment.observing(bundle.observations, bundle.points)
    adjustment = adjustment.placed_at(bundle.world_from_camera, np.arange(len(by_robot)))
    misses = robot_misses(adjustment)
    return adjustment.of_views(~outlier_views(misses, 2 * float(np.median(misses[placed.agreeing]))))


def with_other_boards(adjustment: Adjustment, bundle: Bundle, keyframes: Sequence[Keyframe]) -> Adjustment:
    """With the views of further recordings, in each of which the board may lie elsewhere."""
    wanted = [
        view
        for view, each in enumerate(keyframes)
        if each in adjustment.keyframes or each.recording not in adjustment.recordings
    ]
    bundle, chosen = bundle.of_views(np.array(wanted)), [keyframes[view] for view in wanted]
    offsets = dict.fromkeys({keyframe.recording for keyframe in chosen}, float(adjustment.values[TIME_OFFSET][0, 0]))
    whole = Adjustment.of(adjustment.cameras[0].mount, chosen, offsets, adjustment.setup, adjustment.cameras[0].free)
    by_robot, cameras = (
        whole.bundle().world_from_camera,
        rigid.scaled(bundle.world_from_camera, np.exp(adjustment.values[SCALE].item())),
    )
    worlds = [
        _aligning(by_robot[whole.scene == scene], cameras[whole.scene == scene]) for scene in range(len(whole.worlds))
    ]
    whole = replace(whole, board=True, worlds=whole.worlds @ np.array(worlds), sigmas=adjustment.sigmas)
    whole = whole.with_values({SCALE: adjustment.values[SCALE]}).observing(bundle.observations, bundle.points)
    return whole.placed_at(bundle.world_from_camera, np.arange(len(chosen)))


def triangulated(adjustment: Adjustment) -> Adjustment:
    """With the first camera's points found afresh, and sigmas as large as what that leaves."""
    bundle = adjustment.bundle()
    table, rays = bundle.observations, np.nan_to_num(bundle.lens.rays(bundle.observations.pixels))
    points = intersect(bundle.world_from_camera, table.view, table.point, rays, table.sigma**-2, len(bundle.points))
    adjustment = loosened(adjustment.observing(table, points))
    loose = replace(bundle, points=points, observations=replace(table, sigma=table.sigma * adjustment.scatter))
    gross = (loose.errors() > 4 * OUTLIER_SIGMAS) | beyond_infinity(loose, OUTLIER_SIGMAS)[table.point]
    adjustment = adjustment.keeping(~gross)
    return adjustment.of_views(
        np.bincount(adjustment.observations.view, minlength=len(adjustment.camera)) >= least_points(adjustment)
    )


def among_stills(placed: Placed, wanted: Sequence[Keyframe], setup: Setup) -> tuple[Placed, Adjustment]:
    """With the robot's help, place what the images alone could not. Those views may determine what was open."""
    adjustment = from_images(placed, setup)
    rejected = set(placed.keyframes) - set(adjustment.keyframes)
    wanted = [keyframe for keyframe in wanted if keyframe not in rejected]
    same_scene = [keyframe for keyframe in wanted if keyframe.recording in adjustment.recordings]
    while located := _located(adjustment, placed.linear, same_scene):
        placed = Placed.solve(*located, setup)
        adjustment = from_images(placed, setup)
        if not placed.linear.unobservable or len(adjustment.keyframes) < len(placed.keyframes):
            break
    adjustment = adjustment.solved(tolerance=1e-2)
    if placed.linear.unobservable:
        # A still would be matched where the guess at the open part puts it, and could only confirm that guess.
        wanted = [each for each in wanted if each.tracks.video or each in adjustment.keyframes]
    if len(wanted) > len(adjustment.keyframes):
        adjustment = rematched(adjustment, wanted).solved(tolerance=1e-2)
    return placed, rematched(adjustment, adjustment.keyframes)


def rematched(adjustment: Adjustment, keyframes: Sequence[Keyframe]) -> Adjustment:
    """Over these keyframes, with observations found afresh; the robot places those that are new."""
    old = np.array([keyframe in adjustment.keyframes for keyframe in keyframes])
    slack = np.where(old, 0.0, min(OUTLIER_VIEW / 2 * float(np.median(robot_misses(adjustment))), _MAX_SLACK))
    adjustment = adjustment.over(keyframes, np.zeros(len(keyframes), int))
    bundle = adjustment.bundle()
    followed = observations.followed(keyframes, bundle.lens)
    keypoints = keypoints_to_match(keyframes, followed, bundle.lens)
    found = rematch(bundle, followed, keypoints, slack, adjustment.scene)
    found = found if keypoints else longest_tracks(found, TRACKS_PER_VIEW)
    # Along an epipolar line, two views match by chance; a third view seldom agrees.
    table = found.observations
    confirmed = np.bincount(table.view, np.bincount(table.point)[table.point] >= 3, len(keyframes))
    support = np.where(old, found.observations_per_view(), confirmed / 2)
    _log.info('Matched %d views again: %d points, %d observations.', len(keyframes), len(found.points), len(table.view))
    return adjustment.observing(table, found.points).of_views(support >= MIN_OBSERVATIONS)


def _located(
    adjustment: Adjustment, linear: LinearSolution, keyframes: Sequence[Keyframe]
) -> tuple[Bundle, list[Keyframe]] | None:
    """The bundle with more of the stills in it, and its keyframes; None if no more can be located."""
    free, missing = linear.unobservable, {*keyframes} - {*adjustment.keyframes}
    if free.scale or len(free.rotation) or not any(each.tracks.features for each in missing):
        return None
    adjustment = rematched(adjustment.solved(tolerance=1e-2), adjustment.keyframes).solved(tolerance=1e-2)
    bundle = adjustment.over(keyframes, np.zeros(len(keyframes), int)).bundle()
    bundle = with_located(bundle, keyframes, adjustment.mount(), linear.covariance[:3, :3])
    views = np.flatnonzero(bundle.observations_per_view())
    return (
        (bundle.of_views(views), [keyframes[view] for view in views.tolist()])
        if len(views) > len(keyframes) - len(missing)
        else None
    )


def _aligning(targets: Array, poses: Array) -> Array:
    """The transform (4, 4) that takes poses (n, 4, 4) nearest to their targets."""
    turn = rigid.nearest_rotation(np.einsum('nij,nkj->ik', targets[:, :3, :3], poses[:, :3, :3]))
    return rigid.make(turn, np.median(targets[:, :3, 3] - poses[:, :3, 3] @ turn.T, axis=0))
