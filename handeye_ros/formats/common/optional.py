"""Packages that only some readers need, and that apt does not supply."""

from __future__ import annotations

import contextlib
import importlib
import io
import sys
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input

ZSTD_MAGIC = b'\x28\xb5\x2f\xfd'


def import_optional(module: str, purpose: str, packages: str) -> Any:
    """The module, or why it cannot be had, with a command that installs these pip packages into this very Python."""
    if sys.modules.get(module):
        return sys.modules[module]
    name = module.partition('.')[0]
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # NumPy prints a page on a package built for another NumPy
            return importlib.import_module(module)
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and f'{module}.'.startswith(f'{error.name}.')
        cause = '' if absent else f', which is installed but fails to load ({" ".join(str(error).split()):.200})'
    # From 23.04, Ubuntu's pip refuses the system's Python without this variable. Older ones ignore it.
    system = sys.prefix == sys.base_prefix
    command = f'{"PIP_BREAK_SYSTEM_PACKAGES=1 " * system}{sys.executable} -m pip install{" --user" * system}'
    # ROS's own modules are built for its NumPy, which must stay.
    remedy = f'run `{command}{" --upgrade" * (not absent)} {packages} numpy=={np.__version__}`'
    raise HandEyeError(Input.PACKAGE_MISSING(f'{purpose} needs the Python package {name}{cause}', remedy, package=name))


def zstd() -> Any:
    """The zstd module: Python's own from 3.14, and before that its backport, which rosbags also brings."""
    module = 'compression.zstd' if sys.version_info >= (3, 14) else 'backports.zstd'
    return import_optional(module, 'Unpacking zstd', 'backports.zstd')
