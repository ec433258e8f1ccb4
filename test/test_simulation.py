import json

import cv2
import numpy as np
import pytest

from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.tree import TransformTree
from handeye_ros.simulation import camera, synthetic
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.scenario import LENS_MODELS, MOUNTS, Scenario
from handeye_ros.simulation.simulator import START, Simulator

EXACT = {'robot_error_m': 0.0, 'robot_error_rad': 0.0}


def tree_of(simulator):
    tree = TransformTree()
    for transform in simulator.static_transforms():
        tree.add(*transform, static=True)
    for transform in simulator.transforms():
        tree.add(*transform)
    return tree


def saddle_offsets(image, expected):
    """How far (n, 2) the saddle of the blurred image lies from each expected corner."""
    smooth = cv2.GaussianBlur(image.astype(np.float64), (0, 0), 1.5)
    offsets = []
    for corner in expected:
        columns, rows = (np.round(corner).astype(int) + np.mgrid[-5:6, -5:6].reshape(2, -1).T).T
        x, y = columns - corner[0], rows - corner[1]
        weight = np.exp(-(x * x + y * y) / 8)
        terms = np.column_stack([x * x / 2, x * y, y * y / 2, x, y, np.ones_like(x)])
        xx, xy, yy, *slope, _ = np.linalg.lstsq(terms * weight[:, None], smooth[rows, columns] * weight, rcond=None)[0]
        offsets.append(-np.linalg.solve([[xx, xy], [xy, yy]], slope))
    return np.array(offsets)


@pytest.mark.parametrize('model', LENS_MODELS)
def test_rendered_corners_lie_where_the_lens_projects_them(model):
    simulator = Simulator(Scenario(lens_model=model, board=True, noise=0.0, stills=6, motion='orbit'))
    offsets = []
    for frame, pose in zip(simulator.frames(), simulator.base_from_camera, strict=True):
        expected = simulator.true_lens.project(rigid.apply(rigid.invert(pose), simulator.scene.board_corners))
        offsets.append(saddle_offsets(frame.image, expected))
    offsets = np.concatenate(offsets)
    assert np.abs(offsets.mean(axis=0)).max() < 0.005
    assert offsets.std(axis=0).max() < 0.02


@pytest.mark.parametrize('model', LENS_MODELS)
def test_the_table_matches_between_views_without_a_shift(model):
    simulator = Simulator(Scenario(lens_model=model, flat=True, noise=0.0))
    lens, (first, second) = simulator.true_lens, simulator.base_from_camera[[0, 20]]
    pixels = np.mgrid[140:340, 220:420].reshape(2, -1)[::-1].T
    rays = lens.rays(pixels) @ first[:3, :3].T
    on_table = first[:3, 3] - rays * first[2, 3] / rays[:, 2:]
    there = lens.project(rigid.apply(rigid.invert(second), on_table)).reshape(200, 200, 2).astype(np.float32)
    warped = cv2.remap(simulator.frame(20).image.astype(np.float32), there, None, cv2.INTER_LANCZOS4)
    patch = simulator.frame(0).image[140:340, 220:420].astype(np.float64)
    design = np.stack([*np.gradient(patch), patch, np.ones_like(patch)], axis=-1).reshape(-1, 4)
    shift = np.linalg.lstsq(design, warped.ravel(), rcond=None)[0][:2]
    assert np.abs(shift).max() < 0.01


@pytest.mark.parametrize('knobs', [{'k1': -0.3}, {'field_of_view': 120}, *({'lens_model': m} for m in LENS_MODELS)])
def test_the_optics_agree_with_opencv(knobs):
    simulator = Simulator(Scenario(duration=0.1, **knobs))
    lens, pixels = simulator.true_lens, np.mgrid[0:640:71, 0:480:53].reshape(2, -1).T
    rays = np.column_stack([*simulator.optics.rays(*pixels.T), np.ones(len(pixels))])
    project = cv2.fisheye.projectPoints if lens.model == 'equidistant' else cv2.projectPoints
    theirs = project(rays[:, None], np.zeros(3), np.zeros(3), lens.matrix, np.array(lens.distortion))[0][:, 0]
    assert np.abs(theirs - pixels).max() < 0.002
    assert np.allclose(simulator.optics.pixels(rays), theirs, atol=1e-8)


@pytest.mark.parametrize('model', LENS_MODELS)
@pytest.mark.parametrize('degrees', [40, 120])
def test_the_field_of_view_is_the_angle_across_the_image(model, degrees):
    lens = Simulator(Scenario(duration=0.1, lens_model=model, field_of_view=degrees)).true_lens
    left, right = lens.rays(np.array([[0, lens.cy], [639, lens.cy]]))
    assert np.degrees(np.arccos(left @ right)) == pytest.approx(degrees, rel=0.03)


