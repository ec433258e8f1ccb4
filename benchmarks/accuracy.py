#!/usr/bin/env python3
"""Measure every figure that a change to the estimator can move, and set it beside the one in docs/benchmarks.md.

A figure is better or worse only if it has moved by more than its noise. The cache keeps tracked views, and a journal
of this version of the code: stop at any time, and the same command goes on from there.
Exit status 1 if a figure is worse or misses its bar, or a run crashes.
"""

from __future__ import annotations

import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import argparse
import multiprocessing
import sys
import textwrap
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import advice
import cells
import cv2
import faults
import kinhec_tracks
import misdescribed
import poses
import real
import rigs
import spoiled
import unseen
import verify
from figures import BRIEF, FIGURES, Value, verdict
from recorded import PAGE, Recorded
from trials import Journal, attempt, code_version

from handeye_ros.process import reuse_freed_memory

GROUPS = {
    **cells.ROWS,
    'unseen': unseen.ROWS,
    'real': real.ROWS,
    'real_rigs': rigs.ROWS,
    'spoiled': spoiled.ROWS,
    'misdescribed': misdescribed.ROWS,
    'faults': faults.ROWS,
    'kinhec': kinhec_tracks.ROWS,
    'poses': poses.ROWS,
    'guidance': advice.ROWS,
    'verify': verify.ROWS,
}
ROWS = {name: row for group in GROUPS.values() for name, row in group.items()}
_LINE = '{:24} {:46} {:>12} {:>12} {:>8}  {}'


def prepare():
    reuse_freed_memory()
    cv2.setNumThreads(1)


def judge(name, runs, recorded, old_runs=None, everything=False):
    """For each figure of a row: its title, its new and old values and its noise as text, and the verdict."""
    row, titles = ROWS[name], recorded.titles(name)
    for title in FIGURES if everything else dict.fromkeys([*(titles or BRIEF), *row.bars, 'CPU']):
        figures = FIGURES[title]
        olds = [each.value(old_runs) for each in figures] if old_runs else recorded.values(name, title)
        nothing = [None] * len(figures)
        for figure, old, bar in zip(figures, olds or nothing, row.bars.get(title, nothing), strict=True):
            new, noise, outcome = figure.value(runs), '', ''
            if new is None:
                if old is not None and len(runs) == len(row.trials):
                    yield title, 'none', figure.text(old), '', 'worse'
                continue
            fewer = len(runs) < len(row.trials)
            if old is not None and (len(runs) > 1 or new.count or not fewer):  # one seed of many tells no noise
                size = figure.noise(runs, old, old_runs)
                noise, outcome = figure.digits(size), verdict(figure, new, old, size, fewer and not old_runs)
            yield title, figure.text(new), figure.text(old) if old else '', noise, outcome
            if bar is not None and figure.better * (new.number - bar) < 0:
                yield f'{title}, against its bar', figure.text(new), figure.text(Value(bar)), '', 'missed'


def record(name, runs, recorded):
    for title in recorded.titles(name):
        values = [figure.value(runs) for figure in FIGURES[title]]
        if None not in values:
            recorded.replace(name, title, values)
    recorded.save()


