"""Paired poses with a known answer, for the tests of the pose solvers."""

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf

MOUNT = rigid.make(rigid.exp([0.4, -0.9, 1.7]), [0.06, -0.04, 0.11])
START = rigid.make(rigid.exp([2.5, 0.3, -0.4]), [0.5, 0.1, 0.4])
WORLD = rigid.make(rigid.exp([-0.7, 1.1, 0.2]), [0.3, -0.8, 0.2])
PIVOT = np.array([0.05, 0.02, 0.5])
SCALE = 0.37


def random_transform(rng, reach=0.1):
    return rigid.make(Rotation.from_quat(rng.normal(size=4)).as_matrix(), rng.normal(size=3) * reach)


def moves(kind, count, rng, turn=0.4, reach=0.15):
    """Effector poses relative to the start."""
    turns, shifts = rng.uniform(-turn, turn, (count, 3)), rng.uniform(-reach, reach, (count, 3))
    turns *= {'gantry': 0, 'line': 0, 'scara': [0, 0, 2], 'planar': [0, 0, 2], 'turntable': [0, 0, 2]}.get(kind, 1)
    shifts *= {'pan_tilt': 0, 'planar': [1, 1, 0], 'line': [1, 0, 0]}.get(kind, 1)
    if kind in ('orbit', 'turntable'):
        shifts = PIVOT - rigid.exp(turns) @ PIVOT
    return rigid.make(rigid.exp(turns), shifts)


def jitter(poses, rng, metres, degrees):
    return rigid.perturb(poses, rng.normal(size=(len(poses), 6)) * np.repeat([metres, np.radians(degrees)], 3))


def observe(relative, rng=None, robot_noise=(0, 0), camera_noise=(0, 0), mount=MOUNT, scale=SCALE):
    """base_from_effector and world_from_camera; noise is (metres, degrees) per axis."""
    robot = START @ relative
    camera = WORLD @ robot @ mount
    if rng is not None:
        robot, camera = jitter(robot, rng, *robot_noise), jitter(camera, rng, *camera_noise)
    return robot, rigid.scaled(camera, 1 / scale)


def determined_error(solution, truth=MOUNT):
    """The error (6,) with its free components removed."""
    step, free = rigid.step_between(solution.transform, truth), solution.unobservable
    parts = zip((step[:3], step[3:]), (free.translation, free.rotation), strict=True)
    return np.concatenate([part - part @ rows.T @ rows for part, rows in parts])


def sigmas_off(solution, truth=MOUNT):
    """The Mahalanobis distance to the truth."""
    step = rigid.step_between(solution.transform, truth)
    return float(np.sqrt(step @ np.linalg.solve(solution.covariance, step)))


def shape(solution):
    free = solution.unobservable
    return len(free.translation), len(free.rotation), free.scale


#: A small arm of five joints: each one's name, origin and axis.
_JOINTS = [
    ('pan', '0 0 0.06', '0 0 1'),
    ('lift', '0.03 0 0.05', '0 1 0'),
    ('elbow', '0.02 0 0.13', '0 1 0'),
    ('flex', '0.14 0 0', '0 1 0'),
    ('roll', '0.06 0 0', '1 0 0'),
]
_LINKS = ['base_link', 'a', 'b', 'c', 'd', 'tool0']
URDF = '<robot name="small">{}{}</robot>'.format(
    ''.join(f'<link name="{link}"/>' for link in _LINKS),
    ''.join(
        f'<joint name="{name}" type="continuous"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{origin}"/><axis xyz="{axis}"/></joint>'
        for (name, origin, axis), parent, child in zip(_JOINTS, _LINKS, _LINKS[1:], strict=False)
    ),
)


def arm_chain():
    return parse_urdf(URDF).chain('base_link', 'tool0')


def write_poses(path, poses, header='x,y,z,qx,qy,qz,qw', rotations=None):
    """A table of positions and quaternions, or of these other numbers for the rotations."""
    numbers = np.hstack([poses[:, :3, 3], rigid.quaternion(poses) if rotations is None else rotations])
    np.savetxt(path, numbers, delimiter=',', header=header, comments='')
    return str(path)
