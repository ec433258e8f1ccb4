#!/usr/bin/env python3
"""Is it ever confidently wrong on real images? Random subsets of each set, and each set with a fault put in.

    benchmarks/spoiled.py [subsets] [faults]

There is no ground truth, so each result is compared with that of the whole, unspoiled set, in their joint sigmas.
"""

import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from real import IMAGES

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.model import rigid
from handeye_ros.offline import calibrating
from handeye_ros.process import reuse_freed_memory
from handeye_ros.settings import Settings

SIZES = {'workshop': (5, 8), 'kuka_lab': (7, 10, 15), 'dark_fingers': (7, 10), 'carpet': (7, 10), 'tabletop': (5,)}
SEEDS = range(200, 220)
MOST_SIGMAS = 5.0
SLIPPED, SLIP = 'slip of 10 mm, 1 deg', rigid.make(rigid.exp([0, np.radians(1), 0]), [0.01, 0, 0])


def second_half(poses, change):
    return np.concatenate([poses[: len(poses) // 2], change(poses)[len(poses) // 2 :]])


LENS_FAULTS = {
    'focal length -8 %': lambda lens: replace(lens, fx=0.92 * lens.fx, fy=0.92 * lens.fy),
    'focal length +3 %': lambda lens: replace(lens, fx=1.03 * lens.fx, fy=1.03 * lens.fy),
    'centre off by 1.4 deg': lambda lens: replace(lens, cx=lens.cx + 0.025 * lens.fx),
    'k1 +0.1': lambda lens: replace(lens, distortion=(lens.distortion[0] + 0.1, *lens.distortion[1:])),
    'no distortion': lambda lens: replace(lens, distortion=()),
}
POSE_FAULTS = {
    'inverted': rigid.invert,
    'w x y z': lambda poses: rigid.from_quaternion(poses[:, :3, 3], np.roll(rigid.quaternion(poses), 1, axis=1)),
    'shifted by one': lambda poses: np.roll(poses, 1, axis=0),
    'second half shifted': lambda poses: second_half(poses, lambda each: np.roll(each, 1, axis=0)),
    'first and last swapped': lambda poses: poses[[-1, *range(1, len(poses) - 1), 0]],
    SLIPPED: lambda poses: second_half(poses, lambda each: each @ SLIP),
    'noise of 3 mm, 0.3 deg': lambda poses: rigid.perturb(
        poses, np.random.default_rng(0).normal(0, np.repeat([0.003, np.radians(0.3)], 3), (len(poses), 6))
    ),
}


def subsets(name, keyframes):
    for size in SIZES[name]:
        for seed in SEEDS:
            chosen = np.sort(np.random.default_rng(seed).choice(len(keyframes), size, replace=False))
            yield f'{size} views, seed {seed}', [keyframes[index] for index in chosen]


def faults(_name, keyframes):
    for label, fault in LENS_FAULTS.items():
        yield label, [replace(k, tracks=replace(k.tracks, lens=fault(k.tracks.lens))) for k in keyframes]
    for label, fault in POSE_FAULTS.items():
        poses = fault(np.array([keyframe.base_from_effector for keyframe in keyframes]))
        pairs = zip(keyframes, poses, strict=True)
        yield label, [replace(k, base_from_effector=pose, path=pose[None], path_times=np.zeros(1)) for k, pose in pairs]


def solve(keyframes, rig):
    return calibrate_keyframes(keyframes, rig, Settings())[0]


def sigmas_apart(result, whole, label):
    """After a slip, the right answer is the later mount."""
    step = rigid.step_between(
        result.transform, (rigid.invert(SLIP) if label == SLIPPED else np.eye(4)) @ whole.transform
    )
    return np.abs(step / np.sqrt(np.diag(result.covariance + whole.covariance))).max()


def main():
    parts = {part.__name__: part for part in (subsets, faults)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help='both if none is given')
    chosen = parser.parse_args().parts or list(parts)
    if set(chosen) - set(parts):
        parser.error(f'choose parts from {", ".join(parts)}')
    if not IMAGES.is_dir():
        print(f'Skipped, as there are no recordings at {IMAGES}; set HANDEYE_SHARED')
        return False
    sets = {name: calibrating.collect(IMAGES / name, Settings())[:2] for name in SIZES}
    wholes, missed = {name: solve(*collected) for name, collected in sets.items()}, False
    with ProcessPoolExecutor(None, multiprocessing.get_context('spawn'), reuse_freed_memory) as pool:
        for part in chosen:
            runs = {
                (name, label): pool.submit(solve, spoiled, rig)
                for name, (keyframes, rig) in sets.items()
                for label, spoiled in parts[part](name, keyframes)
            }
            results = {key: run.result() for key, run in runs.items()}
            apart = {key: sigmas_apart(r, wholes[key[0]], key[1]) for key, r in results.items() if r.status != 'failed'}
            worst = max(apart, key=apart.get)
            missed |= apart[worst] > MOST_SIGMAS
            print(
                f'{part}: {dict(Counter(result.status for result in results.values()))}; '
                f'{sum(sigmas > 3 for sigmas in apart.values())} over 3 sigmas; '
                f'the worst is {apart[worst]:.1f} ({", ".join(worst)}); bar {MOST_SIGMAS:g}',
                flush=True,
            )
            for key in (key for key, sigmas in apart.items() if sigmas > 3):
                print(f'  {", ".join(key)}: {results[key].status}, {apart[key]:.1f} sigmas; {results[key].warnings}')
    return bool(missed)


if __name__ == '__main__':
    sys.exit(main())
