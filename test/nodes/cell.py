"""A robot cell on an isolated DDS network: the nodes as processes, and one node here that plays and watches.

Every step waits for a condition or an acknowledgement, so a slow machine only takes longer.
"""

import contextlib
import itertools
import json
import math
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from collections import deque
from dataclasses import replace
from functools import cache
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from forking import ForkedNode
from launch_reader import launched
from player import Player, matrix
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from handeye_ros.formats.stored import codec
from handeye_ros.formats.stored.session import SessionWriter, Setup
from handeye_ros.model import rigid
from handeye_ros.nodes.cameras.image_topic import MAX_QUEUED
from handeye_ros.nodes.demo import sandbox
from handeye_ros.nodes.peers.channel import TRACKER, Channel, PeerDownError
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import message_type, new_message
from handeye_ros.nodes.ros.subscriptions import TF_DEPTH, qos
from handeye_ros.nodes.tracker_node import Progress
from handeye_ros.simulation import synthetic
from handeye_ros.simulation.camera import OPTICAL_FRAME
from handeye_ros.simulation.messages import LATCHED, Messages
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import IMAGE_TOPIC, Simulator, Transform

#: Seconds after which a condition is taken never to come.
PATIENCE = 120.0
ERROR = b'\x02'
SOLVER = ('pose_collector', 'sfm', 'calibrator')


#: The least video that calibrates well.
BRIEF = {'seed': 1, 'duration': 8.0, 'rate': 15.0, 'width': 320, 'height': 240}


@cache
def rendered(**knobs):
    """A simulator, and its images."""
    simulator = Simulator(Scenario(**knobs))
    return simulator, [frame.image for frame in simulator.frames()]


