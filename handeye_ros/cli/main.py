"""The `handeye` command. Only the chosen subcommand is imported, and nothing heavy before it runs."""

from __future__ import annotations

import argparse
import contextlib
import errno
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from handeye_ros.cli.common import refuse
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.process import collect_garbage_rarely, reuse_freed_memory

COMMANDS = {
    'calibrate': 'calibrate from a bag, a saved session, a video, a folder of images or a data set',
    'solve': "calibrate from the robot's and the camera's poses alone",
    'verify': 'test whether an existing calibration still fits',
    'live': 'have the running nodes calibrate or verify, and wait for their answer',
    'inspect': 'tell what a recording holds, and what would stop a calibration',
    'export': 'write a result as a URDF joint, a launch file, or for another tool',
    'plan': 'write a sequence of poses that calibrates well',
    'simulate': 'write a bag with a known answer',
    'demo': 'calibrate a simulated arm, with no ROS and no data',
}
_THREAD_VARIABLES = ('OPENBLAS_NUM_THREADS', 'OMP_NUM_THREADS', 'MKL_NUM_THREADS')
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def limit_blas_threads() -> None:
    """One BLAS thread, unless the user chose: our matrices are small, and idle threads spin on the other cores.

    It has an effect only before NumPy is imported.
    """
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, '1'))


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with every subcommand listed and the arguments of this one."""
    parser = argparse.ArgumentParser(
        prog='handeye',
        description='Hand-eye calibration that needs no calibration target.',
        epilog='Exit status: 0 full, 3 partial, 1 failed or bad input, 2 usage. See handeye COMMAND --help.',
    )
    subparsers = parser.add_subparsers(dest='command', metavar='COMMAND', required=True)
    for name, purpose in COMMANDS.items():
        description = f'{purpose[0].upper()}{purpose[1:]}.'
        subparser = subparsers.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        if name == command:
            import_module(f'handeye_ros.cli.{name}').add_arguments(subparser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return its exit status."""
    limit_blas_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors='backslashreplace')  # a frame's or a file's name may be in any encoding
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        try:
            return _run(build_parser(arguments[0] if arguments else None).parse_args(arguments))
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        print('Interrupted.', file=sys.stderr)
        return _INTERRUPTED
    except OSError as error:  # the commands report their own files, which leaves standard output
        if error.filename or error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        if error.errno == errno.EPIPE:
            return _PIPE_CLOSED
        finding = Input.FILE_UNWRITABLE(f'Standard output cannot be written ({error.strerror})', 'free some disk space')
        with contextlib.suppress(OSError):
            os.write(2, f'{finding.text}\n'.encode())
        os.dup2(sys.stdout.fileno(), 2)
        return 1


def _run(args: argparse.Namespace) -> int:
    reuse_freed_memory()
    collect_garbage_rarely()
    try:
        return int(import_module(f'handeye_ros.cli.{args.command}').run(args))
    except HandEyeError as error:
        return refuse(error.finding, args)
    except PermissionError as error:
        return refuse(Input.FILE_UNREADABLE(f'{error.filename} may not be opened', 'check its permissions'), args)
