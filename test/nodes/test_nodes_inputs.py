"""Cameras and TF as real graphs deliver them, and what the nodes say when they are stuck."""

import importlib.util
import math
import sys
from array import array
from dataclasses import replace
from itertools import count

import cv2
import numpy as np
import pytest
from cell import BRIEF, Arm, connected, rendered, resting
from diagnostic_msgs.msg import DiagnosticArray
from player import Player, camera_info
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored.session import read_session
from handeye_ros.nodes.cameras.decoding import Decoder
from handeye_ros.nodes.cameras.image_topic import MAX_QUEUED
from handeye_ros.nodes.peers.channel import TRACKER, Channel
from handeye_ros.nodes.peers.records import View
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.simulation.camera import OPTICAL_FRAME
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import CAMERA_INFO_TOPIC, IMAGE_TOPIC, START, Simulator

COLLECTING = ('tracker', 'pose_collector')


class Stream:
    """Sends the current image ten times a second, as a camera does whoever listens."""

    def __init__(self, cell, player, image):
        self.player, self.image, self.info, self.stamps = player, image, None, count(START, 0.1)
        cell.node.every(0.1, self.send)

    def send(self):
        head = messages.header(OPTICAL_FRAME, next(self.stamps))
        if self.info:
            self.player.infos.publish(self.info)
        message = self.image if isinstance(self.image, Image) else messages.image(self.image, head)
        message.header = head
        self.player.images.publish(message)


def views(cell):
    """A list that fills with what the tracker sends."""
    heard, channel = [], Channel(cell.node, 'views')
    channel.listen(TRACKER, (View, lambda view: heard.append(view.tracks)))
    cell.wait(lambda: channel.is_up(TRACKER))
    return heard


def info_of(lens):
    return camera_info(lens, messages.header(OPTICAL_FRAME))


@pytest.mark.versions
def test_a_best_effort_camera_is_found_with_its_latched_camera_info(cell):
    simulator, images = rendered(**BRIEF)
    player = Player(cell.node, reliable=False, latched_info=True)
    player.send_info(simulator.lens, OPTICAL_FRAME, 0.0)
    Player(cell.node, '/camera/depth/image_rect_raw', '/camera/depth/camera_info')
    Player(cell.node, f'{IMAGE_TOPIC}/compressed', '/elsewhere/camera_info')
    stream = Stream(cell, player, images[0])
    cell.launch(only=('tracker',), image_topic='')
    heard = views(cell)
    cell.wait(lambda: cell.count('tracker', 'views') > 0)
    assert cell.diagnostics['/handeye/tracker']['topic'] == IMAGE_TOPIC

    zoomed = replace(simulator.lens, fx=2 * simulator.lens.fx)
    stream.info = info_of(zoomed)
    cell.wait(lambda: heard and heard[-1].lens == zoomed)


def test_a_camera_that_restarts_with_another_qos_is_followed(cell):
    simulator, images = rendered(**BRIEF)
    cell.launch(only=('tracker',))
    stream = Stream(cell, Player(cell.node), images[0])
    stream.info = info_of(simulator.lens)
    cell.wait(lambda: cell.count('tracker', 'received') > 0)
    cell.node.destroy_publisher(stream.player.images)
    stream.player, stream.image = Player(cell.node, reliable=False), np.zeros_like(images[0])
    cell.wait_for_message('tracker', 'too dark')


def test_rectified_binned_images_use_p_and_the_region_of_interest(cell):
    simulator, images = rendered(**BRIEF)
    topic = '/camera/color/image_rect'
    info = info_of(replace(simulator.lens, width=1280, height=960))
    info.p = np.array([800.0, 0, 640, 0, 0, 800, 480, 0, 0, 0, 1, 0])
    info.binning_x = info.binning_y = 2
    info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height = 200, 100, 640, 480
    cell.launch(only=('tracker',), image_topic=topic)
    heard = views(cell)
    Stream(cell, Player(cell.node, topic), images[0]).info = info
    lens = cell.wait(lambda: heard)[0].lens
    assert (lens.width, lens.fx, any(lens.distortion)) == (320, 400, False)
    assert (lens.cx, lens.cy) == pytest.approx((220, 190), abs=0.3)


