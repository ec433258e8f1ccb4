"""A rough mount and a few scene points from a dozen pairs of views, long before there is enough to calibrate.

The robot's motion and a mount give every pair's epipolar geometry. The mount that fits best is sought from all
24 axis-aligned orientations at once. With no intrinsics the focal length is sought too, as a zoom on the guess.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from handeye_ros.errors import HandEyeError
from handeye_ros.guidance.layout import USUAL_DISTANCE, scene_from_parent
from handeye_ros.initialize.linear import solve_linear
from handeye_ros.initialize.sfm.bundle import unit
from handeye_ros.initialize.sfm.view_graph import ViewGraph
from handeye_ros.model import rigid
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array
from handeye_ros.tracking.matching import prepare

_PAIRS = 12
_MATCHES = 16  # from each pair
#: Radians by which a point must have moved in the image; those that stay are the gripper, or the background.
_MOVED = 0.004
#: Radians from its epipolar line within which a match fits; wide, since the time offset is not known yet.
_FITS = 0.01
#: The share of matches that must fit for the survey to be believed.
_AGREEMENT = 0.6
#: Metres within which the camera is expected to be of its first guess, where the motion does not show it.
_POSITION_PRIOR = 0.3
#: Radians between two rays from which their point's distance is worth having.
_PARALLAX = 0.02
#: Metres of travel, besides turning about one fixed point, below which the scale is open.
_LEAST_TRAVEL = 0.002
#: With the scale open, the fit may slide the camera into that point; it is put at least this many metres from it.
_LEAST_LEVER = 0.1
_MARKER_RADIUS = 0.05  # metres; TF does not say how large a marker is
_DIFFERENCE_STEP = 1e-5
#: Where the search for an unknown focal length starts, over the guessed one, and its logarithm's sigma about there.
_ZOOMS, _ZOOM_PRIOR = (0.6, 1.6), 0.4


class Survey(NamedTuple):
    """What the views show."""

    parent_from_camera: Array  # (4, 4)
    points: Array  # (p, 3) of the latest recording, in the scene frame
    zoom: float = 1.0  # the focal length over that of the views' lens


@dataclass(frozen=True, eq=False)
class _Matches:
    """One row a match; the first axis says which of its two views."""

    poses: Array  # (2, m, 4, 4) scene_from_parent
    rays: Array  # (2, m, 3) in the optical frame
    recordings: Array  # (m,)

    def every(self, stride: int) -> _Matches:
        return _Matches(self.poses[:, ::stride], self.rays[:, ::stride], self.recordings[::stride])

    def lines(self, mounts: Array, zooms: Array) -> tuple[Array, Array]:
        """The rays' origins and directions (2, 3, m, k) in the scene frame, for mounts (k, 4, 4) and zooms (k,)."""
        count = self.rays.shape[1]
        origins = self.poses[:, :, :3].transpose(0, 2, 1, 3) @ mounts[:, :, 3].T
        products = np.einsum('vmij,vmk->vimjk', self.poses[:, :, :3, :3], self.rays).reshape(2, 3, count, 9)
        gains = np.column_stack([1 / zooms, 1 / zooms, np.ones(len(zooms))])
        lengths = np.sqrt(self.rays**2 @ gains.T**2)[:, None]
        return origins, products @ (mounts[:, :3, :3] * gains[:, None]).reshape(-1, 9).T / lengths

    def misses(self, mounts: Array, zooms: Array) -> Array:
        """Angles (m, k) by which the rays miss their epipolar planes, as the views' own lens has them."""
        origins, directions = self.lines(mounts, zooms)
        first, second = (np.cross(origins[1] - origins[0], each, axis=0) for each in directions)
        return zooms * (first * directions[1]).sum(axis=0) / np.sqrt((first**2 + second**2).sum(axis=0) + 1e-18)

    def triangulate(self, mounts: Array, zooms: Array) -> tuple[Array, Array, Array]:
        """Points (3, m, k), whether each is ahead of its first camera (m, k), and its parallax in radians (m, k)."""
        origins, (first, second) = self.lines(mounts, zooms)
        normal = np.cross(first, second, axis=0)
        sine_squared = (normal**2).sum(axis=0) + 1e-18
        depth = (np.cross(origins[1] - origins[0], second, axis=0) * normal).sum(axis=0) / sine_squared
        return origins[0] + depth * first, depth > 0, np.sqrt(sine_squared)


def survey(keyframes: Sequence[Keyframe], eye_in_hand: bool) -> Survey | None:
    """The mount and the scene, or None if the views do not show them yet."""
    count = len(keyframes)
    count -= count % 2 ** max(count.bit_length() - 3, 0)  # so that most calls ask what the last one did
    return _survey(tuple(keyframes[:count]), eye_in_hand) if count >= 3 else None


