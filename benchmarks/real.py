"""The real recordings, against their references. None has ground truth."""

from __future__ import annotations

import json
import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from cache import SHARED, cached, with_lens, without_depth, without_intrinsics, without_joints
from figures import OF_A_BOUND
from scores import MM_AND_DEG, bounds_of, outcome, pose
from trials import Row, Trial, needs_shared, timed

import handeye_ros
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.offline.gathering import gather
from handeye_ros.settings import Settings

DATA = SHARED / 'data'
IMAGES, CR5 = DATA / 'images', DATA / 'episodes' / 'cr5'
REFEREED = ('workshop', 'kuka_lab', 'dark_fingers', 'carpet')
EPISODES = (2, 8, 9, 11, 23, 25, 40)
NOMINAL_LENS = Lens(640, 480, 610.0, 610.0, 319.5, 239.5)
# Millimetres, then x y z w.
_PUBLISHED = {
    'workshop': ([-31.1, 159.4, -35.9], [-0.0040, 0.7118, 0.7024, 0.0019]),
    'workshop_ir': ([0.4, 162.2, -37.0], [-0.0034, 0.6743, 0.7385, -0.0010]),
    'tabletop': ([76.2, -37.5, -91.0], [0.0166, 0.0005, 0.711, 0.703]),
    'fixed_camera': ([-19.8, 1269.9, 285.2], [-0.048, -0.5574, 0.8285, -0.0251]),
    'shelf': ([78, -46, 97], [0.211, -0.1345, 0.7497, 0.6127]),
}
REFERENCES = {name: rigid.from_quaternion(np.array(mm) / 1e3, xyzw) for name, (mm, xyzw) in _PUBLISHED.items()}
REFERENCES['cr5'] = rigid.make(rigid.exp(np.radians([1.3, 0.1, 1.0])), [-0.0342, -0.0458, 0.0595])
BOARDS = {
    'workshop': 'charuco:6x5:55:41:5x5_100',
    'kuka_lab': 'chessboard:28x17:20',
    'dark_fingers': 'chessboard:11x9:20.2',
    'fixed_camera': 'charuco:5x7:36.195:18.256:6x6_250',
}
_URDF = {'urdf': str(CR5 / 'robot.urdf')}
#: Each input's path and flags.
INPUTS = {
    **{name: (IMAGES / name, {}) for name in (*REFEREED, 'tabletop', 'shelf', 'cloth_video', 'workshop_ir')},
    **{f'{name}_hidden': (IMAGES / name, {}) for name in REFEREED},
    **{f'{name}_board': (IMAGES / name, {'board': board}) for name, board in BOARDS.items()},
    'fixed_camera': (IMAGES / 'fixed_camera', {'board': BOARDS['fixed_camera'], 'mount': 'eye_to_hand'}),
    'shelf_depth': (IMAGES / 'shelf', {'depth': str(DATA / 'depth' / 'shelf')}),
    'workshop_both': (IMAGES / 'workshop', {'other_camera': str(IMAGES / 'workshop_ir')}),
    'cr5': (CR5, _URDF),
    **{f'cr5_{number}': (CR5, {**_URDF, 'episodes': str(number)}) for number in EPISODES},
}
_SIGMAS_IN_A_BOUND = 2.8  # 95 % in three dimensions


def load(name):
    """What the estimator is given for one of the INPUTS: each camera's views, and the settings."""
    path, flags = INPUTS[name]

    def collect():
        with tempfile.TemporaryDirectory() as folder:
            if name.endswith('_hidden'):
                _tool('hide_board').hide(path, Path(folder))
            found = gather(folder if name.endswith('_hidden') else path, Settings(**flags), flags)
        return found.cameras, {key: getattr(found.settings, key) for key in ('mount', 'base_frame', 'effector_frame')}

    cameras, found = cached(f'real_{name}', flags, collect)
    return cameras, Settings(**{**flags, **found})


@cache
def solve(name, change=None):
    """The result, with the estimator's CPU seconds under `extra`."""
    cameras, settings = load(name)
    (result, _), seconds = timed(calibrate_cell, change(cameras) if change else cameras, settings)
    return replace(result, extra={**result.extra, 'seconds': seconds})


def distance(result, transform):
    """Millimetres and degrees; infinite if either is missing."""
    if result.transform is None or transform is None:
        return np.full(2, np.inf)
    return np.array(rigid.difference(result.transform, transform)) * MM_AND_DEG


def _tool(name):
    sys.path.insert(0, str(SHARED / 'tools'))
    return __import__(name)


@cache
def _referee(name):
    judge = _tool('referee').Referee(IMAGES / name)
    return judge, cached(f'referee_{name}', None, lambda: min(judge.opencv_scores().values()))


