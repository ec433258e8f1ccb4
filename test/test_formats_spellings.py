"""Random poses and intrinsics, written with every mix of names, layouts and containers, are read back."""

import io
import json
import os
import random
import re

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.intrinsics import read_camera_info
from handeye_ros.formats.poses.files import read_poses, read_sides
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.settings import Settings
from handeye_ros.settings.source import EULER_FORMATS

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')

TRIALS = int(os.environ.get('HANDEYE_FUZZ_TRIALS', 300)) // 10


def random_poses(chance, count):
    generator = np.random.default_rng(chance.randrange(1 << 30))
    return rigid.make(rigid.exp(generator.normal(size=(count, 3))), generator.uniform(0.2, 0.9, (count, 3)))


def pose_spelling(chance):
    """A function from a pose to its named parts, and the settings that those names need."""
    position = chance.choice(['position', 'translation', 'Translation', 'tvec', 't', 'pos', 'xyz'])
    whole = chance.choice(['pose', 'T', 'transform', 'tcp_pose', 'H', 'T_base_ee'])
    rotation = chance.choice(['rotation', 'Rotation', 'R', 'rot', 'orientation'])
    euler, degrees, keyed = chance.choice(EULER_FORMATS), chance.random() < 0.5, chance.random() < 0.3
    unit, factor = chance.choice([('m', 1), ('mm', 1000)])

    def axes(values, names='xyz'):
        return dict(zip(names, values, strict=True)) if keyed else values

    def turn(pose):
        return Rotation.from_matrix(pose[:3, :3].copy())

    def apart(name, values):
        return lambda pose: {position: axes(pose[:3, 3]), name: values(pose)}

    def flat(names, values):
        return lambda pose: dict(zip(['x', 'y', 'z', *names.split()], [*pose[:3, 3], *values(pose)], strict=True))

    def angles(pose):
        return turn(pose).as_euler(euler[6:], degrees)

    write, pose_format = chance.choice(
        [
            (lambda pose: {whole: pose}, 'auto'),
            (lambda pose: {whole: pose[:3]}, 'auto'),
            (lambda pose: {whole: pose.ravel()}, 'auto'),
            (lambda pose: {whole: np.r_[pose[:3, 3], turn(pose).as_rotvec()]}, 'rotvec'),
            (lambda pose: {whole: np.r_[pose[:3, 3], angles(pose)][:, None]}, euler),
            (lambda pose: {whole: np.r_[pose[:3, 3], np.roll(turn(pose).as_quat(), 1)]}, 'wxyz'),
            (apart(rotation, lambda pose: pose[:3, :3]), 'auto'),
            (apart(rotation, lambda pose: axes(turn(pose).as_quat(), 'xyzw')), 'xyzw'),
            (apart(rotation, lambda pose: axes(angles(pose))), euler),
            (apart('quat_wxyz', lambda pose: np.roll(turn(pose).as_quat(), 1)), 'auto'),
            (apart('rvec', lambda pose: turn(pose).as_rotvec()[:, None]), 'auto'),
            (apart('rpy_deg', lambda pose: turn(pose).as_euler('xyz', True)), 'auto'),
            (flat('qx qy qz qw', lambda pose: turn(pose).as_quat()), 'auto'),
            (flat('Rx Ry Rz', lambda pose: turn(pose).as_rotvec()), 'ur'),
            (flat('a b c', angles), euler),
        ]
    )

    def parts(pose):
        written = write(rigid.make(pose[:3, :3], factor * pose[:3, 3]))
        return dict(reversed(written.items())) if degrees and len(written) == 2 else written

    angle_unit = 'deg' if pose_format == euler and degrees else 'auto'
    settings = {'pose_format': pose_format, 'length_unit': unit, 'angle_unit': angle_unit}
    return parts, Settings(**settings, camera_pose_format=pose_format, camera_length_unit=unit)


def plain(node):
    if isinstance(node, dict):
        return {key: plain(value) for key, value in node.items()}
    return [plain(value) for value in node] if isinstance(node, list) else np.asarray(node).tolist()


def flattened(node, path=''):
    if not isinstance(node, dict):
        return {path: node}
    return {k: v for key, value in node.items() for k, v in flattened(value, f'{path}_{key}'.lstrip('_')).items()}


def as_npz(node, _):
    file = io.BytesIO()
    np.savez_compressed(file, **flattened(node))
    return file.getvalue()


def as_opencv(suffix):
    def write(node, _):
        storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
        for key, value in flattened(node).items():
            storage.write(key, np.atleast_2d(value).astype(float) if np.ndim(value) else value)
        return storage.releaseAndGetString()

    return write


