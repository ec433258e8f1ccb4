from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from handeye_ros.collection import collector as collector_module
from handeye_ros.collection.collector import PoseCollector
from handeye_ros.collection.selection import FROZEN, NOT_MOVED, motion_problem
from handeye_ros.collection.thinning import thin
from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import PATH_SPAN, Keyframe, Tracks
from handeye_ros.settings import Settings

LENS = Lens(640, 480, 500, 500, 320, 240)
START = 1.7e9


def arm(time):
    return rigid.make(rigid.exp([0.3 * np.sin(time), 0.1 * time, 0.0]), [0.4 + 0.05 * time, 0.1 * np.cos(time), 0.5])


def publish(collector, parent, child, pose, stamp=0.0, static=False):
    collector.tree.add(parent, child, stamp, pose[:3, 3], rigid.quaternion(pose), static)


def report(collector, times, motion=arm, start=START):
    for time in times:
        publish(collector, 'base_link', 'tool0', motion(time), start + time)


def view(time, video=True, first_id=0, shift=None, **fields):
    pixels = np.full((100, 2), 100 * time if shift is None else shift, np.float32)
    fields = {'sharpness': 1.0, 'frame_id': 'optical', **fields}
    return Tracks(START + time, LENS, first_id + np.arange(100), pixels, video=video, **fields)


def times_of(keyframes):
    return [round(keyframe.tracks.stamp - START, 3) for keyframe in keyframes]


@pytest.fixture
def collector():
    return PoseCollector(Settings())


def test_hurrying_takes_the_views_that_have_a_pose_and_keeps_the_others(collector):
    for time in (1.0, 2.0, 3.0, 4.5):
        collector.add(view(time))
    assert collector.ahead_of_tf() == 4
    report(collector, np.arange(0, 2.1, 0.01))
    assert collector.ahead_of_tf() == 2
    assert times_of(collector.hurry()) == [1.0, 2.0]
    assert "TF ends 2.41 s before the image's stamp" in collector.status()['problem'].text
    report(collector, np.arange(2.1, 5.2, 0.01))
    assert times_of(collector.poll()) == [3.0, 4.5]
    assert (collector.status()['no_pose'], collector.status()['problem']) == (0, None)


def test_waits_for_the_whole_path_and_thins_it_to_100_hz(collector):
    collector.add(view(1.0003))
    report(collector, np.arange(0, 1.5, 0.001))
    assert collector.poll() == []
    report(collector, np.arange(1.5, 1.7, 0.001))
    (keyframe,) = collector.poll()
    np.testing.assert_allclose(keyframe.base_from_effector, arm(1.0003), atol=1e-6)
    assert 110 <= len(keyframe.path) <= 155
    assert keyframe.path_times[[0, -1]] == pytest.approx([-PATH_SPAN, PATH_SPAN], abs=0.01)
    np.testing.assert_allclose(keyframe.path, [arm(1.0003 + time) for time in keyframe.path_times], atol=1e-6)


def test_the_path_follows_the_joints_and_not_a_slow_edge_that_stands(collector):
    for time in np.arange(0, 3, 0.02):
        publish(collector, 'base_link', 'flange', arm(time), START + time)
    for time in (0.011, 1.011, 2.011):
        publish(collector, 'flange', 'tool0', np.eye(4), START + time)
    collector.add(view(1.205))
    (keyframe,) = collector.poll()
    np.testing.assert_allclose(np.diff(keyframe.path_times), 0.02, atol=1e-6)


def test_never_interpolates_across_a_gap_in_which_the_robot_moved(collector):
    report(collector, [*np.arange(0, 1.001, 0.01), *np.arange(1.4, 3, 0.01)])
    collector.add(view(0.9))
    collector.add(view(1.2))
    (keyframe,) = collector.poll()
    assert keyframe.path_times[-1] == pytest.approx(0.1, abs=1e-6)
    assert 'gap' in collector.status()['problem'].text


