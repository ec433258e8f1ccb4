"""From a linear solution to the refined one: the order in which the refinement's steps are taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from handeye_ros.analysis.uncertainty import beyond_chance, mount_covariance
from handeye_ros.calibration import lens_check
from handeye_ros.calibration.exact_robot import ABSORBABLE, NOTHING, ExactRobot
from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.refinement import Joint
from handeye_ros.calibration.rematch import rematch
from handeye_ros.calibration.robot_prior import LENS, MOUNT, SCALE, SHARED, TIME
from handeye_ros.calibration.validation import Validation, validate
from handeye_ros.initialize.sfm import sightings
from handeye_ros.initialize.sfm.adjust import in_view_order
from handeye_ros.initialize.sfm.incremental import MIN_SIGHTINGS, longest_tracks
from handeye_ros.initialize.sfm.view_graph import keypoints_to_match
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Keyframe
from handeye_ros.model.rigid import Array

#: The refinement keeps this many of each view's longest tracks, and what other views' tracks add.
_SIGHTINGS_PER_VIEW = 200
#: Refitting without each stretch keeps about this many in all.
_VALIDATION_SIGHTINGS = 6000
#: A time offset known no better than this, in seconds, was not shown by the motion.
_USEFUL_OFFSET = 0.02
#: A robot that is off by more than this, in metres and radians along one axis, is worth a warning.
_SLOPPY_ROBOT = 0.005, np.radians(0.7)
#: The search for a better lens ends when a round changes the focal length by less than this share.
_LENS_ROUNDS, _LENS_SETTLED = 4, 0.002
#: Images that place the cameras this many times worse than they should have an error that the model lacks.
_HIGH_INFLATION = 2.0
#: Up to five views count wholly as a handful, and eight not at all.
_FEW_VIEWS = (5, 8), (1.0, 0.0)
#: A printer, and a robot's measure of length, are true to about this share.
_BOARD_SIZE_SIGMA = 0.002

LensPolicy = Literal['kept', 'checked', 'free']


@dataclass(frozen=True, eq=False)
class Estimate:
    """The refined solution."""

    joint: Joint  # with the cameras where the reported mount puts them
    covariance: Array  # (6, 6)
    time_offset: float | None
    held_out_error: float | None
    intrinsics: Lens | None
    warnings: list[str]


def with_views(joint: Joint, keyframes: Sequence[Keyframe]) -> Joint:
    """The joint over these keyframes, with sightings found afresh; the robot places those that are new."""
    placed = {keyframe: view for view, keyframe in enumerate(joint.prior.keyframes)}
    old = np.array([keyframe in placed for keyframe in keyframes])
    prior, lens = joint.prior.over(keyframes), joint.bundle.lens
    poses = prior.predicted()
    poses[old] = joint.bundle.world_from_camera[[placed[each] for each in keyframes if each in placed]]
    slack = np.where(old, 0.0, min(3 * float(np.median(joint.misses())), np.radians(2.0)))
    followed = sightings.followed(keyframes, lens)
    keypoints = keypoints_to_match(keyframes, followed, lens)
    found = rematch(joint.bundle, poses, followed, keypoints, slack)
    found = in_view_order(longest_tracks(found, _SIGHTINGS_PER_VIEW) if not keypoints else found)
    # Along an epipolar line, two views match by chance; a third view seldom agrees.
    table = found.observations
    confirmed = np.bincount(table.view, np.bincount(table.point)[table.point] >= 3, len(keyframes))
    support = np.where(old, found.sightings_per_view(), confirmed / 2)
    return Joint(found, prior).of_views(support >= MIN_SIGHTINGS)


def refine(joint: Joint, lens: LensPolicy, scale_known: bool) -> Estimate:
    """Settle, check the lens and the board, choose the weighting, and give error bars.

    `lens`: CameraInfo's is kept, or checked and corrected if need be, or known to be wrong and so free.
    `scale_known`: the robot's motion shows the scale, so that a board's stated size can be checked.
    """
    warnings: list[str] = []
    if joint.bundle.known_points:
        joint = _settled_on_board(joint, scale_known, warnings)
    else:
        joint = with_views(joint.adjusted(tolerance=1e-2), joint.prior.keyframes).settled()
    check, model = lens_check.check_lens(joint.bundle, joint.prior)
    validation, lens_surprise, doubts = _validated(joint), check.surprise, [check.doubt]
    if (check.suspicious or lens == 'free') and (better := _with_better_lens(joint)) is not None:
        other, difference = better
        held_out = _validated(other)
        gain = 1 - (held_out.lens_error / validation.lens_error) ** 2 if validation and held_out else check.gain
        overruled = difference.overrules(gain)
        if lens == 'free' or (overruled and lens == 'checked'):
            joint, validation, lens_surprise, doubts = other, held_out, 0.0, []
            model = LocalModel.around(joint.bundle, joint.prior)
        else:
            doubts = [rigid.step_between(joint.prior.parent_from_camera, other.prior.parent_from_camera)]
            if overruled or difference.large:
                warnings.append(lens_check.describe(joint.prior.stated_lens, other.bundle.lens, adopted=False))
    translation, rotation = joint.prior.noise.total
    if translation > _SLOPPY_ROBOT[0] or rotation > _SLOPPY_ROBOT[1]:
        warnings.append(
            f'Robot and camera disagree by about {1e3 * translation:.0f} mm and {np.degrees(rotation):.1f} deg, which '
            'the error bars allow for: check that the poses are measured, not commanded, and that the mount is rigid.'
        )
    return _estimate(model, validation, lens_surprise, doubts, warnings)


def _validated(joint: Joint) -> Validation | None:
    return validate(longest_tracks(joint.bundle, _VALIDATION_SIGHTINGS // len(joint.prior.keyframes)), joint.prior)


def _estimate(
    model: LocalModel, validation: Validation | None, lens_surprise: float, doubts: list[Array], warnings: list[str]
) -> Estimate:
    """The likeliest mount, or the exact robot's if the data contradicts the model and held-out views allow it."""
    posterior, prior = model.posterior(), model.prior
    likeliest, covariance = posterior.shared_step[MOUNT], posterior.shared_covariance()
    exact = ExactRobot.around(model.visual.bundle, prior)
    pull, surprise = exact.pull(likeliest)
    unexplained = beyond_chance(pull, surprise, freedom=6)
    contradicted = unexplained.any() or lens_surprise > lens_check.CERTAIN or prior.noise.inflation > _HIGH_INFLATION
    use_exact = bool(contradicted) and validation is not None and not validation.exact_loses
    step = exact.step(likeliest, ABSORBABLE if use_exact else NOTHING)
    # Where an exact robot wants a mount that noise cannot explain, the truth may lie anywhere between the two.
    doubts = [*doubts, step[-SHARED:][MOUNT] - likeliest, unexplained / 2]
    # A handful of views cannot test the model, so the linear solution is then as defensible as the refined one.
    doubts.append(
        rigid.step_between(prior.anchor, prior.parent_from_camera) * np.interp(len(prior.keyframes), *_FEW_VIEWS)
    )
    resampled = validation.resampled if validation else None
    shown = prior.free[TIME.start] and covariance[TIME, TIME].item() < _USEFUL_OFFSET**2
    return Estimate(
        Joint(*model.moved(step)),
        mount_covariance(covariance[MOUNT, MOUNT], len(prior.keyframes), resampled, doubts),
        prior.time_offset if shown else None,
        validation.errors[use_exact] if validation else None,
        model.visual.bundle.lens if prior.free[LENS].any() else None,
        warnings,
    )


