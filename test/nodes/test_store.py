from dataclasses import replace

import pytest

from handeye_ros.collection.cameras import cameras_of
from handeye_ros.formats.stored.session import SessionWriter, Setup, read_session
from handeye_ros.nodes.collecting.store import LAUNCH_VARIABLE, Store
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario


@pytest.fixture(scope='module')
def views():
    return synthetic.keyframes(Scenario(), views=6, points=30)


@pytest.fixture
def home(tmp_path, monkeypatch, views):
    """A calibration's folder with four keyframes from 1970."""
    monkeypatch.setenv('ROS_HOME', str(tmp_path))
    home = tmp_path / 'handeye' / 'arm'
    SessionWriter(home / 'session', Setup.of(Settings())).sync(dict(enumerate(views[0][:4], 1)), views[1])
    return home


def sizes(home):
    return [len(read_session(path).keys) for path in (home, *home.glob('previous/session-*'))]


def store_of(resume=True, **settings):
    return Store('arm', cameras_of(Settings(**settings)), resume, print)


def later(keyframes):
    return [replace(keyframe, recording=1) for keyframe in keyframes]


def test_an_old_session_carries_on(home, views):
    store = store_of()
    added = store.add(0, later(views[0][4:]), views[1])
    assert sizes(home) == [6]
    assert 4 < store.new_from <= min(added)


@pytest.mark.parametrize('options', [{'effector_frame': 'flange'}, {'resume': False}])
def test_another_set_up_is_never_mixed_in(home, views, options):
    store = store_of(**options)
    store.add(0, views[0][4:], views[1])
    assert (sizes(home), store.warnings) == ([2, 4], [])


def test_another_camera_is_never_mixed_in(home, views):
    other = replace(views[0][4], tracks=replace(views[0][4].tracks, frame_id='other'))
    store_of().add(0, later([other]), views[1])
    assert sizes(home) == [1, 4]


def test_a_session_with_a_damaged_header_is_kept(home, views):
    (home / 'session' / 'session.json').write_text('{"form')
    store_of().add(0, views[0][4:], views[1])
    assert len(read_session(home).keys) == 2
    assert len(list(home.glob('previous/session-*/keyframes/*.npz'))) == 4


@pytest.mark.parametrize('launch, expected', [('this', [6]), ('next', [2, 4])])
def test_a_respawned_collector_keeps_the_session_whatever_resume_says(home, views, monkeypatch, launch, expected):
    (home / '.launch').write_text('this')
    monkeypatch.setenv(LAUNCH_VARIABLE, launch)
    store_of(resume=False).add(0, views[0][4:], views[1])
    assert sizes(home) == expected
    assert (home / '.launch').read_text() == launch


def test_earlier_runs_are_thinned_first_and_views_that_are_left_out_never(home, views):
    store = store_of(max_keyframes=12)
    store.leave_out(1, True)
    store.add(0, later(synthetic.keyframes(Scenario(take=1), views=10, points=30)[0]), views[1])
    saved = read_session(home)
    assert [keyframe.recording for keyframe in saved.keyframes] == [0] * 2 + [1] * 7
    assert list(saved.left_out) == [1]


def test_retracted_keyframes_leave_the_disk_and_an_earlier_run_keeps_its_own(home, views):
    store = store_of()
    store.add(0, later(views[0][:2]), views[1])
    store.retract(0, 1, {views[0][0].tracks.stamp})
    store.save()
    assert [keyframe.recording for keyframe in read_session(home).keyframes] == [0, 0, 0, 0, 1]


def test_views_keep_their_names_through_thinning_and_on_disk(home, views):
    store = store_of(max_keyframes=12)
    assert [each.label for each in store.shelves[0].keyframes.values()] == ['#1', '#2', '#3', '#4']
    added = store.add(0, later(synthetic.keyframes(Scenario(take=1), views=10, points=30)[0]), views[1])
    assert {each.label for each in added.values()} < {f'#{number}' for number in range(5, 15)}
    assert [each.label for each in read_session(home).keyframes[-len(added) :]] == [
        each.label for each in added.values()
    ]


@pytest.mark.parametrize('launch, paused', [('this', True), ('next', False)])
def test_a_pause_outlives_a_respawn_and_not_a_new_launch(home, monkeypatch, launch, paused):
    (home / '.launch').write_text('this')
    (home / '.paused').touch()
    monkeypatch.setenv(LAUNCH_VARIABLE, launch)
    assert store_of().paused == (home / '.paused').exists() == paused
