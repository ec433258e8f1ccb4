"""Which keyframes a solve uses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from handeye_ros.collection.thinning import thin
from handeye_ros.model.records import Keyframe

#: Two motions about different axes are the least that determines a mount.
MIN_VIEWS = 3
#: The solve costs the cube of this, and past it the robot's smooth error, which no number of views removes, dominates.
MAX_VIEWS = 64


def choose_views(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    """A varied choice among the keyframes that share the commonest lens; of two as common, the later."""
    if not keyframes:
        return []
    lens = Counter(keyframe.tracks.lens for keyframe in reversed(keyframes)).most_common(1)[0][0]
    return thin([keyframe for keyframe in keyframes if keyframe.tracks.lens == lens], MAX_VIEWS)
