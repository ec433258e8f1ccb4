#!/usr/bin/env python3
"""How far followed points are from the simulator's true geometry, and what following them costs.

    benchmarks/tracking_accuracy.py [CASE ...] [--seeds N]

A point's true place is where the ray through its first pixel meets the scene. Its error in a later view is the
distance from that place's true projection. 'pose' is how far all these errors together would move the camera.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import dataclass

import cv2
import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.records import Tracks
from handeye_ros.model.rigid import Array
from handeye_ros.process import reuse_freed_memory
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.tracking.tracker import Tracker

CASES: dict[str, dict] = {
    'ordinary': {},
    'small': {'motion': 'small'},
    'flat': {'flat': True},
    'fingers': {'fingers': True, 'moving_object': True},
    'fisheye': {'lens_model': 'equidistant'},
    'jpeg': {'jpeg': 80},
    'stop_and_go': {'motion': 'stop_and_go'},
    'fixed': {'mount': 'eye_to_hand'},
    'fixed_board': {'mount': 'eye_to_hand', 'board': True},
    '720p': {'width': 1280, 'height': 720, 'jpeg': 85},
    '1080p': {'width': 1920, 'height': 1080},
}
#: Pixels; a larger error is counted as a wrong point.
WRONG = 0.5


@dataclass(frozen=True)
class Score:
    """One run's figures. Errors are in pixels along one image axis."""

    sigma: float  # from the median error
    rms: float  # of the points that are not wrong
    old_sigma: float  # of the observations at least five seconds after the first
    wrong: float  # share of the observations
    pose_mm: float
    pose_deg: float
    length: float  # views in the median observation's track
    points: float  # in a view, on the scene and seen before


def follow(simulator: Simulator) -> tuple[dict[int, Tracks], float]:
    """The views by image index, and the tracker's CPU seconds."""
    tracker, views, seconds = Tracker(Settings(mount=simulator.scenario.mount)), {}, 0.0
    for index, stamp in enumerate(simulator.stamps):
        if tracker.wants(stamp):
            frame = simulator.frame(index)
            started = time.process_time()
            tracks = tracker.process(frame)
            seconds += time.process_time() - started
            if tracks is not None:
                views[index] = tracks
    return views, seconds


def cast(simulator: Simulator, index: int, pixels: Array) -> Array:
    """The points (n, 3) in the optical frame that the pixels (n, 2) show; NaN where that is not the wanted scene."""
    scene = simulator.scene
    wanted = (scene.table, scene.clutter) if simulator.scenario.eye_in_hand else (scene.held,)
    rays = np.column_stack([simulator.true_lens.normalise(pixels), np.ones(len(pixels))])
    nearest, usable = np.full(len(rays), np.inf), np.zeros(len(rays), dtype=bool)
    for body, camera_from_body in simulator.bodies(index):
        if body.faces:
            hit = np.linalg.inv(body.planes_in(camera_from_body)) @ rays.T
            on_face = (np.abs(hit[:, :2] / hit[:, 2:] - 0.5) <= 0.5).all(axis=1) & (hit[:, 2] > 0)
            depth = np.where(on_face, 1 / hit[:, 2], np.inf).min(axis=0)
            usable = np.where(depth < nearest, body in wanted, usable)
            nearest = np.minimum(nearest, depth)
    return np.where(usable[:, None], rays * nearest[:, None], np.nan)


