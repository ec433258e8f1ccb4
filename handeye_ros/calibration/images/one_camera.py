"""One camera's keyframes to a settled adjustment: the order in which the steps are taken."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from handeye_ros.analysis.change import Mount
from handeye_ros.analysis.moves import last_move
from handeye_ros.calibration.images import depth, path_start, steps, suspects, symptoms
from handeye_ros.calibration.images.adjustment import Adjustment, Setup
from handeye_ros.calibration.images.refinement import likeliest, loosely_placed, settled, with_best_lens_model
from handeye_ros.calibration.images.start import (
    Placed,
    among_stills,
    from_images,
    rematched,
    require_agreement,
    triangulated,
    with_other_boards,
)
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import mm_and_deg
from handeye_ros.initialize import timing
from handeye_ros.initialize.linear import LinearSolution, solve_linear
from handeye_ros.initialize.motions import evenly
from handeye_ros.initialize.search import Starts, search
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.initialize.sfm.reconstructor import Reconstructor
from handeye_ros.initialize.sfm.views import MIN_VIEWS, choose_views, is_video, to_reconstruct, with_latest_lens
from handeye_ros.initialize.tracklets import Guess
from handeye_ros.model import progress, rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import PATH_SPAN, Keyframe, Reconstruction
from handeye_ros.model.result import Linear, Unobservable
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import Fit, selecting
from handeye_ros.settings import Settings
from handeye_ros.tracking.features import working_scale
from handeye_ros.unknowns.lens import displacement
from handeye_ros.unknowns.mount import MOUNT
from handeye_ros.unknowns.timing import TIME_OFFSET

_log = logging.getLogger(__name__)
#: Stills are matched again, up to so many times, while the lens changes by this share of the focal length.
_LENS_ROUNDS, _LENS_MOVED = 3, 0.0075
#: The mount's position counts as determined up to this sigma in metres, whatever the cameras' poses alone say.
USEFUL_SIGMA = 0.03
#: Tracks that scatter by more than this, in the detector's pixels, follow something other than the model.
_WORST_TRACKS = 2.5
#: What the motion determines is judged on this many of the views.
_JUDGED_VIEWS = 32
#: Up to five views count wholly as a handful, and eight not at all.
_FEW_VIEWS = (5, 8), (1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Solution:
    """One camera, with every unknown free."""

    adjustment: Adjustment
    fit: Fit
    wanted: tuple[Keyframe, ...]  # the views that were to be used
    motion: LinearSolution  # what the motion determines
    linear: Linear | None
    scale: float | None  # metres per unit of the reconstruction
    warnings: tuple[Finding, ...] = ()
    doubts: tuple[Array, ...] = ()  # steps (6,) to other mounts that are as defensible
    stray: tuple[int, ...] = ()  # the recordings that were outvoted
    starts: Starts | None = None  # a video's, with the margin by which this one beat its rivals

    @property
    def mount(self) -> Mount:
        """With the model's own covariance."""
        covariance = self.fit.covariance(selecting(self.fit.model.problem, MOUNT)[:6])
        return Mount(self.adjustment.mount(), covariance, self.motion.unobservable)


def reconstruct(keyframes: Sequence[Keyframe], settings: Settings) -> Reconstruction:
    """The SfM stage in one call."""
    reconstructor = Reconstructor(settings)
    for keyframe in keyframes:
        reconstructor.add(keyframe)
    return reconstructor.reconstruct()


