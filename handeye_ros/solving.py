"""Calibration from poses alone: `handeye_ros.solve`, and what `handeye solve` runs."""

from __future__ import annotations

import os
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from handeye_ros.analysis import supplied
from handeye_ros.analysis.conclude import conclude, failed
from handeye_ros.analysis.diagnosis import SLOPPY, diagnose
from handeye_ros.calibration import comparison
from handeye_ros.calibration.pairs import Pairs, Streams, is_continuous, pair_stations
from handeye_ros.calibration.poses import PoseFit, fit_poses
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.poses.files import read_poses
from handeye_ros.formats.poses.pairing import pair_by_name
from handeye_ros.formats.poses.samples import is_samples, read_samples
from handeye_ros.formats.poses.tables import PoseTable
from handeye_ros.initialize.streams import LATENCY, Stream
from handeye_ros.model import rigid
from handeye_ros.model.records import Rig
from handeye_ros.model.result import Linear, Result
from handeye_ros.settings import Settings
from handeye_ros.settings.solving import METHODS

#: How far a given matrix may be from a rotation: three printed decimals.
ROTATION_TOLERANCE = 0.01
#: Positions and stamps beyond these, in any unit and in seconds, are corrupt.
LARGEST_POSITION, LARGEST_STAMP = 1e12, 1e11
#: A distant marker is this many times as noisy as a sloppy robot. If no misreading fits, that gets wide error bars.
LEEWAY = 3.0
#: Dropped views that a result names.
MOST_NAMED = 1000


