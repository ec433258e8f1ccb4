"""Nodes as child processes, on a DDS network that cannot reach a real robot."""

from __future__ import annotations

import ctypes
import fcntl
import json
import os
import random
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

STAGES = ('tracker', 'pose_collector', 'sfm', 'calibrator')
_CLONE_NEWNET, _PR_SET_PDEATHSIG = 0x40000000, 1
_SIOCSIFFLAGS, _UP_LOOPBACK_RUNNING = 0x8914, 0x49
#: Domains above 101 use ports that Linux hands out to other programs, and people choose low ones.
_DOMAINS = range(43, 102)
#: Settings by which ROS would look for peers elsewhere. launch/isolate.launch.xml clears the same.
WAYS_OUT = (
    'ROS_STATIC_PEERS',
    'ROS_DISCOVERY_SERVER',
    'FASTRTPS_DEFAULT_PROFILES_FILE',
    'FASTDDS_DEFAULT_PROFILES_FILE',
    'CYCLONEDDS_URI',
    'ZENOH_SESSION_CONFIG_URI',
    'ZENOH_CONFIG_OVERRIDE',
)
_claims: list[int] = []  # the locked file of this process's domain


def isolate() -> bool:
    """Keep the DDS of this thread, and of the threads and processes it starts, on loopback in a domain of its own.

    Returns whether it also got a network namespace with nothing but loopback, which takes root.
    """
    for name in (*WAYS_OUT, 'ROS_LOCALHOST_ONLY'):
        os.environ.pop(name, None)
    if os.environ.get('RMW_IMPLEMENTATION') == 'rmw_zenoh_cpp':  # it needs the user's router, which may reach a robot
        del os.environ['RMW_IMPLEMENTATION']
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE='LOCALHOST', ROS_DOMAIN_ID=str(_claim_domain()))
    if os.environ.get('ROS_DISTRO') == 'humble':  # later releases warn that it is deprecated
        os.environ['ROS_LOCALHOST_ONLY'] = '1'
    if ctypes.CDLL(None).unshare(_CLONE_NEWNET) != 0:
        return False
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack('16sH22x', b'lo', _UP_LOOPBACK_RUNNING))
    return True


def _claim_domain() -> int:
    """A domain that no other sandbox has. Even in two network namespaces, one domain shares its memory's ports."""
    while _claims:
        os.close(_claims.pop())
    for domain in random.sample(_DOMAINS, len(_DOMAINS)):
        path = os.path.join(tempfile.gettempdir(), f'.handeye-domain-{domain}')
        try:
            _claims.append(os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o444))
            fcntl.flock(_claims[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except OSError:
            continue
    return domain


def ros_arguments(parameters: Mapping[str, Any], namespace: str) -> list[str]:
    """What follows a node's name on its command line."""
    values = [word for name, value in parameters.items() for word in ('-p', f'{name}:={json.dumps(value)}')]
    return ['--ros-args', '-r', f'__ns:={namespace}', *values]


def start(
    node: str, parameters: Mapping[str, Any], namespace: str = '/handeye', prefix: Sequence[str] = (), **options: Any
) -> subprocess.Popen[bytes]:
    """Start a node, which ends with this process at the latest. `options` go to Popen."""
    command = [*prefix, sys.executable, '-m', 'handeye_ros.nodes.main', node, *ros_arguments(parameters, namespace)]
    prctl = ctypes.CDLL(None).prctl
    return subprocess.Popen(command, preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL)), **options)


def stop(processes: Iterable[subprocess.Popen[bytes]], patience: float = 20.0) -> None:
    """Press Ctrl-C on each, and kill those that ignore it for so many seconds."""
    processes = list(processes)
    for process in processes:
        process.send_signal(signal.SIGINT)
    for process in processes:
        try:
            process.wait(patience)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
