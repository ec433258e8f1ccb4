import json
from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.calibration.verify import compare, verify
from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored.exports import export
from handeye_ros.formats.stored.results import write_result
from handeye_ros.model import rigid
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.bag import write_bag
from handeye_ros.simulation.scenario import MOUNTS, Scenario
from handeye_ros.simulation.simulator import Simulator

SETTINGS = Settings()
STORED = replace(Simulator(Scenario()).answer(), covariance=np.diag([1e-4] * 6) ** 2)


def new_motion(**knobs):
    return synthetic.keyframes(Scenario(take=1, duration=5, slip_at=0, **knobs), views=16, points=80)


def moved(result, *step):
    return replace(result, transform=rigid.perturb(result.transform, np.array(step, float)))


@pytest.fixture(scope='module')
def fresh():
    keyframes, rig = new_motion()
    return calibrate_keyframes(keyframes, rig, SETTINGS)[0], rig


@pytest.mark.parametrize('mount', MOUNTS)
@pytest.mark.parametrize(
    ('slip', 'outcome'), [({}, 'fits'), ({'slip_m': 0.002}, 'moved'), ({'slip_rad': np.radians(0.2)}, 'moved')]
)
def test_a_shift_is_caught_and_measured(mount, slip, outcome):
    simulator = Simulator(Scenario(take=1, mount=mount, **slip))
    verification = verify(simulator.answer(), *new_motion(mount=mount, **slip), Settings(mount=mount))
    assert verification.outcome == outcome
    assert verification.shift == pytest.approx(rigid.step_between(simulator.truth, simulator.slipped), abs=8e-4)


def test_partial_motion_can_show_a_shift_but_never_confirms():
    keyframes, rig = new_motion(motion='scara')
    fresh = calibrate_keyframes(keyframes, rig, SETTINGS)[0]
    hidden = compare(moved(STORED, 0, 0, 0.02, 0, 0, 0), fresh, rig, SETTINGS)
    assert hidden.outcome == 'cannot tell'
    assert 'the translation along z' in hidden.message
    shown = compare(moved(STORED, 0.02, 0, 0, 0, 0, 0), fresh, rig, SETTINGS)
    assert shown.outcome == 'moved'
    assert 'at least' in shown.message


def test_an_arm_that_stood_still_cannot_tell():
    verification = verify(STORED, *new_motion(motion='still'), SETTINGS)
    assert (verification.outcome, verification.shift) == ('cannot tell', None)
    assert 'has not moved' in verification.message


def test_a_difference_within_the_error_bars_is_no_alarm(fresh):
    vague = replace(moved(STORED, 0.008, 0, 0, 0, 0, 0), covariance=np.diag([0.007] * 6) ** 2)
    assert compare(vague, *fresh, SETTINGS).outcome == 'cannot tell'
    assert compare(vague, *fresh, Settings(tolerance_mm=20)).outcome == 'fits'


def test_a_result_for_the_root_of_the_camera_s_tree_is_understood(fresh):
    stored = replace(STORED, child_frame='camera_link', transform=STORED.tf.transform)
    assert compare(stored, *fresh, SETTINGS).outcome == 'fits'


def test_a_wild_difference_suggests_the_wrong_frame(fresh):
    assert 'optical frame' in compare(replace(STORED, transform=STORED.tf.transform), *fresh, SETTINGS).message


def test_corrected_intrinsics_are_kept():
    stored = replace(STORED, intrinsics=Simulator(Scenario()).true_lens)
    assert verify(stored, *new_motion(focal_error=0.03), Settings(refine_intrinsics=False)).outcome == 'fits'


@pytest.mark.parametrize(
    ('change', 'said'),
    [
        ({'status': 'failed', 'transform': None}, 'calibrate first'),
        ({'parent_frame': 'flange'}, 'flange'),
        ({'mount': 'eye_to_hand'}, 'eye_to_hand'),
        ({'child_frame': 'other_optical_frame'}, 'other_optical_frame'),
    ],
)
def test_a_calibration_of_something_else_is_refused(fresh, change, said):
    with pytest.raises(HandEyeError, match=said):
        compare(replace(STORED, **change), *fresh, SETTINGS)


def test_the_command_answers_with_its_exit_status(tmp_path, capsys):
    pytest.importorskip('rosbags')
    write_bag(Scenario(take=1, duration=4, rate=15, width=320, height=240), tmp_path / 'bag')
    (tmp_path / 'good.calib').write_text(export(STORED, 'easy_handeye2'))
    write_result(moved(STORED, 0.01, 0, 0, 0, 0, 0), tmp_path / 'old.json')
    assert main(['verify', str(tmp_path / 'good.calib'), str(tmp_path / 'bag')]) == 0
    assert 'still fits' in capsys.readouterr().out
    assert main(['verify', str(tmp_path / 'old.json'), str(tmp_path / 'bag'), '--json']) == 1
    answer = json.loads(capsys.readouterr().out)
    assert answer['status'] == 'moved'
    assert answer['shift']['translation'] == pytest.approx([-0.01, 0, 0], abs=2e-3)
    write_bag(Scenario(motion='still', duration=1, width=320, height=240), tmp_path / 'still')
    assert main(['verify', str(tmp_path / 'old.json'), str(tmp_path / 'still')]) == 3
