"""The paper's Table 1 and closed forms, and the motions where its theory stops."""

import numpy as np
import pytest
from pose_sets import (
    MOUNT,
    PIVOT,
    SCALE,
    determined_error,
    jitter,
    moves,
    observe,
    random_transform,
    shape,
    sigmas_off,
)

from handeye_ros.errors import HandEyeError
from handeye_ros.initialize import closed_forms
from handeye_ros.initialize.linear import solve_linear
from handeye_ros.initialize.motions import between
from handeye_ros.model import rigid

NOISE = (1e-4, 0.01)
TURNS, SHIFTS = ([0.6, 0.1, -0.2], [-0.1, 0.5, 0.4]), ([0.12, 0.2, -0.05], [-0.15, 0.04, 0.18])
#: Open translations, open rotations and whether the scale is open, for two motions.
TABLE_1 = {
    ('translation', 'translation'): (3, 0, False),
    ('translation', 'rotation'): (1, 0, False),
    ('translation', 'general'): (1, 0, False),
    ('rotation', 'translation'): (1, 0, False),
    ('rotation', 'rotation'): (1, 0, True),
    ('rotation', 'general'): (0, 0, False),
    ('general', 'translation'): (1, 0, False),
    ('general', 'rotation'): (0, 0, False),
    ('general', 'general'): (0, 0, False),
}
KINDS = {
    'general': (0, 0, False),
    'gantry': (3, 0, False),
    'line': (3, 1, False),
    'scara': (1, 0, False),
    'planar': (1, 0, False),
    'turntable': (3, 1, True),
    'pan_tilt': (1, 0, True),
    'orbit': (1, 0, True),
}


def two_motions(kinds):
    first, second = (
        rigid.make(rigid.exp(np.multiply(turn, kind != 'translation')), np.multiply(shift, kind != 'rotation'))
        for kind, turn, shift in zip(kinds, TURNS, SHIFTS, strict=True)
    )
    return np.array([np.eye(4), first, first @ second])


@pytest.mark.parametrize('cell', TABLE_1, ids='+'.join)
def test_table_1_is_exact_without_noise(cell):
    solution = solve_linear(*observe(two_motions(cell)))
    assert shape(solution) == TABLE_1[cell]
    assert np.abs(determined_error(solution)).max() < 1e-9
    assert solution.scale is None if TABLE_1[cell][2] else solution.scale == pytest.approx(SCALE, abs=1e-9)
    assert bool(solution.advice) == bool(solution.unobservable)


@pytest.mark.parametrize('cell', TABLE_1, ids='+'.join)
def test_table_1_keeps_its_status_with_noise(cell):
    for seed in range(10):
        solution = solve_linear(*observe(two_motions(cell), np.random.default_rng(seed), NOISE, NOISE))
        assert shape(solution) == TABLE_1[cell]
        assert np.abs(determined_error(solution)).max() < 0.01


@pytest.mark.parametrize('count', [5, 14, 150])
@pytest.mark.parametrize('noise', [NOISE, (3e-3, 0.5)], ids=['precise', 'sloppy'])
@pytest.mark.parametrize('kind', KINDS)
def test_each_kind_of_robot_is_right_in_all_that_it_determines(kind, noise, count):
    rng = np.random.default_rng(count)
    solution = solve_linear(*observe(moves(kind, count, rng), rng, noise, NOISE))
    assert shape(solution) == KINDS[kind]
    assert sigmas_off(solution) < 5
    assert np.linalg.norm(solution.transform[:3, 3]) < 1.0
    assert solution.working_scale > 0


@pytest.mark.parametrize('kind', ['pan_tilt', 'orbit'])
def test_a_known_scale_completes_rotation_about_a_point(kind):
    solution = solve_linear(*observe(moves(kind, 6, np.random.default_rng(0)), scale=1.0), metric=True)
    assert not solution.unobservable
    assert np.allclose(solution.transform, MOUNT, atol=1e-9, rtol=0)


def test_an_orbit_with_millimetres_of_departure_is_open_along_the_line_to_the_pivot():
    rng = np.random.default_rng(1)
    solution = solve_linear(*observe(jitter(moves('orbit', 15, rng), rng, 0.002, 0), rng, NOISE, NOISE))
    line = (PIVOT - MOUNT[:3, 3]) / np.linalg.norm(PIVOT - MOUNT[:3, 3])
    assert shape(solution) == (1, 0, True)
    assert abs(solution.unobservable.translation[0] @ line) > 0.999
    assert 'fixed point' in solution.advice.text


