"""The real recordings, against their references. None has ground truth."""

from __future__ import annotations

import json
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from cache import SHARED, cached, with_lens, without_depth, without_intrinsics, without_joints
from scores import MM_AND_DEG, bounds_of, chi_square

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
#: Each part's function, and the inputs that it reads.
PARTS = {}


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
    began = time.process_time()
    result = calibrate_cell(change(cameras) if change else cameras, settings)[0]
    return replace(result, extra={**result.extra, 'seconds': time.process_time() - began})


def run(name, collect_only=False):
    function, inputs = PARTS[name]
    if collect_only:
        for each in inputs:
            load(each)
        print(f'{name}: collected', flush=True)
    else:
        function()


def part(*inputs):
    def register(function):
        PARTS[function.__name__] = function, inputs
        return function

    return register


def show(label, figure, result=None):
    parts = [figure] if figure else []
    if result is not None:
        parts += [result.status, 'bound {:.1f} mm {:.2f} deg'.format(*bounds_of(result))]
        for text, value, scale in (
            ('readout {:.1f} ms', result.readout_time, 1e3),
            ('offset {:.1f} ms', result.time_offset, 1e3),
            ('jitter {:.1f} ms', result.stamp_jitter, 1e3),
            ('f {:.1f}', result.intrinsics and result.intrinsics.focal, 1),
            ('depth scale {:.3f}', result.depth_scale and result.depth_scale.value, 1),
            ('{:.1f} s of CPU', result.extra.get('seconds'), 1),
        ):
            parts += [] if value is None else [text.format(scale * value)]
        parts += filter(None, [result.robot_model, 'joints corrected' * bool(result.joint_offsets)])
        parts += [result.message] * (result.status == 'failed')
    print(f'{label:32} {"; ".join(parts)}', flush=True)


def distance(result, transform):
    """Millimetres and degrees; infinite if either is missing."""
    if result.transform is None or transform is None:
        return np.full(2, np.inf)
    return np.array(rigid.difference(result.transform, transform)) * MM_AND_DEG


def against(label, result, transform, what='the reference'):
    show(label, '{:.1f} mm {:.2f} deg from {}'.format(*distance(result, transform), what), result)


def _tool(name):
    sys.path.insert(0, str(SHARED / 'tools'))
    return __import__(name)


@cache
def _referee(name):
    judge = _tool('referee').Referee(IMAGES / name)
    return judge, cached(f'referee_{name}', None, lambda: min(judge.opencv_scores().values()))


def against_referee(label, name, result):
    judge, best = _referee(name)
    ratio = judge.fit(result.transform)[0] / best if result.status == 'full' else np.inf
    show(label, f"{ratio:.3f} of OpenCV's best", result)


def _episodes_alone(change):
    results = [solve(f'cr5_{number}', change) for number in EPISODES]
    placed = np.array([result.transform for result in results if result.transform is not None])
    centre = None
    if len(placed):
        centre = rigid.perturb(REFERENCES['cr5'], np.median(rigid.step_between(REFERENCES['cr5'], placed), axis=0))
    for number, result in zip(EPISODES, results, strict=True):
        against(f'  episode {number}', result, centre, 'their median')
    errors, bounds = np.array([distance(each, centre) for each in results]), np.array(list(map(bounds_of, results)))
    figures = [
        f'{sum(each.status == "full" for each in results)} of {len(results)} full',
        'median {:.1f} mm {:.2f} deg'.format(*np.median(errors, axis=0)),
        'worst {:.1f} {:.2f}'.format(*errors.max(axis=0)),
        'median bound {:.1f} {:.2f}'.format(*np.median(bounds, axis=0)),
        f'{(errors <= bounds).all(axis=1).sum()} within their bounds',
    ]
    if centre is not None:
        offset = np.array(rigid.difference(centre, REFERENCES['cr5'])) * MM_AND_DEG
        figures.append('their median is {:.1f} mm {:.2f} deg from the reference'.format(*offset))
    return '; '.join(figures)


