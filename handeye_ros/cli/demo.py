"""`handeye demo`: calibrate a simulated arm, and compare the result with the truth."""

from __future__ import annotations

import argparse
import math
import sys
from dataclasses import replace
from functools import partial

from handeye_ros.cli.common import add_output_arguments, finish
from handeye_ros.cli.simulate import add_knobs, knobs_from
from handeye_ros.settings import Settings
from handeye_ros.simulation.scenario import Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_knobs(parser, 'seed', 'mount', 'motion', 'duration')
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Run the four stages on simulated images and TF."""
    from tqdm import tqdm

    from handeye_ros.calibration.calibrator import calibrate_keyframes
    from handeye_ros.simulation.run import collect
    from handeye_ros.simulation.scoring import error_of
    from handeye_ros.simulation.simulator import Simulator

    scenario, settings = Scenario(**knobs_from(args)), Settings(mount=args.mount)
    talk = partial(print, file=sys.stderr if args.json else sys.stdout, flush=True)
    talk(f'Simulating {scenario.duration:g} s of an arm moving over a cluttered table, with no calibration target.\n')
    keyframes, rig = collect(
        scenario, settings, partial(tqdm, desc='Tracking', unit='image', disable=None, leave=False)
    )
    result, evidence = calibrate_keyframes(keyframes, rig, settings)
    if result.transform is None:
        return finish(result, evidence, args)
    metres, radians = error_of(result, Simulator(scenario).truth)
    result = replace(result, extra={**result.extra, 'true_error': {'translation': metres, 'rotation': radians}})
    status = finish(result, evidence, args)
    scope = ', in what the motion determines' if result.status == 'partial' else ''
    talk(f'\nError against the truth{scope}: {1000 * metres:.2f} mm and {math.degrees(radians):.3f} deg')
    return status
