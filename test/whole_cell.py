"""A result with every part filled in, for the tests of what stores, exports and shows one."""

from dataclasses import replace

import numpy as np
from test_model_arm import ARM

from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.result import Edge, Estimated, OriginCorrection, Result, Verdict


def cell_result(**changes):
    mount = rigid.make(rigid.exp([0.3, -0.2, 1.1]), [0.031, -0.042, 0.053])
    stand = rigid.make(rigid.exp([2.9, 0.1, 0.2]), [0.6, 0.1, 1.0])
    known = {'covariance': np.eye(6) * 1e-7, 'verdict': Verdict(True, 9e-4, 9e-4, 5e-3, np.radians(0.5))}
    first = Result(
        'full',
        'It fits.',
        'eye_in_hand',
        'tool',
        'wrist_optical',
        mount,
        tf=Edge('tool', 'wrist_link', mount @ rigid.make(rigid.exp([1.2, -1.2, 1.2]), [0.01, 0, 0])),
        time_offset=0.0631,
        intrinsics=Lens(640, 480, 604.123456789, 603.9, 322.5, 241.25, 'plumb_bob', (0.11, -0.2, 0.0, 0.0, 0.0)),
        readout_time=0.031,
        stamp_jitter=0.0098,
        joint_offsets={'turn': Estimated(0.02, 0.001), 'slide': Estimated(-0.003, 0.0002)},
        link_corrections={'back': OriginCorrection((0.001, -0.002, 0.0, 0.003, 0.001, 0.0), (1e-4,) * 6)},
        depth_scale=Estimated(1.02, 0.002),
        sigmas={'time_offset': 0.0007, 'readout_time': 0.0012, 'fx': 1.3, 'cx': 2.1, 'k1': 0.004},
        robot_model='joints',
        freed={'lens': 'No intrinsics were given.'},
        error_budget={'pixels': 0.1, 'robot': 0.55, 'timing': 0.05, 'lens': 0.3, 'motion': 0.0},
        robot_description=ARM,
        **known,
    )
    first = replace(first, **changes)
    fixed = Result('full', 'It fits too.', 'eye_to_hand', 'base', 'top_optical', stand, **known)
    silent = Result('failed', 'It sent no images.', 'eye_in_hand', 'tool', 'right_optical')
    return replace(first, cameras=(first, fixed, silent))
