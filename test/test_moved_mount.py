"""The answer is the mount as it is now: after a slip, on the second day, and among a data set's episodes."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

MOVES = [(0.05, np.radians(15)), (0.003, np.radians(0.3))]


def recording(number, move=(0.0, 0.0), views=16, **knobs):
    scenario = Scenario(take=number, slip_m=move[0], slip_rad=move[1], **{'slip_at': 0.0, 'duration': 10.0, **knobs})
    keyframes, rig = synthetic.keyframes(scenario, views=views, points=70)
    named = [replace(k.tracks, label=f'episode {number} frame {index}') for index, k in enumerate(keyframes)]
    keyframes = [replace(k, tracks=tracks, recording=number) for k, tracks in zip(keyframes, named, strict=True)]
    return keyframes, rig, Simulator(scenario).slipped


def solve(*recordings, episodic=False):
    keyframes = [keyframe for each in recordings for keyframe in each[0]]
    return calibrate_keyframes(keyframes, replace(recordings[0][1], episodic=episodic), Settings())[0]


def assert_at(result, truth):
    assert result.status == 'full', result.message
    assert (np.array(rigid.difference(result.transform, truth)) < [1e-3, np.radians(0.1)]).all()


@pytest.mark.parametrize('move', MOVES)
@pytest.mark.parametrize('stills', [0, 12])
def test_a_remount_between_recordings_gives_the_later_mount(move, stills):
    second = recording(1, move, stills=stills)
    result = solve(recording(0, stills=stills), second)
    assert_at(result, second[2])
    moved = result.extra['moved']
    assert moved['before_view'] == 'episode 1 frame 0' and 'episode 1 frame 0' in result.warnings[0]
    assert (moved['translation'], moved['rotation']) == pytest.approx(move, rel=0.2)


@pytest.mark.parametrize('move', MOVES)
@pytest.mark.parametrize('stills', [0, 24])
def test_a_slip_within_a_recording_gives_the_later_mount(move, stills):
    slipped = recording(0, move, views=36, duration=20.0, slip_at=0.6, stills=stills)
    result = solve(slipped)
    assert_at(result, slipped[2])
    assert (result.extra['moved']['translation'], result.extra['moved']['rotation']) == pytest.approx(move, rel=0.25)


def nudged(recorded, size, after=20):
    """The scene moves, which to the camera is the same as the robot's base moving."""
    keyframes, rig, truth = recorded
    step = rigid.make(rigid.exp([0.0, 0.0, size[1]]), [0.6 * size[0], 0.8 * size[0], 0.0])
    later = [replace(k, base_from_effector=step @ k.base_from_effector, path=step @ k.path) for k in keyframes[after:]]
    return [*keyframes[:after], *later], rig, truth


@pytest.mark.parametrize('episodic', [False, True])
@pytest.mark.parametrize('mount', ['eye_in_hand', 'eye_to_hand'])
def test_a_nudged_scene_is_no_slip_and_does_not_pull_the_mount(episodic, mount):
    calm = recording(0, views=40, duration=20.0, mount=mount)
    keyframes, rig, truth = nudged(calm, (0.003, np.radians(0.3)))
    if mount == 'eye_to_hand':  # the object slips in the gripper
        slip = rigid.make(rigid.exp([0.0, 0.005, 0.0]), [0.003, 0.0, 0.0])
        later = [replace(k, base_from_effector=k.base_from_effector @ slip, path=k.path @ slip) for k in calm[0][20:]]
        keyframes = [*calm[0][:20], *later]
    plain, result = (
        calibrate_keyframes(each, replace(rig, episodic=episodic), Settings(mount=mount))[0]
        for each in (calm[0], keyframes)
    )
    assert_at(result, truth)
    assert result.views_used == plain.views_used and 'moved' not in result.extra and not result.warnings
    assert result.verdict.translation_bound < 1.5 * plain.verdict.translation_bound


def test_a_slip_that_the_motion_cannot_tell_from_a_nudge_is_named_and_covered():
    sloppy = {'robot_error_m': 1e-3, 'robot_error_rad': np.radians(0.1), 'robot_jitter_share': 0.02}
    slipped = recording(0, (0.0015, np.radians(0.15)), views=40, duration=20.0, slip_at=0.85, seed=0, **sloppy)
    result = solve(slipped)
    assert result.views_used == 40 and 'nudged or the mount slipped' in result.warnings[0]
    bounds = result.verdict.translation_bound, result.verdict.rotation_bound
    assert (np.array(rigid.difference(result.transform, slipped[2])) < bounds).all()


def test_too_little_motion_after_a_remount_fails():
    result = solve(recording(0), recording(1, MOVES[0], views=5, duration=2.0, motion='gantry'))
    assert result.status == 'failed' and 'move the arm some more' in result.message
    assert result.extra['moved']['before_view'] == 'episode 1 frame 0'


def test_recordings_of_one_mount_narrow_the_bound_and_keep_their_own_clocks():
    jitter = {'robot_jitter_share': 1.0}
    first, second = recording(0, latency=0.2, **jitter), recording(1, latency=-0.1, **jitter)
    both = solve(first, second)
    assert_at(both, first[2])
    assert both.views_used == 32 and 'moved' not in both.extra
    assert both.time_offset == pytest.approx(-0.1, abs=0.002)
    assert both.verdict.translation_bound < solve(first).verdict.translation_bound


@pytest.mark.parametrize('move', MOVES)
@pytest.mark.parametrize('old', [1, 2, 3])
def test_episodes_of_two_mounts_are_named_and_the_latest_answer(move, old):
    episodes = [recording(number, views=12) for number in range(4)]
    step = rigid.make(rigid.exp([0.0, move[1], 0.0]), [move[0], 0.0, 0.0])
    for number, (views, rig, mount) in list(enumerate(episodes))[old:]:
        views = [replace(k, base_from_effector=k.base_from_effector @ step, path=k.path @ step) for k in views]
        episodes[number] = views, rig, rigid.invert(step) @ mount
    result = solve(*episodes, episodic=True)
    assert_at(result, episodes[-1][2])
    names = [f'episode {number}' for number in range(4)]
    assert result.extra['episode_groups'] == [names[:old], names[old:]]
    assert 'mount_moved' in [each.code for each in result.findings]


@pytest.mark.parametrize('move', MOVES)
def test_an_episode_that_stands_out_among_others_is_left_out(move):
    episodes = [recording(number, move if number == 2 else (0.0, 0.0), views=12) for number in range(4)]
    result = solve(*episodes, episodic=True)
    assert_at(result, episodes[0][2])
    assert result.extra['dropped_recordings'] == ['episode 2']


def test_a_last_episode_that_fits_no_mount_is_left_out():
    episodes = [recording(number, views=12) for number in range(4)]
    views, rig, _ = episodes.pop()
    backward = [replace(robot, tracks=own.tracks) for own, robot in zip(views, views[::-1], strict=True)]
    result = solve(*episodes, (backward, rig), episodic=True)
    assert_at(result, episodes[0][2])
    assert result.extra['dropped_recordings'] == ['episode 3'] and 'moved' not in result.extra


def test_views_from_before_a_change_of_resolution_are_left_out():
    second = recording(1, MOVES[1], views=12, width=320, height=240)
    result = solve(recording(0), second)
    assert_at(result, second[2])
    assert result.views_used == 12 and 'CameraInfo changed' in result.warnings[0]