def test_a_gap_in_which_the_robot_stood_is_bridged(collector):
    report(collector, [0.0, 5.0], motion=lambda time: arm(0.0))
    collector.add(view(2.5))
    (keyframe,) = collector.poll()
    np.testing.assert_allclose(keyframe.path, [arm(0.0)], atol=1e-12)


@pytest.mark.parametrize(('period', 'skew'), [(0.1, 0.0), (1.0, 0.0), (1.0, 0.005), (1.0, -0.005), (100.0, 0.0)])
def test_stills_with_one_sample_each_get_exactly_that_pose(collector, period, skew):
    keyframes = []
    for index in range(5):
        collector.add(view(index * period + skew, video=False))
        keyframes += collector.poll()
        report(collector, [index * period], motion=lambda time: arm(time / period))
    keyframes += collector.flush()
    np.testing.assert_allclose([k.base_from_effector for k in keyframes], [arm(i) for i in range(5)], atol=1e-12)


def test_live_the_last_still_is_released_and_a_view_without_tf_is_given_up(collector):
    report(collector, [0.0])
    collector.add(view(0.0, video=False))
    collector.add(view(5.0, video=False))
    assert collector.poll(now=100.0) == []
    assert times_of(collector.poll(now=102.0)) == [0.0]
    assert collector.poll(now=111.0) == []
    assert (collector.status()['waiting'], collector.status()['no_pose']) == (0, 1)
    assert 'TF ends 5.00 s before' in collector.status()['problem'].text


def test_tf_seconds_later_than_the_images_loses_nothing(collector):
    keyframes = []
    for step in range(60):
        collector.add(view(0.2 * step))
        report(collector, 0.2 * step - 4 + np.arange(0, 0.199, 0.02))
        keyframes += collector.poll(now=0.2 * step)
    assert times_of(keyframes) == [round(0.2 * step, 3) for step in range(len(keyframes))]
    assert len(keyframes) > 30


def test_the_queue_is_bounded_and_an_unknown_frame_is_named(collector):
    publish(collector, 'base_link', 'ur_tool0', np.eye(4), START)
    for index in range(300):
        collector.add(view(index / 100, video=False))
    status = collector.status()
    assert (status['waiting'], status['no_pose']) == (collector_module.MAX_WAITING, 100)
    assert "'tool0' is not in TF" in status['problem'].text
    assert 'ur_tool0' in status['problem'].text


@pytest.mark.parametrize('start', [0.0, 2 * START])
def test_stamps_on_different_clocks_name_use_sim_time(collector, start):
    report(collector, np.arange(0, 2, 0.1), start=start)
    collector.add(view(1.0))
    assert 'different clocks' in collector.status()['problem'].text
    assert collector.flush() == []
    assert 'use_sim_time' in collector.status()['problem'].text


def test_frames_with_no_joint_between_them_are_reported(collector):
    publish(collector, 'base_link', 'tool0', np.eye(4), static=True)
    collector.add(view(0.0))
    assert len(collector.poll()) == 1
    assert 'fixed transforms only' in collector.status()['problem'].text


def test_frozen_tf_and_a_still_arm_are_told_apart(collector):
    report(collector, np.arange(0, 9, 0.05), motion=lambda time: arm(0.0))
    for time in (1.0, 1.1, 1.2):
        collector.add(view(time, shift=0.0), force=True)
    assert motion_problem(collector.poll()) == collector.status()['problem'] == NOT_MOVED
    collector.reset()
    for time in np.arange(1, 8, 0.2):
        collector.add(view(time))
    keyframes = collector.poll()
    assert len(keyframes) == 6
    assert motion_problem(keyframes) == collector.status()['problem'] == FROZEN


def test_views_are_dropped_while_tf_freezes_partway(collector):
    report(collector, np.arange(0, 11, 0.02), motion=lambda time: arm(3.0 if 3 < time < 7 else time))
    for time in np.arange(1, 10, 0.2):
        collector.add(view(time))
    keyframes = collector.poll()
    assert not [time for time in times_of(keyframes) if 3.05 < time < 6.85]
    assert times_of(keyframes)[-1] == 9.8
    assert motion_problem(keyframes) == collector.status()['problem'] is None


