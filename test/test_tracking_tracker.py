from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from tracking_accuracy import follow, score

from handeye_ros.errors import HandEyeError
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import UNTIMED_PERIOD, Frame
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking import alignment, memory
from handeye_ros.tracking.tracker import Tracker

LENS = Lens(320, 240, 300, 300, 160, 120)


@cache
def wall(seed=0):
    noise = np.random.default_rng(seed).normal(size=(600, 3000)).astype(np.float32)
    texture = sum(sigma * cv2.GaussianBlur(noise, (0, 0), sigma) for sigma in (1.5, 4.0))
    return 128 + 35 * texture / texture.std()


def look(x, seed=0, blur=1):
    """The wall, seen from `x` pixels along it, with a smear of `blur` pixels."""
    shift = np.array([[1.0, 0.0, -x - 100], [0.0, 1.0, -100]])
    return cv2.blur(cv2.warpAffine(wall(seed), shift, (320, 240)), (blur, blur))


def frames_of(images, period=1 / 30, noise=1.5, start=0.0, **fields):
    random = np.random.default_rng(1)
    for index, image in enumerate(images):
        noisy = np.clip(image + noise * random.standard_normal(image.shape, np.float32), 0, 255).astype(np.uint8)
        yield Frame(start + index * period, noisy, LENS, **fields)


def run(frames, tracker=None):
    tracker = tracker or Tracker(Settings())
    return [tracks for frame in frames if tracker.wants(frame.stamp) and (tracks := tracker.process(frame))]


def shifts(a, b):
    _, here, there = np.intersect1d(a.ids, b.ids, return_indices=True)
    return b.pixels[there] - a.pixels[here]


def test_alignment_recovers_a_warp_through_changed_light_and_blur():
    image = wall()[:300, :300]
    warp = np.array([[1.1, 0.2, -40.3], [-0.15, 0.95, 30.6]])
    seen = cv2.GaussianBlur(cv2.warpAffine(image, warp, (300, 300), flags=cv2.INTER_CUBIC), (0, 0), 0.7)
    seen = (0.6 * seen + 0.2 * np.arange(300)).astype(np.float32)
    pixels = np.random.default_rng(0).integers(80, 220, (50, 2))
    truth = pixels @ warp[:, :2].T + warp[:, 2]
    guess = np.concatenate([np.tile(1.04 * warp[:, :2], (50, 1, 1)), truth[:, :, None] + 0.7], axis=2)
    fit = alignment.align(seen, alignment.model(alignment.cut(image, pixels)), guess)
    assert fit.converged.mean() > 0.95
    assert np.abs(fit.warps[:, :, 2] - truth)[fit.converged].std() < 0.02


@pytest.mark.parametrize(
    ('knobs', 'sigma', 'points'),
    [
        ({}, 0.05, 280),
        ({'lens_model': 'equidistant', 'jpeg': 80}, 0.06, 280),
        ({'fingers': True, 'moving_object': True}, 0.05, 200),
        ({'mount': 'eye_to_hand'}, 0.06, 150),
        ({'mount': 'eye_to_hand', 'board': True}, 0.05, 50),  # only lone corners and straight edges
    ],
)
def test_points_stay_on_the_true_geometry(knobs, sigma, points):
    simulator = Simulator(Scenario(duration=4.0, **knobs))
    views, _ = follow(simulator)
    found = score(simulator, views)
    assert 16 <= len(views) <= 30
    assert found.sigma < sigma
    assert found.wrong < 0.03
    assert found.points > points
    assert sum(tracks.features is not None for tracks in views.values()) <= 2
    assert all(len(np.unique(tracks.ids)) == len(tracks.ids) for tracks in views.values())


def test_an_image_measured_at_half_size_keeps_its_pixel_origin():
    lens = Lens(1600, 900, 1000, 1000, 800, 450)
    scene = cv2.resize(wall()[:300, :540], (1620, 900), interpolation=cv2.INTER_CUBIC)
    zooms = 1 + 0.012 * np.arange(8)
    images = (cv2.warpAffine(scene, np.eye(2, 3) * zoom, (1600, 900), flags=cv2.INTER_CUBIC) for zoom in zooms)
    first, *_, last = run(replace(frame, lens=lens) for frame in frames_of(images, 0.1))
    _, here, there = np.intersect1d(first.ids, last.ids, return_indices=True)
    errors = last.pixels[there] - zooms[round(last.stamp * 10)] * first.pixels[here]
    assert len(errors) > 200
    assert np.abs(np.median(errors, axis=0)).max() < 0.02
    assert cv2.imdecode(np.frombuffer(last.preview, np.uint8), 0).shape == (180, 320)


