"""Codes for a fixed camera that is calibrated from the arm itself."""

from handeye_ros.findings.finding import Code


class BareArm(Code):
    ARM_UNSEEN = 'error', 'A fixed camera follows too few points that move.'
    ARM_UNDESCRIBED = 'warning', "A fixed camera's video gave no result, and the arm's joints and URDF might."
