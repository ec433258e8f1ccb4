"""The nodes' executables. Nothing heavy is imported before the process is set up."""

from __future__ import annotations

import faulthandler
import fcntl
import importlib
import os
import signal
import sys
import threading
import time
from functools import partial
from typing import Any, NoReturn

from handeye_ros.cli.main import limit_blas_threads
from handeye_ros.errors import HandEyeError
from handeye_ros.findings.live import Live
from handeye_ros.process import release_freed_memory, reuse_freed_memory, share_one_heap

#: Seconds for which freed memory is kept for reuse. Kept for good, one burst of images would swell a node for ever.
_TRIM_PERIOD = 10.0
#: Seconds that a node waits for its turn to leave the network, for the last one's farewell to be taken in, and for DDS
#: to let it go. Together they end before `ros2 launch` kills it.
_TURN, _SETTLE, _LEAVING = 3.0, 0.1, 6.0
#: Our work gives way to the camera driver and to DDS, whose reader loses part of a large image if it is held up.
_NICENESS = 5


def run(name: str) -> NoReturn:
    """Spin the node with this name until SIGINT or SIGTERM."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    limit_blas_threads()
    reuse_freed_memory()
    share_one_heap()
    try:
        _spin(name, stop)
        status = 0
    except HandEyeError as error:
        print(f'{name}_node: {error}', file=sys.stderr)
        status = 1
    sys.stdout.flush()
    sys.stderr.flush()
    # A solve cannot be interrupted, and an ordinary exit would wait for its thread. Every file is written atomically.
    os._exit(status)


def _spin(name: str, stop: threading.Event) -> None:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise HandEyeError(
            Live.ROS_UNAVAILABLE(
                f'ROS 2 cannot be imported ({error})', 'source its setup.bash, or use `handeye calibrate` on a bag'
            )
        ) from None
    import cv2

    cv2.setNumThreads(1)  # a pool in each of four processes only spins against the others
    module = importlib.import_module(f'handeye_ros.nodes.{name}_node')
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise HandEyeError(
            Live.ROS_UNAVAILABLE(f'ROS 2 did not start ({error})', 'check what follows --ros-args')
        ) from None
    node = getattr(module, f'{name.title().replace("_", "")}Node')()
    os.nice(_NICENESS)  # on Linux, of this thread and its future workers, and not of DDS's threads
    node.every(_TRIM_PERIOD, release_freed_memory)
    try:
        node.spin(stop.is_set)
    finally:
        _take_turn()
        _leave_the_network(node, rclpy)


def _take_turn() -> None:
    """Fast DDS can deadlock in a process that leaves while it takes in another's leaving, so ours go one at a time."""
    lock, deadline = os.open(os.path.dirname(__file__), os.O_RDONLY), time.monotonic() + _TURN
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # until this process ends
            break
        except BlockingIOError:
            time.sleep(_SETTLE / 5)
        except OSError:  # a file system with no locks
            break
    time.sleep(_SETTLE)


def _leave_the_network(node: Any, rclpy: Any) -> None:
    """A deadlock holds the interpreter's lock. faulthandler needs none to print where it is, and end with status 1."""
    faulthandler.dump_traceback_later(_LEAVING, exit=True)
    node.destroy_node()
    rclpy.shutdown()


tracker = partial(run, 'tracker')
pose_collector = partial(run, 'pose_collector')
sfm = partial(run, 'sfm')
calibrator = partial(run, 'calibrator')
publisher = partial(run, 'publisher')
simulator = partial(run, 'simulator')
web = partial(run, 'web')

if __name__ == '__main__':
    run(sys.argv[1])
