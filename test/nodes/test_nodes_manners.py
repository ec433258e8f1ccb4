"""What reaches TF and the disk, and how the services answer when things are wrong."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from cell import BRIEF, ERROR, PATIENCE, connected, error, rendered
from player import Player, matrix
from rcl_interfaces.srv import DescribeParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter
from std_msgs.msg import Int64, String
from tf2_msgs.msg import TFMessage

from handeye_ros.formats.stored.exports import export
from handeye_ros.formats.stored.results import read_result, write_result
from handeye_ros.formats.stored.session import read_session
from handeye_ros.model import rigid
from handeye_ros.nodes.demo import sandbox
from handeye_ros.nodes.ros.subscriptions import qos
from handeye_ros.simulation.camera import OPTICAL_FRAME, ROOT_FROM_OPTICAL
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import START, Simulator, Transform

CALIBRATED = f'{OPTICAL_FRAME}_calibrated'
DUMMY = Transform('tool0', 'camera_link', START, (0.1, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0))
URDF = """<robot name="arm"><link name="tool0"/><link name="camera_link"/>
<joint name="camera_mount" type="fixed"><parent link="tool0"/><child link="camera_link"/></joint></robot>"""


def set_parameter(cell, node, name, value):
    request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
    return cell.call(f'{node}/set_parameters', SetParameters, request).results[0]


def with_driver_tree(cell, simulator):
    """A player whose static transforms the collector has heard."""
    player = Player(cell.node)
    player.send_static(simulator.static_transforms())
    cell.wait(lambda: cell.count('pose_collector', 'tf_frames') >= 3)
    return player


def children(cell):
    return [edge.child_frame_id for edge in cell.static if edge.header.frame_id == 'tool0']


def test_calibrating_again_replaces_our_transform_and_destroys_nothing(cell):
    with_driver_tree(cell, cell.launch_on_session())
    cell.wait(lambda: cell.count('sfm', 'views_placed') >= 16)  # unasked
    first, _ = cell.calibrate()
    cell.wait(lambda: cell.count('pose_collector', 'tf_messages') >= 2)
    assert cell.calibrate()[0].child_frame_id == first.child_frame_id == 'camera_link'
    assert [read_result(path).status for path in cell.home().glob('previous/result-*.json')] == ['full']

    cell.kill('calibrator')
    cell.restart('calibrator')
    cell.wait(lambda: len(children(cell)) == 3)  # back on TF, unasked
    cell.calibrate()
    assert set(children(cell)) == {'camera_link'}

    answer = cell.call('reset')
    (old,) = cell.home().glob('previous/session-*')
    assert answer.success and str(old) in answer.message
    assert len(read_session(old).keyframes) == 20
    assert not cell.call('calibrate').success
    assert read_result(cell.home()).status == 'full'
    assert read_result(cell.home() / 'attempt').status == 'failed'


def test_a_worse_result_is_held_back_on_request_and_the_standing_one_stays_in_the_state(cell):
    cell.launch_on_session()
    state, views = cell.follow('state'), cell.follow('views')
    assert not cell.call('accept').success
    assert cell.call('calibrate_unless_worse').success
    good = state(lambda now: now['phase'] == 'done')['result']
    tolerance = 1050 * read_result(cell.home()).verdict.translation_bound  # which only the first result meets
    assert set_parameter(cell, 'calibrator', 'tolerance_mm', tolerance).successful
    leave_out = cell.node.create_publisher(Int64, 'leave_out', qos(20))
    cell.wait(leave_out.get_subscription_count)
    for view in views(lambda now: now['views'])['views'][7:]:
        leave_out.publish(Int64(data=view['key']))
    state(lambda now: now['counts']['views'] == 7)

    assert not cell.call('calibrate_unless_worse').success
    held = state(lambda now: now['held_back'])
    assert (held['reply']['code'], held['phase'] != 'done') == ('worse_result', True)
    assert held['standing'] == {'result': good, 'folder': str(cell.home()), 'on_tf': True}
    assert (read_result(cell.home()).views_total, len(children(cell))) == (20, 1)
    assert cell.call('accept').success
    assert state(lambda now: not now['held_back'])['standing']['result'] == held['result']
    cell.wait(lambda: len(children(cell)) == 2)
    assert read_result(cell.home()).views_total == 7

    assert cell.call('reset').success
    state(lambda now: not now['counts']['views'])  # a call that overtakes the reset is cancelled by it
    assert not cell.call('calibrate').success
    failed = state(lambda now: now['result'] and now['result']['status'] == 'failed')
    assert (failed['standing']['result'], failed['standing']['on_tf']) == (held['result'], True)
    cell.kill('calibrator')
    cell.restart('calibrator')
    restarted = state(lambda now: not now['result'])['standing']
    assert (restarted['result']['views'], restarted['on_tf']) == (held['result']['views'], False)


def test_a_nominal_mount_gets_no_rival_and_the_origin_to_paste(cell):
    simulator = cell.launch_on_session(nominal_mount=True)
    player = with_driver_tree(cell, simulator)
    edge, text = cell.calibrate(success=False)
    assert text.startswith('TF is still wrong, as camera_link hangs from tool0 by /handeye/test, ')
    assert edge.child_frame_id == CALIBRATED
    assert children(cell).count('camera_link') == 1  # the URDF's own
    assert np.less(error(edge, simulator.truth), (2.0, 0.15)).all()
    off = error(edge, simulator.nominal)
    assert f'{off[0]:.1f} mm and {off[1]:.2f} deg from this result' in text
    joint = ElementTree.fromstring(text[text.index('<joint') : text.index('</joint>')] + '</joint>')
    origin = [float(value) for value in joint.find('origin').get('xyz').split()]
    assert origin == pytest.approx((matrix(edge.transform) @ rigid.invert(ROOT_FROM_OPTICAL))[:3, 3], abs=1e-6)
    cell.wait(lambda: cell.diagnostics['/handeye/calibrator']['level'] == ERROR)

    description = cell.node.create_publisher(String, '/robot_description', qos(1, latched=True))
    description.publish(String(data=URDF))
    cell.wait_for_message('calibrator', "the URDF's joint 'camera_mount'", 'restart robot_state_publisher')

    right = read_result(cell.home()).tf.transform
    pasted = DUMMY._replace(translation=np.round(right[:3, 3], 5), quaternion=rigid.quaternion(right))
    player.send_static([*simulator.static_transforms()[:2], pasted])
    cell.wait_for_message('calibrator', 'OK')
    assert 'which is as good' in cell.calibrate()[1]


@pytest.mark.parametrize(
    'case',
    [
        {'arguments': {'camera_frame': 'camera_link'}},
        {'arguments': {'tracking_base_frame': 'camera_link'}},
        {'stamped': 'camera_link'},
    ],
)
def test_a_body_frame_stands_for_the_optical_frame_below_it(cell, case):
    simulator = cell.launch_on_session(**case)
    with_driver_tree(cell, simulator)
    edge, _ = cell.calibrate()
    assert (edge.child_frame_id, read_result(cell.home()).child_frame) == ('camera_link', OPTICAL_FRAME)
    assert np.less(error(edge, simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL)), (2.0, 0.15)).all()


def test_a_camera_below_the_gripper_has_only_its_own_edge_corrected(cell):
    simulator = cell.launch_on_session()
    gripper = Transform('tool0', 'gripper_base', START, (0.0, 0.02, 0.1), (0.0, 0.0, 0.6, 0.8))
    Player(cell.node).send_static([*simulator.static_transforms(), gripper, DUMMY._replace(parent='gripper_base')])
    cell.wait(lambda: cell.count('pose_collector', 'tf_frames') == 5)
    text, edge = cell.calibrate(success=False)[1], read_result(cell.home()).tf
    assert '<parent link="gripper_base"/>' in text and '<child link="camera_link"/>' in text
    found = rigid.from_quaternion(*gripper[3:]) @ edge.transform @ ROOT_FROM_OPTICAL
    assert np.less(rigid.difference(found, simulator.truth), (2e-3, 3e-3)).all()


def test_a_running_publisher_takes_up_a_new_result_and_a_foreign_one_is_named(cell):
    simulator = cell.launch_on_session()
    with_driver_tree(cell, simulator)
    old = Simulator(Scenario(seed=5)).answer()
    for name in ('default', 'other'):
        write_result(old, cell.home(name) / 'result.json')
    cell.launch('publish.launch.xml')
    cell.wait(lambda: cell.on_tf('camera_link'))
    cell.calibrate()
    right = read_result(cell.home()).tf.transform
    late = cell.watch(TFMessage, '/tf_static')
    cell.wait(lambda: len(late) == 3)
    latched = [edge for message in late for edge in message.transforms if edge.header.frame_id == 'tool0']
    assert [(edge.child_frame_id, max(error(edge, right)) < 1e-5) for edge in latched] == [('camera_link', True)] * 2

    cell.kill('publisher')
    cell.launch('publish.launch.xml', name='other')
    cell.wait_for_message('calibrator', 'TF is still wrong')
    assert 'by publisher_node /handeye/publisher' in cell.calibrate(success=False)[1]
    assert error(cell.on_tf('camera_link'), old.tf.transform) == pytest.approx((0, 0), abs=1e-5)

    sandbox.stop([cell.processes.pop('/handeye/publisher')])
    cell.wait(lambda: max(error(cell.on_tf('camera_link'), read_result(cell.home()).tf.transform)) < 1e-5)
    assert cell.calibrate()[0].child_frame_id == 'camera_link'


def test_nodes_that_disagree_on_the_session_refuse(cell):
    cell.launch_on_session()
    cell.kill('calibrator')
    cell.launch(only=('calibrator',), name='wrist')
    for node in ('calibrator', 'pose_collector'):
        cell.wait_for_message(node, 'disagree on the session', "'wrist'", "'default'")
        assert cell.diagnostics[f'/handeye/{node}']['level'] == ERROR
    for service in ('calibrate', 'reset', 'take_sample'):
        answer = cell.call(service)
        assert not answer.success and 'disagree on the session' in answer.message
    assert not list(cell.home().parent.glob('*/result.json'))
    assert len(read_session(cell.home()).keys) == 20


def test_we_give_way_to_a_dummy_transform_that_comes_later(cell):
    player = with_driver_tree(cell, cell.launch_on_session())
    assert cell.calibrate()[0].child_frame_id == 'camera_link'
    cell.wait(player.tf.get_subscription_count)
    player.send_moving(DUMMY)
    cell.wait(lambda: CALIBRATED in children(cell))
    assert cell.calibrate(success=False)[0].child_frame_id == CALIBRATED


def test_a_partial_result_is_published_once_a_measurement_completes_it(cell):
    simulator = cell.launch_on_session(motion='scara')
    answer = cell.call('calibrate')
    partial = read_result(cell.home())
    assert (answer.success, partial.status, children(cell)) == (False, 'partial', [])
    assert answer.message == f'Nothing is published. {partial.message}'

    axis = np.abs(partial.unobservable.translation[0]).argmax()
    assert not set_parameter(cell, 'calibrator', 'known_position_mm', 'up a bit').successful
    measured = f'{"xyz"[axis]}={1000 * simulator.truth[axis, 3]:.1f}'
    assert set_parameter(cell, 'calibrator', 'known_position_mm', measured).successful
    assert np.less(error(cell.calibrate()[0], simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL)), (2.0, 0.15)).all()


def test_calibrate_never_hangs_when_busy_or_when_a_node_is_down(cell):
    cell.launch_on_session(only=('pose_collector', 'calibrator'))
    calls = [cell.begin_call('calibrate'), cell.begin_call('calibrate')]
    cell.wait(lambda: all(call.done() for call in calls))
    busy, down = sorted(call.result().message for call in calls)
    assert 'still running' in busy
    assert 'sfm_node is not running' in down
    assert not any(call.result().success for call in calls)

    cell.launch(only=('sfm',))
    cell.wait(lambda: cell.count('sfm', 'keyframes') == 20)
    cell.wait_until_connected()
    cell.kill('pose_collector')
    cell.calibrate()  # from the copies that the other two hold


def test_ctrl_c_in_the_middle_of_work_is_a_clean_exit(cell):
    cell.launch()
    arm = connected(cell, *rendered(**BRIEF))
    arm.play(until=60)
    cell.wait(lambda: cell.count('sfm', 'keyframes') > 5)
    cell.begin_call('calibrate')
    arm.play(until=75, tracked=False)
    assert not cell.stop()
    assert read_session(cell.home()).warnings == []


def test_a_node_that_hangs_as_it_leaves_says_where_and_fails():
    code = """import ctypes
