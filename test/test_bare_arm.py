"""A fixed camera from the arm itself."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from handeye_ros.calibration.arm import chain_of
from handeye_ros.calibration.bare_arm.start import Sighting
from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.calibration.images.adjustment import Setup
from handeye_ros.factors.near_link import NearLink
from handeye_ros.factors.seen_points import POINTS
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.model.lens import Lens
from handeye_ros.optimize.blocks import Points
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

FIXED = Settings(mount='eye_to_hand')
BARE = Scenario(mount='eye_to_hand', bare_arm=True, motion='pick_place', seed=1, latency=0.06)


@cache
def recorded(scenario=BARE):
    return synthetic.keyframes(scenario, views=30, points=120)


def with_tracks(keyframes, **changes):
    return [replace(each, tracks=replace(each.tracks, **changes)) for each in keyframes]


def assert_near(result, scenario, mm, deg):
    assert result.status == 'full', result.message
    truth = Simulator(scenario).truth
    shift, turn = rigid.difference(result.transform, truth)
    assert 1e3 * shift < mm and np.degrees(turn) < deg
    step = rigid.step_between(result.transform, truth)
    assert step @ np.linalg.solve(result.covariance, step) < 25


def refusal(keyframes, rig, settings=FIXED):
    result = calibrate_keyframes(keyframes, rig, settings)[0]
    assert result.status == 'failed'
    return result.findings[0].code


def test_a_bare_arm_gives_the_camera_and_its_time_offset():
    result, evidence = calibrate_keyframes(*recorded(), FIXED)
    assert_near(result, BARE, 2.0, 0.1)
    assert result.time_offset == pytest.approx(BARE.latency, abs=0.003)
    assert np.median(np.linalg.norm(evidence.predicted - evidence.observations.pixels, axis=1)) < 0.5


def test_it_needs_no_intrinsics():
    keyframes, rig = recorded()
    lens = keyframes[0].tracks.lens
    result = calibrate_keyframes(with_tracks(keyframes, lens=Lens.guess(lens.width, lens.height)), rig, FIXED)[0]
    assert_near(result, BARE, 10.0, 0.5)
    assert result.intrinsics.focal == pytest.approx(lens.focal, rel=0.01)


def test_tracks_are_seated_on_the_links_that_carry_them():
    keyframes, rig = recorded()
    chain = chain_of(keyframes, rig, FIXED)[0]
    sighting = Sighting.of(keyframes, Setup('eye_to_hand', chain=chain))
    riders, guess = sighting.sharp
    ids = np.unique(np.concatenate([each.tracks.ids for each in keyframes]))[riders.point]
    names, children = synthetic.links_of(BARE, 120), [joint.child for joint in chain.joints]
    true = np.array([children.index(name) if name in children else len(children) - 1 for name in names])
    true = true[ids % len(names)]
    assert len(set(true)) >= 4
    assert np.mean(riders.seated(guess, 0.0).rows == true) > 0.8


def test_the_video_of_another_run_is_refused():
    keyframes, rig = recorded()
    others = recorded(replace(BARE, seed=2))[0]
    swapped = [replace(own, tracks=other.tracks) for own, other in zip(keyframes, others, strict=True)]
    assert refusal(swapped, rig) == 'motion_unexplained'


def test_an_arm_of_other_proportions_is_refused():
    keyframes, rig = recorded()
    chain = chain_of(keyframes, rig, FIXED)[0]
    longest = max(np.abs(chain.between[:, :3, 3]).ravel())
    description = rig.robot_description.replace(f'{longest:g}', f'{1.2 * longest:g}')
    other = parse_urdf(description).chain(chain.base, chain.effector)
    paths = [other.forward(each.joints.positions) for each in keyframes]
    keyframes = [
        replace(each, path=path, base_from_effector=rigid.interpolate(each.path_times, path, 0.0))
        for each, path in zip(keyframes, paths, strict=True)
    ]
    assert refusal(keyframes, replace(rig, robot_description=description)) in ('another_arm', 'motion_unexplained')


def test_an_arm_that_is_out_of_view_is_refused():
    keyframes, rig = recorded()
    first = keyframes[0].tracks
    result = calibrate_keyframes(with_tracks(keyframes, ids=first.ids, pixels=first.pixels), rig, FIXED)[0]
    assert result.status == 'failed'


def test_the_prior_on_a_point_has_the_right_derivatives():
    keyframes, rig = recorded()
    random = np.random.default_rng(0)
    worlds = rigid.perturb(np.tile(np.eye(4), (3, 1, 1)), random.normal(size=(3, 6)))
    factor = NearLink.of(np.arange(3), np.array([1, 3, -1]), chain_of(keyframes, rig, FIXED)[0], worlds)
    points = np.column_stack([random.normal(0, 0.3, (3, 3)), np.ones(3)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    residuals, slopes = factor.evaluate({POINTS: points}, {POINTS})
    for axis, step in enumerate(1e-7 * np.eye(3)):
        moved = factor.evaluate({POINTS: Points(points).moved(np.tile(step, (3, 1)))})[0]
        np.testing.assert_allclose((moved - residuals) / 1e-7, slopes[POINTS].slopes[:, axis], atol=1e-3)


def test_a_wrist_camera_and_a_fixed_one_share_the_arm():
    scenario = replace(BARE, mount='eye_in_hand', fixed_camera=True, joint_offset=1.0, latency=0.0)
    wrist, fixed = synthetic.cameras(scenario, views=24, points=100)
    fixed = replace(fixed, keyframes=tuple(with_tracks(fixed.keyframes, features=None)))
    result = calibrate_cell([wrist, fixed], Settings())[0]
    assert result.joint_offsets and result.cameras[1].joint_offsets == result.joint_offsets
    for own, camera in zip(result.cameras, Simulator(scenario).cameras, strict=True):
        assert own.status == 'full', own.message
        shift, turn = rigid.difference(own.transform, camera.truth)
        assert shift < 0.003 and np.degrees(turn) < 0.2


def test_after_a_knock_the_answer_is_the_later_camera():
    keyframes, rig = recorded()
    lens, turn = keyframes[0].tracks.lens, rigid.exp([0.05, 0.08, 0.0])
    later = [
        replace(each, tracks=replace(each.tracks, pixels=lens.project(lens.rays(each.tracks.pixels) @ turn)))
        for each in keyframes[12:]
    ]
    result = calibrate_keyframes([*keyframes[:12], *later], rig, FIXED)[0]
    assert 'mount_moved' in [each.code for each in result.findings] and result.views_used <= len(later)
    assert rigid.angle(rigid.invert(Simulator(BARE).truth) @ result.transform) == pytest.approx(0.094, abs=0.004)


def test_an_arm_that_only_turns_its_wrist_is_told_how_to_move():
    assert refusal(*recorded(replace(BARE, motion='pan_tilt'))) == 'too_little_motion'


def test_a_fixed_camera_that_is_given_as_a_wrist_camera_is_named():
    keyframes, rig = recorded()
    result = calibrate_keyframes(keyframes, replace(rig, parent_frame='tool0'), Settings())[0]
    assert result.status == 'failed'
    assert '--mount eye_to_hand' in result.message


def test_without_a_urdf_it_asks_for_one():
    keyframes, rig = recorded()
    result = calibrate_keyframes(keyframes, replace(rig, robot_description=''), FIXED)[0]
    assert result.status == 'failed'
    assert 'arm_undescribed' in [each.code for each in result.findings]
