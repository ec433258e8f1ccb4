#!/usr/bin/env python3
"""Is the true cause named? Simulated and real pose sets with one fault put in, written to files and solved.

    benchmarks/faults.py [--seeds N] [--verbose] [FAULT ...]

A simulated set is compared with its truth. A real one has none, and is compared with the result of the unspoiled set,
in their joint sigmas. Real sets come from ../shared or $HANDEYE_SHARED.
"""

import os

os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import argparse
import re
import sys
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

import handeye_ros
from handeye_ros.formats.poses.files import read_poses
from handeye_ros.model import rigid
from handeye_ros.settings import Settings

DATA = Path(os.environ.get('HANDEYE_SHARED', Path(__file__).resolve().parents[2] / 'shared')) / 'data'
#: Words that only a fault should bring.
ALARM = re.compile('moved|slipped|size is|looks like|behind|check that|agree only')


@dataclass
class Case:
    """Poses in metres, the answer that goes with them, and how they are to be written and solved."""

    name: str
    robot: np.ndarray
    camera: np.ndarray
    mount: str
    truth: np.ndarray
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))
    angles: str = ''  # the robot's file has three angles of this convention
    options: dict = field(default_factory=dict)


def simulated(rng):
    """An arm that looks at a marker, or shows it to a fixed camera. Both are as noisy as real ones get."""
    count, mount = rng.integers(12, 41), rng.choice(['eye_in_hand', 'eye_to_hand'])
    turns = rigid.exp(rng.uniform(-1, 1, (count, 3)) * [0.45, 0.45, 0.8]) @ rigid.exp([np.pi, 0, 0])
    seen = rigid.make(turns, rng.uniform([-0.1, -0.1, 0.3], [0.1, 0.1, 0.6], (count, 3)))
    held = rigid.make(Rotation.random(random_state=rng).as_matrix(), rng.normal(0, 0.05, 3))
    still = rigid.make(rigid.exp(rng.normal(0, 0.3, 3)), rng.normal([0.5, 0, 0], 0.1))
    robot = still @ (rigid.invert(seen) if mount == 'eye_in_hand' else seen) @ rigid.invert(held)
    camera_noise, robot_noise = 10 ** rng.uniform(-3.8, -3), 10 ** rng.uniform(-4.3, -3.3)
    seen = rigid.perturb(seen, rng.normal(size=(count, 6)) * camera_noise * [1, 1, 3, 4, 4, 2])
    waves = np.sin(rigid.step_between(robot[0], robot) @ rng.normal(size=(6, 6)) * 2 + rng.uniform(0, 7, 6))
    errors = (waves - waves.mean(axis=0) + rng.normal(0, 0.3, (count, 6))) * robot_noise * [1, 1, 1, 2, 2, 2]
    truth = held if mount == 'eye_in_hand' else still
    return Case('simulated', rigid.perturb(robot, errors), rigid.invert(seen), str(mount), truth)


def board_poses(name):
    """The poses of a real image set, from its board's corners."""
    folder = DATA / 'images' / name
    info = yaml.safe_load((folder / 'camera_info.yaml').read_text())
    lens = np.reshape(info['camera_matrix']['data'], (3, 3)), np.array(info['distortion_coefficients']['data'], float)
    corners = np.loadtxt(DATA / 'images' / 'referee' / f'{name}.csv', delimiter=',', skiprows=1)
    views, seen = np.unique(corners[:, 0]).astype(int), []
    for view in views:
        rows = corners[corners[:, 0] == view]
        _, turn, shift = cv2.solvePnP(np.pad(rows[:, 1:3], ((0, 0), (0, 1))), rows[:, 3:].copy(), *lens)
        seen.append(rigid.make(rigid.exp(turn.ravel()), shift.ravel()))
    return read_poses(folder / 'poses.csv', Settings()).poses[views], rigid.invert(np.array(seen))


