import dataclasses
import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored import codec, schema
from handeye_ros.formats.stored.session import (
    SessionWriter,
    Setup,
    camera_folder,
    home,
    is_session,
    read_session,
    set_aside,
)
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners, DepthMap, Features, JointPath, Keyframe, Rig, Tracks

FORMAT_1 = Path(__file__).parent / 'fixtures' / 'session_format_1'
SETUP = Setup('base', 'flange', 'eye_in_hand')
RIG = Rig('flange', 'optical', 'camera_link', rigid.make(np.eye(3), [0.0, 0.015, 0.0]))


def keyframe(number):
    """A keyframe with every field in use, made of numbers that no library version changes."""
    pixels = np.arange(6, dtype=np.float32).reshape(3, 2) + number
    tracks = Tracks(
        stamp=1_700_000_000.123456 + number,
        lens=Lens(640, 480, 500.0, 501.0, 320.0, 240.0, 'equidistant', (0.1, 0.0, 0.0, 0.01)),
        ids=np.array([7, 8, 2**62], np.int64),
        pixels=pixels,
        features=Features(pixels, np.ones(3, np.float32), np.zeros(3, np.float32), np.full((3, 128), 9, np.uint8)),
        corners=Corners(np.arange(3, dtype=np.int64), pixels, np.eye(3), symmetry=2),
        video=True,
        preview=b'\xff\xd8\x00',
        frame_id='optical',
        label='Übersicht',
    )
    pose = rigid.make(np.eye(3), [number, 0.5, 0.25])
    return Keyframe(tracks, pose, np.array([-0.5, 0.5]), np.stack([pose, pose]), camera_from_marker=np.eye(4))


