"""`handeye calibrate INPUT [INPUT ...]`."""

from __future__ import annotations

import argparse

from handeye_ros.cli.common import (
    add_output_arguments,
    add_settings,
    finish,
    given_settings,
    quick_imports,
    settings_from,
)
from handeye_ros.cli.progress import progress_bar
from handeye_ros.settings.collection import CollectionSettings
from handeye_ros.settings.refinement import RefinementSettings
from handeye_ros.settings.rig import RigSettings
from handeye_ros.settings.solving import SolvingSettings
from handeye_ros.settings.source import SourceSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The input, and the settings of every stage."""
    parser.add_argument(
        'input',
        metavar='INPUT',
        nargs='+',
        help='A bag, a saved session, a video, a LeRobot data set, or a folder of images/ and poses.csv. '
        'Several are recordings of one rig, oldest first.',
    )
    add_output_arguments(parser)
    add_settings(parser, RigSettings, SourceSettings, CollectionSettings, SolvingSettings, RefinementSettings)


def run(args: argparse.Namespace) -> int:
    """Calibrate, and hand over the result."""
    settings = settings_from(args)
    with progress_bar() as progress:
        with quick_imports():
            from handeye_ros.offline import calibrating
        result, evidence = calibrating.run(args.input, settings, given_settings(args), progress)
    return finish(result, evidence, args, [settings.urdf, *args.input])
