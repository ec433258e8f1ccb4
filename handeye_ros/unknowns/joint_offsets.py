"""The zero of each joint."""

from __future__ import annotations

import math

import numpy as np

from handeye_ros.findings.solving import Solving
from handeye_ros.findings.words import listed
from handeye_ros.model.arm import KinematicChain, parse_urdf
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.linear_model import selecting
from handeye_ros.optimize.problem import Prior
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import Estimate, JointUnknown, Rows, with_bar
from handeye_ros.unknowns.mount import MOUNT

OFFSETS = 'joint offsets'
#: Radians by which a hobby arm's zeros are off, or one of a good arm's that has lost it; and by which a good arm's are.
LOST_ZERO, _TYPICAL = 0.03, 1e-3
#: A joint is named if the mount would take up this share of its error.
_TAKEN_UP = 0.5


class JointOffsets(JointUnknown):
    """The base takes up the first joint's and the mount the last's, so those are held, and are as large as the rest."""

    name, unit, order, key = OFFSETS, 'rad or m', 40, 'joint_offsets'

    def effect(self, reported: Array, directions: Array) -> Array:
        return np.ones_like(reported)

    def priors(self, cell: Cell) -> dict[str, Prior]:
        if cell.chain is None:
            return {}
        sizes, inner = self.sizes(cell.chain), inner_joints(cell.chain)
        return {OFFSETS: Prior(OFFSETS, sizes[:, inner], LOST_ZERO, _TYPICAL, self.spread, unseen=sizes[:, ~inner])}

    def unseen(self, estimate: Estimate, outputs: Array) -> Array:
        """One joint may be far off while the others are true, which only motion of the joints after it rules out."""
        if estimate.cell.chain is None:
            return super().unseen(estimate, outputs)
        fit = estimate.likeliest
        wide, beyond = fit.with_sigma(OFFSETS, LOST_ZERO), np.sqrt(max(1 - (fit.sigmas[OFFSETS] / LOST_ZERO) ** 2, 0.0))
        return beyond * wide.errors(wide.gain(outputs), outputs)[OFFSETS]

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        chain, fit = estimate.cell.chain, estimate.likeliest
        if chain is None:
            return result
        inner = [name for name, seen in zip(chain.inputs, inner_joints(chain), strict=True) if seen]
        if why := estimate.choice.freed.get(OFFSETS):
            offsets = self.by_joint(estimate)
            result = self.entered(result, {name: offsets[name] for name in inner}, why)
        turn, wide = (
            selecting(fit.model.problem, MOUNT)[6 * camera + 3 : 6 * camera + 6],
            fit.with_sigma(OFFSETS, LOST_ZERO),
        )
        shares = np.linalg.norm(wide.errors(wide.gain(turn), turn)[OFFSETS], axis=0) / LOST_ZERO
        hidden = [name for name, share in zip(inner, shares, strict=True) if share > _TAKEN_UP]
        if not hidden or result.status != 'full':
            return result
        cause = (
            f'This motion cannot show the zeros of {listed(hidden)}, so the mount has taken up their errors, and the '
            f'error bars allow for {math.degrees(LOST_ZERO):.1f} deg in each'
        )
        return result.warned(Solving.JOINTS_UNSEEN(cause, 'add motion that turns every joint by 20 deg', joints=hidden))

    def corrected(self, result: Result) -> str:
        return f'the zeros of {len(result.joint_offsets)} joints' if result.joint_offsets else ''

    def rows(self, result: Result) -> Rows:
        arm = parse_urdf(result.robot_description).joints if result.joint_offsets and result.robot_description else {}
        return [
            (name, 'add ' + with_bar(offset.value, offset.sigma, 2, 'mm', 1000))
            if name in arm and not arm[name].turns
            else (name, 'add ' + with_bar(offset.value, offset.sigma, 3, 'deg', math.degrees(1.0)))
            for name, offset in (result.joint_offsets or {}).items()
        ]


def inner_joints(chain: KinematicChain) -> Array:
    """Which inputs (k,) drive a joint other than the first and the last."""
    return np.abs(chain.coupling[1:-1]).sum(axis=0) > 0