def test_points_come_back_under_their_old_ids_without_drift():
    there_and_back = 250 * (1 - np.cos(np.linspace(0, 2 * np.pi, 150)))
    views = run(frames_of(look(x) for x in [*there_and_back, *[0.0] * 15]))
    assert min(len(shifts(views[0], tracks)) for tracks in views) == 0
    drift = shifts(views[0], views[-1])
    assert len(drift) > 0.6 * len(views[0].ids)
    assert np.abs(drift.mean(axis=0)).max() < 0.02


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, 'MAX_VIEWS', 4)
    tracker = Tracker(Settings())
    views = run(frames_of((look(9.0 * index) for index in range(40)), 0.1), tracker)
    assert len(views) > 15
    assert len(tracker._follower._memory) == 4


def test_the_same_input_gives_the_same_ids_and_another_never_does():
    first, again = (run(frames_of(look(2.0 * x) for x in range(20))) for _ in range(2))
    for a, b in zip(first, again, strict=True):
        np.testing.assert_array_equal(a.ids, b.ids)
        np.testing.assert_array_equal(a.pixels, b.pixels)
    later = run(frames_of((look(2.0 * x) for x in range(20)), start=5.0))
    same_stamps = run(frames_of(look(2.0 * x, seed=1) for x in range(20)))
    assert not np.isin(first[0].ids, np.concatenate([tracks.ids for tracks in later + same_stamps])).any()


def test_a_bag_that_loops_is_recognised():
    tracker, images = Tracker(Settings()), [look(3.0 * x) for x in range(60)]
    first, again = run(frames_of(images), tracker), run(frames_of(images), tracker)
    assert len(again) >= len(first) - 1
    moved = shifts(first[3], again[-1])
    assert len(moved) > 50
    assert np.abs(moved - (-90 * (again[-1].stamp - first[3].stamp), 0)).max() < 0.5


def test_a_still_camera_is_looked_at_rarely_and_gives_one_view():
    tracker = Tracker(Settings())
    assert tracker.snapshot() is None
    (first,) = run(frames_of([look(0.0)] * 120, noise=4.0), tracker)
    assert tracker.status()['images'] < 40
    forced = tracker.snapshot()
    assert forced.stamp > 3.8
    assert forced.features is not None
    assert np.abs(shifts(first, forced)).mean() < 0.1


def test_untimed_frames_are_all_wanted_and_fast_motion_takes_every_frame():
    for speed, timed, count in ((1.0, True, 11), (1.0, False, 30), (12.0, True, 30)):
        tracker = Tracker(Settings())
        views = run(frames_of((look(speed * index) for index in range(30)), timed=timed), tracker)
        assert tracker.status()['images'] == count
        assert all(tracks.video for tracks in views[2:])


def test_a_very_slow_motion_still_gives_views():
    views = run(frames_of((look(0.05 * index) for index in range(100)), 0.125))
    assert 3 <= len(views) <= 6
    assert np.median(shifts(views[0], views[-1])[:, 0]) == pytest.approx(-0.4 * views[-1].stamp, abs=0.03)


def test_a_dark_and_noisy_video_is_followed():
    views = run(frames_of((0.2 * look(2.0 * index) for index in range(60)), noise=4.0))
    assert all(tracks.video for tracks in views[2:])
    assert len(shifts(views[2], views[-1])) > 40


@pytest.mark.parametrize('period', [1 / 30, 0.1, 5.0])
@pytest.mark.parametrize('repeats', [1, 6])
def test_stills_are_known_by_their_content(period, repeats):
    views = run(frames_of((look(130.0 * index) for index in range(5) for _ in range(repeats)), period))
    assert len(views) == 5
    assert all(tracks.features is not None and not tracks.video for tracks in views)


def test_a_blurred_stretch_gets_few_keypoints_and_the_points_are_found_after_it():
    shaking = [look(x, blur=15) for x in np.random.default_rng(0).uniform(0, 900, 45)]
    images = [*(look(2.0 * x) for x in range(30)), *shaking, *(look(80 + 2.0 * x) for x in range(30))]
    views = run(frames_of(images))
    assert sum(1.0 <= tracks.stamp < 2.5 for tracks in views) <= 2
    assert any(tracks.features is not None and len(tracks.ids) for tracks in views if tracks.stamp >= 2.5)
    moved = shifts(views[0], views[-1])
    assert len(moved) > 50
    assert np.abs(moved - (-80 - 60 * (views[-1].stamp - 2.5), 0)).max() < 0.5


def with_fingers(image):
    image[:, :180] = look(0.0, seed=1)[:, :180]
    return image


def test_fingers_neither_stall_the_views_nor_pass_for_continuity():
    images = [*(look(2.0 * x) for x in range(45)), *(look(x) for x in (500.0, 900.0) for _ in range(9))]
    views = run(frames_of(map(with_fingers, images)))
    assert sum(tracks.video for tracks in views) >= 6
    assert [(tracks.video, tracks.features is not None) for tracks in views[-2:]] == [(False, True)] * 2


@pytest.mark.parametrize('mount', ['eye_in_hand', 'eye_to_hand'])
def test_something_flickering_before_a_still_camera_does_not_flood_the_stream(mount):
    def images():
        for index in range(60):
            image = look(0.0)
            if index > 20:
                image[60:140, 100:180] = look(50.0 * index, seed=1)[:80, :80]
            yield image

    assert sum(tracks.features is not None for tracks in run(frames_of(images()), Tracker(Settings(mount=mount)))) <= 7


