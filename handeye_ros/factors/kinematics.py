"""Corrections to the arm's own model, as blocks.

    position  = reported + joint offset - backlash * direction of the last motion
    corrected = forward(position; origins corrected) @ inverse(forward(reported)) @ reported pose

The reported pose stays the base, so that a controller's own calibration is kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.problem import Prior, Values

OFFSETS, BACKLASH, LINKS = 'joint offsets', 'backlash', 'link corrections'
#: Radians by which a hobby arm's joint zeros are off.
HOBBY_OFFSET = 0.03
#: For each prior: the sigma that it starts with, wide enough for such an arm, and the typical one, in radians.
_SIGMAS = {OFFSETS: (HOBBY_OFFSET, 1e-3), BACKLASH: (1e-3, 1e-4), LINKS: (2e-3, 3e-4)}
_SPREAD = 2.5
#: In these priors a radian counts as this many metres.
_LEVER = 0.3


@dataclass(frozen=True, eq=False)
class Kinematics:
    """The blocks, priors and derivatives for one chain."""

    chain: KinematicChain

    def blocks(self) -> dict[str, Block]:
        """With no correction."""
        inputs = np.zeros((1, len(self.chain.inputs)))
        return {
            OFFSETS: Block(inputs),
            BACKLASH: Block(inputs),
            LINKS: Block(np.zeros((1, 6 * len(self.chain.joints)))),
        }

    @property
    def visible(self) -> Array:
        """Which inputs' offsets (k,) can be seen: the base absorbs the first joint's, and the mount the last's."""
        return np.abs(self.chain.coupling[1:-1]).sum(axis=0) > 0

    def priors(self) -> dict[str, Prior]:
        """One for each block, over only what no other unknown could stand for."""
        joints = self.chain.joints
        turns = np.array([joint.turns for joint in joints]) @ np.abs(self.chain.coupling) > 0
        inputs = np.diag(np.where(turns, 1.0, _LEVER))
        links = np.zeros((len(joints), 6, len(joints), 6))
        for index, joint in list(enumerate(joints))[1:]:
            # A turn about the axis is an offset, and a shift along it is the next joint's, or the mount's.
            across = np.eye(3) - np.outer(joint.axis, joint.axis)
            links[index, :3, index, :3] = _LEVER * across * joint.turns
            links[index, 3:, index, 3:] = across if joint.turns or index + 1 == len(joints) else np.eye(3)
            if index + 1 < len(joints) and joint.turns:
                links[index, :3, index, :3] = _LEVER * np.eye(3)
        shapes = {OFFSETS: inputs[:, self.visible], BACKLASH: inputs, LINKS: links.reshape(6 * len(joints), -1)}
        return {name: Prior(name, shape, *_SIGMAS[name], _SPREAD) for name, shape in shapes.items()}

    def correction(self, values: Values, positions: Array, directions: Array) -> Array:
        """What to multiply the reported poses by (n, j, 4, 4), at reported positions (n, j, k)."""
        true = self.chain.forward(self._true(values, positions, directions), values[LINKS].reshape(-1, 6))
        return true @ rigid.invert(self.chain.forward(positions))

    def slopes(self, values: Values, positions: Array, directions: Array, effector: Array) -> dict[str, Array]:
        """The derivatives (n, 6, size) of the corrected effector, at these places (n, 3), at positions (n, k)."""
        corrections = values[LINKS].reshape(-1, 6)
        origins = self.chain.frames(self._true(values, positions[:, None], directions)[:, 0], corrections)[0]
        carried = rigid.lever(effector[:, None] - origins[..., :3, 3]) @ rigid.turning(origins[..., :3, :3])
        twists = np.array([np.kron([not joint.turns, joint.turns], joint.axis) for joint in self.chain.joints])
        by_input = np.einsum('njab,jb,jk->nak', carried, twists, self.chain.coupling)
        back = rigid.turning(rigid.exp(-corrections[:, 3:])) @ rigid.further_step(corrections)
        by_link = (carried @ back).transpose(0, 2, 1, 3).reshape(len(positions), 6, -1)
        return {OFFSETS: by_input, BACKLASH: -by_input * directions[:, None], LINKS: by_link}

    @staticmethod
    def _true(values: Values, positions: Array, directions: Array) -> Array:
        return positions + values[OFFSETS] - (values[BACKLASH] * directions)[:, None]
