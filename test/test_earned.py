"""A result is full only if its rivals lost and its fit is at the noise. What won, or does not fit, is named."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from misdescribed import longer_links, reversed_joint, swapped_joints, with_gains

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.calibration.images import rivals
from handeye_ros.model import rigid
from handeye_ros.model.written import Candidate, Source
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario


@cache
def cell(**knobs):
    cameras = synthetic.cameras(Scenario(**{'urdf': 'six_joints', **knobs}), views=24, points=80)
    return cameras, Settings(effector_frame=cameras[0].rig.parent_frame)


def refusal(cameras, settings):
    result = calibrate_cell(cameras, settings)[0]
    assert result.status == 'failed' and result.transform is None, result.message
    return result.findings[0]


def with_poses(cameras, change, **fields):
    views = [
        replace(each, base_from_effector=change(each.base_from_effector), path=change(each.path), joints=None)
        for each in cameras[0].keyframes
    ]
    return [replace(cameras[0], keyframes=tuple(views), **fields)]


def test_a_sound_recording_is_full_and_pays_for_no_rival(monkeypatch):
    monkeypatch.delattr(rivals, 'winner')
    assert calibrate_cell(*cell())[0].status == 'full'


@pytest.mark.parametrize('joint', [0, 2, 5])
def test_a_reversed_joint_is_named(joint):
    cameras, settings = cell()
    finding = refusal(reversed_joint(cameras, settings, joint), settings)
    assert (finding.code, finding.figures) == (
        'joints_misread',
        {'reversed': cameras[0].keyframes[0].joints.names[joint]},
    )


def test_swapped_joints_are_named():
    cameras, settings = cell()
    finding = refusal(swapped_joints(cameras, settings, 1, 2), settings)
    assert finding.figures == {'swapped': list(cameras[0].keyframes[0].joints.names[1:3])}


@pytest.mark.parametrize('factor', [0.7, 1.15])
def test_links_of_another_size_are_refused(factor):
    cameras, settings = cell()
    finding = refusal(longer_links(cameras, settings, factor), settings)
    assert finding.code == 'another_arm' and 'links' in finding.message


def test_poses_from_a_urdf_are_never_blamed_on_their_angles():
    cameras, settings = cell()
    finding = refusal(with_gains(cameras, settings, -1, 1, -1, 1, -1, 1), settings)
    assert 'Euler' not in finding.text and '--pose-format' not in finding.text


def test_the_reading_of_a_file_that_fits_is_named_with_its_flag():
    def misread(poses):
        return rigid.from_quaternion(poses[..., :3, 3], np.roll(rigid.quaternion(poses), 1, axis=-1))

    cameras, settings = cell()
    true = np.concatenate([each.path for each in cameras[0].keyframes])
    source = Source(misread(true), [Candidate(true, 'quaternions are in the order w x y z', '--pose-format wxyz')])
    cameras = with_poses(cameras, misread, robot_file=source)
    setup = rivals.Setup('eye_in_hand', robot_file=source)
    assert rivals.winner(cameras[0].keyframes, setup, settings).figures == {'flags': '--pose-format wxyz'}
    assert '--pose-format wxyz' in refusal(cameras, settings).remedy


def test_what_is_too_large_for_an_arm_s_own_error_is_not_absorbed():
    def bent(poses):
        return rigid.perturb(poses, np.sin(25 * np.tile(poses[..., :3, 3], 2)) * np.repeat([0.015, 0.04], 3))

    cameras, settings = cell()
    finding = refusal(with_poses(cameras, bent), settings)
    assert finding.code == 'model_misfit' and finding.figures['held_out_error'] > 30 * finding.figures['track_error']


@pytest.mark.parametrize(
    ('knobs', 'code'),
    [
        ({'loose_mount': 1.0}, 'loose_mount'),
        ({'commanded': 0.15}, 'commanded_poses'),
        ({'stabilisation': 1.0}, 'stabilised_image'),
    ],
)
def test_a_fault_of_the_rig_is_named_and_the_arm_is_not_blamed(knobs, code):
    result = calibrate_cell(*cell(**knobs))[0]
    assert code in [each.code for each in result.findings] and "arm's own error" not in result.message
