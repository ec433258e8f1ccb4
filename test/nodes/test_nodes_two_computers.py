"""The tracker on the robot and the rest elsewhere: two network namespaces and a cable, with no shared disk."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
from cell import BRIEF, PATIENCE, SOLVER, Cell, connected, error, rendered

from handeye_ros.model import rigid
from handeye_ros.simulation.camera import ROOT_FROM_OPTICAL

ROBOT, LAPTOP = '10.77.0.1', '10.77.0.2'


def test_the_tracker_and_the_rest_on_two_computers(cell, require):
    require(cell.has_own_network and shutil.which('ip'), 'network namespaces take root and iproute2')
    # Fast DDS lists the network interfaces once in a process's life, so the robot's side needs a fresh one.
    run = subprocess.run([sys.executable, __file__, cell.folder], capture_output=True, text=True, timeout=5 * PATIENCE)
    assert run.returncode == 0, run.stderr


def calibrate_across_a_cable(cell):
    assert cell.has_own_network
    robot_disk, laptop_disk = cell.folder / 'robot_disk', cell.folder / 'laptop_disk'
    robot_disk.mkdir()
    laptop_disk.mkdir()
    # The laptop has its own network and shared memory, and an empty folder where the robot has its files.
    script = f"""set -e
        mount -t tmpfs none /dev/shm
        mount -t tmpfs none {robot_disk}
        echo up
        exec cat"""
    with subprocess.Popen(
        ['unshare', '--net', '--mount', 'sh', '-c', script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as laptop:
        assert laptop.stdout.readline() == b'up\n'
        inside = ['nsenter', '--target', str(laptop.pid), '--net', '--mount', f'--wd={os.getcwd()}']
        subprocess.run(f'ip link add robot type veth peer name laptop netns {laptop.pid}'.split(), check=True)
        for prefix, device, address in (([], 'robot', ROBOT), (inside, 'laptop', LAPTOP)):
            commands = f'link set lo up\naddress add {address}/30 dev {device}\nlink set {device} up\n'
            subprocess.run([*prefix, 'ip', '-batch', '-'], input=commands, text=True, check=True)
        # DDS ignores an interface that is not yet running when it starts, and the kernel may take a second.
        deadline = time.monotonic() + PATIENCE
        while not all(b'state UP' in subprocess.check_output([*prefix, 'ip', 'link']) for prefix in ([], inside)):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        # This subnet is the cable alone: neither namespace has another way out.
        os.environ['ROS_AUTOMATIC_DISCOVERY_RANGE'] = 'SUBNET'
        os.environ.pop('ROS_LOCALHOST_ONLY', None)

        os.environ['ROS_HOME'] = str(laptop_disk)
        cell.launch(tracker=False, prefix=inside)
        os.environ['ROS_HOME'] = str(robot_disk)
        cell.launch(solver=False)
        arm = connected(cell, *rendered(**BRIEF))
        arm.play()
        edge, _ = cell.calibrate()

        networks = {name: os.readlink(f'/proc/{process.pid}/ns/net') for name, process in cell.processes.items()}
        assert networks['/handeye/tracker'] not in {networks[f'/handeye/{node}'] for node in SOLVER}
        assert np.less(error(edge, arm.simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL)), (2.0, 0.15)).all()
        assert (laptop_disk / 'handeye' / 'default' / 'result.json').is_file()
        assert not (robot_disk / 'handeye').exists()


if __name__ == '__main__':
    with Cell(sys.argv[1]) as robot:
        calibrate_across_a_cable(robot)
