"""How an unknown declares itself: its block, its priors, when it is freed, and how it is stored and said."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import Estimated, Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.linear_model import Fit, selecting
from handeye_ros.optimize.problem import Prior, Values
from handeye_ros.settings import Settings
from handeye_ros.unknowns.cell import Cell

#: Standard deviations that hold 95 % of a single number's error.
BAR = 1.96

Rows = list[tuple[str, str]]


class Source(NamedTuple):
    """An entry of the error budget."""

    key: str
    what: str  # completes "... is the main source"
    remedy: str  # what shrinks it, as an order
    swung: bool = True  # larger turns shrink it too


PIXELS = Source('pixels', 'the noise of what the camera measures', 'come closer to a well-lit, textured scene')
ROBOT = Source('robot', "the arm's own error", 'record over more of its work space, or correct its model')
TIMING = Source('timing', "the images' timing", 'move slower, or pause at each pose')


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solved problem: the likeliest model, in which every unknown is free, and the one that is reported."""

    cell: Cell
    likeliest: Fit
    choice: Choice
    values: Values  # those that are reported
    widening: float  # the factor on every variance for having learnt the sigmas
    held: tuple[tuple[Source, Array], ...] = ()  # the steps (size,) by which holding each unknown moved the others

    @cached_property
    def likeliest_values(self) -> Values:
        """The values with every unknown free."""
        return {name: block.value for name, block in self.likeliest.solution().blocks.items()}

    def sigmas(self, block: str, basis: Array | None = None) -> Array:
        """The standard deviations (count, size) of a block's numbers, or of basis @ each item."""
        outputs = selecting(self.likeliest.model.problem, block).reshape(*self.values[block].shape, -1)
        outputs = np.vstack(list(outputs if basis is None else basis @ outputs))
        step = outputs @ (self.choice.fit.step - self.likeliest.step)
        variances = self.widening * self.likeliest.covariance(outputs).diagonal() + step**2
        return np.sqrt(variances).reshape(len(self.values[block]), -1)


class Unknown:
    """A block of numbers that are zero for an ideal arm and camera. A subclass in this package is all that it takes."""

    name: ClassVar[str]  # of its block; the names of its priors begin with it
    unit: ClassVar[str]
    per: ClassVar[Literal['cell', 'arm', 'camera', 'scene', 'clock', 'view']]  # what it has one item for
    source: ClassVar[Source]  # under which the error budget counts it
    order: ClassVar[int]  # unknowns are tried for holding, and are listed, from the lowest
    applied: ClassVar[bool] = True  # False for what a program that uses the result knows nothing of
    key: ClassVar[str] = ''  # in result.json, and as an attribute of the result
    stored: ClassVar[Any] = float  # the type of that value
    table: ClassVar[Literal['camera', 'lens', 'arm']] = 'camera'  # where its rows are shown

    def size(self, chain: KinematicChain | None) -> int:
        """The numbers in one item."""
        return 1

    def priors(self, cell: Cell) -> dict[str, Prior]:
        """Its priors. With none, this solve cannot show it, and it stays zero."""
        raise NotImplementedError

    def choose(self, choice: Choice, cell: Cell, settings: Settings) -> Choice:
        """The model to report, with it held or free. A held one still reaches the error bars."""
        return choice

    def unseen(self, estimate: Estimate, outputs: Array) -> Array:
        """What it may add (k, rank) to the error of outputs (k, size) @ unknowns, beyond what its priors say."""
        return np.zeros((len(outputs), 0))

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        """A camera's result, with this unknown's value and findings."""
        return result

    def rows(self, result: Result) -> Rows:
        """Its value for people, as labels and texts."""
        return []

    def entered(self, result: Result, value: Any, why: str, **sigmas: float) -> Result:
        """The result with its value under its key, and why it was freed."""
        freed = {**(result.freed or {}), self.name.replace(' ', '_'): why}
        result = result.with_value(self.key, value) if self.key else result
        return replace(result, freed=freed, sigmas={**(result.sigmas or {}), **sigmas})


class ArmUnknown(Unknown):
    """A correction to the arm's own model. It needs the URDF and the joints."""

    per, source, table = 'arm', ROBOT, 'arm'
    #: In the arm's priors a radian counts as this many metres.
    lever: ClassVar[float] = 0.3
    #: Arms differ: the standard deviation of the logarithm of a prior's sigma.
    spread: ClassVar[float] = 2.5

    def choose(self, choice: Choice, cell: Cell, settings: Settings) -> Choice:
        """Other programs go on using the URDF, and need the mount that goes with it, so it stands unless that hurts."""
        return choice.holding(self.name) if settings.kinematics == 'trust' else self.needed(choice)

    def needed(self, choice: Choice) -> Choice:
        """With as much of it held as does not help."""
        return choice.unless_it_helps(self.name)

    def corrected(self, result: Result) -> str:
        """What it has corrected in a result, in a few words, or ''."""
        return ''


class JointUnknown(ArmUnknown):
    """One number for each joint, which adds that number times `effect` to the position that the joint reports."""

    stored = dict[str, Estimated]
    #: The stored value of a joint that needs no correction.
    neutral: ClassVar[float] = 0.0

    def size(self, chain: KinematicChain | None) -> int:
        return len(chain.inputs) if chain else 0

    def effect(self, reported: Array, directions: Array) -> Array:
        """What a value of one adds (..., k) at reported positions (..., k), which the joints came to in directions."""
        raise NotImplementedError

    def sizes(self, chain: KinematicChain) -> Array:
        """A diagonal matrix (k, k) of the radians or metres that count as one radian for each joint."""
        turns = np.array([joint.turns for joint in chain.joints]) @ np.abs(chain.coupling) > 0
        return np.diag(np.where(turns, 1.0, self.lever))

    def by_joint(self, estimate: Estimate) -> dict[str, Estimated]:
        """The values that are stored."""
        assert estimate.cell.chain is not None
        values, sigmas = (self.neutral + estimate.values[self.name][0]).tolist(), estimate.sigmas(self.name)[0].tolist()
        return dict(zip(estimate.cell.chain.inputs, map(Estimated, values, sigmas), strict=True))


def with_bar(value: float, sigma: float | None, decimals: int, unit: str = '', factor: float = 1.0) -> str:
    """'1.20 ± 0.05 mm', at 95 %. A bar is never rounded down to nothing."""
    text = f'{round(value * factor, decimals) + 0.0:.{decimals}f}'
    if sigma is not None and math.isfinite(sigma):
        text += f' ± {max(BAR * sigma * factor, 10.0**-decimals):.{decimals}f}'
    return f'{text} {unit}'.rstrip()
