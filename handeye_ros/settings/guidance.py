"""Settings of the advice on how to move."""

from dataclasses import dataclass

from handeye_ros.settings.declare import setting


@dataclass(frozen=True)
class GuidanceSettings:
    """The limits of suggested motion."""

    max_translation_mm: float = setting(
        150.0, 'How far a suggested pose may be from the start, in mm.', within=(0, 1e4)
    )
    max_rotation_deg: float = setting(
        30.0, 'How far a suggested pose may turn from the start, in degrees.', within=(0, 180)
    )
    auto_calibrate: bool = setting(False, 'Calibrate without a service call once the motion is enough.')
