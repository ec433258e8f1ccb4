"""A video's start from the robot's path, on tracks of which most are wrong."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.initialize import sifting
from handeye_ros.initialize.search import rough, search
from handeye_ros.initialize.sfm.observations import by_link, followed
from handeye_ros.initialize.tracklets import Guess, Tracklets
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator


def recorded(views=30, **knobs):
    scenario = Scenario(duration=8.0, **knobs)
    return *synthetic.keyframes(scenario, views=views, points=70), Simulator(scenario)


def changed(keyframes, change):
    return [replace(each, tracks=replace(each.tracks, **change(at, each.tracks))) for at, each in enumerate(keyframes)]


def dragged(keyframes, first=0):
    """Two points in three lie on a cloth that is pulled about, from a view on."""
    walk = np.cumsum(np.random.default_rng(0).normal(0.0, 12.0, (len(keyframes), 2)), axis=0)
    pulls = (walk - walk[first]) * (np.arange(len(walk)) > first)[:, None]
    return changed(keyframes, lambda at, tracks: {'pixels': tracks.pixels + np.outer(tracks.ids % 3 > 0, pulls[at])})


def tracklets_of(keyframes, held=False, timed=True):
    return Tracklets.of(keyframes, followed(keyframes, keyframes[0].tracks.lens), held, timed)


def assert_near(mount, truth, mm, deg):
    assert (np.array(rigid.difference(mount, truth)) < [mm / 1e3, np.radians(deg)]).all()


@pytest.mark.parametrize('seed', range(3))
def test_mount_clock_and_a_stretched_lens_are_found_among_wrong_tracks(seed):
    keyframes, _, simulator = recorded(seed=seed, latency=0.2)
    lens, true = Lens.guess(640, 640), simulator.true_lens
    stretched = changed(dragged(keyframes), lambda _, tracks: {'lens': lens, 'pixels': tracks.pixels * [1, 4 / 3]})
    starts = search(tracklets_of(stretched))
    best = starts.guesses[0]
    assert_near(best.mount, simulator.truth, 40, 2.5)
    assert best.offsets[0] == pytest.approx(0.2, abs=0.02)
    focals = lens.focal * np.exp(best.zoom + np.array([0.5, -0.5]) * best.aspect)
    assert focals == pytest.approx([true.fx, true.fy * 4 / 3], rel=0.08)
    assert starts.margin > 4 and starts.support[0] > starts.support[1]


def test_a_fixed_camera_is_found():
    keyframes, _, simulator = recorded(mount='eye_to_hand')
    assert_near(search(tracklets_of(keyframes, held=True)).guesses[0].mount, simulator.truth, 10, 0.5)


def test_a_flipped_start_loses_where_only_the_side_of_the_points_tells():
    keyframes, _, simulator = recorded(motion='gantry')
    flipped = Guess(simulator.truth @ np.diag([-1.0, -1.0, 1.0, 1.0]), {})
    starts = search(tracklets_of(keyframes), [flipped])
    assert rigid.difference(starts.guesses[0].mount, simulator.truth)[1] < np.radians(1.0)
    assert starts.margin > 4


def test_no_start_wins_on_another_recordings_poses():
    keyframes, others = recorded()[0], recorded(take=1)[0]
    mixed = [replace(other, tracks=own.tracks) for own, other in zip(keyframes, others, strict=True)]
    assert search(tracklets_of(mixed)).margin < 3


def test_a_dozen_views_give_a_rough_mount_and_points():
    keyframes, _, simulator = recorded(views=12, flat=True)
    tracklets = tracklets_of(keyframes, timed=False)
    guess = rough(tracklets)[0]
    assert_near(guess.mount, simulator.truth, 15, 1.5)
    points, parallax = tracklets.points(guess)
    assert np.median(np.abs(points[:, 2] - np.median(points[:, 2]))[parallax > 0.05]) < 0.01


def test_only_a_restless_scene_is_sifted_and_a_point_counts_until_it_is_moved():
    keyframes, _, simulator = recorded()
    truth = Guess(simulator.truth, {})
    assert not sifting.is_restless(tracklets_of(keyframes), truth)
    moved = dragged(keyframes, first=15)
    assert sifting.is_restless(tracklets_of(moved), truth)
    still = sifting.standing(followed(moved, simulator.lens), tracklets_of(moved), truth)
    given = {(at, *pixel) for at, each in enumerate(keyframes) for pixel in each.tracks.pixels.tolist()}
    sound = np.array([(view, *pixel) in given for view, pixel in zip(still.view, still.pixels.tolist(), strict=True)])
    assert sound.mean() > 0.95
    assert (still.view <= 15).sum() > 0.8 * sum(len(each.tracks.ids) for each in keyframes[:16])


def test_points_on_the_fingers_are_kept_apart_with_no_mount():
    keyframes, _, simulator = recorded(fingers=True)
    shifts = []
    for table in by_link(keyframes, simulator.lens):
        firsts = table.pixels[np.unique(table.point, return_index=True)[1]]
        shifts.append(np.linalg.norm(table.pixels - firsts[table.point], axis=1))
    assert np.median(shifts[0]) > 20 and len(shifts[1]) > 100 and shifts[1].max() < 1


def test_a_scene_that_mostly_moves_does_not_pull_the_mount():
    keyframes, rig, simulator = recorded()
    result, _ = calibrate_keyframes(dragged(keyframes), rig, Settings())
    assert result.status == 'full', result.message
    assert_near(result.transform, simulator.truth, 2, 0.2)
