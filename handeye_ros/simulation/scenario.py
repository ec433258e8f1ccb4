"""Every knob of a simulated recording. This module imports nothing heavy, so that `handeye --help` is quick."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NoReturn

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.simulating import Simulating

if TYPE_CHECKING:
    from handeye_ros.model.rigid import Array

MOTIONS = ('general', 'small', 'scara', 'gantry', 'pan_tilt', 'orbit', 'still', 'stop_and_go', 'pick_place')
LENS_MODELS = ('plumb_bob', 'rational_polynomial', 'equidistant')
INTRINSICS = ('exact', 'no_distortion', 'none')
DEPTHS = ('none', '16UC1', '32FC1', 'compressedDepth')
SECOND_CAMERAS = ('none', 'stereo', 'stereo_rectified', 'side')
#: What `urdf` is for the arm that comes with the simulator.
OWN_ARM = 'six_joints'
MOUNTS = ('eye_in_hand', 'eye_to_hand')
#: The chessboard's inner corners across and down, and the side of a square in metres.
BOARD_CORNERS = (9, 6)
BOARD_SQUARE = 0.025
#: The knobs that need the first camera on the wrist.
WRIST_KNOBS = ('second_camera', 'fixed_camera', 'gripper', 'loose_mount', 'stabilisation')
#: The knobs with which no one mount, lens and clock explain the recording.
FAULTS = (
    *('loose_mount', 'rocking_base', 'autofocus', 'stabilisation', 'dropped_frames', 'repeated_frames'),
    *('commanded', 'conveyor', 'slip_m', 'slip_rad', 'frozen_tf', 'blank'),
)

CHOICES = {
    'motion': MOTIONS,
    'lens_model': LENS_MODELS,
    'mount': MOUNTS,
    'intrinsics': INTRINSICS,
    'depth': DEPTHS,
    'second_camera': SECOND_CAMERAS,
}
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
    'clock_offset': (-1e9, 1e9),
    'stamp_jitter': (0, 0.05),
    'readout': (-0.1, 0.1),
    'exposure': (0, 0.1),
    'contrast': (0, 1),
    'field_of_view': (0, 130),
    'k1': (-0.5, 0.5),
    'speed': (0.1, 10),
    'shake': (0, 2),
    'tf_rate': (1, 1000),
    'focal_error': (-0.5, 0.5),
    'robot_error_m': (0, 0.05),
    'robot_error_rad': (0, 0.1),
    'robot_jitter_share': (0, 1),
    'joint_offset': (0, 10),
    'joint_gain': (0, 0.2),
    'link_error_mm': (0, 20),
    'link_error_deg': (0, 5),
    'backlash': (0, 5),
    'depth_rate': (0.1, 240),
    'depth_noise': (0, 0.1),
    'depth_scale': (0.5, 2),
    'depth_holes': (0, 1),
    'slip_at': (0, 1),
    'slip_m': (0, 1),
    'slip_rad': (0, math.pi),
    'stretch': (0.5, 2),
    'loose_mount': (0, 10),
    'rocking_base': (0, 5),
    'autofocus': (0, 0.2),
    'stabilisation': (0, 10),
    'dropped_frames': (0, 0.5),
    'repeated_frames': (0, 0.5),
    'commanded': (0, 0.5),
    'conveyor': (0, 0.5),
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A robot, a camera, a scene and a motion. The same scenario always gives the same recording."""

    seed: int = 0  # chooses the mount, the lens, the scene, the robot's error and the motion
    take: int = 0  # another motion and other noise, with everything else as the seed has it
    mount: str = 'eye_in_hand'  # eye_to_hand: the camera stands still, and the arm holds a textured object
    bare_arm: bool = False  # a fixed camera stands on a tripod in a room, and sees the arm itself; implies OWN_ARM

    motion: str = 'general'
    duration: float = 20.0  # seconds of video
    rate: float = 30.0  # images a second
    speed: float = 1.0  # the arm moves this many times faster than usual
    shake: float = 0.0  # RMS degrees by which a guiding hand shakes the arm, at 2 to 6 Hz; the robot reports it
    tf_rate: float = 100.0  # the robot's reports a second
    stills: int = 0  # this many far-apart views of the motion, in place of video
    poses: Array | None = None  # (n, 4, 4) base_from_effector: one still at each, in place of `motion`
    onward: Array | None = None  # (n, 4, 4) base_from_effector: after the motion, the video goes on to each in turn

    width: int = 640
    height: int = 480
    stretch: float = 1.0  # the image was resized to be this many times taller than square pixels would make it
    turned: bool = False  # the image was turned by 90 degrees, so that the shutter runs from left to right
    lens_model: str = 'plumb_bob'  # equidistant is a fisheye, 140 degrees across the diagonal
    field_of_view: float = 0.0  # degrees across the image; 0 for the model's usual one
    k1: float = 0.0  # a plumb_bob lens has this k1, and its square as k2; 0 for the usual distortion
    intrinsics: str = (
        'exact'  # what CameraInfo says: the truth, the truth with no distortion, or nothing (a K of zeros)
    )
    readout: float = 0.0  # seconds from the first row's exposure to the last's; negative if the last comes first
    exposure: float = 0.0  # seconds over which each row is blurred
    contrast: float = 1.0  # of the usual; the noise stays
    noise: float = 2.0  # sensor noise, in grey levels
    jpeg: int = 0  # JPEG quality; 0 for raw images
    latency: float = 0.0  # seconds by which the images' stamps are late
    stamp_jitter: float = 0.0  # their standard deviation about that, in seconds
    clock_offset: float = 0.0  # seconds by which the camera's clock is ahead; a bag's receipt times do not have it
    focal_error: float = 0.0  # CameraInfo's focal length is too long by this fraction

    depth: str = 'none'  # the encoding of depth images that are aligned to the first camera's
    depth_rate: float = 10.0  # of them a second
    depth_noise: float = 0.004  # metres at a metre; it grows with the square
    depth_scale: float = 1.0  # the depth that the sensor reports, over the true one
    depth_holes: float = 0.05  # the share of each image that has no depth
    second_camera: str = 'none'  # on the wrist: a stereo pair's, joined in TF or by its P; or one with another view
    fixed_camera: bool = False  # another camera looks down on the table and the arm

    flat: bool = False  # nothing stands on the table
    fingers: bool = False  # a gripper rides in view
    gripper: bool = False  # a dark one fills a third of the view, and closes on what it picks up
    plain_table: bool = False  # its top is pale, with a faint pattern and a few specks
    moving_object: bool = False
    second_arm: bool = False  # works across the table from a bare one, and reports nothing
    person: bool = False  # passes every 10 s
    changing_light: bool = False  # every 6 s
    board: bool = False  # a chessboard lies on the table, or in the hand for a fixed camera
    blank: bool = False  # the images show nothing but noise

    urdf: str = ''  # a file or OWN_ARM: an arm with joints. Any of the next six implies OWN_ARM
    joint_offset: float = 0.0  # RMS degrees by which the zeros of the joints between the first and the last are off
    end_offsets: bool = False  # so are the first's and the last's, which no motion tells from another base or mount
    joint_gain: float = 0.0  # RMS share by which the joints' gains are off: true = gain * reported + offset
    link_error_mm: float = 0.0  # the standard deviation of each joint's origin along each axis
    link_error_deg: float = 0.0  # and about each
    backlash: float = 0.0  # degrees of play in each joint
    robot_error_m: float = 1e-4  # RMS length of the error in the reported position
    robot_error_rad: float = math.radians(0.01)  # RMS angle of the error in the reported rotation
    robot_jitter_share: float = 0.5  # of the variance, new in each report; the rest is a smooth function of pose
    slip_m: float = 0.0  # the camera shifts this far on its mount, in a random direction
    slip_rad: float = 0.0  # and turns this far
    slip_at: float = 0.5  # when, as a fraction of the recording; 0 is before it starts
    frozen_tf: bool = False  # the robot keeps reporting its first pose
    nominal_mount: bool = False  # TF already joins the camera to the robot, 5 mm and 1 degree from the truth

    loose_mount: float = 0.0  # degrees by which a wrist camera can flop, with gravity and acceleration
    rocking_base: float = 0.0  # degrees by which the base can tip, with the arm's weight and acceleration
    autofocus: float = 0.0  # the share by which the focal length can grow; it changes every 3 s
    stabilisation: float = 0.0  # degrees by which a stabiliser can hold the view back
    dropped_frames: float = 0.0  # the share of the images that is lost, while the stamps count on as a video file's do
    repeated_frames: float = 0.0  # the share that shows the image before again
    commanded: float = (
        0.0  # the joints report their commands, which they follow with a time constant of so many seconds
    )
    conveyor: float = 0.0  # metres a second of a belt that fills most of a wrist camera's view

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                _refuse(f'{name} is {getattr(self, name)!r}', f'choose one of {", ".join(choices)}')
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                _refuse(f'{name} is {getattr(self, name)!r}', f'give a number from {low:g} to {high:g}')
        if 0 < self.field_of_view < 10:
            _refuse(f'field_of_view is {self.field_of_view!r}', 'give a number from 10 to 130, in degrees')
        if self.k1 and self.lens_model != 'plumb_bob':
            _refuse('k1 is for a plumb_bob lens', f'leave it out with {self.lens_model}')
        for name in () if self.eye_in_hand else WRIST_KNOBS:
            if getattr(self, name) != getattr(Scenario, name):
                _refuse(f'{name} needs the first camera on the wrist', 'leave out the mount eye_to_hand')
        if self.bare_arm and self.eye_in_hand and not self.fixed_camera:
            _refuse('bare_arm is for a fixed camera', 'give the mount eye_to_hand, or fixed_camera')
        if self.bare_arm and self.board and not self.eye_in_hand:
            _refuse('A bare arm holds no board', 'leave out one of the two')
        if self.second_arm and not self.bare_arm:
            _refuse('second_arm stands beside a bare arm', 'give bare_arm too')
        if self.motion == 'pick_place' and (self.still_count or not (self.eye_in_hand or self.bare_arm)):
            _refuse('pick_place is video of a hand that is free', 'leave out stills, and give a fixed camera bare_arm')
        if self.end_offsets and not self.joint_offset:
            _refuse('end_offsets takes its size from joint_offset', 'give that too')

    def knocked(self, millimetres: float, degrees: float, seconds: float | None = None) -> Scenario:
        """With a slip of the first camera at this time in the video, or halfway."""
        if seconds is not None and not 0 <= seconds <= self.duration:
            _refuse(f'The knock is at {seconds:g} s', f'give a time from 0 to the duration, {self.duration:g} s')
        at = 0.5 if seconds is None else seconds / self.duration
        return replace(self, slip_m=millimetres / 1000, slip_rad=math.radians(degrees), slip_at=at)

    @property
    def jointed(self) -> bool:
        """Whether the arm has a URDF and reports its joints."""
        errors = self.joint_offset, self.joint_gain, self.link_error_mm, self.link_error_deg, self.backlash
        return bool(self.urdf or self.bare_arm or self.commanded) or any(errors)

    @property
    def faults(self) -> tuple[str, ...]:
        """Those of FAULTS that it has. With none, the recording is sound."""
        return tuple(name for name in FAULTS if getattr(self, name))

    @property
    def eye_in_hand(self) -> bool:
        """Whether the camera rides on the arm."""
        return self.mount == 'eye_in_hand'

    @property
    def still_count(self) -> int:
        """How many stills there are; 0 for video."""
        return self.stills if self.poses is None else len(self.poses)


def _refuse(cause: str, remedy: str) -> NoReturn:
    raise HandEyeError(Simulating.BAD_SCENARIO(cause, remedy))
