"""Calibration from a bag, a saved session, a video or a folder of images, with no ROS."""

from __future__ import annotations

import difflib
import os
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from handeye_ros.calibration.calibrator import calibrate_keyframes
from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.inputs import open_recording
from handeye_ros.formats.stored.session import is_session, read_session
from handeye_ros.model.records import Evidence, Keyframe, Rig
from handeye_ros.model.result import Result
from handeye_ros.replay import Progress, Replay
from handeye_ros.report.output import save
from handeye_ros.settings import Settings


@dataclass(frozen=True, eq=False)
class Collected:
    """What an input gave, and the settings with the frames and the mount that were found in it."""

    keyframes: list[Keyframe]
    rig: Rig
    warnings: list[str]
    settings: Settings


def calibrate(input: PathLike, *, output: PathLike | None = None, **settings: Any) -> Result:
    """Calibrate from a bag, a saved session, a video or a folder of images.

    The keywords are the command's flags, with underscores: `calibrate('run1', effector_frame='flange')`.
    `output` is a folder for result.json and report.html. Input that cannot be used raises HandEyeError;
    otherwise look at the result's `status`. `handeye_ros.to_dict(result)` is the contents of result.json.
    """
    known = [field.name for field in fields(Settings)]
    for name in sorted(settings.keys() - known):
        nearest = difflib.get_close_matches(name, known, 1, 0.0)[0]
        raise HandEyeError(f'There is no setting {name}: the nearest is {nearest}.')
    values: dict[str, Any] = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in settings.items()
    }
    if isinstance(values.get('video_start'), (int, float)):
        values['video_start'] = repr(float(values['video_start']))
    result, evidence = run(input, Settings(**values), given=settings.keys())
    if output is not None:
        save(result, evidence, output)
    return result


def run(
    input: PathLike, settings: Settings, given: Collection[str] = (), progress: Progress | None = None
) -> tuple[Result, Evidence | None]:
    """Collect and solve. The arguments are those of `gather`."""
    settings.check_supplied()
    collected = gather(input, settings, given, progress)
    result, evidence = calibrate_keyframes(collected.keyframes, collected.rig, collected.settings)
    return replace(result, warnings=(*collected.warnings, *result.warnings)), evidence


def collect(input: PathLike, settings: Settings) -> tuple[list[Keyframe], Rig, list[str]]:
    """An input's keyframes, its rig, and warnings."""
    collected = gather(input, settings)
    return collected.keyframes, collected.rig, collected.warnings


def gather(
    input: PathLike, settings: Settings, given: Collection[str] = (), progress: Progress | None = None
) -> Collected:
    """Run an input through the tracker and the pose collector, or read what a session kept of that.

    The settings that differ from their defaults, and those named in `given`, are the user's choice.
    The others give way to what the input shows.
    """
    path = Path(input).expanduser()
    chosen = {*given, *(field.name for field in fields(settings) if getattr(settings, field.name) != field.default)}
    if is_session(path):
        return _from_session(path, settings, chosen)
    with closing(open_recording(path, settings, chosen)) as recording:
        recording.require_usable()
        replay = Replay(recording, progress)
        keyframes, rig = replay.run()
    return Collected(keyframes, rig, recording.warnings + replay.warnings, recording.settings)


def _from_session(path: Path, settings: Settings, chosen: Collection[str]) -> Collected:
    session = read_session(path)
    if not session.keyframes:
        raise HandEyeError(f'The session {path} has no keyframes: collect again, moving the arm.')
    found, rig = session.setup.over(settings), session.rig
    for name in ('base_frame', 'effector_frame', 'board', 'marker_frame'):
        if name in chosen and getattr(found, name) != getattr(settings, name):
            raise HandEyeError(
                f'The session {path} was collected with {name} {getattr(found, name)!r}, which cannot be changed '
                f'now: leave out --{name.replace("_", "-")}, or collect again.'
            )
    if 'mount' in chosen and settings.mount != found.mount:
        found = replace(found, mount=settings.mount)
        rig = replace(rig, parent_frame=found.parent_frame, parent_from_camera=None)
    return Collected(session.keyframes, rig, session.warnings, found)
