from dataclasses import replace

import numpy as np
import pytest

from handeye_ros.collection.covisibility import shared_counts
from handeye_ros.errors import HandEyeError
from handeye_ros.initialize.sfm import observations, placing
from handeye_ros.initialize.sfm.adjust import adjust
from handeye_ros.initialize.sfm.bundle import Bundle, homogeneous, unit
from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.initialize.sfm.rematch import corroborated
from handeye_ros.initialize.sfm.resection import resect
from handeye_ros.initialize.sfm.triangulation import triangulate
from handeye_ros.initialize.sfm.views import choose_views
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Observations
from handeye_ros.optimize.blocks import Points
from handeye_ros.settings import Settings
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking.features import detect, working_scale
from handeye_ros.tracking.matching import Keypoints, match, match_guided

LENS = Lens(640, 480, 500.0, 500.0, 320.0, 240.0, 'plumb_bob', (-0.1, 0.02, 0.001, 0.0))


def exact_bundle(views=4, points=30, depth=0.2):
    random = np.random.default_rng(0)
    poses = rigid.perturb(np.eye(4), random.normal(0, 0.08, (views, 6)))
    cloud = homogeneous(random.uniform([-0.4, -0.3, 1], [0.4, 0.3, 1 + depth], (points, 3)))
    view, point = np.divmod(np.arange(views * points), points)
    bundle = Bundle(poses, cloud, Observations(view, point, np.zeros((len(view), 2)), np.ones(len(view))), LENS)
    return with_pixels(bundle, bundle.residuals())


def with_pixels(bundle, pixels):
    return replace(bundle, observations=replace(bundle.observations, pixels=pixels))


def reconstruct(keyframes):
    reconstructor = Reconstructor(Settings())
    for keyframe in keyframes:
        reconstructor.add(keyframe)
    return reconstructor.reconstruct()


def test_adjustment_returns_to_an_exact_fit():
    bundle, random = exact_bundle(), np.random.default_rng(2)
    shaken = replace(
        bundle,
        world_from_camera=rigid.perturb(bundle.world_from_camera, random.normal(0, 0.003, (4, 6))),
        points=Points(bundle.points).moved(random.normal(0, 0.003, (30, 3))),
    )
    assert adjust(shaken, iterations=40).errors().max() < 1e-4


def test_triangulation_finds_points_at_infinity_and_names_a_wrong_observation():
    bundle = exact_bundle()
    bundle.points[0] = unit(np.array([0.1, 0.1, 1.0, 0.0]))
    pixels = bundle.observations.pixels + bundle.residuals()
    pixels[5] += 40.0
    table = with_pixels(bundle, pixels).observations
    found, fits = triangulate(Bundle.untriangulated(bundle.world_from_camera, table, LENS), LENS.rays(pixels), 3.0)
    assert np.flatnonzero(~fits).tolist() == [5]
    assert found.points == pytest.approx(bundle.points, abs=1e-6)


def test_resection_on_a_plane_with_half_the_observations_wrong():
    bundle = exact_bundle(points=60, depth=0.0)
    rays = LENS.rays(bundle.observations.pixels[:60])
    rays[:30] = np.roll(rays[:30], 1, axis=0)
    pose, inliers = resect(bundle.points, rays, np.full(60, 1e-3))
    assert inliers.tolist() == [False] * 30 + [True] * 30
    assert pose == pytest.approx(bundle.world_from_camera[0], abs=1e-5)


@pytest.mark.parametrize(
    'knobs',
    [
        {},
        {'flat': True},
        {'motion': 'small'},
        {'motion': 'small', 'flat': True},
        {'fingers': True, 'moving_object': True},
    ],
    ids=str,
)
def test_cameras_are_right_up_to_scale_without_the_robot(knobs):
    scenario = Scenario(seed=3, stills=0, **knobs)
    keyframes, _ = synthetic.keyframes(scenario, views=16, points=100, pixel_noise=0.05)
    shuffled = [
        replace(a, base_from_effector=b.base_from_effector) for a, b in zip(keyframes, keyframes[::-1], strict=True)
    ]
    reconstruction, simulator = reconstruct(shuffled), Simulator(scenario)
    assert len(reconstruction.stamps) == len(keyframes)
    true = np.array(
        [simulator.base_from_camera[index] for index in np.searchsorted(simulator.stamps, reconstruction.stamps)]
    )
    true, found = (rigid.invert(poses[0]) @ poses for poses in (true, reconstruction.world_from_camera))
    found = rigid.scaled(found, np.linalg.norm(true[:, :3, 3]) / np.linalg.norm(found[:, :3, 3]))
    assert np.abs(rigid.step_between(true, found)).max() < 0.002


def updated_after(keyframes, count):
    reconstructor = Reconstructor(Settings())
    for number, keyframe in enumerate(keyframes, 1):
        reconstructor.add(keyframe)
        if number == count:
            earlier = reconstructor.update()
    return reconstructor, earlier


def turns_from_first(reconstruction):
    return rigid.invert(reconstruction.world_from_camera[0])[:3, :3] @ reconstruction.world_from_camera[:, :3, :3]


@pytest.mark.parametrize('pixel_noise', [0.1, 1.0])
def test_carrying_on_from_an_update_gives_the_same_cameras(pixel_noise, monkeypatch):
    keyframes, _ = synthetic.keyframes(Scenario(), pixel_noise=pixel_noise)
    fresh, (reconstructor, _) = reconstruct(keyframes), updated_after(keyframes, 30)
    monkeypatch.setattr(placing, 'starts', lambda _: pytest.fail('it started from nothing'))
    carried = reconstructor.reconstruct()
    assert np.array_equal(carried.stamps, fresh.stamps)
    assert np.abs(turns_from_first(carried) - turns_from_first(fresh)).max() < 2e-3 * pixel_noise


