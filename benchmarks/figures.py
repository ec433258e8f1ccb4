"""The figures of docs/benchmarks.md, by their titles there: how each sums up runs, its noise, and the verdict."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

_RESAMPLES = 2000
#: A sigma that is estimated from some twenty views is itself uncertain by this share.
OF_A_BOUND = 0.15
#: The share by which CPU time varies between runs of the same code.
_OF_CPU = 0.25


class Value(NamedTuple):
    number: float  # a share, if there is a count
    count: int = 0
    decimals: int | None = None  # of a number that was read from the page

    @property
    def rounding(self):
        return 0.0 if self.decimals is None else 0.5 * 10**-self.decimals


@dataclass(frozen=True)
class Figure:
    """One number. Runs that lack its key take no part; `KEY_noise` is a run's own noise."""

    key: str
    unit: str = ''
    over: Callable = np.median
    better: int = -1  # the sign of a change for the better; 0 if neither way is
    least: float = 0.0  # its noise is at least this
    least_share: float = 0.0  # and at least this share of it
    decimals: int | None = None  # default: two significant digits

    def column(self, runs, suffix=''):
        return np.array([run[self.key + suffix] for run in runs if self.key + suffix in run], float)

    def value(self, runs):
        column = self.column(runs)
        return Value(float(self.over(column))) if len(column) else None

    def text(self, value):
        digits = self.digits(value.number) if value.decimals is None else f'{value.number:.{value.decimals}f}'
        return f'{digits} {self.unit}'.strip()

    def digits(self, number):
        if not math.isfinite(number) or not number:
            return f'{number:g}'
        decimals = max(1 - math.floor(math.log10(abs(number))), 0) if self.decimals is None else self.decimals
        return f'{number:.{decimals}f}'

    def read(self, text):
        number = re.fullmatch(rf'(inf|-?\d+(?:\.(\d+))?) ?{re.escape(self.unit)}', text)
        if not number:
            raise ValueError(f'"{text}" is not like "{self.text(Value(1.5))}"')
        return Value(float(number[1]), decimals=len(number[2] or ''))

    def noise(self, runs, old, old_runs=None):
        """How far apart chance puts the two values, 19 times in 20. Old runs of the same seeds make that less.

        Runs that state their own noise are not resampled: they are real recordings, the same ones every time.
        """
        column, own, before = self.column(runs), self.column(runs, '_noise'), self.column(old_runs or ())
        beside = own if len(own) else before if len(before) == len(column) else column
        pairs, random, scatter = np.column_stack([column, beside]), np.random.default_rng(0), 0.0
        pairs = pairs[np.isfinite(pairs).all(axis=1)]
        if len(own) and len(pairs):
            scatter = self.over(random.normal(*pairs.T, (_RESAMPLES, len(pairs))), axis=1).std()
        elif len(pairs) > 1:
            values = self.over(pairs[random.integers(len(pairs), size=(_RESAMPLES, len(pairs)))], axis=1)
            spread = np.diff(values).std() if beside is before else np.sqrt(2) * values[:, 0].std()
            scatter = stats.t.ppf(0.975, len(pairs) - 1) * spread
        share = self.least_share * abs(old.number) if math.isfinite(old.number) else 0.0
        return max(scatter, self.least, share) + old.rounding


@dataclass(frozen=True)
class Share(Figure):
    """How many runs something is true of. If it was true of all, one exception is a change."""

    better: int = 1
    chance: float | None = None  # that it should have; default: the old share

    def value(self, runs):
        column = self.column(runs)
        return Value(float(column.mean()), len(column)) if len(column) else None

    def text(self, value):
        return f'{round(value.number * value.count)} of {value.count}' if value.count else self.digits(value.number)

    def digits(self, number):
        return f'{100 * number:.0f} %'

    def read(self, text):
        counts = re.fullmatch(r'(\d+) of ([1-9]\d*)', text)
        if not counts:
            raise ValueError(f'"{text}" is not like "9 of 10"')
        return Value(int(counts[1]) / int(counts[2]), int(counts[2]))

    def noise(self, runs, old, old_runs=None):
        count, chance = len(self.column(runs)), old.number if self.chance is None else self.chance
        if chance in (0, 1):
            return 0.0
        ends = np.array(stats.binom.interval(0.95, count, chance)) / count
        return min(np.sqrt(2) * np.abs(ends - chance).max(), 1.0)


