"""Whether the views come with a model of the arm that can be checked, and its joints' positions at each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import mm_and_deg
from handeye_ros.model import rigid
from handeye_ros.model.arm import Arm, KinematicChain, parse_urdf
from handeye_ros.model.records import Keyframe, Rig
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: A controller's own model differs from the URDF by less than this, in metres and radians.
_SAME_ARM = 0.02, np.radians(2.0)
#: The base and the mount take up all the errors of a shorter chain.
MIN_JOINTS = 3
_UNCHECKED = "The arm's model was not checked"


def chain_of(
    keyframes: Sequence[Keyframe], rig: Rig, settings: Settings
) -> tuple[KinematicChain | None, list[Finding]]:
    """The chain from the base to the effector, or None; and a warning if it was there to be used and cannot be."""
    if not rig.robot_description or not any(each.joints for each in keyframes):
        return None, []
    try:
        chain = arm_of(rig.robot_description).chain(settings.base_frame, settings.effector_frame)
    except HandEyeError as error:
        problem: Finding | None = error.finding.survived(f'{_UNCHECKED}. ')
    else:
        if len(chain.joints) < MIN_JOINTS:
            return None, []
        problem = _misfit(keyframes, chain)
    return (None, [problem] * (settings.kinematics != 'trust')) if problem else (chain, [])


def positions_at(keyframes: Sequence[Keyframe], chain: KinematicChain, times: Array | float = 0.0) -> Array:
    """The positions (n * m, k) of a chain's inputs at keyframes that all have them, at times (m,) around each."""
    paths = [each.joints for each in keyframes if each.joints]
    found = [[np.interp(times, p.times, p.positions[:, p.names.index(n)]) for p in paths] for n in chain.inputs]
    return np.reshape(found, (len(chain.inputs), -1)).T


@lru_cache(maxsize=1)
def arm_of(description: str) -> Arm:
    """A URDF's tree. Guidance asks for the same one every second."""
    return parse_urdf(description)


def _misfit(keyframes: Sequence[Keyframe], chain: KinematicChain) -> Finding | None:
    inputs = set(chain.inputs)
    if lacking := sum(
        not (each.joints and len(each.joints.times) and inputs <= {*each.joints.names}) for each in keyframes
    ):
        return Solving.ARM_UNCHECKED(f'{_UNCHECKED}, since {lacking} of {len(keyframes)} views lack its joints')
    sample = keyframes[:: max(len(keyframes) // 8, 1)]
    reported = np.array([each.base_from_effector for each in sample])
    steps = rigid.step_between(chain.forward(positions_at(sample, chain)), reported)
    size = np.median(np.linalg.norm(steps.reshape(-1, 2, 3), axis=2), axis=0)
    cause = f'{_UNCHECKED}, since the URDF and the joints put {chain.effector} {mm_and_deg(size)} from its poses'
    return Solving.ARM_UNCHECKED(cause, 'check that it is this arm') if (size > _SAME_ARM).any() else None