def test_an_update_that_the_views_do_not_fit_is_set_aside():
    keyframes, _ = synthetic.keyframes(Scenario())
    reconstructor, earlier = updated_after(keyframes, 30)
    earlier.world_from_camera[:] = earlier.world_from_camera[np.random.default_rng(0).permutation(len(earlier.stamps))]
    assert np.array_equal(reconstructor.reconstruct().world_from_camera, reconstruct(keyframes).world_from_camera)


def test_an_update_is_the_answer_if_nothing_came_since_and_none_if_too_little_came():
    keyframes, _ = synthetic.keyframes(Scenario(), views=12)
    reconstructor, earlier = updated_after(keyframes, 12)
    assert reconstructor.reconstruct() is earlier
    reconstructor, earlier = updated_after(keyframes, 2)
    assert earlier is None
    assert len(reconstructor.reconstruct().stamps) == 12


def test_shared_counts_of_short_and_long_tracks():
    seen = np.random.default_rng(0).random((50, 400)) < np.linspace(0, 0.3, 400)
    expected = seen.astype(int) @ seen.T
    assert np.array_equal(shared_counts(*np.nonzero(seen), 50), expected - np.diag(np.diag(expected)))
    assert not shared_counts(np.zeros(0, int), np.zeros(0, int), 3).any()


def test_points_that_ride_with_the_camera_are_left_out():
    keyframes, _ = synthetic.keyframes(Scenario(), views=8, points=60)
    rider = np.array([[100.5, 400.5]], np.float32)
    with_rider = [
        replace(
            k, tracks=replace(k.tracks, ids=np.append(k.tracks.ids, 10**9), pixels=np.vstack([k.tracks.pixels, rider]))
        )
        for k in keyframes
    ]
    table = observations.followed(with_rider, keyframes[0].tracks.lens)
    assert len(table.view) > 200
    assert not (table.pixels == rider).all(axis=1).any()


def test_views_that_share_nothing_get_a_remedy():
    keyframes, _ = synthetic.keyframes(Scenario(), views=6, points=60)
    apart = [replace(k, tracks=replace(k.tracks, ids=k.tracks.ids + 10**6 * n)) for n, k in enumerate(keyframes)]
    with pytest.raises(HandEyeError, match='too little texture that is seen again'):
        reconstruct(apart)


def test_intrinsics_that_change_with_every_view_get_a_remedy():
    keyframes, _ = synthetic.keyframes(Scenario(), views=4, points=20)
    lenses = [replace(LENS, fx=500.0 + view) for view in range(4)]
    with pytest.raises(HandEyeError, match='CameraInfo changed, and only 1 of the 4 views'):
        reconstruct(
            [replace(k, tracks=replace(k.tracks, lens=lens)) for k, lens in zip(keyframes, lenses, strict=True)]
        )


@pytest.mark.parametrize('size', [(400, 300), (1600, 1200)])
def test_keypoints_keep_the_pixel_origin(size):
    x, y = np.meshgrid(*map(np.arange, size))
    random, radius = np.random.default_rng(0), size[0] / 100
    centres = np.array(size) * (np.array(np.divmod(np.arange(9), 3)).T + random.uniform(0.9, 1.1, (9, 2))) / 4
    blobs = sum(np.exp(-((x - across) ** 2 + (y - down) ** 2) / (2 * radius**2)) for across, down in centres)
    found = detect((200 - 150 * blobs).astype(np.uint8)).pixels
    misses = np.linalg.norm(found[:, None] - centres, axis=2).min(axis=0)
    assert np.median(misses) < 0.1 * working_scale(*size)


def test_a_blank_image_has_no_keypoints():
    assert detect(np.zeros((48, 64), np.uint8)).descriptors.shape == (0, 128)


def test_known_poses_tell_identical_keypoints_apart():
    bundle = exact_bundle(views=2, points=12)
    alike = np.full((12, 128), 128**-0.5, np.float32)
    a, b = (
        Keypoints(pixels, LENS.rays(pixels), np.ones(12), alike, np.arange(12))
        for pixels in np.split(bundle.observations.pixels, 2)
    )
    assert not len(match(a, b))
    pairs = match_guided(a, b, rigid.invert(bundle.world_from_camera[0]) @ bundle.world_from_camera[1], 1e-5)
    assert pairs.tolist() == [[index, index] for index in range(12)]


def test_a_match_that_floats_apart_from_the_surface_is_dropped():
    random, lens = np.random.default_rng(0), Lens(640, 480, 500, 500, 320, 240)
    places = np.column_stack([random.uniform(-0.3, 0.3, (60, 2)), np.ones(60)])
    places[50:] *= random.choice([0.3, 0.7, 1.6], (10, 1))
    # Three views see the first 30 points, and two the others.
    view, point = np.repeat([0, 1, 2], [60, 60, 30]), np.r_[:60, :60, :30]
    cameras = rigid.make(np.eye(3), np.outer([0.0, 0.02, 0.04], [1, 0, 0]))
    table = Observations(view, point, lens.project(places[point] - cameras[view, :3, 3]), np.ones(len(view)))
    kept = corroborated(Bundle(cameras, homogeneous(places), table, lens))
    assert set(kept.observations.point) == set(range(50))


def test_of_many_recordings_the_latest_each_keep_enough_views():
    views = synthetic.cameras(Scenario(), views=30, points=20)[0].keyframes
    chosen = choose_views([replace(view, recording=number) for number in range(14) for view in views])
    assert np.bincount([view.recording for view in chosen]).tolist() == [0] * 4 + [22] * 10