def as_text(node, chance):
    """As people print: each value after its label, on its line or below it."""
    mark = chance.choice([': ', ':\n', ' = '])
    show = chance.choice(
        [
            lambda value: str(value.tolist()),
            lambda value: np.array2string(value, precision=12, max_line_width=60),
            lambda value: '\n'.join(' '.join(map(repr, row)) for row in np.atleast_2d(value).tolist()),
            lambda value: '[' + ' ;\n'.join(', '.join(map(repr, row)) for row in np.atleast_2d(value).tolist()) + '];',
        ]
    )

    def lines(node):
        for key, value in node.items():
            if isinstance(value, dict):
                yield f'{key}:'
                yield from lines(value)
            else:
                yield f'{key}{mark}{show(np.asarray(value))}' if np.ndim(value) else f'{key}: {value}'

    return '\n'.join(lines(node)) + '\n'


CONTAINERS = {
    '.yaml': lambda node, chance: yaml.safe_dump(
        plain(node), default_flow_style=chance.choice([None, False]), sort_keys=False
    ),
    '.json': lambda node, _: json.dumps(plain(node)),
    '.yml': as_opencv('.yml'),
    '.xml': as_opencv('.xml'),
    '.npz': as_npz,
    '.txt': as_text,
}


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_records(folder, records, suffix, chance):
    """A file or a folder with these records, in one of the layouts that the container allows."""
    write, style = CONTAINERS[suffix], chance.random()
    layouts = [
        'files',
        'numbered',
        *{'.yaml': ['list', 'columns'], '.json': ['list'], '.npz': ['columns']}.get(suffix, []),
    ]
    layout = chance.choice(layouts + ['log', 'table'] * (suffix == '.txt'))
    folder.mkdir()
    if layout == 'files':
        for index, record in enumerate(records):
            save(folder / f'pose_{index}{suffix}', write(record, random.Random(style)))
        return folder
    if layout == 'log':
        heading = chance.choice(['{}:', 'Pose {}', '--- Sample #{} ---', '', '[INFO] [17000000{}.25] [logger]: saved'])
        blocks = [f'{heading.format(n)}\n{write(record, random.Random(style))}' for n, record in enumerate(records)]
        return save(folder / 'log.txt', chance.choice(['', 'Recorded in cell 4 on 2024-03-01\n']) + '\n'.join(blocks))
    if layout == 'table':
        rows = [
            {
                f'{key}_{at}' if np.size(value) > 1 else key: cell
                for key, value in flattened(record).items()
                for at, cell in enumerate(np.ravel(value).tolist())
            }
            for record in records
        ]
        lines = [','.join(rows[0]), *(','.join(map(repr, row.values())) for row in rows)]
        return save(folder / 'poses.csv', '\n'.join(lines))
    if layout == 'columns':
        node = {key: np.array([flattened(record)[key] for record in records]) for key in flattened(records[0])}
    else:
        node = (
            {'count': len(records), 'samples': records}
            if layout == 'list'
            else {f'view{n}': record for n, record in enumerate(records)}
        )
    return save(folder / f'poses{suffix}', write(node, chance))


def spoiled_copies(path, chance):
    """Cuts the file off, or overwrites a few of its bytes."""
    file = chance.choice(sorted(path.iterdir())) if path.is_dir() else path
    data = file.read_bytes()
    for _ in range(2):
        at = chance.randrange(len(data))
        yield save(file, data[:at] + chance.choice([b'', chance.randbytes(2) + data[at + 2 :]]))


def assert_read_or_one_sentence(read):
    try:
        assert np.isfinite(read()).all()
    except HandEyeError as error:
        assert re.fullmatch(r'.{20,700}\.', str(error))


@pytest.mark.parametrize('suffix', CONTAINERS)
def test_poses(tmp_path, suffix):
    for trial in range(TRIALS):
        chance = random.Random(f'{suffix}{trial}')
        poses = random_poses(chance, chance.choice([5, 6, 7, 8, 9, 12, 16]))
        parts, settings = pose_spelling(chance)
        path = write_records(tmp_path / str(trial), [parts(pose) for pose in poses], suffix, chance)
        assert np.allclose(read_poses(path, settings).poses, poses, atol=1e-8), path
        for _ in spoiled_copies(path, chance):
            assert_read_or_one_sentence(lambda: read_poses(path, settings).poses)  # noqa: B023


