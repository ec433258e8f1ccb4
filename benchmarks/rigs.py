"""Real wrist video from other rigs, with no intrinsics and no guess. Each run tracks afresh, as it may read twice."""

from __future__ import annotations

from functools import cache

import numpy as np
from real import DATA, apart, distance
from scores import bounds_of, outcome
from trials import Row, Trial, needs_shared, timed

import handeye_ros
from handeye_ros.model import rigid

EPISODES = DATA / 'episodes'
_PANDA = {'urdf': DATA / 'robots' / 'panda' / 'robot.urdf', 'effector_frame': 'panda_link8'}
_PIPER = {'urdf': DATA / 'robots' / 'piper' / 'robot.urdf', 'effector_frame': 'link6'}
_WRIST = {**_PANDA, 'image_topic': 'observation.images.wrist'}
INPUTS = {
    'station': (EPISODES / 'station', _WRIST),
    'many_labs': (EPISODES / 'many_labs', _WRIST),
    'buttons': (EPISODES / 'buttons' / 'wrist.mp4', {**_PANDA, 'joints': EPISODES / 'buttons' / 'joints.csv'}),
    'fries': (EPISODES / 'fries' / 'wrist.mp4', {**_PIPER, 'joints': EPISODES / 'fries' / 'joints.csv'}),
}
#: Millimetres, a rotation vector in degrees, and the reference's own uncertainty in each.
_REFERENCES = {
    'station': ([-77, 28, 25], [-15.3, 18.8, -88.3], (8.0, 1.5)),
    'many_labs': ([-76, 29, 16], [-14.7, 15.3, -88.5], (15.0, 5.0)),
    'fries': ([0, 0, 0], [-20.7, 23.1, -82.7], None),  # "roughly", and within a hand's length
}
#: This episode's gripper hangs from the top of its images. Its stereo camera has turned them, and swapped its eyes.
_UPSIDE_DOWN, _OTHER_EYE = ('many_labs', '2'), rigid.make(np.diag([-1.0, -1.0, 1.0]), [0.063, 0.0, 0.0])


@cache
def solve(name, episodes):
    path, flags = INPUTS[name]
    return timed(handeye_ros.calibrate, path, **flags, episodes=episodes)


def against_reference(name, episodes=''):
    result, seconds = solve(name, episodes)
    figures = {**outcome(result), 'seconds': seconds}
    if name in _REFERENCES and figures['full']:
        millimetres, degrees, doubt = _REFERENCES[name]
        reference = rigid.make(rigid.exp(np.radians(degrees)), np.array(millimetres) / 1e3)
        reference = reference @ _OTHER_EYE if (name, episodes) == _UPSIDE_DOWN else reference
        figures |= apart('error', result, reference)
        if doubt:
            figures['within'] = bool((distance(result, reference) <= bounds_of(result) + doubt).all())
    return figures


def halves():
    (early, _), (late, _) = solve('station', '0,1,2,3'), solve('station', '4,5,6')
    return {'full': early.status == late.status == 'full', **apart('error', early, late.transform)}


def _row(*trials, **bars):
    return Row(trials, bars, needs_shared)


def _each(name, count):
    return [Trial(against_reference, (name, str(number))) for number in range(count)]


ROWS = {
    'station_episodes': _row(*_each('station', 7)),
    'many_labs_episodes': _row(*_each('many_labs', 5)),
    'buttons': _row(Trial(against_reference, ('buttons',))),
    'fries': _row(Trial(against_reference, ('fries',))),
    'station': _row(Trial(against_reference, ('station',)), Error=(10.0, 1.5)),
    'station_halves': _row(Trial(halves), Error=(5.0, 0.8)),
}
