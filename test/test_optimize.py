"""The solver and the linear model, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.finite_differences import NumericFactor
from handeye_ros.optimize.linear_model import NOISE, Fit, LinearModel, selecting
from handeye_ros.optimize.normal_equations import linearize
from handeye_ros.optimize.problem import Prior, Problem
from handeye_ros.optimize.solver import solve
from handeye_ros.optimize.variances import learn


class Eliminated(Block):
    eliminated = True


def test_eliminating_the_points_equals_the_dense_schur_complement():
    random = np.random.default_rng(0)
    views, points, parts = 5, 300, []
    blocks = {'views': Block(np.zeros((views, 2))), 'shared': Block(np.zeros((1, 2)))}
    blocks['points'] = Eliminated(np.zeros((points, 3)))
    for rows in (2, 1):
        view, point = np.nonzero(random.random((views, points)) < (0.7 if rows == 1 else 2))
        slopes, data = random.normal(size=(rows, 7, len(view))), random.normal(size=(rows, len(view)))

        def residuals(values, view=view, point=point, slopes=slopes, data=data):
            unknowns = np.hstack([values['views'][view], values['shared'][0 * view], values['points'][point]])
            return np.einsum('akm,mk->am', slopes, unknowns) - data

        parts.append(NumericFactor(residuals, {'views': view, 'shared': None, 'points': point}))

    def stacked(vector):
        parts_of = np.split(vector, [10, 12])
        values = {name: part.reshape(blocks[name].shape) for name, part in zip(blocks, parts_of, strict=True)}
        return np.concatenate([part.residuals(values).ravel() for part in parts])

    at_zero = stacked(np.zeros(912))
    best = np.linalg.lstsq(np.transpose([stacked(step) - at_zero for step in np.eye(912)]), -at_zero, rcond=None)[0]
    values = solve(Problem(blocks, parts), iterations=1).problem.values
    assert np.concatenate([values[name].ravel() for name in blocks]) == pytest.approx(best, abs=1e-4)


@pytest.fixture
def groups():
    """A mean, an effect for each of 60 groups with a sigma of 3, and four measurements of each with a sigma of 1."""
    random = np.random.default_rng(1)
    group = np.repeat(np.arange(60), 4)
    data = 5.0 + random.normal(0, 3, 60)[group] + random.normal(size=240)
    factor = NumericFactor(
        lambda values: (values['mean'].item() + values['effects'][group, 0] - data)[None],
        {'mean': None, 'effects': group},
    )
    blocks = {'mean': Block(np.zeros((1, 1))), 'effects': Block(np.zeros((60, 1)))}
    return Problem(blocks, [factor], {'effects': Prior('effects', np.eye(60), 0.01, 1.0, 10.0)}), data.reshape(60, 4)


def test_sigmas_and_covariance_are_those_of_the_analysis_of_variance(groups):
    problem, data = groups
    fit = learn(LinearModel(linearize(replace(problem, exact_noise=True))))
    between = data.mean(axis=1).var(ddof=1)
    assert fit.sigmas['effects'] == pytest.approx(np.sqrt(between - 1 / 4), rel=0.02)
    assert fit.solution().values['mean'].item() == pytest.approx(data.mean(), abs=1e-3)
    assert fit.covariance(selecting(problem, 'mean')).item() == pytest.approx(between / 60, rel=0.04)


def test_the_linear_model_and_the_solver_agree(groups):
    problem = replace(groups[0], priors={'effects': Prior('effects', np.eye(60), 0.7)}, noise=2.0)
    problem = problem.moved(np.random.default_rng(2).normal(size=61))
    fit = Fit(LinearModel(linearize(problem)))
    assert fit.sigmas[NOISE] == 2.0
    for name, value in solve(problem).problem.values.items():
        assert fit.solution().values[name] == pytest.approx(value, abs=1e-3)


def test_a_block_that_is_held_still_reaches_the_error_bars(groups):
    model = LinearModel(linearize(groups[0]))
    truth, held = (Fit(model, model.sigmas | {'effects': sigma}) for sigma in (3.0, 0.0))
    outputs = selecting(model.problem, 'mean')
    errors = truth.errors(held.gain(outputs), outputs)
    assert not held.solution().values['effects'].any()
    assert (errors['effects'] ** 2).sum() == pytest.approx(9 / 60, rel=1e-3)
    assert (errors[NOISE] ** 2).sum() == pytest.approx(1 / 240, rel=1e-3)


def test_the_summary_says_why_the_solver_stopped():
    valley = NumericFactor(
        lambda values: np.array([[10 * (values['x'][0, 1] - values['x'][0, 0] ** 2)], [1 - values['x'][0, 0]]]),
        {'x': None},
    )
    problem = Problem({'x': Block(np.array([[-1.2, 1.0]]))}, [valley])
    cut_short, whole = solve(problem, iterations=2).summary, solve(problem, iterations=100, tolerance=1e-9).summary
    assert (cut_short.stopped, cut_short.iterations) == ('iteration limit', 2)
    assert whole.stopped == 'converged' and whole.final_cost < 1e-9 and whole.initial_cost == pytest.approx(24.2)
