"""What scripts/demo runs: the four nodes and the simulator as separate processes, with no need of `ros2 launch`."""

from __future__ import annotations

import argparse
import os
import sys

from handeye_ros.cli.simulate import add_knobs
from handeye_ros.nodes import sandbox
from handeye_ros.simulation.simulator import IMAGE_TOPIC


def main() -> int:
    """Run the demo; the exit status is the simulator's."""
    parser = argparse.ArgumentParser(prog='scripts/demo', description='Calibrate a simulated arm through the nodes.')
    add_knobs(parser, 'seed', 'mount', 'motion', 'duration')
    knobs = vars(parser.parse_args())
    sandbox.isolate()
    os.environ.setdefault('RCUTILS_CONSOLE_OUTPUT_FORMAT', '[{name}] {message}')
    settings = {'name': 'demo', 'resume': False, 'image_topic': IMAGE_TOPIC, 'mount': knobs['mount']}
    print(f'Starting {", ".join(sandbox.STAGES)} and a simulated arm with no calibration target.', flush=True)
    processes = [sandbox.start(stage, settings) for stage in sandbox.STAGES]
    try:
        processes.append(sandbox.start('simulator', knobs))
        return processes[-1].wait()
    except KeyboardInterrupt:
        return 130
    finally:
        sandbox.stop(processes)


if __name__ == '__main__':
    sys.exit(main())
