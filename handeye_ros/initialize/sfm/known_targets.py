"""Camera poses with a known scale: from a board's corners, or from a marker that another program tracks."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from handeye_ros.initialize.sfm.adjust import adjust
from handeye_ros.initialize.sfm.bundle import Bundle, homogeneous
from handeye_ros.initialize.sfm.incremental import MIN_OBSERVATIONS
from handeye_ros.initialize.sfm.observations import no_observations
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners, Keyframe, Observations, Reconstruction
from handeye_ros.model.rigid import Array

#: First guess at the error of a corner, in pixels.
CORNER_SIGMA = 0.5
#: Corners must spread across their longest direction by this share of it, or they are one row and fix no pose.
_MIN_BREADTH = 0.1


def from_marker(keyframes: Sequence[Keyframe]) -> Reconstruction:
    """The cameras in the marker's frame. Every keyframe must have a marker."""
    poses = rigid.invert(np.array([keyframe.camera_from_marker for keyframe in keyframes]))
    stamps = np.array([keyframe.tracks.stamp for keyframe in keyframes])
    return Reconstruction(stamps, poses, np.zeros((0, 4)), no_observations(), keyframes[0].tracks.lens, metric=True)


def shows_board(keyframe: Keyframe) -> bool:
    """Whether the view has enough of the board to be placed by it."""
    corners = keyframe.tracks.corners
    if corners is None or len(corners.ids) < MIN_OBSERVATIONS:
        return False
    extent = np.linalg.svd(corners.points - corners.points.mean(axis=0), compute_uv=False)
    return bool(extent[1] > _MIN_BREADTH * extent[0] and np.isfinite(keyframe.tracks.lens.rays(corners.pixels)).all())


def from_board(keyframes: Sequence[Keyframe], lens: Lens) -> Bundle:
    """The cameras in the board's frame. Every keyframe must show the board."""
    seen = [keyframe.tracks.corners for keyframe in keyframes if keyframe.tracks.corners is not None]
    poses = np.array([_board_from_camera(corners, lens) for corners in seen])
    turns = _turns(poses, np.array([keyframe.base_from_effector for keyframe in keyframes]), seen[0].symmetry)
    places = np.vstack([rigid.apply(turn, corners.points) for turn, corners in zip(turns, seen, strict=True)])
    _, first, point = np.unique(np.round(places, 6) + 0.0, axis=0, return_index=True, return_inverse=True)
    view = np.repeat(np.arange(len(seen)), [len(corners.ids) for corners in seen])
    pixels = np.vstack([corners.pixels for corners in seen]).astype(float)
    table = Observations(view, point.ravel(), pixels, np.full(len(view), CORNER_SIGMA))
    return adjust(Bundle(turns @ poses, homogeneous(places[first]), table, lens, known_points=True))


def _board_from_camera(corners: Corners, lens: Lens) -> Array:
    on_plane = lens.normalise(corners.pixels)
    _, turn, shift = cv2.solvePnP(corners.points.astype(float), on_plane, np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP)
    return rigid.invert(rigid.make(rigid.exp(turn[:, 0]), shift[:, 0]))


def _turns(board_from_camera: Array, robot: Array, symmetry: int) -> Array:
    """The turn (n, 4, 4) of a symmetric board in each view with which the camera turns as the robot does."""
    count = len(robot)
    options = rigid.make(rigid.exp(np.outer(np.arange(symmetry), [0.0, 0.0, 2 * np.pi / symmetry])), np.zeros(3))
    by_robot = rigid.angle(rigid.invert(robot)[:, None] @ robot)
    choice, done = np.zeros(count, int), np.arange(count) == 0
    while not done.all():
        view = int(np.where(done, np.inf, by_robot[done].min(axis=0)).argmin())
        others = options[choice[done]] @ board_from_camera[done]
        by_camera = rigid.angle(rigid.invert(options @ board_from_camera[view])[:, None] @ others)
        choice[view], done[view] = np.abs(by_camera - by_robot[view, done]).mean(axis=1).argmin(), True
    return options[choice]
