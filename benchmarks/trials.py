"""A trial is one run, which gives a dictionary of plain values. A row of docs/benchmarks.md sums up some trials."""

from __future__ import annotations

import hashlib
import json
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cache import SHARED

import handeye_ros


class Trial(NamedTuple):
    function: Callable[..., dict]
    arguments: tuple = ()
    seed: int | None = None  # passed after the arguments; `--seeds N` keeps those below N

    @property
    def key(self):
        return ' '.join(map(str, [f'{self.function.__module__}.{self.function.__name__}', *self.given]))

    @property
    def given(self):
        return self.arguments if self.seed is None else (*self.arguments, self.seed)


def seeded(count, function, *arguments):
    return [Trial(function, arguments, seed) for seed in range(count)]


def needs_shared():
    return '' if SHARED.is_dir() else f'there is no {SHARED}; set HANDEYE_SHARED'


@dataclass(frozen=True)
class Row:
    trials: Sequence[Trial]
    bars: dict = field(default_factory=dict)  # by a figure's title, the worst values that pass
    obstacle: Callable[[], str] = str  # why it cannot run here, if it cannot
    compare: Callable[[list[dict]], list[dict]] = list  # adds to each run what depends on the others

    def first(self, seeds):
        return [trial for trial in self.trials if None in (seeds, trial.seed) or trial.seed < seeds]


def attempt(trial):
    """What a trial gives, as JSON would return it. A crash is an outcome, so that the other trials still run."""
    try:
        return json.loads(json.dumps(trial.function(*trial.given), default=lambda value: np.asarray(value).tolist()))
    except Exception:
        return {'crash': traceback.format_exc()}


def timed(function, *arguments, **options):
    """What it returns, and its CPU seconds."""
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def code_version():
    """Changes whenever the package or a benchmark does."""
    folders = Path(handeye_ros.__file__).parent, Path(__file__).parent
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob('*.py')))
    return hashlib.sha256(b''.join(sources)).hexdigest()[:10]


class Journal(dict):
    """Runs by their trials' keys. Each goes to the file as it ends, so a stop loses only those under way."""

    def __init__(self, path):
        self.path = path
        for line in path.read_text().splitlines() if path and path.is_file() else ():
            with suppress(ValueError):  # a stop may have cut it short
                self.update([json.loads(line)])

    def add(self, trial, run):
        self[trial.key] = run
        if self.path and 'crash' not in run:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open('a') as file:
                file.write('\n' + json.dumps([trial.key, run]))
