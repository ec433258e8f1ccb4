"""The outcome of a calibration, in metres, radians and seconds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from handeye_ros.findings.finding import Finding
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array

Status = Literal['full', 'partial', 'failed']
#: The variances given to an undetermined direction: one metre, and half a turn.
FREE_TRANSLATION_VARIANCE = 1.0
FREE_ROTATION_VARIANCE = np.pi**2
#: An axis is open once an undetermined direction has this share along it (about 3 deg).
_OPEN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Unobservable:
    """What the motion leaves undetermined: orthonormal rows (k, 3) in the parent frame, and the scale."""

    translation: Array = field(default_factory=lambda: np.zeros((0, 3)))
    rotation: Array = field(default_factory=lambda: np.zeros((0, 3)))
    scale: bool = False

    def determined(self, step: Array) -> Array:
        """A step (6,) of the mount, less its parts in the directions that are open."""
        parts = (step[:3], self.translation), (step[3:], self.rotation)
        return np.concatenate([part - part @ directions.T @ directions for part, directions in parts])

    def __bool__(self) -> bool:
        return bool(len(self.translation) or len(self.rotation) or self.scale)

    @property
    def open_axes(self) -> Array:
        """Whether an undetermined direction leaks into each of x, y, z and the turns about them (6,)."""
        return (
            np.concatenate([np.linalg.norm(rows, axis=0) for rows in (self.translation, self.rotation)]) > _OPEN_SHARE
        )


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


@dataclass(frozen=True)
class Estimated:
    """A number and its standard deviation."""

    value: float
    sigma: float


@dataclass(frozen=True)
class OriginCorrection:
    """A joint's origin becomes origin @ rigid.make(rigid.exp(value[3:]), value[:3])."""

    value: tuple[float, ...]  # 6
    sigma: tuple[float, ...]  # 6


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
    readout_time: float | None = None  # from the first row to the last; negative if the last is exposed first
    stamp_jitter: float | None = None  # the standard deviation of the images' stamps
    joint_offsets: dict[str, Estimated] | None = None  # add each value to the position that the joint reports
    link_corrections: dict[str, OriginCorrection] | None = None  # by joint
    depth_scale: Estimated | None = None  # the depth that the sensor reports, over the true one
    sigmas: dict[str, float] | None = None  # of time_offset, readout_time, and fx, fy, cx, cy, k1 and k2 if estimated
    robot_model: str | None = None  # the model of the robot's error that was chosen
    freed: dict[str, str] | None = None  # why each group of unknowns was estimated
    error_budget: dict[str, float] | None = None  # shares that sum to 1, by source
    cameras: tuple[Result, ...] = ()  # one for each camera, if there are several; the first is also this one
    robot_description: str = field(default='', repr=False)  # the URDF that was used; it is saved beside result.json
    findings: tuple[Finding, ...] = ()  # what `message` and `warnings` were made from
    solver: dict[str, Any] | None = None  # the solver's summary
    further: dict[str, Any] = field(default_factory=dict)  # declared unknowns with no field here; each is an attribute

    if not TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any:
            if key not in vars(self).get('further', ()):
                raise AttributeError(f"'Result' object has no attribute {key!r}")
            return self.further[key]

    def with_value(self, key: str, value: Any) -> Result:
        """With this under one of its keys."""
        changes: dict[str, Any] = {key: value} if key in vars(self) else {'further': {**self.further, key: value}}
        return replace(self, **changes)

    def warned(self, *findings: Finding, first: bool = False) -> Result:
        """With these warnings after its own, or before them."""
        texts = tuple(each.text for each in findings)
        if first:
            return replace(self, warnings=(*texts, *self.warnings), findings=(*findings, *self.findings))
        return replace(self, warnings=(*self.warnings, *texts), findings=(*self.findings, *findings))

    def saying(self, outcome: Finding) -> Result:
        """With this as its message, and as the first of its findings."""
        others = tuple(each for each in self.findings if each.text != self.message)
        return replace(self, message=outcome.text, findings=(outcome, *others))

    @property
    def each_camera(self) -> tuple[Result, ...]:
        """One result for each camera, even if there is only one."""
        return (replace(self, cameras=()), *self.cameras[1:])
