"""The robot's pose at an image's stamp and its motion around it, taken only from where the robot reported."""

from __future__ import annotations

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import PATH_SPAN
from handeye_ros.model.rigid import Array
from handeye_ros.model.tree import Chain, Edge

#: Seconds. Across a longer gap, a straight line misses an arm's ordinary path by more than a tenth of a degree.
MAX_GAP = 0.25
#: Metres and radians that an edge may change across a longer gap and still have stood still: encoder noise.
STILL_TRANSLATION = 1e-4
STILL_ROTATION = 2e-4
#: Seconds between the samples of a path, at the least; a little under 10 ms, so that 100 Hz with jitter stays whole.
PATH_PERIOD = 0.008


def reported_time(chain: Chain, stamp: float, tolerance: float) -> float | None:
    """The stamp if the chain is known there, else a time within `tolerance` seconds at which it reported, else None."""
    near = [edge.around(stamp, stamp)[0] for edge in chain.dynamic]
    times = np.unique(np.concatenate([[stamp], *near]))
    times = times[np.abs(times - stamp) <= tolerance]
    times = times[known(chain, times)]
    return float(times[np.abs(times - stamp).argmin()]) if len(times) else None


def known(chain: Chain, times: Array) -> Array:
    """Whether (n,) every edge can be trusted at each of the increasing times (n,)."""
    trusted = np.ones(len(times), dtype=bool)
    if len(times):
        for edge in chain.dynamic:
            trusted &= _edge_known(edge, times)
    return trusted


def sample_times(chain: Chain, start: float, end: float) -> Array:
    """The times (m,) between two stamps at which the chain reported, no closer together than PATH_PERIOD."""
    edges = [edge for edge in chain.dynamic if edge.moves(start, end)] or chain.dynamic
    times = np.unique(np.concatenate([[], *(edge.around(start, end)[0] for edge in edges)]))
    times = times[(times >= start) & (times <= end)]
    return spaced(times[known(chain, times)])


def spaced(times: Array) -> Array:
    """Those of the increasing times (m,) that are at least PATH_PERIOD apart."""
    thinned: list[float] = []
    for time in times.tolist():
        if not thinned or time - thinned[-1] >= PATH_PERIOD:
            thinned.append(time)
    return np.array(thinned)


def pose_and_path(chain: Chain, time: float) -> tuple[Array, Array, Array]:
    """The pose (4, 4) at a known time, and the path around it: seconds from that time (m,) and poses (m, 4, 4).

    The path ends at any long gap across which the robot moved. It has at least one sample.
    """
    times = sample_times(chain, time - PATH_SPAN, time + PATH_SPAN)
    gaps = np.flatnonzero(np.diff(times) > MAX_GAP)
    middles = (times[gaps] + times[gaps + 1]) / 2
    breaks = middles[~known(chain, middles)]
    times = times[np.searchsorted(breaks, times) == np.searchsorted(breaks, time)]
    if not len(times):
        times = np.array([time])
    index = int(np.searchsorted(times, time))
    poses = chain.at(np.insert(times, index, time))
    return poses[index].copy(), np.clip(times - time, -PATH_SPAN, PATH_SPAN), np.delete(poses, index, axis=0)


def within(poses: Array, pose: Array, translation: float, rotation: float) -> Array:
    """Whether (n,) each of the poses (n, 4, 4) is within so many metres and radians of one pose (4, 4)."""
    near = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) <= translation
    return near & (rigid.angle(poses[:, :3, :3] @ pose[:3, :3].T) <= rotation)


def _edge_known(edge: Edge, times: Array) -> Array:
    stamps, values = edge.around(times[0], times[-1])
    gaps = np.diff(stamps) > MAX_GAP
    if gaps.any():
        shift = np.linalg.norm(np.diff(values[:, :3], axis=0), axis=1)
        cosine = np.abs((values[1:, 3:] * values[:-1, 3:]).sum(axis=1))
        gaps &= (shift > STILL_TRANSLATION) | (cosine < np.cos(STILL_ROTATION / 2))
    after = np.searchsorted(stamps, times)
    on_sample = stamps[np.minimum(after, len(stamps) - 1)] == times
    return on_sample | ~np.concatenate([[True], gaps, [True]])[after]
