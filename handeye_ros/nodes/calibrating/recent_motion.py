"""Which keyframes `verify` may take for the camera as it is now."""

from __future__ import annotations

from collections.abc import Sequence

from handeye_ros.model.records import Keyframe

#: Seconds of motion, and views, that are enough for a check; older ones might be from before a knock.
SPAN, VIEWS = 20.0, 15
#: Seconds without a keyframe that separate one spell of motion from another.
PAUSE = 120.0


def latest_motion(keys: Sequence[int], keyframes: Sequence[Keyframe], now: float) -> list[Keyframe]:
    """The end of the current spell of motion. Keys are in milliseconds, and `now` in seconds, of wall time."""
    chosen: list[Keyframe] = []
    for key, keyframe in reversed(list(zip(keys, keyframes, strict=True))):
        enough = len(chosen) >= VIEWS and abs(keyframe.tracks.stamp - chosen[0].tracks.stamp) > SPAN
        if enough or now - key / 1000 > PAUSE:
            break
        chosen.append(keyframe)
        now = key / 1000
    return chosen[::-1]
