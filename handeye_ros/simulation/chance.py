"""Random streams that are independent of each other, so that one knob never changes what another one draws."""

from __future__ import annotations

import zlib

import numpy as np

from handeye_ros.model.rigid import Array


def stream(purpose: str, *seeds: int) -> np.random.Generator:
    """The generator for one purpose."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), *seeds])


def step_of_size(random: np.random.Generator, metres: float, radians: float) -> Array:
    """A step (6,) for rigid.perturb: exactly this long and this far round, in random directions."""
    directions = random.normal(size=(2, 3))
    return (directions / np.linalg.norm(directions, axis=1, keepdims=True) * [[metres], [radians]]).ravel()
