"""The unknowns beyond the mount: shutter, clock, lens, joints, depth and further cameras, on projected points."""

from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.analysis.error_bars import error_bounds
from handeye_ros.analysis.estimation import showable
from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.model import progress, rigid
from handeye_ros.model.lens import Lens
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.run import collect_cell
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.unknowns.registry import declared

EXACT = {'robot_error_m': 0.0, 'robot_error_rad': 0.0}
WEBCAM = {**EXACT, 'readout': 0.03, 'latency': 0.035, 'stamp_jitter': 0.004, 'tf_rate': 20.0}


def solve(change=list, settings=None, reconstruction=None, **knobs):
    scenario = Scenario(**knobs)
    cameras = change(synthetic.cameras(scenario, views=24, points=80))
    settings = Settings(effector_frame=cameras[0].rig.parent_frame, **settings or {})
    return calibrate_cell(cameras, settings, reconstruction)[0], Simulator(scenario)


def assert_close(result, truth, mm=0.5, deg=0.05):
    assert result.status == 'full', result.message
    assert (np.array(rigid.difference(result.transform, truth)) < [mm / 1e3, np.radians(deg)]).all()
    assert np.abs(rigid.step_between(result.transform, truth) / np.sqrt(np.diag(result.covariance))).max() < 4


@pytest.mark.parametrize(('readout', 'shake'), [(0.03, 0.15), (-0.02, 0.0), (0.0, 0.0)])
def test_the_shutter_and_the_clock_are_found(readout, shake):
    result, simulator = solve(**{**WEBCAM, 'readout': readout, 'shake': shake})
    assert_close(result, simulator.truth)
    assert result.readout_time == pytest.approx(readout, abs=0.001)
    assert result.time_offset == pytest.approx(0.035, abs=0.003)
    assert result.stamp_jitter == pytest.approx(0.004, rel=0.4)
    assert result.intrinsics is None and result.sideways_readout_time is None and not result.warnings
    assert sum(result.error_budget.values()) == pytest.approx(1.0)


def test_the_shutter_of_an_image_that_was_turned_is_found():
    result, simulator = solve(**WEBCAM, turned=True)
    assert_close(result, simulator.truth)
    assert abs(result.sideways_readout_time) == pytest.approx(0.03, abs=0.001) and abs(result.readout_time) < 0.001


@pytest.mark.parametrize('knobs', [{'field_of_view': 40.0}, {'field_of_view': 120.0}, {'stills': 14}])
def test_an_unknown_lens_is_found(knobs):
    result, simulator = solve(**WEBCAM, intrinsics='none', **knobs)
    assert_close(result, simulator.truth, mm=1.5, deg=0.2)
    assert result.intrinsics.focal == pytest.approx(simulator.true_lens.focal, rel=0.003)
    assert result.intrinsics.calibrated and 'lens' in result.freed and result.sigmas['fx'] > 0


@pytest.mark.parametrize(('size', 'stills'), [((224, 224), 0), ((256, 360), 0), ((640, 360), 14)])
def test_an_unknown_lens_is_found_in_images_that_were_resized_to_another_shape(size, stills):
    scale = np.array(size) / (640, 480)

    def resized(keyframe):
        pixels = (keyframe.tracks.pixels + 0.5) * scale - 0.5
        return replace(keyframe, tracks=replace(keyframe.tracks, pixels=pixels, lens=Lens.guess(*size)))

    result, simulator = solve(
        lambda cameras: [replace(cameras[0], keyframes=tuple(map(resized, cameras[0].keyframes)))],
        **WEBCAM,
        intrinsics='none',
        stills=stills,
    )
    assert_close(result, simulator.truth, mm=1.5, deg=0.2)
    true, found = simulator.true_lens, result.intrinsics
    assert (found.fx, found.fy) == pytest.approx(tuple(scale * (true.fx, true.fy)), rel=0.003)


