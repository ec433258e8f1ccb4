"""Whether all the views have one mount, before any adjustment: a large move leaves pairs that no start explains."""

from __future__ import annotations

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.epipolar import Guess, Pairs
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: Views have another mount if that makes their pairs fit this many times better.
_BETTER = 3.0


class Moved(Exception):
    """The mount differs before this view."""

    def __init__(self, first: Keyframe, size: Array | None = None) -> None:
        super().__init__(first.label)
        self.first, self.size = first, size
        self.other_cause: HandEyeError | None = None  # what the diagnosis of all the views had found


def large_move(pairs: Pairs, guess: Guess) -> int | None:
    """The first view after a move, if the pairs on one side of it are far better explained by a mount of their own."""
    logs, count = np.log(pairs.misses(guess) + 0.05), len(pairs.views)
    before = np.arange(MIN_VIEWS, count - MIN_VIEWS + 1)
    if not len(before):
        return None
    sums = np.cumsum(logs - logs.mean())[before - 1]
    split = int(before[np.argmax(sums**2 / (before * (count - before)))])
    better, worse = sorted(np.split(np.arange(count), [split]), key=lambda rows: logs[rows].mean())
    if logs[worse].mean() - logs[better].mean() < np.log(_BETTER):
        return None
    suspects = pairs.select(worse)
    if _BETTER * suspects.cost(suspects.search()) > suspects.cost(guess):
        return None
    # Pairs that span the move fit neither mount, so they are counted with the worse side.
    if worse[0] == 0:
        return int(pairs.views[split, 0])
    same_recording = pairs.recording[split - 1] == pairs.recording[split]
    return int(pairs.views[split, 1 if same_recording else 0])


def stray_recordings(pairs: Pairs, guess: Guess) -> list[int]:
    """The recordings that a start explains far worse than the typical one."""
    recordings, logs = np.unique(pairs.recording), np.log(pairs.misses(guess) + 0.2)
    means = np.array([logs[pairs.recording == each].mean() for each in recordings])
    return recordings[means > np.median(means) + np.log(_BETTER)].tolist()
