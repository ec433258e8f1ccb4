"""Wrong clocks, no intrinsics, an imperfect arm, depth and several cameras, through the four processes."""

import numpy as np
import pytest
from cell import BRIEF, error, play_cell

from handeye_ros.formats.stored.results import read_result
from handeye_ros.formats.stored.session import read_session
from handeye_ros.model import rigid
from handeye_ros.model.tree import TransformTree
from handeye_ros.nodes.ros.subscriptions import TransformListener
from handeye_ros.settings import Settings
from handeye_ros.simulation.recording import settings_for
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

VGA = {'width': 640, 'height': 480}


def calibrated(cell, absent='', **knobs):
    """The simulator and the answer's text, once its cell has been played and calibrated."""
    simulator = Simulator(Scenario(**BRIEF | {'duration': 10.0} | knobs))
    settings = settings_for(simulator, Settings())
    frames = {'base_frame': settings.base_frame, 'effector_frame': settings.effector_frame}
    cell.launch(**frames, other_camera=','.join(filter(None, [settings.other_camera, absent])))
    play_cell(cell, simulator)
    return simulator, cell.calibrate()[1]


def errors_on_tf(cell, simulator):
    """Millimetres and degrees by which a listener that starts now has each camera wrong."""
    tree, errors = TransformTree(), []
    TransformListener(cell.node, tree, unheard=(), moving=False)
    for camera in simulator.cameras:
        cell.wait(lambda device=camera.device: tree.parent(device.root_frame) and tree.parent(device.optical_frame))
        metres, radians = rigid.difference(tree.lookup(camera.parent_frame, camera.device.optical_frame), camera.truth)
        errors.append((1000 * metres, np.degrees(radians)))
    print('TF is off by', np.round(errors, 3).tolist())
    return np.array(errors)


@pytest.mark.parametrize('offset', [-0.9, 4.0, -37.0])
def test_any_constant_clock_offset_is_found(cell, offset):
    simulator, text = calibrated(cell, clock_offset=offset)
    assert (errors_on_tf(cell, simulator) < (0.5, 0.05)).all()
    assert read_result(cell.home()).time_offset == pytest.approx(offset, abs=0.002)
    assert ('late' if offset > 0 else 'early') in text


def test_a_zero_k_and_an_arm_with_wrong_joint_zeros(cell):
    simulator, _ = calibrated(cell, intrinsics='none', joint_offset=1.5, duration=15.0, **VGA)
    checks = cell.follow('state')()['checks']
    assert checks['intrinsics']['state'] == 'optional'
    session, result = read_session(cell.home()), read_result(cell.home())
    assert session.rig.robot_description == simulator.world.description
    assert all(keyframe.joints for keyframe in session.keyframes)
    assert result.intrinsics.fx == pytest.approx(simulator.true_lens.fx, rel=0.005)
    assert result.joint_offsets
    assert (errors_on_tf(cell, simulator) < (2.0, 0.25)).all()


def test_two_cameras_and_depth_with_a_third_that_is_silent(cell):
    simulator, text = calibrated(cell, absent='/absent/image_raw', fixed_camera=True, depth='16UC1', **VGA)
    assert (errors_on_tf(cell, simulator) < [(1.0, 0.1), (4.0, 0.3)]).all()
    assert 'nothing for 1 of the 3 cameras' in text
    result, session = read_result(cell.home()), read_session(cell.home())
    assert [camera.status for camera in result.cameras] == ['full', 'full', 'failed']
    assert '/absent/image_raw has no publisher' in result.cameras[2].message
    assert np.mean([keyframe.depth is not None for keyframe in session.keyframes]) > 0.8
    assert result.depth_scale.value == pytest.approx(1.0, abs=0.01)

    play_cell(cell, Simulator(Scenario(**BRIEF | VGA | {'duration': 6.0}, take=1, fixed_camera=True)))
    answer = cell.call('verify')
    assert answer.success and all(camera.image_topic in answer.message for camera in simulator.cameras), answer.message

    cell.stop()
    cell.static.clear()
    cell.launch('publish.launch.xml')
    for camera in result.cameras[:2]:
        edge = cell.wait(lambda child=camera.tf.child_frame: cell.on_tf(child))
        assert error(edge, camera.tf.transform) == pytest.approx((0, 0), abs=1e-5)