def test_the_error_bars_cover_what_perspective_does_to_a_wide_lens_s_patches():
    scenario = Scenario(**EXACT, field_of_view=120.0, width=320, height=240, duration=8.0)
    result = calibrate_cell(collect_cell(scenario, Settings()), Settings())[0]
    step = rigid.step_between(Simulator(scenario).truth, result.transform)[:3]
    axis = result.transform[:3, 2]
    assert abs(step @ axis) < 2.5 * np.sqrt(axis @ result.covariance[:3, :3] @ axis) < 0.002


def test_an_unknown_fisheye_gets_its_own_model():
    result, simulator = solve(**EXACT, intrinsics='none', lens_model='equidistant')
    assert_close(result, simulator.truth, mm=1.5, deg=0.2)
    assert result.intrinsics.model == 'equidistant'


def test_a_strong_distortion_that_was_left_out_is_found():
    result, simulator = solve(**EXACT, k1=-0.3, intrinsics='no_distortion')
    assert_close(result, simulator.truth)
    assert result.intrinsics.distortion[0] == pytest.approx(-0.3, abs=0.005)


def test_joint_offsets_are_found_and_the_unseen_ones_named():
    result, simulator = solve(**EXACT, urdf='six_joints', joint_offset=1.5)
    arm = simulator.world.arm
    assert_close(result, simulator.truth)
    found = [result.joint_offsets[name].value for name in arm.chain.inputs[1:-1]]
    assert found == pytest.approx(arm.offsets[1:-1], abs=np.radians(0.05))
    assert result.link_corrections is None and len(result.joint_offsets) == 4
    assert arm.chain.inputs[0] in result.warnings[0] and 'corrected arm' in result.warnings[0]
    assert result.extra['uncorrected_error']['translation'] > 0.003


@pytest.mark.parametrize(('knobs', 'settings'), [({}, {}), ({'joint_offset': 0.5}, {'kinematics': 'trust'})])
def test_a_true_or_a_trusted_arm_is_left_alone(knobs, settings):
    result, _ = solve(settings=settings, **EXACT, urdf='six_joints', **knobs)
    assert (result.status, result.joint_offsets, result.link_corrections) == ('full', None, None)


@pytest.mark.parametrize('kinematics', ['auto', 'trust'])
def test_the_last_joint_s_zero_reaches_the_error_bars_but_not_a_comparison(kinematics):
    result, simulator = solve(settings={'kinematics': kinematics}, **EXACT, joint_offset=1.5, end_offsets=True, seed=1)
    hidden = abs(simulator.world.arm.offsets[-1])
    assert np.radians(0.5) < hidden < result.verdict.rotation_bound < np.radians(8)
    assert_close(result, simulator.truth, mm=20, deg=5)
    assert (
        max(result.error_budget, key=result.error_budget.get) == {'auto': 'joint_zeros', 'trust': 'robot'}[kinematics]
    )
    assert (error_bounds(showable(result))[1] < np.radians(0.05)) == (kinematics == 'auto')


def test_the_solver_s_summary_is_in_the_result():
    summary = solve(**EXACT)[0].solver
    assert summary['converged'] and summary['iterations'] > 1 and summary['final_cost'] <= summary['initial_cost']
    assert summary['views'] == {'kept': 24, 'dropped': 0} and summary['observations']['kept'] > 1000


def test_depth_completes_an_orbit_and_its_scale_reaches_the_error_bars():
    result, simulator = solve(**EXACT, motion='orbit', depth='32FC1')
    assert_close(result, simulator.truth, mm=1.5, deg=0.1)
    assert result.depth_scale is None and 0.005 < result.verdict.translation_bound < 0.04
    assert result.error_budget['depth_scale'] > 0.9 and "depth sensor's scale" in result.message
    assert {each.source.key for each in declared()} <= result.error_budget.keys()


def test_a_wrong_depth_scale_is_reported_and_not_followed():
    result, simulator = solve(**EXACT, depth='32FC1', depth_scale=1.02)
    assert_close(result, simulator.truth)
    assert result.depth_scale.value == pytest.approx(1.02, abs=0.002) and '2.0 % too far' in result.warnings[0]


