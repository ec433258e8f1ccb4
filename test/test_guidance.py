from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from handeye_ros.analysis.error_bars import error_bounds
from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.cli.main import main
from handeye_ros.formats.poses.files import read_poses
from handeye_ros.formats.stored.results import write_result
from handeye_ros.guidance import layout, planner
from handeye_ros.guidance.advisor import advise, forecast_of, layout_of
from handeye_ros.guidance.forecast import Forecast
from handeye_ros.guidance.next_move import next_move
from handeye_ros.guidance.rough_mount import rough_mount
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.run import collect
from handeye_ros.simulation.scenario import MOUNTS, Scenario
from handeye_ros.simulation.simulator import Simulator

START = ['--start', '0.5', '0', '0.6', '1', '0', '0', '0']


def scene_of(scenario):
    simulator = Simulator(scenario)
    return layout.facing(simulator.motion.home, simulator.truth, scenario.mount, simulator.lens), simulator


def assert_within_limits(poses, start, metres, degrees):
    assert np.linalg.norm(poses[:, :3, 3] - start[:3, 3], axis=1).max() <= metres
    assert np.degrees(rigid.angle(rigid.invert(start) @ poses)).max() <= degrees


def test_a_plan_gives_the_bound_that_was_predicted():
    scenario, ratios = Scenario(robot_error_m=8.7e-4, robot_error_rad=np.radians(0.087)), []  # the usual arm
    for seed in range(5):
        scene, simulator = scene_of(replace(scenario, seed=seed))
        poses = planner.plan(scene, simulator.motion.home, Settings(), 12)
        keyframes, rig = synthetic.keyframes(replace(scenario, seed=seed, poses=poses), pixel_noise=scene.pixel_noise)
        given = error_bounds(calibrate_keyframes(keyframes, rig, Settings())[0].covariance)
        ratios.append(np.divide(error_bounds(planner.forecast_for(scene, poses).error_bars.covariance), given))
    assert np.abs(np.log(np.median(ratios, axis=0))).max() < np.log(1.5)


@pytest.mark.parametrize('mount', MOUNTS)
def test_the_cost_of_a_candidate_is_that_of_taking_it(mount):
    scene, simulator = scene_of(Scenario(stills=7, mount=mount))
    poses, weights = simulator.motion.at(simulator.times), np.arange(1.0, 7.0)
    cost = Forecast(scene, poses[:6]).costs_after(poses[6:], weights)
    assert cost[0] == pytest.approx(
        Forecast(scene, poses)._covariance.diagonal()[:6] @ weights, rel=0.05
    )  # less the points' shape


@pytest.mark.parametrize('mount', MOUNTS)
@pytest.mark.parametrize('seed', range(3))
def test_the_camera_is_found_despite_fingers_and_a_moving_object(mount, seed):
    scenario = Scenario(seed=seed, mount=mount, duration=5, fingers=True, moving_object=True)
    found, _, _ = rough_mount(synthetic.keyframes(scenario, views=16)[0], Settings(mount=mount))
    metres, radians = rigid.difference(found, Simulator(scenario).truth)
    assert metres < 0.03
    assert radians < np.radians(3)


@pytest.mark.parametrize('mount', MOUNTS)
def test_a_marker_alone_is_enough_to_advise_on(mount):
    scenario = Scenario(mount=mount, stills=10)
    keyframes, rig = synthetic.keyframes(replace(scenario, blank=True))
    simulator = Simulator(scenario)
    base_from_marker = rigid.make(np.eye(3), [0.5, 0, 0]) if scenario.eye_in_hand else simulator.base_from_held
    seen = rigid.invert(simulator.base_from_camera) @ base_from_marker
    keyframes = [replace(view, camera_from_marker=pose) for view, pose in zip(keyframes, seen, strict=True)]
    scene = layout_of(keyframes, Settings(mount=mount), rig)
    assert rigid.difference(scene.parent_from_camera, simulator.truth) == pytest.approx((0, 0), abs=2e-3)
    assert advise(keyframes, Settings(mount=mount, tolerance_mm=10, tolerance_deg=1), rig).enough


def test_the_camera_is_found_in_rendered_stills():
    scenario = Scenario(stills=8, width=320, height=240)
    found, _, _ = rough_mount(collect(scenario, Settings())[0], Settings())
    assert rigid.difference(found, Simulator(scenario).truth)[1] < np.radians(3)


@pytest.mark.parametrize('mount', MOUNTS)
@pytest.mark.parametrize('motion', ['scara', 'gantry', 'pan_tilt', 'orbit', 'still'])
def test_degenerate_motion_is_never_enough(mount, motion):
    keyframes, rig = synthetic.keyframes(Scenario(seed=3, mount=mount, motion=motion), points=60)
    guidance = advise(keyframes, Settings(mount=mount), rig)
    assert not guidance.enough
    assert 'open' in guidance.accuracy
    assert guidance.advice.startswith('Next, in the axes of tool0: ')
    assert np.isfinite(guidance.sigma).all()


