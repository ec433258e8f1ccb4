"""The factor between a joint's motion and what it reports, which cheap servos and wrong gear ratios change."""

from __future__ import annotations

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.findings.words import listed
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import Estimate, JointUnknown, Rows, with_bar

#: The share by which a gain is off if it is wrong at all, and by which a sound encoder's is.
_WRONG, _TYPICAL = 0.02, 1e-4
#: A joint that is off by this share has another unit or direction, and then its zero is unknown too.
_BEYOND_GEARS = 0.3


class JointGains(JointUnknown):
    """Most are right, so each has a prior of its own, and is freed only if it is needed."""

    name, unit, order, key, neutral = 'joint gains', 'share', 20, 'joint_gains', 1.0

    def effect(self, reported: Array, directions: Array) -> Array:
        return reported

    def priors(self, cell: Cell) -> dict[str, Prior]:
        joints = cell.chain.inputs if cell.chain else ()
        return {
            self._of(joint): Prior(self.name, own[:, None], _WRONG, _TYPICAL, self.spread)
            for joint, own in zip(joints, np.eye(len(joints)), strict=True)
        }

    def needed(self, choice: Choice) -> Choice:
        """They must help together. Then each goes that is not certain, from the least."""
        choice = choice.unless_it_helps(self.name)
        for name in sorted(choice.priors(self.name), key=choice.fit.sigmas.__getitem__):
            choice = choice if choice.certain(held := choice.holding(name)) else held
        return choice

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        if not (free := estimate.choice.priors(self.name)):
            return result
        gains = {joint: gain for joint, gain in self.by_joint(estimate).items() if self._of(joint) in free}
        for joint, gain in gains.items():
            if abs(gain.value - 1) > _BEYOND_GEARS:
                cause, remedy = f'{joint} moves {gain.value:.2f} times as far as it reports', 'check its unit and sign'
                raise HandEyeError(Mismatch.ANOTHER_ARM(cause, remedy, joint=joint, gain=gain.value))
        return self.entered(result, gains, estimate.choice.freed[self.name])

    def corrected(self, result: Result) -> str:
        gains = getattr(result, self.key, None)
        return f'the gain{"s" * (len(gains) > 1)} of {listed(list(gains))}' if gains else ''

    def rows(self, result: Result) -> Rows:
        gains = getattr(result, self.key) or {}
        return [(joint, 'multiply by ' + with_bar(gain.value, gain.sigma, 4)) for joint, gain in gains.items()]

    def _of(self, joint: str) -> str:
        return f'{self.name} {joint}:'
