"""The place and the size of a scene that has a frame of its own: a board, a marker, or a camera's own world."""

from __future__ import annotations

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.findings.mismatches import Mismatch
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import Result
from handeye_ros.optimize.choice import Choice
from handeye_ros.optimize.linear_model import FLAT
from handeye_ros.optimize.problem import Prior
from handeye_ros.settings import Settings
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import PIXELS, Estimate, Source, Unknown

WORLD, SCALE = 'world', 'scale'
#: The share to which a stated size is typically true: a board's by its printer, and a marker's by the ruler and the
#: focal length behind its poses. One that is wrong is so by far more, which the motion may show.
BOARD_SIZE_SIGMA, MARKER_SIZE_SIGMA = 0.002, 0.02
#: A size that is off by less than this share is not worth a warning.
NOTABLE_SIZE = 0.005


class World(Unknown):
    """A step of the scene's frame on its link."""

    name, unit, per, source, order = WORLD, 'm and rad', 'scene', PIXELS, 1

    def size(self, chain: KinematicChain | None) -> int:
        return 6

    def priors(self, cell: Cell) -> dict[str, Prior]:
        return {WORLD: Prior(WORLD, np.eye(6 * cell.scenes), FLAT)} if cell.placed else {}


class Scale(Unknown):
    """The metres in the scene's unit. A marker's stated size stands unless the motion certainly contradicts it."""

    name, unit, per, order = SCALE, 'logarithm', 'cell', 50
    source = Source(
        'target_size',
        'the stated size of the board or marker, which the motion hardly tests,',
        'take poses both near it and far from it',
        swung=False,
    )

    def priors(self, cell: Cell) -> dict[str, Prior]:
        sigma = cell.size_sigma
        prior = Prior(SCALE, np.eye(1), FLAT) if np.isinf(sigma) else Prior(SCALE, np.eye(1), sigma, sigma, 2.0)
        return {SCALE: prior} if sigma else {}

    def choose(self, choice: Choice, cell: Cell, settings: Settings) -> Choice:
        return choice if cell.sensors[0].lens or np.isinf(cell.size_sigma) else choice.unless_it_helps(SCALE)

    def reported(self, result: Result, estimate: Estimate, camera: int) -> Result:
        change, board = estimate.values[SCALE].item(), bool(estimate.cell.sensors[0].lens)
        if not 0 < estimate.cell.size_sigma < np.inf or abs(change) < NOTABLE_SIZE:
            return result
        size = float(np.exp(change))
        if board and abs(change) < 3 * estimate.sigmas(SCALE).item():
            return result
        if not board:
            return self.entered(result, None, "the robot's motion contradicts the stated one").warned(
                of_marker_size(size)
            )
        cause = (
            f"The robot's motion makes the board's squares {size:.4f} times their stated size, and the result follows "
            'the robot'
        )
        remedy = 'measure the squares, and check the unit of the poses'
        return result.warned(Mismatch.TARGET_SIZE_CORRECTED(cause, remedy, scale=size))


def of_marker_size(scale: float) -> Finding:
    """What a scale that was stated to be 1 says of the marker."""
    cause = (
        f"The marker's size is {100 * abs(scale - 1):.1f} % {'more' if scale > 1 else 'less'} than stated, by the "
        f"robot's motion, so the camera's distances were multiplied by {scale:.4g}"
    )
    return Mismatch.TARGET_SIZE_CORRECTED(cause, 'measure the marker, and check the focal length', scale=scale)
