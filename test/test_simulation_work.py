"""The simulator's bare arm, its pick and place, and the faults of a rig."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from handeye_ros.cli.main import main
from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.arm import parse_urdf
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.depth import DepthSensor
from handeye_ros.simulation.optics import Optics
from handeye_ros.simulation.scatter import Scatter
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.shutter import Shutter
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.simulation.solids import Capsule, Caster, Solids
from handeye_ros.simulation.textures import Texture

EXACT = {'robot_error_m': 0.0, 'robot_error_rad': 0.0}
BARE = Scenario(mount='eye_to_hand', bare_arm=True, motion='pick_place', duration=10, noise=0.0, **EXACT)
LAB = Scenario(motion='pick_place', rate=5, width=320, height=192, stretch=1.067, field_of_view=82, noise=0.0, **EXACT)


def link_from_camera(simulator, link, indices):
    """From the URDF and the reported joints, apart from how the simulator places its capsules."""
    world = simulator.world
    chain = parse_urdf(world.description).chain(world.base_frame, link)
    positions = world.arm.positions(simulator.times[indices])[:, : len(chain.inputs)]
    return rigid.invert(chain.forward(positions)) @ simulator.truth


def turned_by(first, second):
    return np.degrees(rigid.angle(rigid.invert(first) @ second))


@pytest.mark.parametrize('readout', [0.0, 0.03])
def test_a_mark_on_a_capsule_is_drawn_where_the_lens_and_the_shutter_put_it(readout):
    lens, shutter = Simulator(BARE).true_lens, Shutter(readout, 480)
    skin = cv2.circle(np.zeros((400, 300), np.uint8), (150, 200), 6, 200, -1)
    capsule, start = Capsule(0.243, 0.05, Texture(skin)), rigid.make(rigid.exp([0.0, 1.4, 0.0]), [0.1, 0.25, 1.0])

    def pose(seconds):
        return rigid.perturb(start, np.multiply.outer(seconds, [0.5, 0.0, 0.0, 0.0, 0.0, 0.5]))

    image, depth = np.zeros((480, 640), np.uint8), np.full((480, 640), 9.0, np.float32)
    Caster(Optics(lens), shutter).paint(image, depth, Solids([capsule], pose(shutter.moments)[:, None]), np.eye(4))
    rows, columns = np.indices(image.shape)
    centre = np.average(columns, weights=image), np.average(rows, weights=image)
    mark = capsule.surface(np.array([150.5 / 300]), np.array([200.5 / 400]))[0]
    point = rigid.apply(pose(readout * (centre[1] / 480 - 0.5)), mark)
    assert lens.project(point)[0] == pytest.approx(centre, abs=0.15)
    assert depth[round(centre[1]), round(centre[0])] == pytest.approx(point[0, 2], abs=0.001)


def test_the_drawn_arm_moves_as_its_urdf_says():
    simulator, indices = Simulator(replace(BARE, seed=2, plain_table=True, flat=True, depth='32FC1')), [60, 63]
    first, second = (simulator.frame(index).image for index in indices)
    depth = DepthSensor(simulator)._imager.depth(simulator.sight_at(simulator.times[indices[0]]))
    corners = cv2.goodFeaturesToTrack(first, 300, 0.02, 5)
    followed = cv2.calcOpticalFlowPyrLK(first, second, corners, None, winSize=(9, 9))[0][:, 0]
    columns, rows = corners[:, 0].astype(int).T
    rays = np.column_stack([simulator.true_lens.normalise(corners[:, 0]), np.ones(len(rows))])
    errors = []
    for joint in simulator.world.arm.chain.joints:
        before, after = link_from_camera(simulator, joint.child, indices)
        moved = rigid.apply(rigid.invert(after) @ before, rays * depth[rows, columns, None])
        errors.append(np.linalg.norm(simulator.true_lens.project(moved) - followed, axis=1))
    moving = np.linalg.norm(followed - corners[:, 0], axis=1) > 1.5
    assert moving.sum() > 25
    assert np.median(np.min(errors, axis=0)[moving]) < 0.2


def test_projected_points_ride_on_their_links_and_the_others_stand_still():
    scenario = replace(BARE, motion='general')
    simulator, links = Simulator(scenario), np.array(synthetic.links_of(scenario))
    indices = np.linspace(0, len(simulator.times) - 1, 6).astype(int)
    tracks = [each.tracks for each in synthetic.cameras(scenario, views=6, pixel_noise=0.0)[0].keyframes]
    ids = np.array(sorted(set.intersection(*(set(each.ids) for each in tracks))))
    pixels = np.array([each.pixels[np.isin(each.ids, ids)] for each in tracks])
    assert all(70 < count < 300 for count in np.bincount(links[tracks[0].ids] == ''))
    assert np.ptp(pixels[:, links[ids] == ''], axis=0).max() == 0
    moving = set(links[ids]) - {'', 'base_link'}
    assert len(moving) >= 4
    for link in moving:
        poses = link_from_camera(simulator, link, indices)
        rays = np.einsum('vij,vj->vi', poses[:, :3, :3], simulator.true_lens.rays(pixels[:, links[ids] == link][:, 0]))
        across = rigid.skew(rays)
        rest = np.linalg.lstsq(across.reshape(-1, 3), (across @ poses[:, :3, 3:]).ravel(), rcond=None)[1]
        assert rest < 1e-11


def test_only_what_the_image_shows_is_projected():
    simulator = Simulator(replace(BARE, duration=20, rate=5, second_arm=True, person=True, depth='32FC1'))
    scatter, index = Scatter(simulator, 400), 66
    (ids, pixels), sight = scatter.observe(simulator, index), simulator.sight(index)
    depth = DepthSensor(simulator)._imager.depth(sight)
    errors = []
    for capsule, pose in zip(sight.capsules, sight.capsule_poses[0, 0], strict=True):
        own = scatter._ids[capsule]
        points = rigid.apply(pose, scatter._skins[capsule][0][np.isin(own, ids)])
        columns, rows = np.round(pixels[np.isin(ids, own)]).astype(int).T
        errors += list(np.abs(points[:, 2] - depth[rows, columns]))
    assert len(errors) > 300
    assert np.mean(np.array(errors) < 0.005) > 0.96  # the rest are within a pixel of an outline


def test_a_tripod_stands_on_any_side_with_the_hand_in_view():
    bearings = []
    for seed in range(12):
        simulator = Simulator(replace(BARE, seed=seed, duration=4))
        camera, target = simulator.world.tripod
        hand = rigid.apply(rigid.invert(simulator.truth), simulator.reports[1][:, :3, 3])
        assert 1.0 <= np.linalg.norm(camera[:3, 3] - target) <= 1.5
        assert (np.abs(simulator.true_lens.project(hand) / [640, 480] - 0.5) < 0.5).all(axis=1).mean() > 0.8
        bearings.append(np.arctan2(camera[1, 2], camera[0, 2]))
    assert len(set(np.floor(np.array(bearings) / (np.pi / 2)))) == 4


def test_a_wrist_camera_and_a_tripod_record_one_arm():
    scenario = replace(LAB, duration=4, fixed_camera=True, bare_arm=True, gripper=True)
    links, cameras = np.array(synthetic.links_of(scenario)), synthetic.cameras(scenario, views=2)
    on_arm = [(links[each.keyframes[0].tracks.ids % len(links)] != '').sum() for each in cameras]
    assert on_arm[0] == 0
    assert on_arm[1] > 50


@pytest.mark.parametrize('urdf', ['', 'six_joints'])
def test_pick_and_place_works_close_to_the_table_and_carries_the_thing(urdf):
    simulator = Simulator(replace(LAB, urdf=urdf, duration=30))
    heights = (rigid.invert(simulator.world.base_from_scene) @ simulator.base_from_camera)[:, 2, 3]
    assert 0.1 < heights.min() < 0.14
    assert 0.3 < heights.max() < 0.4
    (taken, released), (again, _) = simulator.motion.work.holds[:2]

    def seen(time):
        (_, table), _, (_, thing) = simulator.sight_at(time).bodies[:3]
        return thing[0, 0], rigid.invert(table[0, 0]) @ thing[0, 0]

    assert np.allclose(seen(0.0)[1], seen(taken + 1e-6)[1], atol=1e-5)
    assert np.allclose(seen(taken + 0.1)[0], seen(released - 1e-6)[0])
    assert np.allclose(seen(released - 1e-6)[1], seen(again)[1], atol=0.003)
    assert rigid.difference(seen(0.0)[1], seen(again)[1])[0] > 0.03
    assert np.linalg.norm(seen(again + 0.5)[0][:3, 3]) < 0.16


def test_a_gripper_fills_a_third_of_a_stretched_view_and_hides_what_is_behind_it():
    scenario = replace(LAB, gripper=True, plain_table=True, flat=True, duration=2)
    simulator, [camera] = Simulator(scenario), synthetic.cameras(scenario, views=2, pixel_noise=0.0)
    assert (simulator.frame(0).image < 60).mean() == pytest.approx(1 / 3, abs=0.04)
    assert simulator.lens.fy / simulator.lens.fx == pytest.approx(1.067, abs=0.003)
    first, last = (each.tracks.pixels[each.tracks.pixels[:, 1] > 160] for each in camera.keyframes)
    assert len(first) > 5
    assert np.allclose(first, last, atol=1e-3)


@pytest.mark.parametrize('knobs', [{'turned': True, 'readout': 0.06}, {'autofocus': 0.05}])
def test_images_and_projected_points_agree_on_a_turned_shutter_and_on_a_zoom(knobs):
    scenario = Scenario(board=True, flat=True, noise=0.0, motion='orbit', speed=8.0, duration=0.2, **EXACT, **knobs)
    corners, usual = (
        synthetic.cameras(each, views=1, pixel_noise=0.0)[0].keyframes[0].tracks.corners.pixels
        for each in (scenario, replace(scenario, turned=False, autofocus=0.0))
    )
    criteria = cv2.TERM_CRITERIA_COUNT, 30, 0
    found = cv2.cornerSubPix(Simulator(scenario).frame(0).image, usual.copy(), (7, 7), (-1, -1), criteria)
    assert np.abs(found - corners).max() < 0.15
    assert np.abs(found - usual).max() > 1


@pytest.mark.parametrize('fault', ['loose_mount', 'stabilisation', 'rocking_base'])
def test_a_fault_turns_the_view_by_up_to_its_size_and_the_robot_does_not_know(fault):
    sound = replace(LAB, duration=10, width=64, height=64)
    simulators = Simulator(sound), Simulator(replace(sound, **{fault: 0.8}))
    views = [np.array([each.sight(index).bodies[0][1][0, 0] for index in range(50)]) for each in simulators]
    angles = turned_by(*views)
    assert 0.5 < angles.max() <= 0.8
    assert angles.min() < 0.4
    assert np.array_equal(*(each.reports[1] for each in simulators))
    assert [each.scenario.faults for each in simulators] == [(), (fault,)]


def test_a_fixed_camera_stays_with_the_room_while_the_base_rocks():
    simulator = Simulator(replace(BARE, rocking_base=0.5, rate=5))
    assert 0.3 < turned_by(simulator.base_from_camera, simulator.truth).max() <= 0.5
    scene_from_camera = rigid.invert(simulator.world.base_from_scene_at(simulator.times)) @ simulator.base_from_camera
    assert np.allclose(scene_from_camera, rigid.invert(simulator.bodies(30)[0][1]))


def test_stamps_count_on_over_dropped_and_repeated_images():
    dropped, repeated = (Simulator(Scenario(**{name: 0.1})) for name in ('dropped_frames', 'repeated_frames'))
    assert np.diff(dropped.stamps) == pytest.approx(1 / 30, abs=1e-6)
    assert len(dropped.stamps) == pytest.approx(540, abs=20)
    assert dropped.times[-1] - np.ptp(dropped.stamps) == pytest.approx(2.0, abs=0.7)
    assert (np.diff(repeated.times) == 0).mean() == pytest.approx(0.1, abs=0.03)
    assert len(repeated.stamps) == 600


def test_an_arm_follows_its_commands_as_a_servo_does():
    arm, times = Simulator(Scenario(commanded=0.2, duration=8)).world.arm, np.linspace(2, 8, 600)
    true = np.unwrap(rigid.log(arm.links(times)[:, 1, :3, :3])[:, 2])
    behind = arm.positions(times)[:, 0] - true
    assert np.abs(behind).max() > 0.02
    assert behind == pytest.approx(0.2 * np.gradient(true, times, edge_order=2), abs=0.001)


def test_a_conveyor_moves_most_points_under_a_camera_at_rest():
    scenario = Scenario(motion='still', conveyor=0.05, duration=1, **EXACT)
    first, last = (each.tracks for each in synthetic.cameras(scenario, views=2, pixel_noise=0.0)[0].keyframes)
    _, here, there = np.intersect1d(first.ids, last.ids, return_indices=True)
    moves = np.linalg.norm(first.pixels[here] - last.pixels[there], axis=1)
    assert np.median(moves) == pytest.approx(0.05 * 29 / 30 / 0.5 * 560, rel=0.1)


@pytest.mark.parametrize('scenario', [BARE, Scenario(motion='still', noise=0.0)])
def test_a_person_comes_and_goes_and_the_light_changes(scenario):
    scenario = replace(scenario, duration=16, rate=1, width=160, height=120)
    alone, passing, relit = (
        Simulator(replace(scenario, **k)) for k in ({}, {'person': True}, {'changing_light': True})
    )
    changed = [(cv2.absdiff(alone.frame(at).image, passing.frame(at).image) > 10).mean() for at in (0, 5, 10, 15)]
    assert max(changed[::2]) < 0.01 < min(changed[1::2])
    gains = [relit.frame(at).image.mean() / alone.frame(at).image.mean() for at in (1, 5, 7, 13)]
    assert gains[0] == pytest.approx(gains[1], abs=0.01)
    assert np.ptp(gains) > 0.05


def test_a_knock_comes_at_its_time():
    simulator = Simulator(BARE.knocked(3.0, 0.4, 7.0))
    assert simulator.slip_time == pytest.approx(7.0, abs=1 / 30)
    assert rigid.difference(*simulator.base_from_camera[[209, 210]]) == pytest.approx((0.003, np.radians(0.4)))


def test_work_does_not_depend_on_the_duration_or_the_order_of_rendering():
    scenario = replace(BARE, width=160, height=120, rate=5, person=True, exposure=0.02).knocked(20.0, 2.0, 5.0)
    forward, backward = Simulator(scenario), Simulator(scenario)
    images = [forward.frame(index).image for index in (0, 24, 40)]
    assert all(
        np.array_equal(backward.frame(i).image, image) for i, image in zip((40, 24, 0), images[::-1], strict=True)
    )
    assert np.array_equal(
        Simulator(replace(scenario, duration=40)).motion.at(forward.times), forward.motion.at(forward.times)
    )


@pytest.mark.parametrize(
    'knobs',
    [
        {'bare_arm': True},
        {'second_arm': True},
        {'mount': 'eye_to_hand', 'motion': 'pick_place'},
        {'mount': 'eye_to_hand', 'loose_mount': 1.0},
        {'mount': 'eye_to_hand', 'bare_arm': True, 'board': True},
        {'motion': 'pick_place', 'stills': 5},
    ],
)
def test_knobs_that_do_not_go_together_are_refused(knobs):
    with pytest.raises(HandEyeError) as caught:
        Scenario(**knobs)
    assert caught.value.finding.code == 'bad_scenario'


def test_the_command_writes_a_bare_arm_and_refuses_a_knock_after_the_end(tmp_path, capsys):
    pytest.importorskip('rosbags')
    flags = '--mount eye_to_hand --bare-arm --motion pick_place --duration 0.3 --width 100 --height 75 --depth 16UC1'
    command = ['simulate', str(tmp_path / 'bag'), *flags.split(), '--knock-mm', '3', '--knock-at']
    assert main([*command, '5']) == 1
    assert 'The knock is at 5 s' in capsys.readouterr().err
    assert main([*command, '0.1']) == 0
    assert (tmp_path / 'bag_truth.json').is_file()
