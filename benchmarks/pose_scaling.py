"""Time `handeye_ros.solve` on 1,000 and 10,000 pose pairs.

python benchmarks/pose_scaling.py
"""

from __future__ import annotations

import sys
import time

import numpy as np

import handeye_ros
from handeye_ros.model import rigid

MOST_SECONDS, MOST_GROWTH = 1.0, 12.0
MOUNT = rigid.make(rigid.exp([0.4, -0.9, 1.7]), [0.06, -0.04, 0.11])
KINDS = ('independent noise', '30 % outliers', 'drift', 'streams')


def problem(kind, count):
    """The arguments of `solve` for a smooth motion at 30 Hz, with the camera's scale unknown."""
    rng = np.random.default_rng(0)
    stamps, (rates, phases) = np.arange(count) / 30.0, rng.uniform(0.5, 2.0, (2, 6))

    def path(times):
        return rigid.perturb(np.eye(4), np.sin(times[:, None] * rates + 9.0 * phases) * np.repeat([0.15, 0.4], 3))

    robot, camera = path(stamps), path(stamps - 0.05 * (kind == 'streams')) @ MOUNT
    noise = rng.normal(0.0, 1e-3, (count, 6))
    camera = rigid.perturb(camera, 0.1 * np.cumsum(noise, axis=0) if kind == 'drift' else noise)
    if kind == '30 % outliers':
        wrong = rng.random(count) < 0.3
        camera[wrong] = rigid.perturb(camera[wrong], rng.normal(0.0, 0.3, (wrong.sum(), 6)))
    timing = {'robot_stamps': stamps, 'camera_stamps': stamps} if kind == 'streams' else {}
    return {'robot': robot, 'camera': rigid.scaled(camera, 2.0), **timing}


def measure(kind, count):
    """The least wall-clock and CPU seconds of three runs, and the error in millimetres."""
    arguments, times = problem(kind, count), []
    for _ in range(3):
        start = np.array([time.perf_counter(), time.process_time()])
        result = handeye_ros.solve(**arguments)
        times.append([time.perf_counter(), time.process_time()] - start)
    assert result.status == 'full', result.message
    return *np.min(times, axis=0), 1e3 * rigid.difference(result.transform, MOUNT)[0]


def main():
    met = True
    print(f'{"":20}{"1,000: s (CPU)":>16}{"mm":>7}{"10,000: s (CPU)":>18}{"mm":>7}{"growth":>8}')
    for kind in KINDS:
        few, many = measure(kind, 1000), measure(kind, 10000)
        met &= few[0] < MOST_SECONDS and many[0] <= MOST_GROWTH * few[0]
        print(
            f'{kind:20}'
            + '{:9.2f} ({:.2f}){:7.2f}{:11.2f} ({:.2f}){:7.2f}'.format(*few, *many)
            + f'{many[0] / few[0]:8.1f}'
        )
    print(f'Bars: under {MOST_SECONDS:g} s, and a growth of at most {MOST_GROWTH:g}.')
    return 0 if met else 1


if __name__ == '__main__':
    sys.exit(main())
