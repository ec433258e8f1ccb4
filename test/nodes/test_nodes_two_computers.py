"""The tracker on the robot and the rest elsewhere: two network namespaces and a cable, with no shared disk."""

import os
import shutil
import subprocess

import numpy as np
from cell import SOLVER, connected, error, rendered

from handeye_ros.geometry import rigid
from handeye_ros.simulation.camera import ROOT_FROM_OPTICAL

ROBOT, LAPTOP = '10.77.0.1', '10.77.0.2'


def test_the_tracker_and_the_rest_on_two_computers(cell, require):
    require(cell.has_own_network and shutil.which('ip'), 'network namespaces take root and iproute2')
    robot_disk, laptop_disk = cell.folder / 'robot_disk', cell.folder / 'laptop_disk'
    robot_disk.mkdir()
    laptop_disk.mkdir()
    # The laptop has its own network and shared memory, and an empty folder where the robot has its files.
    # It needs its own identity too, or Fast DDS would look for the robot on loopback.
    identity = cell.folder / 'machine-id'
    identity.write_text('0123456789abcdef' * 2 + '\n')
    script = f"""set -e
        mount -t tmpfs none /dev/shm
        mount -t tmpfs none {robot_disk}
        [ ! -e /etc/machine-id ] || mount --bind {identity} /etc/machine-id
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
        # This subnet is the cable alone: neither namespace has another way out.
        os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE='SUBNET', ROS_LOCALHOST_ONLY='0')

        os.environ['ROS_HOME'] = str(laptop_disk)
        cell.launch(tracker=False, prefix=inside)
        os.environ['ROS_HOME'] = str(robot_disk)
        cell.launch(solver=False)
        arm = connected(cell, *rendered(seed=1, duration=10.0))
        arm.play()
        edge, _ = cell.calibrate()

        networks = {name: os.readlink(f'/proc/{process.pid}/ns/net') for name, process in cell.processes.items()}
        assert networks['/handeye/tracker'] not in {networks[f'/handeye/{node}'] for node in SOLVER}
        assert np.less(error(edge, arm.simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL)), (2.0, 0.15)).all()
        assert (laptop_disk / 'handeye' / 'default' / 'result.json').is_file()
        assert not (robot_disk / 'handeye').exists()
