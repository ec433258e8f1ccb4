"""simulator_node: plays the simulated arm live, calls `calibrate`, and compares /tf_static with the truth."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial

from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.model import rigid
from handeye_ros.model.tree import TransformTree
from handeye_ros.nodes.cameras.image_topic import MAX_QUEUED
from handeye_ros.nodes.peers.channel import COLLECTOR, LONGEST_WAIT, TRACKER, Channel
from handeye_ros.nodes.ros import parameters
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.messages import message_type, new_message
from handeye_ros.nodes.ros.subscriptions import TF_DEPTH, TransformListener, qos
from handeye_ros.simulation.messages import LATCHED, Messages
from handeye_ros.simulation.settings import SimulatorSettings
from handeye_ros.simulation.simulator import Simulator
from handeye_ros.simulation.world import START

#: Seconds that the other nodes get to start.
_START_WAIT = 60.0


class SimulatorNode(LoopNode):
    """Ends when it has reported the error."""

    def __init__(self) -> None:
        super().__init__('simulator')
        settings = parameters.declare(self, SimulatorSettings, parameters.names_of(SimulatorSettings))
        self._simulator = Simulator(settings.scenario())
        self._messages = Messages(self._simulator, new_message)
        self._outputs = {
            topic: self.create_publisher(message_type(kind), topic, _qos_for(topic))
            for topic, kind in self._messages.types().items()
        }
        self._heard = TransformTree()  # /tf_static as any other node sees it
        TransformListener(self, self._heard, unheard=(), moving=False)
        self._channel = Channel(self, 'simulator')
        self._channel.listen(TRACKER)
        self._channel.listen(COLLECTOR)
        self._calibrate = self.create_client(Trigger, 'calibrate')
        self._over = False
        self._failure: Finding | None = None
        self.start(self._run)

    def spin(self, done: Callable[[], object]) -> None:
        """Run until the demo is over; raises HandEyeError if it failed."""
        super().spin(lambda: done() or self._over)
        if self._failure:
            raise HandEyeError(self._failure)

    async def _run(self) -> None:
        try:
            if not await self.until(self._is_expected, _START_WAIT):
                raise HandEyeError(
                    Live.NODE_NOT_RUNNING('The four nodes are not all running', 'start them with demo.launch.xml')
                )
            await self._play()
            await self._judge()
        except Exception as error:
            self._failure = self.finding(error)
        self._over = True

    def _is_expected(self) -> bool:
        peers = self._channel.is_up(TRACKER) and self._channel.is_up(COLLECTOR) and self._calibrate.service_is_ready()
        needed = ['/tf', self._simulator.device.info_topic, *(each.image_topic for each in self._simulator.cameras)]
        return peers and all(self._outputs[topic].get_subscription_count() for topic in needed)

    async def _play(self) -> None:
        """In real time, or as fast as the tracker follows on a slow machine."""
        self.get_logger().info(f'Moving the simulated arm for {self._simulator.scenario.duration:g} s.')
        began, images = time.monotonic(), 0
        for receipt, topic, build in self._messages.in_order():
            message = build()
            if topic != self._simulator.image_topic:
                self._outputs[topic].publish(message)
                continue
            await self.sleep(began + receipt - START - time.monotonic())
            self._outputs[topic].publish(message)
            if images % (MAX_QUEUED // 4) == 0:
                await self._channel.ask(TRACKER, 'drain')
            images += 1

    async def _judge(self) -> None:
        self.get_logger().info('Calling calibrate.')
        call = self._calibrate.call_async(Trigger.Request())
        if not await self.until(call.done, LONGEST_WAIT):
            raise HandEyeError(Live.NODE_NOT_ANSWERING('calibrate did not answer', 'see the log of calibrator_node'))
        if not call.result().success:
            raise HandEyeError(Live.NOT_CALIBRATED(call.result().message.removesuffix('.')))
        for camera in self._simulator.cameras:
            parent, frame = camera.parent_frame, camera.device.optical_frame
            await self.until(partial(self._heard.parent, camera.device.root_frame), _START_WAIT)
            metres, radians = rigid.difference(self._heard.lookup(parent, frame), camera.truth)
            print(
                f'Error against the truth, of {parent} -> {frame} as read from /tf_static: '
                f'{1000 * metres:.2f} mm and {math.degrees(radians):.3f} deg',
                flush=True,
            )


def _qos_for(topic: str) -> QoSProfile:
    if topic in LATCHED:
        return qos(1, latched=True)
    return qos(TF_DEPTH if topic in ('/tf', '/joint_states') else MAX_QUEUED)
