"""The one test for change: do these views and those share a pose, such as the mount?

It is asked of one solved problem, where some views are given a step of their own, or of two estimates that were made
apart. A move that is too large for the first is only suspected, and its two sides are then solved for the second.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import chdtri

from handeye_ros.model import rigid
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit
from handeye_ros.optimize.variances import learn

#: A step under both of these, in metres and radians, is within what an arm flexes, however certain it is.
NEGLIGIBLE = np.array([1e-3, np.radians(0.1)])
#: Against a model's own covariance, a step with this chi-square is worth a second look, and one with this is certain.
#: Chance passes the second, among a hundred views, less than once in a million; real errors have longer tails.
SUSPICIOUS, CERTAIN = 20.0, 80.0
#: Finished error bars allow for those tails, so against them a step is certain if chance gives it once in a hundred.
CERTAIN_BY_ERROR_BARS = float(chdtri(6, 0.01))


class Mounted(Protocol):
    """An estimate of a mount."""

    @property
    def transform(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...

    @property
    def unobservable(self) -> Unobservable: ...


@dataclass(frozen=True, eq=False)
class Mount:
    """An estimate of a mount that is nothing else."""

    transform: Array  # (4, 4)
    covariance: Array  # (6, 6)
    unobservable: Unobservable


@dataclass(frozen=True, eq=False)
class Change:
    """A step from one pose to another, and the evidence for it."""

    step: Array  # (6,) as rigid.perturb; 0 in what is undetermined
    chi_square: float
    certain_at: float = CERTAIN

    @staticmethod
    def between(first: Mounted, second: Mounted, certain_at: float = CERTAIN) -> Change:
        """From one estimate to another that was made from other data, in what both determine."""
        step = rigid.step_between(first.transform, second.transform)
        step = first.unobservable.determined(second.unobservable.determined(step))
        covariance = first.covariance + second.covariance + 1e-14 * np.eye(6)
        return Change(step, float(step @ np.linalg.solve(covariance, step)), certain_at)

    @property
    def size(self) -> Array:
        """Metres and radians (2,)."""
        return np.linalg.norm(self.step.reshape(2, 3), axis=1)

    @property
    def certain(self) -> bool:
        """Whether noise cannot have made it."""
        return self.chi_square > self.certain_at

    def matters(self, negligible: Array = NEGLIGIBLE) -> bool:
        """Whether it is certain, and larger than these metres or radians (2,)."""
        return self.certain and bool((self.size > negligible).any())


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps that each move one group of a solved problem's views. The fit is the one that they are judged against."""

    fit: Fit
    effects: Array  # (g, rows, k) on the linear model's data

    @staticmethod
    def of(fit: Fit, block: str, groups: Array, slopes: Array) -> Steps:
        """For groups (g, n) of the items of a block of poses, which a step moves by slopes (n, 6, k)."""
        own = fit.model.root[:, fit.model.equations.places[block]].reshape(-1, len(slopes), 6).transpose(1, 0, 2)
        return Steps(fit, np.tensordot(groups.astype(float), own @ slopes, axes=1))

    def chi_squares(self) -> Array:
        """Each step's (g,), if it were the only one."""
        count, rows, _ = self.effects.shape
        projected = self.fit.project(np.hstack(list(self.effects))).reshape(rows, count, -1).transpose(1, 0, 2)
        return np.array([self.fit.regress(*pair)[1] for pair in zip(self.effects, projected, strict=True)])

    def confirmed(self, rows: list[int]) -> Steps:
        """Only these, against the noise that is left once they are taken out. Left in, a step passes for noise."""
        effect = np.hstack(list(self.effects[rows]))
        without = copy(self.fit.model)
        without.data = self.fit.model.data - effect @ self.fit.regress(effect)[0]
        return Steps(Fit(self.fit.model, learn(without, self.fit.sigmas).sigmas), self.effects[rows])

    def change(self, row: int, basis: Array | None = None) -> Change:
        """One of them. `basis` (6, k) takes its amounts to a step."""
        amounts, chi_square, _ = self.fit.regress(self.effects[row])
        return Change(amounts if basis is None else basis @ amounts, chi_square)

    def beside(self, others: Steps) -> Steps:
        """These, and then others of the same problem."""
        return Steps(self.fit, np.concatenate([self.effects, others.effects]))