@pytest.mark.parametrize(('readout', 'exposure'), [(0.03, 0.0), (-0.03, 0.016)])
def test_each_row_is_seen_at_its_own_moment(readout, exposure):
    scenario = Scenario(board=True, noise=0.0, duration=2, readout=readout, exposure=exposure, shake=0.15, **EXACT)
    simulator = Simulator(scenario)
    corners, offsets, skews = simulator.scene.board_corners, [], []
    for keyframe in synthetic.keyframes(scenario, views=4, pixel_noise=0.0)[0]:
        if (seen := keyframe.tracks.corners) is None:
            continue
        index = np.searchsorted(simulator.stamps, keyframe.tracks.stamp)
        times = simulator.times[index] + readout * (seen.pixels[:, 1].astype(float) / 480 - 0.5)
        cameras = [
            simulator.motion.at(times + exposure * part) @ simulator.truth for part in np.linspace(-0.45, 0.45, 10)
        ]
        expected = np.mean(
            [simulator.true_lens.project(rigid.apply(rigid.invert(c), corners)) for c in cameras], axis=0
        )
        assert np.abs(seen.pixels - expected).max() < 0.003
        offsets.append(saddle_offsets(simulator.frame(index).image, expected))
        skews.append(expected - simulator.true_lens.project(rigid.apply(simulator.bodies(index)[0][1], corners)))
    assert np.abs(skews).max() > 0.5
    assert np.abs(np.mean(offsets, axis=1)).max() < 0.01
    assert np.std(offsets) < 0.02


def test_an_exposure_blurs_as_the_mean_of_many_instants_does():
    knobs = {'width': 320, 'height': 240, 'noise': 0.0, 'speed': 2.0, 'flat': True, 'duration': 0.1, 'rate': 240}
    instants = np.array([frame.image for frame in Simulator(Scenario(**knobs)).frames()], float)[:13, 20:-20, 20:-20]
    blurred = Simulator(Scenario(exposure=13 / 240, **knobs)).frame(6).image[20:-20, 20:-20]
    assert np.std(blurred - instants.mean(axis=0)) < 0.2 * np.std(instants[6] - instants.mean(axis=0))


def test_stamps_are_late_and_jitter_while_receipts_stay_on_the_robots_clock():
    scenario = Scenario(latency=0.035, stamp_jitter=0.006, clock_offset=37, tf_rate=20, **EXACT)
    simulator = Simulator(scenario)
    late = simulator.stamps - START - simulator.times
    assert (late.mean(), late.std()) == pytest.approx((37.035, 0.006), abs=0.001)
    assert np.median(simulator.receipts - START - simulator.times) == pytest.approx(0.045, abs=0.001)
    keyframe = synthetic.keyframes(scenario, views=2)[0][0]
    assert keyframe.clock_shift == pytest.approx(37, abs=0.02)
    assert np.diff(keyframe.path_times) == pytest.approx(0.05, abs=1e-6)


def test_a_hand_shakes_by_the_stated_angle():
    steady, shaken = (Simulator(Scenario(shake=shake, **EXACT)).reports[1] for shake in (0.0, 0.15))
    assert np.degrees(np.sqrt(np.mean(rigid.angle(rigid.invert(steady) @ shaken) ** 2))) == pytest.approx(0.15, rel=0.1)


def test_images_do_not_depend_on_the_order_of_rendering():
    scenario = Scenario(width=160, height=120, duration=1, fingers=True, moving_object=True)
    in_order = [frame.image for frame in Simulator(scenario).frames()]
    assert np.array_equal(Simulator(scenario).frame(17).image, in_order[17])


@pytest.mark.parametrize('mount', MOUNTS)
def test_tf_and_the_truth_give_the_camera_that_took_the_image(mount):
    simulator = Simulator(Scenario(seed=3, mount=mount, duration=2, latency=0.06, **EXACT))
    tree, stamp = tree_of(simulator), simulator.stamps[31] - 0.06
    edge = simulator.answer().tf
    with pytest.raises(HandEyeError):
        tree.lookup('base_link', camera.OPTICAL_FRAME, stamp)
    tree.add(edge.parent_frame, edge.child_frame, 0.0, edge.transform[:3, 3], rigid.quaternion(edge.transform), True)
    assert np.allclose(tree.lookup('base_link', camera.OPTICAL_FRAME, stamp), simulator.base_from_camera[31], atol=2e-5)


def test_a_nominal_mount_is_in_tf_and_is_not_the_truth():
    simulator = Simulator(Scenario(duration=1, nominal_mount=True))
    nominal = tree_of(simulator).lookup('tool0', camera.OPTICAL_FRAME, simulator.stamps[0])
    assert rigid.difference(nominal, simulator.truth) == pytest.approx((0.005, np.radians(1)))


