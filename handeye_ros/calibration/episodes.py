"""What a result says of a data set's episodes: those that were left out, and their groups if the camera moved."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from handeye_ros.analysis.change import Change
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed, mm_and_deg
from handeye_ros.model.records import Keyframe


def names(keyframes: Sequence[Keyframe], only: Collection[int] | None = None) -> list[str]:
    """What the user calls each recording: the start of its views' labels, such as 'episode 8'."""
    firsts = {each.recording: each.label for each in reversed(keyframes) if only is None or each.recording in only}
    return [
        label.partition(' frame ')[0] if ' frame ' in label else f'the recording of view {label}'
        for label in reversed(firsts.values())
    ]


def of_left_out(stray: list[str]) -> Finding:
    """For the recordings with these names."""
    cause = f'Left out {", ".join(stray)}, which the others contradict'
    return Solving.RECORDINGS_DROPPED(cause, 'check whether the camera was moved', recordings=stray)


def of_groups(groups: list[list[str]], change: Change, moved: dict[str, Any]) -> Finding:
    """For groups of episodes, oldest first, with this change after the first. `moved` records the last move."""
    size = f' by about {mm_and_deg(change.size)}' if len(groups) == 2 else ' more than once'
    cause = f'The camera moved on its mount{size}, so these groups differ: {"; ".join(map(listed, groups))}'
    remedy = 'the result is that of the last group, and --episodes chooses another'
    return Solving.MOUNT_MOVED(cause, remedy, **moved, groups=groups)