class Cell:
    def __init__(self, folder, forked=False):
        self.forked = forked  # else each node starts a Python of its own, as it does for a user
        self.folder = Path(folder)
        self.processes = {}  # by full node name
        self.diagnostics = {}  # the latest of each node: its values, 'level' and 'message'
        self.static = []  # every transform heard on /tf_static, in order
        self.constants = {}  # by node: those of its module to replace
        self._recipes = {}
        self._environment = dict(os.environ)

    def __enter__(self):
        self.has_own_network = sandbox.isolate()
        os.environ.update(ROS_HOME=str(self.folder / 'ros_home'))
        os.environ.pop('ROS_LOG_DIR', None)
        return self

    def __exit__(self, *_):
        self.stop()
        if rclpy.ok():
            time.sleep(0.3)  # Fast DDS can deadlock if we leave while it still takes in the others' leaving
            self.node.destroy_node()
            rclpy.shutdown()
        os.environ.clear()
        os.environ.update(self._environment)

    @property
    def node(self):
        """Our own node. It joins the network when it is first needed."""
        if not rclpy.ok():
            rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
            self._node = LoopNode('test')
            self._node.subscribe(DiagnosticArray, '/diagnostics', self._note, qos(100))
            self._node.subscribe(
                TFMessage, '/tf_static', lambda m: self.static.extend(m.transforms), qos(100, True, True)
            )
        return self._node

    def home(self, name='default'):
        return self.folder / 'ros_home' / 'handeye' / name

    def launch(self, file='calibrate.launch.xml', only=None, prefix=(), parameters=None, **arguments):
        """Start the nodes of a launch file, or some of them."""
        for node, namespace, values in launched(file, **{'image_topic': IMAGE_TOPIC, 'web': False, **arguments}):
            if only is None or node in only:
                self._recipes[f'{namespace}/{node}'] = node, {**values, **(parameters or {})}, namespace, prefix
                self.restart(f'{namespace}/{node}')

    def launch_on_session(self, only=SOLVER, parameters=None, stamped=OPTICAL_FRAME, arguments=None, **knobs):
        """Start nodes on a saved session of projected points, which saves playing images. Returns its simulator."""
        scenario = Scenario(**knobs)
        keyframes, rig = synthetic.keyframes(scenario, views=20, points=80)
        keyframes = [replace(each, tracks=replace(each.tracks, frame_id=stamped)) for each in keyframes]
        setup = Setup('base_link', 'tool0', scenario.mount)
        SessionWriter(self.home() / 'session', setup).sync(dict(enumerate(keyframes, time.time_ns() // 10**6)), rig)
        self.launch(only=only, parameters=parameters, mount=scenario.mount, **arguments or {})
        self.wait(lambda: all(self.count(node, 'keyframes') == len(keyframes) for node in only))
        return Simulator(scenario)

    def inherit(self, source):
        """Take another cell's sessions and results as this one's."""
        shutil.copytree(source / 'ros_home' / 'handeye', self.home().parent)

    def restart(self, name):
        name = _full(name)
        if rclpy.ok():
            self.run(self.node.sleep, 0.05)  # take what its last process had sent
        self.diagnostics.pop(name, None)
        path = self.folder / f'{name.strip("/").replace("/", ".")}.log'
        *recipe, prefix = self._recipes[name]
        with open(path, 'ab') as log:
            if self.forked and not prefix:
                self.processes[name] = ForkedNode(*recipe, path, self.constants.get(recipe[0], {}))
            else:
                self.processes[name] = sandbox.start(*recipe, prefix, stdout=log, stderr=subprocess.STDOUT)

    def kill(self, name):
        process = self.processes.pop(_full(name))
        process.kill()
        process.wait()

    @contextlib.contextmanager
    def paused(self, name):
        """Hold a node still for a moment, so that a solve is sure to be under way."""
        self.processes[_full(name)].send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.processes[_full(name)].send_signal(signal.SIGCONT)

    def stop(self):
        """Press Ctrl-C, and return the nodes that end badly."""
        stopped, self.processes = self.processes, {}
        sandbox.stop(stopped.values(), PATIENCE)
        statuses = {name: process.returncode for name, process in stopped.items()}
        return {name: status for name, status in statuses.items() if status}

    def exit_status(self, name):
        """Wait for a node to end by itself."""
        return self.processes.pop(_full(name)).wait(PATIENCE)

    def logs(self):
        return ''.join(path.read_text() for path in sorted(self.folder.glob('*.log')))

    def wait(self, condition, patience=PATIENCE):
        """Spin until a condition holds, and return its value."""
        deadline, value = time.monotonic() + patience, None

        def done():
            nonlocal value
            dead = [name for name, process in self.processes.items() if process.poll() is not None]
            assert not dead, f'{dead} ended\n{self.logs()}'
            assert time.monotonic() < deadline, f'waited in vain\n{self.diagnostics}\n{self.logs()}'
            return (value := condition())

        self.node.spin(done)
        return value

    def run(self, coroutine, *arguments):
        """Run a coroutine on our node, and return its value."""
        values = []

        async def keep():
            values.append(await coroutine(*arguments))

        self.node.start(keep)
        return self.wait(lambda: values)[0]

    def count(self, name, key):
        """A count from a node's diagnostics; -1 before there are any."""
        return int(self.diagnostics.get(_full(name), {}).get(key, -1))

    def wait_for_message(self, name, *words):
        """Wait until a node's diagnostics say all these words."""
        self.wait(lambda: all(word in self.diagnostics.get(_full(name), {}).get('message', '') for word in words))

    def wait_until_connected(self):
        """Wait until every node runs, and misses no other."""
        absences = [f'{name.rpartition("/")[2]}_node is not running' for name in self.processes]

        def is_connected(name):
            return name in self.diagnostics and not self.diagnostics[name]['message'].startswith(tuple(absences))

        self.wait(lambda: all(map(is_connected, self.processes)))

    def wait_until_collected(self):
        """Wait until no view waits for TF, which DDS may hold up for three seconds."""
        self.run(self.node.sleep, 0.05)  # take the reports that are already here
        self.diagnostics.pop('/handeye/pose_collector', None)
        self.wait(lambda: self.count('pose_collector', 'waiting') == 0)

    def begin_call(self, service, kind=Trigger, request=None):
        client = self.node.create_client(kind, service)
        self.wait(client.service_is_ready)
        return client.call_async(request or kind.Request())

    def call(self, service, kind=Trigger, request=None):
        future = self.begin_call(service, kind, request)
        self.wait(future.done)
        return future.result()

    def calibrate(self, namespace='/handeye', success=True):
        """Call `calibrate`, and return the new transform on /tf_static and all that the state says of the call."""
        before = len(self.static)
        answer = self.call(f'{namespace}/calibrate')
        self.answered = time.monotonic()
        assert answer.success == success, answer.message
        assert len(answer.message) < 450 and len(re.findall(r'\.( |$)', answer.message)) <= 2, answer.message
        state = self.follow(f'{namespace}/state')(lambda now: (now['reply'] or {}).get('message') == answer.message)
        edges = [(each['parent_frame'], each['child_frame']) for each in state['published']]
        assert not success or all(f'{parent} -> {child}' in answer.message for parent, child in edges)

        def announced(edge):
            return (edge.header.frame_id, edge.child_frame_id) in edges

        lines = [answer.message, *state['result']['warnings'], *(each['text'] for each in state['published'])]
        return self.wait(lambda: next(filter(announced, self.static[before:]), None)), '\n'.join(lines)

    def watch(self, kind, topic, latched=True):
        """A list that fills with a topic's messages."""
        heard = []
        self.node.subscribe(kind, topic, heard.append, qos(10, latched=latched))
        return heard

    def follow(self, topic):
        """A function that waits until a JSON topic meets a condition, and returns its contents."""
        heard = self.watch(String, topic)

        def wait(condition=bool):
            return self.wait(lambda: heard and condition(data := json.loads(heard[-1].data)) and data)

        return wait

    def on_tf(self, child):
        """The transform above a frame, as a listener that has heard everything has it."""
        return next((edge for edge in reversed(self.static) if edge.child_frame_id == child), None)

    def _note(self, message):
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            self.diagnostics[status.name] = {**values, 'level': status.level, 'message': status.message}


class Arm:
    """Plays a simulated recording, never further ahead of the tracker than its queue holds."""

    def __init__(self, cell, simulator, images, player=None, channel=None):
        self.cell, self.simulator, self.images = cell, simulator, images
        self.player = player or Player(cell.node)
        self.channel = channel or Channel(cell.node, 'test')
        self.channel.listen(TRACKER)
        self.player.send_static(simulator.static_transforms())
        self.rewind()

    def rewind(self):
        self.next, self.transforms = 0, deque(self.simulator.transforms())

    def play(self, until=None, tracked=True, tf_delay=0.0):
        """Play up to an image's index, or to the end."""
        stop = len(self.images) if until is None else until
        if tracked:
            self.cell.wait(lambda: self.player.images.get_subscription_count() and self.channel.is_up(TRACKER))
        while self.next < stop:
            batch = range(self.next, min(stop, self.next + MAX_QUEUED // 4))
            expected = self.received() + len(batch) if tracked else 0
            for index in batch:
                self.send(index, tf_delay)
            self.next = batch.stop
            if tracked:
                self.received(expected, patience=10.0)  # a tracker that has just restarted may miss the first
        while until is None and self.transforms:
            self.player.send_moving(self.transforms.popleft())

    def send(self, index, tf_delay=0.0):
        stamp = self.simulator.stamps[index]
        while self.transforms and self.transforms[0].stamp <= stamp - tf_delay:
            self.player.send_moving(self.transforms.popleft())
        self.player.send_info(self.simulator.lens, OPTICAL_FRAME, stamp)
        self.player.send_image(self.images[index], OPTICAL_FRAME, stamp)

    def received(self, at_least=0, patience=math.inf):
        return self.cell.run(drained, self.channel, at_least, patience)


@contextlib.contextmanager
def resting(arm):
    """Play, then go on sending the last image and pose, as drivers do. Yields the set of those that run, to change."""
    running, over = {'camera', 'robot'}, threading.Event()
    pose = arm.simulator.base_from_camera[-1] @ rigid.invert(arm.simulator.truth)
    last = Transform('base_link', 'tool0', arm.simulator.stamps[-1], pose[:3, 3], rigid.quaternion(pose))
    arm.play(until=len(arm.images))

    def send():
        for step in itertools.count(1):
            if over.wait(0.1):
                return
            stamp = last.stamp + step / 10
            if 'robot' in running:
                arm.player.send_moving(last._replace(stamp=stamp))
            if 'camera' in running:
                arm.player.send_info(arm.simulator.lens, OPTICAL_FRAME, stamp)
                arm.player.send_image(arm.images[-1], OPTICAL_FRAME, stamp)

    (thread := threading.Thread(target=send)).start()
    try:
        yield running
    finally:
        over.set()
        thread.join()


def play_cell(cell, simulator):
    """Play every topic of a simulated cell, in the order of receipt, as newly started drivers would."""
    recording, channel = Messages(simulator, new_message), Channel(cell.node, 'test')
    channel.listen(TRACKER)
    outputs = {
        topic: cell.node.create_publisher(
            message_type(kind), topic, qos(1, latched=True) if topic in LATCHED else qos(TF_DEPTH)
        )
        for topic, kind in recording.types().items()
    }
    heard = [output for topic, output in outputs.items() if 'depth' not in topic or 'camera_info' not in topic]
    cell.wait_until_connected()
    cell.wait(lambda: all(output.get_subscription_count() for output in heard) and channel.is_up(TRACKER))
    cameras, sent = {camera.image_topic for camera in simulator.cameras}, cell.run(drained, channel, 0, 0.0)
    for _, topic, build in recording.in_order():
        outputs[topic].publish(build())
        sent += topic in cameras
        if topic in cameras and sent % 6 == 0:
            cell.run(drained, channel, sent, 10.0)
    cell.run(drained, channel, sent, 10.0)
    cell.wait_until_collected()


async def drained(channel, at_least, patience):
    """How many images the tracker has dealt with, once that is at least so many, or patience has run out."""
    deadline = time.monotonic() + patience
    while True:
        with contextlib.suppress(PeerDownError):
            count = codec.decode(Progress, await channel.ask(TRACKER, 'drain')).received
            if count >= at_least or time.monotonic() > deadline:
                return count


def connected(cell, *recording, **options):
    """An arm that the running nodes hear."""
    arm = Arm(cell, *recording, **options)
    cell.wait_until_connected()
    cell.wait(arm.player.is_heard)
    return arm


def error(edge, parent_from_child):
    """Millimetres and degrees between a transform on TF and a matrix."""
    metres, radians = rigid.difference(matrix(edge.transform), parent_from_child)
    return 1000 * metres, math.degrees(radians)


def _full(name):
    return name if name.startswith('/') else f'/handeye/{name}'
