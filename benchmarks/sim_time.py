#!/usr/bin/env python3
"""What a simulator's /clock at 1 kHz costs each of the four nodes."""

import tempfile
import time

from streaming import cpu_seconds

RATE, SECONDS = 1000, 10


def main():
    from cell import Cell
    from rosgraph_msgs.msg import Clock

    from handeye_ros.nodes.ros import messages
    from handeye_ros.nodes.ros.subscriptions import qos

    with tempfile.TemporaryDirectory() as folder, Cell(folder) as cell:
        cell.launch(use_sim_time=True)
        clock = cell.node.create_publisher(Clock, '/clock', qos(10))
        cell.wait_until_connected()
        cell.wait(lambda: clock.get_subscription_count() == len(cell.processes))
        for rate in (1, RATE):
            before, began = {name: cpu_seconds(each) for name, each in cell.processes.items()}, time.monotonic()
            for tick in range(rate * SECONDS):
                clock.publish(Clock(clock=messages.header('', tick / rate).stamp))
                time.sleep(max(began + (tick + 1) / rate - time.monotonic(), 0))
            elapsed = time.monotonic() - began
            used = [
                f'{name} {(cpu_seconds(each) - before[name]) / elapsed:.3f}' for name, each in cell.processes.items()
            ]
            print(f'Cores with /clock at {rate * SECONDS / elapsed:.0f} Hz: {", ".join(used)}')


if __name__ == '__main__':
    main()