@dataclass(frozen=True, eq=False)
class CameraSolver:
    """Raises HandEyeError if the views allow no answer, and Moved if they have more than one mount."""

    settings: Settings
    setup: Setup
    episodic: bool = False  # the recordings are a data set's, so the mount may change only between two
    watchful: bool = True  # look for a large move

    def solve(self, keyframes: Sequence[Keyframe], reconstruction: Reconstruction) -> Solution:
        """From the keyframes, in order, and SfM's reconstruction of some of them."""
        progress.enter('starting', 0.2)
        keyframes = with_latest_lens(keyframes)
        if keyframes[0].tracks.lens != Lens.guess(reconstruction.lens.width, reconstruction.lens.height):
            return self._from(keyframes, reconstruction)
        lens, searched = self._rough_lens(keyframes)
        solution = self._under(lens, keyframes, searched)
        # SfM holds the lens, so a rough one may have cost it stills that the adjusted one places.
        if not is_video(solution.wanted) and len(solution.adjustment.keyframes) < len(solution.wanted):
            with suppress(HandEyeError, suspects.Moved):
                again = self._under(solution.adjustment.lens(), keyframes)
                return max(solution, again, key=lambda each: len(each.adjustment.keyframes))
        return solution

    def _under(self, lens: Lens, keyframes: Sequence[Keyframe], searched: Sequence[Guess] = ()) -> Solution:
        keyframes = [replace(each, tracks=replace(each.tracks, lens=lens)) for each in keyframes]
        return self._from(keyframes, reconstruct(keyframes, self.settings), searched)

    def _from(
        self, keyframes: Sequence[Keyframe], reconstruction: Reconstruction, searched: Sequence[Guess] = ()
    ) -> Solution:
        bundle, views = _paired(keyframes, reconstruction)
        if bundle.known_points:
            placed = self._placed(bundle, views, views)
            adjustment = with_other_boards(from_images(placed, self.setup), bundle, views)
            return self._solution(adjustment, placed, views, (), bundle, views)
        wanted = choose_views(keyframes)
        if is_video(wanted):
            return self._of_video(keyframes, bundle, views, searched)
        placed = self._placed(bundle, views, wanted)
        extended, adjustment = among_stills(placed, wanted, self.setup)
        solution = self._solution(adjustment, extended, wanted, (), bundle, views)
        return replace(solution, linear=Linear(placed.linear.transform, placed.linear.scale))

    def _of_video(
        self, keyframes: Sequence[Keyframe], bundle: Bundle, views: Sequence[Keyframe], searched: Sequence[Guess]
    ) -> Solution:
        """SfM may have broken, so its diagnosis counts only if the robot's path does not explain the images either."""
        placed = None
        with suppress(HandEyeError):
            placed = Placed.solve(bundle, views, self.setup, checked=False) if len(views) >= MIN_VIEWS else None
        try:
            start = path_start.start_of(keyframes, placed, searched, self.setup, self.episodic, self.watchful)
            solution = self._solution(start.adjustment, placed, start.wanted, start.stray, bundle, views)
            return replace(solution, starts=start.starts)
        except (HandEyeError, suspects.Moved) as error:
            try:
                if len(views) >= MIN_VIEWS:
                    Placed.solve(bundle, views, self.setup)
            except HandEyeError as cause:
                if not isinstance(error, suspects.Moved):
                    raise
                error.other_cause = cause
            raise

    def _rough_lens(self, keyframes: Sequence[Keyframe]) -> tuple[Lens, list[Guess]]:
        """The lens that a search suggests, and the rigs that go with it."""
        (views, table), lens = Reconstructor(self.settings).observed(choose_views(keyframes)), keyframes[0].tracks.lens
        tracklets = path_start.tracklets_of(views, table, self.setup)
        guess, *rivals = search(tracklets).guesses
        # If the robot does not explain the images, SfM and the diagnosis will say why.
        found = path_start.explains(tracklets, guess)
        lens = path_start.rough_lens(lens, guess if found else replace(guess, zoom=1e-3, bend=0.0, aspect=0.0))
        _log.info('The search suggests %s.', lens)
        return lens, [Guess(each.mount, each.offsets) for each in (guess, *rivals) if found]

    def _placed(self, bundle: Bundle, views: Sequence[Keyframe], wanted: Sequence[Keyframe]) -> Placed:
        if len(views) < MIN_VIEWS:
            raise path_start.unlinked(wanted, len(views))
        if bundle.known_points:  # a board may lie elsewhere in each recording
            latest = to_reconstruct(views)[0].recording
            rows = np.flatnonzero([view.recording == latest for view in views])
            bundle, views = bundle.of_views(rows), [views[row] for row in rows.tolist()]
        placed = Placed.solve(bundle, views, self.setup)
        if self.watchful and not self.episodic:
            robot = timing.robot_poses(views, placed.offset)
            poses = rigid.invert(robot) if self.setup.held else robot, bundle.world_from_camera
            if move := last_move(*poses, or_world=bundle.known_points):
                raise suspects.Moved(views[move.first], of_board=not move.of_mount)
        return placed

    def _solution(
        self,
        adjustment: Adjustment,
        placed: Placed | None,
        wanted: Sequence[Keyframe],
        stray: Sequence[int],
        reconstructed: Bundle,
        views: Sequence[Keyframe],
    ) -> Solution:
        progress.enter('adjusting', 0.4)
        adjustment = self._with_lens(settled(adjustment.with_lenses_free()))
        progress.enter('checking', 0.6)
        adjustment, fit, slips, outvoted = steps.with_one_mount(adjustment, self.episodic, self.watchful)
        check_fit(adjustment)
        jumps = [_of_jump(each) for each in slips if each.change.matters()]
        motion, warnings = self._motion(adjustment, fit), (*jumps, *depth_warnings(adjustment))
        warnings = (*symptoms.named(adjustment, fit), *warnings)
        held = adjustment.cameras[0].free
        if _counts(motion.unobservable) != _counts(held):
            _log.info('The adjusted cameras change what is determined, so the adjustment starts again.')
            adjustment = adjustment.remounted(motion.transform, motion.unobservable)
            adjustment = settled(settled(adjustment if adjustment.board else triangulated(adjustment)))
            fit = likeliest(adjustment)
        else:
            motion = replace(motion, unobservable=held)
        linear = placed.linear if placed else motion
        scale = None if motion.unobservable.scale else _scale(adjustment, reconstructed, views)
        wanted = [keyframe for keyframe in wanted if keyframe.recording not in (*stray, *outvoted)]
        # A handful of views cannot test the model, so the linear solution is then as defensible as the adjusted one.
        few = np.interp(len(adjustment.keyframes), *_FEW_VIEWS)
        doubts = (few * rigid.step_between(adjustment.mount(), linear.transform), *(each.doubt for each in slips))
        parts = motion, Linear(linear.transform, linear.scale), scale, warnings, doubts, (*stray, *outvoted)
        return Solution(adjustment, fit, tuple(wanted), *parts)

    def _with_lens(self, adjustment: Adjustment) -> Adjustment:
        """A lens far from the stated one lets in other matches, and an unknown one may want another model."""
        lens = adjustment.lenses[0]
        for _ in range(0 if adjustment.board or is_video(adjustment.keyframes) else _LENS_ROUNDS):
            if displacement(lens, adjustment.lens(), adjustment.observations.pixels) < _LENS_MOVED:
                break
            lens, adjustment = (
                adjustment.lens(),
                settled(rematched(adjustment, adjustment.keyframes).with_lenses_free()),
            )
        return with_best_lens_model(settled(adjustment))

    def _motion(self, adjustment: Adjustment, fit: Fit) -> LinearSolution:
        """What is determined, judged on cameras that the images place, with shutter, clock and lens allowed for."""
        cameras, metric = loosely_placed(adjustment, fit), adjustment.board
        if (found := depth.measured(adjustment, 0)) and depth.fits(found[0]) and not adjustment.depths and not metric:
            cameras, metric = rigid.scaled(cameras, found[1]), True
        metric |= bool(adjustment.depths)
        rows = evenly(np.arange(len(cameras)), _JUDGED_VIEWS)
        robot, cameras = adjustment.base_from_effector[rows], cameras[rows]
        require_agreement(robot, cameras, [adjustment.keyframes[row] for row in rows], self.setup, metric)
        motion = solve_linear(rigid.invert(robot) if self.setup.held else robot, cameras, metric)
        if motion.unobservable and not adjustment.cameras[0].free:
            covariance = fit.covariance(selecting(fit.model.problem, MOUNT)[:3])
            if np.linalg.eigvalsh(covariance)[-1] < USEFUL_SIGMA**2:
                return replace(motion, unobservable=Unobservable(), advice=None)
        return motion


