#!/usr/bin/env python3
"""The accuracy figures: simulated cells against the truth, and real recordings against their references.

    benchmarks/accuracy.py [NAME ...] [--seeds N] [--cache DIR] [--jobs N] [--each] [--collect-only]

A name is a cell or a group of cells.py, or a part of real.py. Figures are medians over the seeds, in mm and deg.
Real recordings come from ../shared or $HANDEYE_SHARED.
"""

from __future__ import annotations

import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import cells
import cv2
import real
import scores
from cache import SHARED

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.process import reuse_freed_memory


def prepare():
    reuse_freed_memory()
    cv2.setNumThreads(1)


def collect(name, seed):
    cells.load(name, seed)


def solve(name, seed):
    """The figures of each camera in one run. The CPU time is the estimator's alone."""
    scenario, cameras, settings = cells.load(name, seed)
    began = time.process_time()
    result = calibrate_cell(cameras, settings)[0]
    seconds = time.process_time() - began
    figures = scores.score(result, scenario)
    figures[0]['seconds'] = seconds
    return figures


def show(name, runs, each):
    cameras = list(zip(*runs, strict=True))
    for number, figures in enumerate(cameras, 1):
        label = name if number == 1 else f'  its camera {number}'
        print(scores.describe(label, figures, cells.CELLS[name].target if number == len(cameras) else None), flush=True)
        for seed, run in enumerate(figures if each else ()):
            print(scores.describe(f'  seed {seed}', [run]), flush=True)


def arguments():
    groups = {**{name: list(group) for name, group in cells.GROUPS.items()}, 'real': list(real.PARTS)}
    listing = '\n'.join(f'{name}: {" ".join(members)}' for name, members in groups.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('names', nargs='*', metavar='NAME', help='default: all')
    parser.add_argument('--seeds', type=int, help="runs of each cell; default: the cell's own number")
    parser.add_argument('--cache', metavar='DIR', help='keep collected keyframes here; default: $HANDEYE_CACHE')
    parser.add_argument('--jobs', type=int, default=1, help='processes for the simulated cells; default: 1')
    parser.add_argument('--each', action='store_true', help='print every run too')
    parser.add_argument('--collect-only', action='store_true', help='fill the cache, and solve nothing')
    args = parser.parse_args()
    args.names = list(dict.fromkeys(each for name in args.names or groups for each in groups.get(name, [name])))
    if unknown := set(args.names) - {*cells.CELLS, *real.PARTS}:
        parser.error(f'no such cell, group or part: {", ".join(sorted(unknown))}')
    if args.cache:
        os.environ['HANDEYE_CACHE'] = args.cache
    if args.collect_only and not os.environ.get('HANDEYE_CACHE'):
        parser.error('--collect-only needs --cache')
    return args


def main():
    args = arguments()
    prepare()
    with ExitStack() as stack:
        apply = map
        if args.jobs > 1:
            apply = stack.enter_context(
                ProcessPoolExecutor(args.jobs, multiprocessing.get_context('spawn'), prepare)
            ).map
        for name in args.names:
            if (name in real.PARTS or name == 'so101') and not SHARED.is_dir():
                print(f'{name}: skipped, as there is no {SHARED}; set HANDEYE_SHARED')
            elif name in real.PARTS:
                real.run(name, args.collect_only)
            else:
                seeds = range(args.seeds or cells.CELLS[name].seeds)
                runs = list(apply(collect if args.collect_only else solve, [name] * len(seeds), seeds))
                if args.collect_only:
                    print(f'{name}: {len(runs)} collected', flush=True)
                else:
                    show(name, runs, args.each)


if __name__ == '__main__':
    main()