def _settled_on_board(joint: Joint, scale_known: bool, warnings: list[str]) -> Joint:
    """Settled with the board's stated size, unless the robot's motion contradicts it."""
    if scale_known:
        joint = joint.settled()
        variance = LocalModel.around(joint.bundle, joint.prior).posterior().shared_covariance()[SCALE, SCALE].item()
        if abs(np.log(joint.prior.scale)) > 3 * np.sqrt(variance + _BOARD_SIZE_SIGMA**2):
            warnings.append(
                f"The robot's motion makes the board's squares {joint.prior.scale:.4f} times their stated size, and "
                'the result follows the robot: measure the squares, and check the unit of the poses.'
            )
            return joint
    return Joint(joint.bundle, joint.prior.freeing(SCALE, np.array([[_BOARD_SIZE_SIGMA**-2]]))).settled()


def _with_better_lens(joint: Joint) -> tuple[Joint, lens_check.LensCheck] | None:
    """The joint with the lens refined, and how that lens differs from the stated one; None unless that is certain."""
    # Sightings are chosen while the robot holds the cameras loosely, or they would come to confirm its errors.
    free = Joint(joint.bundle, replace(lens_check.with_free_lens(joint.prior), noise=joint.loose_noise()))
    free = free.adjusted(iterations=20)
    for _ in range(0 if free.bundle.known_points else _LENS_ROUNDS):  # a better lens lets in more sightings
        before = free.bundle.lens.focal
        free = with_views(free, free.prior.keyframes).adjusted()
        if abs(free.bundle.lens.focal / before - 1) < _LENS_SETTLED:
            break
    free = free.settled()
    check, _ = lens_check.check_lens(free.bundle, free.prior)
    if check.surprise < lens_check.CERTAIN:
        return None
    if not check.focal_only:
        return free, check
    return Joint(free.bundle, lens_check.with_free_lens(free.prior, focal_only=True)).adjusted(), check
