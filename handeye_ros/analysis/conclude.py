"""The last steps of every result: the edge for TF and the verdict, or the failure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from handeye_ros.analysis import budget, units
from handeye_ros.analysis.error_bars import error_bounds
from handeye_ros.collection.rig import assumed, tf_edge, with_body_frame_told
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.rig_faults import RigFault
from handeye_ros.findings.solving import Solving
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Result, Verdict
from handeye_ros.settings import Settings
from handeye_ros.unknowns.registry import with_every_key


def failed(finding: Finding, settings: Settings, rig: Rig | None, views_total: int = 0) -> Result:
    """A result with no transform."""
    parent, child = (rig.parent_frame, rig.camera_frame) if rig else (settings.parent_frame, settings.camera_frame)
    result = Result('failed', '', settings.mount, parent, child, views_total=views_total)
    return with_every_key(result.saying(finding))


def tolerances(settings: Settings) -> tuple[float, float]:
    """What is good enough, in metres and radians."""
    return settings.tolerance_mm / 1e3, float(np.radians(settings.tolerance_deg))


def conclude(result: Result, settings: Settings, rig: Rig) -> Result:
    """The result with its edge to the root of the camera's tree, and for a full one its verdict."""
    if result.transform is None:
        return result
    transform = result.transform
    told = with_body_frame_told(rig, transform)
    edge = tf_edge(told, transform)
    if told is not rig:
        rig, result = told, replace(result, child_frame=told.camera_frame)
    frames = {'base_frame': settings.base_frame, 'effector_frame': settings.effector_frame}
    result = result.warned(*assumed(rig))
    if result.covariance is not None and (result.status, result.mount) == ('full', 'eye_in_hand'):
        far = units.distance_problem(transform, result.covariance, result.unobservable, units.UNLIKELY_DISTANCE)
        result = result.warned(far.survived()) if far else result
    result = with_every_key(replace(result, tf=edge, extra={**frames, **result.extra}))
    if result.status != 'full' or result.covariance is None:
        return result
    translation, rotation = error_bounds(result.covariance)
    limits = tolerances(settings)
    within = translation <= limits[0] and rotation <= limits[1]
    direction = budget.limiting_direction(result.covariance, limits)
    remedy = budget.remedy(result.error_budget, direction, from_poses='pose_rms' in result.extra)
    for fault in (each for each in result.findings if each.code in {code.code for code in RigFault}):
        remedy = f'{fault.message[0].lower()}{fault.message[1:]}, so {fault.remedy}'
    said = (
        f'Calibrated to {_rounded(1e3 * translation)} mm and {_rounded(np.degrees(rotation))} deg (95 %), which is '
        f'{"within" if within else "outside"} the tolerance of {settings.tolerance_mm:g} mm and '
        f'{settings.tolerance_deg:g} deg'
    )
    figures = {'translation_bound': translation, 'rotation_bound': rotation}
    outcome = Solving.CALIBRATED(said, '', **figures) if within else Solving.OUTSIDE_TOLERANCE(said, remedy, **figures)
    result = replace(result, verdict=Verdict(within, translation, rotation, *limits))
    return result if result.message else result.saying(outcome)


def _rounded(value: float) -> str:
    return np.format_float_positional(value, precision=2, fractional=False, trim='-')
