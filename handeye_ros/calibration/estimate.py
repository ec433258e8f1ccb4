"""From a linear solution to the refined one: the order in which the refinement's steps are taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from handeye_ros.calibration import lens_check
from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.refinement import Joint
from handeye_ros.calibration.rematch import rematch
from handeye_ros.calibration.robot_prior import MOUNT, SCALE, SHARED, TIME
from handeye_ros.calibration.uncertainty import mount_covariance
from handeye_ros.calibration.validation import NONE, predictive, validate
from handeye_ros.geometry import rigid
from handeye_ros.geometry.lens import Lens
from handeye_ros.geometry.rigid import Array
from handeye_ros.records import Keyframe
from handeye_ros.sfm import sightings
from handeye_ros.sfm.adjust import in_view_order
from handeye_ros.sfm.incremental import MIN_SIGHTINGS, longest_tracks
from handeye_ros.sfm.view_graph import keypoints_to_match

#: The refinement keeps this many of each view's longest tracks, and what other views' tracks add.
_SIGHTINGS_PER_VIEW = 200
#: A time offset known no better than this, in seconds, was not shown by the motion.
_USEFUL_OFFSET = 0.02
#: A robot that is off by more than this, in metres and radians along one axis, is worth a warning.
_SLOPPY_ROBOT = 0.005, np.radians(0.7)
#: A printer, and a robot's measure of length, are true to about this share.
_BOARD_SIZE_SIGMA = 0.002


@dataclass(frozen=True, eq=False)
class Estimate:
    """The refined solution."""

    joint: Joint  # with the cameras where the reported mount puts them
    covariance: Array  # (6, 6)
    time_offset: float | None
    held_out_error: float | None
    intrinsics: Lens | None
    warnings: list[str] = field(default_factory=list)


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
    found = rematch(replace(joint.bundle, world_from_camera=poses), followed, keypoints, slack)
    found = in_view_order(longest_tracks(found, _SIGHTINGS_PER_VIEW) if not keypoints else found)
    # Along an epipolar line, two views match by chance; a third view seldom agrees.
    table = found.observations
    confirmed = np.bincount(table.view, np.bincount(table.point)[table.point] >= 3, len(keyframes))
    support = np.where(old, found.sightings_per_view(), confirmed / 2)
    return Joint(found, prior).of_views(support >= MIN_SIGHTINGS)


def refine(joint: Joint, refine_lens: bool, scale_known: bool) -> Estimate:
    """Settle, check the lens and the board, choose the weighting, and give error bars.

    `scale_known`: the robot's motion shows the scale, so that a board's stated size can be checked.
    """
    warnings: list[str] = []
    if joint.bundle.known_points:
        joint = _settled_on_board(joint, scale_known, warnings)
    else:
        joint = with_views(joint.adjusted(tolerance=1e-2), joint.prior.keyframes).settled()
    check, model = lens_check.check_lens(joint.bundle, joint.prior)
    validation, doubts, intrinsics = validate(joint.bundle, joint.prior), [check.doubt], None
    if check.large and (better := _with_better_lens(joint)) is not None:
        other, change = better
        held_out = validate(other.bundle, other.prior)
        helps = bool(validation and held_out and held_out.error**2 < (1 - lens_check.LARGE_GAIN) * validation.error**2)
        adopted = refine_lens and (helps or change > lens_check.GROSS_CHANGE)
        warnings.append(lens_check.describe(joint.prior.stated_lens, other.bundle.lens, adopted))
        doubts = [rigid.step_between(joint.prior.parent_from_camera, other.prior.parent_from_camera)]
        if adopted:
            joint, validation, doubts, intrinsics = other, held_out, [], other.bundle.lens
            model = LocalModel.around(joint.bundle, joint.prior)

    posterior = model.posterior()
    exact = predictive(model, posterior.shared_step)
    wins = validation is not None and validation.predictive_wins
    step = model.step_of((exact if wins else predictive(model, posterior.shared_step, absorbable=NONE)).unknowns)
    final = Joint(*model.moved(step))
    doubts.append((step[-SHARED:] - posterior.shared_step)[MOUNT])
    translation, rotation = joint.prior.noise.total
    if translation > _SLOPPY_ROBOT[0] or rotation > _SLOPPY_ROBOT[1]:
        warnings.append(
            f'Robot and camera disagree by about {1e3 * translation:.0f} mm and {np.degrees(rotation):.1f} deg, which '
            'the error bars allow for: check that the poses are measured, not commanded, and that the mount is rigid.'
        )
    shown = joint.prior.free[TIME.start] and posterior.shared_covariance()[TIME, TIME].item() < _USEFUL_OFFSET**2
    return Estimate(
        final,
        mount_covariance(model, exact, validation, doubts),
        final.prior.time_offset if shown else None,
        validation.error if validation else None,
        intrinsics,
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


def _with_better_lens(joint: Joint) -> tuple[Joint, float] | None:
    """The joint with the lens refined and the size of that change, if it is certain once the weights follow it."""
    free = Joint(joint.bundle, lens_check.with_free_lens(joint.prior)).adjusted(iterations=20)
    if not free.bundle.known_points:
        free = with_views(free, free.prior.keyframes)
    free = free.settled()
    check, _ = lens_check.check_lens(free.bundle, free.prior)
    if check.surprise < lens_check.CERTAIN:
        return None
    if check.surprise_beyond_focal > lens_check.CERTAIN:
        return free, check.change
    return Joint(free.bundle, lens_check.with_free_lens(free.prior, focal_only=True)).adjusted(), check.change
