"""Where the error bars come from, and what would narrow them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from handeye_ros.analysis.error_bars import UNSEEN, ErrorBars
from handeye_ros.initialize.advice import direction_name
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.declaration import PIXELS, Source
from handeye_ros.unknowns.registry import declared

MOTION = Source('motion', 'the motion', 'turn further, about more axes')
#: Turns that swing a direction by this many radians (RMS) show the position along it about as well as any do.
_AMPLE_SWING = np.radians(15.0)
_POSES = Source(PIXELS.key, "the noise of the camera's poses", 'add poses with larger turns, closer to the scene')


def sources() -> dict[str, Source]:
    """Every entry of the budget, by its key."""
    return {each.key: each for each in (PIXELS, *(each.source for each in declared()), UNSEEN, MOTION)}


def shares(bars: ErrorBars, turns: Array, direction: Array) -> dict[str, float]:
    """Each source's share of the variance along a direction (6,) of the mount.

    `turns` (n, 3, 3) are the parent frame's rotations in the scene. Motion's share is the part of the bound that ample
    turns would take away.
    """
    swing = float(np.sqrt((turns @ (direction[:3] + direction[3:])).var(axis=0).sum()))
    total, found = max(direction @ bars.covariance @ direction, 1e-300), dict.fromkeys(sources(), 0.0)
    for source, part in bars.parts.items():
        share = float(direction @ part @ direction / total)
        of_motion = share * max(1 - swing / _AMPLE_SWING, 0.0) * source.swung
        found[source.key] += share - of_motion
        found[MOTION.key] += of_motion
    return found


def limiting_direction(covariance: Array, tolerances: tuple[float, float]) -> Array:
    """The direction (6,), of translation or of rotation, whose bound is largest against its tolerance."""
    spectra = [np.linalg.eigh(covariance[k : k + 3, k : k + 3] / tolerances[k // 3] ** 2) for k in (0, 3)]
    half = int(spectra[1][0][-1] > spectra[0][0][-1])
    return np.roll(np.append(spectra[half][1][:, -1], np.zeros(3)), 3 * half)


def remedy(budget: Mapping[str, float] | None, direction: Array, from_poses: bool = False) -> str:
    """The largest source and what to do about it, as the end of a sentence."""
    largest = sources().get(max(budget, key=budget.__getitem__), MOTION) if budget else MOTION
    if largest != MOTION:
        source = _POSES if from_poses and largest == PIXELS else largest
        return f'{source.what} is the main source, so {source.remedy}'
    along = direction[:3] + direction[3:]
    axes = ' and '.join(name for name, share in zip('xyz', np.abs(along), strict=True) if share < np.abs(along).max())
    return f'the motion is the main source, as it hardly swings {direction_name(along)}, so turn further about {axes}'
