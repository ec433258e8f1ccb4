"""The CR5's episodes with a wrong description of the arm, or with two mounts, against the unspoiled result."""

from __future__ import annotations

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import real
from scores import bounds_of, outcome
from trials import Row, Trial, needs_shared, timed

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf


def with_arm(cameras, settings, reported=np.asarray, description=None):
    """As if the joints had been `reported` otherwise, or the poses had come from another URDF."""
    description = description or cameras[0].rig.robot_description
    chain = parse_urdf(description).chain(settings.base_frame, settings.effector_frame)

    def changed(view):
        joints = replace(view.joints, positions=reported(view.joints.positions))
        times = [0.0, *view.path_times]
        poses = chain.forward(np.column_stack([np.interp(times, joints.times, each) for each in joints.positions.T]))
        return replace(view, joints=joints, base_from_effector=poses[0], path=poses[1:])

    rig = replace(cameras[0].rig, robot_description=description)
    return [replace(cameras[0], keyframes=tuple(map(changed, cameras[0].keyframes)), rig=rig)]


def reversed_joint(cameras, settings, joint):
    return with_arm(cameras, settings, lambda positions: positions * (1 - 2 * np.eye(positions.shape[1])[joint]))


def swapped_joints(cameras, settings, first, second):
    order = np.arange(len(cameras[0].keyframes[0].joints.names))
    order[[first, second]] = second, first
    return with_arm(cameras, settings, lambda positions: positions[:, order])


def with_gains(cameras, settings, *gains):
    return with_arm(cameras, settings, lambda positions: positions / gains)


def longer_links(cameras, settings, factor, least=0.3):
    """Those of over `least` metres. If all links change alike, no camera can tell it from a larger world."""
    robot = ElementTree.fromstring(cameras[0].rig.robot_description)
    for origin in robot.iterfind('joint/origin'):
        xyz = np.array(origin.get('xyz', '0 0 0').split(), float)
        origin.set('xyz', ' '.join(map(str, xyz * (factor if np.linalg.norm(xyz) > least else 1.0))))
    return with_arm(cameras, settings, description=ElementTree.tostring(robot, encoding='unicode'))


def rolled(cameras, settings, degrees, first):
    """The images of the episodes from the `first` on, turned about their middle."""
    turn = rigid.exp([0.0, 0.0, np.radians(degrees)])[:2, :2]

    def changed(view):
        middle = (np.array([view.tracks.lens.width, view.tracks.lens.height]) - 1) / 2
        pixels = middle + (view.tracks.pixels - middle) @ turn
        return replace(view, tracks=replace(view.tracks, pixels=pixels)) if view.recording >= first else view

    return [replace(cameras[0], keyframes=tuple(map(changed, cameras[0].keyframes)))]


def run(spoil, code, *how):
    """It is right if it has the finding, and is either not full or within its bound."""
    cameras, settings = real.load('cr5')
    (result, _), seconds = timed(calibrate_cell, globals()[spoil](cameras, settings, *how), settings)
    roll = rigid.exp([0.0, 0.0, np.radians(how[0]) * (spoil == 'rolled')])
    truth = real.solve('cr5').transform @ rigid.make(roll, np.zeros(3))
    figures = {**outcome(result), 'seconds': seconds, 'right': any(each.code == code for each in result.findings)}
    if figures['full']:
        figures |= real.apart('error', result, truth)
        figures['right'] &= bool((real.distance(result, truth) <= bounds_of(result)).all())
    return figures


def _row(spoil, code, *cases):
    return Row([Trial(run, (spoil, code, *each)) for each in cases], {}, needs_shared)


ROWS = {
    'real_gains': _row('with_gains', 'arm_corrected', (1, 1.06, 0.95, 1, 1, 1), (1, 1, 1.06, 0.95, 1, 1)),
    'reversed_joint': _row('reversed_joint', 'joints_misread', *([joint] for joint in range(6))),
    'swapped_joints': _row('swapped_joints', 'joints_misread', (1, 2), (3, 4), (0, 5)),
    'longer_links': _row('longer_links', 'another_arm', [0.7], [1.15]),
    'rolled': _row('rolled', 'mount_moved', (3.0, 4), (30.0, 4), (3.0, 6)),
}