def test_scara_motion_is_told_to_tilt_and_its_bars_show_why():
    keyframes, rig = synthetic.keyframes(Scenario(motion='scara'))
    guidance = advise(keyframes, Settings(), rig)
    assert 'z open' in guidance.accuracy
    assert 'tilt about' in guidance.advice
    assert guidance.coverage.round(1).tolist() == [1, 1, 1, 0, 0, 1]


def test_a_board_completes_an_orbit():
    keyframes, rig = synthetic.keyframes(Scenario(motion='orbit', board=True))
    assert advise(keyframes, Settings(), rig).enough


def test_enough_depends_on_the_motion_and_the_tolerance():
    keyframes, rig = synthetic.keyframes(Scenario())
    assert [advise(keyframes[:count], Settings(), rig).enough for count in (0, 1, 3, 40)] == [False] * 3 + [True]
    assert not advise(keyframes, Settings(tolerance_mm=0.05), rig).enough
    assert 'No views yet' in advise([], Settings(), None).text


def test_after_a_solve_the_expected_error_is_the_result_s():
    keyframes, rig = synthetic.keyframes(Scenario(), views=15, points=60)
    result, evidence = calibrate_keyframes(keyframes, rig, Settings())
    sigma = advise(keyframes, Settings(), rig, result, evidence).sigma
    assert sigma / np.sqrt(np.diag(result.covariance)) == pytest.approx(np.ones(6), abs=0.4)


@pytest.mark.parametrize(
    ('mount', 'motion', 'follow'),
    [('eye_in_hand', 'orbit', 'words'), ('eye_in_hand', 'gantry', 'poses'), ('eye_to_hand', 'gantry', 'words')],
)
def test_three_suggestions_complete_a_partial_motion(mount, motion, follow):
    scenario, settings = Scenario(seed=1, mount=mount, motion=motion, duration=6), Settings(mount=mount)
    followed, statuses = np.zeros((0, 4, 4)), []
    while 'full' not in statuses and len(followed) <= 3:
        keyframes, rig = synthetic.keyframes(replace(scenario, onward=followed), views=20, points=60)
        statuses.append(calibrate_keyframes(keyframes, rig, settings)[0].status)
        taken, ends = forecast_of(layout_of(keyframes, settings, rig), keyframes), (keyframes[0], keyframes[-1])
        pose = (
            next_move(taken, *(each.base_from_effector for each in ends), settings)[1]
            if follow == 'words'
            else advise(keyframes, settings, rig).suggestions[0]
        )
        followed = np.concatenate([followed, pose[None]])
    assert (statuses[0], statuses[-1]) == ('partial', 'full')


def test_the_words_describe_the_move():
    scene, simulator = scene_of(Scenario(motion='scara', stills=8))
    taken = Forecast(scene, simulator.motion.at(simulator.times))
    words, pose, _ = next_move(taken, *taken.poses[[0, -1]], Settings(max_translation_mm=500, max_rotation_deg=90))
    turn = np.degrees(rigid.log(taken.poses[0 if 'go back' in words else -1][:3, :3].T @ pose[:3, :3]))
    axis = np.argmax(np.abs(turn))
    assert f'about {"xyz"[axis]} by {turn[axis]:+.0f} deg' in words


@pytest.mark.parametrize('mount', MOUNTS)
def test_the_move_is_also_given_in_the_axes_of_the_camera(mount):
    scene, simulator = scene_of(Scenario(mount=mount, motion='scara', stills=8))
    taken = Forecast(scene, simulator.motion.at(simulator.times))
    move = next_move(taken, *taken.poses[[0, -1]], Settings(mount=mount))
    camera = taken.poses[-1] @ simulator.truth if mount == 'eye_in_hand' else simulator.truth
    before, after = rigid.invert(camera) @ [taken.poses[-1], move.pose]
    assert move.in_camera[:3] == pytest.approx(after[:3, 3] - before[:3, 3])
    assert rigid.exp(move.in_camera[3:]) @ before[:3, :3] == pytest.approx(after[:3, :3])


@pytest.mark.parametrize('mount', MOUNTS)
def test_a_plan_keeps_to_the_limits_and_keeps_the_scene_in_view(mount):
    scene, simulator = scene_of(Scenario(seed=4, mount=mount))
    start = simulator.motion.home
    poses = planner.plan(scene, start, Settings(mount=mount, max_translation_mm=60, max_rotation_deg=25), 8)
    assert_within_limits(poses, start, 0.06, 25)
    pixels = simulator.lens.project(rigid.apply(rigid.invert(scene.cameras(poses)), scene.target))
    assert ((pixels > 20) & (pixels < [620, 460])).all()
    assert len(np.unique(poses.round(6), axis=0)) == 8


def test_suggestions_are_cautious_until_the_camera_s_direction_is_known():
    keyframes, rig = synthetic.keyframes(Scenario())
    start = keyframes[0].base_from_effector
    assert_within_limits(advise(keyframes[:1], Settings(), rig).suggestions, start, 0.05, 12)
    assert_within_limits(advise(keyframes[:9], Settings(), rig).suggestions, start, 0.15, 30)


