import json
import shutil
import sqlite3
from contextlib import closing

import cv2
import numpy as np
import pytest
from bag_writing import START, Messages, arm_pose, picture
from rosbags.highlevel import AnyReader

from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.bag.reader import Bag
from handeye_ros.formats.inputs import open_recording
from handeye_ros.formats.inspection import inspect
from handeye_ros.model import rigid
from handeye_ros.model.tree import TransformTree
from handeye_ros.settings import Settings

KINDS = [
    ('sqlite3', None),
    ('sqlite3', 'FILE'),
    ('sqlite3', 'MESSAGE'),
    ('mcap', None),
    ('mcap', 'FILE'),
    ('mcap', 'STORAGE'),
    ('ros1', None),
    ('ros1', 'BZ2'),
    ('ros1', 'LZ4'),
]


def read(path, **settings):
    """The closed recording, its frames, and a tree with its transforms."""
    with closing(open_recording(path, Settings(**settings), settings)) as recording:
        recording.require_usable()
        frames, tree = [shot.load() for shot in recording.shots()], TransformTree()
        for transform in recording.transforms():
            tree.add(*transform)
    return recording, frames, tree


def whole_bag(tmp_path, storage, compression, count=20):
    return Messages(storage == 'ros1').arm(count / 10).camera(count).write(tmp_path / 'run.bag', storage, compression)


def data_file(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.name != 'metadata.yaml')


def assert_first_pictures(frames):
    for index, frame in enumerate(frames):
        assert np.array_equal(frame.image, picture(index))
        assert frame.stamp == pytest.approx(START + 0.1 * index, abs=1e-6)


@pytest.mark.parametrize(('storage', 'compression'), KINDS)
def test_every_container_gives_the_same_images_and_poses(tmp_path, storage, compression):
    path = whole_bag(tmp_path, storage, compression)
    for given in (path, data_file(path)):
        recording, frames, tree = read(given)
        assert (len(frames), recording.warnings) == (20, [])
        assert_first_pictures(frames)
        assert (frames[0].lens.fx, frames[0].lens.distortion[0], frames[0].frame_id) == (50, 0.1, 'optical')
        assert np.allclose(tree.lookup('base_link', 'tool0', START + 1), arm_pose(1), atol=1e-6)
    if path.is_dir():
        (path / 'metadata.yaml').unlink()
    assert len(read(path)[1]) == 20


@pytest.mark.parametrize(('storage', 'compression'), KINDS)
@pytest.mark.parametrize('zeros', [False, True])
def test_a_bag_cut_short_gives_what_is_readable_and_warns(tmp_path, storage, compression, zeros):
    path = whole_bag(tmp_path, storage, compression, count=150)
    data = data_file(path).read_bytes()
    kept = len(data) * 3 // 4
    data_file(path).write_bytes(data[:kept] + bytes(len(data) - kept) * zeros)
    recording, frames, _ = read(path)
    assert 50 < len(frames) < 150
    assert_first_pictures(frames[:-1])
    assert any('cut short' in warning.text for warning in recording.warnings)


def test_large_images_are_recovered_from_the_overflow_pages_of_a_cut_database(tmp_path):
    messages = Messages()
    images = [np.random.default_rng(seed).integers(0, 256, (101 + seed, 173), dtype=np.uint8) for seed in range(30)]
    for index, image in enumerate(images):
        messages.image(index, image)
    file = data_file(messages.write(tmp_path / 'run'))
    file.write_bytes(file.read_bytes()[:-100_001])
    with closing(Bag(file, [file])) as bag:
        payloads = [data for _, _, fetch in bag.entries() if (data := fetch())]
    assert len(payloads) >= 22
    assert all(data.endswith(image.tobytes()) for data, image in zip(payloads, images, strict=False))


def test_messages_left_in_a_write_ahead_log_are_read(tmp_path):
    file = data_file(whole_bag(tmp_path, 'sqlite3', None))
    with closing(sqlite3.connect(file)) as database:
        rows = database.execute('SELECT * FROM messages WHERE id > 60').fetchall()
        database.executescript('DELETE FROM messages WHERE id > 60; PRAGMA journal_mode=WAL;')
        database.executemany('INSERT INTO messages VALUES (?, ?, ?, ?)', rows)
        database.commit()
        shutil.copytree(file.parent, tmp_path / 'after_power_loss')
    assert len(read(tmp_path / 'after_power_loss')[1]) == 20


