#!/usr/bin/env python3
"""Half an hour of 640x480 video at 30 Hz through the four nodes: does memory level off, and is `calibrate` still quick?

benchmarks/soak.py [--minutes 30]

Every image is rendered afresh and the motion does not repeat, so keyframes keep coming and are thinned.
On a busy machine the camera waits for the tracker and then catches up, so that the nodes always get the same video.
"""

import argparse
import statistics
import sys
import time

from streaming import calibrate, megabytes, running, show

#: Seconds between readings of memory, and how many of them make one figure.
READING, READINGS = 5, 12


class Rendered:
    """The simulator's images, made when they are asked for."""

    def __init__(self, simulator):
        self.simulator = simulator

    def __getitem__(self, index):
        return self.simulator.frame(index).image


def stream(arm, indices, began):
    """Send these images no earlier than their time, and wait for the tracker once a second."""
    for index in indices:
        time.sleep(max(began + arm.simulator.times[index] - time.monotonic(), 0))
        arm.send(index)
        if index % round(arm.simulator.scenario.rate) == 0:
            arm.received()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--minutes', type=int, default=30)
    minutes = parser.parse_args().minutes
    from handeye_ros.simulation.scenario import Scenario
    from handeye_ros.simulation.simulator import Simulator

    simulator = Simulator(Scenario(duration=60 * minutes))
    step, memory = round(READING * simulator.scenario.rate), []
    with running(simulator) as (cell, arm):
        arm.images, began = Rendered(simulator), time.monotonic()
        for first in range(0, len(simulator.stamps), step):
            stream(arm, range(first, first + step), began)
            memory.append({name: megabytes(process) for name, process in cell.processes.items()})
            if len(memory) % READINGS == 0:
                sizes = ', '.join(f'{size:.0f}' for size in memory[-1].values())
                print(
                    f'{len(memory) // READINGS} min: {sizes} MB, {cell.count("sfm", "keyframes")} keyframes', flush=True
                )
        show('Minutes that the stream took', f'{(time.monotonic() - began) / 60:.1f}')
        seconds, mm, deg = calibrate(cell, simulator)
        cell.run(cell.node.sleep, 2.0)  # for fresh diagnostics
        counts = [cell.count('tracker', 'received'), cell.count('tracker', 'dropped')]
        show('Images sent, received, dropped', f'{len(simulator.stamps)}, {counts[0]}, {counts[1]}')
        show(
            'Keyframes accepted, kept', f'{cell.count("pose_collector", "accepted")}, {cell.count("sfm", "keyframes")}'
        )

    met = []
    for name in memory[0]:
        early, late = (
            statistics.median(reading[name] for reading in memory[:end][-READINGS:])
            for end in (len(memory) // 3, len(memory))
        )
        figure = f'{early:.0f} -> {late:.0f} MB, {late / early - 1:+.1%}'
        met.append(show(f'{name}, minute {minutes / 3:.3g} to {minutes}', figure, '10 %', abs(late / early - 1) <= 0.1))
    met.append(show('calibrate answers in', f'{seconds:.1f} s', '10 s', seconds <= 10))
    show('Error against the truth', f'{mm:.2f} mm, {deg:.3f} deg')
    return 0 if all(met) else 1


if __name__ == '__main__':
    sys.exit(main())
