#!/usr/bin/env python3
"""The four nodes on live colour video at 1280x720 and 30 Hz: CPU, lost images, and the wait for `calibrate`.

benchmarks/live.py [--seconds 20] [--pause 0] [--unknown] [--camera-profile config/large_images.xml]

Run it on a quiet machine. The images are rendered beforehand, into 28 MB of memory a second.
"""

import argparse
import sys
import time
from pathlib import Path

from streaming import calibrate, cpu_seconds, joint_messages, rest, running, show, stream

#: Seconds for which the camera stands still after the motion.
STILL = 15


class Coloured:
    """The first images of a recording in three channels, over and over."""

    def __init__(self, simulator, count):
        self.images = [simulator.frame(index).image for index in range(count)]

    def __getitem__(self, index):
        import cv2

        return cv2.cvtColor(self.images[index % len(self.images)], cv2.COLOR_GRAY2BGR)


def cores(cell, arm, indices, others=()):
    """The cores that each node uses while these images are sent, and how many were sent."""
    before, began = {name: cpu_seconds(process) for name, process in cell.processes.items()}, time.monotonic()
    sent = stream(arm, indices, others)
    elapsed = time.monotonic() - began
    return {name: (cpu_seconds(cell.processes[name]) - used) / elapsed for name, used in before.items()}, sent


def in_words(used):
    return f'{sum(used.values()):.2f} = ' + ' + '.join(f'{share:.2f}' for share in used.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--seconds', type=float, default=20.0)
    parser.add_argument('--pause', type=float, default=0.0, help='seconds for which the arm rests before the call')
    parser.add_argument('--unknown', action='store_true', help='no intrinsics, and joint zeros 1.5 deg off')
    parser.add_argument('--camera-profile', type=Path, help="a Fast DDS profile for the camera's process")
    args = parser.parse_args()
    seconds, allowed = args.seconds, 3 if args.unknown else 1
    from handeye_ros.simulation.scenario import Scenario
    from handeye_ros.simulation.simulator import Simulator

    print('Cores are of the tracker + pose collector + SfM + calibrator.', flush=True)
    knobs = {'intrinsics': 'none', 'urdf': 'six_joints', 'joint_offset': 1.5} if args.unknown else {}
    simulator = Simulator(Scenario(width=1280, height=720, duration=seconds, readout=0.03, **knobs))
    images = Coloured(simulator, len(simulator.stamps))
    with running(simulator, args.camera_profile) as (cell, arm):
        arm.images = images
        used, sent = cores(cell, arm, range(len(simulator.stamps)), joint_messages(cell, simulator))
        sent += rest(arm, args.pause)
        wait, mm, deg = calibrate(cell, simulator)
        time.sleep(4)  # DDS takes three seconds to repair the end of a stream
        received = arm.received()
        cell.wait(lambda: cell.count('tracker', 'received') == received)
        dropped = cell.count('tracker', 'dropped')
    met = [
        show('Cores while the arm moves', in_words(used), '1', sum(used.values()) <= 1),
        show('Cores of the tracker', f'{used["/handeye/tracker"]:.2f}', '0.5', used['/handeye/tracker'] <= 0.5),
        show(
            'Images sent, lost in DDS, dropped',
            f'{sent}, {sent - received}, {dropped}',
            'none lost',
            received - dropped == sent,
        ),
        show(f'calibrate answers, after {seconds:g} s of motion, in', f'{wait:.2f} s', f'{allowed} s', wait <= allowed),
    ]
    show('Error against the truth', f'{mm:.2f} mm, {deg:.3f} deg')

    simulator = Simulator(Scenario(width=1280, height=720, duration=STILL + 3, motion='still'))
    with running(simulator, args.camera_profile) as (cell, arm):
        arm.images = Coloured(simulator, 30)
        # With no CameraInfo, a tracker only receives.
        cell.launch(only=('tracker',), namespace='/idle', camera_info_topic='/none')
        cell.wait(lambda: arm.player.images.get_subscription_count() == 2)
        stream(arm, range(90))
        used, _ = cores(cell, arm, range(90, len(simulator.stamps)))
    receiving = used.pop('/idle/tracker')
    show('Cores with a still camera', in_words(used))
    show('Cores of a tracker that only receives', f'{receiving:.2f}')
    return 0 if all(met) else 1


if __name__ == '__main__':
    sys.exit(main())
