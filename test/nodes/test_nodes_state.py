"""What a script or a page can know and do: `state`, `views`, `cancel` and `reset`."""

import json
import re
import time
from pathlib import Path

import cv2
import numpy as np
from cell import BRIEF, connected, rendered
from geometry_msgs.msg import PoseWithCovarianceStamped
from launch_reader import ROOT
from sensor_msgs.msg import CompressedImage
from std_msgs.msg import Int64

import handeye_ros
from handeye_ros.formats.stored.session import read_session
from handeye_ros.nodes.ros import messages
from handeye_ros.nodes.ros.subscriptions import qos


def tell(cell, topic, key):
    publisher = cell.node.create_publisher(Int64, topic, qos(1))
    cell.wait(publisher.get_subscription_count)
    publisher.publish(Int64(data=key))


def test_state_follows_a_calibration_from_nothing_to_the_result(cell):
    cell.launch()
    state, views = cell.follow('state'), cell.follow('views')
    first = state(lambda now: 'depth' in now['checks'] and now['checks']['nodes']['state'] == 'ok')
    assert first['phase'] == 'waiting'
    assert {name for name, check in first['checks'].items() if check['state'] == 'missing'} == {'image', 'tf'}
    assert 'start the camera' in first['checks']['image']['text']
    assert first['checks']['image']['code'] == first['findings'][0]['code'] == 'no_images'
    assert set(first) == set(re.findall(r'^\| `(\w+)` \|', (ROOT / 'docs/state.md').read_text().split('## ')[1], re.M))

    connected(cell, *rendered(**BRIEF)).play()
    cell.wait_until_collected()
    ready = state(lambda now: now['phase'] == 'ready')
    assert ready['advice']['bound']['translation'] < ready['advice']['tolerance']['translation'] == 0.005
    assert ready['available']['image_topics'] == [ready['setup']['image_topic']]
    assert {'tool0', ready['setup']['camera_frame']} <= set(ready['available']['frames'])

    began, (_, text) = time.time(), cell.calibrate()
    done = state(lambda now: now['phase'] == 'done')
    assert done['result'] == json.loads((Path(done['result_folder']) / 'result.json').read_text())
    assert (done['previous'], done['published'][0]['in_effect'], done['standing']['on_tf']) == (None, True, True)
    assert re.match(r'Calibrated to [\d.]+ mm.* Published tool0 -> camera_link; see .*report.html', text)
    assert re.search(r'camera_link on /tf_static: xyz (\S+ ){3}mm, rpy', done['published'][0]['text'])
    poses = cell.watch(PoseWithCovarianceStamped, 'result_pose')
    assert began < messages.seconds(cell.wait(lambda: poses)[0].header.stamp) < time.time()
    lines = [line.partition(']: ')[2] for line in (cell.folder / 'handeye.calibrator.log').read_text().splitlines()]
    assert sum('Enough for' in line for line in lines) == 1

    used = [view for view in views(lambda now: any(each['used'] for each in now['views']))['views'] if view['used']]
    assert len(used) == done['result']['views']['used']
    report = (cell.home() / 'report.html').read_text()
    assert set(re.findall(r'(?<=[> ])#\d+(?=[<:, ])', report)) & {view['label'] for view in used}
    assert 0 < np.median([view['residual'] for view in used]) < 1
    thumbnails = cell.watch(CompressedImage, 'thumbnail', latched=False)
    tell(cell, 'want_thumbnail', used[0]['key'])
    (thumbnail,) = cell.wait(lambda: thumbnails)
    assert thumbnail.header.frame_id == str(used[0]['key'])
    assert cv2.imdecode(np.frombuffer(thumbnail.data, np.uint8), cv2.IMREAD_GRAYSCALE).shape == (240, 320)


def test_a_view_that_is_left_out_stays_so_until_it_is_put_back(cell):
    cell.launch_on_session()
    state, views = cell.follow('state'), cell.follow('views')
    key = views(lambda now: now['views'])['views'][3]['key']
    tell(cell, 'leave_out', key)
    state(lambda now: now['counts'] == {'views': 19, 'new_views': 0, 'left_out': 1})
    assert list(read_session(cell.home()).left_out) == [key]
    assert handeye_ros.calibrate(cell.home()).views_total == 19
    cell.kill('pose_collector')
    cell.restart('pose_collector')
    cell.wait(lambda: cell.count('pose_collector', 'left_out') == 1)
    cell.calibrate()
    assert state(lambda now: now['result'])['result']['views']['total'] == 19
    assert [view['key'] for view in views()['views'] if view['left_out']] == [key]

    tell(cell, 'put_back', key)
    state(lambda now: now['counts']['left_out'] == 0)
    cell.calibrate()
    again = state(lambda now: now['previous'])
    assert (again['result']['views']['total'], again['previous']['views']['total']) == (20, 19)
    assert 0 < again['change']['translation'] < 0.002
    tell(cell, 'leave_out', 5)
    cell.wait(lambda: 'no view with the key 5' in cell.logs())


def test_cancel_and_reset_stop_a_solve(cell):
    cell.launch_on_session()
    state = cell.follow('state')
    assert not cell.call('cancel').success
    cell.calibrate()
    saved = (cell.home() / 'result.json').read_bytes()
    for service, words in (('cancel', 'was cancelled'), ('reset', 'was reset')):
        with cell.paused('sfm'):
            call = cell.begin_call('calibrate')
            state(lambda now: now['phase'] == 'solving' and now['progress']['stage'] == 'reconstructing')
            assert cell.call(service).success
            cell.wait(call.done)
        assert not call.result().success and words in call.result().message
        assert (cell.home() / 'result.json').read_bytes() == saved
        if service == 'cancel':
            cell.calibrate()
            saved = (cell.home() / 'result.json').read_bytes()
            state(lambda now: now['phase'] == 'done')
    after = state(lambda now: now['counts']['views'] == 0 and not now['progress'])
    assert (after['result'], after['published'][0]['child_frame']) == (None, 'camera_link')
    poses = cell.watch(PoseWithCovarianceStamped, 'result_pose')
    cell.run(cell.node.sleep, 1.0)
    assert not poses
