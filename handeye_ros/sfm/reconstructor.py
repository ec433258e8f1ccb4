"""The SfM stage: keyframes in, camera motions up to one scale out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from handeye_ros.collection.selection import motion_problem
from handeye_ros.errors import HandEyeError
from handeye_ros.geometry.lens import Lens
from handeye_ros.geometry.rigid import Array
from handeye_ros.records import Keyframe, Observations, Reconstruction
from handeye_ros.settings import Settings
from handeye_ros.sfm import known_targets, sightings
from handeye_ros.sfm.bundle import Bundle
from handeye_ros.sfm.incremental import MIN_SIGHTINGS, Model, grow
from handeye_ros.sfm.start import starts
from handeye_ros.sfm.view_graph import ViewGraph, keypoints_to_match
from handeye_ros.sfm.views import MIN_VIEWS, choose_views

_MAX_STARTS = 3
#: A start that places this share of the views is not worth replacing; the robot places the rest.
_ENOUGH_PLACED = 0.7
#: With fewer views than this, others are tried on as few known points as this, if the robot's angles check them.
#: That can go wrong on a repeating pattern, so with more the robot places the rest.
_SOUND_VIEWS, _LAST_RESORT_SIGHTINGS = 5, 5
#: If the median error is over this many sigmas, the images are noisier than assumed, and get _LOOSER sigmas.
_NOISY, _LOOSER = 1.5, 3.0
#: A board is used if it shows in half of the views, or in this many.
_AMPLE_BOARD_VIEWS = 12


class Reconstructor:
    """Collects keyframes, and reconstructs the cameras from them on request."""

    def __init__(self, settings: Settings) -> None:
        self.keyframes: list[Keyframe] = []
        self._wants_board = bool(settings.board)
        self._graph = ViewGraph()
        self._updated = 0  # how many keyframes `update` has seen

    def add(self, keyframe: Keyframe) -> None:
        """Take one more keyframe."""
        self.keyframes.append(keyframe)

    def update(self) -> None:
        """Match the stills that have come so far. It saves `reconstruct` time, and does not change its answer."""
        fresh, self._updated = self.keyframes[self._updated :], len(self.keyframes)
        if all(keyframe.tracks.features is None for keyframe in fresh):
            return
        keyframes = choose_views(self.keyframes)
        if len(keyframes) >= MIN_VIEWS and not any(map(known_targets.shows_board, keyframes)):
            self._sightings(keyframes, keyframes[0].tracks.lens)

    def reconstruct(self) -> Reconstruction:
        """The cameras that can be placed, and the points that they see."""
        everything = list(self.keyframes)
        if problem := motion_problem(everything):
            raise HandEyeError(problem)
        if len(everything) < MIN_VIEWS:
            raise HandEyeError(
                f'{len(everything)} views are too few: move the arm to at least {MIN_VIEWS} different poses, '
                'and better 15, turning about more than one axis.'
            )
        with_marker = [keyframe for keyframe in everything if keyframe.camera_from_marker is not None]
        if len(with_marker) >= MIN_VIEWS:
            return known_targets.from_marker(with_marker)
        keyframes, warnings = choose_views(everything), []
        lens = keyframes[0].tracks.lens
        if len(keyframes) < MIN_VIEWS:
            raise HandEyeError(
                f'CameraInfo keeps changing, and no {MIN_VIEWS} views share it: fix the focus, zoom and resolution.'
            )
        if others := sum(keyframe.tracks.lens != lens for keyframe in everything):
            warnings.append(f'CameraInfo changed during collection, so {others} views were left out.')
        with_board = choose_views([keyframe for keyframe in everything if known_targets.shows_board(keyframe)])
        if len(with_board) >= max(MIN_VIEWS, min(len(keyframes) / 2, _AMPLE_BOARD_VIEWS)):
            return _record(known_targets.from_board(with_board, with_board[0].tracks.lens), with_board, warnings)
        if self._wants_board:
            warnings.append(
                f'The board was found in only {len(with_board)} of {len(keyframes)} views, so it was not used: '
                'check its description, and keep it in view.'
            )
        model = self._place(keyframes, lens)
        return _record(model.fitting(), [keyframes[view] for view in np.flatnonzero(model.placed)], warnings)

    def _sightings(self, keyframes: Sequence[Keyframe], lens: Lens) -> tuple[Observations, bool]:
        """Followed and matched points, and whether the robot's angles may veto a view."""
        followed = sightings.followed(keyframes, lens)
        keypoints = keypoints_to_match(keyframes, followed, lens)
        matches, trusted = self._graph.matches(keyframes, keypoints, lens)
        # In video, a time offset that is still unknown puts the robot's angles off.
        vetoes = trusted and not any(keyframe.tracks.video for keyframe in keyframes)
        return sightings.combine(followed, sightings.chain(keypoints, matches, lens)[0]), vetoes

    def _place(self, keyframes: Sequence[Keyframe], lens: Lens) -> Model:
        table, vetoes = self._sightings(keyframes, lens)
        robot = np.array([keyframe.base_from_effector for keyframe in keyframes])
        best = _grown(table, lens, robot, vetoes)
        if best.fits.any() and np.median(best.fitting().errors()) > _NOISY:
            best = _grown(replace(table, sigma=_LOOSER * table.sigma), lens, robot, vetoes)
        if best.placed.sum() < MIN_VIEWS:
            raise HandEyeError(
                f'Only {best.placed.sum()} of {len(keyframes)} views could be linked by what they show: point the '
                'camera at a still, well-lit, textured scene, and keep half of it in view from one pose to the next.'
            )
        return best


def _grown(table: Observations, lens: Lens, robot: Array, vetoes: bool) -> Model:
    """The largest reconstruction that a few starts lead to."""
    best = Model.unplaced(Bundle.untriangulated(np.tile(np.eye(4), (len(robot), 1, 1)), table, lens), robot, vetoes)
    for start in islice(starts(best), _MAX_STARTS):
        best = max(best, grow(start), key=lambda model: model.fits.sum())
        if best.placed.mean() >= _ENOUGH_PLACED:
            break
    if vetoes and best.placed.sum() < _SOUND_VIEWS:
        best = grow(best, _LAST_RESORT_SIGHTINGS)
    return best.adjusted(iterations=10, per_view=120).without_weak_views(MIN_SIGHTINGS) if best.fits.any() else best


def _record(bundle: Bundle, keyframes: Sequence[Keyframe], warnings: list[str]) -> Reconstruction:
    stamps = np.array([keyframe.tracks.stamp for keyframe in keyframes])
    return Reconstruction(
        stamps,
        bundle.world_from_camera,
        bundle.points,
        bundle.observations,
        bundle.lens,
        bundle.known_points,
        tuple(warnings),
    )
