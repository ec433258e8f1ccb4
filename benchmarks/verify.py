"""Does `verify` catch a camera that has shifted, and leave alone one that has not?

A simulated rig is calibrated from 20 s of video. Each run then records 5 s of another motion: once with the mount as
it was, and once with it shifted in a random direction, by 2 mm or by 0.2 deg in turn.
"""

from functools import cache

import cells
import numpy as np
from cache import cached
from trials import Row, seeded, timed

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.calibration.verify import verify
from handeye_ros.settings import Settings
from handeye_ros.simulation.run import collect_cell
from handeye_ros.simulation.scenario import Scenario

RUNS, RUNS_PER_RIG = 100, 10
SHIFTS = ({'slip_m': 0.002}, {'slip_rad': float(np.radians(0.2))})
BAR = {'Right': (0.95,)}


@cache
def stored(seed):
    return calibrate_cell(*cells.load('ordinary', seed)[1:])[0]


def run(shifted, number):
    knobs = {'seed': number // RUNS_PER_RIG, 'take': 1 + 2 * number + shifted, 'duration': 5.0, 'slip_at': 0.0}
    knobs |= SHIFTS[number % 2] if shifted else {}
    [camera] = cached(f'verify_{knobs["take"]}', knobs, lambda: collect_cell(Scenario(**knobs), Settings()))
    answer, seconds = timed(verify, stored(knobs['seed']), camera.keyframes, camera.rig, Settings())
    return {'right': answer.outcome == ('moved' if shifted else 'fits'), 'outcome': answer.outcome, 'seconds': seconds}


ROWS = {'shifted': Row(seeded(RUNS, run, True), BAR), 'unshifted': Row(seeded(RUNS, run, False), BAR)}
