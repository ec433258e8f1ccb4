"""`handeye_ros.solve` and `handeye solve` on simulated poses."""

import json

import cv2
import numpy as np
import pytest
from pose_sets import (
    MOUNT,
    SCALE,
    START,
    WORLD,
    jitter,
    moves,
    observe,
    random_transform,
    shape,
    sigmas_off,
    write_poses,
)

from handeye_ros import HandEyeError, solve
from handeye_ros.cli.main import main
from handeye_ros.collection.marker import NO_LENS
from handeye_ros.initialize.streams import Stream
from handeye_ros.initialize.timing import search_offset
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.settings.solving import METHODS

ROBOT_NOISE, CAMERA_NOISE = (1e-4, 0.01), (1e-3, 0.1)


def noisy(count=20, seed=0, kind='general', **options):
    rng = np.random.default_rng(seed)
    return observe(moves(kind, count, rng), rng, ROBOT_NOISE, CAMERA_NOISE, **options)


def path(times, turn=0.4):
    rates, phases = np.array([0.9, 1.3, 0.7, 1.1, 0.8, 1.7]), np.arange(6.0)
    return rigid.perturb(np.eye(4), np.sin(times[:, None] * rates + phases) * np.repeat([0.15, turn], 3))


def rows(poses):
    return np.hstack([poses[:, :3, 3], rigid.quaternion(poses)])


def streams(offset, robot_rate=100, camera_rate=15, turn=0.4):
    rng = np.random.default_rng(0)
    robot_times, camera_times = np.arange(0, 12, 1 / robot_rate), np.arange(0.31, 11.7, 1 / camera_rate)
    return {
        'robot': observe(path(robot_times, turn), rng, ROBOT_NOISE)[0],
        'camera': observe(path(camera_times, turn), rng, camera_noise=CAMERA_NOISE)[1],
        'robot_stamps': 1.7e9 + robot_times,
        'camera_stamps': 1.7e9 + camera_times + offset,
    }


@pytest.mark.parametrize('method', METHODS)
@pytest.mark.parametrize('turn', [[0.4, -0.9, 1.7], [0, 0, np.pi], [np.pi, 0, 0]], ids=['any', 'pi_z', 'pi_x'])
def test_every_method_is_exact_at_any_mount_with_half_turns_among_the_motions(method, turn):
    mount, relative = rigid.make(rigid.exp(turn), MOUNT[:3, 3]), moves('general', 7, np.random.default_rng(1))
    relative[1:3] = relative[0] @ rigid.make(rigid.exp(np.pi * np.eye(3)[:2]), [0.1, 0.2, 0.0])
    result = solve(*observe(relative, mount=mount, scale=1.0), method=method, metric=method != 'm5')
    assert result.status == 'full'
    assert np.allclose(result.transform, mount, atol=1e-9, rtol=0)


@pytest.mark.parametrize(('method', 'name'), [('m1', 'TSAI'), ('m2', 'DANIILIDIS')])
def test_classic_methods_agree_with_opencv(method, name):
    if not hasattr(cv2, 'calibrateHandEye'):
        pytest.skip('this OpenCV has no calibrateHandEye')
    robot, camera = observe(moves('general', 8, np.random.default_rng(2), turn=0.8), scale=1.0)
    parts = [list(poses[:, :3, columns].copy()) for poses in (robot, rigid.invert(camera)) for columns in (slice(3), 3)]
    rotation, translation = cv2.calibrateHandEye(*parts, method=getattr(cv2, f'CALIB_HAND_EYE_{name}'))
    ours = solve(robot, camera, metric=True, method=method).transform
    assert np.allclose(ours, rigid.make(rotation, translation.ravel()), atol=1e-9, rtol=0)


@pytest.mark.parametrize('seed', range(3))
def test_units_world_frames_and_quaternion_signs_change_nothing(seed):
    rng = np.random.default_rng(seed)
    robot, camera = noisy(12, seed)
    plain, unit = solve(robot, camera), 10.0 ** rng.uniform(-4, 4)
    flipped = rows(camera) * np.where(rng.random((12, 1)) < 0.5, [1] * 7, [1, 1, 1, -1, -1, -1, -1])
    scaled = solve(robot, rigid.scaled(camera, unit))
    moved = solve(random_transform(rng, 1e5) @ robot, random_transform(rng, 10.0) @ camera)
    for other in (scaled, moved, solve(rows(robot), flipped)):
        assert np.allclose(other.transform, plain.transform, atol=1e-6, rtol=0)
    assert scaled.scale * unit == pytest.approx(plain.scale)
    assert np.array_equal(solve(robot, camera).transform, plain.transform)


