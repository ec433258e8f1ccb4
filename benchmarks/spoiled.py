"""Is it ever confidently wrong on real images? Random subsets of each set, and each set with a fault put in.

There is no ground truth, so each result is compared with that of the whole, unspoiled set, in their joint sigmas.
"""

from dataclasses import replace

import numpy as np
import real
from scores import SIGMAS_BAR, outcome, sigmas_apart
from trials import Row, Trial, needs_shared, seeded, timed

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.model import rigid

SIZES = {'workshop': (5, 8), 'kuka_lab': (7, 10, 15), 'dark_fingers': (7, 10), 'carpet': (7, 10), 'tabletop': (5,)}
SEEDS = range(200, 220)
SLIPPED, SLIP = 'slip of 10 mm, 1 deg', rigid.make(rigid.exp([0, np.radians(1), 0]), [0.01, 0, 0])


def second_half(poses, change):
    return np.concatenate([poses[: len(poses) // 2], change(poses)[len(poses) // 2 :]])


LENS_FAULTS = {
    'focal length -8 %': lambda lens: replace(lens, fx=0.92 * lens.fx, fy=0.92 * lens.fy),
    'focal length +3 %': lambda lens: replace(lens, fx=1.03 * lens.fx, fy=1.03 * lens.fy),
    'centre off by 1.4 deg': lambda lens: replace(lens, cx=lens.cx + 0.025 * lens.fx),
    'k1 +0.1': lambda lens: replace(lens, distortion=(lens.distortion[0] + 0.1, *lens.distortion[1:])),
    'no distortion': lambda lens: replace(lens, distortion=()),
}
POSE_FAULTS = {
    'inverted': rigid.invert,
    'w x y z': lambda poses: rigid.from_quaternion(poses[:, :3, 3], np.roll(rigid.quaternion(poses), 1, axis=1)),
    'shifted by one': lambda poses: np.roll(poses, 1, axis=0),
    'second half shifted': lambda poses: second_half(poses, lambda each: np.roll(each, 1, axis=0)),
    'first and last swapped': lambda poses: poses[[-1, *range(1, len(poses) - 1), 0]],
    SLIPPED: lambda poses: second_half(poses, lambda each: each @ SLIP),
    'noise of 3 mm, 0.3 deg': lambda poses: rigid.perturb(
        poses, np.random.default_rng(0).normal(0, np.repeat([0.003, np.radians(0.3)], 3), (len(poses), 6))
    ),
}


def subset(name, size, seed):
    def choose(keyframes):
        chosen = np.sort(np.random.default_rng(SEEDS[seed]).choice(len(keyframes), size, replace=False))
        return [keyframes[index] for index in chosen]

    return _against_whole(name, choose)


def wrong_lens(name, fault):
    def spoil(keyframes):
        return [replace(k, tracks=replace(k.tracks, lens=LENS_FAULTS[fault](k.tracks.lens))) for k in keyframes]

    return _against_whole(name, spoil)


def wrong_poses(name, fault):
    def spoil(keyframes):
        poses = POSE_FAULTS[fault](np.array([keyframe.base_from_effector for keyframe in keyframes]))
        pairs = zip(keyframes, poses, strict=True)
        return [replace(k, base_from_effector=pose, path=pose[None], path_times=np.zeros(1)) for k, pose in pairs]

    return _against_whole(name, spoil, slipped=fault == SLIPPED)


def _against_whole(name, spoil, slipped=False):
    """After a slip, the right answer is the later mount."""
    ([camera], settings), whole = real.load(name), real.solve(name)
    (result, _), seconds = timed(calibrate_cell, [replace(camera, keyframes=tuple(spoil(camera.keyframes)))], settings)
    figures = {**outcome(result), 'seconds': seconds}
    if result.status != 'failed':
        truth = rigid.invert(SLIP) @ whole.transform if slipped else whole.transform
        figures['sigmas'] = sigmas_apart(result, truth, whole.covariance)
    return figures


_SUBSETS = [each for name, sizes in SIZES.items() for size in sizes for each in seeded(len(SEEDS), subset, name, size)]
_FAULTY = [
    Trial(function, (name, fault))
    for name in SIZES
    for function, faults in ((wrong_lens, LENS_FAULTS), (wrong_poses, POSE_FAULTS))
    for fault in faults
]
ROWS = {'subsets': Row(_SUBSETS, SIGMAS_BAR, needs_shared), 'spoiled_stills': Row(_FAULTY, SIGMAS_BAR, needs_shared)}
