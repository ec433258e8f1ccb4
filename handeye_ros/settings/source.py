"""Settings that say where recorded data is, and how its files are spelled."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting

_AXES = ('zyz', 'xyz', 'zyx', 'zxz', 'xzy', 'yxz', 'yzx', 'zxy', 'xyx', 'xzx', 'yxy', 'yzy')
#: In SciPy's spelling: capitals turn about the moving axes, and small letters about the fixed ones.
EULER_FORMATS = tuple(f'euler:{order}' for axes in _AXES for order in (axes.upper(), axes))
POSE_FORMATS = ('auto', 'xyzw', 'wxyz', 'rotvec', 'rpy', 'ur', 'kuka', 'abb', 'fanuc', *EULER_FORMATS)
LENGTH_UNITS = ('auto', 'm', 'cm', 'mm', 'in')


@dataclass(frozen=True)
class PoseFileSettings:
    """What a pose file leaves unsaid."""

    pose_format: str = setting(
        'auto',
        'How rotations are written, where the column names do not settle it. '
        "euler: takes any order, in SciPy's spelling: capitals are intrinsic.",
        choices=POSE_FORMATS,
    )
    length_unit: str = setting('auto', "The unit of the robot's positions in a pose file.", choices=LENGTH_UNITS)
    angle_unit: str = setting('auto', 'The unit of the angles in a file.', choices=('auto', 'rad', 'deg'))


@dataclass(frozen=True)
class CameraFileSettings:
    """What a file of camera poses leaves unsaid."""

    camera_pose_format: str = setting(
        'auto', "How the camera file writes rotations. auto: as the robot's file, if that fits.", choices=POSE_FORMATS
    )
    camera_length_unit: str = setting(
        'auto', "The unit of the camera's positions. auto: as the header says, else metres.", choices=LENGTH_UNITS
    )


@dataclass(frozen=True)
class SourceSettings(PoseFileSettings):
    """Where a recording's images, poses and intrinsics come from."""

    images: str = setting('', "A folder of images, or a pattern such as 'color_*.png'. Empty: found in the input.")
    poses: str = setting('', 'A pose file, or a folder with one pose a file. Empty: found in the input.')
    camera_info: str = setting('', 'A file of intrinsics. Empty: found in the input, else estimated.')
    urdf: str = setting('', "The arm's URDF. Empty: /robot_description, or the one beside the input.")
    joints: str = setting('', "A JointState topic, or a table with the URDF's joint names in place of a pose file.")
    episodes: str = setting('', "The episodes of a data set to use, such as '2,8' or '0-9'. Empty: all that are there.")
    joint_ranges: str = setting(
        '', "LeRobot's calibration file for the arm, if its angles are normalised or in counts."
    )
    pose_topic: str = setting('', "A PoseStamped or Odometry topic with the effector's pose, used in place of TF.")
    video_start: str = setting('', "A video file's first frame on the poses' clock, in seconds. Empty: the first pose.")
