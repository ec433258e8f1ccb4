"""`handeye verify RESULT INPUT`: does an existing calibration still fit?"""

from __future__ import annotations

import argparse
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from handeye_ros.cli.common import add_settings, given_settings, warn
from handeye_ros.cli.progress import progress_bar
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.settings import Settings
from handeye_ros.settings.rig import RigSettings
from handeye_ros.settings.source import SourceSettings

if TYPE_CHECKING:
    from handeye_ros.calibration.verify import Verification
    from handeye_ros.model.records import CameraViews
    from handeye_ros.model.result import Result

EXIT_STATUS = {'fits': 0, 'moved': 1, 'cannot tell': 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = (
        "The mount and the frames default to RESULT's. "
        'Exit status: 0 fits, 1 moved (or a bad RESULT or path), 3 cannot tell.'
    )
    parser.add_argument('result', metavar='RESULT', help='A result.json, its folder, or a .calib of easy_handeye2.')
    parser.add_argument('input', metavar='INPUT', help='A few seconds of new motion, in any form that calibrate takes.')
    parser.add_argument('--json', action='store_true', help='Print the answer as JSON, alone, on standard output.')
    add_settings(parser, 'tolerance_mm', 'tolerance_deg', 'board', RigSettings, SourceSettings)


def settings_for(stored: Result, args: argparse.Namespace) -> Settings:
    """The user's flags, over the mount and the frames that a stored result was made with."""
    frames: dict[str, Any] = {
        key: str(stored.extra[key]) for key in ('base_frame', 'effector_frame') if stored.extra.get(key)
    }
    frames['effector_frame' if stored.mount == 'eye_in_hand' else 'base_frame'] = stored.parent_frame
    return Settings(**{'mount': stored.mount, **frames, **given_settings(args)})


def run(args: argparse.Namespace) -> int:
    """Compare, and answer in one sentence."""
    verification = _verify(args)
    print(json.dumps(_as_dict(verification), indent=2) if args.json else verification.message)
    return EXIT_STATUS[verification.outcome]


def _verify(args: argparse.Namespace) -> Verification:
    from handeye_ros.calibration.verify import Verification, require_transform, verify_cell
    from handeye_ros.formats.stored.results import read_result
    from handeye_ros.offline import gathering

    stored = read_result(args.result)
    require_transform(stored)
    settings = settings_for(stored, args)
    try:
        with progress_bar() as progress:
            collected = gathering.gather(args.input, settings, given_settings(args), progress)
    except HandEyeError as error:
        if not os.path.exists(os.path.expanduser(args.input)):
            raise
        # A still arm or dark images must not end with the exit status that means "moved".
        return Verification('cannot tell', f'This recording cannot tell. {error}')
    for warning in collected.warnings:
        warn(warning)
    # A flag that names the parent frame says that the recording has another name for it.
    stored = _as_recorded(stored, collected.cameras, settings)
    return verify_cell(stored, collected.cameras, collected.settings)


def _as_recorded(stored: Result, cameras: Sequence[CameraViews], settings: Settings) -> Result:
    """The stored result with the cameras that the input has, in its order: by their frames, else by their places."""
    held = stored.each_camera
    by_frame = {each.child_frame: each for each in held}
    placed = zip(cameras, held, strict=False)
    chosen = [by_frame.get(camera.rig.camera_frame, each) for camera, each in placed]
    if len(cameras) > len(chosen):
        cause = f'The input has {len(cameras)} cameras and the calibration {len(chosen)}'
        raise HandEyeError(Input.INPUTS_UNPAIRED(cause, 'give only those that it holds'))
    if absent := [each.child_frame for each in held if each not in chosen]:
        warn(Input.PART_LEFT_OUT(f'{", ".join(absent)} is not checked', 'add it with --other-camera'))
    parents = {'eye_in_hand': settings.effector_frame, 'eye_to_hand': settings.base_frame}
    chosen = [replace(each, parent_frame=parents[each.mount], cameras=()) for each in chosen]
    return replace(chosen[0], cameras=tuple(chosen) if len(chosen) > 1 else ())


def _as_dict(verification: Verification) -> dict[str, Any]:
    shift, covariance = verification.shift, verification.covariance
    return {
        'format': 1,
        'status': verification.outcome,
        'message': verification.message,
        'shift': None if shift is None else {'translation': shift[:3].tolist(), 'rotation': shift[3:].tolist()},
        'covariance': None if covariance is None else covariance.ravel().tolist(),
    }