def test_a_split_bag_is_read_in_natural_order_and_a_missing_part_is_named(tmp_path):
    folder = tmp_path / 'split'
    folder.mkdir()
    for part in range(12):
        messages = (Messages().arm(12) if part == 0 else Messages()).camera(2, start=part)
        data_file(messages.write(tmp_path / str(part), 'mcap')).rename(folder / f'split_{part}.mcap')
    paths = {'relative_file_paths': [f'split_{part}.mcap' for part in range(13)]}
    (folder / 'metadata.yaml').write_text(json.dumps({'rosbag2_bagfile_information': paths}))
    recording, frames, _ = read(folder)
    assert len(frames) == 24
    assert np.all(np.diff([frame.stamp for frame in frames]) > 0)
    assert ['split_12.mcap is missing' in warning.text for warning in recording.warnings] == [True]


@pytest.mark.parametrize(('child', 'effector'), [(None, 'tool0'), ('flange', 'flange')])
def test_poses_come_from_a_pose_or_odometry_topic(tmp_path, child, effector):
    messages = Messages().camera()
    for time in np.arange(0, 2, 0.05):
        messages.pose(time, '/arm/pose', arm_pose(time), child)
    recording, _, tree = read(messages.write(tmp_path / 'run'))
    assert (recording.settings.base_frame, recording.settings.effector_frame) == ('world', effector)
    assert np.allclose(tree.lookup('world', effector, START + 1), arm_pose(1), atol=1e-6)


def test_poses_and_intrinsics_can_come_from_files(tmp_path):
    messages = Messages()
    messages.image(0.5, picture(0))
    rows = [[START + time, *arm_pose(time)[:3, 3], *rigid.quaternion(arm_pose(time))] for time in (0, 1, 2)]
    np.savetxt(tmp_path / 'poses.txt', rows)
    (tmp_path / 'lens.yaml').write_text('{fx: 70, fy: 70, cx: 32, cy: 24}')
    files = {'poses': str(tmp_path / 'poses.txt'), 'camera_info': str(tmp_path / 'lens.yaml')}
    _, frames, tree = read(messages.write(tmp_path / 'run'), **files)
    assert frames[0].lens.fx == 70
    assert np.allclose(tree.lookup('base_link', 'tool0', START + 1), arm_pose(1))


def test_several_cameras_are_listed_and_each_gets_its_own_camera_info(tmp_path):
    messages = Messages().arm().camera(namespace='/left')
    messages.image(0, picture(0), '/right/image_rect')
    messages.info(0, 80.0, '/right/camera_info')
    path = messages.write(tmp_path / 'run')
    with pytest.raises(HandEyeError, match=r'/left/image_raw, /right/image_rect.*--image-topic'):
        read(path)
    lens = read(path, image_topic='right/image_rect')[1][0].lens
    assert (lens.fx, any(lens.distortion)) == (72, False)
    with pytest.raises(HandEyeError, match=r'no messages on /left/image.*choose from /left/image_raw'):
        read(path, image_topic='/left/image')


def test_a_depth_topic_and_a_compressed_twin_are_not_other_cameras(tmp_path):
    messages = Messages().arm().camera()
    messages.image(0, picture(0).astype(np.uint16), '/camera/depth/image_raw', '16UC1')
    messages.compressed(0, cv2.imencode('.png', picture(7))[1])
    path = messages.write(tmp_path / 'run')
    assert read(path)[0].settings.image_topic == '/camera/image_raw'
    assert np.array_equal(read(path, image_topic='/camera/image_raw/compressed')[1][0].image, picture(7))
    with pytest.raises(HandEyeError, match=r'/camera/depth/image_raw holds depth images \(16UC1\)'):
        read(path, image_topic='/camera/depth/image_raw')


def test_camera_info_that_is_late_or_changes_applies_from_then_on(tmp_path):
    messages = Messages().arm()
    for time, focal in ((0.05, 0.0), (0.15, 60.0), (0.25, 90.0)):
        messages.info(time, focal)
    for index in range(4):
        messages.image(0.1 * index, picture(index))
    assert [frame.lens.fx for frame in read(messages.write(tmp_path / 'run'))[1]] == [60, 60, 60, 90]


def franka(*hand_frames):
    messages = Messages().camera().arm(base='panda_link0', effector='panda_link7')
    messages.static('world', 'panda_link0')
    for frame in hand_frames:
        messages.static('panda_link7', frame)
    return messages


def test_frames_are_found_when_only_one_fits(tmp_path):
    messages = franka('panda_link8', 'panda_hand')
    messages.arm(base='panda_hand', effector='panda_leftfinger')
    messages.arm(base='optical', effector='marker')
    recording = read(messages.write(tmp_path / 'run'))[0]
    assert (recording.settings.base_frame, recording.settings.effector_frame) == ('panda_link0', 'panda_link8')
    assert 'panda_link8 in panda_link0' in recording.warnings[0].text


