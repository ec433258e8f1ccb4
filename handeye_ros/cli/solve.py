"""`handeye solve`: calibrate from a robot's poses and a camera's."""

from __future__ import annotations

import argparse
import math
from typing import Any

from handeye_ros.cli import common
from handeye_ros.settings.solving import METHODS, SolvingSettings
from handeye_ros.settings.source import CameraFileSettings, PoseFileSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        'robot',
        metavar='ROBOT',
        help="The effector's poses in the base, joints with --urdf, or a file with both sides.",
    )
    parser.add_argument('camera', metavar='CAMERA', nargs='?', help="The camera's poses in its own world.")
    parser.add_argument('--metric', action='store_true', help="The camera's positions have a known scale.")
    parser.add_argument(
        '--target-in-camera',
        action='store_true',
        help="CAMERA holds the target's pose in the camera, as solvePnP gives it.",
    )
    names = '; '.join(f'{method}: {name}' for method, name in METHODS.items())
    parser.add_argument('--method', type=str.lower, choices=METHODS, default='best', help=f'{names}. Default: best.')
    parser.add_argument('--compare', action='store_true', help='Show the answers of all the methods side by side.')
    common.add_settings(parser, 'mount', 'base_frame', 'effector_frame', 'camera_frame', 'estimate_time_offset')
    common.add_settings(parser, 'urdf', 'joints', 'kinematics')
    common.add_output_arguments(parser)
    common.add_settings(parser, SolvingSettings, PoseFileSettings, CameraFileSettings)


def run(args: argparse.Namespace) -> int:
    """Solve, print, and return the exit status."""
    from handeye_ros.offline.solving import solve

    options = {'metric': args.metric, 'method': args.method, 'compare': args.compare}
    options['target_in_camera'] = args.target_in_camera
    result = solve(args.robot, args.camera, **options, **common.given_settings(args))
    status = common.finish(result, None, args)
    if 'comparison' in result.extra and not args.json:
        print(f'\n{comparison_table(result.extra["comparison"])}')
    return status


def comparison_table(rows: list[dict[str, Any]]) -> str:
    """The methods side by side, in millimetres and degrees."""
    lines = [
        f'{"":32}{"position, mm":^27}{"RMS of AX - XB":>18}{"from the reference":>27}',
        f'{"method":32}' + ''.join(f'{title:>9}' for title in ('x', 'y', 'z', 'mm', 'deg', 'mm', '%', 'deg')),
    ]
    length = max(math.hypot(*rows[-1]['translation']), 1e-9)
    for row in rows:
        method, apart = row['method'], row['translation_from_reference']
        name = f'{method:5}{METHODS[method]}' if method in METHODS else 'reference: mean over subsets'
        position = ''.join(f'{1e3 * value:9.2f}' for value in (*row['translation'], row['translation_rms']))
        lines.append(
            f'{name:32}{position}{math.degrees(row["rotation_rms"]):9.3f}'
            f'{1e3 * apart:9.2f}{100.0 * apart / length:9.1f}{math.degrees(row["rotation_from_reference"]):9.3f}'
        )
    return '\n'.join(lines)
