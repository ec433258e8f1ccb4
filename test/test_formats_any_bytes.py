"""Every reader answers any bytes with a result or a HandEyeError. Most inputs are good files, spoiled."""

import io
import json
import os
import random
import re
import struct
import zlib
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import test_formats_images
import test_formats_poses
import yaml
from bag_writing import Messages, arm_pose, picture
from scipy.io import savemat
from test_formats_candidates import RECORDS, TEXTS
from test_formats_cell import URDF
from test_formats_drivers import as_zstd

from handeye_ros.cli.summary import summary
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.depth import decode_message
from handeye_ros.formats.common.images import decode_compressed, decode_raw
from handeye_ros.formats.inspection import inspect
from handeye_ros.formats.intrinsics import read_camera_info
from handeye_ros.formats.poses.files import read_poses, read_sides
from handeye_ros.formats.robot.joints import read_joints
from handeye_ros.formats.stored.exports import export
from handeye_ros.formats.stored.results import from_dict, read_result, to_json, transform_to_dict
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.settings import Settings
from handeye_ros.settings.source import POSE_FORMATS

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')

TRIALS = int(os.environ.get('HANDEYE_FUZZ_TRIALS', 300))
WORDS = b'nan inf -1 0 1e308 1e999 1e-320 [] {} [[1]] null true "" , ; : - # " \n \t \0 &a *a x qw time data'.split(
    b' '
)


def spoil(data, chance):
    """Cut, overwrite, swap words or lines, or start from noise."""
    if chance.random() < 0.05:
        return chance.randbytes(chance.randrange(200))
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, way = chance.randrange(len(data) + 1), chance.randrange(6)
        parts = list(re.finditer(rb'[\w.+-]+' if way < 2 else rb'[^\n]*\n', bytes(data[:20_000])))
        if way < 3 and parts:
            start, end = chance.choice(parts).span()
            data[start:end] = chance.choice([chance.choice(WORDS), chance.choice(parts)[0], b''])
        elif way == 3:
            del data[at : at + chance.choice([1, 8, len(data)])]
        else:
            noise = chance.choice([chance.randbytes(1), chance.randbytes(4), b'\xff' * 8, bytes(8)])
            data[at : at + len(noise)] = noise
    return bytes(data)


def survives(path, seeds, check, trials=TRIALS):
    """Both outcomes must occur, or the spoiling tests nothing."""
    chance, outcomes = random.Random(0), set()
    for _ in range(trials):
        seed = chance.choice(seeds)
        path.write_bytes(spoil(seed.encode() if isinstance(seed, str) else seed, chance))
        try:
            check(path, chance)
            outcomes.add('read')
        except HandEyeError as error:
            assert '\n' not in str(error)
            assert len(str(error)) < 700
            outcomes.add('refused')
    assert outcomes == {'read', 'refused'}


def assert_rigid(poses):
    assert len(poses)
    assert np.isfinite(poses).all()
    assert np.allclose(poses[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1), np.eye(3))


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


HALCON = '# type\nf 2\n\nr 10.5 350.0 42.0\nt 0.1 0.2 0.3\n'
COLMAP = '1 1 0 0 0 0.1 0.2 0.3 1 a.png\n1.5 2.5 -1\n2 0 1 0 0 0.4 0.5 0.6 1 b.png\n\n'


