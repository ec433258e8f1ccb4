"""Choosing among the models that one problem holds: which priors to keep, and which blocks to hold at zero."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit
from handeye_ros.optimize.variances import learn

_log = logging.getLogger(__name__)
#: A freer model is certainly right if it takes this much off the deviance; chance does that once in 10,000 times.
_CERTAIN = 15.0
#: It helps if it also takes this much off the logarithm of the typical held-out error, by this many standard errors.
_GAIN, _STANDARD_ERRORS = 0.1, 2.0
#: However many views are held out, neighbours err alike, so they count as this many at most.
_INDEPENDENT_VIEWS = 16


@dataclass(frozen=True, eq=False)
class HeldOut:
    """How one model predicts views that took no part in it."""

    errors: Array  # (k,) RMS pixels of each view

    @property
    def rms(self) -> float:
        """Pixels, over all the views."""
        return float(np.sqrt(np.mean(self.errors**2)))

    def gain_over(self, other: HeldOut) -> tuple[float, float]:
        """The logarithm of the factor by which the typical view's error is smaller, and its standard error."""
        gains = np.log(other.errors / self.errors)
        return float(gains.mean()), float(gains.std(ddof=1) / np.sqrt(min(len(gains), _INDEPENDENT_VIEWS)))


@dataclass(frozen=True, eq=False)
class Choice:
    """One model. Without a judge of held-out views, the deviance alone decides."""

    fit: Fit
    judge: Callable[[Fit], HeldOut] | None = None
    least_error: float = 0.0  # pixels of held-out error that are not worth another model
    freed: Mapping[str, str] = field(default_factory=dict)  # why, by the name of a block or a prior
    doubted: frozenset[str] = frozenset()  # what is held although the data speaks against it
    known: dict[Any, Any] = field(default_factory=dict)  # what this choice and those made from it have worked out

    @property
    def held_out(self) -> HeldOut | None:
        """The judge's verdict."""
        if self.judge and self.fit not in self.known:
            self.known[self.fit] = self.judge(self.fit)
        return self.known.get(self.fit)

    def priors(self, lead: str) -> frozenset[str]:
        """The names of the priors that are in use and begin with these words."""
        return frozenset(name for name in self.fit.model.priors if name.startswith(lead) and self.fit.sigmas[name])

    def holding(self, lead: str) -> Choice:
        """With those priors' blocks held, and the other sigmas learnt again so that they cover for them."""
        names = self.priors(lead)
        if names and (self.fit, names) not in self.known:
            fit = Fit(self.fit.model, self.fit.sigmas | dict.fromkeys(names, 0.0))
            if fit.deviance - self.fit.deviance > _CERTAIN:
                fit = learn(fit.model, fit.sigmas, iterations=6)
            self.known[self.fit, names] = fit
        return replace(self, fit=self.known[self.fit, names]) if names else self

    def freeing(self, name: str, why: str) -> Choice:
        """With the reason for which something stays free."""
        return replace(self, freed={**self.freed, name: why})

    def certain(self, held: Choice) -> bool:
        """Whether this model is certainly likelier than one that holds more."""
        return held.fit.deviance - self.fit.deviance > _CERTAIN

    def helps(self, held: Choice, least_gain: float = _GAIN) -> str:
        """Why this model is better than one that holds more, or ''."""
        if not self.certain(held):
            return ''
        if not (self.held_out and held.held_out):
            return 'the data shows it'
        (gain, doubt), before, after = self.held_out.gain_over(held.held_out), held.held_out.rms, self.held_out.rms
        _log.info('Held out: %.2f px against %.2f, a gain of %.2f (+- %.2f).', after, before, gain, doubt)
        if gain > max(least_gain, _STANDARD_ERRORS * doubt) and before**2 - after**2 > self.least_error**2:
            return f'it lowers the error on held-out views from {before:.2f} to {after:.2f} px'
        return ''

    def unless_it_helps(self, lead: str) -> Choice:
        """With these priors' blocks held, unless they help or were freed already."""
        if lead in self.freed:
            return self
        held = self.holding(lead)
        return self.freeing(lead, why) if (why := self.helps(held)) else held
