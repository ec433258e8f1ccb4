"""The simulated cells, by name. Each is 20 s of 640x480 video at 30 Hz unless it says otherwise.

A cell that only withholds something from another (joints, intrinsics, depth, a camera) shares its keyframes: tracking
depends on none of these, and the two can then be compared run by run.
"""

from __future__ import annotations

import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from cache import SHARED, cached, without_depth, without_intrinsics, without_joints, without_other_cameras
from scores import SIGMAS_BAR, score
from trials import Row, Trial, needs_shared, seeded, timed

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.offline.gathering import gather
from handeye_ros.settings import Settings
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.run import collect_cell
from handeye_ros.simulation.scenario import Scenario

EXACT = {'robot_error_m': 0.0, 'robot_error_rad': 0.0, 'jpeg': 90}
ARM = {**EXACT, 'urdf': 'six_joints'}
WEBCAM = {**ARM, 'readout': 0.03, 'exposure': 0.016, 'latency': 0.035, 'stamp_jitter': 0.001, 'tf_rate': 20.0}
SO101 = SHARED / 'data' / 'robots' / 'so101.urdf'


@dataclass(frozen=True)
class Cell:
    knobs: dict | Callable[[int], dict]  # of the Scenario, or a function of the run's number that gives them
    target: tuple[float, float] | None = None  # the bar for the last camera's median error, in mm and deg
    seeds: int = 10
    withheld: tuple[Callable, ...] = ()
    source: str = ''  # the cell whose keyframes it shares


def from_tf(knobs, target=(0.4, 0.035), seeds=10):
    """A cell whose arm reports no joints."""
    return Cell(knobs, target, seeds, (without_joints,))


def mixed(run):
    """A camera with faults drawn at random, on an arm that is exact in a third of the runs."""
    random = np.random.default_rng([12, run])

    def sometimes(chance, low, high, usual=0.0):
        value = float(random.uniform(low, high))
        return value if random.uniform() < chance else usual

    error = float(10 ** random.uniform(-1.3, -0.3)) * (run % 3 > 0)
    return {
        'seed': 2000 + run,
        'duration': float(random.choice([8, 10, 12, 20])),
        'jpeg': int(random.choice([0, 75, 90])),
        'readout': sometimes(0.75, 0.008, 0.033) * (-1 if random.uniform() < 0.2 else 1),
        'exposure': sometimes(0.6, 0.004, 0.03),
        'latency': sometimes(0.8, -0.05, 0.12),
        'stamp_jitter': sometimes(0.6, 0.0003, 0.006),
        'tf_rate': float(random.choice([15, 20, 50, 125])),
        'speed': sometimes(0.4, 0.7, 2.0, 1.0),
        'shake': sometimes(0.3, 0.05, 0.15),
        'contrast': sometimes(0.25, 0.2, 0.6, 1.0),
        'flat': bool(random.uniform() < 0.15),
        'fingers': bool(random.uniform() < 0.2),
        'motion': 'stop_and_go' if random.uniform() < 0.15 else 'general',
        'lens_model': 'equidistant' if random.uniform() < 0.12 else 'plumb_bob',
        'robot_error_m': 1e-3 * error,
        'robot_error_rad': float(np.radians(0.1 * error)),
        'robot_jitter_share': float(random.uniform(0.0, 0.5)),
    }


def mixed_robot(run):
    """A perfect camera, on an arm whose error is drawn at random."""
    random = np.random.default_rng(run)
    translation, rotation = (10 ** random.uniform(-1.3, 0.0, 2)).tolist()
    robot = {'robot_error_m': 1e-3 * translation, 'robot_error_rad': float(np.radians(0.1 * rotation))}
    kinds = [{}, *(cell.knobs for cell in HARD.values())]
    kinds += [{'stills': 15}, {'motion': 'stop_and_go'}, {'duration': 8.0, 'latency': -0.2}]
    kinds += [{'stills': 8, 'fingers': True}]
    return {'seed': 1000 + run, 'robot_jitter_share': random.uniform(0.1, 1.0), **robot, **kinds[run % len(kinds)]}


#: The size of each fault in `rigs`: from what a user might overlook to what nobody would.
RIG_FAULTS = {
    'loose_mount': (0.3, 2.0),
    'rocking_base': (0.1, 1.0),
    'autofocus': (0.01, 0.05),
    'stabilisation': (0.5, 3.0),
    'dropped_frames': (0.02, 0.1),
    'repeated_frames': (0.05, 0.2),
    'commanded': (0.08, 0.3),
    'conveyor': (0.01, 0.1),
}


