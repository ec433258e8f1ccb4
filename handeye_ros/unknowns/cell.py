"""What the unknowns' declarations are told of a solve, whether it is from images or from poses."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from handeye_ros.model.arm import KinematicChain
from handeye_ros.model.lens import Lens
from handeye_ros.model.result import Unobservable
from handeye_ros.model.rigid import Array

#: The two links that every arm has. With a chain, link k between them is the child of its k-th joint.
BASE, EFFECTOR = 0, -1


def links_of(mount: str) -> tuple[int, int]:
    """The link that a camera of this mount rides on, and the one that carries what it usually watches."""
    return (EFFECTOR, BASE) if mount == 'eye_in_hand' else (BASE, EFFECTOR)


@dataclass(frozen=True, eq=False)
class Camera:
    """What is assumed of one camera."""

    mount: Array  # (4, 4) link_from_camera, from which its block is a step
    link: int
    free: Unobservable = field(default_factory=Unobservable)  # the mount is held in these directions
    first_from_camera: Array | None = None  # (4, 4) if that edge is known


@dataclass(frozen=True, eq=False)
class Sensor:
    """What one camera's data can show."""

    moving: bool = False  # enough of it was taken in motion to show the timing
    clock: int = 0  # that of its latest recording
    shift: float = 0.0  # seconds; the time offset is this plus that clock's block
    timed: bool = True  # its stamps are real
    lens: Lens | None = None  # as stated; None from poses alone
    pixels: Array = field(default_factory=lambda: np.zeros((0, 2)))  # (m, 2) where it saw its points
    depth: bool = False


@dataclass(frozen=True, eq=False)
class Cell:
    """Its n views are those at which the robot's error has a value."""

    cameras: tuple[Camera, ...]
    sensors: tuple[Sensor, ...]
    camera: Array  # (n,) of each view
    base_from_effector: Array  # (n, 4, 4)
    chain: KinematicChain | None = None
    scenes: int = 1  # each camera has a clock in each
    find_offset: bool = True
    placed: bool = False  # the scene has a frame of its own, as a board has, whose place is sought
    size_sigma: float = 0.0  # the share to which the scene's stated size is typically true; 0 holds it, inf is none

    def own(self, camera: int, size: int = 1) -> Array:
        """The columns (cameras * size, size) that pick one camera's item of a block."""
        return np.eye(len(self.cameras) * size)[:, camera * size : (camera + 1) * size]
