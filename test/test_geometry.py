import cv2
import numpy as np
import pytest

from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens

LENSES = [
    Lens(640, 480, 500.0, 505.0, 321.0, 238.0, 'plumb_bob', (-0.2, 0.05, 0.002, -0.001, 0.01)),
    Lens(
        640, 480, 500.0, 505.0, 321.0, 238.0, 'rational_polynomial', (0.4, -0.1, 0.001, 0.002, 0.02, 0.6, -0.05, 0.03)
    ),
    Lens(640, 480, 300.0, 302.0, 321.0, 238.0, 'equidistant', (0.03, -0.01, 0.004, -0.001)),
]
POINTS = np.vstack([[0, 0, 1], np.random.default_rng(0).uniform([-0.5, -0.4, 0.9], [0.5, 0.4, 2], (50, 3))])
each_lens = pytest.mark.parametrize('lens', LENSES, ids=lambda lens: lens.model)


@each_lens
def test_projection_is_opencvs(lens):
    project = cv2.fisheye.projectPoints if lens.model == 'equidistant' else cv2.projectPoints
    expected = project(POINTS[:, None], np.zeros(3), np.zeros(3), lens.matrix, np.array(lens.distortion))[0]
    assert lens.project(POINTS) == pytest.approx(expected.reshape(-1, 2), abs=1e-8)


@each_lens
def test_rays_undo_projection(lens):
    assert lens.rays(lens.project(POINTS)) == pytest.approx(POINTS / np.linalg.norm(POINTS, axis=1)[:, None], abs=1e-9)


@each_lens
def test_lens_derivatives_match_finite_differences(lens):
    by_point = [lens.project(POINTS + step) - lens.project(POINTS - step) for step in 1e-6 * np.eye(3)]
    assert lens.project_with_jacobian(POINTS)[1] == pytest.approx(np.stack(by_point, axis=2) / 2e-6, abs=1e-3)
    moved = [[lens.with_parameters(lens.parameters + sign * step) for sign in (1, -1)] for step in 1e-6 * np.eye(9)]
    by_parameter = [more.project(POINTS) - less.project(POINTS) for more, less in moved]
    assert lens.parameter_jacobian(POINTS) == pytest.approx(np.stack(by_parameter, axis=2) / 2e-6, abs=1e-3)


def test_a_pixel_past_the_fold_of_a_lens_has_no_ray():
    lens = Lens(640, 480, 300.0, 300.0, 320.0, 240.0, 'plumb_bob', (-0.5,))
    assert np.isnan(lens.rays(np.array([[0.0, 0.0], [320.0, 240.0]]))[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize(
    ('arguments', 'words'),
    [((0.0, 0.0, 0.0, 0.0), 'not calibrated'), ((1.0, 1.0, 0.0, 0.0, 'omni'), 'not supported')],
)
def test_an_unusable_lens_is_refused(arguments, words):
    with pytest.raises(HandEyeError, match=words):
        Lens(640, 480, *arguments)


@pytest.mark.parametrize('angle', [0.0, 1e-9, 1.0, np.pi - 1e-9, np.pi])
def test_angle_is_exact_at_zero_and_pi(angle):
    assert rigid.angle(rigid.exp(angle * np.array([0.6, 0.0, 0.8]))) == pytest.approx(angle, abs=1e-14)


def test_a_step_is_along_the_parents_axes():
    start = rigid.make(rigid.exp([0.3, -1.0, 2.0]), [1.0, 2.0, 3.0])
    step = np.array([0.1, 0.0, 0.0, 0.0, 0.0, 0.5])
    end = rigid.perturb(start, step)
    assert end[:3, 3] == pytest.approx([1.1, 2.0, 3.0])
    assert end[2, :3] == pytest.approx(start[2, :3])
    assert rigid.step_between(start, end) == pytest.approx(step)


@pytest.mark.parametrize('angle', [0.0, 1e-9, 1.0, 2.999, 3.001, np.pi - 1e-9])
def test_log_undoes_exp_up_to_a_half_turn(angle):
    vector = angle * np.array([0.48, -0.6, 0.64])
    assert rigid.log(rigid.exp(vector)) == pytest.approx(vector, abs=1e-13)
    assert rigid.log(rigid.exp([vector, -vector])) == pytest.approx(np.array([vector, -vector]), abs=1e-13)
    assert rigid.skew(vector) @ [1.0, 2.0, 3.0] == pytest.approx(np.cross(vector, [1.0, 2.0, 3.0]))
