"""What a motion determines, judged against the noise that was measured with it."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from handeye_ros.initialize.motions import TYPICAL_LEVER, Motions, rms
from handeye_ros.model import rigid
from handeye_ros.model.result import FREE_ROTATION_VARIANCE, FREE_TRANSLATION_VARIANCE, Unobservable
from handeye_ros.model.rigid import Array

#: Metres or radians: below this, a residual or a motion is rounding error.
NOISE_FLOOR = 1e-9
#: How often noise alone may pass for motion.
FALSE_ALARM = 1e-3
#: Motion must be this many times the noise of one pose. Below it, noise biases the answer however many poses there are.
MIN_SIGNAL_TO_NOISE = 2.0
#: A swing under 5 degrees that leaves more than 50 mm of error says less than a look at the mount does.
SMALL_SWING, USELESS_SIGMA = np.radians(5.0), 0.05
#: An arm's kinematic errors grow with its travel, and a fit absorbs them unseen. Departure from an orbit must
#: exceed this share of the travel, unless robot and camera agree on it far better than real ones do.
MIN_DEPARTURE, EXACT_SIGNAL_TO_NOISE = 0.05, 1000.0
#: Metres by which a free component is typically off; an error in its direction leaks this into the others.
TYPICAL_FREE_ERROR = 0.3


def swung(swings: Array, rotation_noise: float, independent: int) -> int:
    """How many of three directions swing by more than noise: 3, 2 (one axis of rotation) or 0 (none)."""
    chance = np.sqrt(special.fdtri(2 * independent, max(3 * independent - 3, 1), 1.0 - FALSE_ALARM))
    count = int(np.sum(swings / np.sqrt(2.0) > max(MIN_SIGNAL_TO_NOISE, chance / np.sqrt(2.0)) * rotation_noise))
    return count if count > 1 else 0


def useful(swing: float, translation_noise: float, independent: int) -> bool:
    """Whether a swing that is real is also large enough to tell the translation along its direction."""
    return bool(swing > SMALL_SWING or translation_noise < USELESS_SIGMA * swing * np.sqrt(independent))


def correlation(first: Array, second: Array) -> float:
    """The cosine between two arrays of the same shape; 0 if either is zero."""
    lengths = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.sum(first * second) / lengths) if lengths else 0.0


def shared(effector_shifts: Array, camera_shifts: Array, motions: Motions, fitted: int, along: Array) -> bool:
    """Whether robot and camera show the same virtual translations (m, 3), in any two units, in the span of `along`.

    Each side comes from its own poses alone, so that noise cannot make them alike.
    """
    cosine = correlation(effector_shifts, camera_shifts)
    noise = rms(effector_shifts) * np.sqrt(2.0 * max(1.0 - cosine, 0.0) / 3.0) + NOISE_FLOOR
    signal = rms(effector_shifts @ along.T)
    signal_to_noise = signal / np.sqrt(len(along)) / noise
    freedom = max(3 * motions.independent - fitted, 1)
    chance = special.stdtrit(freedom, 1.0 - FALSE_ALARM) / np.sqrt(freedom)
    travel = max(rms(motions.effector[:, :3, 3]), TYPICAL_LEVER * rms(rigid.angle(motions.effector)))
    large = signal > MIN_DEPARTURE * travel or signal_to_noise > EXACT_SIGNAL_TO_NOISE
    return bool(large and signal_to_noise > max(MIN_SIGNAL_TO_NOISE, chance))


def widening(freedom: float) -> float:
    """The factor on a variance that keeps 99 % bounds true when the noise was estimated from few residuals."""
    return float(special.stdtrit(max(freedom, 2.0), 0.995) / special.ndtri(0.995)) ** 2


def free_rotation(motions: Motions, directions: Array, effector_shifts: Array, camera_shifts: Array) -> Array:
    """The axes (k, 3) about which neither turns nor virtual translations (m, 3) fix the rotation."""
    if len(directions) == 3:
        return np.zeros((0, 3))
    across = directions
    if not len(directions):
        if not shared(effector_shifts, camera_shifts, motions, 4, np.eye(3)):
            return np.eye(3)
        across = np.linalg.svd(effector_shifts, full_matrices=len(effector_shifts) < 3)[2][1:]
    if shared(effector_shifts, camera_shifts, motions, 4, across):
        return np.zeros((0, 3))
    return complement(across)


def span(vectors: Array) -> Array:
    """Orthonormal rows (k, 3) that span the vectors (j, 3), each with its largest component positive."""
    if not len(vectors):
        return np.zeros((0, 3))
    rows = linalg.orth((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T, rcond=0.01).T
    if len(rows) == 3:
        return np.eye(3)
    return rows * np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]


def complement(rows: Array) -> Array:
    """Orthonormal rows that complete the orthonormal rows (k, 3) to a basis."""
    return span(np.linalg.svd(rows)[2][len(rows) :]) if len(rows) else np.eye(3)


def basis(translation: Array, rotation: Array, scale: bool) -> Array:
    """Columns (7, k) that span these directions among translation, rotation and scale."""
    rows = [np.pad(translation, ((0, 0), (0, 4))), np.pad(rotation, ((0, 0), (3, 1))), np.eye(7)[6 : 6 + scale]]
    return np.vstack(rows).T


def with_free(covariance: Array, free: Unobservable) -> Array:
    """A covariance (6, 6) of the determined parameters, widened along the free directions."""
    covariance = (covariance + covariance.T) / 2.0
    if len(free.translation):
        covariance[:3, :3] += TYPICAL_FREE_ERROR**2 * np.trace(covariance[3:, 3:]) * np.eye(3)
    covariance[:3, :3] += FREE_TRANSLATION_VARIANCE * free.translation.T @ free.translation
    covariance[3:, 3:] += FREE_ROTATION_VARIANCE * free.rotation.T @ free.rotation
    return covariance