def assert_same(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    else:
        np.testing.assert_array_equal(a, b)
        assert getattr(a, 'dtype', None) == getattr(b, 'dtype', None)


def write(folder, count=3):
    writer = SessionWriter(folder, SETUP)
    writer.sync({1000 + number: keyframe(number) for number in range(count)}, RIG)
    return writer


def repacked(data, change):
    """The archive with change(name, bytes) applied to each member, under valid checksums."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(buffer, 'w') as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return buffer.getvalue()


def test_a_record_comes_back_exactly():
    assert_same(codec.decode(Keyframe, codec.encode(keyframe(1))), keyframe(1))


def test_empty_arrays_come_back():
    tracks = Tracks(0.0, keyframe(0).tracks.lens, np.zeros(0, np.int64), np.zeros((0, 2), np.float32))
    assert_same(codec.decode(Tracks, codec.encode(tracks)), tracks)


def test_numpy_alone_reads_a_record():
    archive = np.load(io.BytesIO(codec.encode(keyframe(2))))
    assert archive['base_from_effector'][0, 3] == 2
    assert json.loads(archive['record.json'])['fields']['tracks']['lens']['fx'] == 500


def test_fields_may_come_and_go():
    def rename(name, data):
        return data.replace(b'"attached_to"', b'"from_the_future"')

    assert_same(codec.decode(Rig, repacked(codec.encode(RIG), rename)), RIG)


def test_a_pickled_array_is_refused():
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object))
    data = repacked(codec.encode(RIG), lambda name, data: pickled.getvalue() if name.endswith('.npy') else data)
    with pytest.raises(HandEyeError, match='damaged'):
        codec.decode(Rig, data)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.binary(max_size=8), st.integers(0, 8), st.sampled_from(['', '.json', '.npy']))
def test_any_damage_gives_a_record_or_a_clear_error(place, inserted, removed, member):
    def damage(name, data):
        at = place % len(data)
        return data[:at] + inserted + data[at + removed :] if name.endswith(member) else data

    data = codec.encode(keyframe(0))
    try:
        assert isinstance(schema.read('Keyframe', repacked(data, damage) if member else damage('', data)), Keyframe)
    except HandEyeError as error:
        assert ': ' in str(error)


def test_format_1_stays_readable():
    session = read_session(FORMAT_1)
    assert (session.setup, session.keys, session.warnings) == (SETUP, [1000, 1001], [])
    assert_same(session.rig, RIG)
    assert_same(session.keyframes[1], keyframe(1))


def with_joints_and_depth(number):
    joints = JointPath(('pan', 'lift'), np.array([-0.5, 0.0, 0.5]), np.arange(6.0).reshape(3, 2))
    depth = DepthMap(0.03125, np.array([[0.5, np.nan]], np.float32))
    plain = keyframe(number)
    tracks = dataclasses.replace(
        plain.tracks, other_lens=Lens(640, 480, 1.0, 2.0, 3.0, 4.0, calibrated=False), baseline=0.0625
    )
    return dataclasses.replace(plain, tracks=tracks, clock_shift=-37.0, recording=2, joints=joints, depth=depth)


def write_cell(folder):
    rig = dataclasses.replace(RIG, robot_description='<robot/>', parent_from_holder=np.eye(4), assumption='So.')
    SessionWriter(folder, SETUP, source='/wrist').sync({1000: with_joints_and_depth(0)}, rig)
    fixed = dataclasses.replace(SETUP, mount='eye_to_hand')
    SessionWriter(camera_folder(folder, 1), fixed, source='/top').sync({1001: keyframe(1)}, RIG)
    return rig


def test_a_cell_with_joints_and_depth_is_written_as_its_fixture_is_read(tmp_path):
    rig = write_cell(tmp_path)
    for session in map(read_session, (tmp_path, FORMAT_1.with_name('session_format_1_cell'))):
        assert_same(session.keyframes[0], with_joints_and_depth(0))
        assert_same(session.rig, rig)
        (other,) = session.others
        assert (session.source, other.source, other.setup.mount, other.keys) == (
            '/wrist',
            '/top',
            'eye_to_hand',
            [1001],
        )


def test_the_schema_stores_every_field_of_the_records():
    groups = list(schema.RECORDS.values())
    for group in groups:
        assert {key.attribute for key in group.keys} == {field.name for field in dataclasses.fields(group.make)}
        groups += [key.content for key in group.keys if isinstance(key.content, schema.Group)]


def test_a_newer_format_asks_for_an_update(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / 'session')
    (folder / 'session.json').write_text('{"format": 2}')
    with pytest.raises(HandEyeError, match='update handeye_ros'):
        read_session(folder)


def test_a_session_is_found_from_the_folder_above(tmp_path):
    assert not is_session(tmp_path)
    writer = write(tmp_path / 'session')
    assert is_session(tmp_path)
    assert read_session(tmp_path).id == writer.id


def test_a_session_whose_last_write_was_cut_short_opens(tmp_path):
    write(tmp_path)
    last = tmp_path / 'keyframes' / '1002.npz'
    (last.parent / '.1003.npz.0a.tmp').write_bytes(last.read_bytes()[:100])
    for cut in (last, tmp_path / 'rig.npz'):
        cut.write_bytes(cut.read_bytes()[:-40])
    session = read_session(tmp_path)
    assert session.keys == [1000, 1001]
    assert (session.rig.parent_frame, session.rig.root_frame) == ('flange', 'optical')
    assert ['1002.npz' in session.warnings[0].text, 'rig.npz' in session.warnings[1].text] == [True, True]


def test_a_keyframe_of_the_wrong_shape_is_left_out(tmp_path):
    write(tmp_path)
    bad = dataclasses.replace(keyframe(0), base_from_effector=np.full((4, 4), np.nan))
    (tmp_path / 'keyframes' / '1000.npz').write_bytes(codec.encode(bad))
    assert read_session(tmp_path).keys == [1001, 1002]


def test_thinned_keyframes_leave_the_disk(tmp_path):
    write(tmp_path).sync({1001: keyframe(1), 1005: keyframe(5)}, RIG)
    assert read_session(tmp_path).keys == [1001, 1005]


def test_writing_catches_up_after_an_error(tmp_path):
    obstacle = tmp_path / 'keyframes'
    obstacle.touch()
    writer = SessionWriter(tmp_path, SETUP)
    with pytest.raises(HandEyeError, match='cannot be written'):
        writer.sync({1: keyframe(1)}, RIG)
    obstacle.unlink()
    writer.sync({1: keyframe(1), 2: keyframe(2)}, RIG)
    assert read_session(tmp_path).keys == [1, 2]


def test_sessions_set_aside_in_one_second_both_survive(tmp_path):
    places = []
    for count in (1, 2):
        write(tmp_path / 'session', count)
        places.append(set_aside(tmp_path / 'session'))
    assert [len(read_session(place).keyframes) for place in places] == [1, 2]
    assert set_aside(tmp_path / 'session') is None


@pytest.mark.parametrize('name', ['', '..', '../x', '/etc', 'a/b', '.hidden', 'a\n', 'x' * 101])
def test_a_name_cannot_escape_its_folder(name):
    with pytest.raises(HandEyeError, match='name is'):
        home(name)
