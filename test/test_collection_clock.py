"""Any constant offset of the images' stamps, and what else the collector learns from a moving image."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from bag_writing import START, Messages

import handeye_ros
from handeye_ros.collection import clock
from handeye_ros.collection.collector import PoseCollector
from handeye_ros.collection.rectification import with_chosen_lens
from handeye_ros.collection.selection import motion_problem
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Tracks
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking import features

LENS = Lens(640, 480, 500, 500, 320, 240)
MOUNT = rigid.make(rigid.exp([0.2, -0.1, 1.2]), [0.05, -0.03, 0.08])
POINTS = np.random.default_rng(0).uniform([-0.8, -0.8, 0.7], [0.8, 0.8, 1.1], (500, 3))


def arm(time):
    waves = np.sin(time * np.array([0.9, 1.3, 0.7, 1.1, 0.6, 1.5]) + 0.03 * time**2 + np.arange(6))
    return rigid.make(rigid.exp(0.2 * waves[:3]), 0.1 * waves[3:])


def view(time, late=0.0, lens=LENS):
    camera_from_base = rigid.invert(arm(time) @ MOUNT)
    points = POINTS @ camera_from_base[:3, :3].T + camera_from_base[:3, 3]
    ids = np.flatnonzero((np.abs(points[:, :2] / points[:, 2:]) < (0.62, 0.46)).all(axis=1))
    pixels = lens.project(points[ids]) + np.random.default_rng(round(100 * time)).normal(0, 0.2, (len(ids), 2))
    return Tracks(START + time + late, lens, ids, pixels.astype(np.float32), video=True, sharpness=1.0)


def live(late, tf_delay=0.0):
    """The keyframes that stand after 12 s, by their stamps, and the collector."""
    collector, held = PoseCollector(Settings()), {}
    for step in range(-50, 650):
        time = 0.02 * step - tf_delay
        collector.tree.add('base_link', 'tool0', START + time, arm(time)[:3, 3], rigid.quaternion(arm(time)))
        if 0 <= step < 600 and step % 10 == 0:
            collector.add(view(0.02 * step, late), live=True)
        new = collector.poll(0.02 * step)
        for stamp in collector.retracted():
            del held[stamp]
        assert not held.keys() & {keyframe.tracks.stamp for keyframe in new}
        held.update((keyframe.tracks.stamp, keyframe) for keyframe in new)
    return held, collector


@pytest.mark.parametrize('late', [-0.9, 4.0, -37.0, -1e9])
def test_live_views_are_paired_again_once_the_shift_is_found(late):
    held, collector = live(late)
    assert len(held) == 60
    for stamp, keyframe in held.items():
        assert keyframe.clock_shift == pytest.approx(late, abs=0.1)
        np.testing.assert_allclose(keyframe.base_from_effector, arm(stamp - keyframe.clock_shift - START), atol=1e-3)
    assert ('late' if late > 0 else 'early') in collector.warnings()[0].text


@pytest.mark.parametrize(('late', 'tf_delay'), [(0.0, 0.0), (0.15, 0.0), (0.0, 3.0), (0.0, -1.0)])
def test_a_small_offset_or_late_delivery_shifts_nothing(late, tf_delay):
    held, collector = live(late, tf_delay)
    assert ({keyframe.clock_shift for keyframe in held.values()}, collector.warnings()) == ({0.0}, [])


def test_stills_are_shifted_by_their_receipt_only_if_the_robot_rested_then_and_not_at_their_stamps():
    times = np.arange(0, 40, clock.STEP)
    robot = clock.Trajectory(START, np.array([arm(time // 4 + min(time % 4, 2) / 2) for time in times]))

    def shift(late, by_receipt):
        stills = [replace(view(4 * index + 3, late), video=False) for index in range(8)]
        return clock.find_shift(stills, robot, by_receipt)

    assert [shift(-37, -37.1), shift(2, 1.9), shift(0, -4), shift(0, -2)] == [-37.1, 1.9, None, None]


def test_a_recording_too_short_for_its_motion_to_tell_goes_by_receipt_only_if_its_stamps_give_nothing():
    robot, shifts = clock.Trajectory(START, np.array([arm(time) for time in np.arange(0, 3, clock.STEP)])), []
    for late in (37.0, 0.0):
        collector = PoseCollector(Settings())
        collector.align_clock([view(0.2 * step, late) for step in range(8)], robot, 36.9)
        shifts.append(collector.status()['clock_shift'])
    assert shifts == [36.9, 0.0]


@cache
def rendered():
    simulator = Simulator(Scenario(width=320, height=240, duration=10.0, rate=10.0))
    return simulator, [frame.image for frame in simulator.frames()]


@pytest.mark.parametrize(('late', 'receipt_helps'), [(-0.9, True), (4.0, False), (-37.0, False)])
def test_a_bag_whose_stamps_are_off_gives_the_mount_and_the_offset(tmp_path, late, receipt_helps):
    (simulator, images), messages = rendered(), Messages()
    for stamp, pose in zip(*simulator.reports, strict=True):
        messages.tf(stamp - START, 'base_link', 'tool0', pose)
    for time, image in zip(simulator.times.tolist(), images, strict=True):
        messages.image(time + late * (not receipt_helps), image, stamp=time + late)
    lens = simulator.lens
    (tmp_path / 'lens.json').write_text(f'{{"K": {lens.matrix.tolist()}, "D": {list(lens.distortion)}}}')
    result = handeye_ros.calibrate(messages.write(tmp_path / 'run'), camera_info=tmp_path / 'lens.json')
    metres, radians = rigid.difference(result.transform, simulator.truth)
    assert (result.status, metres < 0.0015, np.degrees(radians) < 0.15) == ('full', True, True)
    assert result.time_offset == pytest.approx(late, abs=0.002)
    assert f'about {abs(late):.1f} s' in ' '.join(result.warnings)


def keyframes_of(views):
    return [Keyframe(each, arm(index), np.zeros(1), arm(index)[None]) for index, each in enumerate(views)]


@pytest.mark.parametrize('rectified', [False, True])
@pytest.mark.parametrize('named_right', [False, True])
@pytest.mark.parametrize(
    'raw', [replace(LENS, fx=505, fy=505, distortion=(-0.055, 0.06)), replace(LENS, distortion=(-0.2, 0.06))]
)
def test_the_images_choose_between_k_with_d_and_p(rectified, named_right, raw):
    true, false = (LENS, raw) if rectified else (raw, LENS)
    named, other = (true, false) if named_right else (false, true)
    views = [replace(view(0.2 * step, lens=true), lens=named, other_lens=other) for step in range(60)]
    assert {keyframe.tracks.lens for keyframe in with_chosen_lens(keyframes_of(views))} == {true}


def test_a_poor_d_does_not_make_raw_images_rectified():
    true, stated = replace(LENS, distortion=(-0.01, 0.0)), replace(LENS, distortion=(-0.055, 0.0))
    views = [replace(view(0.2 * step, lens=true), lens=stated, other_lens=LENS) for step in range(60)]
    assert {keyframe.tracks.lens for keyframe in with_chosen_lens(keyframes_of(views))} == {stated}


def test_the_noise_of_a_blank_table_is_not_taken_for_texture():
    blank = np.random.default_rng(0).normal(140, 6, (6, 180, 240)).astype(np.uint8)
    views = [
        replace(view(0), ids=np.zeros(0, int), pixels=np.zeros((0, 2)), features=features.detect(each))
        for each in blank
    ]
    assert len(views[0].features.pixels) > 30
    assert 'too little texture' in motion_problem(keyframes_of(views)).text
    assert motion_problem(keyframes_of([view(0.2 * step) for step in range(6)])) is None