def measure(name, args, journal, apply):
    """Run what the journal lacks of one row, print its figures, and give their verdicts."""
    row = ROWS[name]
    if obstacle := row.obstacle():
        print(f'{name:24} skipped, as {obstacle}')
        return ['skipped']
    if not (trials := row.first(args.seeds)):
        return []
    missing = [trial for trial in trials if trial.key not in journal]
    for trial, run in zip(missing, apply(attempt, missing), strict=True):
        journal.add(trial, run)
    if crashed := [trial for trial in trials if 'crash' in journal[trial.key]]:
        print(f'{name:24} {len(crashed)} of {len(trials)} runs crashed, first {crashed[0].key}:')
        print(textwrap.indent(journal[crashed[0].key]['crash'], '    '))
        return ['crashed']
    runs, old_runs, recorded = row.compare([journal[trial.key] for trial in trials]), None, Recorded(args.page)
    if args.against is not None and all(trial.key in args.against for trial in trials):
        old_runs = row.compare([args.against[trial.key] for trial in trials])
    elif args.against is not None:
        print(f'{name:24} is not whole in {args.against.path}, so it is set beside the page')
    lines = list(judge(name, runs, recorded, old_runs, args.all))
    for number, line in enumerate(lines):
        print(_LINE.format('' if number else name, *line).rstrip())
    for trial, run in zip(trials, runs, strict=True) if args.each else ():
        shown = (f'{key} {value:.3g}' if isinstance(value, float) else f'{key} {value}' for key, value in run.items())
        print(f'    {trial.key}: {"; ".join(shown)}')
    if args.write:
        record(name, runs, recorded)
    return [line[-1] for line in lines if line[-1]]


def arguments(words):
    listing = '\n'.join(
        textwrap.fill(' '.join(rows), 118, initial_indent=f'{name}: ', subsequent_indent='    ')
        for name, rows in GROUPS.items()
    )
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('names', nargs='*', metavar='NAME', help='rows or groups, as listed below; default: all')
    parser.add_argument('--seeds', type=int, metavar='N', help='only the first N of each kind of run')
    parser.add_argument('--cache', metavar='DIR', help='default: $HANDEYE_CACHE; with none, nothing is kept')
    parser.add_argument('--jobs', type=int, default=1, metavar='N', help='processes; default: 1')
    parser.add_argument('--against', type=Path, metavar='JOURNAL', help="compare with other code's runs, CPU time too")
    parser.add_argument('--write', action='store_true', help='put the new figures into the page')
    parser.add_argument('--page', type=Path, default=PAGE, metavar='FILE', help='default: docs/benchmarks.md')
    parser.add_argument('--all', action='store_true', help='print the figures that the page lacks too')
    parser.add_argument('--each', action='store_true', help='print every run too')
    args = parser.parse_args(words)
    args.names = list(dict.fromkeys(each for name in args.names or GROUPS for each in GROUPS.get(name, [name])))
    if unknown := set(args.names) - set(ROWS):
        parser.error(f'no such row or group: {", ".join(sorted(unknown))}')
    if min(args.jobs, 1 if args.seeds is None else args.seeds) < 1:
        parser.error('--seeds and --jobs are at least 1')
    if args.write and args.seeds:
        parser.error('--write records whole rows: leave out --seeds')
    if args.against and not args.against.is_file():
        parser.error(f'there is no journal {args.against}')
    args.against = args.against and Journal(args.against)
    if args.cache:
        os.environ['HANDEYE_CACHE'] = args.cache
    return args


def main(words=None):
    args, folder = arguments(words), os.environ.get('HANDEYE_CACHE')
    journal, verdicts = Journal(Path(folder, f'journal_{code_version()}.jsonl') if folder else None), {}
    print(f'The journal is {journal.path}.' if folder else 'With no cache, nothing is kept.')
    print(_LINE.format('Row', 'Figure', 'Now', 'Before', 'Noise', 'Verdict'))
    with ExitStack() as stack:
        apply = map
        if args.jobs > 1:
            apply = stack.enter_context(multiprocessing.get_context('spawn').Pool(args.jobs, prepare)).imap
        for name in args.names:
            verdicts[name] = measure(name, args, journal, apply)
            sys.stdout.flush()
    counts = Counter(outcome for outcomes in verdicts.values() for outcome in outcomes)
    print(', '.join(f'{count} {outcome}' for outcome, count in counts.most_common()))
    bad = [name for name, outcomes in verdicts.items() if {*outcomes} & {'worse', 'missed', 'crashed'}]
    if bad:
        print('Look at', *bad)
    return int(bool(bad))


if __name__ == '__main__':
    prepare()
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit('Stopped. With a cache, the same command goes on from here.')
