from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

import handeye_ros
from handeye_ros.calibration.calibrator import calibrate_keyframes, of_dropped
from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.run import collect
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.scoring import error_of
from handeye_ros.simulation.simulator import Simulator


def calibrate(change=lambda keyframes: keyframes, settings=None, **knobs):
    scenario = Scenario(**knobs)
    keyframes, rig = synthetic.keyframes(scenario, views=20, points=100)
    result, evidence = calibrate_keyframes(change(keyframes), rig, Settings(mount=scenario.mount, **settings or {}))
    return result, evidence, Simulator(scenario).truth


def assert_close(result, truth, status='full', mm=1.0, deg=0.1):
    assert result.status == status, result.message
    translation, rotation = error_of(result, truth)
    assert 1e3 * translation < mm and np.degrees(rotation) < deg


def with_robot(keyframe, change):
    return replace(keyframe, base_from_effector=change(keyframe.base_from_effector), path=change(keyframe.path))


@pytest.mark.parametrize('mount', ['eye_in_hand', 'eye_to_hand'])
def test_general_motion_gives_a_whole_result(mount):
    result, evidence, truth = calibrate(mount=mount)
    assert_close(result, truth)
    assert result.verdict.within_tolerance and not result.warnings and result.intrinsics is None
    assert rigid.difference(result.linear.transform, truth)[0] < 0.005
    assert result.scale == pytest.approx(result.linear.scale, rel=0.01)
    assert result.tf.child_frame == 'camera_link'
    assert 0.1 < result.held_out_error < 0.6
    assert np.median(np.abs(evidence.predicted - evidence.observations.pixels)) < 0.3


@pytest.mark.parametrize(('motion', 'free'), [('scara', 1), ('gantry', 3), ('pan_tilt', 1), ('orbit', 1)])
def test_restricted_motion_is_right_in_what_it_determines(motion, free):
    result, _, truth = calibrate(motion=motion)
    assert_close(result, truth, 'partial', 2.0, 0.15)
    assert len(result.unobservable.translation) == free
    assert result.unobservable.scale == (result.scale is None) == (motion in ('pan_tilt', 'orbit'))
    assert result.verdict is None


def test_the_warning_about_many_dropped_views_is_one_sentence():
    (warning,) = of_dropped(list('abcdefgh'), 20)
    assert warning.text.endswith(
        'e, f and others): with so many, check that no image or pose is missing from its list.'
    )


def test_a_board_completes_an_orbit():
    result, _, truth = calibrate(motion='orbit', board=True)
    assert_close(result, truth, mm=2.0, deg=0.15)


def test_a_wrong_square_size_is_reported_and_not_followed():
    def enlarged(keyframes):
        seen = [k for k in keyframes if k.tracks.corners is not None]
        corners = [replace(k.tracks.corners, points=1.03 * k.tracks.corners.points) for k in seen]
        return [replace(k, tracks=replace(k.tracks, corners=c)) for k, c in zip(seen, corners, strict=True)]

    result, _, truth = calibrate(enlarged, board=True)
    assert_close(result, truth)
    assert any('0.97' in warning and 'squares' in warning for warning in result.warnings)


@pytest.mark.parametrize(('first', 'size'), [(17, 0.03), (10, 0.003)])
def test_a_board_that_slips_in_the_gripper_gets_another_place(first, size):
    slip = rigid.make(rigid.exp([0.0, 2 * size, 0.0]), [size, 0.0, 0.0])

    def slipped(keyframes):
        return [*keyframes[:first], *(with_robot(each, lambda poses: poses @ slip) for each in keyframes[first:])]

    result, _, truth = calibrate(slipped, board=True, mount='eye_to_hand')
    assert_close(result, truth, mm=2.0, deg=0.2)
    assert result.views_used == 20 and 'moved' not in result.extra
    assert 'scene_moved' in [each.code for each in result.findings]


def test_a_board_that_is_read_upside_down_in_some_views():
    def turned(keyframes):
        seen = [k for k in keyframes if k.tracks.corners is not None]
        for index, keyframe in enumerate(seen):
            corners = keyframe.tracks.corners
            points = (corners.points - corners.points.mean(axis=0)) * (-1 if index % 3 else 1)
            yield replace(
                keyframe, tracks=replace(keyframe.tracks, corners=replace(corners, points=points, symmetry=2))
            )

    result, _, truth = calibrate(lambda keyframes: list(turned(keyframes)), board=True)
    assert_close(result, truth)
    assert not result.dropped_views


def test_a_board_that_is_not_there_is_done_without():
    result, _, truth = calibrate(settings={'board': 'chessboard:9x6:25'})
    assert_close(result, truth)
    assert 'found in only 0 of 20 views' in result.warnings[0]


def test_a_marker_takes_the_place_of_the_images():
    truth = Simulator(Scenario(stills=10)).truth

    def with_marker(keyframes):
        return [replace(k, camera_from_marker=rigid.invert(k.base_from_effector @ truth)) for k in keyframes]

    result, evidence, _ = calibrate(with_marker, stills=10, blank=True)
    assert_close(result, truth, mm=1e-3, deg=1e-4)
    assert evidence is None


@pytest.mark.parametrize(('latency', 'motion'), [(0.06, 'general'), (-0.35, 'general'), (0.35, 'gantry')])
def test_the_time_offset_is_found(latency, motion):
    result, _, _ = calibrate(latency=latency, motion=motion)
    assert result.time_offset == pytest.approx(latency, abs=0.001)


