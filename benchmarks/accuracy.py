#!/usr/bin/env python3
"""The accuracy figures: real recordings against their references, and simulated ones against the truth.

    benchmarks/accuracy.py [PART ...] [--jobs N]

Real recordings come from ../shared or $HANDEYE_SHARED. Every figure is printed beside its bar.
"""

from __future__ import annotations

import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from scipy.stats import chi2

import handeye_ros
from handeye_ros import offline
from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.model import rigid
from handeye_ros.process import reuse_freed_memory
from handeye_ros.settings import Settings
from handeye_ros.simulation import run
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scoring import error_of
from handeye_ros.simulation.simulator import Simulator

SHARED = Path(os.environ.get('HANDEYE_SHARED', Path(__file__).resolve().parents[2] / 'shared'))
IMAGES = SHARED / 'data' / 'images'
# Millimetres, then x y z w, and the bars in mm and deg.
REFERENCES = {
    'workshop': ([-31.1, 159.4, -35.9], [-0.0040, 0.7118, 0.7024, 0.0019], 2, 0.2),
    'tabletop': ([76.2, -37.5, -91.0], [0.0166, 0.0005, 0.711, 0.703], 10, 1),
    'fixed_camera': ([-19.8, 1269.9, 285.2], [-0.048, -0.5574, 0.8285, -0.0251], 15, 1),
}
BOARDS = {
    'workshop': 'charuco:6x5:55:41:5x5_100',
    'kuka_lab': 'chessboard:28x17:20',
    'dark_fingers': 'chessboard:11x9:20.2',
    'fixed_camera': 'charuco:5x7:36.195:18.256:6x6_250',
}
HARD = {
    'flat scene': ({'flat': True}, 0.6, 0.05),
    'fingers and a moving object': ({'fingers': True, 'moving_object': True}, 0.6, 0.05),
    'fisheye': ({'lens_model': 'equidistant'}, 0.6, 0.05),
    'JPEG, 60 ms late': ({'jpeg': 80, 'latency': 0.06}, 0.6, 0.05),
    'focal length 2 % wrong': ({'focal_error': 0.02}, 0.6, 0.05),
    'small motions': ({'motion': 'small'}, 1.0, 0.1),
    'fixed camera, no target': ({'mount': 'eye_to_hand'}, 2.0, 0.2),
}
MIXED = [
    {},
    *(knobs for knobs, _, _ in HARD.values()),
    {'stills': 15},
    {'motion': 'stop_and_go'},
    {'duration': 8.0, 'latency': -0.2},
    {'stills': 8, 'fingers': True},
]
missed: list[str] = []


def report(name, figure, bar, met):
    print(f'{name:34} {figure:62} {bar:26} {"met" if met else "MISSED"}', flush=True)
    if not met:
        missed.append(name)


def in_mm_and_deg(errors):
    return np.array(errors) * (1e3, 180 / np.pi)


@cache
def referee_of(name):
    sys.path.insert(0, str(SHARED / 'tools'))
    from referee import Referee

    referee = Referee(IMAGES / name)
    return referee, min(referee.opencv_scores().values())


def against_referee(label, name, result):
    referee, best = referee_of(name)
    ratio = referee.fit(result.transform)[0] / best if result.status == 'full' else np.inf
    report(label, f"{ratio:.3f} of OpenCV's best; {bounds(result)}", 'at most 1.00', ratio <= 1)


def against_reference(name, result):
    translation, rotation, *bars = REFERENCES[name]
    mm, deg = in_mm_and_deg(error_of(result, rigid.from_quaternion(np.array(translation) / 1e3, rotation)))
    met = result.status == 'full' and mm <= bars[0] and deg <= bars[1]
    report(name, f'{mm:.1f} mm, {deg:.2f} deg; {bounds(result)}', '{} mm, {} deg'.format(*bars), met)


def bounds(result):
    if result.verdict is None:
        return result.status
    verdict = result.verdict
    return 'bound {:.1f} mm, {:.2f} deg'.format(*in_mm_and_deg((verdict.translation_bound, verdict.rotation_bound)))


def real(_pool):
    results = {
        name: handeye_ros.calibrate(IMAGES / name) for name in ('workshop', 'kuka_lab', 'dark_fingers', 'carpet')
    }
    for name, result in results.items():
        against_referee(f'{name}, no board', name, result)
    against_reference('workshop', results['workshop'])
    against_reference('tabletop', handeye_ros.calibrate(IMAGES / 'tabletop'))

    shelf = handeye_ros.calibrate(IMAGES / 'shelf')
    free = shelf.unobservable.translation
    off_axis = np.degrees(np.arccos(abs(free[0] @ shelf.transform[:3, 2]))) if len(free) == 1 else np.inf
    report('shelf', f'{shelf.status}; free {off_axis:.1f} deg from the optical axis', 'partial', off_axis < 15)

    keyframes, rig, _ = offline.collect(IMAGES / 'cloth_video', Settings())
    middle = keyframes[-1].tracks.stamp / 2
    parts = [keyframes, *([k for k in keyframes if (k.tracks.stamp < middle) == first] for first in (True, False))]
    whole, early, late = (calibrate_keyframes(part, rig, Settings())[0] for part in parts)
    report('cloth_video', f'{whole.status}; {bounds(whole)}', 'a result', whole.status != 'failed')
    distance, gap = np.inf, ''
    if early.transform is not None and late.transform is not None:
        step = rigid.step_between(early.transform, late.transform)
        distance = step @ np.linalg.solve(early.covariance + late.covariance, step)
        gap = '{:.0f} mm, {:.1f} deg apart'.format(*in_mm_and_deg(rigid.difference(early.transform, late.transform)))
    report('cloth_video, halves', f'{gap}; chi-square {distance:.1f}', 'at most 12.6', distance <= chi2.ppf(0.95, 6))

    same = handeye_ros.to_dict(handeye_ros.calibrate(IMAGES / 'carpet')) == handeye_ros.to_dict(results['carpet'])
    report('the same stills twice', 'identical' if same else 'different', 'identical', same)


