"""The simulator's jointed arm, depth and further cameras."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from handeye_ros.cli.main import main
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.offline import gathering
from handeye_ros.settings import Settings
from handeye_ros.simulation import run, synthetic
from handeye_ros.simulation.depth import DepthSensor
from handeye_ros.simulation.scenario import DEPTHS, Scenario
from handeye_ros.simulation.simulator import IMAGE_TOPIC, Simulator

EXACT = {'robot_error_m': 0.0, 'robot_error_rad': 0.0}
SMALL = {'width': 160, 'height': 120, 'duration': 0.5}


def written(tmp_path, **knobs):
    """The messages of the command's bag, by topic."""
    highlevel = pytest.importorskip('rosbags.highlevel')
    flags = [f'--{name.replace("_", "-")}' + f'={value}' * (value is not True) for name, value in knobs.items()]
    assert main(['simulate', str(tmp_path / 'bag'), *flags]) == 0
    topics = {}
    with highlevel.AnyReader([tmp_path / 'bag']) as reader:
        for connection, _, data in reader.messages():
            topics.setdefault(connection.topic, []).append(reader.deserialize(data, connection.msgtype))
    return topics


@pytest.mark.parametrize('five_joints', [False, True])
def test_every_joint_moves_smoothly_within_its_limits_and_the_table_stays_in_view(request, five_joints):
    urdf = str(request.getfixturevalue('shared') / 'data/robots/so101.urdf') if five_joints else 'six_joints'
    simulator = Simulator(Scenario(urdf=urdf))
    world, chain = simulator.world, simulator.world.arm.chain
    positions = world.joint_reports[1][:, : len(chain.inputs)]
    low, high = np.array([joint.limits for joint in chain.joints]).T
    assert np.degrees(np.ptp(positions, axis=0)).min() > 30
    assert ((low < positions) & (positions < high)).all()
    assert np.abs(np.diff(positions, 2, axis=0)).max() * 100**2 < 6
    assert np.allclose(chain.forward(positions), simulator.reports[1])
    assert (rigid.invert(world.base_from_scene) @ simulator.base_from_camera)[:, 2, 2].max() < -0.8


def test_the_answer_corrects_the_description_to_the_arm_that_took_the_images():
    scenario = Scenario(duration=2, joint_offset=1.5, link_error_mm=0.5, link_error_deg=0.1, **EXACT)
    simulator, (keyframes, rig) = Simulator(scenario), synthetic.keyframes(scenario, views=2)
    answer, joints = simulator.answer(), keyframes[0].joints
    chain = parse_urdf(rig.robot_description).chain('base_link', rig.parent_frame)
    offsets = np.array([answer.joint_offsets[name].value for name in joints.names])
    corrections = np.array([answer.link_corrections[name].value for name in joints.names])
    assert np.degrees(np.sqrt(np.mean(offsets[1:-1] ** 2))) == pytest.approx(1.5)
    reported = joints.positions[np.abs(joints.times).argmin()]
    assert np.allclose(chain.forward(reported), keyframes[0].base_from_effector, atol=1e-6)
    assert np.allclose(chain.forward(reported + offsets, corrections) @ answer.transform, simulator.base_from_camera[0])


def test_gains_and_end_offsets_move_the_images_but_not_the_reports_or_the_true_mount():
    plain = Scenario(duration=2, joint_offset=1.5, **EXACT)
    scenario = replace(plain, joint_gain=0.04, end_offsets=True)
    before, simulator = Simulator(plain), Simulator(scenario)
    arm, keyframe = simulator.world.arm, synthetic.cameras(scenario, views=2)[0].keyframes[0]
    assert np.sqrt(np.mean((arm.gains - 1) ** 2)) == pytest.approx(0.04)
    assert arm.offsets[[0, -1]].all()
    assert np.array_equal(arm.offsets[1:-1], before.world.arm.offsets[1:-1])
    assert np.array_equal(simulator.answer().transform, before.truth)
    assert np.array_equal(simulator.world.joint_reports[1], before.world.joint_reports[1])
    reported = keyframe.joints.positions[np.abs(keyframe.joints.times).argmin()]
    true = arm.chain.forward(arm.gains * reported + arm.offsets)
    assert np.allclose(true @ simulator.truth, simulator.base_from_camera[0])


def test_with_backlash_each_link_trails_its_motor():
    arm, times = Simulator(Scenario(duration=8, backlash=0.3)).world.arm, np.linspace(0, 8, 400)
    (true, _), reported = arm.frames(times), arm.positions(times)
    nominal = arm.chain.frames(reported)[0]
    lag = np.degrees(rigid.step_between(nominal[:, 1], true[:, 1])[:, 5])
    speed = np.gradient(reported[:, 0], times)
    fast = np.abs(speed) > 0.1
    assert lag[fast] == pytest.approx(-0.15 * np.sign(speed[fast]), abs=1e-6)