def real_sets():
    if not DATA.is_dir():
        print(f'Simulated sets only, as there are no recordings at {DATA}; set HANDEYE_SHARED')
        return []
    sets = {name: board_poses(name) for name in ('workshop', 'kuka_lab', 'dark_fingers', 'carpet')}
    franka = (DATA / 'poses' / 'franka_pairs' / f'{side}.csv' for side in ('robot', 'camera'))
    sets['franka_pairs'] = [read_poses(path, Settings()).poses for path in franka]
    cases = []
    for name, (robot, camera) in sets.items():
        result = handeye_ros.solve(robot, camera)  # the boards' stated sizes are up to 2 % off
        camera = rigid.scaled(camera, result.scale)
        cases.append(Case(name, robot, camera, 'eye_in_hand', result.transform, result.covariance))
    return cases


def subset(case, rng):
    rows = np.sort(rng.permutation(len(case.robot))[: max(12, round(0.85 * len(case.robot)))])
    return replace(case, robot=case.robot[rows], camera=case.camera[rows])


def slip(case, rng, metres, degrees):
    first = round(len(case.robot) * rng.uniform(0.2, 0.8))
    shift, turn = (size * Rotation.random(random_state=rng).as_matrix()[0] for size in (metres, np.radians(degrees)))
    move = rigid.make(rigid.exp(turn), shift)
    camera = np.concatenate([case.camera[:first], case.camera[first:] @ move])
    return replace(case, camera=camera, truth=case.truth @ move), 'slipped'


def marker_size(case, rng):
    scale = 1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.15)
    return replace(case, camera=rigid.scaled(case.camera, scale)), 'size'


def angles(case, rng):
    meant = str(rng.choice(['rotvec', 'euler:ZYZ', 'euler:XYZ', 'euler:ZYX', 'euler:zxz', 'euler:YXZ']))
    return replace(case, angles=meant, options={'pose_format': 'rpy'}), f'--pose-format {meant}'


def w_first(case, _):
    quaternions = np.roll(rigid.quaternion(case.robot), 1, axis=1)
    return replace(case, robot=rigid.from_quaternion(case.robot[:, :3, 3], quaternions)), 'wxyz'


def mirrored(poses, rng):
    mirror = np.diag([*np.roll([-1.0, 1.0, 1.0], rng.integers(2)), 1.0])
    return mirror @ poses @ mirror


