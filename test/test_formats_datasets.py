"""LeRobot data sets as input."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from lerobot_writing import FIXED, NAMES, ROWS, WRIST, angles, images, write, write_video

from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.inputs import open_recording
from handeye_ros.settings import Settings

SERVO = {'names': [f'{name}.pos' for name in NAMES], 'robot_type': 'so101_follower'}
RANGES = np.array([2600, 2311, 4095])


def opened(root, **settings):
    recording = open_recording(root, Settings(**settings), settings)
    recording.require_usable()
    return recording


def positions(recording):
    return np.array([state.positions for state in recording.episodes()[-1].joint_states()])


def counts(radians):
    return np.round(radians * 4095 / (2 * np.pi) + RANGES / 2)


@pytest.mark.parametrize(('version', 'embedded'), [('v2.1', False), ('v3.0', False), ('v2.0', True), ('v3.0', True)])
def test_each_frame_meets_its_row_and_the_wrist_camera_is_found_by_its_motion(tmp_path, version, embedded):
    recording = opened(write(tmp_path, version, embedded=embedded, names={'motors': NAMES}))
    settings = recording.settings
    assert (settings.image_topic, settings.base_frame, settings.effector_frame) == (WRIST, 'base', 'l3')
    assert [episode.name for episode in recording.episodes()] == ['episode 1', 'episode 4']
    for number, episode in zip((1, 4), recording.episodes(), strict=True):
        frames = [shot.load() for shot in episode.shots()]
        assert [round(frame.image[8, 8] / 8) for frame in frames] == list(range(1, ROWS))
        assert {round(frame.image[8, -8] / 20) for frame in frames} == {number}
        assert [frame.stamp for frame in frames] == [state.stamp for state in episode.joint_states()]
        assert [frame.stamp for frame in frames] == [transform.stamp for transform in episode.transforms()]
        assert not episode.warnings
    assert (frames[0].label, frames[0].lens.calibrated) == ('episode 4 frame 1', False)
    assert positions(recording) == pytest.approx(angles(4)[1:], abs=1e-6)


def test_a_fixed_camera_is_the_still_one_and_another_is_named_by_its_key(tmp_path):
    assert opened(write(tmp_path), mount='eye_to_hand').settings.image_topic == FIXED
    first = opened(tmp_path, episodes='2-7')
    other = first.other_camera(replace(first.settings, image_topic='wrist', camera_frame=''))
    (episode,) = other.episodes()
    assert (episode.name, next(episode.shots()).load().frame_id) == ('episode 4', 'wrist_optical_frame')


def test_degrees_are_told_from_radians(tmp_path):
    recording = opened(write(tmp_path, stored=np.degrees))
    assert positions(recording) == pytest.approx(angles(4)[1:], abs=1e-6)
    assert 'if they are normalised' in recording.warnings[0].text  # none passes 100


@pytest.mark.parametrize('scale', [200 / RANGES, 360 / 4095], ids=['normalised', 'degrees'])
def test_a_servos_steps_show_its_unit_and_range(tmp_path, scale):
    write(tmp_path, stored=lambda radians: (counts(radians) - RANGES / 2) * scale, **SERVO)
    assert positions(opened(tmp_path)) == pytest.approx(angles(4)[1:], abs=1e-3)


def test_normalised_angles_with_no_range_are_refused_until_it_is_given(tmp_path):
    write(tmp_path, stored=lambda radians: radians * 4095 / np.pi / RANGES * 100, **SERVO)
    with pytest.raises(HandEyeError, match=r'seem normalised.*--joint-ranges FILE.*--angle-unit deg'):
        opened(tmp_path)
    motors = {name: {'range_min': 0, 'range_max': int(size)} for name, size in zip(NAMES[1:], RANGES, strict=True)}
    (tmp_path / 'arm.json').write_text(json.dumps(motors))
    assert positions(opened(tmp_path, joint_ranges='arm.json')) == pytest.approx(angles(4)[1:], abs=1e-6)


def test_counts_need_the_arms_ranges(tmp_path):
    lows = np.array([700, 1100, 0])
    write(tmp_path, stored=lambda radians: counts(radians) + lows, **SERVO)
    with pytest.raises(HandEyeError, match=r"encoder's counts.*--joint-ranges"):
        opened(tmp_path)
    spans = zip(NAMES[1:], lows.tolist(), RANGES.tolist(), strict=True)
    (tmp_path / 'arm.json').write_text(
        json.dumps({name: {'range_min': low, 'range_max': low + size} for name, low, size in spans})
    )
    assert positions(opened(tmp_path, joint_ranges='arm.json')) == pytest.approx(angles(4)[1:], abs=1e-3)


def test_degrees_of_an_arm_without_servos_under_its_makers_joint_names(tmp_path):
    write(tmp_path, stored=np.degrees, names=SERVO['names'], robot_type='maker_follower')
    (tmp_path / 'arm.urdf').write_text(
        (tmp_path / 'arm.urdf').read_text().replace('<joint name="', '<joint name="maker_')
    )
    assert positions(opened(tmp_path)) == pytest.approx(angles(4)[1:], abs=1e-6)


def test_an_index_that_names_the_table_before_an_episodes_own(tmp_path):
    parquet = pytest.importorskip('pyarrow.parquet')
    first = write(tmp_path, 'v3.0') / 'data/chunk-000/file-000.parquet'
    both = parquet.read_table(first)
    parquet.write_table(both[:ROWS], first)
    parquet.write_table(both[ROWS:], first.with_name('file-001.parquet'))
    assert positions(opened(tmp_path)) == pytest.approx(angles(4)[1:], abs=1e-6)


def test_a_chunk_may_be_called_as_in_the_later_version(tmp_path):
    write(tmp_path, video_path='videos/chunk-{chunk_index:03d}/{video_key}/episode_{episode_index:06d}.mp4')
    assert [len(list(episode.shots())) for episode in opened(tmp_path).episodes()] == [ROWS - 1] * 2


def cut(root, pattern):
    for path in root.rglob(pattern):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ('info', 'damage', 'flags', 'words'),
    [
        ({}, lambda root: cut(root, '*.mp4'), [], 'is cut off, or is not a video'),
        ({}, lambda root: cut(root, '*.parquet'), [], 'is cut off, or is not a Parquet table'),
        ({}, lambda root: cut(root, 'info.json'), [], 'cut off, or not as LeRobot writes'),
        ({}, lambda root: (root / 'arm.urdf').unlink(), [], '--urdf FILE'),
        ({}, lambda root: shutil.rmtree(root / 'videos'), [], 'copy videos/'),
        ({}, lambda root: [path.unlink() for path in root.glob(f'videos/*/{WRIST}/*')], [], '--mount eye_to_hand'),
        ({}, None, ['--episodes', '1,2'], 'no episode 2: choose among 1, 4'),
        ({}, None, ['--episodes', 'first'], 'give numbers'),
        ({}, None, ['--image-topic', 'side'], 'no camera side'),
        ({'names': None}, None, [], "has no names, and so nothing for the URDF's pan"),
        ({'codebase_version': 'v1.6'}, None, [], 'v2 and v3 are read'),
        ({'video_path': '{file_index}.mp4'}, None, [], 'has {file_index}, which v2.1 data sets do not fill in'),
        ({'video_path': '../{video_key}.mp4'}, None, [], 'leads out of the data set'),
    ],
)
def test_bad_input_gets_one_sentence(tmp_path, capsys, info, damage, flags, words):
    write(tmp_path, **info)
    if damage:
        damage(tmp_path)
    assert main(['calibrate', str(tmp_path), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_an_episode_with_half_a_video_or_none_spoils_no_other(tmp_path):
    write(tmp_path, episodes=(1, 2, 4))
    next(tmp_path.glob(f'videos/*/{WRIST}/*2.mp4')).unlink()
    path = next(tmp_path.glob(f'videos/*/{WRIST}/*4.mp4'))
    write_video(path, images(4, WRIST), movflags='faststart')
    cut(path.parent, path.name)
    recording = opened(tmp_path)
    assert recording.warnings[0].text.endswith('are left out: 2.')
    whole, half = recording.episodes()
    assert len(list(whole.shots())) == ROWS - 1 > len(list(half.shots())) > 3
    assert 'episode 4 is cut off after' in half.warnings[0].text


def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch):
    write(tmp_path)
    monkeypatch.setitem(sys.modules, 'av', None)
    with pytest.raises(HandEyeError, match=r'-m pip install.* av "?pyarrow'):
        opened(tmp_path)


def test_a_real_data_set_in_av1_is_inspected(shared, capsys):
    assert main(['inspect', str(shared / 'data' / 'episodes' / 'cr5'), '--episodes', '8,9', '--json']) == 0
    findings = json.loads(capsys.readouterr().out)
    assert [row['episode'] for row in findings['episodes']] == [8, 9]
    assert findings['uses']['joints'].endswith('radians')
    assert int(findings['cameras'][0]['image moving with the arm'].split()[0]) > 60