def test_depth_has_its_scale_noise_and_holes_at_its_own_moments():
    simulator = Simulator(Scenario(duration=1, flat=True, depth='32FC1', depth_scale=1.02, **EXACT))
    sensor, pixels = DepthSensor(simulator), np.mgrid[2:638:4, 2:478:4].reshape(2, -1).T
    camera = (simulator.motion.at(sensor.times) @ simulator.truth)[7]
    true = -camera[2, 3] / (simulator.true_lens.normalise(pixels) @ camera[2, :2] + camera[2, 2])
    error = (sensor.metres(7)[pixels[:, 1], pixels[:, 0]] / 1.02 - true) / true**2
    assert (np.nanmean(error), np.nanstd(error)) == pytest.approx((0, 0.004), abs=1e-4)
    assert np.isnan(error).mean() == pytest.approx(0.05, abs=0.01)
    assert len(sensor.stamps) == 10
    assert np.abs(sensor.stamps[:, None] - simulator.stamps).min() > 0.01


@pytest.mark.parametrize('encoding', DEPTHS[1:])
def test_a_bag_holds_depth_in_each_encoding(tmp_path, encoding):
    topics = written(tmp_path, depth=encoding, **SMALL)
    sensor = DepthSensor(Simulator(Scenario(depth=encoding, **SMALL)))
    data = topics[sensor.topic][3].data
    if encoding == 'compressedDepth':
        metres = cv2.imdecode(data[12:], cv2.IMREAD_UNCHANGED) / 1000
    else:
        metres = data.view('<u2') / 1000 if encoding == '16UC1' else data.view('<f4')
    assert np.abs(np.nan_to_num(metres).ravel() - np.nan_to_num(sensor.metres(3)).ravel()).max() < 0.00051


def test_a_bag_holds_the_whole_cell(tmp_path):
    topics = written(tmp_path, urdf='six_joints', second_camera='stereo_rectified', fixed_camera=True, **SMALL)
    assert topics['/joint_states'][0].name == list(parse_urdf(topics['/robot_description'][0].data).joints)[:6]
    assert len(topics['/joint_states']) == len(topics['/tf'])
    projection = topics['/camera/right/camera_info'][0].p
    assert -projection[3] / projection[0] == pytest.approx(0.06)
    assert [len(topics[f'{name}/image_raw']) for name in ('/camera/right', '/fixed_camera')] == [15, 2]


def test_the_cell_collected_directly_is_the_one_collected_from_its_bag(tmp_path):
    knobs = {**SMALL, 'duration': 2, 'rate': 15, 'urdf': 'six_joints', 'depth': '32FC1', 'second_camera': 'stereo'}
    written(tmp_path, **knobs)
    read = gathering.gather(tmp_path / 'bag', Settings(image_topic=IMAGE_TOPIC, other_camera='/camera/right/image_raw'))
    direct = run.collect_cell(Scenario(**knobs), Settings())
    assert np.allclose(direct[1].first_from_camera, read.cameras[1].first_from_camera)
    assert direct[0].rig.robot_description == read.rig.robot_description != ''
    for ours, theirs in zip(direct[0].keyframes, read.keyframes, strict=True):
        assert np.array_equal(ours.depth.depths, theirs.depth.depths, equal_nan=True)
        assert ours.joints.names == theirs.joints.names


def test_an_uncalibrated_camera_publishes_zeros(tmp_path):
    info = written(tmp_path, intrinsics='none', **SMALL)['/camera/color/camera_info'][0]
    assert (info.width, info.k.any(), info.p.any(), len(info.d)) == (160, False, False, 0)


@pytest.mark.parametrize('second', ['stereo', 'stereo_rectified', 'side'])
def test_only_a_stereo_pair_has_a_known_edge_and_common_stamps(second):
    scenario = Scenario(duration=1, second_camera=second, stamp_jitter=0.001)
    (left, right), views = Simulator(scenario).cameras, synthetic.cameras(scenario, views=2)[1]
    assert np.array_equal(left.stamps, right.stamps) == (views.first_from_camera is not None) == (second != 'side')
    if second != 'side':
        assert np.allclose(left.truth @ views.first_from_camera, right.truth)
        assert rigid.difference(left.truth, right.truth)[0] == pytest.approx(0.06)


def test_a_fixed_camera_sees_the_wrists_points_and_the_arm_passing():
    scenario = Scenario(fixed_camera=True, flat=True, noise=0.0, **EXACT)
    cameras, rays = Simulator(scenario).cameras, []
    for camera, views in zip(cameras, synthetic.cameras(scenario, views=2, pixel_noise=0.0), strict=True):
        features, pose = views.keyframes[0].tracks.features, camera.base_from_camera[0]
        directions = camera.true_lens.rays(features.pixels) @ pose[:3, :3].T
        on_table = pose[:3, 3] - directions * pose[2, 3] / directions[:, 2:]
        rays.append(dict(zip(map(bytes, features.descriptors), on_table, strict=True)))
    shared = rays[0].keys() & rays[1].keys()
    assert len(shared) > 50
    assert max(np.abs(rays[0][key] - rays[1][key]).max() for key in shared) < 1e-5
    changed = cv2.absdiff(cameras[1].frame(0).image, cameras[1].frame(20).image) > 25
    assert 0.01 < changed.mean() < 0.3
