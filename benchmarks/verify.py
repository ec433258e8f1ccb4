"""Does `verify` catch a camera that has shifted, and leave alone one that has not?

    python benchmarks/verify.py [--runs N] [--seconds S] [--jobs N]

A simulated rig is calibrated from 20 s of video. Each run then records a few seconds of another motion: once with
the mount as it was, and once with it shifted in a random direction, by 2 mm or by 0.2 deg in turn. Every recording is
rendered and goes through all four stages. Exit status 1 if a bar is missed.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.calibration.verify import verify
from handeye_ros.cli.main import limit_blas_threads
from handeye_ros.settings import Settings
from handeye_ros.simulation.run import collect
from handeye_ros.simulation.scenario import Scenario

SETTINGS = Settings()
RUNS_PER_RIG = 10
SHIFTS = {'2 mm': {'slip_m': 0.002}, '0.2 deg': {'slip_rad': np.radians(0.2)}}
CAUGHT_BAR, FALSE_ALARM_BAR = 0.95, 0.05


def one_rig(seconds, runs):
    """The kind of shift and the outcome of each of these runs, which share a rig and its stored calibration."""
    rig = Scenario(seed=runs[0] // RUNS_PER_RIG)
    stored = calibrate_keyframes(*collect(rig, SETTINGS), SETTINGS)[0]
    outcomes = []
    for run in runs:
        kind = list(SHIFTS)[run % 2]
        for take, (name, slip) in enumerate([('none', {}), (kind, SHIFTS[kind])], start=1 + 2 * run):
            scenario = replace(rig, take=take, duration=seconds, slip_at=0.0, **slip)
            outcomes.append((name, verify(stored, *collect(scenario, SETTINGS), SETTINGS).outcome))
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('--runs', type=int, default=100, help='Default: 100.')
    parser.add_argument('--seconds', type=float, default=5.0, help='Of new motion. Default: 5.')
    parser.add_argument('--jobs', type=int, default=2, help='Processes. Default: 2.')
    args = parser.parse_args()
    rigs = [range(first, min(first + RUNS_PER_RIG, args.runs)) for first in range(0, args.runs, RUNS_PER_RIG)]
    limit_blas_threads()  # for the workers, which start afresh
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context('spawn'), cv2.setNumThreads, (1,)) as pool:
        counts = Counter(pair for outcomes in pool.map(partial(one_rig, args.seconds), rigs) for pair in outcomes)
    print(f'{"shift":<8}{"moved":>8}{"fits":>8}{"cannot tell":>14}')
    for name in (*SHIFTS, 'none'):
        print(f'{name:<8}{counts[name, "moved"]:>8}{counts[name, "fits"]:>8}{counts[name, "cannot tell"]:>14}')
    caught, alarms = sum(counts[name, 'moved'] for name in SHIFTS), counts['none', 'moved']
    met = caught >= CAUGHT_BAR * args.runs, alarms <= FALSE_ALARM_BAR * args.runs
    print(f'Caught {caught} of {args.runs}; bar: at least {CAUGHT_BAR:.0%}: {"met" if met[0] else "MISSED"}')
    print(f'False alarms {alarms} of {args.runs}; bar: at most {FALSE_ALARM_BAR:.0%}: {"met" if met[1] else "MISSED"}')
    return 0 if all(met) else 1


if __name__ == '__main__':
    sys.exit(main())