def rigs(run):
    """A robot-learning rig with traits drawn at random. Even runs are sound, and odd ones take the faults in turn."""
    random = np.random.default_rng([21, run])

    def sometimes(chance):
        return bool(random.uniform() < chance)

    coarse = {'width': 320, 'height': 192, 'stretch': 16 / 15, 'rate': 5.0, 'tf_rate': float(random.choice([5, 15]))}
    knobs = {
        'seed': 3000 + run,
        'urdf': 'six_joints',
        'motion': 'pick_place',
        'duration': float(random.choice([15, 20, 30])),
        **(coarse if sometimes(0.6) else {'rate': float(random.choice([10, 15, 30])), 'tf_rate': 30.0}),
        'field_of_view': random.uniform(60, 90),
        'intrinsics': 'none' if sometimes(0.7) else 'exact',
        'jpeg': 75,
        'readout': random.uniform(0.01, 0.033) * sometimes(0.8),
        'exposure': random.uniform(0.004, 0.03),
        'latency': random.uniform(-0.03, 0.12),
        'stamp_jitter': random.uniform(0, 0.01),
        'speed': random.uniform(0.8, 1.5),
        'joint_offset': random.uniform(0.1, 1.5) * sometimes(0.3),
        'gripper': sometimes(0.8),
        **{name: sometimes(0.15) for name in ('plain_table', 'turned', 'person', 'changing_light')},
    }
    if run % 2:
        fault, sizes = list(RIG_FAULTS.items())[run // 2 % len(RIG_FAULTS)]
        knobs[fault] = float(np.exp(random.uniform(*np.log(sizes))))
    return knobs


CAMERA = {
    'ideal': from_tf(ARM, (0.1, 0.01)),
    'rolling': from_tf({**ARM, 'readout': 0.03}, (0.2, 0.02)),
    'webcam': from_tf(WEBCAM),
    'blur': from_tf({**ARM, 'exposure': 0.03, 'speed': 2.0}),
    'by_hand': from_tf({**WEBCAM, 'shake': 0.15}),
    'dim': from_tf({**WEBCAM, 'contrast': 0.2}),
    'jitter': from_tf({**WEBCAM, 'stamp_jitter': 0.006}),
    'flat': from_tf({**ARM, 'flat': True}),
    'fisheye': from_tf({**ARM, 'lens_model': 'equidistant'}),
    'rolling_up': from_tf({**ARM, 'readout': -0.03}, (0.2, 0.02), 3),
}
CLOCK = {f'clock_{late:g}': from_tf({**WEBCAM, 'clock_offset': late}, seeds=3) for late in (0.9, -4.0, 37.0)}
LENS = {
    'no_intrinsics': Cell(WEBCAM, (1.0, 0.15), 10, (without_joints, without_intrinsics), 'webcam'),
    'k1': from_tf({**ARM, 'k1': -0.3, 'intrinsics': 'no_distortion'}, (0.5, 0.05)),
    'narrow': from_tf({**WEBCAM, 'field_of_view': 40.0, 'intrinsics': 'none'}, None),
    'wide': from_tf({**WEBCAM, 'field_of_view': 120.0, 'intrinsics': 'none'}, None),
}
JOINTS = {
    'true_arm': Cell(ARM, (0.1, 0.01), source='ideal'),
    'true_arm_webcam': Cell(WEBCAM, (0.4, 0.035), source='webcam'),
    'links': Cell({**ARM, 'link_error_mm': 0.5, 'link_error_deg': 0.1}, (0.4, 0.03)),
    'offsets': Cell({**ARM, 'joint_offset': 1.5}, (0.3, 0.03)),
    'gains': Cell({**ARM, 'joint_gain': 0.04}),
    'offsets_no_intrinsics': Cell({**WEBCAM, 'joint_offset': 1.5, 'intrinsics': 'none'}, (1.5, 0.2)),
    'so101': Cell({**EXACT, 'urdf': str(SO101), 'joint_offset': 3.0, 'backlash': 0.3, 'intrinsics': 'none'}),
}
_SCALED, _FIXED = {**EXACT, 'depth': '16UC1', 'depth_scale': 1.02}, {**EXACT, 'fixed_camera': True}
SENSORS = {
    'orbit_depth': Cell({**EXACT, 'motion': 'orbit', 'depth': '16UC1'}, (1.5, 0.1)),
    'depth_scale': Cell(_SCALED),
    'depth_withheld': Cell(_SCALED, None, 10, (without_depth,), 'depth_scale'),
    'stereo': Cell({**EXACT, 'motion': 'pan_tilt', 'second_camera': 'stereo'}, (1.0, 0.05)),
    'stereo_rectified': Cell({**EXACT, 'motion': 'pan_tilt', 'second_camera': 'stereo_rectified'}, (1.0, 0.05), 3),
    'side_camera': Cell({**EXACT, 'second_camera': 'side'}, None, 3),
    'wrist_and_fixed': Cell(_FIXED, (2.0, 0.1)),
    'wrist_alone': Cell(_FIXED, None, 10, (without_other_cameras,), 'wrist_and_fixed'),
}
# From here on the arm is off by 0.1 mm and 0.01 deg, and the camera has a global shutter.
HARD = {
    'flat_scene': Cell({'flat': True}, (0.6, 0.05), 5),
    'fingers': Cell({'fingers': True, 'moving_object': True}, (0.6, 0.05), 5),
    'fisheye_lens': Cell({'lens_model': 'equidistant'}, (0.6, 0.05), 5),
    'late_jpeg': Cell({'jpeg': 80, 'latency': 0.06}, (0.6, 0.05), 5),
    'wrong_focal': Cell({'focal_error': 0.02}, (0.6, 0.05), 5),
    'small': Cell({'motion': 'small'}, (1.0, 0.1), 5),
    'held_object': Cell({'mount': 'eye_to_hand'}, (2.0, 0.2), 5),
}
_BARE = {'mount': 'eye_to_hand', 'bare_arm': True, 'motion': 'pick_place', 'jpeg': 90}
BARE = {
    'bare_arm': Cell(_BARE, (2.0, 0.1)),
    'bare_arm_no_intrinsics': Cell(_BARE, (10.0, 0.5), 10, (without_intrinsics,), 'bare_arm'),
    'bare_arm_all_sides': Cell(_BARE, None, 100, source='bare_arm'),
    'bare_arm_and_another': Cell({**_BARE, 'second_arm': True}),
    'bare_arm_and_wrist': Cell({**_BARE, 'mount': 'eye_in_hand', 'fixed_camera': True, 'gripper': True}, seeds=3),
}
GROUPS = {
    'camera': CAMERA,
    'lens': LENS,
    'joints': JOINTS,
    'sensors': SENSORS,
    'clock': CLOCK,
    'ordinary': {'ordinary': Cell({}, (0.3, 0.02), 20)},
    'hard': HARD,
    'restricted': {name: Cell({'motion': name}, (2.0, 0.15), 3) for name in ('scara', 'gantry', 'pan_tilt', 'orbit')},
    'bare': BARE,
    'rigs': {'rigs': Cell(rigs, None, 200)},
    'coverage': {'mixed': Cell(mixed, None, 100), 'mixed_robot': Cell(mixed_robot, None, 120)},
}
CELLS = {name: cell for group in GROUPS.values() for name, cell in group.items()}


def knobs_of(name, seed):
    knobs = CELLS[name].knobs
    return {'seed': seed, **(knobs(seed) if callable(knobs) else knobs)}


def load(name, seed):
    """One run's scenario, which has the truth, and what the estimator is given: each camera's views, and settings."""
    cell, knobs = CELLS[name], knobs_of(name, seed)
    scenario = Scenario(**knobs)
    settings = Settings(mount=scenario.mount)
    cameras = cached(f'{cell.source or name}_{seed}', knobs, lambda: collect_cell(scenario, settings))
    for withhold in cell.withheld:
        cameras = withhold(cameras)
    if scenario.jointed and scenario.eye_in_hand:
        settings = replace(settings, effector_frame=cameras[0].rig.parent_frame)
    return scenario, cameras, settings


def run(name, seed):
    return _solved(*load(name, seed))


def through_a_bag(late, receipts, seed):
    """Stamps far from the robot's clock. Without `receipts` the bag has the camera's messages at their own stamps."""
    scenario = Scenario(seed=seed, clock_offset=late)

    def collect():
        with tempfile.TemporaryDirectory() as folder:
            write_bag(scenario, bag := Path(folder) / 'run')
            with closing(sqlite3.connect(next(bag.glob('*.db3')))) as database, database:
                cameras = "SELECT id FROM topics WHERE name LIKE '/camera/%'"
                shift = 0 if receipts else round(1e9 * late)
                database.execute(
                    f'UPDATE messages SET timestamp = timestamp + ? WHERE topic_id IN ({cameras})', [shift]
                )
            return gather(bag, Settings()).cameras

    return _solved(scenario, cached(f'bag_{late:g}_{receipts}_{seed}', None, collect), Settings())


def _solved(scenario, cameras, settings):
    (result, _), seconds = timed(calibrate_cell, cameras, settings)
    codes = [each.code for each in result.findings]
    return {**score(result, scenario), 'faults': scenario.faults, 'codes': codes, 'seconds': seconds}


def _row(name):
    cell = CELLS[name]
    bars = {**SIGMAS_BAR, 'Error': cell.target} if cell.target else SIGMAS_BAR
    return Row(seeded(cell.seeds, run, name), bars, needs_shared if name == 'so101' else str)


#: By group. Some groups have a row of their own name too, with all their runs.
ROWS = {group: {name: _row(name) for name in members} for group, members in GROUPS.items()}
for _group in ('camera', 'lens', 'clock', 'hard', 'restricted'):
    ROWS[_group][_group] = Row([trial for row in ROWS[_group].values() for trial in row.trials])
_RIGS = ROWS['rigs']['rigs'].trials
ROWS['rigs']['rigs_sound'] = Row([each for each in _RIGS if not Scenario(**rigs(each.seed)).faults], {'Full': (0.9,)})
for _fault in RIG_FAULTS:
    ROWS['rigs'][f'rigs_{_fault}'] = Row([each for each in _RIGS if _fault in rigs(each.seed)])
ROWS['clock']['clock_bags'] = Row(
    [
        Trial(through_a_bag, (late, receipts), seed)
        for seed, late in enumerate((-0.9, 4.0, -37.0))
        for receipts in (True, False)
    ]
)