def test_a_fixed_camera_is_found_in_the_base():
    rng = np.random.default_rng(3)
    robot, base_from_camera = START @ moves('general', 15, rng), rigid.make(MOUNT[:3, :3], [1.0, 0.2, 0.8])
    camera = jitter(rigid.invert(robot @ MOUNT) @ base_from_camera, rng, *CAMERA_NOISE)
    result = solve(robot, camera, mount='eye_to_hand', metric=True)
    assert (result.status, result.parent_frame) == ('full', 'base_link')
    assert sigmas_off(result, base_from_camera) < 4.5
    assert '--mount eye_to_hand' in solve(robot, camera, metric=True).message


@pytest.mark.parametrize('kind', ['general', 'scara', 'gantry', 'orbit'])
@pytest.mark.parametrize('error', [(0.3, 60), (0.05, 0), (0, 5)], ids=['wild', 'position', 'rotation'])
def test_half_the_poses_may_be_wrong(kind, error):
    rng = np.random.default_rng(4)
    robot, camera = noisy(30, 4, kind)
    clean, wrong = solve(robot, camera), np.sort(rng.choice(30, 15, replace=False))
    camera[wrong] = jitter(camera[wrong], rng, error[0] / SCALE, error[1])
    result = solve(robot, camera)
    assert shape(result) == shape(clean)
    assert sigmas_off(result) < 4.5
    assert set(result.dropped_views) <= {str(row + 1) for row in wrong}
    assert len(result.dropped_views) >= 13


def test_error_bars_hold_over_many_runs():
    distances = np.array([sigmas_off(solve(*noisy(10, seed))) for seed in range(40)])
    assert np.mean(distances < 3.55) >= 0.9  # the 95 % region in six dimensions
    # Exact error bars would give 2.3. Ours also allow for a marker's size and for end joints that are true here.
    assert 1.4 < np.median(distances) < 2.7


def test_drifting_odometry_beats_the_linear_solution():
    robot, errors = START @ path(np.arange(200) / 10), []
    for seed in range(3):
        camera = [WORLD @ robot[0] @ MOUNT]
        for step in jitter(
            rigid.invert(robot[:-1] @ MOUNT) @ robot[1:] @ MOUNT, np.random.default_rng(seed), 1e-3, 0.1
        ):
            camera.append(camera[-1] @ step)
        result = solve(robot, rigid.scaled(np.array(camera), 1 / SCALE))
        assert sigmas_off(result) < 4.5
        errors.append([rigid.difference(found.transform, MOUNT)[0] for found in (result, result.linear)])
    assert np.less(*np.mean(errors, axis=0))


@pytest.mark.parametrize('order', [np.repeat(np.arange(5), 8), np.tile(np.arange(5), 8)], ids=['rests', 'revisits'])
def test_repeated_poses_count_once(order):
    robot, camera = noisy(5)
    once, repeated = solve(robot, camera), solve(robot[order], camera[order])
    assert repeated.views_used == 40
    assert np.allclose(np.diag(repeated.covariance), np.diag(once.covariance), rtol=0.01, atol=0)


def test_a_very_noisy_marker_gets_wide_error_bars_and_a_warning():
    rng = np.random.default_rng(7)
    result = solve(*observe(moves('general', 30, rng), rng, ROBOT_NOISE, (0.025, 1.2), scale=1.0), metric=True)
    assert result.status == 'full' and not result.verdict.within_tolerance
    assert sigmas_off(result) < 4.5
    assert 'take for noise' in result.warnings[-1]


def test_a_stray_stamp_changes_nothing():
    given = streams(7.3)
    given['robot_stamps'][0] = 0.0
    assert solve(**given).time_offset == pytest.approx(7.3, abs=0.002)


def test_a_robot_that_mostly_rests_keeps_its_moving_poses():
    rng = np.random.default_rng(6)
    robot, camera = (np.concatenate([np.repeat(poses[:1], 300, axis=0), poses]) for poses in noisy(20))
    result = solve(robot, jitter(camera, rng, 1e-6, 1e-4))
    assert (result.status, result.views_used) == ('full', 320)
    assert sigmas_off(result) < 4.5


@pytest.mark.parametrize(
    ('offset', 'options'),
    [
        (0.037, {}),
        (-0.4, {}),
        (-1.7e9, {}),
        (0.08, {'robot_rate': 2, 'camera_rate': 30}),
        (0.12, {'turn': 0.0}),
    ],
    ids=['late', 'early', 'another_epoch', 'slow_robot', 'no_turns'],
)
def test_streams_give_their_clock_offset(offset, options):
    result = solve(**streams(offset, **options))
    assert result.time_offset == pytest.approx(offset, abs=0.002)
    assert sigmas_off(result) < 4.5


