"""What the robot says of an image before it is looked at: where the camera is, as seen from each link."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: Seconds between two reports of the robot beyond which its pose in between is not known.
_GAP = 0.3


@dataclass(frozen=True, eq=False)
class Guide:
    """An estimate of the rig. It may be rough, since it only says where to look."""

    lens: Lens
    #: link_from_camera (links, 4, 4) at an image's stamp, or None if that is not known. These are the links on which
    #: a point may ride, in the same order at every call, and without the camera's own.
    links_at: Callable[[float], Array | None]

    @staticmethod
    def along(keyframes: Sequence[Keyframe], mount: Array, lens: Lens, offset: float) -> Guide:
        """For a wrist camera, from one recording's keyframes. `offset` is the time offset beyond their clock shift."""
        stamps = np.concatenate([each.tracks.stamp + each.path_times for each in keyframes]) + offset
        stamps, firsts = np.unique(stamps.round(4), return_index=True)
        robot = np.concatenate([each.path for each in keyframes])[firsts]

        def links_at(stamp: float) -> Array | None:
            return rigid.interpolate(stamps, robot, [stamp]) @ mount if _known(stamps, stamp) else None

        return Guide(lens, links_at)

    @staticmethod
    def of_arm(keyframes: Sequence[Keyframe], chain: KinematicChain, mount: Array, lens: Lens, offset: float) -> Guide:
        """The same for a fixed camera that sees the arm. The keyframes have the chain's joints."""
        paths = [(each.tracks.stamp, each.joints) for each in keyframes if each.joints]
        stamps = np.concatenate([stamp + path.times for stamp, path in paths]) + offset
        stamps, firsts = np.unique(stamps.round(4), return_index=True)
        joints = np.vstack([path.positions[:, list(map(path.names.index, chain.inputs))] for _, path in paths])[firsts]

        def links_at(stamp: float) -> Array | None:
            if not _known(stamps, stamp):
                return None
            return rigid.invert(chain.links([np.interp(stamp, stamps, column) for column in joints.T])) @ mount

        return Guide(lens, links_at)


def _known(stamps: Array, stamp: float) -> bool:
    after = int(np.searchsorted(stamps, stamp))
    return bool(np.abs(stamps[max(after - 1, 0) : after + 1] - stamp).max() <= _GAP)
