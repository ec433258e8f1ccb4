"""Codes for a fixed camera that is calibrated from the arm itself."""

from handeye_ros.findings.finding import Code


class BareArm(Code):
    ARM_UNSEEN = 'error', 'A fixed camera follows too few points that move.'
    ARM_UNEXPLAINED = 'error', "What moves in a fixed camera's images does not move as the URDF's links do."
    OTHER_ARM = 'error', "The arm in a fixed camera's images has other proportions than the URDF's."
    CAMERA_AMBIGUOUS = 'error', "Several places of a fixed camera explain the arm's images about as well."