@pytest.mark.parametrize(
    ('name', 'seeds'),
    [
        ('poses.csv', [text[: len(text) // 3] for text in test_formats_poses.SAVED_AS.values()]),
        ('poses.txt', [*test_formats_poses.SAVED_AS.values(), *test_formats_poses.REFUSED.values(), COLMAP, COLMAP]),
        ('poses.yaml', list(test_formats_poses.DOCUMENTS.values())),
        ('poses.log', [HALCON, HALCON, *(text[:600] for text, _ in TEXTS.values())]),
        ('level.csv', ['x,y,theta\n1,2,0.5\n2,1,0.25\n', 'X;Y;Z;R\n1;2;3;4\n2;3;4;5\n']),
        ('poses.npy', [npy(np.eye(4)), npy(test_formats_poses.POSES[:2]), npy(np.ones((2, 6), np.float32))]),
    ],
)
def test_poses(tmp_path, name, seeds):
    def check(path, chance):
        table = read_poses(path, Settings(pose_format=chance.choice(('auto',) * 20 + POSE_FORMATS)))
        assert_rigid(table.poses)
        assert table.stamps is None or np.isfinite(table.stamps).all()

    survives(tmp_path / name, seeds, check)


def test_matlab_files(tmp_path):
    """Few, since each is read by a process of its own."""
    savemat(file := io.BytesIO(), {'poses': test_formats_poses.POSES[:3].transpose(1, 2, 0)})
    seed = b'MATLAB 5.0 MAT-file'.ljust(116) + file.getvalue()[116:]
    survives(
        tmp_path / 'poses.mat', [seed], lambda path, _: assert_rigid(read_poses(path, Settings()).poses), TRIALS // 25
    )


@pytest.mark.parametrize('name', RECORDS)
def test_joint_files(tmp_path, name):
    def check(path, _):
        assert np.isfinite(read_joints(path.parent, parse_urdf(URDF), Settings()).positions).all()

    (tmp_path / f'0_{name}').write_text(RECORDS[name](0.1, 0.2))
    survives(tmp_path / f'1_{name}', [RECORDS[name](0.3, 0.4)], check, TRIALS // 3)


def test_packed_depth(tmp_path):
    def check(path, _):
        data = path.read_bytes()
        metres = decode_message(
            SimpleNamespace(data=data, format='16UC1; compressedDepth rvl' if data[:1] == b'\0' else 'zstd')
        )
        assert metres.ndim == 2

    rvl = bytes(12) + struct.pack('<4I', 3, 2, 0x128AF312, 0x18100000)
    survives(
        tmp_path / 'depth', [rvl, as_zstd(np.full((4, 6), 700, np.uint16), '16UC1', zlib.compress).tobytes()], check
    )


def test_intrinsics(tmp_path):
    def check(path, chance):
        assert np.isfinite(read_camera_info(path).lens(640, 480, chance.random() < 0.2).parameters).all()

    survives(tmp_path / 'lens.yaml', list(test_formats_images.INTRINSICS.values()), check, 3 * TRIALS)


@pytest.mark.parametrize('name', ['result.json', 'cell.calib'])
def test_results(tmp_path, name):
    data = json.loads((Path(__file__).parent / 'fixtures' / 'result_format_1.json').read_text()) | {'status': 'full'}

    def check(path, chance):
        result = read_result(path)
        assert_rigid(result.transform[None])
        assert summary(result)
        assert to_json(result)
        export(result, chance.choice(['urdf', 'launch', 'easy_handeye2', 'opencv']))

    survives(tmp_path / name, [json.dumps(data, indent=1), export(from_dict(data), 'easy_handeye2')], check)


def test_samples(tmp_path):
    poses = [arm_pose(time) for time in range(2)]
    easy = {'samples': [{'robot': transform_to_dict(p), 'tracking': transform_to_dict(rigid.invert(p))} for p in poses]}
    moveit = [{'effector_wrt_world': p.ravel().tolist(), 'object_wrt_sensor': p.ravel().tolist()} for p in poses]

    def check(path, _):
        if sides := read_sides(path, Settings(mount='eye_to_hand')):
            assert_rigid(np.concatenate([sides.robot.poses, sides.camera.poses]))

    survives(tmp_path / 'cell.samples', [yaml.safe_dump(easy), yaml.safe_dump(moveit)], check)


def test_compressed_images(tmp_path):
    def check(path, chance):
        image = decode_compressed(path.read_bytes(), chance.choice(['', 'jpeg', 'bayer_rggb8; png compressed']))
        assert (image.ndim, image.dtype) == (2, np.uint8)

    seeds = [cv2.imencode(suffix, picture(0)[:8, :8])[1].tobytes() for suffix in ('.png', '.jpg', '.bmp', '.pgm')]
    survives(tmp_path / 'image', seeds, check)


def test_raw_images(tmp_path):
    def check(path, chance):
        height, width, step = (chance.choice([0, 1, 2, 3, 8, 33, 2**32 - 1]) for _ in range(3))
        encoding = chance.choice(['mono8', 'mono16', 'rgb8', 'bgra16', 'yuv422', 'bayer_grbg8', 'bayer_rggb16', ''])
        image = decode_raw(path.read_bytes(), height, width, step, encoding, chance.random() < 0.5)
        assert (image.shape, image.dtype) == ((height, width), np.uint8)

    survives(tmp_path / 'image', [picture(0).tobytes()], check, 3 * TRIALS)


@pytest.mark.parametrize(
    ('storage', 'compression'),
    [('sqlite3', None), ('sqlite3', 'FILE'), ('mcap', None), ('mcap', 'STORAGE'), ('ros1', None), ('ros1', 'LZ4')],
)
def test_bags(tmp_path, storage, compression):
    messages = Messages(storage == 'ros1').arm(0.1)
    messages.static('link', 'optical')
    for index in range(3):
        messages.info(0.03 * index)
        messages.pose(0.03 * index, '/pose', arm_pose(index))
        messages.compressed(0.03 * index, cv2.imencode('.png', np.repeat(picture(index)[:1], 48, axis=0))[1])
    path = messages.write(tmp_path / 'good.bag', storage, compression)
    file = path if path.is_file() else next(path.glob('good*'))

    def check(path, _):
        findings = inspect(path, Settings())
        json.dumps(findings, allow_nan=False)
        if findings['problems']:
            raise HandEyeError(findings['problems'][0].replace('\n', ' '))

    survives(tmp_path / 'spoiled.bag', [file.read_bytes()], check, TRIALS // 3)
