"""Derivatives by finite differences: for a factor that is too small to be worth more, and to test the others."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.problem import Jacobian, Values

_STEP = 1e-6


def differences(function: Callable[[Values], Array], values: Values, name: str, block: Block, central: bool) -> Array:
    """The derivatives (r, size, m) of a function's value (r, m) when all items of one block take the same step."""

    def at(step: Array) -> Array:
        return function({**values, name: block.moved(np.broadcast_to(step, block.shape))})

    here = None if central else function(values)
    steps = _STEP * np.eye(block.shape[1])
    return np.stack([(at(s) - at(-s)) / 2 if here is None else at(s) - here for s in steps], axis=1) / _STEP


@dataclass(frozen=True, eq=False)
class NumericFactor:
    """A factor from its residuals (r, m) alone, over blocks of plain numbers."""

    residuals: Callable[[Values], Array]
    indices: Mapping[str, Array | None]  # its blocks, each with the item (m,) that each observation depends on
    loss_width: float = np.inf

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        jacobians = {
            name: Jacobian(differences(self.residuals, values, name, Block(values[name]), central=False), index)
            for name, index in self.indices.items()
            if name in wanted
        }
        return self.residuals(values), jacobians
