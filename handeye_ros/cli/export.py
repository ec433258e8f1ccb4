"""`handeye export RESULT --format FORMAT`."""

from __future__ import annotations

import argparse
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input

if TYPE_CHECKING:
    from handeye_ros.model.result import Result

_FORMATS = ('urdf', 'launch', 'easy_handeye2', 'opencv', 'camera_info', 'robot')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The result, the format, and where it goes."""
    parser.add_argument('result', metavar='RESULT', help='A result.json, its folder, or a .calib of easy_handeye2.')
    parser.add_argument(
        '--format',
        required=True,
        type=str.lower,
        choices=_FORMATS,
        help="A URDF joint, a launch file with a static transform, easy_handeye2's .calib, OpenCV's YAML, "
        "the estimated lens as ROS's YAML, or your whole URDF with the corrections and the cameras.",
    )
    parser.add_argument('--output', metavar='PATH', help='Write to this file or folder, not to standard output.')
    parser.add_argument('--urdf', metavar='FILE', help='The URDF for robot. Default: the copy beside the result.')
    parser.add_argument(
        '--camera',
        metavar='FRAME',
        help='One camera, by its frame or its number from 1. Default: all, in one file or in a file each.',
    )


def run(args: argparse.Namespace) -> int:
    """Print or write the export."""
    from handeye_ros.formats.common.writing import write_keeping
    from handeye_ros.formats.robot.urdf import encode_urdf, read_urdf
    from handeye_ros.formats.stored import exports
    from handeye_ros.formats.stored.results import read_result

    result = read_result(args.result)
    if args.urdf:
        result = exports.on_urdf(result, read_urdf(args.urdf))
    if args.camera:
        result = _choose(result, args.camera)
    path = Path(args.output).expanduser() if args.output else None
    folder = path is not None and (path.is_dir() or not path.suffix)
    parts = {'handeye': result}
    if args.format not in exports.WHOLE_CELL and result.cameras:
        able = [camera for camera in result.each_camera if args.format in exports.available(camera)]
        parts = {re.sub(r'\W', '_', camera.child_frame): camera for camera in able[: None if folder else 1]} or parts
    texts = {}
    for name, part in parts.items():
        target = path / f'{name}{exports.SUFFIXES[args.format]}' if path and folder else path
        texts[target] = exports.export(part, args.format, name if folder or not path else path.stem)
    for note in _notes(result, list(parts.values()), args.format):
        print(note.text, file=sys.stderr)
    for target, text in texts.items():
        data = encode_urdf(text) if args.format == 'robot' else text.encode()
        if target:
            write_keeping(target, data)
            print('Wrote', target)
        elif args.format == 'robot' and hasattr(sys.stdout, 'buffer'):
            sys.stdout.buffer.write(data)
        else:
            print(text, end='')
    return 0


def _choose(result: Result, wanted: str) -> Result:
    """One camera's result, with what is known of the arm."""
    from handeye_ros.unknowns.registry import arm_values

    for number, camera in enumerate(result.each_camera, 1):
        if wanted.lstrip('/') in (camera.child_frame, str(number)):
            for key, value in (arm_values(camera) or arm_values(result)).items():
                camera = camera.with_value(key, value)
            return replace(camera, robot_description=result.robot_description)
    frames = ', '.join(camera.child_frame for camera in result.each_camera)
    raise HandEyeError(Input.NAME_UNKNOWN(f'The result has no camera {wanted}', f'choose one of {frames}'))


def _notes(result: Result, parts: list[Result], format: str) -> list[Finding]:
    """What the export leaves out."""
    from handeye_ros.unknowns.registry import arm_values

    done = {camera.child_frame for part in parts for camera in part.each_camera if camera.status == 'full'}
    notes = [
        Input.PART_LEFT_OUT(f'{camera.child_frame} is left out, since its result is {camera.status}')
        if camera.status != 'full'
        else Input.PART_LEFT_OUT(f'{camera.child_frame} is left out', f'export it with --camera {camera.child_frame}')
        for camera in result.each_camera
        if camera.child_frame not in done and (format != 'camera_info' or camera.intrinsics)
    ]
    if format not in ('robot', 'camera_info') and arm_values(result):
        notes.append(
            Input.PART_LEFT_OUT(
                'This mount belongs to the corrected arm', 'export that with --format robot, and use the two together'
            )
        )
    return notes
