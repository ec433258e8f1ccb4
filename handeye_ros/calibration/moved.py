"""Whether all the views have one mount.

A large move shows before any adjustment, as pairs of views that one start does not explain. A small one shows after
it, as a step in the mount that would explain more than the robot's own error can.
"""

from __future__ import annotations

import logging
from copy import copy
from dataclasses import dataclass

import numpy as np

from handeye_ros.calibration.adjustment import Adjustment
from handeye_ros.errors import HandEyeError
from handeye_ros.factors.camera import POSES
from handeye_ros.factors.camera_poses import MOUNT
from handeye_ros.initialize.epipolar import Guess, Pairs
from handeye_ros.initialize.sfm.views import MIN_VIEWS
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit
from handeye_ros.optimize.variances import learn

_log = logging.getLogger(__name__)
#: Views have another mount if that makes their pairs fit this many times better.
_BETTER = 3.0
#: A step with this chi-square is looked at again, with the robot's error learnt without it, and is certain at this.
#: Chance passes the second, among a hundred views, less than once in a million; real errors have longer tails.
_SUSPICIOUS, _CERTAIN = 20.0, 80.0
#: A step under both of these, in metres and radians, is within what an arm flexes, and only widens the error bars.
NEGLIGIBLE = np.array([1e-3, np.radians(0.1)])


@dataclass(frozen=True, eq=False)
class Step:
    """Some views have a mount that differs from the others'."""

    views: Array  # (n,) bool
    step: Array  # (6,) from the others' mount to theirs
    chi_square: float

    @property
    def size(self) -> Array:
        """Metres and radians (2,)."""
        return np.linalg.norm(self.step.reshape(2, 3), axis=1)

    @property
    def large(self) -> bool:
        """Whether it is more than negligible."""
        return bool((self.size > NEGLIGIBLE).any())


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


def mount_step(adjustment: Adjustment, fit: Fit, by_recording: bool) -> Step | None:
    """The step of the first camera's mount that is most certain, if any is: after some view, or in one recording."""
    model, count = fit.model, len(adjustment.keyframes)
    if by_recording:
        groups = adjustment.scene == np.unique(adjustment.scene)[:, None]
    else:
        groups = np.arange(count) >= np.arange(MIN_VIEWS, count - MIN_VIEWS + 1)[:, None]
    if len(groups) < (3 if by_recording else 1):  # of two recordings, neither can outvote the other
        return None
    place = model.equations.places[POSES]
    by_mount = model.equations.chain[place, model.problem.columns[MOUNT]].toarray() @ model.priors[MOUNT].shape
    by_view = model.root[:, place].reshape(-1, count, 6).transpose(1, 0, 2) @ by_mount.reshape(count, 6, -1)
    effects = np.tensordot(groups.astype(float), by_view, axes=1)
    projected = fit.project(np.hstack(list(effects))).reshape(len(model.data), len(groups), -1).transpose(1, 0, 2)
    amounts, gains, _ = zip(*(fit.regress(*pair) for pair in zip(effects, projected, strict=True)), strict=True)
    best = int(np.argmax(gains))
    if gains[best] < _SUSPICIOUS:
        return None
    without = copy(model)
    without.data = model.data - effects[best] @ amounts[best]
    amount, gain, _ = Fit(model, learn(without, fit.sigmas).sigmas).regress(effects[best])
    found = Step(groups[best], model.priors[MOUNT].shape @ amount, gain)
    _log.info('A step of %s m and rad at view %d has a chi-square of %.0f.', found.size, groups[best].argmax(), gain)
    usual = float(np.median(gains)) / 6 if by_recording else 1.0
    return found if gain > _CERTAIN * max(usual, 1.0) else None
