"""From images and TF to /tf_static, through the four processes."""

import csv
import json
import os
import subprocess
import sys

import cv2
import numpy as np
import pytest
from cell import BRIEF, PATIENCE, Arm, connected, error, rendered
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from player import Player, matrix
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import String

import handeye_ros
from handeye_ros.formats.intrinsics import read_camera_info
from handeye_ros.formats.stored.results import read_result
from handeye_ros.formats.stored.session import read_session
from handeye_ros.model import rigid
from handeye_ros.nodes.peers.channel import Channel
from handeye_ros.simulation.camera import OPTICAL_FRAME, ROOT_FROM_OPTICAL
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import START, Simulator, Transform


def assert_right(edge, simulator, mm=2.0, deg=0.15):
    assert (edge.header.frame_id, edge.child_frame_id) == (simulator.parent_frame, 'camera_link')
    assert np.less(error(edge, simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL)), (mm, deg)).all()


def test_a_video_ends_on_tf_static_on_disk_and_in_rviz(cell):
    cell.launch()
    arm = connected(cell, *rendered(**BRIEF))
    debug = cell.watch(Image, 'debug_image', latched=False)
    status, suggestions = cell.watch(String, 'status'), cell.watch(PoseArray, 'suggestions')
    arm.play()
    cell.wait_until_collected()
    edge, _ = cell.calibrate()
    assert_right(edge, arm.simulator)
    assert cell.count('tracker', 'dropped') == 0

    saved = read_result(cell.home() / 'result.json')
    assert error(edge, saved.tf.transform) == pytest.approx((0, 0), abs=1e-6)
    assert 'tool0' in (cell.home() / 'report.html').read_text()
    offline = handeye_ros.calibrate(cell.home())
    assert np.less(rigid.difference(offline.transform, saved.transform), (2e-4, 4e-4)).all()

    points, path = cell.watch(PointCloud2, 'points'), cell.watch(Path, 'camera_path')
    poses = cell.watch(PoseWithCovarianceStamped, 'result_pose')
    cell.wait(lambda: points and path and poses and debug and suggestions and suggestions[-1].poses)
    cell.wait(lambda: status and 'Enough' in status[-1].data and 'Expected error' in cell.logs())
    assert (points[-1].header.frame_id, len(path[-1].poses)) == ('base_link', saved.views_used)
    assert len(points[-1].data) == 12 * points[-1].width > 1200
    assert np.array_equal(poses[-1].pose.covariance, saved.covariance.ravel())
    assert (debug[-1].encoding, suggestions[-1].header.frame_id) == ('bgr8', 'base_link')


def test_real_stills_sent_once_each_end_on_tf_static(cell, shared):
    folder = shared / 'data' / 'images' / 'workshop'
    with open(folder / 'poses.csv') as file:
        rows = list(csv.reader(file))[1:]
    lens = read_camera_info(folder / 'camera_info.yaml').lens(1920, 1080, False)
    cell.launch()
    player = Player(cell.node)
    cell.wait_until_connected()
    cell.wait(player.is_heard)
    for number, (name, *values) in enumerate(rows):
        stamp, pose = START + 5 * number, [float(value) for value in values]
        player.send_moving(Transform('base_link', 'tool0', stamp, pose[:3], pose[3:]))
        player.send_info(lens, 'optical', stamp)
        player.send_image(cv2.imread(str(folder / 'images' / name)), 'optical', stamp)
    cell.wait(lambda: cell.count('tracker', 'received') == len(rows))
    edge, _ = cell.calibrate()
    published = rigid.from_quaternion([-0.0311, 0.1594, -0.0359], [-0.0040, 0.7118, 0.7024, 0.0019])
    assert (edge.header.frame_id, edge.child_frame_id) == ('tool0', 'optical')
    assert np.less(error(edge, published), (2.0, 0.2)).all()
    assert read_result(cell.home()).views_total == len(rows)


def test_killing_each_node_in_turn_loses_no_keyframe(cell):
    cell.launch()
    arm = connected(cell, *rendered(**BRIEF))
    arm.play()
    undisturbed, _ = cell.calibrate()
    assert cell.call('reset').success
    arm.rewind()

    accepted = set()
    for turn, name in enumerate(('pose_collector', 'sfm', 'calibrator', 'tracker'), 1):
        arm.play(until=24 * turn)
        cell.wait(lambda: cell.count('sfm', 'keyframes') > len(accepted))
        cell.kill(name)
        accepted.update(read_session(cell.home()).keys)
        arm.play(until=24 * turn + 3, tracked=name != 'tracker')  # the arm does not wait for us
        cell.restart(name)
        cell.wait_until_connected()
        cell.wait(lambda: cell.count('pose_collector', 'tf_frames') >= 3)
    cell.wait_for_message('tracker', 'has a publisher')
    arm.play()
    cell.wait_until_collected()
    disturbed, _ = cell.calibrate()

    session = read_session(cell.home())
    assert accepted < set(session.keys)
    assert read_result(cell.home()).views_total == len(session.keys)
    assert error(disturbed, matrix(undisturbed.transform))[0] < 1.0
    assert_right(disturbed, arm.simulator)


def test_a_looping_bag_on_simulated_time_with_late_tf_and_jpeg(cell):
    simulator = Simulator(Scenario(**BRIEF, jpeg=90))
    topic = '/camera/color/image_raw/compressed'
    cell.launch(image_topic=topic, use_sim_time=True)  # and /clock never comes
    images = [simulator.jpeg(index) for index in range(len(simulator.stamps))]
    arm = connected(cell, simulator, images, player=Player(cell.node, topic))
    arm.play(until=48, tf_delay=1.0)
    arm.rewind()
    arm.play(tf_delay=1.0)
    assert_right(cell.calibrate()[0], simulator)


