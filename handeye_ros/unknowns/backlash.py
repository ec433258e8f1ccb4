"""The play in each joint: the link stays behind its motor, on the side that it came from."""

from __future__ import annotations

from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.problem import Prior
from handeye_ros.settings import Settings
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import Estimate, JointUnknown
from handeye_ros.unknowns.robot_error import SHOWN_FREEDOM


class Backlash(JointUnknown):
    """No URDF can hold it, so it is always free and never applied. Poses alone do not say where a joint came from."""

    name, unit, order, applied = 'backlash', 'rad or m', 81, False

    def effect(self, reported: Array, directions: Array) -> Array:
        return -directions

    def priors(self, cell: Cell) -> dict[str, Prior]:
        if cell.chain is None or not cell.sensors[0].lens:
            return {}
        return {self.name: Prior(self.name, self.sizes(cell.chain), 1e-3, 1e-4, self.spread)}

    def choose(self, choice: Choice, cell: Cell, settings: Settings) -> Choice:
        return choice

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        if estimate.choice.fit.freedoms.get(self.name, 0.0) < SHOWN_FREEDOM:
            return result
        return result.with_value('robot_model', f'{result.robot_model} + {self.name}'.removeprefix('exact + '))
