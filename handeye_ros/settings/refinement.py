"""Settings of the joint refinement."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting


@dataclass(frozen=True)
class RefinementSettings:
    """What is estimated besides the transform."""

    refine_intrinsics: bool = setting(True, 'Correct the intrinsics when the images show that CameraInfo is wrong.')
    kinematics: str = setting(
        'auto',
        "auto: with a URDF and joint angles, correct the arm's model where the data shows it wrong. trust: never.",
        choices=('auto', 'trust'),
    )
    estimate_time_offset: bool = setting(True, "Estimate how late the camera's stamps are, when the motion shows it.")
