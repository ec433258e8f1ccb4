"""The real pose recordings, against what their authors or other tools found."""

import numpy as np
import pytest

from handeye_ros import read_result, solve
from handeye_ros.model import rigid


def solved(shared, name, **settings):
    folder = shared / 'data' / 'poses' / name
    return solve(next(folder.glob('robot.*')), next(folder.glob('camera.*')), **settings)


def distance(result, millimetres, xyzw):
    metres, radians = rigid.difference(result.transform, rigid.from_quaternion(np.divide(millimetres, 1e3), xyzw))
    return 1e3 * metres, np.degrees(radians)


def test_arm_streams(shared):
    result = solved(shared, 'arm_streams')
    assert result.status == 'full'
    assert result.time_offset == pytest.approx(0.016, abs=0.003)
    assert result.scale == pytest.approx(1.0, abs=0.005)
    assert np.less(distance(result, [0, -20, 2], [0.606, -0.372, 0.366, -0.600]), (6, 0.5)).all()


def test_desk_mono(shared):
    result = solved(shared, 'desk_mono')
    assert result.status == 'full'
    assert result.scale == pytest.approx(2.23, abs=0.02)
    assert np.less(distance(result, [0, 0, 0], [0, 0, 0, 1]), (40, 1.5)).all()


def test_car_planar(shared):
    result = solved(shared, 'car_planar', pose_format='wxyz')
    assert result.status == 'partial'
    assert result.scale > 0
    assert np.abs(result.unobservable.translation) == pytest.approx(np.array([[0, 0, 1]]), abs=0.05)
    assert np.linalg.norm(result.transform[:3, 3]) < 2.0


def test_car_planar_read_with_w_last_names_the_flag(shared):
    assert '--pose-format wxyz' in solved(shared, 'car_planar').message


def test_franka_pairs(shared):
    result = solved(shared, 'franka_pairs', metric=True)
    assert (result.status, result.views_used) == ('full', 12)
    assert np.less(
        distance(result, [48.2, 9.6, -36.5], [-0.0114, -0.0163, 0.7195, 0.6942]), (5, 1.0)
    ).all()  # each pose is 0.75 deg off


@pytest.mark.parametrize(('name', 'mount'), [('eih', 'eye_in_hand'), ('eob', 'eye_to_hand')])
def test_easy_handeye2_samples_give_its_own_result(shared, name, mount):
    folder = shared / 'data' / 'poses' / 'easy_handeye2'
    result = solve(folder / f'{name}.samples', mount=mount)
    assert np.allclose(result.transform, read_result(folder / f'{name}.calib').transform, atol=5e-4)
