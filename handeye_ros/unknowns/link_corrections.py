"""Where each joint sits on the link before it."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import OriginCorrection, Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.linear_model import selecting
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import ArmUnknown, Estimate, Rows
from handeye_ros.unknowns.joint_offsets import OFFSETS
from handeye_ros.unknowns.mount import MOUNT

LINKS = 'link corrections'
#: Metres from its drawing. A cheap arm may be built as far as the first, and beyond the second it is another arm.
_AS_BUILT, _ANOTHER_ARM = 0.003, 0.01


class LinkCorrections(ArmUnknown):
    """A step of each joint's origin, in only those directions that no other unknown could stand for."""

    name, unit, order, key, stored = LINKS, 'm and rad', 30, 'link_corrections', dict[str, OriginCorrection]

    def size(self, chain: KinematicChain | None) -> int:
        return 6 * len(chain.joints) if chain else 0

    def priors(self, cell: Cell) -> dict[str, Prior]:
        if cell.chain is None:
            return {}
        joints = cell.chain.joints
        shape = np.zeros((len(joints), 6, len(joints), 6))
        for index, joint in list(enumerate(joints))[1:]:
            # A turn about the axis is an offset, and the last joint's shift along it is the mount's.
            across, last = np.eye(3) - np.outer(joint.axis, joint.axis), index + 1 == len(joints)
            shape[index, :3, index, :3] = self.lever * joint.turns * (across if last else np.eye(3))
            shape[index, 3:, index, 3:] = across if joint.turns or last else np.eye(3)
        return {LINKS: Prior(LINKS, shape.reshape(6 * len(joints), -1), 2e-3, 3e-4, self.spread)}

    def needed(self, choice: Choice) -> Choice:
        """They bring the joints' offsets along, and the two may help together where neither does alone."""
        offsets = choice.holding(LINKS)
        nominal = offsets.holding(OFFSETS)
        why = choice.helps(offsets) or ('' if offsets.helps(nominal) else choice.helps(nominal))
        return choice.freeing(LINKS, why).freeing(OFFSETS, offsets.helps(nominal) or why) if why else offsets

    def unseen(self, estimate: Estimate, outputs: Array) -> Array:
        """A camera sees only the links' proportions. Once some are far off, the mount's own length is in doubt."""
        doubt = 2 * max(_largest_shift(estimate) - _AS_BUILT, 0.0)
        return doubt * outputs @ selecting(estimate.likeliest.model.problem, MOUNT)[:3].T

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        if estimate.cell.chain is None or not (why := estimate.choice.freed.get(LINKS)):
            return result
        if (shift := _largest_shift(estimate)) > _AS_BUILT:
            cause = (
                f"The arm's links are of other sizes than the URDF's, by {1e3 * shift:.0f} mm or more, and a camera "
                'cannot tell which of them are right'
            )
            remedy = "give this very model's URDF, or measure the links and edit it"
            finding = Mismatch.ANOTHER_ARM(cause, remedy, shift=shift)
            if shift > _ANOTHER_ARM:
                raise HandEyeError(finding)
            result = result.warned(finding.survived())
        values, sigmas = (each.reshape(-1, 6).tolist() for each in (estimate.values[LINKS], estimate.sigmas(LINKS)))
        rows = list(zip(estimate.cell.chain.joints, values, sigmas, strict=True))[1:]
        found = {joint.name: OriginCorrection(tuple(value), tuple(sigma)) for joint, value, sigma in rows}
        return self.entered(result, found, why)

    def corrected(self, result: Result) -> str:
        return 'its links' * bool(result.link_corrections)

    def rows(self, result: Result) -> Rows:
        if not result.link_corrections:
            return []
        values = np.array([fix.value for fix in result.link_corrections.values()])
        shift, turn = np.linalg.norm(values.reshape(-1, 2, 3), axis=2).max(axis=0)
        size = f'{len(values)} corrected, by up to {1000 * shift:.2f} mm and {math.degrees(turn):.3f} deg'
        return [("joints' origins", size)]


def _largest_shift(estimate: Estimate) -> float:
    return float(np.linalg.norm(estimate.values[LINKS].reshape(-1, 6)[:, :3], axis=1).max(initial=0.0))
