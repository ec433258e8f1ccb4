"""Nodes forked from one process that has done their imports, which otherwise take a third of these tests' time."""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import threading

from handeye_ros.nodes import main
from handeye_ros.nodes.demo import sandbox

_CONTEXT = multiprocessing.get_context('forkserver')
_CONTEXT.set_forkserver_preload(
    [
        'rosidl_generator_py',
        'handeye_ros.nodes.main',
        *(f'handeye_ros.nodes.{name}_node' for name in (*sandbox.STAGES, 'publisher')),
    ]
)


class ForkedNode:
    """A real node in a process of its own, with this thread's network and environment. It has Popen's methods."""

    def __init__(self, node, parameters, namespace, log, constants):
        """`constants` replace those of the node's own module."""
        main.limit_blas_threads()  # before the server imports NumPy
        network = f'/proc/{os.getpid()}/task/{threading.get_native_id()}/ns/net'
        arguments = node, sandbox.ros_arguments(parameters, namespace), network, dict(os.environ), log, constants
        self._process = _CONTEXT.Process(target=_run, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _run(node, arguments, network, environment, log, constants):
    with open(log, 'ab') as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    if os.readlink(network) != os.readlink('/proc/self/ns/net'):
        assert ctypes.CDLL(None).setns(os.open(network, os.O_RDONLY), 0) == 0
    os.environ.clear()
    os.environ.update(environment)
    for name, value in constants.items():
        module = sys.modules[f'handeye_ros.nodes.{node}_node']
        assert hasattr(module, name)
        setattr(module, name, value)
    sys.argv = [node, *arguments]
    threading.Thread(target=_end_with_the_tests, daemon=True).start()
    main.run(node)


def _end_with_the_tests():
    multiprocessing.parent_process().join()
    os._exit(1)
