"""Whether the views allow the arm's model to be corrected, and for which chain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.factors.kinematics import Kinematics
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.path import RobotPath
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.settings import Settings

#: A controller's own model differs from the URDF by less than this, in metres and radians.
_SAME_ARM = 0.02, np.radians(2.0)
#: The base and the mount take up all the errors of a shorter chain.
_MIN_JOINTS = 3


def kinematics_of(
    keyframes: Sequence[Keyframe], rig: Rig, settings: Settings, warnings: list[str]
) -> Kinematics | None:
    """The chain to correct, or None. If it was there to be used and cannot be, a warning is added."""
    if settings.kinematics == 'trust' or not rig.robot_description or not any(each.joints for each in keyframes):
        return None
    try:
        chain = parse_urdf(rig.robot_description).chain(settings.base_frame, settings.effector_frame)
    except HandEyeError as error:
        warnings.append(f"The arm's model was not checked. {error}")
        return None
    if len(chain.joints) < _MIN_JOINTS:
        return None
    if lacking := sum(not (each.joints and set(chain.inputs) <= set(each.joints.names)) for each in keyframes):
        warnings.append(f"The arm's model was not checked, since {lacking} of {len(keyframes)} views lack its joints.")
        return None
    sample = keyframes[:: max(len(keyframes) // 8, 1)]
    path, now = RobotPath.around(sample, np.zeros(len(sample)), chain.inputs), np.zeros((len(sample), 1))
    assert path.joints is not None
    steps = rigid.step_between(chain.forward(path.joints.at(now)), path.poses(now))
    translation, rotation = np.median(np.linalg.norm(steps.reshape(-1, 2, 3), axis=2), axis=0)
    if translation > _SAME_ARM[0] or rotation > _SAME_ARM[1]:
        warnings.append(
            f"The arm's model was not checked, since the URDF and the joints put {chain.effector} "
            f'{1e3 * translation:.0f} mm and {np.degrees(rotation):.1f} deg from its poses: check that it is this arm.'
        )
        return None
    return Kinematics(chain)
