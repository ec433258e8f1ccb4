"""Settings of every solver."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting


@dataclass(frozen=True)
class SolvingSettings:
    """The accuracy asked for, and what the user has measured."""

    tolerance_mm: float = setting(5.0, 'The translation error that is good enough, in mm.', within=(0.001, 1e5))
    tolerance_deg: float = setting(0.5, 'The rotation error that is good enough, in degrees.', within=(0.0001, 180.0))
