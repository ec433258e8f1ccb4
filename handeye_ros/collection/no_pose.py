"""Why the robot's TF has no pose at a stamp."""

from __future__ import annotations

from handeye_ros.collection.paths import MAX_GAP
from handeye_ros.findings.collecting import Collecting
from handeye_ros.findings.finding import Finding
from handeye_ros.model.tree import Chain

#: Seconds between a stamp and the robot's reports that no delay explains.
OTHER_CLOCK = 60.0


def distance_outside(robot: Chain, stamp: float) -> float:
    """Seconds by which a stamp lies outside the robot's reports; negative inside them."""
    first, last = robot.span
    return max(first - stamp, stamp - last)


def other_clock(whose: str, robot: Chain, stamp: float) -> Finding:
    """For a stamp that is further than OTHER_CLOCK from the robot's reports."""
    return Collecting.CLOCKS_DIFFER(
        f"{whose} stamps ({stamp:.1f} s) and the robot's ({robot.span[1]:.1f} s) are on different clocks, or TF "
        'stopped long ago',
        "give every node the same use_sim_time, and synchronise the computers' clocks",
        difference=float(stamp - robot.span[1]),
    )


def why_no_pose(robot: Chain, stamp: float) -> Finding:
    """For an image's stamp."""
    first, last = robot.span
    outside = float(distance_outside(robot, stamp))
    if outside > OTHER_CLOCK:
        return other_clock("The images'", robot, stamp)
    if first <= stamp <= last:
        return Collecting.NO_POSE_AT_STAMP(
            f"The robot moved during a gap of more than {MAX_GAP:g} s in its TF, so its pose at the image's stamp "
            'is unknown',
            'publish the joint states faster, or pause at each pose',
        )
    where, when = f'ends {outside:.2f} s before', 'still published'
    if stamp < first:
        where, when = f'starts {outside:.2f} s after', 'published from the start'
    return Collecting.NO_POSE_AT_STAMP(
        f"The robot's TF {where} the image's stamp",
        f"check that the joint states are {when}, and that the computers' clocks and use_sim_time agree",
        distance=outside,
    )
