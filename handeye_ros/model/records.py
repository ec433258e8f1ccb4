"""What the four stages hand to each other: small, immutable, and free of ROS."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array
from handeye_ros.model.written import Source

#: Seconds between the made-up stamps of images and poses that come with none.
UNTIMED_PERIOD = 0.1
#: Seconds of robot motion kept on each side of a keyframe; it bounds the time offset that can be found.
PATH_SPAN = 0.6


@dataclass(frozen=True, eq=False)
class Frame:
    """One image, as the tracker takes it."""

    stamp: float
    image: Array  # (height, width) uint8
    lens: Lens
    frame_id: str = 'camera'
    label: str = ''  # what the user calls this view, such as its file name
    timed: bool = True  # False if the stamp is only the image's number times UNTIMED_PERIOD
    other_lens: Lens | None = None  # CameraInfo's other one, while it is open whether the images are rectified
    baseline: float = 0.0  # metres along x from the first camera of its rectified stereo pair, as its P says


@dataclass(frozen=True, eq=False)
class Features:
    """Keypoints that can be matched between views far apart."""

    pixels: Array  # (n, 2) float32, as observed
    sizes: Array  # (n,) float32, diameter in pixels
    angles: Array  # (n,) float32, radians
    descriptors: Array  # (n, 128) uint8


@dataclass(frozen=True, eq=False)
class Corners:
    """The corners of a calibration board in one image."""

    ids: Array  # (n,) int64; one id is one physical corner, unless the board is symmetric
    pixels: Array  # (n, 2) float32, as observed
    points: Array  # (n, 3) float64 on the board, in metres from its centre, z = 0
    symmetry: int = 1  # how many turns about its centre leave the board looking the same: 1, 2 or 4


@dataclass(frozen=True, eq=False)
class Tracks:
    """What the tracker found in one image: a candidate for a keyframe."""

    stamp: float
    lens: Lens
    ids: Array  # (n,) int64; one id is one physical point, in every view and across restarts
    pixels: Array  # (n, 2) float32, as observed
    features: Features | None = None  # on stills, and wherever the followed points may not link the views
    corners: Corners | None = None
    video: bool = False  # the points were followed here from the image before
    sharpness: float = 0.0  # comparable only between images of one camera
    brightness: float = 0.0  # mean grey level, 0 to 255
    preview: bytes = b''  # a small JPEG of the whole image
    frame_id: str = 'camera'
    label: str = ''
    timed: bool = True
    other_lens: Lens | None = None
    baseline: float = 0.0


@dataclass(frozen=True, eq=False)
class JointPath:
    """The positions that the arm's joints reported around a view, in radians and metres."""

    names: tuple[str, ...]
    times: Array  # (m,) increasing, in the same seconds as the keyframe's `path_times`
    positions: Array  # (m, k), unwrapped, so that they can be interpolated


@dataclass(frozen=True, eq=False)
class DepthMap:
    """A depth image that is aligned to a view's camera. It covers the whole image, at a lower resolution.

    Cell (row, column) of (h, w) has its centre at the image's x = (column + 0.5) * width / w - 0.5, and y likewise.
    """

    delay: float  # its own stamp less the view's, in seconds
    depths: Array  # (h, w) float32, metres along the optical axis; NaN in holes and on edges


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A view, with the robot's pose at its stamp less `clock_shift`, and the robot's motion around that moment."""

    tracks: Tracks
    base_from_effector: Array  # (4, 4)
    path_times: Array  # (m,) increasing, seconds from the stamp, within PATH_SPAN; only where the robot reported
    path: Array  # (m, 4, 4) base_from_effector at those times
    camera_from_marker: Array | None = None  # (4, 4), when another program tracks a marker
    clock_shift: float = 0.0  # how late the stamp was taken to be; the estimator finds the rest of the time offset
    recording: int = 0  # views of one recording, or one run of the nodes, share a scene and a time offset
    joints: JointPath | None = None
    depth: DepthMap | None = None

    @property
    def label(self) -> str:
        """The view's name in messages."""
        return self.tracks.label or f'{self.tracks.stamp:.3f}'


@dataclass(frozen=True, eq=False)
class Rig:
    """The frames around the camera. The parent is the effector, or the base for a fixed camera."""

    parent_frame: str
    camera_frame: str  # the optical frame
    root_frame: str  # the top of the camera's own static tree; the optical frame if it has none
    root_from_camera: Array = field(default_factory=lambda: np.eye(4))
    attached_to: str = ''  # the frame that root_frame already hangs from, if TF joins the camera to the robot
    parent_from_camera: Array | None = None  # what TF already says, if it does
    robot_description: str = ''  # the arm's URDF, if it is known
    episodic: bool = False  # the recordings are a data set's, so the mount may change only between two of them
    parent_from_holder: Array | None = None  # (4, 4) to `attached_to`, if that is fixed below the parent: a gripper
    assumption: str = ''  # what was taken for the optical frame, if TF does not settle it


@dataclass(frozen=True, eq=False)
class CameraViews:
    """All that one camera of a cell has collected."""

    name: str  # its topic, folder or key, for messages
    mount: str
    keyframes: tuple[Keyframe, ...]
    rig: Rig
    first_from_camera: Array | None = None  # (4, 4) from the cell's first camera, if TF or a stereo P gives it
    problem: Finding | None = None  # why it has no keyframes
    robot_file: Source | None = None  # if a file gave the robot's poses: its other readings, for a diagnosis


@dataclass(frozen=True, eq=False)
class Observations:
    """Which view saw which point where; one row an observation."""

    view: Array  # (m,) int64, index into the poses
    point: Array  # (m,) int64, index into the points
    pixels: Array  # (m, 2) float64, as observed
    sigma: Array  # (m,) float64, expected error in pixels

    def select(self, keep: Array) -> Observations:
        """The rows that a mask or an index array picks."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        return Observations(*(each.take(rows, axis=0) for each in (self.view, self.point, self.pixels, self.sigma)))


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Cameras and points in a world of their own: what stands still, or for a fixed camera what the arm holds."""

    stamps: Array  # (n,) stamps of the keyframes that were placed
    world_from_camera: Array  # (n, 4, 4)
    points: Array  # (p, 4) homogeneous and of unit length, so that far points are ordinary
    observations: Observations
    lens: Lens
    metric: bool = False  # a board or a marker gave the scale
    board_seen: tuple[int, int] | None = None  # a board was wanted, but is in only so many of so many views
    recording: int = 0  # that the views are of; a board's may be of several


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result rests on, for the report, RViz and guidance.

    The scene frame is the base, or the effector for a fixed camera. Lengths are in metres,
    unless the result says that the scale is undetermined.
    """

    keyframes: tuple[Keyframe, ...]  # the views that were used
    scene_from_camera: Array  # (n, 4, 4)
    points: Array  # (p, 3) in the scene frame
    observations: Observations
    predicted: Array  # (m, 2) pixels of each observation through the robot's pose and the result
    pixel_noise: float  # sigma of an observation, in pixels
    robot_noise: tuple[float, float]  # sigma of a robot pose along or about one axis, in metres and radians