@pytest.mark.parametrize('suffix', CONTAINERS)
def test_both_sides_in_one_file(tmp_path, suffix):
    names = [('robot', 'camera', None), ('gripper2base', 'target2cam', True), ('flange', 'marker', True)]
    for trial in range(TRIALS // 2):
        chance = random.Random(f'sides{suffix}{trial}')
        robot, camera = random_poses(chance, 8), random_poses(chance, 8)
        (parts, settings), (first, second, of_target) = pose_spelling(chance), chance.choice(names)
        records = [
            dict([(first, parts(a)), (second, parts(b))][:: (-1) ** trial]) for a, b in zip(robot, camera, strict=True)
        ]
        path = write_records(tmp_path / str(trial), records, suffix, chance)
        sides = read_sides(path, settings)
        assert np.allclose(sides.robot.poses, robot, atol=1e-8), path
        assert np.allclose(sides.camera.poses, camera, atol=1e-8), path
        assert sides.target_in_camera or not of_target, path


def lens_spelling(lens, chance):
    k1, k2, p1, p2, k3 = lens.distortion
    parts = [
        [
            {chance.choice(['camera_matrix', 'K', 'mtx', 'cameraMatrix', 'intrinsic', 'M', 'Kamera']): lens.matrix},
            {'intrinsic_matrix': lens.matrix.T.ravel()},
            {'intrinsics': np.array([lens.fx, lens.fy, lens.cx, lens.cy])},
            {'fx': lens.fx, 'fy': lens.fy, 'ppx': lens.cx, 'ppy': lens.cy},
            {'px': lens.fx, 'py': lens.fy, 'u0': lens.cx, 'v0': lens.cy},
            {'fl_x': lens.fx, 'fl_y': lens.fy, 'c_x': lens.cx, 'c_y': lens.cy},
            {'CameraMatrix': {'CX': lens.cx, 'CY': lens.cy, 'FX': lens.fx, 'FY': lens.fy}},
            {'focal_length': {'x': lens.fx, 'y': lens.fy}, 'principal_point': {'x': lens.cx, 'y': lens.cy}},
            {'FocalLength': np.array([lens.fx, lens.fy]), 'PrincipalPoint': np.array([lens.cx, lens.cy])},
        ],
        [
            {chance.choice(['D', 'dist', 'distCoeffs', 'distortion_coefficients', 'kc']): np.array([lens.distortion])},
            {'model': 'distortion.inverse_brown_conrady', 'coeffs': np.array(lens.distortion)},
            {'k1': k1, 'k2': k2, 'p1': p1, 'p2': p2, 'k3': k3},
            {'Distortion': {'K1': k1, 'K2': k2, 'K3': k3, 'P1': p1, 'P2': p2}},
            {'has_dist_coeff': 1, 'dist_k0': k1, 'dist_k1': k2, 'dist_px': p1, 'dist_py': p2, 'dist_k2': k3},
            {'RadialDistortion': np.array([k1, k2, k3]), 'TangentialDistortion': np.array([p1, p2])},
            {f'd{index}': value for index, value in enumerate(lens.distortion)},
        ],
        [
            {},
            {'image_width': lens.width, 'image_height': lens.height},
            {'img_w': lens.width, 'img_h': lens.height},
            {'resolution': np.array([lens.width, lens.height])},
            {'image_shape': np.array([lens.height, lens.width, 3])},
        ],
        [{}, {'board_width': 9, 'board_height': 6, 'square_size': 0.025, 'rms': 0.21, 'per_view_errors': np.ones(5)}],
    ]
    chosen = [chance.choice(choices) for choices in parts]
    node = {key: value for part in chance.sample(chosen, 4) for key, value in part.items()}
    return chance.choice([node, {'color_camera': node}]), bool(chosen[2])


@pytest.mark.parametrize('suffix', CONTAINERS)
def test_intrinsics(tmp_path, suffix):
    for trial in range(2 * TRIALS):
        chance = random.Random(f'{suffix}{trial}')
        near = [
            round(value * chance.uniform(0.9, 1.1), 6) for value in (900, 900, 640, 360, 0.1, -0.2, 1e-3, -2e-3, 0.05)
        ]
        lens = Lens(1280, 720, *near[:4], 'plumb_bob', tuple(near[4:]))
        node, has_size = lens_spelling(lens, chance)
        path = save(tmp_path / f'lens{trial}{suffix}', CONTAINERS[suffix](node, chance))
        info = read_camera_info(path)
        assert info.lens(1280, 720, False) == lens, path
        assert (info.width, info.height) == ((1280, 720) if has_size else (0, 0)), path
        for _ in spoiled_copies(path, chance):
            assert_read_or_one_sentence(lambda: read_camera_info(path).lens(1280, 720, False).parameters)  # noqa: B023
