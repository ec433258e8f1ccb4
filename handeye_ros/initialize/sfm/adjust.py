"""Bundle adjustment of the images alone. Damping holds the frame and the scale, which they leave open."""

from __future__ import annotations

from dataclasses import replace

from handeye_ros.factors.reprojection import Reprojection
from handeye_ros.factors.seen_points import POINTS, POSES
from handeye_ros.initialize.sfm.bundle import Bundle
from handeye_ros.optimize.blocks import Points, Poses
from handeye_ros.optimize.problem import Problem
from handeye_ros.optimize.solver import solve


def adjust(bundle: Bundle, *, iterations: int = 20, tolerance: float = 1e-4) -> Bundle:
    """The bundle at its least robust reprojection error, or where a step gains under `tolerance` of that."""
    bundle = bundle.in_view_order()
    blocks = {POSES: Poses(bundle.world_from_camera), POINTS: Points(bundle.points, free=not bundle.known_points)}
    problem = Problem(blocks, [Reprojection(bundle.observations, bundle.lens)])
    values = solve(problem, iterations, tolerance).problem.values
    return replace(bundle, world_from_camera=values[POSES], points=values[POINTS])
