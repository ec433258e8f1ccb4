"""Settings of every solver."""

import math
import re
from dataclasses import dataclass

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.settings.declare import setting

#: What `handeye solve --method` offers: our estimator, and the five that the paper compares.
METHODS = {
    'best': 'robust maximum likelihood',
    'm1': 'Tsai-Lenz',
    'm2': 'Daniilidis',
    'm3': 'Horaud-Dornaika',
    'm4': 'linear, known scale',
    'm5': 'linear, unknown scale',
}
#: No camera is further than this many metres from its mount.
_FARTHEST = 100.0


@dataclass(frozen=True)
class SolvingSettings:
    """The accuracy asked for, and what the user has measured."""

    tolerance_mm: float = setting(5.0, 'The translation error that is good enough, in mm.', within=(0.001, 1e5))
    tolerance_deg: float = setting(0.5, 'The rotation error that is good enough, in degrees.', within=(0.0001, 180.0))
    known_position_mm: str = setting(
        '', "Measured coordinates of the camera in the parent frame, in mm, such as 'z=120'. They fill what is open."
    )
    known_distance_mm: float = setting(
        0.0, "The measured distance from the parent frame's origin to the camera, in mm. 0: none.", within=(0, 1e5)
    )
    nominal_mount: str = setting(
        '',
        "The optical frame in the parent frame as designed, 'x y z roll pitch yaw' or 'x y z qx qy qz qw' "
        'in metres and radians. It fills what is still open.',
    )
    known_sigma_mm: float = setting(2.0, 'The standard deviation of the lengths supplied, in mm.', within=(0.001, 1e4))

    def known_coordinates(self) -> dict[int, float]:
        """`known_position_mm` as metres by axis number."""
        text = re.sub(r'\s*=\s*', '=', self.known_position_mm.lower())
        entries = [entry.partition('=') for entry in _words(text)]
        known = {'xyz'.index(axis): _number(value) / 1e3 for axis, _, value in entries if axis in ('x', 'y', 'z')}
        if len(known) != len(entries) or not all(abs(value) <= _FARTHEST for value in known.values()):
            cause = f'known_position_mm is {self.known_position_mm!r}'
            raise HandEyeError(Input.BAD_SETTING(cause, "give mm by axis, as 'z=120' or 'x=5, y=-40'"))
        return known

    def nominal_numbers(self) -> list[float]:
        """The six or seven numbers of `nominal_mount`, or none."""
        numbers = [_number(word) for word in _words(self.nominal_mount)]
        turn = numbers[3:]
        radians = len(turn) == 3 and all(abs(angle) <= 2.0 * math.pi + 0.01 for angle in turn)
        unit = len(turn) == 4 and abs(math.hypot(*turn) - 1.0) < 0.05
        if numbers and not ((radians or unit) and all(abs(value) <= _FARTHEST for value in numbers[:3])):
            remedy = "give 'x y z roll pitch yaw' in metres and radians, or 'x y z qx qy qz qw' with a unit quaternion"
            raise HandEyeError(Input.BAD_SETTING(f'nominal_mount is {self.nominal_mount!r}', remedy))
        return numbers

    def check_supplied(self) -> None:
        """Refuse supplied values that cannot be read, before any work is done."""
        self.known_coordinates()
        self.nominal_numbers()


def _words(text: str) -> list[str]:
    return re.findall(r'[^\s,;]+', text)


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan
