"""Where each joint sits on the link before it."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import OriginCorrection, Result
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import ArmUnknown, Estimate, Rows
from handeye_ros.unknowns.joint_offsets import OFFSETS

LINKS = 'link corrections'
#: Metres. No arm is built this far from its drawing.
_ANOTHER_ARM = 0.01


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
        # Another model's URDF has the same angles, and lengths that are off by far more than a build's tolerance.
        lengths = np.zeros((len(joints), 6, len(joints)))
        for index, origin in list(enumerate(cell.chain.between[:-1]))[1:]:
            lengths[index, :3, index] = origin[:3, 3] @ origin[:3, :3] @ shape[index, :3, index, :3] / self.lever
        # No image shows the size of the whole arm, which would shrink to make its other errors small. So that is kept.
        sizes = (lengths**2).sum(axis=(0, 1))
        lengths -= lengths.sum(axis=2, keepdims=True) * sizes / max(sizes.sum(), 1e-12)
        return {
            LINKS: Prior(LINKS, shape.reshape(6 * len(joints), -1), 2e-3, 3e-4, self.spread),
            f'{LINKS}: lengths': Prior(LINKS, lengths.reshape(6 * len(joints), -1), 0.02, 1e-4, self.spread),
        }

    def needed(self, choice: Choice) -> Choice:
        """They bring the joints' offsets along, and the two may help together where neither does alone."""
        offsets = choice.holding(LINKS)
        nominal = offsets.holding(OFFSETS)
        why = choice.helps(offsets) or ('' if offsets.helps(nominal) else choice.helps(nominal))
        return choice.freeing(LINKS, why).freeing(OFFSETS, offsets.helps(nominal) or why) if why else offsets

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        if estimate.cell.chain is None:
            return result
        _require_this_arm(estimate)
        if not (why := estimate.choice.freed.get(LINKS)):
            return result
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


def _require_this_arm(estimate: Estimate) -> None:
    """A camera sees only the links' proportions, so once some are far off, the mount's own length is unknown."""
    shift = float(np.linalg.norm(estimate.likeliest_values[LINKS].reshape(-1, 6)[:, :3], axis=1).max())
    free = Choice(estimate.likeliest)
    if shift > _ANOTHER_ARM and free.certain(free.holding(LINKS)):
        cause = (
            f"The arm's links are of other sizes than the URDF's, by {1e3 * shift:.0f} mm or more, and a camera cannot "
            'tell which of them are right'
        )
        remedy = "give this very model's URDF, and check that the base and the mount are rigid"
        raise HandEyeError(Mismatch.ANOTHER_ARM(cause, remedy, shift=shift))