@pytest.mark.parametrize('share', [0.0, 0.5, 1.0])
def test_robot_error_has_the_stated_size_and_no_constant_part(share):
    simulator = Simulator(Scenario(rate=100, robot_error_m=1e-3, robot_error_rad=2e-3, robot_jitter_share=share))
    reported = rigid.interpolate(*simulator.reports, simulator.stamps)
    error = rigid.step_between(
        np.eye(4), rigid.invert(reported) @ simulator.base_from_camera @ rigid.invert(simulator.truth)
    )
    assert np.sqrt((error**2).mean(axis=0).reshape(2, 3).sum(axis=1)) == pytest.approx([1e-3, 2e-3], rel=0.05)
    assert np.abs(error.mean(axis=0)).max() < 1e-4


def test_another_take_keeps_the_rig_and_a_slip_moves_the_camera():
    first, second = (
        Simulator(Scenario(seed=2)),
        Simulator(Scenario(seed=2, take=1, slip_m=0.002, slip_rad=0.01, **EXACT)),
    )
    assert np.array_equal(first.truth, second.truth)
    assert first.lens == second.lens
    assert not np.allclose(first.base_from_camera, second.base_from_camera, atol=0.01)
    mounts = rigid.invert(second.motion.at(second.times)) @ second.base_from_camera
    assert rigid.difference(mounts[299], second.truth) == pytest.approx((0, 0), abs=1e-9)
    assert rigid.difference(mounts[300], second.truth) == pytest.approx((0.002, 0.01))


@pytest.mark.parametrize(
    ('motion', 'turns', 'shifts'),
    [('general', 3, 3), ('scara', 1, 3), ('gantry', 0, 3), ('pan_tilt', 3, 0), ('still', 0, 0), ('stop_and_go', 3, 3)],
)
def test_each_motion_spans_its_own_axes(motion, turns, shifts):
    poses = Simulator(Scenario(motion=motion, **EXACT)).reports[1]
    steps = rigid.step_between(poses[0], poses)
    assert [np.linalg.matrix_rank(part, tol=1e-6) for part in (steps[:, 3:], steps[:, :3])] == [turns, shifts]


def test_an_orbit_keeps_one_point_in_the_middle_of_the_view():
    looked_at = rigid.apply(Simulator(Scenario(motion='orbit', **EXACT)).base_from_camera, np.array([0, 0, 0.5]))
    assert np.ptp(looked_at, axis=0).max() < 1e-9


def test_explicit_poses_become_stills():
    poses = Simulator(Scenario()).reports[1][::500]
    keyframes, _ = synthetic.keyframes(Scenario(poses=poses, **EXACT))
    assert np.allclose([keyframe.base_from_effector for keyframe in keyframes], poses, atol=1e-6)
    assert not any(keyframe.tracks.video for keyframe in keyframes)


@pytest.mark.parametrize(('storage', 'jpeg'), [('sqlite3', 0), ('mcap', 85)])
def test_a_bag_holds_the_images_and_tf(tmp_path, storage, jpeg):
    highlevel = pytest.importorskip('rosbags.highlevel')
    flags = ['--duration', '0.5', '--width', '160', '--height', '120', '--jpeg', str(jpeg), '--storage', storage]
    assert main(['simulate', f'{tmp_path}/bag/', *flags]) == 0
    simulator = Simulator(Scenario(duration=0.5, width=160, height=120, jpeg=jpeg))
    topics = {}
    with highlevel.AnyReader([tmp_path / 'bag']) as reader:
        for connection, _, data in reader.messages():
            topics.setdefault(connection.topic, []).append(reader.deserialize(data, connection.msgtype))
    images = topics['/camera/color/image_raw' + '/compressed' * bool(jpeg)]
    assert len(images) == len(topics['/camera/color/camera_info']) == 15
    assert images[7].data.tobytes() == (simulator.jpeg(7) if jpeg else simulator.frame(7).image.tobytes())
    assert len(topics['/tf']) == len(simulator.reports[0])
    assert [edge.header.frame_id for edge in topics['/tf_static'][0].transforms] == [
        'camera_link',
        'camera_color_frame',
    ]
    truth = json.loads((tmp_path / 'bag_truth.json').read_text())
    assert list(truth['transform']['translation'].values()) == simulator.truth[:3, 3].tolist()


def test_a_bag_never_replaces_what_is_there(tmp_path):
    pytest.importorskip('rosbags')
    (tmp_path / 'notes.txt').write_text('mine')
    with pytest.raises(HandEyeError, match='exists already'):
        write_bag(Scenario(), tmp_path)
    with pytest.raises(HandEyeError, match='cannot be written'):
        write_bag(Scenario(), tmp_path / 'notes.txt' / 'bag')
    assert (tmp_path / 'notes.txt').read_text() == 'mine'


@pytest.mark.parametrize('flags', [['--duration', 'nan'], ['--seed', '-1'], ['--width', '0']])
def test_bad_knobs_get_one_sentence(tmp_path, capsys, flags):
    assert main(['simulate', str(tmp_path / 'bag'), *flags]) == 1
    assert 'give a number from' in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
