"""The knobs of a scenario that simulator_node and the demo offer."""

from dataclasses import asdict, dataclass

from handeye_ros.settings.declare import setting
from handeye_ros.simulation.scenario import DEPTHS, INTRINSICS, MOTIONS, MOUNTS, SECOND_CAMERAS, Scenario


@dataclass(frozen=True)
class SimulatorSettings:
    """What simulator_node plays."""

    seed: int = setting(0, 'Chooses the mount, the lens, the scene and the motion.', within=(0, 2**32))
    mount: str = setting('eye_in_hand', 'Whether the camera rides on the arm or stands and watches it.', choices=MOUNTS)
    motion: str = setting('general', 'The kind of motion.', choices=MOTIONS)
    duration: float = setting(20.0, 'Seconds of motion.', within=(0.1, 7200))
    readout: float = setting(0.0, "Seconds of the camera's rolling shutter.", within=(-0.1, 0.1))
    intrinsics: str = setting('exact', 'What CameraInfo says; none is a K of zeros.', choices=INTRINSICS)
    urdf: str = setting('', 'A URDF file, or six_joints: an arm that reports its joints.')
    joint_offset: float = setting(0.0, "RMS degrees by which the joints' zeros are off.", within=(0, 10))
    depth: str = setting('none', 'The encoding of aligned depth images.', choices=DEPTHS)
    second_camera: str = setting('none', 'Another camera on the wrist.', choices=SECOND_CAMERAS)
    fixed_camera: bool = setting(False, 'Add a camera a metre above the table.')

    def scenario(self) -> Scenario:
        """A fixed camera watches the bare arm."""
        return Scenario(**asdict(self), bare_arm=self.mount == 'eye_to_hand')
