"""Codes for faults of the rig that would pass for the arm's own error."""

from handeye_ros.findings.finding import Code


class RigFault(Code):
    COMMANDED_POSES = 'warning', "The camera follows the robot's poses as an arm follows its commands."
    STABILISED_IMAGE = 'warning', "The image lags the arm's turns, as a stabiliser makes it."
    LOOSE_MOUNT = 'warning', 'The camera leans on its mount.'
    ROCKING_BASE = 'warning', "The base tips under the arm's weight."