from handeye_ros.nodes import main
class Hung:
    def destroy_node(self):
        ctypes.PyDLL(None).pause()  # holds the interpreter's lock, as DDS does
main._LEAVING = 0.1
main._leave_the_network(Hung(), None)"""
    run = subprocess.run([sys.executable, '-c', code], capture_output=True, text=True, timeout=PATIENCE)
    assert run.returncode == 1
    assert 'Timeout' in run.stderr and '_leave_the_network' in run.stderr


def test_a_session_cut_short_is_resumed_and_a_mistyped_frame_costs_nothing(cell):
    cell.launch_on_session(only=('pose_collector',))
    cell.kill('pose_collector')
    last = max(cell.home().glob('session/keyframes/*.npz'))
    last.write_bytes(last.read_bytes()[:500])
    cell.launch(only=('pose_collector', 'sfm', 'calibrator'))
    cell.wait(lambda: cell.count('sfm', 'keyframes') == cell.count('calibrator', 'keyframes') == 19)
    assert f'{last} is damaged' in cell.calibrate()[1]

    cell.kill('pose_collector')
    cell.launch(only=('pose_collector',), effector_frame='flange')
    cell.wait(lambda: cell.count('sfm', 'keyframes') == 0)
    assert len(read_session(cell.home()).keyframes) == 19


def test_a_full_disk_is_an_error_and_the_result_is_still_published(cell, require):
    cell.home().mkdir(parents=True)
    mount = subprocess.run(['mount', '-t', 'tmpfs', '-o', 'size=16m', 'none', cell.home()], capture_output=True)
    require(mount.returncode == 0, 'a small disk can be mounted only as root')
    try:
        ballast = cell.home() / 'ballast'
        ballast.write_bytes(bytes(shutil.disk_usage(cell.home()).free))
        cell.launch()
        connected(cell, *rendered(**BRIEF)).play(until=90)
        cell.wait_for_message('pose_collector', 'only in memory', 'No space left')
        assert 'result is not saved' in cell.calibrate()[1]
        assert cell.diagnostics['/handeye/pose_collector']['level'] == ERROR
        ballast.unlink()
        cell.wait(lambda: cell.diagnostics['/handeye/pose_collector']['level'] != ERROR)
        assert len(read_session(cell.home()).keyframes) == cell.count('pose_collector', 'keyframes') > 10
    finally:
        subprocess.run(['umount', '--lazy', cell.home()], check=True)


@pytest.mark.versions
def test_parameters_are_described_and_bad_values_are_refused(cell):
    cell.launch(parameters={'tolerance_mm': 2, 'name': 7, 'rectified': True})
    cell.wait_until_connected()
    described = {}
    for node in ('tracker', 'pose_collector', 'calibrator'):
        names = cell.call(f'{node}/list_parameters', ListParameters).result.names
        request = DescribeParameters.Request(names=names)
        described |= {
            d.name: d for d in cell.call(f'{node}/describe_parameters', DescribeParameters, request).descriptors
        }
    assert {name for name in described if not described[name].description} <= {'use_sim_time'}
    assert described['max_keyframes'].integer_range[0].to_value == 2000
    assert described['tolerance_deg'].floating_point_range[0].to_value == 180
    assert cell.home('7').is_dir()

    assert set_parameter(cell, 'calibrator', 'tolerance_mm', 3).successful
    for value in (-1.0, -1, 'wide', float('nan')):
        assert not set_parameter(cell, 'calibrator', 'tolerance_mm', value).successful
    assert not set_parameter(cell, 'pose_collector', 'base_frame', 'other').successful

    for node, namespace, arguments in (
        ('pose_collector', '/twin', {'name': '7'}),
        ('pose_collector', '/escape', {'name': '../up'}),
        ('tracker', '/mount', {'parameters': {'mount': 'sideways'}}),
        ('tracker', '/topic', {'image_topic': 'no spaces'}),
    ):
        cell.launch(only=(node,), namespace=namespace, **arguments)
        assert cell.exit_status(f'{namespace}/{node}') == 1
    for words in ('another name', "name is '../up'", 'choose one of eye_in_hand', 'not a valid topic name'):
        assert words in cell.logs()
    assert os.listdir(cell.home().parent) == ['7']


@pytest.mark.versions
def test_the_publisher_puts_a_saved_result_on_tf_before_the_driver_starts(cell):
    saved = Simulator(Scenario()).answer()
    write_result(saved, cell.home('wrist') / 'result.json')
    write_result(replace(saved, status='partial'), cell.home('half') / 'result.json')
    for name in ('half', 'absent'):
        cell.launch('publish.launch.xml', name=name)
        assert cell.exit_status('publisher') == 1
    assert 'holds a partial result' in cell.logs()
    assert 'There is no calibration at' in cell.logs()

    cell.launch('publish.launch.xml', name='wrist')
    (edge,) = cell.wait(lambda: cell.static)
    assert (edge.header.frame_id, edge.child_frame_id) == ('tool0', 'camera_link')
    assert error(edge, saved.tf.transform) == pytest.approx((0, 0), abs=1e-9)
    Player(cell.node).send_static([DUMMY])
    cell.wait(lambda: CALIBRATED in children(cell))


def test_the_publisher_reads_a_calib_and_gives_the_optical_frame_no_second_parent(cell):
    simulator = Simulator(Scenario())
    answer = simulator.answer()
    path = cell.folder / '.ros2' / 'easy_handeye2' / 'calibrations' / 'wrist.calib'
    path.parent.mkdir(parents=True)
    path.write_text(export(replace(answer, tf=None), 'easy_handeye2'))
    assert read_result(path).child_frame == OPTICAL_FRAME
    Player(cell.node).send_static(simulator.static_transforms())
    os.environ['HOME'] = str(cell.folder)
    cell.launch('publish.launch.xml', name='wrist')
    cell.wait(lambda: children(cell)[-1:] == ['camera_link'])
    stored = read_result(path).transform @ rigid.invert(ROOT_FROM_OPTICAL)
    assert error(cell.static[-1], stored) == pytest.approx((0, 0), abs=1e-6)
