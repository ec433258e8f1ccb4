#!/usr/bin/env python3
"""How much the estimator's constants matter: each is halved and doubled in turn, and real sets are solved again.

    benchmarks/thresholds.py [NAME ...] [--sets INPUT ...] [--jobs N]

A constant is a module's float, or a tuple or array of them, in the parts that PARTS names. For each, this prints the
largest move of any result as a share of its bound, the most influential first. NAME limits it to constants whose
`module.NAME` contains that text. Set $HANDEYE_CACHE, or every run tracks the images again.
"""

from __future__ import annotations

import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import argparse
import ast
import importlib
import multiprocessing
from importlib.machinery import SourceFileLoader
from pathlib import Path

import numpy as np

#: What turns keyframes into a result. The pose files' solver and the simulator take no part in these sets.
PARTS = ('analysis', 'calibration/images', 'factors', 'initialize/sfm', 'optimize', 'unknowns')
SETS = ('workshop', 'carpet', 'cr5_2')


def constants():
    """Each as its module and its name."""
    package = Path(importlib.import_module('handeye_ros').__file__).parent
    for path in (path for part in PARTS for path in sorted((package / part).glob('[!_]*.py'))):
        module = importlib.import_module('.'.join(path.relative_to(package.parent).with_suffix('').parts))
        for statement in ast.parse(Path(module.__file__).read_text()).body:
            for name in _assigned(statement):
                value = getattr(module, name)
                if isinstance(value, (float, np.ndarray)) or (isinstance(value, tuple) and isinstance(value[0], float)):
                    yield module.__name__, name


def _assigned(statement):
    targets = statement.targets if isinstance(statement, ast.Assign) else ()
    return [node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)]


def scale_on_import(module, name, factor):
    """Change a constant as its module is run, so that what is derived or imported from it follows."""
    compiled = SourceFileLoader.get_code

    def get_code(loader, wanted):
        if wanted != module:
            return compiled(loader, wanted)
        tree = ast.parse(loader.get_source(wanted))
        place = next(index for index, statement in enumerate(tree.body) if name in _assigned(statement))
        change = f'{name} = tuple({factor} * x for x in {name}) if isinstance({name}, tuple) else {factor} * {name}'
        tree.body[place + 1 : place + 1] = ast.parse(change).body
        return compile(tree, loader.path, 'exec')

    SourceFileLoader.get_code = get_code


def solve(task):
    """Each set's result, in a process of its own."""
    sets, change = task
    if change:
        scale_on_import(*change)
    import accuracy
    import real

    accuracy.prepare()
    return [real.solve(name) for name in sets]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('names', nargs='*', metavar='NAME', default=[''])
    parser.add_argument('--sets', nargs='+', metavar='INPUT', default=SETS, help='inputs of real.py')
    parser.add_argument('--jobs', type=int, default=2)
    args = parser.parse_args()
    import real

    chosen = [each for each in constants() if any(text in '.'.join(each) for text in args.names)]
    usual, rows = solve((args.sets, None)), []
    tasks = [(args.sets, (*each, factor)) for each in chosen for factor in (0.5, 2.0)]
    with multiprocessing.get_context('spawn').Pool(args.jobs, maxtasksperchild=1) as pool:
        answers = pool.imap(solve, tasks)
        for module, name in chosen:
            moves = [
                ((real.distance(new, old.transform) / real.bounds_of(old)).max(), f'{verb}, on {where}')
                for verb in ('halved', 'doubled')
                for where, old, new in zip(args.sets, usual, next(answers), strict=True)
            ]
            rows.append((*max(moves), f'{module.removeprefix("handeye_ros.")}.{name}'))
    for share, case, name in sorted(rows, reverse=True):
        print(f'{name:52} {share:5.2f} of the bound, {case}' if share else f'{name:52} no effect')


if __name__ == '__main__':
    main()
