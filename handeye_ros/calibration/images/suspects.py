"""Where a move is to be suspected before any adjustment: a large move leaves tracks that no start explains."""

from __future__ import annotations

import numpy as np

from handeye_ros.analysis.change import Change
from handeye_ros.calibration.images.weights import medians
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.search import search
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.initialize.tracklets import Guess, Tracklets
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: Views have another mount if that makes their tracks fit this many times better.
_BETTER = 3.0


class Moved(Exception):
    """The mount differs before this view, or else the board's place does."""

    def __init__(self, first: Keyframe, change: Change | None = None, of_board: bool = False) -> None:
        super().__init__(first.label)
        self.first, self.change, self.of_board = first, change, of_board
        self.other_cause: HandEyeError | None = None  # what the diagnosis of all the views had found


def large_move(tracklets: Tracklets, guess: Guess, episodic: bool) -> int | None:
    """The first view after a move, if the tracks on one side of it are far better explained by a mount of their own.

    Among episodes, it is only sought between two.
    """
    short = tracklets.select((np.abs(tracklets.views - tracklets.views[0]) <= 1).all(axis=0))
    views, logs = _by_view(short, guess)
    before, count = np.arange(MIN_VIEWS, len(views) - MIN_VIEWS + 1), len(views)
    before = before[np.diff(tracklets.recordings[views])[before - 1] != 0] if episodic else before
    if not len(before):
        return None
    sums = np.cumsum(logs - logs.mean())[before - 1]
    split = int(before[np.argmax(sums**2 / (before * (count - before)))])
    better, worse = sorted(np.split(np.arange(count), [split]), key=lambda rows: logs[rows].mean())
    if logs[worse].mean() - logs[better].mean() < np.log(_BETTER):
        return None
    own = search(tracklets.select(np.isin(tracklets.views[0], views[worse])))
    if logs[worse].mean() - _by_view(short, own.guesses[0])[1][worse].mean() < np.log(_BETTER):
        return None
    # The views on both sides of the move fit neither mount, so they are counted with the worse side.
    view, same_recording = int(views[split]), np.ptp(tracklets.recordings[views[split - 1 : split + 1]]) == 0
    return view + int(same_recording) * (-1 if worse[0] == 0 else 1)


def stray_recordings(tracklets: Tracklets, guess: Guess) -> list[int]:
    """The recordings that a start explains far worse than the typical one."""
    recordings = np.unique(tracklets.recording)
    excesses = np.array([tracklets.select(tracklets.recording == each).sloppiness(guess) for each in recordings]) + 0.15
    return recordings[excesses > _BETTER * np.exp(np.median(np.log(excesses)))].tolist()


def _by_view(tracklets: Tracklets, guess: Guess) -> tuple[Array, Array]:
    """The views (k,) that have tracklets, and the logarithm of the typical miss in each."""
    views, group = np.unique(tracklets.views[0], return_inverse=True)
    return views, np.log(medians(group, tracklets.misses(guess), len(views)) + 0.05)