def test_limits_of_zero_are_named():
    keyframes, rig = synthetic.keyframes(Scenario(motion='still', robot_error_m=0, robot_error_rad=0), views=2)
    assert 'raise max_translation_mm' in advise(keyframes, Settings(max_translation_mm=0, max_rotation_deg=0), rig).text


def test_plan_writes_poses_that_we_can_read_back(tmp_path, capsys):
    assert main(['plan', str(tmp_path / 'plan.csv'), *START, '--count', '6', '--max-rotation-deg', '20']) == 0
    poses = read_poses(tmp_path / 'plan.csv', Settings()).poses
    assert len(poses) == 6
    assert_within_limits(poses, rigid.from_quaternion([0.5, 0, 0.6], [1, 0, 0, 0]), 0.15, 20)
    assert 'assumes that the camera looks along z' in capsys.readouterr().err


def test_plan_learns_the_camera_from_a_short_recording(tmp_path):
    pytest.importorskip('rosbags')
    scenario = Scenario(duration=2, rate=15, width=320, height=240)
    write_bag(scenario, tmp_path / 'bag')
    assert main(['plan', str(tmp_path / 'plan.csv'), '--input', str(tmp_path / 'bag'), '--count', '5']) == 0
    simulator = Simulator(scenario)
    first = simulator.base_from_camera[0]
    looked_at = first[:3, 3] - first[:3, 2] * first[2, 3] / first[2, 2]
    cameras = read_poses(tmp_path / 'plan.csv', Settings()).poses @ simulator.truth
    pixels = simulator.lens.project(rigid.apply(rigid.invert(cameras), looked_at))
    assert ((pixels > 0) & (pixels < [320, 240])).all()


def test_plan_takes_a_fixed_camera_from_a_result(tmp_path):
    write_result(Simulator(Scenario(mount='eye_to_hand')).answer(), tmp_path / 'result.json')
    assert main(['plan', str(tmp_path / 'plan.csv'), *START, '--result', str(tmp_path), '--count', '4']) == 0
    assert len(read_poses(tmp_path / 'plan.csv', Settings()).poses) == 4


@pytest.mark.parametrize(
    ('flags', 'said'),
    [
        ([*START, '--count', '0'], 'count is 0'),
        ([*START, '--mount', 'eye_to_hand'], 'give --result or --input'),
        ([*START, '--distance-mm', '0.5'], 'distance_mm is 0.5'),
        ([*START, '--max-rotation-deg', '0'], 'raise max_translation_mm'),
        (['--start', '500', '0', '600', '1', '0', '0', '0'], 'in metres'),
        (['--start', '0', '0', 'nan', '1', '0', '0', '0'], '--start'),
        (['--start', '0', '0', '0', '0', '0', '0', '0'], 'length 1'),
    ],
)
def test_plan_refuses_bad_input(tmp_path, capsys, flags, said):
    assert main(['plan', str(tmp_path / 'plan.csv'), *flags]) == 1
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_rviz_shows_the_five_topics():
    config = yaml.safe_load((Path(__file__).parents[1] / 'config' / 'handeye.rviz').read_text())
    topics = {shown['Topic']['Value'] for shown in config['Visualization Manager']['Displays'] if 'Topic' in shown}
    assert topics == {
        f'/handeye/{name}' for name in ('debug_image', 'points', 'camera_path', 'suggestions', 'result_pose')
    }


@pytest.mark.parametrize('degrees', [45, 115])
def test_the_focal_length_is_found_where_there_are_no_intrinsics(degrees):
    scenario = Scenario(intrinsics='none', field_of_view=degrees, duration=5, fingers=True)
    keyframes, rig = synthetic.keyframes(scenario, views=16, points=300)
    scene, simulator = layout_of(keyframes, Settings(), rig), Simulator(scenario)
    assert scene.lens_unknown
    assert scene.lens.fx == pytest.approx(simulator.true_lens.fx, rel=0.1)
    assert rigid.difference(scene.parent_from_camera, simulator.truth)[1] < np.radians(3)


def test_an_unknown_lens_costs_most_where_the_camera_never_tilts():
    def cost(motion):
        scene, simulator = scene_of(Scenario(motion=motion, stills=20))
        poses = simulator.motion.at(simulator.times)
        known, unknown = (
            Forecast(each, poses).error_bars.covariance[0, 0] for each in (scene, replace(scene, lens_unknown=True))
        )
        return np.sqrt(unknown / known)

    assert 1 < cost('general') < 1.4 < cost('scara')


def test_an_earlier_recording_helps_but_shares_no_scene():
    keyframes, rig = synthetic.keyframes(Scenario(), points=60)
    # The second recording's ids mean other points.
    later = [
        replace(view, recording=1, tracks=replace(view.tracks, ids=view.tracks.ids + 7)) for view in keyframes[30:]
    ]
    one, two, alone = (advise(views, Settings(), rig) for views in (keyframes, keyframes[:30] + later, later))
    assert one.sigma[:3].sum() < two.sigma[:3].sum() < 0.7 * alone.sigma[:3].sum()
    assert_within_limits(two.suggestions, later[0].base_from_effector, 0.15, 30)