@lru_cache(maxsize=1)
def _survey(keyframes: tuple[Keyframe, ...], eye_in_hand: bool) -> Survey | None:
    if all(keyframe.camera_from_marker is not None for keyframe in keyframes):
        return _from_marker(tuple(view for view in keyframes if view.recording == keyframes[-1].recording), eye_in_hand)
    matches = _gather(keyframes, eye_in_hand)
    if matches is None:
        return None
    known = keyframes[-1].tracks.lens.calibrated
    zooms = np.repeat([1.0] if known else _ZOOMS, 24)
    rotations = np.tile(Rotation.create_group('O').as_matrix(), (len(zooms) // 24, 1, 1))
    guesses = rigid.make(rotations, np.zeros(3))
    if not eye_in_hand:  # a fixed camera looks at the effector
        guesses[:, :3, 3] = keyframes[0].base_from_effector[:3, 3] - USUAL_DISTANCE * rotations[:, :, 2]
    mounts, zooms = _descend(matches.every(3), guesses, zooms, guesses, 7, known)
    best = np.argsort(_costs(matches, mounts, zooms))[:4]
    mounts, zooms = _descend(matches, mounts[best], zooms[best], guesses[best], 8, known)
    best = np.argsort(_costs(matches, mounts, zooms))[:1]
    mount, zoom = mounts[best], zooms[best]
    points, ahead, parallax = (part[..., 0] for part in matches.triangulate(mount, zoom))
    fits = (np.abs(matches.misses(mount, zoom)[:, 0]) < _FITS) & (ahead | (parallax < _FITS))
    if fits.mean() < _AGREEMENT:
        return None
    pivot, travel = _pivot(matches.poses.reshape(-1, 4, 4))
    lever = mount[0, :3, 3] - pivot
    if travel < _LEAST_TRAVEL and np.linalg.norm(lever) < _LEAST_LEVER:
        return Survey(rigid.make(mount[0, :3, :3], pivot + _LEAST_LEVER * unit(lever)), np.zeros((0, 3)), zoom.item())
    latest = matches.recordings == keyframes[-1].recording
    return Survey(mount[0], points.T[fits & ahead & latest & (parallax > _PARALLAX)], zoom.item())


def _from_marker(keyframes: tuple[Keyframe, ...], eye_in_hand: bool) -> Survey | None:
    """A tracked marker gives the camera's poses outright, and its outline stands for the scene."""
    robot = scene_from_parent(np.array([keyframe.base_from_effector for keyframe in keyframes]), eye_in_hand)
    camera_from_marker = np.array([keyframe.camera_from_marker for keyframe in keyframes])
    try:
        mount = solve_linear(robot, rigid.invert(camera_from_marker), metric=True).transform
    except HandEyeError:
        return None
    outline = _MARKER_RADIUS * rigid.exp(np.outer(np.arange(12) * np.pi / 6, [0.0, 0.0, 1.0]))[:, :, 0]
    return Survey(mount, rigid.apply(robot[0] @ mount @ camera_from_marker[0], outline))


def _pivot(poses: Array) -> tuple[Array, float]:
    """The point (3,) of the parent frame that moves least over the poses (n, 4, 4), and its RMS travel in metres."""
    centred = (poses - poses.mean(axis=0))[:, :3].reshape(-1, 4)
    swing, shift = centred[:, :3], centred[:, 3]
    pivot = -np.linalg.solve(swing.T @ swing + 1e-6 * len(poses) * np.eye(3), swing.T @ shift)
    return pivot, float(np.linalg.norm(swing @ pivot + shift) / np.sqrt(len(poses)))


def _costs(matches: _Matches, mounts: Array, zooms: Array) -> Array:
    """A robust cost (k,) in which a point behind the camera counts as a bad miss."""
    _, ahead, parallax = matches.triangulate(mounts, zooms)
    misses = np.abs(matches.misses(mounts, zooms)) + parallax * ~ahead
    return np.log1p((10 * misses / _FITS) ** 2).sum(axis=0)


def _descend(
    matches: _Matches, mounts: Array, zooms: Array, guesses: Array, steps: int, known_lens: bool
) -> tuple[Array, Array]:
    """Robust Gauss-Newton steps from each of the mounts (k, 4, 4) and zooms (k,)."""
    free = 6 if known_lens else 7
    nudges = np.vstack([np.zeros(7), _DIFFERENCE_STEP * np.eye(free, 7)])
    prior = np.array([*[_POSITION_PRIOR**-2] * 3, 0.0, 0.0, 0.0, _ZOOM_PRIOR**-2])[:free]
    for _ in range(steps):
        nudged = rigid.perturb(mounts[:, None], nudges[:, :6]).reshape(-1, 4, 4)
        values = matches.misses(nudged, np.outer(zooms, np.exp(nudges[:, 6])).ravel())
        values = values.reshape(-1, len(mounts), free + 1).transpose(1, 0, 2)
        misses, slopes = values[..., :1], (values[..., 1:] - values[..., :1]) / _DIFFERENCE_STEP
        width = np.maximum(2 * np.median(np.abs(misses), axis=1, keepdims=True), _FITS / 5)
        weighted = np.swapaxes(slopes / (width**2 + misses**2), 1, 2) / _MATCHES  # a pair's matches err together
        strayed = np.column_stack([rigid.step_between(guesses, mounts), np.log(zooms)])[:, :free]
        gradient = (weighted @ misses)[..., 0] + prior * strayed
        step = -np.linalg.solve(weighted @ slopes + np.diag(prior + 0.5), gradient[..., None])[..., 0]
        mounts, zooms = rigid.perturb(mounts, step[:, :6]), np.clip(zooms * np.exp(step[:, 6:].sum(axis=1)), 0.3, 3.0)
    return mounts, zooms


def _gather(keyframes: tuple[Keyframe, ...], eye_in_hand: bool) -> _Matches | None:
    """Matches from pairs spread over the recording."""
    poses, rays, recordings = [], [], []
    for second in np.unique(np.linspace(1, len(keyframes) - 1, _PAIRS).astype(int)).tolist():
        for first in _partners(keyframes, second):
            pair = keyframes[first], keyframes[second]
            if (shared := _shared_rays(*pair)) is not None:
                rays.append(shared)
                recordings += [pair[0].recording] * _MATCHES
                poses.append([[keyframe.base_from_effector] * _MATCHES for keyframe in pair])
                break
    if len(rays) < 2:
        return None
    scene = scene_from_parent(np.concatenate(poses, axis=1), eye_in_hand)
    return _Matches(scene, np.concatenate(rays, axis=1), np.array(recordings))


def _partners(keyframes: tuple[Keyframe, ...], view: int) -> list[int]:
    """Earlier views of its recording to try: in a video the farthest that may share points, else the nearest."""
    own = keyframes[view]
    earlier = [index for index in range(view) if keyframes[index].recording == own.recording]
    if own.tracks.video or not earlier:
        return [earlier[max(len(earlier) - gap, 0)] for gap in (8, 4, 2, 1) if earlier]
    apart = [rigid.difference(keyframes[index].base_from_effector, own.base_from_effector) for index in earlier]
    return [earlier[at] for at in np.argsort(np.array(apart) @ [1 / USUAL_DISTANCE, 1.0])[:2]]


@lru_cache(maxsize=8 * _PAIRS)
def _shared_rays(first: Keyframe, second: Keyframe) -> Array | None:
    """Rays (2, _MATCHES, 3) of points that moved between two views, if there are that many."""
    metres, radians = rigid.difference(first.base_from_effector, second.base_from_effector)
    if metres / USUAL_DISTANCE + radians < _MOVED:
        return None
    a, b = first.tracks, second.tracks
    _, in_a, in_b = np.intersect1d(a.ids, b.ids, return_indices=True)
    pixels = a.pixels[in_a], b.pixels[in_b]
    if a.corners is not None and b.corners is not None:  # a symmetric board that was read turned is one bad pair
        _, in_a, in_b = np.intersect1d(a.corners.ids, b.corners.ids, return_indices=True)
        pixels = np.vstack([pixels[0], a.corners.pixels[in_a]]), np.vstack([pixels[1], b.corners.pixels[in_b]])
    if len(pixels[0]) < _MATCHES and a.features is not None and b.features is not None:
        keypoints = {0: prepare(a.features, a.lens), 1: prepare(b.features, b.lens)}
        matched, agrees = ViewGraph().matches([first, second], keypoints, a.lens)
        if matched and agrees:
            pixels = keypoints[0].pixels[matched[0, 1][:, 0]], keypoints[1].pixels[matched[0, 1][:, 1]]
    rays = np.array([a.lens.rays(pixels[0]), b.lens.rays(pixels[1])])
    moved = np.flatnonzero(np.linalg.norm(rays[0] - rays[1], axis=1) > _MOVED)
    if len(moved) < _MATCHES:
        return None
    return rays[:, moved[np.linspace(0, len(moved) - 1, _MATCHES).astype(int)]]