def test_stills_show_no_time_offset():
    result, _, truth = calibrate(stills=12)
    assert_close(result, truth)
    assert result.time_offset is None


def test_a_wrong_focal_length_is_corrected_and_reported():
    result, _, truth = calibrate(focal_error=0.02)
    assert_close(result, truth)
    assert result.intrinsics.fx == pytest.approx(Simulator(Scenario()).true_lens.fx, rel=0.001)
    assert f'fx {result.intrinsics.fx:.2f}' in result.warnings[0]


def test_a_wrong_focal_length_that_may_not_be_corrected_widens_the_error_bars():
    result, _, truth = calibrate(settings={'refine_intrinsics': False}, focal_error=0.02)
    assert result.intrinsics is None and 'CameraInfo' in result.warnings[0]
    assert np.abs(rigid.step_between(result.transform, truth) / np.sqrt(np.diag(result.covariance))).max() < 3


@pytest.mark.parametrize('size', [0.004, 0.2])
def test_a_view_with_a_wrong_pose_is_dropped_and_named(size):
    def spoiled(keyframes):
        wrong = with_robot(keyframes[7], lambda pose: rigid.perturb(pose, np.full(6, size)))
        return [*keyframes[:7], replace(wrong, tracks=replace(wrong.tracks, label='seventh')), *keyframes[8:]]

    result, _, truth = calibrate(spoiled)
    assert_close(result, truth)
    assert result.dropped_views == ('seventh',) and 'seventh' in result.warnings[0]


def test_nearly_half_of_the_views_may_have_another_views_pose():
    def spoiled(keyframes):
        return keyframes[:8] + [replace(keyframes[index - 1], tracks=keyframes[index].tracks) for index in range(8, 15)]

    result, _, truth = calibrate(spoiled, stills=15)
    assert_close(result, truth)
    assert len(result.dropped_views) == 7 and 'missing from its list' in result.warnings[0]


def test_positions_in_inches_get_a_warning():
    result = calibrate(
        lambda keyframes: [with_robot(k, lambda pose: rigid.scaled(pose, 1 / 0.0254)) for k in keyframes]
    )[0]
    assert 'positions are in metres' in result.warnings[-1]


def test_the_robot_joins_stretches_that_share_no_point():
    def cut(keyframes):
        return keyframes[:11] + [replace(k, tracks=replace(k.tracks, ids=k.tracks.ids + 10**6)) for k in keyframes[11:]]

    result, evidence, truth = calibrate(cut)
    assert_close(result, truth)
    assert result.views_used == 20
    assert evidence.pixel_noise == pytest.approx(0.1, rel=0.5)


def test_a_base_frame_far_away_changes_nothing():
    far = rigid.make(rigid.exp([0.0, 0.0, 1.0]), [4e5, -3e6, 50.0])
    result, _, truth = calibrate(lambda keyframes: [with_robot(k, lambda pose: far @ pose) for k in keyframes])
    assert_close(result, truth)


@pytest.mark.parametrize(
    ('change', 'knobs', 'words'),
    [
        (rigid.invert, {}, 'eye_to_hand'),
        (lambda pose: rigid.scaled(pose, 1000.0), {}, 'millimetres'),
        (np.copy, {'frozen_tf': True}, 'pose does not change'),
    ],
)
def test_a_robot_that_contradicts_the_camera_gives_no_transform(change, knobs, words):
    result, _, _ = calibrate(lambda keyframes: [with_robot(k, change) for k in keyframes], **knobs)
    assert result.status == 'failed' and result.transform is None
    assert words in result.message


def test_an_arm_at_rest_is_not_blamed_on_the_scene():
    with pytest.raises(HandEyeError, match='The arm has not moved'):
        collect(Scenario(motion='still', duration=2, rate=15, width=320, height=240), Settings())


def test_error_bars_are_neither_too_narrow_nor_too_wide():
    distances = []
    for seed in range(12):
        result, _, truth = calibrate(seed=seed, stills=10, robot_error_m=5e-4, robot_error_rad=np.radians(0.05))
        step = rigid.step_between(result.transform, truth)
        distances.append(step @ np.linalg.solve(result.covariance, step))
    assert 1.5 < np.median(distances) < 8 and max(distances) < chi2.ppf(0.9999, 6)


def test_the_same_input_gives_the_same_result():
    assert handeye_ros.to_dict(calibrate(stills=6)[0]) == handeye_ros.to_dict(calibrate(stills=6)[0])


def test_real_stills_agree_with_their_published_mount(shared):
    result = handeye_ros.calibrate(shared / 'data/images/tabletop')
    published = rigid.from_quaternion([0.0762, -0.0375, -0.091], [0.0166, 0.0005, 0.711, 0.703])
    assert_close(result, published, mm=1e3 * result.verdict.translation_bound, deg=1)
    assert max(result.error_budget, key=result.error_budget.get) == 'lens'
    if error_of(result, published)[0] >= 0.01:
        pytest.xfail('not within 10 mm: the published value rests on a lens whose distortion was left out')


def test_a_real_orbit_leaves_the_optical_axis_free(shared):
    result = handeye_ros.calibrate(shared / 'data/images/shelf')
    assert result.status == 'partial' and result.unobservable.scale
    assert np.abs(result.unobservable.translation @ result.transform[:3, 2]) == pytest.approx([1.0], abs=0.02)