def test_small_motions_are_full():
    rng = np.random.default_rng(2)
    solution = solve_linear(*observe(moves('general', 20, rng, np.radians(5), 0.01), rng, (2e-5, 0.002), (2e-5, 0.002)))
    assert not solution.unobservable
    assert rigid.difference(solution.transform, MOUNT)[0] < 1e-3


def test_tilt_that_fades_degrades_smoothly():
    statuses = []
    for tilt in np.geomspace(0.3, 1e-5, 16):
        rng = np.random.default_rng(3)
        relative = jitter(moves('scara', 20, rng), rng, 0, np.degrees(tilt))
        solution = solve_linear(*observe(relative, rng, NOISE, NOISE))
        statuses.append(bool(solution.unobservable))
        assert sigmas_off(solution) < 5
        assert rigid.difference(solution.transform, MOUNT)[1] < np.radians(0.1)
    assert statuses == sorted(statuses) and statuses[-1] and not statuses[0]


def test_translation_along_the_axis_leaves_the_turn_about_it_open():
    screws = rigid.make(rigid.exp(np.outer([0, 0.5, 0.5, 1.2], [0, 0, 1])), np.outer([0, 0, 0.2, 0.1], [0, 0, 1]))
    solution = solve_linear(*observe(screws))
    assert shape(solution) == (3, 1, False)
    assert solution.scale == pytest.approx(SCALE)


@pytest.mark.parametrize('seed', range(6))
@pytest.mark.parametrize('second_axis', [[0, 1, 0], [0.6, 0.8, 0]], ids=['square', 'oblique'])
def test_half_turns_are_told_apart_by_their_translations(second_axis, seed):
    rng = np.random.default_rng(seed)
    turns = np.pi * np.array([[0, 0, 0], [1, 0, 0], second_axis, [0, 0, 0]])
    mount = random_transform(rng)
    solution = solve_linear(*observe(rigid.make(rigid.exp(turns), rng.normal(0, 0.2, (4, 3))), mount=mount))
    assert not solution.unobservable
    assert np.allclose(solution.transform, mount, atol=1e-9, rtol=0)


def test_half_turns_alone_are_ambiguous():
    solution = solve_linear(*observe(rigid.make(rigid.exp(np.pi * np.eye(4, 3, -1)[:3]), np.zeros(3))))
    assert len(solution.unobservable.rotation)
    assert 'half turns' in solution.advice.text


def test_three_and_two_translations_in_closed_form():
    effector = np.random.default_rng(4).normal(size=(3, 3))
    camera = effector @ MOUNT[:3, :3] / SCALE
    found = (
        closed_forms.from_three_translations(effector, camera),
        closed_forms.from_translations(effector[:2], camera[:2]),
    )
    for rotation, scale in found:
        assert np.allclose(rotation, MOUNT[:3, :3], atol=1e-9, rtol=0)
        assert scale == pytest.approx(SCALE, abs=1e-9)


def test_two_planar_motions_need_a_virtual_translation():
    for kind, expected in (('planar', (1, 0, False)), ('turntable', (3, 1, True))):
        poses = observe(moves(kind, 3, np.random.default_rng(5)))
        first, second = between(*poses, (np.array([0, 1]), np.array([1, 2]))).effector
        virtual = (np.eye(3) - second[:3, :3]) @ first[:3, 3] - (np.eye(3) - first[:3, :3]) @ second[:3, 3]
        solution = solve_linear(*poses)
        assert (np.linalg.norm(virtual) > 1e-9) == (kind == 'planar')
        assert shape(solution) == expected
        assert np.abs(determined_error(solution)).max() < 1e-9


def test_noise_in_the_camera_does_not_shrink_the_scale():
    rng = np.random.default_rng(6)
    assert solve_linear(*observe(moves('general', 400, rng), rng, (0, 0), (0.015, 0.1))).scale == pytest.approx(
        SCALE, rel=0.025
    )


@pytest.mark.parametrize(
    ('robot', 'camera', 'words'),
    [
        (np.zeros(5, int), np.arange(5), 'did not move'),
        ([0, 1], [0, 1], 'at least 3'),
        ([0, 1, 2], [0, 1], 'one of each'),
    ],
)
def test_unusable_poses_are_refused(robot, camera, words):
    poses = observe(moves('general', 5, np.random.default_rng(7)))
    with pytest.raises(HandEyeError, match=words):
        solve_linear(poses[0][robot], poses[1][camera])