def test_two_arms_are_listed_unless_tf_hangs_the_camera_on_one(tmp_path):
    messages = Messages().camera().arm(effector='left_tool0').arm(effector='right_tool0')
    with pytest.raises(HandEyeError, match=r'left_tool0, right_tool0.*--effector-frame'):
        read(messages.write(tmp_path / 'loose'))
    messages.static('right_tool0', 'optical')
    assert read(messages.write(tmp_path / 'mounted'))[0].settings.effector_frame == 'right_tool0'


def test_a_frame_that_the_user_named_is_never_replaced(tmp_path):
    path = franka().write(tmp_path / 'run')
    with pytest.raises(HandEyeError, match=r"'tool0' is not in TF"):
        read(path, effector_frame='tool0', base_frame='world')
    with pytest.raises(HandEyeError, match=r'nearest .* are panda_link7'):
        read(path, effector_frame='panda_lnk7', base_frame='world')


def test_a_pose_topic_is_offered_when_what_moves_in_tf_is_no_robot(tmp_path):
    messages = Messages().camera().arm(base='optical', effector='marker')
    messages.pose(0, '/arm/pose', arm_pose(0))
    with pytest.raises(HandEyeError, match='take the poses from /arm/pose with --pose-topic'):
        read(messages.write(tmp_path / 'run'))


def test_one_frame_on_two_tf_topics_is_pointed_out(tmp_path):
    messages = Messages().camera().arm()
    messages.tf(1.0, 'base_link', 'tool0', np.eye(4), '/other/tf')
    assert '/other/tf and /tf' in read(messages.write(tmp_path / 'run'))[0].warnings[0].text


def test_a_base_that_drives_is_pointed_out(tmp_path):
    messages = Messages().camera().arm().arm(base='odom', effector='base_link')
    assert '--base-frame odom' in read(messages.write(tmp_path / 'run'))[0].warnings[0].text


@pytest.mark.parametrize(
    ('fault', 'key', 'sentence'),
    [
        ('still', 'problems', 'does not move'),
        ('clock', 'uses', 'use_sim_time'),
        ('zeros', 'uses', 'the lens is estimated'),
        ('blank', 'problems', 'blank'),
    ],
)
def test_inspect_names_what_would_stop_or_change_a_calibration(tmp_path, fault, key, sentence):
    messages = Messages()
    for index in range(10):
        messages.tf(0.1 * index, 'base_link', 'tool0', arm_pose(index * (fault != 'still')))
        messages.info(0.1 * index, 50.0 * (fault != 'zeros'))
        messages.image(0.1 * index, picture(index) * (fault != 'blank'), stamp=0.1 * index - 1e9 * (fault == 'clock'))
    findings = inspect(messages.write(tmp_path / 'run'), Settings())
    assert (sentence in str(findings[key]), len(findings['problems'])) == (True, key == 'problems')


def test_inspect_gives_topics_rates_and_frames(tmp_path, capsys):
    assert main(['inspect', str(whole_bag(tmp_path, 'mcap', None)), '--json']) == 0
    findings = json.loads(capsys.readouterr().out)
    assert [(row['topic'], row['rate']) for row in findings['topics']] == [
        ('/camera/camera_info', 10),
        ('/camera/image_raw', 10),
        ('/tf', 50),
    ]
    assert findings['frames'] == [{'frame': 'tool0', 'parent': 'base_link', 'motion': 'moves', 'rate': 50}]


@pytest.mark.parametrize(
    ('name', 'lacks'),
    [
        ('nav2_turtlebot.mcap', {'images'}),
        ('tf_example.bag', {'images'}),
        ('images.bag', {'poses'}),
        ('split_mcap', {'images', 'poses'}),
    ],
)
def test_real_bags_open_whole_and_say_what_they_lack(shared, capsys, name, lacks):
    path = shared / 'data' / 'bags' / name
    for command in ('inspect', 'calibrate'):
        assert main([command, str(path)]) == 1
        text = ''.join(capsys.readouterr())
        assert {what for what in ('images', 'CameraInfo', 'poses') if f' no {what}' in text} == lacks
    assert text.count('\n') == 1
    if name != 'images.bag':  # which rosbags takes for a ROS 1 file
        with AnyReader([path]) as reader:
            expected = {f'/{topic.lstrip("/")}': info.msgcount for topic, info in reader.topics.items()}
        assert {row['topic']: row['messages'] for row in inspect(path, Settings())['topics']} == expected
