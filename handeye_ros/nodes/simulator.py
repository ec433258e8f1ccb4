"""simulator_node: plays the simulated arm live, calls `calibrate`, and compares /tf_static with the truth."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

from std_srvs.srv import Trigger

from handeye_ros.errors import HandEyeError
from handeye_ros.model import rigid
from handeye_ros.model.tree import TransformTree
from handeye_ros.nodes import parameters
from handeye_ros.nodes.camera import MAX_QUEUED
from handeye_ros.nodes.channel import COLLECTOR, LONGEST_WAIT, TRACKER, Channel
from handeye_ros.nodes.inputs import TransformListener
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.nodes.player import Player
from handeye_ros.settings.nodes import SimulatorSettings
from handeye_ros.simulation.camera import OPTICAL_FRAME, ROOT_FRAME
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

#: Seconds that the other nodes get to start.
_START_WAIT = 60.0


class SimulatorNode(LoopNode):
    """Ends when it has reported the error."""

    def __init__(self) -> None:
        super().__init__('simulator')
        settings = parameters.declare(self, SimulatorSettings, parameters.names_of(SimulatorSettings))
        scenario = Scenario(
            seed=settings.seed, mount=settings.mount, motion=settings.motion, duration=settings.duration
        )
        self._simulator = Simulator(scenario)
        self._player = Player(self)
        self._player.send_static(self._simulator.static_transforms())
        self._heard = TransformTree()  # /tf_static as any other node sees it
        TransformListener(self, self._heard, unheard=(), moving=False)
        self._channel = Channel(self, 'simulator')
        self._channel.listen(TRACKER)
        self._channel.listen(COLLECTOR)
        self._calibrate = self.create_client(Trigger, 'calibrate')
        self._over, self._failure = False, ''
        self.start(self._run)

    def spin(self, done: Callable[[], object]) -> None:
        """Run until the demo is over; raises HandEyeError if it failed."""
        super().spin(lambda: done() or self._over)
        if self._failure:
            raise HandEyeError(self._failure)

    async def _run(self) -> None:
        try:
            if not await self.until(self._is_expected, _START_WAIT):
                raise HandEyeError('The four nodes are not all running: start them with demo.launch.xml.')
            await self._play()
            await self._judge()
        except Exception as error:
            self._failure = self.sentence(error)
        self._over = True

    def _is_expected(self) -> bool:
        peers = self._channel.is_up(TRACKER) and self._channel.is_up(COLLECTOR) and self._calibrate.service_is_ready()
        return peers and self._player.is_heard()

    async def _play(self) -> None:
        """In real time, or as fast as the tracker follows on a slow machine."""
        simulator, player = self._simulator, self._player
        self.get_logger().info(f'Moving the simulated arm for {simulator.scenario.duration:g} s.')
        transforms, began = deque(simulator.transforms()), time.monotonic()
        for index, (offset, stamp) in enumerate(zip(simulator.times, simulator.stamps, strict=True)):
            image = simulator.frame(index).image
            await self.sleep(began + offset - time.monotonic())
            while transforms and transforms[0].stamp <= stamp:
                player.send_moving(transforms.popleft())
            player.send_info(simulator.lens, OPTICAL_FRAME, stamp)
            player.send_image(image, OPTICAL_FRAME, stamp)
            if index % (MAX_QUEUED // 4) == 0:
                await self._channel.ask(TRACKER, 'drain')
        for transform in transforms:
            player.send_moving(transform)

    async def _judge(self) -> None:
        self.get_logger().info('Calling calibrate.')
        call = self._calibrate.call_async(Trigger.Request())
        if not await self.until(call.done, LONGEST_WAIT):
            raise HandEyeError('calibrate did not answer: see the log of calibrator_node.')
        if not call.result().success:
            raise HandEyeError(call.result().message)
        await self.until(lambda: self._heard.parent(ROOT_FRAME), _START_WAIT)
        parent = self._simulator.parent_frame
        metres, radians = rigid.difference(self._heard.lookup(parent, OPTICAL_FRAME), self._simulator.truth)
        print(
            f'Error against the truth, of {parent} -> {OPTICAL_FRAME} as read from /tf_static: '
            f'{1000 * metres:.2f} mm and {math.degrees(radians):.3f} deg',
            flush=True,
        )
