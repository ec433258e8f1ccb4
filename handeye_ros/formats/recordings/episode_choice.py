"""Choosing, of a data set's many episodes, as many as still help."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.recordings.recording import Recording
from handeye_ros.initialize.sfm.views import MAX_RECORDINGS
from handeye_ros.model import rigid

#: Episodes whose motion is read, spread evenly over the data set, and the poses that are read of each.
_CANDIDATES, _POSES = 60, 3000


def choose_episodes(episodes: Sequence[Recording]) -> list[int]:
    """Up to MAX_RECORDINGS indices, in order: each in turn adds most to how the arm turns and where it goes."""
    if len(episodes) <= MAX_RECORDINGS:
        return list(range(len(episodes)))
    candidates = np.unique(np.linspace(0, len(episodes) - 1, _CANDIDATES).round().astype(int)).tolist()
    poses = {index: found for index in candidates if len(found := _poses(episodes[index])) > 1}
    if not poses:
        return candidates[:MAX_RECORDINGS]
    everything = np.concatenate(list(poses.values()))
    centre, scale = everything.mean(axis=0), np.repeat([everything[:, :3].std(axis=0).mean() + 1e-3, 1.0], (3, 9))
    # Turning within an episode shows the mount, and the spread between episodes shows the arm.
    scatter = {
        index: np.stack([np.cov(each.T, bias=True), np.cov(np.vstack([each, 2 * centre - each]).T, bias=True)])
        / np.outer(scale, scale)
        for index, each in poses.items()
    }
    total = 1e-3 * np.tile(np.eye(12), (2, 1, 1))
    chosen: list[int] = []
    while scatter and len(chosen) < MAX_RECORDINGS:
        gains = {index: float(np.linalg.slogdet(total + each)[1].sum()) for index, each in scatter.items()}
        chosen.append(max(gains, key=gains.__getitem__))
        total += scatter.pop(chosen[-1])
    return sorted(chosen)


def _poses(episode: Recording) -> np.ndarray:
    """The effector's positions and rotation matrices, as rows (n, 12); none if they cannot be read."""
    try:
        rows = np.array(
            [[*each.translation, *each.quaternion] for each in itertools.islice(episode.transforms(), _POSES)]
        )
    except HandEyeError:
        rows = np.zeros(0)
    if not len(rows):
        return np.zeros((0, 12))
    return np.hstack([rows[:, :3], rigid.from_quaternion(rows[:, :3], rows[:, 3:])[:, :3, :3].reshape(-1, 9)])
