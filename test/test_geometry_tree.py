import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid, tree
from handeye_ros.model.tree import NotConnectedError, TooEarlyError, TooLateError, TransformTree, UnknownFrameError

IDENTITY = (0.0, 0.0, 0.0, 1.0)
SYSTEM_PYTHON = '/usr/bin/python3'


def shift(frames, parent, child, stamp, x, static=False):
    frames.add(parent, child, stamp, (x, 0.0, 0.0), IDENTITY, static)


def x_of(frames, target, source, stamp=None):
    return frames.lookup(target, source, stamp)[0, 3]


def test_chains_through_a_common_parent_and_interpolates_each_edge():
    random, frames, poses = np.random.default_rng(0), TransformTree(), {}
    for parent, child in (('world', 'a'), ('a', 'b'), ('world', 'c')):
        poses[child] = rigid.make(rigid.exp(random.normal(size=(5, 3))), random.normal(size=(5, 3)))
        for stamp, pose in enumerate(poses[child]):
            frames.add(parent, child, stamp, pose[:3, 3], rigid.quaternion(pose) * (-1) ** stamp)
    for stamp in (0.0, 0.3, 2.0, 3.99, 4.0):
        a, b, c = (rigid.interpolate(np.arange(5.0), poses[name], stamp) for name in 'abc')
        np.testing.assert_allclose(frames.lookup('c', 'b', stamp), rigid.invert(c) @ a @ b, atol=1e-12)
    assert frames.frames == ['a', 'b', 'c', 'world']
    assert (frames.parent('b'), frames.parent('world')) == ('a', None)
    np.testing.assert_array_equal(frames.lookup('b', 'b', 99.0), np.eye(4))


def test_a_half_turn_between_samples_stays_finite():
    frames = TransformTree()
    frames.add('a', 'b', 0.0, (0, 0, 0), IDENTITY)
    frames.add('a', 'b', 1.0, (0, 0, 0), (1, 0, 0, 0))
    assert rigid.angle(frames.lookup('a', 'b', 0.5)) == pytest.approx(np.pi / 2)


def test_each_failure_has_its_own_error():
    frames = TransformTree()
    with pytest.raises(UnknownFrameError, match='no TF at all'):
        frames.lookup('base_link', 'tool0', 1.0)
    for stamp in (1.0, 2.0):
        shift(frames, 'base_link', 'ur_tool0', stamp, stamp)
    shift(frames, 'camera_link', 'optical', 0.0, 1.0, static=True)
    with pytest.raises(UnknownFrameError, match='are ur_tool0, '):
        frames.lookup('base_link', 'tool0', 1.5)
    with pytest.raises(NotConnectedError, match="under 'camera_link'"):
        frames.lookup('base_link', 'optical', 1.5)
    with pytest.raises(TooEarlyError):
        frames.lookup('base_link', 'ur_tool0', 0.9)
    with pytest.raises(TooLateError):
        frames.lookup('base_link', 'ur_tool0', 2.1)
    assert x_of(frames, 'base_link', 'ur_tool0') == 2.0


def test_a_stale_edge_above_both_frames_does_not_matter():
    frames = TransformTree()
    shift(frames, 'map', 'base', 0.0, 5.0)
    shift(frames, 'base', 'tool', 50.0, 1.0)
    assert x_of(frames, 'base', 'tool', 50.0) == 1.0


def test_takes_disorder_repeats_and_slashes():
    frames = TransformTree()
    for stamp in np.random.default_rng(0).permutation(20) / 10:
        shift(frames, '/a', '/b', stamp, stamp**2)
    shift(frames, 'a', 'b', 1.0, 99.0)
    assert x_of(frames, 'a', '/b', 1.05) == pytest.approx((1.0 + 1.21) / 2)


@pytest.mark.parametrize(
    'bad',
    [
        ('a', 'b', 1.0, (np.nan, 0, 0), IDENTITY),
        ('a', 'b', 1.0, (np.inf, 0, 0), IDENTITY),
        ('a', 'b', 1.0, (0, 0, 0), (np.nan, 0, 0, 1)),
        ('a', 'b', 1.0, (0, 0, 0), (0, 0, 0, 0)),
        ('a', 'b', np.nan, (0, 0, 0), IDENTITY),
        ('a', 'a', 1.0, (0, 0, 0), IDENTITY),
        ('', 'b', 1.0, (0, 0, 0), IDENTITY),
    ],
)
def test_what_is_no_transform_is_counted_and_ignored(bad):
    frames = TransformTree()
    frames.add(*bad)
    assert (frames.rejected, frames.frames) == (1, [])


def test_a_loop_does_not_hang():
    frames = TransformTree()
    for parent, child in ('ab', 'bc', 'ca', 'xy'):
        shift(frames, parent, child, 0.0, 1.0, static=True)
    assert x_of(frames, 'a', 'b', 0.0) == 1.0
    with pytest.raises(HandEyeError):
        frames.lookup('a', 'y', 0.0)


