"""One arm whose joint zeros are all off, the first and last too, from its tracks and from its camera's poses.

The truth is the mount on the flange as it is built. Tracks are projected points, so that a hundred runs are quick.
"""

import tempfile
from pathlib import Path

import numpy as np
from cache import without_joints
from cells import EXACT, SO101
from scores import SIGMAS_BAR, of_camera
from trials import Row, needs_shared, seeded, timed

import handeye_ros
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

VIEWS = 24
#: A marker's noise along and about an axis, in metres and radians.
MARKER_NOISE = np.repeat([3e-4, np.radians(0.05)], 3)


def run(side, joints, urdf, seed):
    """`joints` is the setting `kinematics`, or 'withheld'. The zeros are off by 0.1 to 3 deg."""
    random = np.random.default_rng([20, seed])
    degrees, arm = float(np.exp(random.uniform(np.log(0.1), np.log(3.0)))), str(SO101) if urdf == 'so101' else urdf
    simulator = Simulator(scenario := Scenario(seed=seed, **EXACT, urdf=arm, joint_offset=degrees, end_offsets=True))
    settings = {'effector_frame': simulator.parent_frame, 'kinematics': 'trust' if joints == 'trust' else 'auto'}
    if side == 'images':
        cameras = synthetic.cameras(scenario, views=VIEWS, points=80)
        (result, _), seconds = timed(
            calibrate_cell, without_joints(cameras) if joints == 'withheld' else cameras, Settings(**settings)
        )
        return {**of_camera(result, simulator), 'seconds': seconds}
    rows, chain = np.linspace(0, len(simulator.times) - 1, VIEWS).astype(int), simulator.world.arm.chain
    positions = simulator.world.arm.positions(simulator.times[rows])
    camera = rigid.perturb(simulator.base_from_camera[rows], random.normal(size=(VIEWS, 6)) * MARKER_NOISE)
    with tempfile.TemporaryDirectory() as folder:
        if joints != 'withheld':
            settings |= {'urdf': str(Path(folder, 'arm.urdf')), 'joints': str(Path(folder, 'joints.csv'))}
            Path(settings['urdf']).write_text(simulator.world.description)
            np.savetxt(settings['joints'], positions, delimiter=',', header=','.join(chain.inputs), comments='')
        result, seconds = timed(handeye_ros.solve, chain.forward(positions), camera, metric=True, **settings)
    return {**of_camera(result, simulator), 'seconds': seconds}


ROWS = {
    f'{name}_{side}': Row(seeded(100, run, side, joints, urdf), SIGMAS_BAR, needs_shared if urdf == 'so101' else str)
    for name, joints, urdf in (
        ('corrected', 'auto', 'six_joints'),
        ('trusted', 'trust', 'so101'),
        ('unjointed', 'withheld', 'six_joints'),
    )
    for side in ('images', 'poses')
}
