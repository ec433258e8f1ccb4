"""Whether the images overrule CameraInfo.

With thousands of sightings, any real lens differs significantly from its calibration, and a scene is a worse target
than a board. So CameraInfo stands unless the difference is large as well as certain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.analysis.uncertainty import beyond_chance
from handeye_ros.calibration.local_model import LocalModel
from handeye_ros.calibration.robot_prior import LENS, MOUNT, RobotPrior
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.model.lens import REFINABLE, Lens
from handeye_ros.model.rigid import Array

#: Careful calibrations of one camera differ in focal length and centre by less than this share of the focal length.
LARGE_CHANGE = 0.015
#: and only a guess, or another camera's file, is off by this share.
GROSS_CHANGE = 0.035
#: A difference is also large if it halves the error on held-out views: it takes this share off its square.
LARGE_GAIN = 0.75
#: A difference in distortion is large if it moves the outer sightings by this share of the focal length,
LARGE_BEND = 0.0075
#: and is followed if it also takes this share off the squared error on held-out views.
BEND_GAIN = 0.5
#: Chance passes this chi-square with eight degrees of freedom once in a million times.
CERTAIN = 43.0
#: The sightings were chosen under CameraInfo, so a first step may show only this share of an error in focal length.
_FIRST_STEP = 0.25
_FIXED = 1e-4


@dataclass(frozen=True, eq=False)
class LensCheck:
    """What freeing the lens would do, to first order."""

    change: float  # the largest in focal length or centre, as a share of the focal length
    focal_change: float
    bend: float  # how far the change in distortion moves the outer sightings, likewise
    gain: float  # the share of the squared residuals that goes
    surprise: float  # chi-square of the lens's distance from CameraInfo
    surprise_beyond_focal: float  # the same, leaving the focal length out
    mount_step: Array  # (6,)

    @property
    def suspicious(self) -> bool:
        """Whether a better lens is worth looking for."""
        hinted = self.focal_change > _FIRST_STEP * LARGE_CHANGE or self.bend > LARGE_BEND / 2
        return self.change > LARGE_CHANGE or hinted or self.gain > LARGE_GAIN / 2

    @property
    def large(self) -> bool:
        """Whether the difference, if it is certain, is more than careful calibrations differ by."""
        return self.change > LARGE_CHANGE or self.bend > LARGE_BEND

    @property
    def focal_only(self) -> bool:
        """Whether the focal length is all that is certainly wrong."""
        return self.surprise_beyond_focal <= CERTAIN

    def overrules(self, gain: float) -> bool:
        """Whether to follow a difference that is certain, and takes `gain` off the squared residuals.

        A focal length alone needs less evidence than eight numbers, which can mimic other errors.
        """
        if self.focal_only:
            return gain > LARGE_GAIN or self.change > LARGE_CHANGE
        return gain > (BEND_GAIN if self.bend > LARGE_BEND else LARGE_GAIN) or self.change > GROSS_CHANGE

    @property
    def doubt(self) -> Array:
        """The part (6,) of the mount's step that chance does not explain."""
        return beyond_chance(self.mount_step, self.surprise, REFINABLE)


def with_free_lens(prior: RobotPrior, focal_only: bool = False) -> RobotPrior:
    """The prior with the lens free, within what a wrong CameraInfo can plausibly be off by."""
    lens = prior.stated_lens
    last_two = 0.02 if lens.model == 'equidistant' else 0.003  # higher radial terms, or the tangential ones
    others = np.array([0.003 * lens.focal, 0.03 * lens.focal, 0.03 * lens.focal, 0.1, 0.1, last_two, last_two, 1e-6])
    sigmas = np.concatenate([[0.1 * lens.focal], others * (_FIXED if focal_only else 1.0)])
    whitening = _separating_focal(lens) / sigmas[:, None]
    return prior.freeing(LENS, whitening.T @ whitening)


def check_lens(bundle: Bundle, prior: RobotPrior) -> tuple[LensCheck, LocalModel]:
    """The check, and the model of the unchanged prior, which comes with it at little cost."""
    model = LocalModel.around(bundle, with_free_lens(prior))
    posterior, held = model.posterior(), LocalModel.of(model.visual, prior)
    separating = _separating_focal(prior.stated_lens)
    change = separating @ (prior.offsets(bundle) + posterior.shared_step)[LENS]
    covariance = separating @ posterior.shared_covariance()[LENS, LENS] @ separating.T
    surprises = [float(change[k:] @ np.linalg.solve(covariance[k:, k:], change[k:])) for k in (0, 1)]
    before, after = (np.median(each.errors()) ** 2 for each in (bundle, model.moved(model.step_of(posterior.mean))[0]))
    size, gain = float(np.abs(change[:4]).max()) / bundle.lens.focal, float(1 - after / max(before, 1e-12))
    step = (posterior.shared_step - held.posterior().shared_step)[MOUNT]
    focal_change, bend = abs(float(change[0])) / bundle.lens.focal, _bend(bundle, change[4:])
    return LensCheck(size, focal_change, bend, gain, surprises[0], surprises[1], step), held


def _bend(bundle: Bundle, distortion_change: Array) -> float:
    """The share of the focal length by which a change (4,) of the distortion moves the outer twentieth of sightings."""
    moves = bundle.lens.parameter_jacobian(bundle.in_camera()[0])[:, :, 4:] @ distortion_change
    return float(np.quantile(np.hypot(*moves.T), 0.95)) / bundle.lens.focal


def describe(stated: Lens, refined: Lens, adopted: bool) -> str:
    """The warning that gives other intrinsics."""
    distortion = ', '.join(f'{round(value, 5) + 0.0:g}' for value in refined.distortion)
    gap = (
        f'focal length {100 * (stated.focal / refined.focal - 1):+.1f} %, '
        f'centre {np.hypot(stated.cx - refined.cx, stated.cy - refined.cy):.1f} px off, '
        f'k1 {round(stated.distortion[0] - refined.distortion[0], 3) + 0.0:+.3f}'
    )
    values = f'fx {refined.fx:.2f}, fy {refined.fy:.2f}, cx {refined.cx:.2f}, cy {refined.cy:.2f}, D [{distortion}]'
    if adopted:
        return (
            f'CameraInfo does not fit the images ({gap}), so the result goes with {values}: '
            'use these, or calibrate the intrinsics again.'
        )
    return (
        f'CameraInfo was kept, with wider error bars, but the images suggest {values} ({gap}): '
        'calibrate the intrinsics again.'
    )


def _separating_focal(lens: Lens) -> Array:
    """A matrix (8, 8) that turns changes of fx and fy into one of the focal length and one of the aspect."""
    matrix = np.eye(9)
    matrix[:2, :2] = np.array([[0.5, 0.5], [1.0, -1.0]]) * lens.focal / np.array([lens.fx, lens.fy])
    return matrix