def test_a_frame_has_the_parent_of_its_time():
    frames = TransformTree()
    shift(frames, 'world', 'table', 0.0, 10.0, static=True)
    shift(frames, 'world', 'hand', 0.0, 20.0, static=True)
    for stamp, parent in enumerate(['table', 'table', 'hand', 'hand']):
        shift(frames, parent, 'cup', stamp, 1.0)
    assert [x_of(frames, 'world', 'cup', stamp) for stamp in (0.5, 2.5)] == [11.0, 21.0]
    shift(frames, 'table', 'cup', 0.0, 2.0, static=True)
    shift(frames, 'table', 'cup', 0.0, 3.0, static=True)
    assert (frames.parent('cup'), x_of(frames, 'world', 'cup', 2.5)) == ('table', 13.0)


def test_time_jumping_back_forgets_the_future_but_one_stray_does_not():
    jumped = []
    frames = TransformTree()
    frames.before_jump.append(jumped.append)
    for stamp in range(100):
        shift(frames, 'a', 'b', stamp / 10, 1.0)
    shift(frames, 'a', 'b', 0.05, 1.0)
    shift(frames, 'a', 'b', 10.0, 1.0)
    assert not jumped
    for stamp in (0.0, 0.1, 0.2):
        shift(frames, 'a', 'b', stamp, 2.0)
    assert jumped == ['b']
    assert frames.chain('a', 'b').span == (0.0, 0.2)
    assert x_of(frames, 'a', 'b', 0.15) == 2.0


def test_history_and_frames_are_bounded():
    frames = TransformTree()
    for stamp in range(20_000):
        shift(frames, 'a', 'b', stamp / 100, 1.0)
    first, last = frames.chain('a', 'b').span
    assert tree.HISTORY <= last - first < 1.1 * tree.HISTORY
    shift(frames, 'b', 'mount', 0.0, 1.0, static=True)
    for index in range(2 * tree.MAX_FRAMES):
        shift(frames, 'a', f'object_{index}', 200.0 + index, 0.0)
        shift(frames, 'a', 'b', 200.0 + index, 1.0)
    assert len(frames.frames) <= tree.MAX_FRAMES + 1
    assert x_of(frames, 'a', 'mount') == 2.0


def recorded_transforms(path):
    highlevel = pytest.importorskip('rosbags.highlevel')
    with highlevel.AnyReader([path]) as reader:
        topics = [connection for connection in reader.connections if connection.topic in ('/tf', '/tf_static')]
        for connection, _, data in reader.messages(topics):
            for each in reader.deserialize(data, connection.msgtype).transforms:
                stamp, t, q = each.header.stamp, each.transform.translation, each.transform.rotation
                names, static = (each.header.frame_id, each.child_frame_id), connection.topic == '/tf_static'
                yield *names, stamp.sec * 10**9 + stamp.nanosec, (t.x, t.y, t.z), (q.x, q.y, q.z, q.w), static


def test_agrees_with_tf2_on_a_real_bag(shared, monkeypatch):
    probe = [SYSTEM_PYTHON, '-I', '-c', 'import genpy, tf2_py, geometry_msgs.msg']
    if not Path(SYSTEM_PYTHON).exists() or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip('the peer is missing: apt install python3-tf2 python3-geometry-msgs python3-rospy')
    monkeypatch.setattr(tree, 'HISTORY', 1e5)
    transforms, frames = list(recorded_transforms(shared / 'data/bags/nav2_turtlebot.mcap')), TransformTree()
    for parent, child, nanoseconds, *rest in transforms:
        frames.add(parent, child, nanoseconds / 1e9, *rest)
    random = np.random.default_rng(0)
    stamps = [transform[2] for transform in transforms if not transform[5]]
    moving = sorted({name for transform in transforms if not transform[5] for name in transform[:2]})
    times = [*random.integers(min(stamps) - 10**9, max(stamps) + 10**9, 1500), *random.choice(stamps, 500)]
    lookups = [(str(random.choice(moving)), str(random.choice(frames.frames)), int(time)) for time in times]
    job = json.dumps({'transforms': transforms, 'lookups': lookups})
    peer = [SYSTEM_PYTHON, '-I', Path(__file__).with_name('tf2_peer.py')]
    answers = json.loads(subprocess.run(peer, input=job, capture_output=True, text=True, check=True).stdout)
    errors = []
    for (target, source, nanoseconds), answer in zip(lookups, answers, strict=True):
        if answer is None:
            with pytest.raises((TooEarlyError, TooLateError, NotConnectedError)):
                frames.lookup(target, source, nanoseconds / 1e9)
        else:
            theirs = rigid.make(Rotation.from_quat(answer[3:]).as_matrix(), answer[:3])
            errors.append(np.abs(frames.lookup(target, source, nanoseconds / 1e9) - theirs).max())
    print(f'{len(errors)} lookups agree with tf2 to {max(errors):.1e}; {len(lookups) - len(errors)} fail in both')
    assert len(errors) > 1500
    assert max(errors) < 1e-9
