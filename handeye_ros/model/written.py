"""Poses as a file has them, with the other ways to read its numbers. `analysis/diagnosis.py` judges between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.model.rigid import Array


@dataclass(frozen=True, eq=False)
class Candidate:
    """Another reading of the numbers of one side's poses."""

    poses: Array  # (m, 4, 4)
    meaning: str = ''  # completes "the robot's ..."
    flags: str = ''  # that ask for this reading
    remedy: str = ''  # what to do besides, or where no flag does it


@dataclass(frozen=True, eq=False)
class Source:
    """How the user wrote one side's poses."""

    written: Array | None = None  # (m, 4, 4) the file's rows, as they were read
    candidates: Sequence[Candidate] = ()  # of the same rows
    inverted: bool = False  # the poses in use are the inverses of those written
    open: bool = False  # nothing says how its angles are meant, so the reading in use is among the candidates
    confirming: str = ''  # flags that keep it read as it is, whatever is said of the other side
    computed: bool = False  # a URDF and joints give these poses, so nobody wrote them wrongly


def one_after_another(sources: Sequence[Source]) -> Source | None:
    """Several files as one, with the candidates that all of them have."""
    if not sources:
        return None
    offered = [{(each.meaning, each.flags): each.poses for each in source.candidates} for source in sources]
    shared = [
        replace(each, poses=np.concatenate([own[each.meaning, each.flags] for own in offered]))
        for each in sources[0].candidates
        if all((each.meaning, each.flags) in own for own in offered)
    ]
    return Source(np.concatenate([source.written for source in sources if source.written is not None]), shared)
