"""The SfM stage: keyframes in, camera motions up to one scale out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from handeye_ros.collection.selection import motion_problem
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.solving import Solving
from handeye_ros.initialize.sfm import known_targets, observations
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.incremental import Model, longest_tracks
from handeye_ros.initialize.sfm.placing import carried_on, from_nothing
from handeye_ros.initialize.sfm.view_graph import ViewGraph, keypoints_to_match
from handeye_ros.initialize.sfm.views import MIN_VIEWS, choose_views, is_video, to_reconstruct, with_latest_lens
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe, Observations, Reconstruction
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings

#: What `update` found is carried on from if it had this share of the keyframes.
_RECENT_SHARE = 0.5
#: A board is used if it shows in half of the views, or in this many.
_AMPLE_BOARD_VIEWS = 12
#: In video SfM only gives the start, and this many of each view's longest tracks do.
_VIDEO_TRACKS = 60


class Reconstructor:
    """Collects keyframes, and reconstructs the cameras from them on request."""

    def __init__(self, settings: Settings) -> None:
        self.keyframes: list[Keyframe] = []
        self._wants_board = bool(settings.board)
        self._graph = ViewGraph()
        self._updated: tuple[int, Reconstruction | None] = 0, None  # from how many keyframes

    def add(self, keyframe: Keyframe) -> None:
        """Take one more keyframe."""
        self.keyframes.append(keyframe)

    def update(self) -> Reconstruction | None:
        """Reconstruct what has come so far, if that can be done, so that `reconstruct` has less to do.

        It always starts from nothing, so that an error made while there was little motion is not handed on.
        """
        try:
            found = self._reconstruct(None)
            self._updated = len(self.keyframes), found if len(found.stamps) else None
        except HandEyeError:
            self._updated = 0, None
        return self._updated[1]

    def reconstruct(self) -> Reconstruction:
        """The cameras that can be placed, and the points that they see.

        It is empty if too few can, or if the lens is unknown: the calibrator then starts from the robot's path.
        """
        count, earlier = self._updated
        if earlier and count == len(self.keyframes):
            return earlier
        return self._reconstruct(earlier if count >= _RECENT_SHARE * len(self.keyframes) else None)

    def _reconstruct(self, earlier: Reconstruction | None) -> Reconstruction:
        everything = list(self.keyframes)
        if problem := motion_problem(everything):
            raise HandEyeError(problem)
        if len(everything) < MIN_VIEWS:
            raise HandEyeError(
                Solving.TOO_FEW_POSES(
                    f'{len(everything)} views are too few',
                    f'move the arm to at least {MIN_VIEWS} different poses, and better 15, '
                    'turning about more than one axis',
                )
            )
        with_marker = [keyframe for keyframe in everything if keyframe.camera_from_marker is not None]
        if len(with_marker) >= MIN_VIEWS:
            return known_targets.from_marker(with_marker)
        everything = with_latest_lens(everything)
        keyframes, lens = choose_views(everything), everything[0].tracks.lens
        with_board = choose_views([keyframe for keyframe in everything if known_targets.shows_board(keyframe)])
        if len(with_board) >= max(MIN_VIEWS, min(len(keyframes) / 2, _AMPLE_BOARD_VIEWS)):
            return _record(known_targets.from_board(with_board, with_board[0].tracks.lens), with_board)
        board_seen = (len(with_board), len(keyframes)) if self._wants_board else None
        keyframes = to_reconstruct(keyframes)
        model = None if lens == Lens.guess(lens.width, lens.height) else self._place(keyframes, lens, earlier)
        if model is None or model.placed.sum() < MIN_VIEWS:
            nothing = Bundle(np.zeros((0, 4, 4)), np.zeros((0, 4)), observations.no_observations(), lens)
            return _record(nothing, [], board_seen)
        return _record(model.fitting(), [keyframes[view] for view in np.flatnonzero(model.placed)], board_seen)

    def observed(self, keyframes: Sequence[Keyframe]) -> tuple[Sequence[Keyframe], Observations]:
        """The views and what they share, with no reconstruction: a board's corners, if most of them show it."""
        lens, with_board = keyframes[0].tracks.lens, [view for view in keyframes if known_targets.shows_board(view)]
        if 2 * len(with_board) > len(keyframes):
            return with_board, known_targets.from_board(with_board, lens).observations
        return keyframes, self.matched(keyframes, lens)[0]

    def matched(self, keyframes: Sequence[Keyframe], lens: Lens) -> tuple[Observations, bool]:
        """Followed and matched points, and whether the robot's angles may veto a view."""
        followed = observations.followed(keyframes, lens)
        keypoints = keypoints_to_match(keyframes, followed, lens)
        matches, trusted = self._graph.matches(keyframes, keypoints, lens)
        # In video, a time offset that is still unknown puts the robot's angles off.
        vetoes = trusted and not any(keyframe.tracks.video for keyframe in keyframes)
        return observations.combine(followed, observations.chain(keypoints, matches, lens)[0]), vetoes

    def _place(self, keyframes: Sequence[Keyframe], lens: Lens, earlier: Reconstruction | None) -> Model:
        table, vetoes = self.matched(keyframes, lens)
        robot = np.array([keyframe.base_from_effector for keyframe in keyframes])
        bundle = Bundle.untriangulated(np.tile(np.eye(4), (len(robot), 1, 1)), table, lens)
        model = Model.unplaced(longest_tracks(bundle, _VIDEO_TRACKS) if is_video(keyframes) else bundle, robot, vetoes)
        best = None
        if earlier and is_video(keyframes):
            best = carried_on(model, _stamps(keyframes), earlier)
        return best or from_nothing(model)


def _stamps(keyframes: Sequence[Keyframe]) -> Array:
    return np.array([keyframe.tracks.stamp for keyframe in keyframes])


def _record(bundle: Bundle, keyframes: Sequence[Keyframe], board_seen: tuple[int, int] | None = None) -> Reconstruction:
    return Reconstruction(
        _stamps(keyframes),
        bundle.world_from_camera,
        bundle.points,
        bundle.observations,
        bundle.lens,
        bundle.known_points,
        board_seen,
        keyframes[-1].recording if keyframes else 0,
    )
