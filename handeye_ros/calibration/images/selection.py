"""Which unknowns the result frees, and how it treats the robot's error: chosen by held-out views.

With thousands of observations, any real lens and any real arm differ measurably from their files. But other programs
go on using those files, and need the mount that goes with them. So a file stands unless a change clearly helps.
"""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace

from handeye_ros.calibration.images.absorption import Absorption
from handeye_ros.calibration.images.adjustment import DEPTH_SCALE_SIGMA, Adjustment, depth_block, lens_block
from handeye_ros.calibration.images.validation import HeldOut, Validation
from handeye_ros.factors.kinematics import LINKS, OFFSETS
from handeye_ros.factors.lens import displacement
from handeye_ros.optimize.linear_model import Fit, selecting
from handeye_ros.optimize.variances import learn

_log = logging.getLogger(__name__)
#: A change is certain if it takes this much off the deviance; chance does that less than once in 10,000 times.
_CERTAIN = 15.0
#: A change must take this much off the typical held-out error's logarithm, by this many standard errors, and shift the
#: images by this many radians. A lens whose distortion was measured must do more: a board is the better target.
_GAIN, _GAIN_OVER_BOARD, _STANDARD_ERRORS, _MATTERS = 0.1, 0.5, 2.0, 3e-4
#: Radians by which the robot must miss the typical view before the mount may take up its mean error.
_VISIBLE = 8e-4
#: Careful calibrations of one camera differ by less than this share of the focal length, and only a guess or another
#: camera's file is off by the second: such a lens is corrected even where the robot's error hides the gain.
LARGE_CHANGE, _GROSS_CHANGE = 0.01, 0.025


@dataclass(frozen=True, eq=False)
class Choice:
    """The model that is reported."""

    fit: Fit
    held_out: HeldOut | None
    freed: dict[str, str] = field(default_factory=dict)  # by block, why
    overruled: dict[int, bool] = field(
        default_factory=dict
    )  # cameras whose lens is off, and whether by enough to follow
    absorbed: bool = False


class Selector:
    """Goes from the fit with every unknown free to the one that is reported."""

    def __init__(self, adjustment: Adjustment, likeliest: Fit) -> None:
        self._adjustment, self._model = adjustment, likeliest.model
        self.validation = Validation(adjustment, self._model)
        self.absorption = Absorption(adjustment, self._model)
        self.likeliest = Choice(likeliest, self._held_out(likeliest))

    def choose(self, refine_lenses: bool) -> Choice:
        """Hold the arm's links, its joints and each stated lens in turn, unless freeing them helps."""
        choice = self.likeliest
        if self._adjustment.setup.kinematics:
            choice = self._of_arm(choice)
        for index, camera in enumerate(self._adjustment.cameras):
            choice = self._of_depth(choice, index)
            if camera.lens.calibrated:
                choice = self._of_lens(choice, index, refine_lenses)
            else:
                choice = replace(choice, freed={**choice.freed, lens_block(index): 'no intrinsics were given'})
        # The likeliest mount is the truest, and serves as well as any unless the robot's poses miss visibly.
        miss = self.absorption.typical_miss(choice.fit.estimate(self._model.data)) / self._adjustment.lens().focal
        _log.info("The robot's error moves the typical view by %.2f mrad.", 1e3 * miss)
        if choice.held_out and miss > _VISIBLE:
            rival = self.validation.of(choice.fit, self.absorption)
            gain, doubt = rival.gain_over(choice.held_out)
            _log.info("Absorbing the robot's mean error gains %.3f (+- %.3f).", gain, doubt)
            if gain > -doubt:
                return replace(choice, held_out=rival, absorbed=True)
        return choice

    def _of_arm(self, free: Choice) -> Choice:
        offsets = self._holding(free, [LINKS])
        nominal = self._holding(offsets, [OFFSETS])
        of_offsets, of_links = self._helps(offsets, nominal, _GAIN), self._helps(free, offsets, _GAIN)
        if of_links or (not of_offsets and (of_links := self._helps(free, nominal, _GAIN))):
            return replace(free, freed={OFFSETS: of_offsets or of_links, LINKS: of_links})
        return replace(offsets, freed={OFFSETS: of_offsets}) if of_offsets else nominal

    def _of_lens(self, free: Choice, camera: int, may_follow: bool) -> Choice:
        stated, adjustment = self._holding(free, [lens_block(camera)]), self._adjustment
        lens, certain = adjustment.cameras[camera].lens, stated.fit.deviance - free.fit.deviance > _CERTAIN
        change = displacement(lens, adjustment.lens(camera), adjustment.bundle(camera).observations.pixels)
        helps = self._helps(free, stated, _GAIN)
        reason = self._helps(free, stated, _GAIN_OVER_BOARD) if helps and any(lens.distortion) else helps
        if certain and not reason and change > _GROSS_CHANGE:
            reason = f'the stated one is off by {100 * change:.1f} % of the focal length'
        if reason and may_follow:
            return replace(
                free, freed={**free.freed, lens_block(camera): reason}, overruled={**free.overruled, camera: True}
            )
        if reason or helps or (certain and change > LARGE_CHANGE):
            return replace(stated, overruled={**free.overruled, camera: False})
        return stated

    def _of_depth(self, free: Choice, camera: int) -> Choice:
        """The sensor's scale stands unless the motion shows it; a hint from a near orbit would only be bias."""
        block = depth_block(camera)
        if block not in self._model.problem.columns:
            return free
        if free.fit.covariance(selecting(self._model.problem, block)).item() < (DEPTH_SCALE_SIGMA / 4) ** 2:
            return replace(free, freed={**free.freed, block: 'the motion shows it'})
        return self._holding(free, [block])

    def _holding(self, choice: Choice, blocks: Collection[str]) -> Choice:
        """With these blocks held, and the robot's error learnt again so that it covers for them."""
        held = {name: 0.0 for name, prior in self._model.priors.items() if prior.block in blocks}
        fit = Fit(self._model, choice.fit.sigmas | held)
        if fit.deviance - choice.fit.deviance > _CERTAIN:
            fit = learn(self._model, fit.sigmas, iterations=6)
        return replace(choice, fit=fit, held_out=self._held_out(fit))

    def _held_out(self, fit: Fit) -> HeldOut | None:
        return self.validation.of(fit) if self.validation.possible else None

    def _helps(self, free: Choice, held: Choice, least_gain: float) -> str:
        """Why the freer model is the better one, or ''."""
        if not (free.held_out and held.held_out):
            return ''
        (gain, doubt), before, after = free.held_out.gain_over(held.held_out), held.held_out.rms, free.held_out.rms
        evidence = held.fit.deviance - free.fit.deviance
        _log.info(
            'Held out: %.2f px against %.2f, a gain of %.2f (+- %.2f); deviance %.0f.',
            after,
            before,
            gain,
            doubt,
            evidence,
        )
        matters = before**2 - after**2 > (_MATTERS * self._adjustment.lens().focal) ** 2
        if evidence > _CERTAIN and gain > max(least_gain, _STANDARD_ERRORS * doubt) and matters:
            return f'it lowers the error on held-out views from {before:.2f} to {after:.2f} px'
        return ''