def test_a_gap_is_never_bridged():
    given = streams(0.02)
    kept = np.r_[:400, 600:1200, 10]  # two seconds missing, and one stamp repeated out of order
    result = solve(**{**given, 'robot': given['robot'][kept], 'robot_stamps': given['robot_stamps'][kept]})
    assert result.views_total - result.views_used == pytest.approx(30, abs=1)
    assert not result.dropped_views
    stream = Stream.of(np.array([0.0, 0.1, 0.2, 0.3, 0.7, 0.8]), path(np.arange(6.0)))
    assert stream.covers(np.array([-0.01, 0.15, 0.3, 0.5, 0.75, 0.81])).tolist() == [0, 1, 1, 0, 1, 0]


def test_stamped_stations_are_paired_without_interpolation():
    robot, camera = noisy(12)
    result = solve(robot, camera[2:], robot_stamps=np.arange(12) * 3.0, camera_stamps=np.arange(2, 12) * 3.0 + 0.2)
    assert (result.views_used, result.time_offset) == (10, None)
    assert sigmas_off(result) < 4.5


def test_classic_methods_fall_back_on_degenerate_motion():
    result = solve(*noisy(kind='scara'), method='m1', compare=True)
    assert (result.status, result.extra['method']) == ('partial', 'm5')
    assert 'not run' in result.warnings[0]


@pytest.mark.parametrize(
    ('arguments', 'words'),
    [
        ({'robot': np.zeros((5, 3))}, 'shape'),
        ({'robot': np.zeros((5, 7))}, 'not a rigid transform'),
        ({'robot': np.full((5, 4, 4), np.nan)}, 'NaN'),
        ({'robot': [[1, 2], [3]]}, 'not an array'),
        ({'robot': rigid.scaled(noisy()[0], 1e200)}, 'beyond'),
        ({'camera': None}, 'missing'),
        ({'robot_stamps': [1.0, 2.0]}, 'stamps'),
        ({'method': 'park'}, 'choose one of'),
        ({'mout': 'eye_in_hand'}, 'no setting'),
    ],
)
def test_unreadable_input_gets_one_sentence(arguments, words):
    with pytest.raises(HandEyeError, match=words):
        solve(**{**dict(zip(('robot', 'camera'), noisy(), strict=True)), **arguments})


@pytest.mark.parametrize('count', [0, 2, 19])
def test_lists_that_cannot_be_paired_fail(count):
    robot, camera = noisy()
    result = solve(robot[:count], camera)
    assert (result.status, result.transform) == ('failed', None)


def write(folder, robot, camera):
    return ['solve', write_poses(folder / 'robot.csv', robot), write_poses(folder / 'camera.csv', camera)]


def test_the_command_compares_the_methods(tmp_path, capsys):
    command = [*write(tmp_path, *noisy(scale=1.0)), '--metric', '--compare']
    assert main(command) == 0
    table = capsys.readouterr().out
    assert all(name in table for name in (*METHODS.values(), 'reference'))
    assert main([*command, '--json', '--output', str(tmp_path / 'out')]) == 0
    compared = json.loads(capsys.readouterr().out)['comparison']
    assert [row['method'] for row in compared] == [*METHODS, 'reference']
    assert all(np.allclose(row['translation'], MOUNT[:3, 3], atol=0.004) for row in compared)
    assert (tmp_path / 'out' / 'report.html').exists()


def test_the_command_exits_partial_until_the_height_is_supplied(tmp_path, capsys):
    command = [*write(tmp_path, *noisy(kind='scara')), '--json']
    assert main(command) == 3
    assert 'along z' in json.loads(capsys.readouterr().out)['message']
    assert main([*command, '--known-position-mm', 'z=110']) == 0
    assert json.loads(capsys.readouterr().out)['supplied'] == ['measured z']


@pytest.mark.parametrize('offset', [0.0, 0.13, -0.4])
def test_keyframes_give_their_offset_by_the_same_search(offset):
    stamps, around = np.linspace(1, 11, 24), np.linspace(-0.6, 0.6, 61)
    keyframes = [
        Keyframe(Tracks(stamp, NO_LENS, np.empty(0), np.empty((0, 2))), poses[30], around, poses)
        for stamp, poses in ((stamp, START @ path(stamp + around)) for stamp in stamps)
    ]
    camera = observe(path(stamps - offset), np.random.default_rng(0), camera_noise=CAMERA_NOISE)[1]
    assert search_offset(keyframes, camera) == pytest.approx(offset, abs=0.01)