def solve(
    robot: PathLike | ArrayLike,
    camera: PathLike | ArrayLike | None = None,
    *,
    metric: bool = False,
    method: str = 'best',
    compare: bool = False,
    robot_stamps: ArrayLike | None = None,
    camera_stamps: ArrayLike | None = None,
    output: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Calibrate from the effector's poses in the base and the camera's poses in its own world.

    Each is a file or an array: matrices (n, 4, 4), rows x y z qx qy qz qw (n, 7), or those after a stamp (n, 8).
    `robot` alone is a sample file of easy_handeye2 or MoveIt. With stamps on both sides the poses are paired by
    time, else by name or row. `metric`: the camera's positions are in metres. `method`: 'best', or 'm1' to 'm5'.
    `compare` puts every method's answer in `extra['comparison']`. `output` is a folder for result.json and the
    report. Other keywords are settings, such as `mount`.

    Input that cannot be read raises HandEyeError; poses that give no answer return a failed result.
    """
    if unknown := sorted(set(settings) - {field.name for field in fields(Settings)}):
        raise HandEyeError(f'There is no setting {unknown[0]!r}: see the reference page for their names.')
    chosen, method = Settings(**settings), str(method).lower()
    chosen.check_supplied()
    if method not in METHODS:
        raise HandEyeError(f'method is {method!r}: choose one of {", ".join(METHODS)}.')
    if camera is not None:
        tables = _table(robot, robot_stamps, chosen, 'robot'), _table(camera, camera_stamps, chosen, 'camera')
    else:
        tables, metric = _samples(robot, chosen), True
    frame = chosen.camera_frame or 'camera'
    rig = Rig(chosen.parent_frame, frame, frame)
    try:
        pairs, fit = _fit(*tables, chosen, metric)
        result = _result(pairs, fit, chosen, rig, metric, method, compare)
        result = conclude(supplied.complete(result, chosen), chosen, rig)
    except HandEyeError as error:
        result = failed(str(error), chosen, rig, len(tables[1].poses))
    result = replace(result, warnings=(*tables[0].warnings, *tables[1].warnings, *result.warnings))
    if output is not None:
        from handeye_ros.report.output import save

        save(result, None, output)
    return result


def _samples(path: Any, settings: Settings) -> tuple[PoseTable, PoseTable]:
    if isinstance(path, (str, os.PathLike)):
        if is_samples(path):
            robot, camera = read_samples(path, settings.mount)
            return PoseTable(robot), PoseTable(camera)
        read_poses(path, settings)  # says what is wrong with a file that is neither
    raise HandEyeError("The camera's poses are missing: give them too, or a sample file of easy_handeye2 or MoveIt.")


def _table(source: Any, stamps: ArrayLike | None, settings: Settings, side: str) -> PoseTable:
    """One side's poses from a file or an array."""
    is_path = isinstance(source, (str, os.PathLike))
    table = read_poses(source, settings, camera=side == 'camera') if is_path else _array_table(source, side)
    if stamps is not None:
        table = replace(table, stamps=_numbers(stamps, f'{side}_stamps'))
    if table.stamps is not None and not (
        table.stamps.shape == (len(table.poses),) and np.all(np.abs(table.stamps) < LARGEST_STAMP)
    ):
        raise HandEyeError(f"The {side}'s stamps do not fit its poses: give one finite time in seconds for each.")
    if np.abs(table.poses).max(initial=0.0) > LARGEST_POSITION:
        raise HandEyeError(f'A position of the {side} is beyond {LARGEST_POSITION:g}: remove that pose.')
    return table


def _numbers(values: Any, name: str) -> rigid.Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise HandEyeError(f'{name} is not an array of numbers: give a file or a NumPy array.') from None


def _array_table(source: Any, side: str) -> PoseTable:
    values = _numbers(source, side)
    if values.shape[1:] not in ((4, 4), (7,), (8,)):
        raise HandEyeError(f'{side} has the shape {values.shape}: give (n, 4, 4), (n, 7), or (n, 8) with stamps first.')
    if not np.isfinite(values).all():
        raise HandEyeError(
            f'Pose {np.argwhere(~np.isfinite(values))[0, 0] + 1} of the {side} holds NaN or infinity: remove it.'
        )
    if values.ndim == 2:
        errors = np.abs(np.linalg.norm(values[:, -4:], axis=1) - 1.0)
    else:
        proper = rigid.make(rigid.nearest_rotation(values[:, :3, :3]), values[:, :3, 3])
        errors = np.abs(values - proper).max(axis=(1, 2), initial=0.0)
    if np.any(errors > ROTATION_TOLERANCE):
        raise HandEyeError(
            f'Pose {np.argmax(errors) + 1} of the {side} is not a rigid transform: '
            'give unit quaternions, or rotation matrices with the position in the last column.'
        )
    if values.ndim == 3:
        return PoseTable(proper)
    poses = rigid.from_quaternion(values[:, -7:-4], values[:, -4:]) if len(values) else np.zeros((0, 4, 4))
    return PoseTable(poses, values[:, 0] if values.shape[1] == 8 else None)


def _pair_rows(robot: PoseTable, camera: PoseTable) -> Pairs:
    """Pair by the images' names where both sides have them, and else by row."""
    if robot.names and camera.names and (rows := pair_by_name(robot.names, camera.names)):
        labels = tuple(camera.names[row] for row in rows[1])
        return Pairs(robot.poses[rows[0]], camera.poses[rows[1]], labels, max(len(robot.poses), len(camera.poses)))
    labels = camera.names or robot.names or tuple(str(row + 1) for row in range(len(camera.poses)))
    return Pairs(robot.poses, camera.poses, labels, len(camera.poses))


def _fit(robot: PoseTable, camera: PoseTable, settings: Settings, metric: bool) -> tuple[Pairs, PoseFit]:
    """Pair the poses, check that they agree, and fit them."""
    streams, offset = None, 0.0
    if robot.stamps is None or camera.stamps is None or not (np.any(robot.stamps) or np.any(camera.stamps)):
        pairs = _pair_rows(robot, camera)
    else:
        sides = Stream.of(robot.stamps, robot.poses), Stream.of(camera.stamps, camera.poses)
        if any(map(is_continuous, sides)):
            streams = Streams.of(*sides)
            offset = streams.rough_offset() if settings.estimate_time_offset and streams.shows_offset else 0.0
        pairs = streams.pair(offset) if streams else pair_stations(*sides)
    given = pairs.base_from_effector, pairs.world_from_camera
    if cause := diagnose(*given, settings.mount, metric, camera_given=True, leeway=LEEWAY, names=pairs.labels):
        raise HandEyeError(cause)
    if streams and streams.shows_offset and settings.estimate_time_offset:
        return streams.fit(offset, settings.mount, metric)
    return pairs, fit_poses(pairs.robot(settings.mount), pairs.world_from_camera, metric)


def _result(
    pairs: Pairs, fit: PoseFit, settings: Settings, rig: Rig, metric: bool, method: str, compare: bool
) -> Result:
    """The result by the method asked for."""
    robot, camera = pairs.robot(settings.mount), pairs.world_from_camera
    warnings, transform, scale, covariance = _warnings(pairs, fit), fit.transform, fit.scale, fit.covariance
    extra: dict[str, Any] = {'method': method, **supplied.pivot_record(fit)}
    if fit.unobservable:
        if method != 'best':
            transform, scale, covariance = fit.linear.transform, fit.linear.scale, fit.linear.covariance
            extra.update(supplied.pivot_record(fit.linear), method='m4' if metric else 'm5')
        if compare or method in ('m1', 'm2', 'm3'):
            warnings.append('M1 to M3 have no answer for this motion, so they were not run: add the missing motion.')
    elif method != 'best':
        transform, scale = comparison.run_method(method, robot, camera, fit)
        # These methods have no error bars of their own, and miss the most likely answer by this much.
        step = rigid.step_between(fit.transform, transform)
        covariance = covariance + np.outer(step, step)
        if method != 'm5' and not metric:
            warnings.append(f'{method.upper()} needs the scale and was given our estimate: pass --metric if it is 1.')
    if compare and not fit.unobservable:
        extra['comparison'] = comparison.compare(robot, camera, fit, metric)
    extra['pose_rms'] = {'translation': fit.translation_rms, 'rotation': fit.rotation_rms}
    return Result(
        'partial' if fit.unobservable else 'full',
        fit.advice,
        settings.mount,
        rig.parent_frame,
        rig.camera_frame,
        transform=transform,
        covariance=covariance,
        unobservable=fit.unobservable,
        scale=scale,
        time_offset=pairs.time_offset,
        linear=Linear(fit.linear.transform, fit.linear.scale),
        views_used=int(fit.inliers.sum()),
        views_total=pairs.total,
        warnings=tuple(warnings),
        dropped_views=tuple(pairs.labels[row] for row in np.flatnonzero(~fit.inliers)[:MOST_NAMED]),
        extra=extra,
    )


def _warnings(pairs: Pairs, fit: PoseFit) -> list[str]:
    warnings = []
    if unpaired := pairs.total - len(pairs.labels):
        warnings.append(f'{unpaired} of {pairs.total} poses have no partner in the other file, and were left out.')
    if wrong := int(np.sum(~fit.inliers)):
        warnings.append(f'{wrong} of {len(fit.inliers)} poses disagree with the rest, and were left out.')
    if not fit.drifting and (fit.translation_rms > SLOPPY[0] or fit.rotation_rms > SLOPPY[1]):
        warnings.append(
            f'Robot and camera disagree by {1e3 * fit.translation_rms:.0f} mm and {np.degrees(fit.rotation_rms):.1f} '
            'deg a pose, which the error bars take for noise: if that is more than you expect, check the frames.'
        )
    if pairs.time_offset is not None and abs(pairs.time_offset) > LATENCY:
        warnings.append(
            f'The two clocks are {abs(pairs.time_offset):.3f} s apart; the motion was used to line them up.'
        )
    return warnings
