"""Calibration from bags, saved sessions, videos, folders of images or data sets, with no ROS."""

from __future__ import annotations

import difflib
import os
from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from typing import Any

from handeye_ros.calibration.cell import calibrate_cell
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import PathLike
from handeye_ros.model.records import Evidence, Keyframe, Rig
from handeye_ros.model.result import Result
from handeye_ros.offline import second_reading
from handeye_ros.offline.gathering import gather
from handeye_ros.offline.replay import Progress
from handeye_ros.report.output import save
from handeye_ros.settings import Settings


def calibrate(
    input: PathLike | Sequence[PathLike], *inputs: PathLike, output: PathLike | None = None, **settings: Any
) -> Result:
    """Calibrate from a bag, a saved session, a video, a folder of images or a data set, or from several, oldest first.

    The keywords are the command's flags, with underscores: `calibrate('run1', effector_frame='flange')`.
    `other_camera` and `episodes` also take lists. `output` is a folder for result.json and report.html.
    Input that cannot be used raises HandEyeError; otherwise look at the result's `status`.
    `handeye_ros.to_dict(result)` is the contents of result.json.
    """
    known = [field.name for field in fields(Settings)]
    for name in sorted(settings.keys() - known):
        nearest = difflib.get_close_matches(name, known, 1, 0.0)[0]
        raise HandEyeError(Input.BAD_SETTING(f'There is no setting {name}', f'the nearest is {nearest}'))
    values: dict[str, Any] = {name: _as_setting(name, value) for name, value in settings.items()}
    paths = [input] if isinstance(input, (str, os.PathLike)) else input
    result, evidence = run([*paths, *inputs], Settings(**values), given=settings.keys())
    if output is not None:
        save(result, evidence, output, [values.get('urdf', ''), *paths, *inputs])
    return result


def run(
    inputs: PathLike | Sequence[PathLike],
    settings: Settings,
    given: Collection[str] = (),
    progress: Progress | None = None,
) -> tuple[Result, list[Evidence | None]]:
    """Collect and solve: the result, and each camera's evidence. The arguments are those of `gather`."""
    settings.check_supplied()
    collected = gather(inputs, settings, given, progress)
    result, evidence = calibrate_cell(collected.cameras, collected.settings)
    if by_arm := second_reading.unplaced(collected, result) if collected.has_images else []:
        collected = gather(inputs, settings, given, progress, by_arm=by_arm)
        result, evidence = calibrate_cell(collected.cameras, collected.settings)
    if collected.has_images and (guides := second_reading.guides_for(collected, result, evidence)):
        again = gather(inputs, settings, given, progress, guides, by_arm)
        second = calibrate_cell(again.cameras, again.settings)
        if second_reading.is_no_worse(second[0], result):
            collected, (result, evidence) = again, second
    own = zip(result.cameras or [result], collected.camera_warnings, strict=True)
    cameras = tuple(camera.warned(*warnings, first=True) for camera, warnings in own)
    return replace(result.warned(*collected.warnings, first=True), cameras=cameras if result.cameras else ()), evidence


def collect(input: PathLike, settings: Settings) -> tuple[list[Keyframe], Rig, list[str]]:
    """The first camera's keyframes and rig, and warnings."""
    collected = gather(input, settings)
    return collected.keyframes, collected.rig, [each.text for each in collected.warnings]


def _as_setting(name: str, value: Any) -> Any:
    """A keyword's value as the flag would give it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name in ('other_camera', 'episodes') and isinstance(value, (list, tuple, range, int)):
        return ','.join(map(str, [value] if isinstance(value, int) else value))
    return repr(float(value)) if name == 'video_start' and isinstance(value, (int, float)) else value
