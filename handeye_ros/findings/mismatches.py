"""Codes for why a robot's poses and a camera's do not agree."""

from handeye_ros.findings.finding import Code


class Mismatch(Code):
    POSES_INVERTED = 'error', "One side's poses are inverted, or the mount is the other one."
    POSES_MISREAD = 'error', 'The poses agree under another reading of their numbers, which the message names.'
    POSES_MIRRORED = 'error', 'The image is mirrored, or a frame is left-handed.'
    POSES_SHIFTED = 'error', 'The two lists of poses are shifted by one row.'
    POSES_FROZEN = 'error', "One side's pose stands still while the other's moves."
    POSES_IDENTICAL = 'error', "The robot's poses are also given as the camera's."
    POSES_DISAGREE = 'error', 'Robot and camera disagree, and none of the usual causes fits.'
    JOINTS_MISREAD = 'error', 'A joint turns the other way, or two are swapped.'
    ANOTHER_ARM = 'error', 'The arm differs from its URDF by so much that the mount is in doubt.'
    JOINT_LEFT_OUT = 'error', 'A joint lies after the effector frame, or before the base frame.'
    WRONG_LENGTH_UNIT = 'error', 'Positions are not in the unit in which they were read.'
    WRONG_TARGET_SIZE = 'error', "The marker's or board's stated size is several times off."
    TARGET_SIZE_CORRECTED = 'warning', "The robot's motion gave the marker or board another size than the stated one."
    DIRECTION_IN_DOUBT = 'warning', "The camera's poses may be the other way round, which fits the other mount."
