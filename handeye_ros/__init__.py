"""Hand-eye calibration that needs no calibration target.

The names in `__all__` are the whole public Python interface. Each is imported on first use, so that
importing the package, and with it `handeye --help`, does not wait for NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from handeye_ros.errors import HandEyeError
    from handeye_ros.formats.stored.results import read_result, to_dict
    from handeye_ros.model.result import Result
    from handeye_ros.offline.calibrating import calibrate
    from handeye_ros.offline.solving import solve

__all__ = ['HandEyeError', 'Result', 'calibrate', 'read_result', 'solve', 'to_dict']

_HOMES = {
    'HandEyeError': 'errors',
    'Result': 'model.result',
    'calibrate': 'offline.calibrating',
    'read_result': 'formats.stored.results',
    'solve': 'offline.solving',
    'to_dict': 'formats.stored.results',
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(import_module(f'{__name__}.{_HOMES[name]}'), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