def test_a_fixed_camera_spends_its_points_on_what_moves():
    def images():
        for index in range(45):
            image = look(0.0)
            image[70:170, 20 + 2 * index : 120 + 2 * index] = look(0.0, seed=1)[:100, :100]
            yield image

    *_, before, last = run(frames_of(images()), Tracker(Settings(mount='eye_to_hand')))
    moved = shifts(before, last)[:, 0]
    assert len(moved) > 40
    assert np.mean(np.abs(moved - 60 * (last.stamp - before.stamp)) < 0.2) > 0.9


@pytest.mark.parametrize(('grey', 'words'), [(3, 'too dark'), (120, 'too little texture'), (255, 'too little texture')])
def test_blank_images_give_nothing_and_say_why(grey, words):
    tracker = Tracker(Settings())
    assert run(frames_of([np.full((240, 320), grey, np.float32)] * 60), tracker) == []
    assert tracker.snapshot() is None
    assert words in tracker.status()['problem']
    assert tracker.status()['images'] < 30
    assert len(run(frames_of([look(0.0)], start=3.0), tracker)) == 1
    assert tracker.status()['problem'] == ''


def test_a_lone_edge_gets_keypoints_rarely_and_is_reported():
    tracker = Tracker(Settings())
    images = (np.tile(np.where(np.arange(320) < 50 + 3 * x, 80.0, 160.0), (240, 1)) for x in range(60))
    assert len(run(frames_of(images), tracker)) <= 3
    assert 'too little texture' in tracker.status()['problem']


def test_another_lens_starts_afresh_and_a_wrong_image_is_refused():
    frames = list(frames_of(look(2.0 * x) for x in range(30)))
    tracker = Tracker(Settings())
    before = run(frames[:15], tracker)
    after = run((replace(frame, lens=replace(LENS, fx=310)) for frame in frames[15:]), tracker)
    assert not after[0].video
    assert len(shifts(before[-1], after[-1])) == 0
    for image in (frames[0].image[:100], frames[0].image.astype(float), np.zeros((240, 320, 3), np.uint8)):
        with pytest.raises(HandEyeError, match='The image is'):
            tracker.process(replace(frames[0], image=image))


@pytest.mark.parametrize('mount', ['eye_in_hand', 'eye_to_hand'])
@pytest.mark.parametrize('shape', [(1, 1), (47, 900), (48, 48), (50, 2500), (599, 51), (241, 323)])
def test_any_size_of_image_is_taken(shape, mount):
    tracker, lens = Tracker(Settings(mount=mount)), Lens(shape[1], shape[0], 300, 300, 0, 0)
    images = (wall()[: shape[0], x : x + shape[1]] for x in range(0, 16, 2))
    views = run((replace(frame, lens=lens) for frame in frames_of(images, 0.1)), tracker)
    assert bool(views) == (min(shape) >= 48)
    assert views or 'too small' in tracker.status()['problem']


def test_process_all_gives_what_process_gives():
    frames = list(frames_of(look(x) for x in [900.0, 600.0, 300.0, *range(0, 40, 2)]))
    tracker = Tracker(Settings())
    pooled = list(tracker.process_all(frame for frame in frames if tracker.wants(frame.stamp)))
    for a, b in zip(run(frames), pooled, strict=True):
        np.testing.assert_array_equal(a.pixels, b.pixels)
        assert (a.features is None) == (b.features is None)
        assert a.features is None or np.array_equal(a.features.descriptors, b.features.descriptors)


def real_frames(shared, name, period=UNTIMED_PERIOD, timed=False):
    for index, path in enumerate(sorted((shared / 'data/images' / name / 'images').iterdir())):
        image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
        yield Frame(index * period, image, Lens(*image.shape[::-1], 1000, 1000, 0, 0), timed=timed)


@pytest.mark.parametrize(
    'name', ['tabletop', 'workshop', 'kuka_lab', 'dark_fingers', 'carpet', 'shelf', 'fixed_camera']
)
def test_real_stills_are_never_taken_for_video_even_at_a_cameras_rate(shared, name):
    tracker = Tracker(Settings(mount='eye_to_hand' if name == 'fixed_camera' else 'eye_in_hand'))
    drafts = [tracker._advance(frame) for frame in real_frames(shared, name, 1 / 30, timed=True)]
    assert all(draft.needs_features and not draft.tracks.video for draft in drafts)
    ids = np.concatenate([draft.tracks.ids for draft in drafts])
    assert len(np.unique(ids)) == len(ids)


def test_a_real_video_is_one_chain_with_long_tracks(shared):
    views = run(real_frames(shared, 'cloth_video'))
    assert all(tracks.video for tracks in views[1:])
    assert min(len(shifts(a, b)) for a, b in zip(views, views[3:], strict=False)) >= 30
    assert np.sum(np.unique(np.concatenate([tracks.ids for tracks in views]), return_counts=True)[1] >= 10) > 300
