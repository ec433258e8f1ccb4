"""How large an input may be. docs/input_files.md shows this table, and each reader asks before it does the work."""

from __future__ import annotations

from enum import Enum

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input

MEGABYTE = 1 << 20
_UNITS = {'MB': MEGABYTE, 'megapixels': 10**6}


class Limit(Enum):
    """Declared as `NAME = what is limited, amount, unit, what to do about it`."""

    TABLE = 'A table, a log, or a NumPy or MATLAB file once unpacked', 256, 'MB', 'thin it out, and leave images out'
    ROWS = 'A table', 2_000_000, 'rows', 'thin it out'  # an hour at 500 Hz
    COLUMNS = 'A table', 256, 'columns', 'give a table with one pose a row'  # Odometry with both covariances has 90
    DOCUMENT = 'A YAML, JSON or XML file', 32, 'MB', 'thin it out, or save it as a table'  # 10,000 samples take 5
    LEVELS = 'A YAML, JSON or XML file', 32, 'levels', 'check that it is the right file'
    VALUES = 'A YAML or JSON file, with its aliases expanded', 4_000_000, 'values', 'thin it out, or save it as a table'
    URDF = 'A URDF', 16, 'MB', 'check that it is the right file'  # a humanoid with its plugins takes under one
    JOINTS = 'A URDF', 1000, 'joints', 'give the URDF of the one arm'  # a humanoid with two hands has 150
    FILE = 'An image file, or any other that is read whole', 512, 'MB', 'check that it is the right file'
    PIXELS = 'An image, also live', 50, 'megapixels', 'use smaller images'  # an 8K frame has 33
    MESSAGE = "A bag's message or chunk; a larger one counts as damage", 1024, 'MB', 'record it again'
    RECORD = "A session's keyframe", 64, 'MB', 'collect it again'  # with all its descriptors it takes about one

    def __init__(self, what: str, amount: int, unit: str, remedy: str) -> None:
        self.what, self.remedy, self.stated = what, remedy, f'{amount:,} {unit}'
        self.most = amount * _UNITS.get(unit, 1)

    def require(self, amount: int, source: object) -> None:
        """Refuse more than this many bytes, pixels or pieces."""
        if amount > self.most:
            cause = f'{source} is past the limit of {self.stated}'
            raise HandEyeError(Input.PAST_LIMIT(cause, self.remedy, limit=self.most))
