"""Packages that only some readers need, and that apt does not supply."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input


def import_optional(module: str, purpose: str, packages: str) -> Any:
    """The module, or one sentence with a command that installs these pip packages into this very Python."""
    try:
        return importlib.import_module(module)
    except ImportError:
        # From 23.04, Ubuntu's pip refuses the system's Python without this variable. Older ones ignore it.
        system = sys.prefix == sys.base_prefix
        command = f'{"PIP_BREAK_SYSTEM_PACKAGES=1 " * system}{sys.executable} -m pip install{" --user" * system}'
        raise HandEyeError(
            Input.PACKAGE_MISSING(
                f'{purpose} needs the Python package {module.partition(".")[0]}', f'run `{command} {packages}`'
            )
        ) from None
