"""All the declared unknowns, and what is made by going over them."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from handeye_ros import unknowns
from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.optimize.blocks import Block
from handeye_ros.optimize.problem import Prior, Values
from handeye_ros.unknowns.cell import Cell
from handeye_ros.unknowns.declaration import JointUnknown, Unknown


@cache
def declared() -> tuple[Unknown, ...]:
    """One of each subclass of Unknown that has a name, in any module of this package."""
    for module in pkgutil.iter_modules(unknowns.__path__):
        import_module(f'{unknowns.__name__}.{module.name}')
    kinds = [Unknown]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return tuple(sorted((kind() for kind in kinds if 'name' in vars(kind)), key=lambda each: each.order))


def of_joints() -> list[JointUnknown]:
    """Those that change the joints' positions."""
    return [each for each in declared() if isinstance(each, JointUnknown)]


def per(*owners: str) -> list[str]:
    """The blocks that have an item for each of these."""
    return [each.name for each in declared() if each.per in owners]


def unapplied() -> set[str]:
    """The blocks that a program which uses the result knows nothing of."""
    return {each.name for each in declared() if not each.applied}


def zeros(chain: KinematicChain | None, views: int, scenes: int = 1, cameras: int = 1) -> dict[str, Array]:
    """The values of an ideal arm and camera."""
    counts = {'cell': 1, 'arm': 1, 'camera': cameras, 'scene': scenes, 'clock': cameras * scenes, 'view': views}
    return {each.name: np.zeros((counts[each.per], each.size(chain))) for each in declared()}


def assemble(cell: Cell, values: Values, sigmas: Mapping[str, float]) -> tuple[dict[str, Block], dict[str, Prior]]:
    """The blocks, of which those with a prior are free, and the priors, with any of these sigmas for their own."""
    own = {name: prior for each in declared() for name, prior in each.priors(cell).items()}
    priors = {name: replace(prior, sigma=sigmas.get(name, prior.sigma)) for name, prior in own.items()}
    free = {prior.block for prior in priors.values()}
    return {each.name: Block(values[each.name], each.name in free) for each in declared()}, priors


def with_every_key(result: Result) -> Result:
    """With None for each declared key that it lacks."""
    for each in declared():
        result = result.with_value(each.key, None) if each.key and not hasattr(result, each.key) else result
    return result


def arm_values(result: Result) -> dict[str, Any]:
    """A result's corrections to the arm, by key; empty if the arm is as its URDF says."""
    keys = [each.key for each in declared() if each.per == 'arm' and each.key]
    return {key: value for key in keys if (value := getattr(result, key, None))}


def joint_corrections(result: Result) -> dict[str, tuple[float, float]]:
    """The gain and the offset of each joint that a result corrects: true = gain * reported + offset."""
    at = np.array([0.0, 1.0])
    true: dict[str, Array] = {}
    for each in of_joints():
        for joint, found in (getattr(result, each.key, None) or {}).items():
            true[joint] = true.get(joint, at) + (found.value - each.neutral) * each.effect(at, 0 * at)
    return {joint: (float(at_one - at_zero), float(at_zero)) for joint, (at_zero, at_one) in true.items()}
