from dataclasses import replace

import pytest

from handeye_ros.formats.stored.session import SessionWriter, Setup, read_session
from handeye_ros.nodes.store import Store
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


def test_an_old_session_carries_on_with_a_warning(home, views):
    store = Store('arm', Settings(), True, print)
    store.add(views[0][4:], views[1])
    assert sizes(home) == [6]
    assert ['call reset' in warning for warning in store.warnings] == [True]


@pytest.mark.parametrize('settings, resume', [(Settings(effector_frame='flange'), True), (Settings(), False)])
def test_another_set_up_is_never_mixed_in(home, views, settings, resume):
    store = Store('arm', settings, resume, print)
    store.add(views[0][4:], views[1])
    assert (sizes(home), store.warnings) == ([2, 4], [])


def test_another_camera_is_never_mixed_in(home, views):
    other = replace(views[0][4], tracks=replace(views[0][4].tracks, frame_id='other'))
    Store('arm', Settings(), True, print).add([other], views[1])
    assert sizes(home) == [1, 4]


def test_a_session_with_a_damaged_header_is_kept(home, views):
    (home / 'session' / 'session.json').write_text('{"form')
    Store('arm', Settings(), True, print).add(views[0][4:], views[1])
    assert len(read_session(home).keys) == 2
    assert len(list(home.glob('previous/session-*/keyframes/*.npz'))) == 4
