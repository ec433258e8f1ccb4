"""Where each of the arm's links is at each view.

    t        = stamp - time_offset[clock] + jitter[view]
    q        = reported(t) + what each of the joints' unknowns adds
    link     = forward(q; origins corrected), up to that link
    effector = forward(q; origins corrected) @ inverse(forward(reported(t))) @ reported pose(t)

The reported pose stays in the effector's, so that a controller's own calibration is kept. The robot's error then moves
the effector, and each link before it by its share of the way there.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from handeye_ros.model import rigid
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.path import RobotPath
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.problem import Values
from handeye_ros.unknowns.cell import BASE, EFFECTOR
from handeye_ros.unknowns.link_corrections import LINKS
from handeye_ros.unknowns.registry import of_joints, per
from handeye_ros.unknowns.robot_error import ROBOT_ERROR
from handeye_ros.unknowns.timing import JITTER, TIME_OFFSET

#: Seconds each way over which the path is differentiated.
_TICK = 1e-4

#: By block: the derivatives (links, n, 6, size) of the links' steps, and the item (n,) that each view depends on.
Slopes = dict[str, tuple[Array, Array | None]]


@dataclass(frozen=True, eq=False)
class MovingArm:
    """n views of one arm. Without a chain it has two links, the base and the effector."""

    path: RobotPath
    moments: Array  # (n,) each view's time on its path, with no offset and no jitter
    clock: Array  # (n,) index into the time offsets
    chain: KinematicChain | None = None

    def times(self, values: Values) -> Array:
        """When each view's middle row was exposed (n,), on its path."""
        return self.moments - values[TIME_OFFSET][self.clock, 0] + values[JITTER][:, 0]

    def corrected(self, values: Values, links: Sequence[int], delays: Array) -> Array:
        """base_from_link (links, n, j, 4, 4) without the robot's error, so long (j,) or (n, j) after each view."""
        times = self.times(values)[:, None] + delays
        effector = self.path.poses(times)
        poses = {BASE: np.broadcast_to(np.eye(4), effector.shape), EFFECTOR: effector}
        if self.chain:
            reported, true = self._positions(values, times)
            origins, end = self.chain.frames(true, values[LINKS].reshape(-1, 6))
            poses[EFFECTOR] = end @ rigid.invert(self.chain.forward(reported)) @ effector
            own = true @ self.chain.coupling.T + self.chain.bias
            for link in set(links) - poses.keys():
                poses[link] = origins[:, :, link - 1] @ self.chain.joints[link - 1].motion(own[..., link - 1])
        return np.array([poses[link] for link in links])

    def at(self, values: Values, links: Sequence[int], delays: Array) -> Array:
        """The same with the robot's error."""
        return rigid.perturb(self.corrected(values, links, delays), self._errors(values, links)[:, :, None])

    def evaluate(self, values: Values, links: Sequence[int], wanted: Collection[str]) -> tuple[Array, Slopes]:
        """base_from_link (links, n, 4, 4), and its derivatives by the blocks that are wanted."""
        timed, views = TIME_OFFSET in wanted or JITTER in wanted, np.arange(len(self.moments))
        around, errors = (
            self.corrected(values, links, _TICK * np.array([0, -1, 1][: 1 + 2 * timed])),
            self._errors(values, links),
        )
        poses = rigid.perturb(around[:, :, 0], errors)
        if not wanted:
            return poses, {}
        slopes: Slopes = {}
        if timed:
            by_time = rigid.step_between(around[:, :, 1], around[:, :, 2])[..., None] / (2 * _TICK)
            slopes |= {TIME_OFFSET: (-by_time, self.clock), JITTER: (by_time, views)}
        if self.chain and any(name in wanted for name in per('arm')):
            slopes |= self._by_model(values, links, around[:, :, 0, :3, 3])
        turns = rigid.exp(errors[..., 3:])
        for name, (each, items) in slopes.items():
            slopes[name] = np.concatenate([each[:, :, :3], turns @ each[:, :, 3:]], axis=2), items
        slopes[ROBOT_ERROR] = rigid.further_step(errors) * self._shares(links)[:, None, None, None], views
        return poses, {name: each for name, each in slopes.items() if name in wanted}

    def _shares(self, links: Sequence[int]) -> Array:
        """How far (links,) along the arm each link is, from 0 to 1."""
        return np.array(
            [1.0 if link == EFFECTOR else link / len(self.chain.joints) if self.chain else 0 for link in links]
        )

    def _errors(self, values: Values, links: Sequence[int]) -> Array:
        return self._shares(links)[:, None, None] * values[ROBOT_ERROR]

    def _positions(self, values: Values, times: Array) -> tuple[Array, Array]:
        """The joints' positions (n, j, k) as reported, and as they are."""
        assert self.path.joints is not None and self.path.directions is not None
        reported, directions = self.path.joints.at(times), self.path.directions[:, None]
        return reported, reported + sum(values[each.name] * each.effect(reported, directions) for each in of_joints())

    def _by_model(self, values: Values, links: Sequence[int], places: Array) -> Slopes:
        """The derivatives by the arm's own unknowns, for links at these places (links, n, 3)."""
        assert self.chain is not None and self.path.directions is not None
        joints, corrections = self.chain.joints, values[LINKS].reshape(-1, 6)
        reported, true = (each[:, 0] for each in self._positions(values, self.times(values)[:, None]))
        origins = self.chain.frames(true, corrections)[0]
        twists = np.array([np.kron([not joint.turns, joint.turns], joint.axis) for joint in joints])
        back = rigid.turning(rigid.exp(-corrections[:, 3:])) @ rigid.further_step(corrections)
        by_input = np.zeros((len(links), len(true), 6, len(self.chain.inputs)))
        by_origin = np.zeros((len(links), len(true), 6, len(joints), 6))
        for row, link in enumerate(links):
            before = slice(None if link == EFFECTOR else link)
            own = origins[:, before]
            carried = rigid.lever(places[row][:, None] - own[..., :3, 3]) @ rigid.turning(own[..., :3, :3])
            by_input[row] = (carried @ twists[before, :, None])[..., 0].transpose(0, 2, 1) @ self.chain.coupling[before]
            by_origin[row, :, :, before] = (carried @ back[before]).transpose(0, 2, 1, 3)
        slopes: Slopes = {LINKS: (by_origin.reshape(*by_input.shape[:3], -1), None)}
        for each in of_joints():
            slopes[each.name] = by_input * each.effect(reported, self.path.directions)[:, None], None
        return slopes