def verdict(figure, new, old, noise, fewer=False):
    """`fewer` says that the new value is over fewer runs, whose worst is bound to look better."""
    if new.number == old.number or abs(new.number - old.number) <= noise:
        return 'same'
    if not figure.better:
        return 'changed'
    if figure.better * (new.number - old.number) > 0:
        return 'same' if fewer and figure.over is np.max else 'better'
    return 'worse'


def _pose(key, **options):
    return Figure(f'{key}_mm', 'mm', **options), Figure(f'{key}_deg', 'deg', **options)


#: A title's cell has one figure or two, with a comma between them.
FIGURES = {
    'Full': (Share('full'),),
    'Partial': (Share('partial', better=0),),
    'Error': _pose('error'),
    'Worst error': _pose('error', over=np.max),
    'Bound': _pose('bound', least_share=OF_A_BOUND),
    'Inside': (Share('inside', chance=0.95),),
    'Worst sigmas': (Figure('sigmas', over=np.max, least=1.0, decimals=1),),
    'Right': (Share('right'),),
    'CPU': (Figure('seconds', 's', np.mean, least_share=_OF_CPU),),
    # Simulated cells
    "First camera's error": _pose('first_error'),
    'Worst readout error': (Figure('readout_error', 'ms', np.max),),
    'Worst clock error': (Figure('offset_error', 'ms', np.max),),
    'Worst focal error': (Figure('focal_error', '%', np.max),),
    'Error of the worst joint': (Figure('joint_error', 'deg'),),
    'Times nearer with the exported URDF': (Figure('nearer', better=1),),
    'Depth scale': (Figure('depth_scale', better=0, decimals=4),),
    'Arm and lens left alone': (Share('left_alone'),),
    # Real recordings
    'Within its bound': (Share('within', chance=0.95),),
    'Said to have moved': (Share('moved', better=-1),),
    'Ratio': (Figure('ratio', least=0.01, decimals=3),),
    'Board painted out': (Figure('ratio_hidden', least=0.01, decimals=3),),
    'Board used': (Figure('ratio_board', least=0.01, decimals=3),),
    'Move with no intrinsics': _pose('unknown_lens_move'),
    'Bound with none': _pose('unknown_lens_bound', least_share=OF_A_BOUND),
    'Move with depth': (Figure('depth_move_mm', 'mm', better=0),),
    'Error of the open direction': (Figure('open_error', 'deg', least=1.0),),
    # Poses alone
    'Error in translation': (Figure('error_mm', 'mm'),),
    'Scale': (Figure('scale', better=0, least_share=0.005, decimals=3),),
    'Time offset': (Figure('time_offset', 'ms', better=0, least=1.0, decimals=1),),
    '1,000 poses': (Figure('few_seconds', 's', least_share=_OF_CPU),),
    '10,000 poses': (Figure('many_seconds', 's', least_share=_OF_CPU),),
    'Growth': (Figure('growth', least_share=_OF_CPU),),
    # Guidance and verify
    'Error when planned': (Figure('planned_mm', 'mm'),),
    'Error when random in angle and distance': (Figure('random_mm', 'mm', better=0, decimals=3),),
    'Error when random over the volume': (Figure('volume_mm', 'mm', better=0, decimals=3),),
    'Most suggestions': (Figure('suggestions', over=np.max, decimals=0),),
    'Longest wait': (Figure('wait', 's', np.max),),
}
#: What is shown of a row that the page lacks.
BRIEF = ('Full', 'Error', 'Bound', 'Inside', 'Worst sigmas', 'Right', 'CPU')
