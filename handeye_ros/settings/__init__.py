"""Every setting, declared once. This package imports nothing heavy, so that `handeye --help` is quick."""

from dataclasses import dataclass, fields

from handeye_ros.settings.collection import CollectionSettings
from handeye_ros.settings.declare import check
from handeye_ros.settings.guidance import GuidanceSettings
from handeye_ros.settings.refinement import RefinementSettings
from handeye_ros.settings.rig import RigSettings
from handeye_ros.settings.solving import SolvingSettings
from handeye_ros.settings.source import CameraFileSettings, SourceSettings


@dataclass(frozen=True)
class Settings(
    CameraFileSettings,
    SourceSettings,
    GuidanceSettings,
    RefinementSettings,
    SolvingSettings,
    CollectionSettings,
    RigSettings,
):
    """All the groups as one flat record. Give values by keyword; they are checked here."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            check(declared, getattr(self, declared.name))
        self.check_supplied()
