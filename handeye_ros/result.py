"""The outcome of a calibration, in metres, radians and seconds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from handeye_ros.geometry.lens import Lens
from handeye_ros.geometry.rigid import Array

Status = Literal['full', 'partial', 'failed']
#: The variances given to an undetermined direction: one metre, and half a turn.
FREE_TRANSLATION_VARIANCE = 1.0
FREE_ROTATION_VARIANCE = np.pi**2


@dataclass(frozen=True, eq=False)
class Unobservable:
    """What the motion leaves undetermined: orthonormal rows (k, 3) in the parent frame, and the scale."""

    translation: Array = field(default_factory=lambda: np.zeros((0, 3)))
    rotation: Array = field(default_factory=lambda: np.zeros((0, 3)))
    scale: bool = False

    def __bool__(self) -> bool:
        return bool(len(self.translation) or len(self.rotation) or self.scale)


@dataclass(frozen=True, eq=False)
class Edge:
    """An edge of the TF tree."""

    parent_frame: str
    child_frame: str
    transform: Array  # (4, 4) parent_from_child


@dataclass(frozen=True, eq=False)
class Linear:
    """The paper's linear solution, before refinement."""

    transform: Array  # (4, 4) parent_from_camera
    scale: float | None


@dataclass(frozen=True, eq=False)
class Verdict:
    """The 95 % error bounds, against the user's tolerance."""

    within_tolerance: bool
    translation_bound: float
    rotation_bound: float
    translation_tolerance: float
    rotation_tolerance: float


@dataclass(frozen=True, eq=False)
class Result:
    """Everything in result.json. The parent is the effector, or the base for a fixed camera."""

    status: Status
    message: str
    mount: str
    parent_frame: str
    child_frame: str
    transform: Array | None = None  # (4, 4) parent_from_camera
    covariance: Array | None = None  # (6, 6) in the coordinates of rigid.perturb
    unobservable: Unobservable = field(default_factory=Unobservable)
    scale: float | None = None
    time_offset: float | None = None
    tf: Edge | None = None
    linear: Linear | None = None
    views_used: int = 0
    views_total: int = 0
    warnings: tuple[str, ...] = ()
    verdict: Verdict | None = None
    dropped_views: tuple[str, ...] = ()
    held_out_error: float | None = None  # RMS pixels in views that took no part in the fit
    intrinsics: Lens | None = None  # only when the data overruled CameraInfo
    supplied: tuple[str, ...] = ()  # the parts that the user's values completed
    extra: dict[str, Any] = field(default_factory=dict)  # further top-level keys of result.json
