"""What goes wrong with a rig, as functions of time. Times (n,) are in seconds from the first image."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array
from handeye_ros.simulation.chance import stream
from handeye_ros.simulation.scenario import Scenario

#: Poses (n, 4, 4) at times (n,).
Path = Callable[[Array], Array]

_GRAVITY = np.array([0.0, 0.0, 9.81])
_STEP = 0.05  # seconds over which an acceleration is taken
_FRICTION = 1.0  # m/s^2 sideways, at which a loose camera has crossed most of its play
_PIVOT = np.array([0.0, 0.0, -0.03])  # where it is screwed on, in the optical frame
_FOOT = 0.05  # metres by which the arm's weight shifts to tip its base most of the way
_STABILISER_LAG = 0.15  # seconds
_FOCUS_PERIOD, _FOCUS_TRAVEL = 3.0, 0.5  # seconds between an autofocus's moves, and of each
_LIGHT_PERIOD, _LIGHT_RANGE = 6.0, (0.5, 1.2)  # seconds between changes, and the gains at the image's corners


def _acceleration(path: Path, times: Array) -> Array:
    before, now, after = (path(times + step)[:, :3, 3] for step in (-_STEP, 0.0, _STEP))
    return (before - 2 * now + after) / _STEP**2


def _limited(vectors: Array, scale: float) -> Array:
    """Vectors (n, 3) over `scale` while they are short, and never longer than 1."""
    return vectors / np.sqrt(scale**2 + (vectors**2).sum(axis=1, keepdims=True))


def flop(degrees: float, camera: Path, times: Array) -> Array:
    """How a loose camera sits (n, 4, 4) in the frame of a tight one. It leans with gravity and lags its carrier."""
    rotations = camera(np.append(times, 0.0))[:, :3, :3]
    force = np.einsum('nji,nj->ni', rotations[:-1], -_GRAVITY - _acceleration(camera, times))
    lean = np.cross([0.0, 0.0, 1.0], force + _GRAVITY @ rotations[-1])
    turn = rigid.exp(np.radians(degrees) * _limited(lean, _FRICTION))
    return rigid.make(turn, _PIVOT - turn @ _PIVOT)


def rock(degrees: float, effector: Path, home: Array, times: Array) -> Array:
    """How a base tips (n, 4, 4) on its foot: towards the arm's weight, and against its acceleration."""
    position = effector(times)[:, :3, 3]
    weight = position - home - _acceleration(effector, times) * position[:, 2:] / _GRAVITY[2]
    return rigid.make(rigid.exp(np.radians(degrees) * _limited(np.cross([0, 0, 1], weight), _FOOT)), np.zeros(3))


def steadying(degrees: float, camera: Path, times: Array) -> Array:
    """How a stabiliser turns the view (n, 4, 4): back to where the camera just looked, as far as its margin allows."""
    back = rigid.log((rigid.invert(camera(times)) @ camera(times - _STABILISER_LAG))[:, :3, :3])
    margin = np.radians(degrees)
    return rigid.make(rigid.exp(margin * _limited(back, margin)), np.zeros(3))


def zoom(scenario: Scenario, time: float) -> float:
    """The focal length over the lens's own, as an autofocus moves from one distance to the next."""
    if not scenario.autofocus:
        return 1.0
    number, since = divmod(time, _FOCUS_PERIOD)
    old, new = (stream('focus', scenario.seed, scenario.take, int(number) + step).uniform() for step in (0, 1))
    return 1 + scenario.autofocus * (old + (new - old) * min(since / _FOCUS_TRAVEL, 1.0))


def relit(scenario: Scenario, image: Array, time: float) -> Array:
    """An image (height, width) uint8 under lamps that are switched now and then, and light it unevenly."""
    gains = stream('light', scenario.seed, scenario.take, int(time / _LIGHT_PERIOD)).uniform(*_LIGHT_RANGE, (2, 2))
    return cv2.multiply(image, cv2.resize(gains.astype(np.float32), image.shape[::-1]), dtype=cv2.CV_8U)


def delivered(scenario: Scenario, times: Array, random: np.random.Generator) -> Array:
    """When each image that arrives was taken (m,), of those that were taken at the times (n,)."""
    lost, stale = random.uniform(size=(2, len(times))) < [[scenario.dropped_frames], [scenario.repeated_frames]]
    lost[0] = stale[0] = False
    return np.maximum.accumulate(np.where(stale, times[0], times)[~lost])