def test_blurred_views_are_dropped_unless_forced_or_needed_as_a_link(collector):
    report(collector, np.arange(0, 5, 0.02))
    for time in (1.0, 1.2, 1.4, 1.6):
        collector.add(view(time))
    collector.add(view(1.8, sharpness=0.3))
    collector.add(view(2.0, sharpness=0.3), force=True)
    collector.add(view(2.2, sharpness=0.3, first_id=60))
    assert times_of(collector.poll()) == [1.0, 1.2, 1.4, 1.6, 2.0, 2.2]


@pytest.mark.parametrize('scale', [1e3, 0.1])
def test_wrong_units_do_not_break_the_chain(collector, scale):
    report(collector, np.arange(0, 7, 0.02), motion=lambda time: rigid.make(np.eye(3), scale * arm(time)[:3, 3]))
    for step in range(25):
        collector.add(view(1 + 0.2 * step, first_id=10 * step))
    assert len(collector.poll()) == 25


def test_a_loop_adds_nothing_and_a_restarted_clock_keeps_stamps_unique(collector):
    def play(motion):
        keyframes = []
        for step in range(25):
            report(collector, 0.2 * step + np.arange(0, 0.199, 0.02), motion)
            collector.add(view(0.2 * step + 0.1))
            keyframes += collector.poll()
        return keyframes

    first, again, other = play(arm), play(arm), play(lambda time: arm(-1 - time)) + collector.flush()
    keyframes = first + again + other
    assert len(keyframes) == len({keyframe.tracks.stamp for keyframe in keyframes}) == 50
    expected = [arm(time) for time in times_of(keyframes[:25])] + [arm(-1 - time) for time in times_of(keyframes[25:])]
    np.testing.assert_allclose([keyframe.base_from_effector for keyframe in keyframes], expected, atol=1e-4)


def test_after_restore_the_same_views_are_not_kept_twice(collector):
    restarted = PoseCollector(Settings())
    for each in (collector, restarted):
        report(each, np.arange(0, 4, 0.02))
        each.add(view(1.0))
    restarted.restore(collector.poll())
    restarted.add(view(2.0))
    assert times_of(restarted.poll()) == [2.0]


MOUNT, LINK_FROM_OPTICAL = arm(1.0), arm(2.0)


@pytest.fixture
def with_camera(collector):
    report(collector, [0.0, 1.0])
    publish(collector, 'camera_link', 'colour', LINK_FROM_OPTICAL, static=True)
    publish(collector, 'colour', 'optical', np.eye(4), static=True)
    collector.add(view(0.0))
    return collector


def test_rig_of_a_camera_with_no_frames(collector):
    collector.add(view(0.0, frame_id='/optical'))
    rig = collector.rig()
    assert (rig.parent_frame, rig.camera_frame, rig.root_frame, rig.attached_to) == ('tool0', 'optical', 'optical', '')


def test_rig_finds_the_drivers_root(with_camera):
    rig = with_camera.rig()
    assert (rig.root_frame, rig.attached_to, rig.parent_from_camera) == ('camera_link', '', None)
    np.testing.assert_allclose(rig.root_from_camera, LINK_FROM_OPTICAL, atol=1e-12)


@pytest.mark.parametrize('static', [True, False])
def test_rig_sees_a_nominal_mount(with_camera, static):
    publish(with_camera, 'tool0', 'camera_link', MOUNT, START + 50, static)
    rig = with_camera.rig()
    assert (rig.root_frame, rig.attached_to) == ('camera_link', 'tool0')
    np.testing.assert_allclose(rig.parent_from_camera, MOUNT @ LINK_FROM_OPTICAL, atol=1e-12)


