"""Codes for the simulator."""

from handeye_ros.findings.finding import Code


class Simulating(Code):
    BAD_SCENARIO = 'error', 'An option of the simulator is out of its range, or does not go with another.'
    BAG_NOT_WRITTEN = 'error', 'The simulated bag would replace something, or the disk refused it.'
