"""`handeye live calibrate|verify`: ask the running nodes, wait, and exit as the offline command would."""

from __future__ import annotations

import argparse
import json
import sys
from importlib import import_module
from typing import Any

from handeye_ros.cli.common import EXIT_STATUS, add_strict, finish
from handeye_ros.cli.verify import EXIT_STATUS as VERIFY_STATUS
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.findings.live import Live

#: What makes an offline `verify` unable to tell. Status 1 would be read as "moved".
_NO_EVIDENCE = (Live.NO_IMAGES.code, Live.ROBOT_SILENT.code, Live.NEW_VIEWS_LACK_POSES.code)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = "It refuses while the robot's TF or the video has stopped. Exit status: as the offline command's."
    parser.add_argument('action', choices=('calibrate', 'verify'), help='The service to call.')
    parser.add_argument(
        '--timeout', type=float, default=120.0, metavar='S', help='Seconds until the call is cancelled. Default: 120.'
    )
    parser.add_argument('--namespace', default='/handeye', help="The nodes' namespace. Default: /handeye.")
    parser.add_argument('--json', action='store_true', help='Print the answer as JSON, alone, on standard output.')
    add_strict(parser)
    parser.set_defaults(output=None)


def run(args: argparse.Namespace) -> int:
    """Call the service, and print what came of it."""
    if not args.timeout > 0:
        raise HandEyeError(Input.BAD_SETTING(f'--timeout is {args.timeout:g}', 'give a number of seconds above 0'))
    try:
        client = import_module('handeye_ros.nodes.calibrating.client')  # only this command needs ROS
    except ImportError as error:
        raise HandEyeError(
            Live.ROS_UNAVAILABLE(f'ROS 2 cannot be imported ({error})', 'source its setup.bash')
        ) from None
    failure, news = client.ask(args.action, args.namespace, args.timeout)
    return (_calibrated if args.action == 'calibrate' else _verified)(failure, news, args)


def _calibrated(failure: Finding | None, result: dict[str, Any] | None, args: argparse.Namespace) -> int:
    from handeye_ros.formats.stored.results import from_dict

    if result is None:
        raise HandEyeError(failure)
    status = finish(from_dict(result), None, args)
    if failure and result['status'] == 'full':  # but TF does not give it
        print(failure.text, file=sys.stderr)
        return EXIT_STATUS['failed']
    return status


def _verified(failure: Finding | None, verification: dict[str, Any] | None, args: argparse.Namespace) -> int:
    if verification is None:
        if failure is None or failure.code not in _NO_EVIDENCE:
            raise HandEyeError(failure)
        verification = {'outcome': 'cannot tell', 'message': failure.text}
    answer = {'format': 1, 'status': verification['outcome'], 'message': verification['message']}
    print(json.dumps(answer, indent=2) if args.json else answer['message'])
    return VERIFY_STATUS[verification['outcome']]
