"""Slow, close video: the plain tracker's long steps, and tracking with the robot's help."""

import cv2
import numpy as np
import pytest
from test_tracking_tracker import LENS, frames_of, look, run, shifts

from handeye_ros.model import rigid
from handeye_ros.offline import calibrating, second_reading
from handeye_ros.settings import Settings
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking.guide import Guide
from handeye_ros.tracking.tracker import Tracker

PERIOD, DISTANCE = 0.2, 0.4
#: Pixels along the wall: a gentle start, then leaps that no flow follows, away and back.
LEAPS = np.array([0.0, 6, 14, 24, 36, 150, 40, 160, 500, 900, 20, 30])


def with_fingers(image):
    image[190:] = look(0.0, seed=1)[190:]
    return image


def guided(places, error=0.0):
    """The camera slides along the wall, and the guide is off by a share of that."""

    def links_at(stamp):
        return rigid.make(np.eye(3), [[(1 + error) * places[round(stamp / PERIOD)] * DISTANCE / LENS.fx, 0.0, 0.0]])

    tracker = Tracker(Settings())
    tracker.guide_by(Guide(LENS, links_at))
    return tracker, run(frames_of((with_fingers(look(x)) for x in places), PERIOD), tracker)


def test_video_at_5_hz_stays_video_when_it_speeds_up():
    places = np.cumsum([0, 4, 8, 30, -25, 32, -28, 30, 5])
    views = run(frames_of((with_fingers(look(x)) for x in places), PERIOD))
    assert len(views) >= 8 and all(tracks.video for tracks in views[1:])
    assert (np.abs(shifts(views[0], views[-1]) - (-places[-1], 0)).max(axis=1) < 0.3).sum() > 80


def test_faint_marks_on_a_plain_table_are_followed():
    marks = np.zeros((240, 500), np.float32)
    marks[tuple(np.random.default_rng(0).integers(0, [240, 500], (120, 2)).T)] = 130.0
    table = 200 - cv2.GaussianBlur(marks, (0, 0), 1.5)
    table[:, ::125] = 100.0  # seams, without which the image counts as blank
    views = run(frames_of((table[:, x : x + 320] for x in range(0, 60, 2)), noise=0.3))
    assert (np.abs(shifts(views[0], views[-1])[:, 1]) < 0.3).sum() > 30


@pytest.mark.parametrize('error', [0.0, 0.03])
def test_a_guide_finds_points_again_after_leaps_and_the_image_places_them(error):
    _, views = guided(LEAPS, error)
    for view in (views[5], views[10]):
        moved = shifts(views[0], view)
        on_wall = moved[np.abs(moved[:, 0]) > 3]
        assert len(on_wall) > 80
        assert np.median(np.abs(on_wall - (-LEAPS[round(view.stamp / PERIOD)], 0)), axis=0).max() < 0.05


def test_points_on_the_fingers_are_kept_apart():
    tracker, views = guided(LEAPS[:5])
    riding, rows = np.isin(views[-1].ids, tracker.riding()), views[-1].pixels[:, 1]
    followed = np.isin(views[-1].ids, views[-2].ids)
    assert riding[followed & (rows > 200)].all() and riding.sum() > 20
    assert not riding[rows < 180].any()


def test_a_wrong_guide_invents_no_points():
    _, views = guided(LEAPS, error=-2.0)
    for view in views[1:]:
        moved = shifts(views[0], view)[:, 0]
        assert (np.minimum(np.abs(moved), np.abs(moved + LEAPS[round(view.stamp / PERIOD)])) > 1).sum() <= 3


def test_a_recording_is_read_twice_only_if_its_tracks_are_poor(tmp_path, monkeypatch):
    coarse = {'width': 320, 'height': 192, 'stretch': 16 / 15, 'rate': 5.0, 'field_of_view': 82, 'intrinsics': 'none'}
    scenario = Scenario(motion='pick_place', gripper=True, plain_table=True, duration=10, jpeg=75, **coarse)
    write_bag(scenario, bag := tmp_path / 'bag')

    def calibrated():
        ends = []
        settings = Settings(tolerance_mm=0.01)
        result, (evidence,) = calibrating.run(bag, settings, progress=lambda done, total: ends.append(done == total))
        error = rigid.difference(result.transform, Simulator(scenario).truth)
        assert error[0] < result.verdict.translation_bound and error[1] < result.verdict.rotation_bound
        return sum(ends), len(evidence.observations.view)

    once = calibrated()
    monkeypatch.setattr(second_reading, '_WELL_EXPLAINED', 1.0)  # rendered tracks are too good
    twice = calibrated()
    assert (once[0], twice[0]) == (1, 2) and twice[1] > 1.2 * once[1]
