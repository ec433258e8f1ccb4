"""Rerun the three simulations of Andreff, Horaud and Espiau (2001), plot them, and judge the paper's claims.

python benchmarks/paper.py [--output docs/paper_simulations.png] [--trials 100]
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from handeye_ros.initialize.classic import solve_classic
from handeye_ros.initialize.motions import Motions
from handeye_ros.model import rigid
from handeye_ros.settings.solving import METHODS

COMPARED = ('m1', 'm2', 'm3', 'm4')
NOISES = np.linspace(0.0, 0.2, 11)
COUNTS = np.arange(2, 16)
#: The paper draws the transform from Gaussian laws that it does not give. These are ours, in metres and radians.
MOUNT_SIGMAS = 0.1, 1.0
#: Errors within this ratio are a tie.
TIE = 1.05


def from_angles(roll_pitch_yaw, translation):
    return rigid.make(Rotation.from_euler('xyz', roll_pitch_yaw).as_matrix(), translation)


def trial(rng, count, metres, degrees, noise):
    """The paper's X (camera_from_effector), and motions with its noise on the camera's side."""
    truth = from_angles(rng.normal(0.0, MOUNT_SIGMAS[1], 3), rng.normal(0.0, MOUNT_SIGMAS[0], 3))
    directions = rng.normal(size=(2, count, 3))
    vectors = directions / np.linalg.norm(directions, axis=2, keepdims=True) * rng.uniform(size=(2, count, 1))
    effector = rigid.make(rigid.exp(np.radians(degrees) * vectors[0]), metres * vectors[1])
    camera = truth @ effector @ rigid.invert(truth)
    angles, shifts = Rotation.from_matrix(camera[:, :3, :3]).as_euler('xyz'), camera[:, :3, 3]
    angles = angles * (1.0 + noise * rng.normal(size=(count, 3)))
    shifts = shifts + noise * np.linalg.norm(shifts, axis=1, keepdims=True) * rng.normal(size=(count, 3))
    return truth, Motions(effector, from_angles(angles, shifts), count)


def errors(truth, found):
    """The paper's measures: the distance between unit quaternions, and the relative error in translation."""
    metres, radians = rigid.difference(truth, found)
    return 2.0 * np.sin(radians / 4.0), metres / np.linalg.norm(truth[:3, 3])


def series(points, trials):
    """Errors (points, trials, methods, 2). Every point and method gets the same random draws."""
    found = []
    for point in points:
        for seed in range(trials):
            truth, motions = trial(np.random.default_rng(seed), *point)
            found.append([errors(truth, rigid.invert(solve_classic(method, motions)[0])) for method in COMPARED])
    return np.reshape(found, (len(points), trials, len(COMPARED), 2))


def plot(simulations, path):
    figure = Figure(figsize=(12, 6.5), layout='constrained')
    for column, (title, (values, label, found)) in zip(figure.subplots(2, 3).T, simulations.items(), strict=True):
        for measure, axes in enumerate(column):
            medians = np.median(found[..., measure], axis=1).T
            for method, curve, style in zip(COMPARED, medians, ('-', ':', '--', '-.'), strict=True):
                axes.plot(values, curve, style, label=f'{method.upper()} {METHODS[method]}')
            axes.set(xlabel=label, ylabel=('median quaternion distance', 'median relative translation error')[measure])
            axes.set_ylim(bottom=0.0)
            axes.grid(alpha=0.3)
        column[0].set_title(title)
    figure.axes[0].legend()
    for axes in figure.axes[2::3]:
        axes.set_xticks(COUNTS[::2])
    figure.savefig(path, dpi=90)


def judge(large, small, counts):
    """Each claim, with the medians (methods,) that decide it, and whether it holds."""

    def typical(found, measure):
        return np.median(found[..., measure], axis=1).mean(axis=0)

    def best(values, *methods, tie='a tie'):
        ratio = max(values[list(methods)]) / min(np.delete(values, methods))
        return 'holds' if ratio < 1.0 / TIE else tie if ratio <= TIE else 'FAILS'

    rotation, low, high = typical(large[1:], 0), typical(large[1:3], 1), typical(large[-3:], 1)
    yield 'Large motions: M1 and M4 are the most accurate in rotation', rotation, best(rotation, 0, 3)
    yield 'Large motions, low noise: M1 and M4 are as good in translation', low, best(low, 0, 3, tie='holds')
    yield 'Large motions, high noise: M2 and M3 are better in translation', high, best(high, 1, 2)
    for measure, name in enumerate(('rotation', 'translation')):
        growth = typical(small[1:], measure) / typical(large[1:], measure)
        yield f'Small motions: the error of M4 grows least in {name} (factor)', growth, best(growth, 3)
    for measure, name in enumerate(('rotation', 'translation')):
        values = typical(counts, measure)
        yield f'2 to 15 motions: M4 is the most accurate in {name}', values, best(values, 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--output', type=Path, default=Path(tempfile.gettempdir()) / 'paper_simulations.png')
    parser.add_argument('--trials', type=int, default=100)
    args = parser.parse_args()
    large = series([(2, 1.0, 180.0, noise) for noise in NOISES], args.trials)
    small = series([(2, 0.02, 10.0, noise) for noise in NOISES], args.trials)
    counts = series([(count, 0.01, 10.0, 0.01) for count in COUNTS], args.trials)
    simulations = {
        'Two motions, up to 1 m and 180 deg': (100 * NOISES, 'noise, %', large),
        'Two motions, up to 2 cm and 10 deg': (100 * NOISES, 'noise, %', small),
        '1 % noise, up to 1 cm and 10 deg': (COUNTS, 'motions', counts),
    }
    plot(simulations, args.output)
    print(f'{"claim":68}' + ''.join(f'{method.upper():>9}' for method in COMPARED))
    for claim, values, outcome in judge(large, small, counts):
        print(f'{claim:68}' + ''.join(f'{value:9.4f}' for value in values), f'  {outcome}')
    print(f'Wrote {args.output}')


if __name__ == '__main__':
    main()
