"""A solve that starts before it is asked for serves only the very same call."""

import time
from dataclasses import replace
from threading import Event

import pytest

from handeye_ros.model import progress
from handeye_ros.nodes.calibrating import head_start
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario

CAMERA = synthetic.cameras(Scenario(), views=5, points=20)[0]


@pytest.fixture(autouse=True)
def no_pause(monkeypatch):
    monkeypatch.setattr(head_start, 'PAUSE', 0.0)


def started(solve):
    ahead = head_start.HeadStart(solve)
    ahead.offer([CAMERA], Settings())
    assert ahead.take([CAMERA], Settings()) is None  # the views have only just changed
    ahead.offer([CAMERA], Settings())
    return ahead


def test_the_same_call_gets_the_answer_even_with_a_copy_of_the_rig():
    ahead = started(lambda cameras, settings: len(cameras[0].keyframes))
    assert ahead.take([replace(CAMERA, rig=replace(CAMERA.rig))], Settings()).wait() == 5


@pytest.mark.parametrize(
    ('camera', 'settings'),
    [
        (replace(CAMERA, keyframes=CAMERA.keyframes[1:]), Settings()),
        (replace(CAMERA, rig=replace(CAMERA.rig, attached_to='tool0')), Settings()),
        (CAMERA, Settings(tolerance_mm=1.0)),
    ],
)
def test_any_other_call_stops_the_solve(camera, settings):
    stopped = Event()

    def solve(*_):
        try:
            for _ in range(6000):
                progress.checkpoint()
                time.sleep(0.01)
        except progress.Cancelled:
            stopped.set()

    assert started(solve).take([camera], settings) is None
    assert stopped.wait(60)