def _counts(free: Unobservable) -> tuple[int, int, bool]:
    return len(free.translation), len(free.rotation), free.scale


def check_fit(adjustment: Adjustment) -> None:
    if np.abs(adjustment.values[TIME_OFFSET]).max() > 0.9 * PATH_SPAN:
        remedy = "move the arm less regularly, so that the offset shows, or stamp the images on the robot's clock"
        raise HandEyeError(
            Solving.CLOCKS_UNALIGNED("The images' stamps are off by more than could be searched", remedy)
        )
    lens, scatter = adjustment.lens(), float(np.median(np.hypot(*adjustment.residuals().T)))
    if scatter > _WORST_TRACKS * working_scale(lens.width, lens.height):
        cause = f'The best fit leaves the points {scatter:.1f} px off, which is far more than noise'
        remedy = (
            "check that the scene stands still, that the mount is rigid, and that the images' stamps and intrinsics "
            'are their own'
        )
        raise HandEyeError(Solving.NO_FIT(cause, remedy, pixels=scatter))


def _of_jump(slip: steps.Slip) -> Finding:
    cause = (
        f'Before view {slip.first.label}, the scene was nudged or the mount slipped by about '
        f'{mm_and_deg(slip.change.size)}, and the error bars cover both'
    )
    return Solving.SLIP_OR_NUDGE(cause, 'if the camera was knocked, record again', view=slip.first.label)