def test_the_tracker_says_what_it_is_waiting_for(cell):
    simulator, images = rendered(**BRIEF)
    cell.launch(only=('tracker',), camera_info_topic=CAMERA_INFO_TOPIC)
    Player(cell.node, '/camera/colour/image_raw', '/camera/colour/camera_info')
    cell.wait_for_message('tracker', 'No images', 'has no publisher', '/camera/colour/image_raw')
    assert cell.diagnostics['/handeye/tracker']['level'] == b'\x01'
    cell.wait(lambda: 'correct image_topic' in cell.logs())

    player = Player(cell.node)
    cell.wait_for_message('tracker', 'has a publisher but brings no images')
    stream = Stream(cell, player, images[0])
    cell.wait_for_message('tracker', CAMERA_INFO_TOPIC, 'no CameraInfo')
    heard = views(cell)
    stream.info = type(info_of(simulator.lens))(width=320, height=240)
    cell.wait(lambda: heard and not heard[-1].lens.calibrated)
    stream.info = info_of(simulator.lens)
    cell.wait_for_message('tracker', 'OK')
    stream.image = np.full_like(images[0], 128)
    cell.wait_for_message('tracker', 'too little texture')
    stream.image = Image(height=240, width=320, step=640, encoding='16UC1', data=array('B', bytes(240 * 640)))
    cell.wait_for_message('tracker', 'depth')
    stream.image, stream.stamps = images[0], count(0.0, 0.0)
    cell.wait_for_message('tracker', 'Every image has the stamp 0.000')
    cell.launch(only=('tracker',), namespace='/torn', image_topic='')
    cell.wait_for_message('/torn/tracker', 'several image topics', IMAGE_TOPIC)


def test_under_overload_the_oldest_images_are_dropped_and_counted(cell):
    simulator, images = rendered(**BRIEF)
    cell.launch(only=('tracker',), camera_info_topic=CAMERA_INFO_TOPIC)
    heard, player = views(cell), Player(cell.node)
    arm = Arm(cell, simulator, images, player)
    cell.wait(player.images.get_subscription_count)
    for index in range(100):  # with no CameraInfo, the tracker can take none of them
        player.send_image(images[index], OPTICAL_FRAME, simulator.stamps[index])
        if index % 10 == 9:
            arm.received(index + 1)
    cell.wait(lambda: cell.count('tracker', 'received') == 100)
    assert (cell.count('tracker', 'queued'), cell.count('tracker', 'dropped')) == (MAX_QUEUED, 100 - MAX_QUEUED)
    cell.wait(player.infos.get_subscription_count)
    player.send_info(simulator.lens, OPTICAL_FRAME, START)
    assert cell.wait(lambda: heard)[0].stamp == pytest.approx(simulator.stamps[100 - MAX_QUEUED], abs=1e-6, rel=0)


def test_an_unknown_frame_is_answered_with_the_nearest_names(cell):
    cell.launch(effector_frame='tool_0')
    connected(cell, *rendered(**BRIEF)).play(until=30)
    cell.wait_for_message('pose_collector', "'tool_0'", 'are tool0')
    answer = cell.call('calibrate')
    assert not answer.success
    assert 'are tool0' in answer.message


def test_stamps_on_different_clocks_name_use_sim_time(cell):
    cell.launch(only=COLLECTING)
    arm = connected(cell, *rendered(**BRIEF))
    for transform in list(arm.transforms)[:100]:
        arm.player.send_moving(transform._replace(stamp=transform.stamp - START + 10))
    arm.transforms.clear()
    arm.play(until=30)
    cell.wait_for_message('pose_collector', 'different clocks', 'use_sim_time')


@pytest.mark.parametrize(
    'knob, words', [({'motion': 'still'}, 'has not moved'), ({'frozen_tf': True}, 'does not change')]
)
def test_no_motion_is_refused_with_its_cause(cell, knob, words):
    cell.launch()
    connected(cell, *rendered(**{**BRIEF, 'duration': 4.0}, **knob)).play()
    cell.wait_for_message('pose_collector', words)
    answer = cell.call('calibrate')
    assert not answer.success
    assert words in answer.message


def test_take_sample_keeps_a_view_that_is_not_new(cell):
    cell.launch(only=COLLECTING)
    arm = connected(cell, *rendered(**{**BRIEF, 'duration': 4.0}, motion='still'))
    refusal = cell.call('take_sample')
    assert not refusal.success
    assert 'no images' in refusal.message
    with resting(arm):
        cell.wait(lambda: cell.count('pose_collector', 'keyframes') > 0)
        cell.wait_until_collected()
        before = len(read_session(cell.home()).keyframes)
        for number in (1, 2):
            assert cell.call('take_sample').success
            assert len(read_session(cell.home()).keyframes) == before + number


def test_tf_static_that_is_not_latched_and_tf_out_of_order_are_used(cell):
    cell.launch(only=COLLECTING)
    arm = connected(cell, *rendered(**BRIEF))
    arm.player.tf_static = cell.node.create_publisher(TFMessage, '/tf_static', qos(1))
    above = arm.simulator.static_transforms()[0]._replace(parent='bracket', child='camera_link')
    cell.node.every(0.2, lambda: arm.player.send_static([above]))
    cell.wait(lambda: cell.count('pose_collector', 'tf_frames') == 4)
    shuffled = list(arm.transforms)
    shuffled[0:-1:2], shuffled[1::2] = shuffled[1::2], shuffled[0:-1:2]
    arm.transforms = type(arm.transforms)(shuffled)
    arm.play()
    cell.wait(lambda: cell.count('pose_collector', 'keyframes') >= 10)
    assert read_session(cell.home()).rig.root_frame == 'bracket'