def test_rig_of_a_fixed_camera_beside_the_robot():
    collector = PoseCollector(Settings(mount='eye_to_hand', camera_frame='optical'))
    publish(collector, 'world', 'base_link', MOUNT, static=True)
    publish(collector, 'world', 'optical', np.eye(4), static=True)
    rig = collector.rig()
    assert (rig.parent_frame, rig.root_frame, rig.attached_to) == ('base_link', 'optical', 'world')
    np.testing.assert_allclose(rig.parent_from_camera, rigid.invert(MOUNT), atol=1e-12)


def test_rig_names_a_moving_parent_so_that_no_second_one_is_published(with_camera):
    for time in (0.0, 1.0):
        publish(with_camera, 'slam_map', 'camera_link', arm(time), START + time)
    rig = with_camera.rig()
    assert (rig.root_frame, rig.attached_to, rig.parent_from_camera) == ('camera_link', 'slam_map', None)


def test_a_marker_is_sampled_once_at_each_rest_and_on_demand():
    collector, keyframes = PoseCollector(Settings(marker_frame='tag')), []
    with pytest.raises(HandEyeError, match='no TF at all'):
        collector.sample_marker()

    def stop_and_go(time):
        return arm(time // 2 + min(time % 2, 1.0))

    for time in np.arange(0, 6.5, 0.04):
        report(collector, [time], stop_and_go)
        publish(collector, 'optical', 'tag', rigid.invert(stop_and_go(max(time - 0.2, 0))), START + time - 0.01)
        keyframes += collector.poll()
    np.testing.assert_allclose([k.base_from_effector for k in keyframes], [arm(1), arm(2), arm(3)], atol=1e-6)
    for keyframe in keyframes:
        np.testing.assert_allclose(keyframe.base_from_effector @ keyframe.camera_from_marker, np.eye(4), atol=1e-6)
    assert collector.rig().camera_frame == 'optical'
    collector.sample_marker()
    assert len(collector.poll()) == 1
    report(collector, np.arange(6.5, 9, 0.04), stop_and_go)
    assert collector.poll() == []
    assert 'bring the marker into view' in collector.status()['problem'].text


def test_a_marker_with_one_message_at_each_pose():
    collector, keyframes = PoseCollector(Settings(marker_frame='tag')), []
    for time in range(5):
        report(collector, [time])
        keyframes += collector.poll()
        publish(collector, 'optical', 'tag', rigid.invert(arm(time)), START + time)
        keyframes += collector.poll()
    np.testing.assert_allclose([k.camera_from_marker for k in keyframes], [rigid.invert(arm(t)) for t in range(5)])


def keyframe_at(index, pose, first_id):
    return Keyframe(view(index, first_id=first_id), pose, np.zeros(1), pose[None])


def test_thinning_keeps_the_variety_of_poses():
    times = [*np.linspace(0, 0.05, 80), *np.linspace(1, 5, 20)]
    kept = thin([keyframe_at(index, arm(time), 0) for index, time in enumerate(times)], 21)
    assert times_of(kept)[1:] == list(range(80, 100))


def test_thinning_keeps_the_chain_where_the_poses_say_that_it_is_redundant():
    times = [*np.linspace(0, 0.001, 40), *np.linspace(1, 5, 60)]
    keyframes = [keyframe_at(index, arm(time), 25 * min(index, 40)) for index, time in enumerate(times)]
    kept = thin(keyframes, 35)
    shared = np.array([[np.isin(a.tracks.ids, b.tracks.ids).sum() for a in kept] for b in kept])
    assert len(kept) == 35
    assert connected_components(shared >= 25)[0] == 1


def test_thinning_meets_its_count_even_when_every_view_is_a_link_or_has_no_points():
    keyframes = [keyframe_at(index, arm(index), 55 * index) for index in range(30)]
    empty = [replace(k, tracks=replace(k.tracks, ids=k.tracks.ids[:0])) for k in keyframes]
    assert [len(thin(each, count)) for each in (keyframes, empty) for count in (1, 10, 50)] == [1, 10, 30] * 2