def test_auto_calibrate_then_verify_before_and_after_a_knock(cell):
    cell.launch(auto_calibrate=True)
    arm = connected(cell, *rendered(**BRIEF))
    arm.play()
    cell.wait(lambda: 'auto_calibrate: ' in cell.logs() and cell.diagnostics['/handeye/calibrator']['published'])
    edge = cell.wait(lambda: next((edge for edge in cell.static if edge.header.frame_id == 'tool0'), None))
    assert_right(edge, arm.simulator, mm=5.0, deg=0.5)
    cell.stop()

    cell.launch(resume=False)
    cell.wait_until_connected()
    assert cell.call('verify').message.startswith('cannot tell: ')
    for outcome, slip in (('fits', 0.0), ('moved', 0.01)):
        again = rendered(**BRIEF, take=1, slip_m=slip, slip_at=0.0)
        arm = connected(cell, *again, player=arm.player, channel=arm.channel)
        arm.play()
        answer = cell.call('verify')
        assert (answer.message.partition(':')[0], answer.success) == (outcome, outcome == 'fits'), answer.message
        assert cell.call('reset').success


def test_a_board_gives_a_fixed_camera(cell):
    cell.launch(calibration_type='eye_on_base', board='chessboard:9x6:25')
    arm = connected(cell, *rendered(seed=2, mount='eye_to_hand', board=True, stills=12))
    arm.play()
    assert_right(cell.calibrate()[0], arm.simulator, deg=0.2)
    assert sum(keyframe.tracks.corners is not None for keyframe in read_session(cell.home()).keyframes) >= 8


def test_a_marker_on_tf_with_easy_handeye2s_arguments(cell):
    names = {'robot_base_frame': 'world', 'robot_effector_frame': 'hand', 'tracking_base_frame': 'eye'}
    cell.launch(**names, tracking_marker_frame='tag', name='wrist')
    simulator, player = Simulator(Scenario(seed=3, stills=10)), Player(cell.node)
    cell.wait_until_connected()
    cell.wait(player.tf.get_subscription_count)
    cell.watch(Image, 'debug_image', latched=False)  # as RViz would, though there is no image to draw on
    assert not cell.call('take_sample').success
    for number, base_from_camera in enumerate(simulator.base_from_camera):
        edges = (
            ('world', 'hand', base_from_camera @ rigid.invert(simulator.truth)),
            ('eye', 'tag', rigid.invert(base_from_camera)),
        )
        for stamp in START + 3 * number + np.arange(15) / 10:
            for parent, child, pose in edges:
                player.send_moving(Transform(parent, child, stamp, pose[:3, 3], rigid.quaternion(pose)))
        cell.wait(lambda count=number + 1: len(list(cell.home('wrist').glob('session/keyframes/*.npz'))) == count)
    assert cell.call('take_sample').success
    edge, _ = cell.calibrate()
    assert (edge.header.frame_id, edge.child_frame_id) == ('hand', 'eye')
    assert np.less(error(edge, simulator.truth), (0.1, 0.01)).all()


def test_two_instances_calibrate_two_cameras_at_once(cell):
    arms = {}
    for name, seed in (('left', 1), ('right', 2)):
        frames = {'base_frame': f'{name}/base_link', 'effector_frame': f'{name}/tool0'}
        cell.launch(namespace=f'/{name}', name=name, image_topic=f'/{name}_camera/image', **frames)
        channel = Channel(cell.node, 'test', f'/{name}')
        arms[name] = Arm(cell, *rendered(**{**BRIEF, 'seed': seed}), player=Prefixed(cell.node, name), channel=channel)
    cell.wait_until_connected()
    cell.wait(
        lambda: all(arm.player.is_heard() and arm.player.tf.get_subscription_count() == 2 for arm in arms.values())
    )
    for until in (40, 80, None):
        for arm in arms.values():
            arm.play(until)
    calls = [cell.begin_call(f'/{name}/calibrate') for name in arms]
    cell.wait(lambda: all(call.done() for call in calls))
    assert [call.result().success for call in calls] == [True, True]
    for name, arm in arms.items():
        edge = cell.wait(lambda n=name: next((e for e in cell.static if e.header.frame_id == f'{n}/tool0'), None))
        assert edge.child_frame_id == f'{name}/camera_link'
        assert np.less(error(edge, arm.simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL)), (2.0, 0.15)).all()
        assert json.loads((cell.home(name) / 'result.json').read_text())['child_frame'] == f'{name}/{OPTICAL_FRAME}'


class Prefixed(Player):
    """One of two robots that share /tf."""

    def __init__(self, node, name):
        super().__init__(node, f'/{name}_camera/image', f'/{name}_camera/camera_info')
        self.name = name

    def renamed(self, transform):
        return transform._replace(parent=f'{self.name}/{transform.parent}', child=f'{self.name}/{transform.child}')

    def send_static(self, transforms):
        super().send_static(map(self.renamed, transforms))

    def send_moving(self, transform):
        super().send_moving(self.renamed(transform))

    def send_image(self, image, frame, stamp):
        super().send_image(image, f'{self.name}/{frame}', stamp)


def test_the_demo_prints_its_error_against_the_truth_whatever_the_users_middleware(cell):
    os.environ.update(RMW_IMPLEMENTATION='rmw_zenoh_cpp', CYCLONEDDS_URI=str(cell.folder / 'mine.xml'))
    command = [sys.executable, '-m', 'handeye_ros.nodes.demo', '--duration', '6']
    demo = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert demo.returncode == 0, demo.stderr
    mm, _, _, deg, _ = demo.stdout.rpartition('/tf_static: ')[2].split()
    assert float(mm) < 2.0
    assert float(deg) < 0.15
