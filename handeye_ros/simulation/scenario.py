"""Every knob of a simulated recording. This module imports nothing heavy, so that `handeye --help` is quick."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from handeye_ros.errors import HandEyeError

if TYPE_CHECKING:
    from handeye_ros.model.rigid import Array

MOTIONS = ('general', 'small', 'scara', 'gantry', 'pan_tilt', 'orbit', 'still', 'stop_and_go')
LENS_MODELS = ('plumb_bob', 'rational_polynomial', 'equidistant')
MOUNTS = ('eye_in_hand', 'eye_to_hand')
#: The chessboard's inner corners across and down, and the side of a square in metres.
BOARD_CORNERS = (9, 6)
BOARD_SQUARE = 0.025

_CHOICES = {'motion': MOTIONS, 'lens_model': LENS_MODELS, 'mount': MOUNTS}
_RANGES = {
    'seed': (0, 2**32),
    'take': (0, 2**32),
    'width': (64, 4096),
    'height': (64, 4096),
    'rate': (0.1, 240),
    'duration': (0.1, 7200),
    'stills': (0, 5000),
    'noise': (0, 50),
    'jpeg': (0, 100),
    'latency': (-0.5, 0.5),
    'focal_error': (-0.5, 0.5),
    'robot_error_m': (0, 0.05),
    'robot_error_rad': (0, 0.1),
    'robot_jitter_share': (0, 1),
    'slip_at': (0, 1),
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A robot, a camera, a scene and a motion. The same scenario always gives the same recording."""

    seed: int = 0  # chooses the mount, the lens, the scene, the robot's error and the motion
    take: int = 0  # another motion and other noise, with everything else as the seed has it
    mount: str = 'eye_in_hand'  # eye_to_hand: the camera stands still, and the arm holds a textured object

    motion: str = 'general'
    duration: float = 20.0  # seconds of video
    rate: float = 30.0  # images a second
    stills: int = 0  # this many far-apart views of the motion, in place of video
    poses: Array | None = None  # (n, 4, 4) base_from_effector: one still at each, in place of `motion`
    onward: Array | None = None  # (n, 4, 4) base_from_effector: after the motion, the video goes on to each in turn

    width: int = 640
    height: int = 480
    lens_model: str = 'plumb_bob'  # equidistant is a fisheye, 140 degrees across the diagonal
    noise: float = 2.0  # sensor noise, in grey levels
    jpeg: int = 0  # JPEG quality; 0 for raw images
    latency: float = 0.0  # seconds by which the images' stamps are late
    focal_error: float = 0.0  # CameraInfo's focal length is too long by this fraction

    flat: bool = False  # nothing stands on the table
    fingers: bool = False  # a gripper rides in view
    moving_object: bool = False
    board: bool = False  # a chessboard lies on the table, or in the hand for a fixed camera
    blank: bool = False  # the images show nothing but noise

    robot_error_m: float = 1e-4  # RMS length of the error in the reported position
    robot_error_rad: float = math.radians(0.01)  # RMS angle of the error in the reported rotation
    robot_jitter_share: float = 0.5  # of the variance, new in each report; the rest is a smooth function of pose
    slip_m: float = 0.0  # the camera shifts this far on its mount, in a random direction
    slip_rad: float = 0.0  # and turns this far
    slip_at: float = 0.5  # when, as a fraction of the recording; 0 is before it starts
    frozen_tf: bool = False  # the robot keeps reporting its first pose
    nominal_mount: bool = False  # TF already joins the camera to the robot, 5 mm and 1 degree from the truth

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise HandEyeError(f'{name} is {getattr(self, name)!r}: choose one of {", ".join(choices)}.')
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                raise HandEyeError(f'{name} is {getattr(self, name)!r}: give a number from {low:g} to {high:g}.')

    @property
    def eye_in_hand(self) -> bool:
        """Whether the camera rides on the arm."""
        return self.mount == 'eye_in_hand'

    @property
    def still_count(self) -> int:
        """How many stills there are; 0 for video."""
        return self.stills if self.poses is None else len(self.poses)
