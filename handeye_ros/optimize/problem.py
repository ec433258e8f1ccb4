"""A problem is its blocks, the factors that tie them to the evidence, and Gaussian priors."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block

Values = Mapping[str, Array]


class Jacobian(NamedTuple):
    """The derivatives of m residuals by one block."""

    slopes: Array  # (r, size, m)
    items: Array | None = None  # (m,) the item that each depends on; None for a block of one item


class Factor(Protocol):
    """One kind of evidence: m observations with r residuals each, in their own sigmas.

    It is quickest when neighbouring observations share the items of the blocks that are not eliminated.
    """

    @property
    def loss_width(self) -> float:
        """Residuals longer than this count less and less (Cauchy's loss); infinite for plain least squares."""

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Array, dict[str, Jacobian]]:
        """The residuals (r, m), and their derivatives by those of its blocks that are wanted."""


class Derivation(Protocol):
    """A block that is no unknown itself but a function of others, as a camera's pose is of the robot and the mount."""

    def evaluate(self, values: Values, wanted: Collection[str] = ()) -> tuple[Block, dict[str, Jacobian]]:
        """The block, and the derivatives (size, other size, count) of its steps by those of the wanted blocks."""


@dataclass(frozen=True, eq=False)
class Prior:
    """One source of variation: it adds `sigma * shape @ w` to a block's flattened value, with w standard normal.

    The priors of a block add up, and hold it at zero in the directions that none of them spans.
    """

    block: str
    shape: Array  # (count * size, rank)
    sigma: float
    #: To be learnt from the data: the sigma that is typical, and the standard deviation of its logarithm.
    typical: float = 0.0
    spread: float = 0.0
    family: str = ''  # the sigmas of one family are larger or smaller than typical together
    #: A further shape of the same sigma, which other blocks stand for. It is held, and only reaches the error bars.
    unseen: Array | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Its cost is the factors' robust sum of squares over `noise` squared, plus that of the priors."""

    blocks: Mapping[str, Block]
    factors: Sequence[Factor]
    priors: Mapping[str, Prior] = field(default_factory=dict)
    derived: Mapping[str, Derivation] = field(default_factory=dict)
    noise: float = 1.0  # the factors determine the blocks this many times worse than their sigmas suggest
    exact_noise: bool = False  # so it is not to be learnt

    @cached_property
    def values(self) -> Values:
        """The value of every block, derived ones too."""
        values = {name: block.value for name, block in self.blocks.items()}
        return values | {name: each.evaluate(values)[0].value for name, each in self.derived.items()}

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each block that is free, and not eliminated, lies in a step."""
        return lay_out({name: block for name, block in self.blocks.items() if block.free and not block.eliminated})

    @property
    def size(self) -> int:
        """The length of a step."""
        return max((place.stop for place in self.columns.values()), default=0)

    @property
    def eliminated(self) -> str | None:
        """The name of the free block that is eliminated."""
        return next((name for name, block in self.blocks.items() if block.free and block.eliminated), None)

    def from_means(self) -> Array:
        """How far (size,) the blocks with priors are from zero."""
        distance = np.zeros(self.size)
        for name in {prior.block for prior in self.priors.values()} & self.columns.keys():
            distance[self.columns[name]] = self.blocks[name].value.ravel()
        return distance

    def moved(self, step: Array, eliminated_step: Array | None = None) -> Problem:
        """The problem after a step (size,), and one of the eliminated block."""
        steps = {name: step[place].reshape(self.blocks[name].shape) for name, place in self.columns.items()}
        if self.eliminated and eliminated_step is not None:
            steps[self.eliminated] = eliminated_step
        moved = {name: replace(self.blocks[name], value=self.blocks[name].moved(each)) for name, each in steps.items()}
        return replace(self, blocks={**self.blocks, **moved})

    def factor_cost(self) -> float:
        """The factors' robust sum of squares."""
        total = 0.0
        for factor in self.factors:
            residuals, width = factor.evaluate(self.values)[0], factor.loss_width
            squares = np.einsum('am,am->m', residuals, residuals)
            total += float(squares.sum() if np.isinf(width) else width**2 * np.log1p(squares / width**2).sum())
        return total


def lay_out(blocks: Mapping[str, Block]) -> dict[str, slice]:
    """The blocks' places when their steps follow each other."""
    places, start = {}, 0
    for name, block in blocks.items():
        places[name] = slice(start, start + block.shape[0] * block.shape[1])
        start = places[name].stop
    return places
