"""What the live and soak benchmarks share: the nodes, a camera that waits for nobody, and process accounting."""

import os
import sys
import tempfile
import time
from collections import deque
from contextlib import contextmanager
from pathlib import Path

from handeye_ros.cli.main import limit_blas_threads

limit_blas_threads()
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'test' / 'nodes'))
_PROFILE = 'FASTRTPS_DEFAULT_PROFILES_FILE'


@contextmanager
def running(simulator, profile=None):
    """The four nodes on an isolated network, and an arm that they hear. `profile` is Fast DDS's, for the arm alone."""
    try:
        from cell import Cell, connected
    except ImportError as error:
        sys.exit(f'ROS 2 cannot be imported ({error}): run scripts/demo once, and use .venv/bin/python.')
    from handeye_ros.settings import Settings
    from handeye_ros.simulation.recording import settings_for

    with tempfile.TemporaryDirectory() as folder, Cell(folder) as cell:
        frames = settings_for(simulator, Settings())
        cell.launch(base_frame=frames.base_frame, effector_frame=frames.effector_frame)
        os.environ.update({_PROFILE: str(profile)} if profile else {})
        arm = connected(cell, simulator, images=None)
        os.environ.pop(_PROFILE, None)
        yield cell, arm


def joint_messages(cell, simulator):
    """What a jointed arm's driver sends, in order, each as its time, its publisher and the message."""
    from handeye_ros.nodes.ros.messages import message_type, new_message
    from handeye_ros.nodes.ros.subscriptions import TF_DEPTH, qos
    from handeye_ros.simulation.messages import Messages

    recording, wanted = (
        Messages(simulator, new_message),
        {'/joint_states': qos(TF_DEPTH), '/robot_description': qos(1, latched=True)},
    )
    outputs = {
        topic: cell.node.create_publisher(message_type(kind), topic, wanted[topic])
        for topic, kind in recording.types().items()
        if topic in wanted
    }
    cell.wait(lambda: all(output.get_subscription_count() for output in outputs.values()))
    return deque((when, outputs[topic], build()) for when, topic, build in recording.in_order() if topic in outputs)


def stream(arm, indices, others=()):
    """Send these images at the camera's rate, and return how many were sent.

    Like a camera, it leaves out an image whose time has passed, should this process be held up.
    """
    times, began, sent = arm.simulator.times, time.monotonic(), 0
    period = 1 / arm.simulator.scenario.rate
    for index in indices:
        early = began + times[index] - times[indices[0]] - time.monotonic()
        if early > -3 * period:
            time.sleep(max(early, 0))
            while others and others[0][0] <= arm.simulator.stamps[index]:
                _, output, message = others.popleft()
                output.publish(message)
            arm.send(index)
            sent += 1
    return sent


def rest(arm, seconds):
    """Go on sending the last image and the pose that was reported with it, and return how many images were sent."""
    from cell import OPTICAL_FRAME

    simulator, count = arm.simulator, round(seconds * arm.simulator.scenario.rate)
    end, image = simulator.stamps[-1], arm.images[len(simulator.stamps) - 1]
    pose = next(each for each in simulator.transforms() if each.stamp >= end)
    for stamp in (end + (index + 1) / simulator.scenario.rate for index in range(count)):
        time.sleep(1 / simulator.scenario.rate)
        arm.player.send_moving(pose._replace(stamp=stamp))
        arm.player.send_info(simulator.lens, OPTICAL_FRAME, stamp)
        arm.player.send_image(image, OPTICAL_FRAME, stamp)
    return count


def calibrate(cell, simulator):
    """Seconds until `calibrate` answers, and the error in millimetres and degrees."""
    from cell import error

    from handeye_ros.model import rigid
    from handeye_ros.simulation.camera import ROOT_FROM_OPTICAL

    began = time.monotonic()
    edge, _ = cell.calibrate()
    return cell.answered - began, *error(edge, simulator.truth @ rigid.invert(ROOT_FROM_OPTICAL))


def cpu_seconds(process):
    """User and system time of all of a process's threads."""
    fields = Path(f'/proc/{process.pid}/stat').read_text().rpartition(')')[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf('SC_CLK_TCK')


def megabytes(process):
    """Resident memory."""
    return int(Path(f'/proc/{process.pid}/statm').read_text().split()[1]) * os.sysconf('SC_PAGESIZE') / 2**20


def show(name, figure, bar='', met=True):
    """Print a figure beside its bar, and return whether it meets it."""
    print(f'{name:<52}{figure:<44}{bar and f"bar: {bar}":<20}{bar and ("met" if met else "MISSED")}', flush=True)
    return met
