"""The nodes are launched again on a saved session, and the camera may have been handled in between."""

import math

import numpy as np
import pytest
from cell import BRIEF, ERROR, PATIENCE, Cell, connected, error, rendered
from player import Player
from std_msgs.msg import String

from handeye_ros.formats.stored.results import read_result
from handeye_ros.formats.stored.session import read_session
from handeye_ros.model import rigid
from handeye_ros.simulation.camera import OPTICAL_FRAME, ROOT_FROM_OPTICAL


@pytest.fixture(scope='module')
def first_day(tmp_path_factory):
    """The folder of a cell that has been calibrated from a brief video."""
    with Cell(tmp_path_factory.mktemp('first_day'), forked=True) as cell:
        cell.launch()
        connected(cell, *rendered(**BRIEF)).play()
        cell.wait_until_collected()
        cell.calibrate()
    return cell.folder


@pytest.fixture
def yesterday(first_day, cell):
    """The first day's result, in a cell that has its session."""
    cell.inherit(first_day)
    return read_result(cell.home())


def remounted(mm, deg):
    return rendered(**BRIEF, take=1, slip_m=mm / 1000, slip_rad=math.radians(deg), slip_at=0.0)


def assert_on_tf(cell, parent_from_camera):
    edge = cell.wait(lambda: cell.on_tf('camera_link'))
    off = error(edge, parent_from_camera @ rigid.invert(ROOT_FROM_OPTICAL))
    print(f'TF is {off[0]:.2f} mm and {off[1]:.3f} deg from the mount')
    assert np.less(off, (1.0, 0.1)).all()


@pytest.mark.parametrize('mm, deg', [(50, 15), (3, 0.3)])
def test_a_remount_gives_the_new_mount(yesterday, cell, mm, deg):
    earlier = set(read_session(cell.home()).keys)
    cell.launch()
    arm = connected(cell, *remounted(mm, deg))
    arm.play()
    cell.wait_until_collected()
    assert 'moved' in cell.calibrate()[1]
    assert_on_tf(cell, arm.simulator.slipped)
    assert earlier < set(read_session(cell.home()).keys)
    assert not cell.follow('state')(lambda now: now['phase'] == 'done')['stale']


def test_with_no_remount_auto_calibrate_fires_again_and_both_days_count(yesterday, cell):
    cell.launch(auto_calibrate=True)
    state = cell.follow('state')
    resumed = state(lambda now: now['published'] and now['advice'])
    assert (resumed['advice']['enough'], resumed['reply'], resumed['counts']['new_views']) == (False, None, 0)
    assert f'rests on {yesterday.views_used} views saved by' in cell.calibrate()[1]

    arm = connected(cell, *remounted(0, 0))
    arm.play()
    cell.wait(lambda: 'auto_calibrate: Calibrated' in cell.logs())
    cell.wait_until_collected()
    assert 'rests on' not in cell.calibrate()[1]
    assert_on_tf(cell, arm.simulator.truth)
    today, session = read_result(cell.home()), read_session(cell.home())
    assert {keyframe.recording for keyframe in session.keyframes} == {0, 1}
    assert today.views_used > max(yesterday.views_used, len(session.keys) - yesterday.views_total)
    assert today.verdict.rotation_bound < yesterday.verdict.rotation_bound
    print('The bounds were', yesterday.verdict, 'and are', today.verdict)
    assert today.verdict.translation_bound < yesterday.verdict.translation_bound


def test_a_stale_transform_is_an_error_until_it_is_replaced(yesterday, cell):
    cell.launch()
    cell.launch('publish.launch.xml', name='line', result_file=cell.home() / 'result.json')
    status = cell.watch(String, 'status')
    arm = connected(cell, *remounted(50, 15))
    arm.play()
    assert cell.call('verify').message.startswith('moved: ')
    cell.kill('calibrator')
    cell.restart('calibrator')
    for node in ('calibrator', 'publisher'):
        cell.wait_for_message(node, 'is stale', 'has moved by', OPTICAL_FRAME)
        assert cell.diagnostics[f'/handeye/{node}']['code'] == 'calibration_stale'
        assert cell.diagnostics[f'/handeye/{node}']['level'] == ERROR
    cell.wait(lambda: status[-1].data.startswith('ERROR: The calibration is stale'))

    assert 'has moved by' in cell.calibrate()[1]
    assert_on_tf(cell, arm.simulator.slipped)
    cell.wait(lambda: all(each['level'] != ERROR for each in cell.diagnostics.values()))
    cell.wait(lambda: 'stale' not in status[-1].data)


@pytest.mark.parametrize('tf', ['in time', 'held up', 'after the call'])
def test_too_little_motion_after_a_remount_is_refused(yesterday, cell, tf):
    if tf != 'after the call':  # a busy machine can make any TF later than the four seconds that a call waits
        cell.constants['pose_collector'] = {'_TF_REPAIR': PATIENCE}
    cell.launch()
    arm = connected(cell, *remounted(50, 15))

    def is_tracking():  # the first CameraInfos may go out before DDS has linked their subscriber
        arm.player.send_info(arm.simulator.lens, OPTICAL_FRAME, arm.simulator.stamps[0])
        return cell.count('pose_collector', 'views') > 0

    arm.play(until=3)
    cell.wait(is_tracking)
    arm.play(until=14, tf_delay=0.0 if tf == 'in time' else math.inf)
    call = cell.begin_call('calibrate')
    if tf == 'held up':
        cell.wait(lambda: call.done() or cell.diagnostics['/handeye/calibrator']['busy'])
        cell.run(cell.node.sleep, 1.0)
        assert not call.done()
    elif tf == 'after the call':
        cell.wait(call.done)
        assert not call.result().success and 'no pose yet' in call.result().message
    while arm.transforms[0].stamp < arm.simulator.stamps[arm.next + 15]:
        arm.player.send_moving(arm.transforms.popleft())
    if tf == 'after the call':
        cell.wait_until_collected()
        call = cell.begin_call('calibrate')
    cell.wait(call.done)
    answer = call.result()
    assert not answer.success and 'moved' in answer.message
    assert np.array_equal(read_result(cell.home()).transform, yesterday.transform)
    cell.wait_for_message('calibrator', 'is stale')


def test_a_camera_that_is_restarted_begins_a_new_recording(cell):
    cell.launch(only=('tracker', 'pose_collector'))
    arm = connected(cell, *rendered(**BRIEF))
    arm.play(until=30)
    cell.node.destroy_publisher(arm.player.images)
    arm.player.images = Player(cell.node).images
    cell.run(cell.node.sleep, 0.5)
    arm.play(until=60)
    cell.wait_until_collected()
    recordings = [keyframe.recording for keyframe in read_session(cell.home()).keyframes]
    assert recordings == sorted(recordings) and set(recordings) == {0, 1}