def boards(_pool):
    for name in ('workshop', 'kuka_lab', 'dark_fingers'):
        against_referee(f'{name}, its board', name, handeye_ros.calibrate(IMAGES / name, board=BOARDS[name]))
    fixed, board = IMAGES / 'fixed_camera', BOARDS['fixed_camera']
    against_reference('fixed_camera', handeye_ros.calibrate(fixed, board=board, mount='eye_to_hand'))
    wrong = handeye_ros.calibrate(fixed, board=board, mount='eye_in_hand')
    named = wrong.status == 'failed' and 'eye_to_hand' in wrong.message
    report('fixed_camera as eye_in_hand', wrong.status, 'fails, names eye_to_hand', named)


def simulate(knobs):
    """The result, the truth, and the seconds that rendering, tracking and solving took."""
    cv2.setNumThreads(1)
    scenario, began = Scenario(**knobs), time.perf_counter()
    settings = Settings(mount=scenario.mount)
    result = calibrate_keyframes(*run.collect(scenario, settings), settings)[0]
    return result, Simulator(scenario).truth, time.perf_counter() - began


def errors_of(runs, status='full'):
    return in_mm_and_deg([error_of(r, truth) if r.status == status else (np.inf, np.inf) for r, truth, _ in runs])


def ordinary(pool):
    runs = list(pool.map(simulate, [{'seed': seed} for seed in (*range(20), 0)]))
    errors = errors_of(runs[:20])
    for name, figures, bars in (('median', np.median(errors, 0), (0.3, 0.02)), ('worst', errors.max(0), (2, 0.15))):
        figure, bar = '{:.3f} mm, {:.4f} deg'.format(*figures), '{} mm, {} deg'.format(*bars)
        report(f'20 seeds, {name}', figure, bar, (figures <= bars).all())
    slowest = max(seconds for _, _, seconds in runs)
    report('20 seeds, slowest', f'{slowest:.1f} s, rendering included', 'under 20 s', slowest < 20)
    same = handeye_ros.to_dict(runs[0][0]) == handeye_ros.to_dict(runs[-1][0])
    report('the same video twice', 'identical' if same else 'different', 'identical', same)


def hard(pool):
    for name, (knobs, *bars) in HARD.items():
        runs = list(pool.map(simulate, [{'seed': seed, **knobs} for seed in range(100, 105)]))
        worst = errors_of(runs).max(axis=0)
        figure = 'worst of 5: {:.3f} mm, {:.4f} deg'.format(*worst)
        report(name, figure, '{} mm, {} deg'.format(*bars), (worst <= bars).all())
        if 'latency' in knobs:
            miss = max(1e3 * abs((result.time_offset or np.inf) - knobs['latency']) for result, _, _ in runs)
            report('  its time offset', f'worst of 5: {miss:.3f} ms off', '1 ms', miss <= 1)


def restricted(pool):
    for motion in ('scara', 'gantry', 'pan_tilt', 'orbit'):
        runs = list(pool.map(simulate, [{'seed': seed, 'motion': motion} for seed in range(200, 203)]))
        worst = errors_of(runs, 'partial').max(axis=0)
        figure = 'worst of 3 in what is determined: {:.3f} mm, {:.4f} deg'.format(*worst)
        report(motion, figure, 'partial; 2 mm, 0.15 deg', (worst <= (2, 0.15)).all())


def mixed_knobs(index):
    random = np.random.default_rng(index)
    translation, rotation = 10 ** random.uniform(-1.3, 0.0, 2)
    robot = {'robot_error_m': 1e-3 * translation, 'robot_error_rad': np.radians(0.1 * rotation)}
    return {'seed': 1000 + index, 'robot_jitter_share': random.uniform(0.1, 1.0), **robot, **MIXED[index % len(MIXED)]}


def coverage(pool):
    runs = list(pool.map(simulate, map(mixed_knobs, range(120))))
    full = [(rigid.step_between(r.transform, truth), r.covariance) for r, truth, _ in runs if r.status == 'full']
    inside = 100 * np.mean([step @ np.linalg.solve(cov, step) <= chi2.ppf(0.95, 6) for step, cov in full])
    worst = max(np.abs(step / np.sqrt(np.diag(cov))).max() for step, cov in full)
    figure = f'{inside:.1f} % of the {len(full)} full results in {len(runs)} runs'
    report('truth in the 95 % region', figure, '90 to 99 %', 90 <= inside <= 99 and len(full) >= 100)
    report('worst error on any axis', f'{worst:.1f} sigmas', 'at most 5', worst <= 5)


def main():
    parts = {part.__name__: part for part in (real, boards, ordinary, hard, restricted, coverage)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help=f'any of {", ".join(parts)}; default: all')
    parser.add_argument('--jobs', type=int, default=os.cpu_count())
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f'no such part: {", ".join(unknown)}')
    reuse_freed_memory()
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context('spawn'), reuse_freed_memory) as pool:
        for name in args.parts or parts:
            if name in ('real', 'boards') and not IMAGES.is_dir():
                print(f'{name}: skipped, as there are no recordings at {IMAGES}; set HANDEYE_SHARED')
            else:
                parts[name](pool)
    return bool(missed)


if __name__ == '__main__':
    sys.exit(main())
