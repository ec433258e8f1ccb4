"""A mount that moves is followed, and errors that need no move are not taken for one."""

import numpy as np
import pytest
from pose_sets import MOUNT, START, WORLD, jitter, moves, observe, sigmas_off

from handeye_ros import solve
from handeye_ros.analysis.moves import find_moves, last_move
from handeye_ros.model import rigid


def stations(count=30, seed=0):
    rng = np.random.default_rng(seed)
    return observe(moves('general', count, rng), rng, (1e-4, 0.01), (4e-4, 0.04), scale=1.0)


def change(millimetres, degrees):
    return rigid.make(rigid.exp(np.radians(degrees) * np.array([0.6, 0, 0.8])), [0, millimetres / 1e3, 0])


def moved(camera, first, by):
    return np.concatenate([camera[:first], camera[first:] @ by])


def sweep(times, phase=0.0):
    """Out and back at a steady speed along each axis, so that a delay's residual jumps at each reversal."""
    waves = np.arcsin(np.sin(times[:, None] * [0.16, 0.5, 0.7, 0.31, 0.9, 0.43] + phase * np.arange(6)))
    return START @ rigid.perturb(np.eye(4), waves * np.repeat([0.12, 0.35], 3))


@pytest.mark.parametrize('first', [6, 15, 24])
@pytest.mark.parametrize('size', [(3, 0.3), (10, 1), (50, 15), (200, 120)])
def test_a_move_of_any_size_is_found_and_measured(size, first):
    robot, camera = stations()
    move = last_move(robot, rigid.scaled(moved(camera, first, change(*size)), 3.0))
    assert move.first == first
    assert 1e3 * move.change.size[0] == pytest.approx(size[0], abs=1.5)
    assert np.degrees(move.change.size[1]) == pytest.approx(size[1], abs=0.1)


def test_the_last_of_several_moves_counts_among_outliers():
    robot, camera = stations(45)
    camera = moved(moved(camera, 15, change(50, 15)), 30, change(20, -4))
    camera[[4, 21, 38]] = jitter(camera[:3], np.random.default_rng(1), 0.2, 20)
    assert last_move(robot, camera).first == 30


def test_a_move_together_with_the_marker_is_found():
    robot, camera = stations()
    camera[22:] = WORLD @ camera[22:] @ change(50, 15)
    assert last_move(robot, camera).first == 22


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize('cause', ['clock offset', 'rolling shutter', 'drift'])
def test_timing_and_drift_are_no_move(cause, seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 20, 80)
    camera, late = sweep(times, seed) @ MOUNT, sweep(times - 0.04, seed) @ MOUNT
    if cause == 'clock offset':
        camera = late
    elif cause == 'rolling shutter':
        twists = rigid.step_between(np.eye(4), rigid.invert(camera) @ late)
        camera = camera @ rigid.perturb(np.eye(4), twists @ rng.normal(0, 0.4, (6, 6)))
    else:
        camera = rigid.perturb(camera, np.cumsum(rng.normal(0, 5e-4, (80, 6)), axis=0))
    assert not any(move.certain for move in find_moves(sweep(times, seed), jitter(camera, rng, 1e-4, 0.01)))


def test_a_run_of_wrong_poses_in_the_middle_is_no_move():
    robot, camera = stations()
    camera[12:17] = camera[12:17] @ change(30, 10)
    assert not find_moves(robot, camera)


def test_solve_answers_for_the_mount_as_it_is_now():
    robot, camera = stations()
    result = solve(robot, moved(camera, 21, change(10, 1)), metric=True)
    assert (result.status, result.views_used, result.views_total) == ('full', 9, 30)
    assert sigmas_off(result, MOUNT @ change(10, 1)) < 4.5
    assert result.extra['moved']['before_view'] == '22' and 'before view 22' in result.warnings[0]


def test_too_few_later_poses_fail_and_ask_for_more():
    robot, camera = stations()
    result = solve(robot, moved(camera, 26, change(50, 15)))
    assert result.status == 'failed' and 'further poses' in result.message
    assert result.extra['moved']['translation'] == pytest.approx(0.05, abs=0.002)


def test_a_marker_that_was_bumped_leaves_the_mount_alone():
    robot, camera = stations()
    camera[26:] = change(20, 3) @ camera[26:]
    result = solve(robot, camera, metric=True)
    assert (result.views_used, 'moved' in result.extra) == (26, False)
    assert sigmas_off(result) < 4.5 and "camera's world, moved" in result.warnings[0]


def test_a_stream_keeps_its_clock_offset_across_a_move():
    robot_times, times = np.arange(0, 20, 0.01), np.arange(0.3, 19.7, 0.1)
    camera = moved(jitter(sweep(times) @ MOUNT, np.random.default_rng(0), 3e-4, 0.03), 80, change(20, 5))
    result = solve(sweep(robot_times), camera, robot_stamps=robot_times, camera_stamps=times + 0.07)
    assert result.extra['moved']['stamp'] == pytest.approx(times[80] + 0.07)
    assert result.time_offset == pytest.approx(0.07, abs=0.002)
    assert sigmas_off(result, MOUNT @ change(20, 5)) < 4.5


def test_the_last_two_of_ten_poses_show_a_move():
    robot, camera = stations(10)
    assert last_move(robot, moved(camera, 8, change(10, 1))).first == 8