@pytest.mark.parametrize('order', [('arm', 'camera'), ('camera', 'arm')])
def test_a_cameras_own_description_does_not_replace_the_arms(cell, order):
    texts = {
        'arm': '<robot name="arm"><link name="base_link"/><link name="tool0"/><joint name="turn" type="continuous">'
        '<parent link="base_link"/><child link="tool0"/></joint></robot>',
        'camera': '<robot name="oak"><link name="oak"/></robot>',
    }
    cell.launch_on_session(only=('pose_collector',))
    Player(cell.node).send_static(Simulator(Scenario()).static_transforms())
    for name in order:
        publisher = cell.node.create_publisher(String, '/robot_description', qos(1, latched=True))
        publisher.publish(String(data=texts[name]))
        cell.wait(lambda publisher=publisher: publisher.get_subscription_count() and publisher.wait_for_all_acked())
        if name == order[0]:
            cell.wait(lambda name=name: read_session(cell.home()).rig.robot_description == texts[name])
    for _ in range(2):  # the session is saved once between two reports
        cell.wait_until_collected()
    assert read_session(cell.home()).rig.robot_description == texts['arm']


def test_calibrate_during_a_stall_of_tf_loses_no_view(cell):
    cell.launch()
    arm = connected(cell, *rendered(**BRIEF))
    arm.play(until=len(arm.images) // 2)
    arm.play(until=len(arm.images), tf_delay=math.inf)
    call = cell.begin_call('calibrate')
    cell.wait(lambda: call.done() or cell.diagnostics['/handeye/calibrator']['busy'])
    arm.play()
    cell.wait(call.done)
    cell.wait_until_collected()
    assert call.result().success
    assert cell.count('pose_collector', 'no_pose') == 0 < cell.count('pose_collector', 'keyframes')


def test_past_max_keyframes_the_session_is_thinned_everywhere(cell):
    cell.launch(parameters={'max_keyframes': 16})
    connected(cell, *rendered(**BRIEF)).play()
    cell.wait_until_collected()
    cell.calibrate()
    kept = len(read_session(cell.home()).keyframes)
    cell.wait(lambda: all(cell.count(node, 'keyframes') == kept for node in ('pose_collector', 'sfm', 'calibrator')))
    assert 12 <= kept <= 16 < cell.count('pose_collector', 'accepted')


@pytest.mark.versions
def test_simulated_time_is_followed(cell):
    cell.launch(only=('sfm',), use_sim_time=True)
    clock = cell.node.create_publisher(Clock, '/clock', qos(1))
    cell.node.every(0.0, lambda: clock.publish(Clock(clock=messages.header('', 1234.5).stamp)))
    reports = cell.watch(DiagnosticArray, '/diagnostics', latched=False)
    cell.wait(lambda: reports and messages.seconds(reports[-1].header.stamp) == 1234.5)


def colour_message(padding=0):
    pixels = np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8)
    message = messages.image(np.pad(pixels.reshape(24, -1), ((0, 0), (0, padding))), messages.header('camera'))
    message.encoding, message.width = 'bgr8', 32
    return message, cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)


def test_decoding_is_the_same_with_cv_bridge_and_without():
    said = []
    decoder = Decoder(said.append)
    for padding in (0, 0, 8):
        message, grey = colour_message(padding)
        assert np.array_equal(decoder.grey(message), grey)
        mono = messages.image(grey, message.header)
        assert np.array_equal(decoder.grey(mono), grey)
    assert len(said) == len(set(said))
    assert importlib.util.find_spec('cv_bridge') or len(said) == 1
    message.data = message.data[:100]
    with pytest.raises(HandEyeError, match='check the camera driver'):
        decoder.grey(message)


def test_a_cv_bridge_built_for_another_numpy_is_never_called(tmp_path, monkeypatch):
    (tmp_path / 'cv_bridge.py').write_text(
        "import sys\nprint('A module that was compiled using NumPy 1.x cannot be run in NumPy 2', file=sys.stderr)\n"
        'class CvBridge:\n    def __getattr__(self, name):\n        raise SystemExit("a crash")\n'
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, 'cv_bridge', None)  # so that whatever was there comes back afterwards
    del sys.modules['cv_bridge']
    said, (message, grey) = [], colour_message()
    assert np.array_equal(Decoder(said.append).grey(message), grey)
    assert ['another NumPy' in line for line in said] == [True]
