"""What every input becomes: images that are decoded on demand, and the robot's transforms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.model import rigid
from handeye_ros.model.records import Frame
from handeye_ros.model.rigid import Array
from handeye_ros.settings import Settings


class Shot(NamedTuple):
    """An image that has not been decoded. `load` may be called from any thread, and raises HandEyeError."""

    stamp: float
    load: Callable[[], Frame]
    size: int = 0  # bytes held until then


class DepthShot(NamedTuple):
    """A depth image that has not been decoded. `load` gives metres (height, width) float32, or raises HandEyeError."""

    stamp: float
    load: Callable[[], Array]
    size: int = 0


class JointState(NamedTuple):
    """Some joints' positions, in radians and metres."""

    stamp: float
    names: Sequence[str]
    positions: Sequence[float]


class Transform(NamedTuple):
    """The arguments of TransformTree.add."""

    parent: str
    child: str
    stamp: float
    translation: Sequence[float]
    quaternion: Sequence[float]
    static: bool


class MissingError(HandEyeError):
    """The input lacks something that a calibration needs."""

    def __init__(self, path: Path, what: str, remedy: str) -> None:
        super().__init__(Input.INPUT_INCOMPLETE(f'{path} has no {what}', remedy))
        self.what = what


class Recording(ABC):
    """An opened input. Opening goes on past a problem, so that `handeye inspect` can name them all."""

    kind = ''

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path = path
        self.pose_table: PoseTable | None = None  # the robot's poses as written, if a file gave them
        self.settings = settings  # with the frames and topics that were found
        self.problems: list[HandEyeError] = []  # each would stop a calibration
        self.warnings: list[Finding] = []
        self.facts: dict[str, str] = {}  # what will be used, for people
        self.count = 0  # of images
        self.name = path.name  # in messages, where there are several recordings
        self.moving_frames: frozenset[str] = frozenset()  # the children of the transforms that move the effector
        self.robot_description = ''  # the arm's URDF, if it is known

    @abstractmethod
    def shots(self) -> Iterator[Shot]:
        """The images, in order."""

    @abstractmethod
    def transforms(self) -> Iterator[Transform]:
        """The static transforms, then the others in about the order of their stamps."""

    def joint_states(self) -> Iterator[JointState]:
        """The arm's joints, in about the order of their stamps."""
        return iter(())

    def depth_shots(self) -> Iterator[DepthShot]:
        """The depth that is aligned to the images, in order."""
        return iter(())

    def receipt_shift(self) -> float | None:
        """Seconds by which the stamps of the images read so far are late, going by when they were recorded."""
        return None

    def episodes(self) -> Sequence[Recording]:
        """The parts that each have a scene and a clock of their own."""
        return [self]

    def has_camera(self, name: str) -> bool:
        """Whether this is one of its topics or keys, which then goes before a folder of that name."""
        return False

    def other_camera(self, settings: Settings) -> Recording:
        """The same motion as the camera that `settings.image_topic` names saw it."""
        cause = f'{self.path} has no camera {settings.image_topic}'
        raise HandEyeError(Input.NAME_UNKNOWN(cause, 'give a folder of images or a video'))

    def contents(self) -> dict[str, list[dict[str, Any]]]:
        """Tables of all that the input holds, used or not."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Free what was opened, and complete the warnings."""

    def require_usable(self) -> None:
        """Raise the first problem, or one sentence with all that is missing."""
        missing = [problem for problem in self.problems if isinstance(problem, MissingError)]
        if len(missing) > 1:
            remedies = '; '.join(problem.finding.remedy for problem in missing)
            raise MissingError(self.path, ' and no '.join(problem.what for problem in missing), remedies)
        if self.problems:
            raise self.problems[0]

    @contextmanager
    def noting_problems(self) -> Iterator[None]:
        """Add a HandEyeError from the block to `problems`, and carry on."""
        try:
            yield
        except HandEyeError as error:
            if str(error) not in map(str, self.problems):
                self.problems.append(error)


def robot_transforms(stamps: Array, base_from_effector: Array, settings: Settings) -> Iterator[Transform]:
    """Poses (n, 4, 4) from a file as transforms from the base to the effector, in the order of their stamps (n,)."""
    order = np.argsort(stamps, kind='stable')
    rows = np.column_stack([stamps, base_from_effector[:, :3, 3], rigid.quaternion(base_from_effector)])[order]
    for row in map(np.ndarray.tolist, rows):
        yield Transform(settings.base_frame, settings.effector_frame, row[0], row[1:4], row[4:], False)


def require_motion(base_from_effector: Array, source: object) -> None:
    """Refuse poses (n, 4, 4) that are all the same."""
    if np.ptp(base_from_effector, axis=0).max() < 1e-6:
        cause = f'The arm did not move in {source}'
        raise HandEyeError(Input.RECORDING_STILL(cause, 'record poses in which it both turns and travels'))


def describe_clocks(images: tuple[float, float], poses: tuple[float, float]) -> dict[str, str]:
    """A fact, if the first and last stamps of the images and of the poses leave them no time in common."""
    if images[0] <= poses[1] + 1 and poses[0] <= images[1] + 1:
        return {}
    return {
        'clocks': f"the images' (from {images[0]:.1f} s) and the robot's ({poses[0]:.1f} to {poses[1]:.1f} s) differ, "
        'so the two are paired by their motion; check use_sim_time, and synchronise the computers'
    }
