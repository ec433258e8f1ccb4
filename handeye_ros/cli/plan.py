"""`handeye plan OUT`: write a sequence of poses for the user's own motion planner."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING

from handeye_ros.cli.common import add_settings, given_settings, settings_from, warn
from handeye_ros.cli.progress import progress_bar
from handeye_ros.cli.verify import settings_for
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.settings import Settings
from handeye_ros.settings.rig import RigSettings
from handeye_ros.settings.source import SourceSettings

if TYPE_CHECKING:
    from handeye_ros.guidance.layout import Layout
    from handeye_ros.model.result import Result
    from handeye_ros.model.rigid import Array

_MAX_COUNT = 200
_COLUMNS = ('x', 'y', 'z', 'qx', 'qy', 'qz', 'qw')
#: Metres from the base past which a start is taken to be in millimetres by mistake.
_MAX_DISTANCE = 50.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = 'The poses are of the effector in the base. They are not checked for reach or collisions.'
    parser.add_argument('out', metavar='OUT', help='The CSV file to write: x, y, z in metres, then qx, qy, qz, qw.')
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        '--input',
        help='A few seconds of motion, in any form that calibrate takes. It shows where the camera looks, '
        'and the plan is laid around its first pose.',
    )
    where.add_argument(
        '--start',
        nargs=7,
        type=float,
        metavar=tuple(name.upper() for name in _COLUMNS),
        help='The pose of the effector from which the scene is in view.',
    )
    parser.add_argument('--result', help='An earlier calibration, which says where the camera is.')
    parser.add_argument(
        '--distance-mm', type=float, metavar='MM', help='With --start: from the camera to the scene. Default: 500.'
    )
    parser.add_argument('--count', type=int, default=12, help='How many poses. Default: 12.')
    add_settings(parser, 'max_translation_mm', 'max_rotation_deg', 'board', RigSettings, SourceSettings)


def run(args: argparse.Namespace) -> int:
    """Plan, write the poses, and say what accuracy to expect of them."""
    import numpy as np

    from handeye_ros.calibration.verify import require_transform
    from handeye_ros.formats.common.writing import write_keeping
    from handeye_ros.formats.stored.results import read_result
    from handeye_ros.guidance.advisor import OPEN, describe
    from handeye_ros.guidance.planner import forecast_for, plan
    from handeye_ros.model import rigid

    if not 3 <= args.count <= _MAX_COUNT:
        raise HandEyeError(Input.BAD_SETTING(f'count is {args.count}', f'give a number from 3 to {_MAX_COUNT}'))
    stored = read_result(args.result) if args.result else None
    if stored is not None:
        require_transform(stored)
    settings = settings_from(args) if stored is None else settings_for(stored, args)
    layout, start, settings = (_from_start if args.input is None else _from_input)(args, settings, stored)
    poses = plan(layout, start, settings, args.count)
    sigma = np.sqrt(np.diag(forecast_for(layout, poses).error_bars.covariance))
    if (sigma > OPEN).any():
        cause = 'No poses within these limits determine the mount and keep the scene in view'
        raise HandEyeError(Input.PLAN_IMPOSSIBLE(cause, 'raise max_translation_mm and max_rotation_deg'))
    rows = np.hstack([poses[:, :3, 3], rigid.quaternion(poses)])
    lines = [','.join(_COLUMNS), *(','.join(f'{value:.9f}' for value in row) for row in rows)]
    write_keeping(args.out, '\n'.join([*lines, '']).encode())
    print(f'Wrote {len(poses)} poses of {settings.effector_frame} in {settings.base_frame} to {args.out}.')
    print(describe(sigma, layout))
    print('Check them for reach and collisions with your own motion planner, and pause for a second at each.')
    return 0


def _from_input(args: argparse.Namespace, settings: Settings, stored: Result | None) -> tuple[Layout, Array, Settings]:
    from dataclasses import replace

    from handeye_ros.calibration.verify import stored_mount
    from handeye_ros.guidance.advisor import layout_of, start_of
    from handeye_ros.offline import gathering

    with progress_bar() as progress:
        collected = gathering.gather(args.input, settings, given_settings(args), progress)
    rig = collected.rig
    if stored is not None:
        rig = replace(rig, parent_from_camera=stored_mount(stored, rig, collected.settings))
    layout = layout_of(collected.keyframes, collected.settings, rig)
    if layout.guessed:
        remedy = 'record a few seconds in which the arm moves and turns, or give --result'
        raise HandEyeError(Input.PLAN_IMPOSSIBLE('The recording does not show which way the camera looks', remedy))
    return layout, start_of(collected.keyframes), collected.settings


def _from_start(args: argparse.Namespace, settings: Settings, stored: Result | None) -> tuple[Layout, Array, Settings]:
    from handeye_ros.formats.stored.results import transform_from_dict
    from handeye_ros.guidance import layout

    xyz, xyzw = dict(zip('xyz', args.start[:3], strict=True)), dict(zip('xyzw', args.start[3:], strict=True))
    start = transform_from_dict({'translation': xyz, 'rotation': xyzw}, '--start')
    if math.hypot(*args.start[:3]) > _MAX_DISTANCE:
        raise HandEyeError(
            Input.BAD_SETTING(f'--start is more than {_MAX_DISTANCE:g} m from the base', 'give its position in metres')
        )
    if args.distance_mm is not None and not 10 <= args.distance_mm <= 1e5:
        raise HandEyeError(Input.BAD_SETTING(f'distance_mm is {args.distance_mm:g}', 'give a number from 10 to 100000'))
    eye_in_hand = settings.mount == 'eye_in_hand'
    if stored is not None and stored.transform is not None:
        mount = stored.transform
    elif eye_in_hand:
        mount = layout.ON_THE_EFFECTOR
        cause = f'The plan assumes that the camera looks along z of {settings.effector_frame}'
        warn(Input.FRAMES_IN_DOUBT(cause, 'if it does not, give --result or --input'))
    else:
        raise HandEyeError(
            Input.PLAN_IMPOSSIBLE('A plan for a fixed camera needs to know where that is', 'give --result or --input')
        )
    distance = None if args.distance_mm is None else args.distance_mm / 1000
    return layout.facing(start, mount, settings.mount, layout.USUAL_LENS, distance), start, settings
