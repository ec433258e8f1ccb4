"""Parameter blocks: `count` unknowns of one kind, each with `size` degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array


@dataclass(frozen=True, eq=False)
class Block:
    """Plain numbers (count, size). A prior on them has a mean of zero."""

    value: Array
    free: bool = True
    #: The solver eliminates this block. A problem has at most one such, and each residual names one of its items.
    eliminated: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a step."""
        return len(self.value), self.value.shape[1]

    def moved(self, step: Array) -> Array:
        """The value after a step (count, size)."""
        return self.value + step


class Poses(Block):
    """Rigid transforms (count, 4, 4), in the coordinates of rigid.perturb."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.value), 6

    def moved(self, step: Array) -> Array:
        return rigid.perturb(self.value, step)


class Points(Block):
    """Homogeneous points (count, 4) of unit length, so that one with no parallax is nothing special.

    A point moves in the tangent space that the Householder reflection onto the fourth axis gives.
    """

    eliminated = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.value), 3

    def moved(self, step: Array) -> Array:
        along, weight = np.einsum('pi,pi->p', self.value[:, :3], step)[:, None], self.value[:, 3:]
        shift = step - self.value[:, :3] * along / (1 + np.abs(weight))
        points = self.value + np.hstack([shift, -np.copysign(1.0, weight) * along])
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    @staticmethod
    def by_step(points: Array, by_position: Array, by_weight: Array) -> Array:
        """Derivatives (r, 3, m) by the steps of points (4, m), from those by x, y and z (r, 3, m) and by w (r, m)."""
        weight = points[3]
        along = np.einsum('aim,im->am', by_position, points[:3]) / (1 + np.abs(weight))
        return by_position - (along + np.copysign(1.0, weight) * by_weight)[:, None] * points[:3]
