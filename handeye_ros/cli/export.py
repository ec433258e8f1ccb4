"""`handeye export RESULT --format FORMAT`."""

from __future__ import annotations

import argparse
from pathlib import Path

_SUFFIXES = {'urdf': '.urdf', 'launch': '.launch.xml', 'easy_handeye2': '.calib', 'opencv': '.yaml'}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The result, the format, and where it goes."""
    parser.add_argument('result', metavar='RESULT', help='A result.json, its folder, or a .calib of easy_handeye2.')
    parser.add_argument(
        '--format',
        required=True,
        type=str.lower,
        choices=tuple(_SUFFIXES),
        help="A URDF joint, a launch file with a static transform, easy_handeye2's .calib, or OpenCV's YAML.",
    )
    parser.add_argument('--output', metavar='PATH', help='Write to this file or folder, not to standard output.')


def run(args: argparse.Namespace) -> int:
    """Print or write the export."""
    from handeye_ros.formats.common.files import keep_previous, write_atomic
    from handeye_ros.formats.stored.exports import export
    from handeye_ros.formats.stored.results import read_result

    result = read_result(args.result)
    if not args.output:
        print(export(result, args.format), end='')
        return 0
    path = Path(args.output).expanduser()
    if path.is_dir() or not path.suffix:
        path /= f'handeye{_SUFFIXES[args.format]}'
    text = export(result, args.format, name=path.stem)
    keep_previous(path)
    write_atomic(path, text.encode())
    print('Wrote', path)
    return 0