def depth_warnings(adjustment: Adjustment) -> list[Finding]:
    found = depth.measured(adjustment, 0)
    cause = 'The depth images do not show the shape that the tracks do, and were not used'
    return [Solving.DEPTH_UNUSED(cause, 'align them to the image')] if found and not depth.fits(found[0]) else []


def _paired(keyframes: Sequence[Keyframe], reconstruction: Reconstruction) -> tuple[Bundle, list[Keyframe]]:
    """The reconstruction's views that are among the keyframes, and those keyframes."""
    # Recordings may share stamps. One reconstruction is of one recording, unless it is of a board.
    own = (
        keyframes
        if reconstruction.metric
        else [each for each in keyframes if each.recording == reconstruction.recording]
    )
    by_stamp = {keyframe.tracks.stamp: keyframe for keyframe in own}
    views = np.flatnonzero([stamp in by_stamp for stamp in reconstruction.stamps])
    parts = reconstruction.world_from_camera, reconstruction.points, reconstruction.observations, reconstruction.lens
    bundle = Bundle(*parts, reconstruction.metric)
    return bundle.of_views(views), [by_stamp[stamp] for stamp in reconstruction.stamps[views]]


def _scale(adjustment: Adjustment, reconstructed: Bundle, views: Sequence[Keyframe]) -> float:
    """Metres per unit of the reconstruction, from how far the same cameras spread in both; 1 if there is none."""
    adjusted = [(each.recording, each.tracks.stamp) for each in adjustment.keyframes]
    places = [(each.recording, each.tracks.stamp) for each in views]
    common = [place for place in places if place in adjusted and place[0] == views[-1].recording]
    if len(common) < MIN_VIEWS:
        return 1.0
    before = reconstructed.world_from_camera[[places.index(place) for place in common], :3, 3]
    after = adjustment.scene_from_camera()[[adjusted.index(place) for place in common], :3, 3]
    return float(np.sqrt(after.var(axis=0).sum() / max(before.var(axis=0).sum(), 1e-300)))