def _as_bag(cameras):
    cameras = without_joints(_nominal(cameras))
    return [replace(camera, rig=replace(camera.rig, episodic=False)) for camera in cameras]


def _nominal(cameras):
    return with_lens(cameras, NOMINAL_LENS)


def _own(result):
    figures = outcome(result) | _noise('bound', OF_A_BOUND * bounds_of(result))
    return figures | {key: result.extra[key] for key in ('seconds',) if key in result.extra}


def _noise(key, values):
    return {f'{name}_noise': value for name, value in pose(key, values).items()}


def apart(key, result, transform):
    """A distance has no seeds to give its noise, which is taken as one sigma of the result."""
    return pose(key, distance(result, transform)) | _noise(key, bounds_of(result) / _SIGMAS_IN_A_BOUND)


def episode(kind, number):
    result = solve(f'cr5_{number}', {'nominal': _nominal, 'bag': _as_bag, 'unknown': None}[kind])
    step = None if result.transform is None else rigid.step_between(REFERENCES['cr5'], result.transform)
    return _own(result) | apart('error', result, REFERENCES['cr5']) | {'moved': 'moved' in result.extra, 'step': step}


def from_their_median(runs):
    """With each episode's distance from the median of all as its error."""
    steps = [run['step'] for run in runs if run['step']]
    centre = rigid.perturb(REFERENCES['cr5'], np.median(steps, axis=0)) if steps else None
    compared = []
    for run in runs:
        error = np.full(2, np.inf)
        if run['step']:
            error = MM_AND_DEG * rigid.difference(rigid.perturb(REFERENCES['cr5'], np.array(run['step'])), centre)
        within = run['full'] and bool((error <= [run['bound_mm'], run['bound_deg']]).all())
        compared.append({**run, **pose('error', error.tolist()), 'within': within})
    return compared


def against_reference(name, reference, camera=0):
    result = solve(name).each_camera[camera]
    return _own(result) | apart('error', result, REFERENCES[reference])


def refereed(name, variant):
    judge, best = _referee(name)
    result = solve(name + variant)
    ratio = judge.fit(result.transform)[0] / best if result.status == 'full' else np.inf
    return {f'ratio{variant}': ratio, **({} if variant else _own(result))}


def unknown_lens(name):
    result = solve(name, without_intrinsics)
    return apart('unknown_lens_move', result, solve(name).transform) | pose('unknown_lens_bound', bounds_of(result))


def depth_moves(name):
    return apart('depth_move', solve(name), solve(name, without_depth).transform)


def orbit(name):
    """Nothing shows the position along the optical axis."""
    result = solve(name)
    free = result.unobservable.translation
    error = np.degrees(np.arccos(abs(free[0] @ result.transform[:3, 2]))) if len(free) == 1 else np.inf
    return {**_own(result), 'right': result.status == 'partial', 'open_error': error}


def commanded(name):
    result = solve(name)
    return {'right': result.status == 'failed' and 'commanded' in result.message, 'message': result.message}


def other_mount(name):
    result = solve(name)
    return {'right': result.status == 'failed' and 'eye_to_hand' in result.message, 'message': result.message}


def twice(name):
    answers = {json.dumps(handeye_ros.to_dict(handeye_ros.calibrate(IMAGES / name))) for _ in range(2)}
    return {'right': len(answers) == 1}


def _row(*calls, compare=list):
    return Row([Trial(function, tuple(given)) for function, *given in calls], obstacle=needs_shared, compare=compare)


def _episodes(kind):
    return _row(*((episode, kind, number) for number in EPISODES), compare=from_their_median)


def _stills(name):
    more = [(refereed, name, '_board'), (unknown_lens, name)] if name in BOARDS else []
    return _row((refereed, name, ''), (refereed, name, '_hidden'), *more)


ROWS = {
    'episodes': _episodes('nominal'),
    'episodes_as_bags': _episodes('bag'),
    'episodes_no_intrinsics': _episodes('unknown'),
    **{name: _stills(name) for name in REFEREED},
    **{name: _row((against_reference, name, name)) for name in ('cr5', 'tabletop', 'fixed_camera')},
    'workshop_with_ir': _row((against_reference, 'workshop_both', 'workshop')),
    'ir_with_workshop': _row((against_reference, 'workshop_both', 'workshop_ir', 1)),
    'workshop_ir': _row((against_reference, 'workshop_ir', 'workshop_ir'), (depth_moves, 'workshop_ir')),
    'shelf_depth': _row((against_reference, 'shelf_depth', 'shelf')),
    'shelf': _row((orbit, 'shelf')),
    'cloth_video': _row((commanded, 'cloth_video')),
    'wrong_mount': _row((other_mount, 'fixed_camera_board')),
    'repeated': _row((twice, 'carpet'), (twice, 'cr5_2')),
}