@part(*(f'cr5_{number}' for number in EPISODES))
def episodes():
    show('cr5, each alone, f = 610', _episodes_alone(partial(with_lens, lens=NOMINAL_LENS)))


@part(*(f'cr5_{number}' for number in EPISODES))
def episodes_no_intrinsics():
    show('cr5, each alone, no intrinsics', _episodes_alone(None))


@part(*(f'cr5_{number}' for number in EPISODES))
def episodes_as_bags():
    def as_bag(cameras):
        cameras = without_joints(with_lens(cameras, NOMINAL_LENS))
        return [replace(camera, rig=replace(camera.rig, episodic=False)) for camera in cameras]

    figures, moves = _episodes_alone(as_bag), sum('moved' in solve(f'cr5_{n}', as_bag).extra for n in EPISODES)
    show('cr5, each as a bag of TF', f'{figures}; {moves} said to have moved')


@part('cr5')
def data_set():
    against('cr5, all episodes', solve('cr5'), REFERENCES['cr5'])


@part(*REFEREED)
def referee():
    for name in REFEREED:
        against_referee(name, name, solve(name))


@part(*(f'{name}_hidden' for name in REFEREED))
def hidden():
    for name in REFEREED:
        against_referee(f'{name}, board painted out', name, solve(f'{name}_hidden'))


@part(*REFEREED[:3])
def withheld():
    for name in REFEREED[:3]:
        against(f'{name}, no intrinsics', solve(name, without_intrinsics), solve(name).transform, 'that with them')


@part('shelf_depth', 'workshop_ir')
def depth():
    against('shelf, with depth', solve('shelf_depth'), REFERENCES['shelf'])
    plain = solve('workshop_ir', without_depth)
    against('workshop_ir, no depth', plain, REFERENCES['workshop_ir'])
    against('workshop_ir, with depth', solve('workshop_ir'), plain.transform, 'that with none')


@part('workshop_both')
def two_cameras():
    for name, result in zip(('workshop', 'workshop_ir'), solve('workshop_both').each_camera, strict=True):
        against(f'{name}, in one run', result, REFERENCES[name])


@part('workshop', 'tabletop', 'shelf', 'cloth_video')
def others():
    for name in ('workshop', 'tabletop'):
        against(name, solve(name), REFERENCES[name])
    shelf = solve('shelf')
    free = shelf.unobservable.translation
    off_axis = np.degrees(np.arccos(abs(free[0] @ shelf.transform[:3, 2]))) if len(free) == 1 else np.inf
    show('shelf', f'free {off_axis:.1f} deg from the optical axis', shelf)

    def half(first, cameras):
        middle = cameras[0].keyframes[-1].tracks.stamp / 2
        kept = tuple(each for each in cameras[0].keyframes if (each.tracks.stamp < middle) == first)
        return [replace(cameras[0], keyframes=kept)]

    show('cloth_video', '', solve('cloth_video'))
    early, late = (solve('cloth_video', partial(half, first)) for first in (True, False))
    figure = '{:.0f} mm {:.1f} deg apart'.format(*distance(early, late.transform))
    if early.transform is not None and late.transform is not None:
        step = rigid.step_between(early.transform, late.transform)
        figure += f'; chi-square {chi_square(step, early.covariance + late.covariance)[0]:.1f} on 6'
    show('cloth_video, halves', figure)


@part(*(f'{name}_board' for name in BOARDS), 'fixed_camera')
def boards():
    for name in REFEREED[:3]:
        against_referee(f'{name}, its board', name, solve(f'{name}_board'))
    against('fixed_camera', solve('fixed_camera'), REFERENCES['fixed_camera'])
    show('fixed_camera as eye_in_hand', '', solve('fixed_camera_board'))


@part()
def repeatable():
    for name in ('carpet', 'cloth_video'):
        answers = {json.dumps(handeye_ros.to_dict(handeye_ros.calibrate(IMAGES / name))) for _ in range(2)}
        show(f'{name} twice', 'identical' if len(answers) == 1 else 'different')
