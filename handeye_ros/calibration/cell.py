"""Every camera of a cell in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from handeye_ros.analysis.conclude import failed
from handeye_ros.calibration.calibrator import Calibrator, calibrate_keyframes
from handeye_ros.model.records import CameraViews, Evidence, Reconstruction
from handeye_ros.model.result import Result
from handeye_ros.settings import Settings


def calibrate_cell(
    cameras: Sequence[CameraViews], settings: Settings, reconstruction: Reconstruction | None = None
) -> tuple[Result, list[Evidence | None]]:
    """The first camera's result, with every camera's in `cameras` if there are several, and what each rests on.

    `reconstruction` is the first camera's, if the SfM stage has already made it.
    """
    answers: list[tuple[Result, Evidence | None]] = []
    for camera in cameras:
        own = replace(settings, mount=camera.mount)
        if camera.problem:
            answers.append((failed(camera.problem, own, camera.rig), None))
        elif reconstruction and not answers:
            answers.append(Calibrator(own).calibrate(camera.keyframes, reconstruction, camera.rig))
        else:
            answers.append(calibrate_keyframes(camera.keyframes, camera.rig, own))
    results = tuple(result for result, _ in answers)
    first = replace(results[0], robot_description=cameras[0].rig.robot_description)
    return replace(first, cameras=results if len(results) > 1 else ()), [evidence for _, evidence in answers]