def test_a_stereo_pair_completes_a_pan_and_tilt_and_shares_one_edge():
    result, simulator = solve(**EXACT, motion='pan_tilt', second_camera='stereo')
    for own, camera in zip(result.cameras, simulator.cameras, strict=True):
        assert_close(own, camera.truth, mm=1.0)
    assert result.cameras[0].tf is result.cameras[1].tf


def test_a_wrong_edge_between_cameras_is_named_and_not_used():
    def bent(cameras):
        edge = rigid.perturb(cameras[1].first_from_camera, np.array([0.01, 0, 0, 0, 0.02, 0]))
        return [cameras[0], replace(cameras[1], first_from_camera=edge)]

    result, simulator = solve(bent, **EXACT, second_camera='stereo')
    assert_close(result.cameras[1], simulator.cameras[1].truth)
    assert 'edge was not used' in result.cameras[1].warnings[0]


def test_an_edge_from_a_drawing_gives_way_to_the_motion():
    def nominal(cameras):
        edge = rigid.perturb(cameras[1].first_from_camera, np.array([0.0015, 0, 0, 0, 0.004, 0]))
        return [cameras[0], replace(cameras[1], first_from_camera=edge)]

    result, simulator = solve(nominal, **EXACT, second_camera='stereo')
    for own, camera in zip(result.cameras, simulator.cameras, strict=True):
        assert_close(own, camera.truth, mm=0.3, deg=0.02)


def test_a_baseline_to_the_wrong_side_completes_nothing():
    def mirrored(cameras):
        return [cameras[0], replace(cameras[1], first_from_camera=rigid.scaled(cameras[1].first_from_camera, -1.0))]

    result = solve(mirrored, **EXACT, motion='pan_tilt', second_camera='stereo')[0]
    assert [each.status for each in result.cameras] == ['partial'] * 2
    assert 'edge_unused' in [each.code for each in result.cameras[1].findings]


def test_a_fixed_camera_is_located_in_the_wrist_cameras_map():
    result, simulator = solve(**EXACT, fixed_camera=True)
    assert_close(result, simulator.truth)
    assert_close(result.cameras[1], simulator.cameras[1].truth, mm=2.0, deg=0.1)
    assert result.cameras[1].parent_frame == 'base_link'


def test_the_fixed_camera_may_be_the_first():
    scenario = Scenario(**EXACT, fixed_camera=True)
    cameras = synthetic.cameras(scenario, views=24, points=80)[::-1]
    result = calibrate_cell(cameras, Settings(mount='eye_to_hand'))[0]
    for own, camera in zip(result.cameras, Simulator(scenario).cameras[::-1], strict=True):
        assert_close(own, camera.truth, mm=2.0, deg=0.1)
    assert (result.mount, result.parent_frame) == ('eye_to_hand', 'base_link')


def test_a_fixed_camera_that_shares_nothing_fails_alone():
    def elsewhere(cameras):
        def other(keyframe):
            features = keyframe.tracks.features
            features = replace(features, descriptors=np.roll(features.descriptors, 17, axis=1))
            return replace(keyframe, tracks=replace(keyframe.tracks, features=features))

        return [cameras[0], replace(cameras[1], keyframes=tuple(map(other, cameras[1].keyframes)))]

    result, simulator = solve(elsewhere, **EXACT, fixed_camera=True)
    assert_close(result, simulator.truth)
    assert result.cameras[1].status == 'failed' and 'point the wrist' in result.cameras[1].message


@pytest.mark.parametrize(
    ('knobs', 'source', 'remedy'),
    [({'motion': 'small'}, 'motion', 'turn further about'), ({'robot_error_m': 0.002}, 'robot', "arm's own error")],
)
def test_the_advice_names_the_largest_source(knobs, source, remedy):
    result, _ = solve(settings={'tolerance_mm': 0.01}, **knobs)
    assert max(result.error_budget, key=result.error_budget.get) == source and remedy in result.message


def test_a_solve_reports_its_progress_and_can_be_cancelled():
    stages = []

    def listener(stage, done):
        stages.append(done)
        if stage == 'adjusting':
            raise progress.Cancelled

    with progress.listening(listener), pytest.raises(progress.Cancelled):
        solve()
    assert stages == sorted(stages) and stages[-1] > 0