def frozen(case, _):
    return replace(case, robot=case.robot[np.minimum(np.arange(len(case.robot)), len(case.robot) // 2)]), 'frozen'


def outliers(case, rng):
    wrong = rng.permutation(len(case.robot))[: len(case.robot) // 5]
    camera = case.camera.copy()
    camera[wrong] = rigid.perturb(camera[wrong], rng.normal(0, 0.15, (len(wrong), 6)))
    return replace(case, camera=camera), 'disagree with the rest'


def other_mount(case, _):
    other = 'eye_to_hand' if case.mount == 'eye_in_hand' else 'eye_in_hand'
    return replace(case, mount=other), f'--mount {case.mount}'


FAULTS = {
    'marker_size': marker_size,
    'slip_10mm_1deg': lambda case, rng: slip(case, rng, 0.01, 1),
    'slip_50mm_15deg': lambda case, rng: slip(case, rng, 0.05, 15),
    'target_in_camera': lambda case, _: (replace(case, camera=rigid.invert(case.camera)), '--target-in-camera'),
    'robot_inverted': lambda case, _: (replace(case, robot=rigid.invert(case.robot)), 'inverted'),
    'other_mount': other_mount,
    'angles': angles,
    'w_first': w_first,
    'mirrored_image': lambda case, rng: (replace(case, camera=mirrored(case.camera, rng)), 'mirrored'),
    'left_handed_robot': lambda case, rng: (replace(case, robot=mirrored(case.robot, rng)), 'left-handed'),
    'millimetres': lambda case, _: (replace(case, camera=rigid.scaled(case.camera, 1e3)), '--camera-length-unit mm'),
    'shifted_by_one': lambda case, _: (replace(case, robot=case.robot[1:], camera=case.camera[:-1]), 'shifted'),
    'same_poses': lambda case, _: (replace(case, camera=case.robot), 'same'),
    'frozen': frozen,
    'outliers': outliers,
    'clean': lambda case, _: (case, ''),
}
#: Clean runs for each run with a fault, since false alarms are rare.
CLEAN_RUNS = 5


def write(path, poses, convention=''):
    rotations, header = Rotation.from_matrix(poses[:, :3, :3].copy()), 'x,y,z,rx,ry,rz'
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # gimbal lock
        if convention.startswith('euler:'):
            numbers = rotations.as_euler(convention[6:])
        else:
            numbers, header = (
                (rotations.as_rotvec(), header) if convention else (rotations.as_quat(), 'x,y,z,qx,qy,qz,qw')
            )
    np.savetxt(path, np.hstack([poses[:, :3, 3], numbers]), '%.8f', ',', header=header, comments='')
    return path


def run(case, words, folder):
    """Whether the first thing said is right, the sigmas of a full result on its worst axis, and what is said."""
    files = write(folder / 'robot.csv', case.robot, case.angles), write(folder / 'camera.csv', case.camera)
    result = handeye_ros.solve(*files, metric=True, mount=case.mount, **case.options)
    said = [result.message] * (result.status != 'full') + [each for each in result.warnings if 'read as' not in each]
    if words:
        right = bool(said and re.search(words, said[0]))
    else:
        right = result.status == 'full' and not any(map(ALARM.search, said))
    if result.status != 'full':
        return right, 0.0, said
    step = rigid.step_between(result.transform, case.truth)
    return right, np.abs(step / np.sqrt(np.diag(result.covariance + case.covariance))).max(), said


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('faults', nargs='*', metavar='FAULT', help=f'of {", ".join(FAULTS)}; all if none is given')
    parser.add_argument('--seeds', type=int, default=20, help='runs for each fault, half of them on real sets')
    parser.add_argument('--verbose', action='store_true', help='show each run that is not right')
    args, real, found = parser.parse_args(), real_sets(), {}
    print(f'{"":20}{"simulated":>10}{"real":>10}{"worst sigmas":>14}')
    with tempfile.TemporaryDirectory() as folder:
        for number, (fault, spoil) in enumerate(FAULTS.items()):
            if args.faults and fault not in args.faults:
                continue
            rows = []
            for seed in range(args.seeds * (CLEAN_RUNS if fault == 'clean' else 1)):
                rng = np.random.default_rng([number, seed])
                case = subset(real[seed // 2 % len(real)], rng) if real and seed % 2 else simulated(rng)
                right, sigmas, said = run(*spoil(case, rng), Path(folder))
                rows.append((case.name != 'simulated', right, sigmas))
                if args.verbose and (not right or sigmas > 4):
                    print(f'  {fault}, seed {seed}, {case.name}, {sigmas:.1f} sigmas: {said}')
            found[fault] = table = np.array(rows)
            counts = (f'{table[table[:, 0] == kind, 1].sum():.0f}/{np.sum(table[:, 0] == kind)}' for kind in (0, 1))
            print('{:20}{:>10}{:>10}{:14.1f}'.format(fault, *counts, table[:, 2].max()), flush=True)
    clean, faulty = found.pop('clean', np.ones((1, 3))), np.vstack([*found.values()] or [np.ones((1, 3))])
    named, alarms, worst = faulty[:, 1].mean(), 1 - clean[:, 1].mean(), max(faulty[:, 2].max(), clean[:, 2].max())
    print(
        f'Named first in {named:.1%} of {len(faulty)}; false alarms in {alarms:.1%} of {len(clean)}; '
        f'worst {worst:.1f} sigmas'
    )
    return bool(named < 0.9 or alarms > 0.02 or worst > 5)


if __name__ == '__main__':
    sys.exit(main())
