"""`handeye_ros.solve` on real trajectories, and its time on 1,000 and 10,000 pose pairs."""

from __future__ import annotations

import numpy as np
from cache import SHARED
from real import apart
from scores import outcome
from trials import Row, Trial, needs_shared, timed

import handeye_ros
from handeye_ros.model import rigid

#: Each set's settings, and its reference in millimetres and x y z w.
TRAJECTORIES = {
    'arm_streams': ({}, ([0, -20, 2], [0.606, -0.372, 0.366, -0.600])),
    'desk_mono': ({}, ([0, 0, 0], [0, 0, 0, 1])),
    'car_planar': ({'pose_format': 'wxyz'}, None),
    'franka_pairs': ({'metric': True}, ([48.2, 9.6, -36.5], [-0.0114, -0.0163, 0.7195, 0.6942])),
}
TIME_BARS = {'1,000 poses': (1.0,), 'Growth': (12.0,)}
MOUNT = rigid.make(rigid.exp([0.4, -0.9, 1.7]), [0.06, -0.04, 0.11])
KINDS = ('noise', 'outliers', 'drift', 'streams')


def problem(kind, count):
    """The arguments of `solve` for a smooth motion at 30 Hz, with the camera's scale unknown."""
    rng = np.random.default_rng(0)
    stamps, (rates, phases) = np.arange(count) / 30.0, rng.uniform(0.5, 2.0, (2, 6))

    def path(times):
        return rigid.perturb(np.eye(4), np.sin(times[:, None] * rates + 9.0 * phases) * np.repeat([0.15, 0.4], 3))

    robot, camera = path(stamps), path(stamps - 0.05 * (kind == 'streams')) @ MOUNT
    noise = rng.normal(0.0, 1e-3, (count, 6))
    camera = rigid.perturb(camera, 0.1 * np.cumsum(noise, axis=0) if kind == 'drift' else noise)
    if kind == 'outliers':
        wrong = rng.random(count) < 0.3
        camera[wrong] = rigid.perturb(camera[wrong], rng.normal(0.0, 0.3, (wrong.sum(), 6)))
    timing = {'robot_stamps': stamps, 'camera_stamps': stamps} if kind == 'streams' else {}
    return {'robot': robot, 'camera': rigid.scaled(camera, 2.0), **timing}


def scaling(kind):
    """The least CPU seconds of three runs."""
    few, many = ([timed(handeye_ros.solve, **problem(kind, count)) for _ in range(3)] for count in (1000, 10000))
    short, long = (min(seconds for _, seconds in runs) for runs in (few, many))
    full = all(result.status == 'full' for result, _ in few + many)
    return {'full': full, 'few_seconds': short, 'many_seconds': long, 'growth': long / short}


def trajectory(name):
    """The set with no reference is planar, and leaves the height open."""
    settings, reference = TRAJECTORIES[name]
    files = (next((SHARED / 'data' / 'poses' / name).glob(f'{side}.*')) for side in ('robot', 'camera'))
    result, seconds = timed(handeye_ros.solve, *files, **settings)
    figures = {**outcome(result), 'seconds': seconds}
    figures |= {} if result.scale is None else {'scale': result.scale}
    figures |= {} if result.time_offset is None else {'time_offset': 1e3 * result.time_offset}
    if reference:
        return figures | apart('error', result, rigid.from_quaternion(np.divide(reference[0], 1e3), reference[1]))
    free = result.unobservable.translation
    return {**figures, 'open_error': np.degrees(np.arccos(abs(free[0, 2]))) if len(free) == 1 else np.inf}


ROWS = {
    **{name: Row([Trial(trajectory, (name,))], obstacle=needs_shared) for name in TRAJECTORIES},
    **{f'time_{kind}': Row([Trial(scaling, (kind,))], {**TIME_BARS, 'Full': (1.0,)}) for kind in KINDS},
}
