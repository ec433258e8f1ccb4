"""Is the true cause named? Simulated and real pose sets with one fault put in, written to files and solved.

A simulated set is compared with its truth. A real one has none, and is compared with the result of the unspoiled set,
in their joint sigmas.
"""

import re
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import yaml
from cache import SHARED
from scipy.spatial.transform import Rotation
from scores import SIGMAS_BAR, outcome, sigmas_apart
from trials import Row, needs_shared, seeded, timed

import handeye_ros
from handeye_ros.formats.poses.files import read_poses
from handeye_ros.model import rigid
from handeye_ros.settings import Settings

DATA = SHARED / 'data'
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


@cache
def real_sets():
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
#: Runs of each fault, and of none, where more are needed since false alarms are rare. Odd seeds use real sets.
SEEDS, CLEAN_SEEDS = 14, 70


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


def run(fault, seed):
    """It is right if the first thing said names the fault."""
    rng = np.random.default_rng([list(FAULTS).index(fault), seed])
    case = subset(real_sets()[seed // 2 % len(real_sets())], rng) if seed % 2 else simulated(rng)
    case, words = FAULTS[fault](case, rng)
    with tempfile.TemporaryDirectory() as folder:
        robot = write(Path(folder, 'robot.csv'), case.robot, case.angles)
        camera = write(Path(folder, 'camera.csv'), case.camera)
        result, seconds = timed(handeye_ros.solve, robot, camera, metric=True, mount=case.mount, **case.options)
    full = result.status == 'full'
    said = [result.message] * (not full) + [each for each in result.warnings if 'read as' not in each]
    right = bool(said and re.search(words, said[0])) if words else full and not any(map(ALARM.search, said))
    figures = {**outcome(result), 'right': right, 'set': case.name, 'said': said, 'seconds': seconds}
    return {**figures, 'sigmas': sigmas_apart(result, case.truth, case.covariance)} if full else figures


def _row(*names, seeds=SEEDS, right=None):
    bars = {**SIGMAS_BAR, 'Right': (right,)}
    return Row([trial for name in names for trial in seeded(seeds, run, name)], bars, needs_shared)


_SURVIVED = ('marker_size', 'slip_10mm_1deg', 'slip_50mm_15deg', 'outliers')
_FAULTY = [name for name in FAULTS if name != 'clean']
ROWS = {
    **{name: _row(name) for name in _SURVIVED},
    'mistakes': _row(*(name for name in _FAULTY if name not in _SURVIVED)),
    'any_fault': _row(*_FAULTY, right=0.9),
    'clean': _row('clean', seeds=CLEAN_SEEDS, right=0.98),
}
