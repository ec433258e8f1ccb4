"""`handeye demo`: calibrate a simulated arm, and compare the result with the truth."""

from __future__ import annotations

import argparse
import math
import sys
from dataclasses import replace
from functools import partial

from handeye_ros.cli.common import add_output_arguments, finish
from handeye_ros.cli.progress import progress_bar
from handeye_ros.cli.simulate import DEMO_KNOBS, add_knobs, knobs_from
from handeye_ros.settings import Settings
from handeye_ros.simulation.settings import SimulatorSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_knobs(parser, *DEMO_KNOBS)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Run the four stages on simulated images and TF."""
    from handeye_ros.calibration.cell import calibrate_cell
    from handeye_ros.simulation.run import collect_cell
    from handeye_ros.simulation.scoring import error_of
    from handeye_ros.simulation.simulator import Simulator

    scenario, settings = SimulatorSettings(**knobs_from(args)).scenario(), Settings(mount=args.mount)
    talk = partial(print, file=sys.stderr if args.json else sys.stdout, flush=True)
    talk(f'Simulating {scenario.duration:g} s of an arm moving over a cluttered table, with no calibration target.\n')
    with progress_bar() as progress:
        result, evidence = calibrate_cell(collect_cell(scenario, settings, progress), settings)
    scored, lines = [], []
    for own, camera in zip(result.each_camera, Simulator(scenario).cameras, strict=True):
        metres, radians = error_of(own, camera.truth)
        error = {} if own.transform is None else {'true_error': {'translation': metres, 'rotation': radians}}
        scored.append(replace(own, extra={**own.extra, **error}))
        scope = f', of {own.child_frame}' * bool(result.cameras)
        scope += ', in what the motion determines' * (own.status == 'partial')
        if error:
            lines.append(f'Error against the truth{scope}: {1000 * metres:.2f} mm and {math.degrees(radians):.3f} deg')
    result = replace(result, extra=scored[0].extra, cameras=tuple(scored) if result.cameras else ())
    status = finish(result, evidence, args)
    if lines:
        talk('', *lines, sep='\n')
    return status