def observations(simulator: Simulator, views: dict[int, Tracks]) -> list[tuple[Array, Array, Array, Array]]:
    """For each view, of the points seen before: ids (n,), true places (n, 3), errors (n, 2) and ages (n,)."""
    born: dict[int, Array] = {}
    rows = []
    for index, tracks in views.items():
        scene_from_camera = simulator.base_from_camera[index]
        if not simulator.scenario.eye_in_hand:
            scene_from_camera = rigid.invert(simulator.base_from_held[index]) @ scene_from_camera
        new = np.array([name not in born for name in tracks.ids], dtype=bool)
        places = rigid.apply(scene_from_camera, cast(simulator, index, tracks.pixels[new]))
        born.update(zip(tracks.ids[new], np.column_stack([places, np.full(len(places), tracks.stamp)]), strict=True))
        known = np.array([born[name] for name in tracks.ids]).reshape(-1, 4)
        old = ~new & np.isfinite(known[:, 0])
        in_camera = rigid.apply(rigid.invert(scene_from_camera), known[old, :3])
        errors = tracks.pixels[old] - simulator.true_lens.project(in_camera)
        rows.append((tracks.ids[old], in_camera, errors, tracks.stamp - known[old, 3]))
    return rows


def pose_error(simulator: Simulator, places: Array, errors: Array) -> Array:
    """The shift and turn (6,) of the camera that best explain the errors (n, 2), with large ones weighted down."""
    slopes = simulator.true_lens.project_with_jacobian(places)[1]
    jacobian = np.concatenate([slopes, -slopes @ rigid.skew(places)], axis=2)
    weight = 1 / np.sqrt(1 + (errors**2).sum(axis=1) / 0.15**2)
    rows = (jacobian * weight[:, None, None]).reshape(-1, 6)
    return np.linalg.lstsq(rows, (errors * weight[:, None]).ravel(), rcond=None)[0]


def score(simulator: Simulator, views: dict[int, Tracks]) -> Score:
    """Compare the views with the truth."""
    rows = observations(simulator, views)
    ids, _, errors, ages = (np.concatenate(column) for column in zip(*rows, strict=True))
    size = np.linalg.norm(errors, axis=1)
    poses = np.array([pose_error(simulator, places, error) for _, places, error, _ in rows if len(places) > 20])
    counts = np.unique(ids, return_counts=True)[1]
    median_to_sigma = 1 / np.sqrt(2 * np.log(2))
    return Score(
        sigma=np.median(size) * median_to_sigma,
        rms=np.sqrt(np.mean(errors[size < WRONG] ** 2)),
        old_sigma=np.median(size[ages >= min(5.0, ages.max())]) * median_to_sigma,
        wrong=np.mean(size >= WRONG),
        pose_mm=1e3 * np.sqrt((poses[:, :3] ** 2).sum(axis=1).mean()),
        pose_deg=np.degrees(np.sqrt((poses[:, 3:] ** 2).sum(axis=1).mean())),
        length=np.median(np.repeat(counts, counts)) + 1,
        points=len(ids) / len(rows),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('cases', nargs='*', metavar='CASE', help=f'any of {", ".join(CASES)}; all if none is given')
    parser.add_argument('--seeds', type=int, default=3)
    args = parser.parse_args()
    if set(args.cases) - set(CASES):
        parser.error(f'choose cases from {", ".join(CASES)}')
    reuse_freed_memory()
    cv2.setNumThreads(1)
    print(f'Means over {args.seeds} seeds of 20 s. The aim is a sigma of about 0.05 px.')
    print('case         sigma px  after 5 s  RMS px  wrong %  pose mm  pose deg  track  points  views  SIFT  CPU s')
    for name in args.cases or CASES:
        runs = []
        for seed in range(args.seeds):
            simulator = Simulator(Scenario(seed=seed, **CASES[name]))
            views, seconds = follow(simulator)
            s = score(simulator, views)
            featured = sum(tracks.features is not None for tracks in views.values())
            errors = s.sigma, s.old_sigma, s.rms, 100 * s.wrong, s.pose_mm, s.pose_deg
            runs.append((*errors, s.length, s.points, len(views), featured, seconds))
        row = '{:12} {:8.3f} {:10.3f} {:7.3f} {:8.2f} {:8.3f} {:9.4f} {:6.0f} {:7.0f} {:6.0f} {:5.1f} {:6.2f}'
        print(row.format(name, *np.mean(runs, axis=0)), flush=True)


if __name__ == '__main__':
    main()
