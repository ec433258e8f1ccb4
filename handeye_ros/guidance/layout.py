"""Roughly where the camera and the scene are, which is all that advice and planning need to know."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.guidance.joints import JointSpace
from handeye_ros.initialize.motions import oriented
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Evidence
from handeye_ros.model.rigid import Array

#: Metres from the camera to the scene, until the images show it.
USUAL_DISTANCE = 0.5
#: Stands in for a camera of which nothing is known: 60 by 47 degrees.
USUAL_LENS = Lens(640, 480, 554.0, 554.0, 319.5, 239.5)
#: One sigma of a robot's pose along and about an axis, in metres and radians, until a solve has measured it.
#: A good industrial arm is better, so the first figures err on the careful side.
USUAL_ROBOT_NOISE = (0.0005, np.radians(0.05))
USUAL_PIXEL_NOISE = 0.3
#: effector_from_camera when nothing is known: a wrist camera looks along z, and a fixed one looks back along it.
ON_THE_EFFECTOR = rigid.make(np.eye(3), [0.0, 0.0, 0.1])
FACING_THE_EFFECTOR = rigid.make(np.diag([1.0, -1.0, -1.0]), [0.0, 0.0, USUAL_DISTANCE])
#: This many points stand for the scene.
POINTS = 16


@dataclass(frozen=True, eq=False)
class Layout:
    """The scene frame is the base, or the effector for a fixed camera."""

    mount: str
    parent_from_camera: Array  # (4, 4)
    points: Array  # (p, 3) in the scene frame
    target: Array  # (3,) in the scene frame: what must stay in view
    lens: Lens
    guessed: bool = False  # nothing has shown which way the camera looks
    metric: bool = False  # a board or a marker gives the scale
    pixel_noise: float = USUAL_PIXEL_NOISE
    robot_noise: tuple[float, float] = USUAL_ROBOT_NOISE
    lens_unknown: bool = False  # the calibration must find the lens too
    arm: JointSpace | None = None

    @property
    def eye_in_hand(self) -> bool:
        """Whether the camera rides on the arm."""
        return self.mount == 'eye_in_hand'

    def cameras(self, base_from_effector: Array) -> Array:
        """scene_from_camera (..., 4, 4)."""
        return oriented(base_from_effector, self.mount) @ self.parent_from_camera

    @property
    def half_view(self) -> Array:
        """The angles (2,) from the optical axis to the image's side and to its top."""
        pixels = np.array([self.lens.width / self.lens.fx, self.lens.height / self.lens.fy]) / 2
        return pixels if self.lens.model == 'equidistant' else np.arctan(pixels)

    def off_centre(self, scene_from_camera: Array, points: Array) -> Array:
        """How far out in each view (n, 4, 4) each point (p, 3) lies (n, p): 0 in the middle, 1 at the edge."""
        seen = (points - scene_from_camera[:, None, :3, 3]) @ scene_from_camera[:, :3, :3]
        angles = np.abs(np.arctan2(seen[..., :2], seen[..., 2:])) / self.half_view
        return np.maximum(angles[..., 0], angles[..., 1])


def facing(start: Array, parent_from_camera: Array, mount: str, lens: Lens, distance: float | None = None) -> Layout:
    """A scene that fills the view from the robot's pose `start` (4, 4), or an object held in the middle of it."""
    if distance is None:
        distance = USUAL_DISTANCE if mount == 'eye_in_hand' else rigid.difference(start, parent_from_camera)[0]
    across, down = np.meshgrid(np.linspace(-1, 1, 4), np.linspace(-1, 1, 4))
    extent = np.array([lens.width / lens.fx, lens.height / lens.fy]) * (0.45 if mount == 'eye_in_hand' else 0.2)
    rays = np.column_stack([across.ravel() * extent[0], down.ravel() * extent[1], np.ones(across.size)])
    camera = oriented(start, mount) @ parent_from_camera
    target = rigid.apply(camera, np.array([0.0, 0.0, distance]))
    return Layout(mount, parent_from_camera, rigid.apply(camera, distance * rays), target, lens)


def around(start: Array, parent_from_camera: Array, mount: str, points: Array, lens: Lens) -> Layout:
    """The layout of measured points (p, 3) in the scene frame, for motion about the robot's pose `start` (4, 4)."""
    camera = oriented(start, mount) @ parent_from_camera
    if mount == 'eye_in_hand':
        # The middle of the first view stays the target, wherever the texture happens to be.
        distance = float(np.median(np.abs((points - camera[:3, 3]) @ camera[:3, 2])))
        target = rigid.apply(camera, np.array([0.0, 0.0, distance]))
    else:
        target = np.median(points, axis=0)
    chosen = points[np.linspace(0, len(points) - 1, min(POINTS, len(points))).astype(int)]
    return Layout(mount, parent_from_camera, chosen, target, lens)


def well_seen_points(evidence: Evidence) -> Array:
    """The points (k, 3) of the latest recording that at least the median number of its views see."""
    recordings = np.array([keyframe.recording for keyframe in evidence.keyframes])
    latest = recordings[evidence.observations.view] == recordings[-1]
    counts = np.bincount(evidence.observations.point[latest], minlength=len(evidence.points))
    usable = (counts > 0) & np.isfinite(evidence.points).all(axis=1)
    return evidence.points[usable & (counts >= np.median(counts[usable]))] if usable.any() else np.zeros((0, 3))
