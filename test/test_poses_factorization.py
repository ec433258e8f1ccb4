"""Christy and Horaud's factorization."""

import numpy as np
import pytest
from pose_sets import PIVOT, moves

from handeye_ros.initialize.sfm.factorization import factorize
from handeye_ros.model import rigid


def views(kind, seed, pixels=0.0):
    rng = np.random.default_rng(seed)
    world_from_camera = moves(kind, 8, rng, 0.2, 0.1)
    seen = rigid.apply(rigid.invert(world_from_camera)[:, None], PIVOT + rng.uniform(-0.13, 0.13, (50, 3)))
    unit = seen[0, :, 2].mean()
    truth = rigid.scaled(rigid.invert(world_from_camera[0]) @ world_from_camera, 1 / unit), seen[0] / unit
    return seen[..., :2] / seen[..., 2:] + rng.normal(0, pixels / 500, (8, 50, 2)), truth


@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize('kind', ['general', 'orbit', 'gantry'])
def test_the_first_candidate_is_the_perspective_truth_and_not_its_mirror(kind, seed):
    normalised, truth = views(kind, seed)
    for found, expected in zip(factorize(normalised)[0], truth, strict=True):
        assert np.allclose(found, expected, atol=1e-7, rtol=0)


def test_noise_leaves_it_close():
    normalised, (poses, _) = views('orbit', 0, pixels=0.3)
    assert np.degrees(rigid.angle(rigid.invert(poses) @ factorize(normalised)[0][0])).max() < 0.5


def test_views_without_depth_give_nothing():
    normalised = views('general', 0)[0]
    for useless in (normalised[:2], normalised[:, :3], normalised[[0, 0, 0]], 0 * normalised, np.nan * normalised):
        assert factorize(useless) == []
