"""What scripts/demo runs: the nodes, the page and the simulator as processes, with no need of `ros2 launch`."""

from __future__ import annotations

import argparse
import os
import socket
import sys

from handeye_ros.cli.simulate import DEMO_KNOBS, add_knobs
from handeye_ros.errors import HandEyeError
from handeye_ros.nodes.demo import sandbox
from handeye_ros.nodes.webapp import access
from handeye_ros.settings import Settings
from handeye_ros.settings.nodes import WebSettings
from handeye_ros.simulation.recording import settings_for
from handeye_ros.simulation.settings import SimulatorSettings
from handeye_ros.simulation.simulator import Simulator

#: The settings that describe the simulated cell to the nodes.
_CELL = ('image_topic', 'mount', 'base_frame', 'effector_frame', 'other_camera')

#: Seconds for which the arm moves with --stay.
_LONG_MOTION = 600.0


def main() -> int:
    """Run the demo; the exit status is the simulator's."""
    parser = argparse.ArgumentParser(prog='scripts/demo', description='Calibrate a simulated arm through the nodes.')
    add_knobs(parser, *DEMO_KNOBS)
    text = f'Leave the page open to try until Ctrl-C. The default duration is then {_LONG_MOTION:g}.'
    parser.add_argument('--stay', action='store_true', help=text)
    if parser.parse_args().stay:
        parser.set_defaults(duration=_LONG_MOTION)
    knobs = vars(parser.parse_args())
    stay = knobs.pop('stay')
    listener = _listen()  # on this computer's loopback, which the nodes are about to leave
    try:
        cell = settings_for(Simulator(SimulatorSettings(**knobs).scenario()), Settings(mount=knobs['mount']))
    except HandEyeError as error:
        print(error, file=sys.stderr)
        return 1
    sandbox.isolate()
    os.environ.setdefault('RCUTILS_CONSOLE_OUTPUT_FORMAT', '[{name}] {message}')
    settings = {'name': 'demo', 'resume': False, **{name: getattr(cell, name) for name in _CELL}}
    print(f'Starting {", ".join(sandbox.STAGES)} and a simulated arm with no calibration target.', flush=True)
    processes = [sandbox.start(stage, settings) for stage in sandbox.STAGES]
    try:
        environment = os.environ | {access.SOCKET_VARIABLE: str(listener.fileno())}
        processes.append(page := sandbox.start('web', {}, env=environment, pass_fds=[listener.fileno()]))
        listener.close()
        processes.append(simulator := sandbox.start('simulator', knobs))
        status = simulator.wait()
        if stay:
            print('The arm has stopped. The page stays open until Ctrl-C.', flush=True)
            page.wait()
        return status
    except KeyboardInterrupt:
        return 0 if stay else 130
    finally:
        sandbox.stop(processes)


def _listen() -> socket.socket:
    """On the page's usual port, or on any if a real calibration has that."""
    try:
        return access.listen(WebSettings.web_host, WebSettings.web_port)
    except HandEyeError:
        return access.listen(WebSettings.web_host, 0)


if __name__ == '__main__':
    sys.exit(main())
