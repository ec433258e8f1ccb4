"""An operator pauses, or a driver stops, in the middle of a session."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from cell import BRIEF, PATIENCE, connected, error, rendered, resting

from handeye_ros.formats.stored.results import read_result
from handeye_ros.formats.stored.session import read_session
from handeye_ros.model import rigid
from handeye_ros.simulation.camera import ROOT_FROM_OPTICAL


def test_ten_seconds_of_paused_motion_give_no_view_and_a_moved_table_no_slip(cell):
    cell.launch()
    arm, state = connected(cell, *rendered(**BRIEF | {'duration': 24.0})), cell.follow('state')
    stamps, pause, resume = arm.simulator.stamps, 7 * 15, 17 * 15
    # To the camera, a table that has been moved is a base that has been moved the other way.
    table = rigid.make(rigid.exp(np.array([0.0, 0.0, 0.03])), [0.02, 0.0, 0.0])
    for index, each in enumerate(list(arm.transforms)):
        if each.stamp > stamps[(pause + resume) // 2]:
            pose = table @ rigid.from_quaternion(each.translation, each.quaternion)
            arm.transforms[index] = each._replace(translation=pose[:3, 3], quaternion=rigid.quaternion(pose))

    arm.play(until=pause)
    assert cell.call('pause').success
    assert state(lambda now: now['paused'])['findings'][0]['code'] == 'paused'
    arm.play(until=resume)
    refusal = cell.call('take_sample')
    assert not refusal.success and 'paused' in refusal.message
    assert cell.call('resume').success
    state(lambda now: not now['paused'])
    arm.play()
    cell.wait_until_collected()
    edge, _ = cell.calibrate()

    kept = np.array([keyframe.tracks.stamp for keyframe in read_session(cell.home()).keyframes])
    before, after = (kept < stamps[pause] - 1e-3).sum(), (kept > stamps[resume] - 1e-3).sum()
    assert min(before, after) >= 8 and before + after == len(kept)
    result, off = read_result(cell.home()), error(edge, arm.simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL))
    print(f'{before} views before, {after} after, {result.views_used} used; off by {off}')
    assert ('moved' in result.extra, result.warnings) == (False, ())
    assert result.views_used > max(before, after)
    assert np.less(off, (2.0, 0.2)).all()


def live(cell, *arguments):
    """The exit status of `handeye live`, and what it printed."""
    command = [sys.executable, '-m', 'handeye_ros', 'live', *arguments]
    run = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert 'Traceback' not in run.stderr
    return run.returncode, run.stdout, run.stderr


def test_no_service_succeeds_while_the_robot_or_the_camera_has_stopped(cell):
    cell.launch()
    arm, state = connected(cell, *rendered(**BRIEF)), cell.follow('state')
    with resting(arm) as running:
        cell.wait_until_collected()
        status, printed, _ = live(cell, 'calibrate', '--json')
        assert (status, json.loads(printed)['views']['used']) == (0, read_result(cell.home()).views_used)
        for driver, check, code in (('robot', 'tf', 'robot_silent'), ('camera', 'image', 'no_images')):
            running.remove(driver)
            cell.run(cell.node.sleep, 1.5)  # too soon for the state to show it
            answers = [cell.call(service) for service in ('calibrate', 'verify', 'take_sample')]
            stopped = state(lambda now, check=check: now['silence'] and now['checks'][check]['state'] == 'missing')
            assert stopped['silence']['code'] == stopped['checks'][check]['code'] == code
            assert [(each.success, stopped['silence']['message'] in each.message) for each in answers] == [
                (False, True)
            ] * 3
            if driver == 'robot':
                assert live(cell, 'calibrate') == (1, '', f'{answers[0].message}\n')
            else:
                assert live(cell, 'verify') == (3, f'{answers[1].message}\n', '')
            running.add(driver)
            state(lambda now, check=check: not now['silence'] and now['checks'][check]['state'] == 'ok')
        cell.calibrate()
        running.remove('camera')
        assert 'brings no images' in cell.call('take_sample').message  # at once, while the last image is still fresh


@pytest.mark.versions
def test_live_exits_as_the_offline_command_would_and_cancels_what_it_gives_up(cell):
    assert live(cell, 'verify', '--timeout', '0.5', '--namespace', 'other') == (
        1,
        '',
        'calibrator_node is not running in /other: start it; nothing collected is lost.\n',
    )
    cell.launch()
    state = cell.follow('state')
    with resting(connected(cell, *rendered(**BRIEF, motion='scara'))):
        state(lambda now: now['counts']['views'] > 10 and not now['silence'])
        status, printed, _ = live(cell, 'calibrate')
        assert (status, read_result(cell.home()).status) == (3, 'partial') and printed
        with cell.paused('sfm'):
            command = [sys.executable, '-m', 'handeye_ros', 'live', 'calibrate']
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as waiting:
                state(lambda now: now['phase'] == 'solving')
                waiting.send_signal(signal.SIGINT)
            assert waiting.returncode == 130
            assert state(lambda now: not now['progress'])['reply']['code'] == 'cancelled'
        cell.kill('pose_collector')
        state(lambda now: 'pose_collector_node' in now['checks']['nodes']['text'])
        status, _, complaint = live(cell, 'calibrate')
        assert status == 1 and 'pose_collector_node is not running' in complaint
