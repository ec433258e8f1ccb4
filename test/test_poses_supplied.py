"""Completing partial results with the user's values."""

import numpy as np
import pytest
from pose_sets import MOUNT, SCALE, moves, observe, shape
from scipy.spatial.transform import Rotation

from handeye_ros import HandEyeError, solve
from handeye_ros.model import rigid

DISTANCE_MM = float(1e3 * np.linalg.norm(MOUNT[:3, 3]))
URDF = ' '.join(map(str, [*MOUNT[:3, 3], *Rotation.from_matrix(MOUNT[:3, :3]).as_euler('xyz')]))
QUATERNION = ', '.join(map(str, [*MOUNT[:3, 3], *rigid.quaternion(MOUNT)]))


def solved(kind, **settings):
    return solve(*observe(moves(kind, 8, np.random.default_rng(0))), **settings)


@pytest.mark.parametrize(
    ('kind', 'settings'),
    [
        ('scara', {'known_position_mm': 'z=110'}),
        ('scara', {'known_distance_mm': DISTANCE_MM, 'nominal_mount': '0 0 0.3 0 0 0'}),
        ('gantry', {'known_position_mm': 'X = 60, y=-40 z=110'}),
        ('gantry', {'nominal_mount': URDF}),
        ('orbit', {'known_position_mm': 'z=110'}),
        ('pan_tilt', {'known_distance_mm': DISTANCE_MM}),
        ('line', {'nominal_mount': QUATERNION}),
    ],
)
def test_true_values_complete_the_true_transform(kind, settings):
    result = solved(kind, **settings)
    assert (result.status, bool(result.unobservable)) == ('full', False)
    assert result.supplied and result.supplied[0] in result.message
    assert np.allclose(result.transform, MOUNT, atol=1e-9, rtol=0)
    assert np.allclose(result.tf.transform, MOUNT, atol=1e-9, rtol=0)
    assert result.scale == pytest.approx(SCALE)
    assert 0.0019 < np.sqrt(np.linalg.eigvalsh(result.covariance[:3, :3])[-1]) < 0.003


def test_the_nominal_mount_fills_only_what_is_open():
    result = solved('scara', nominal_mount='1 1 0.2 0 0 0')
    assert np.allclose(result.transform, rigid.make(MOUNT[:3, :3], [0.06, -0.04, 0.2]))
    assert result.supplied == ('nominal translation along z',)


def test_too_few_values_leave_the_rest_open():
    result = solved('gantry', known_position_mm='z=110')
    assert (result.status, shape(result), result.supplied) == ('partial', (2, 0, False), ('measured z',))


@pytest.mark.parametrize(
    ('kind', 'settings', 'status', 'words'),
    [
        ('scara', {'known_distance_mm': DISTANCE_MM}, 'partial', 'fits both'),
        ('scara', {'known_distance_mm': 10.0}, 'partial', 'already puts'),
        ('gantry', {'known_distance_mm': DISTANCE_MM}, 'partial', 'more than one direction'),
        ('general', {'known_position_mm': 'x=90'}, 'full', '30.0 mm from what the motion shows'),
    ],
)
def test_values_that_cannot_be_used_say_why(kind, settings, status, words):
    result = solved(kind, **settings)
    assert (result.status, result.supplied) == (status, ())
    assert words in result.warnings[0]


@pytest.mark.parametrize(
    'settings',
    [{'known_position_mm': text} for text in ('120', 'w=1', 'z=nan', 'z=1 z=2')]
    + [{'nominal_mount': text} for text in ('1 2 3', '0 0 0 0 0 90', '0 0 0 0 0 0 0', '0 0 x 0 0 0')],
)
def test_values_that_cannot_be_read_are_refused(settings):
    with pytest.raises(HandEyeError, match=next(iter(settings))):
        solved('general', **settings)
