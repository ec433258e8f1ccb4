"""A node that does its work in regular ticks on one thread.

rclpy's executor costs about a millisecond for each message that it delivers, which at the rate of /tf is a whole core.
So subscriptions are emptied in batches once a tick, and the executor runs only services and coroutines. Ticks follow
the steady clock, so they go on when simulated time stands still or jumps.
"""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.task import Future
from std_srvs.srv import Trigger

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live

NAMESPACE = '/handeye'
#: Seconds. Shorter than a camera's period, and long enough that an idle node costs a few percent of a core.
TICK = 0.025

Value = TypeVar('Value')


class _NeverExecuted(ReentrantCallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


@dataclass
class _Chore:
    action: Callable[[], object]
    period: float
    due: float = 0.0


class LoopNode(Node):
    """Subscriptions, chores and coroutines, all on the thread that spins, so that none of them needs a lock."""

    def __init__(self, name: str) -> None:
        self._polled, self._concurrent = _NeverExecuted(), ReentrantCallbackGroup()
        self._inboxes: list[Any] = []
        super().__init__(name, namespace=NAMESPACE)
        self.started = time.monotonic()
        self._chores: list[_Chore] = []
        self._waiting: list[tuple[Callable[[], object], float, Future]] = []
        self._said: set[str] = set()
        self._next_tick = 0.0
        self._runner = SingleThreadedExecutor()
        self._runner.add_node(self)

    def subscribe(self, kind: type, topic: str, callback: Callable[[Any], None], qos: QoSProfile) -> Any:
        """A subscription that is emptied every tick, in the order of these calls."""
        subscription = super().create_subscription(
            kind, topic, lambda message: callback(message), qos, callback_group=self._polled
        )
        self._inboxes.append(subscription)
        return subscription

    def create_subscription(self, *arguments: Any) -> Any:
        """rclpy's own subscription, to /clock, is emptied every tick too: a simulator sends it at 1 kHz."""
        return self.subscribe(*arguments)

    def destroy_subscription(self, subscription: Any) -> bool:
        """End a subscription. Not for use inside a subscription's callback."""
        if subscription in self._inboxes:
            self._inboxes.remove(subscription)
        return super().destroy_subscription(subscription)

    def every(self, period: float, action: Callable[[], object]) -> None:
        """Call an action every so many seconds, after the subscriptions."""
        self._chores.append(_Chore(action, period))

    def start(self, coroutine: Callable[..., Awaitable[object]], *arguments: Any) -> None:
        """Run a coroutine beside everything else."""

        async def guarded() -> None:
            try:
                await coroutine(*arguments)
            except Exception as error:
                self.warn_of(error)

        self._runner.create_task(guarded)

    def offer(self, name: str, action: Callable[[], Awaitable[str]]) -> None:
        """A Trigger service that succeeds with the action's text, or fails with its error."""

        async def respond(_: Any, response: Any) -> Any:
            response.success, response.message = await self.attempt(name, action)
            return response

        self.create_service(Trigger, name, respond, callback_group=self._concurrent)

    async def attempt(self, name: str, action: Callable[[], Awaitable[str]]) -> tuple[bool, str]:
        """Whether an action succeeded, and its text or its error, which is logged."""
        try:
            text = await action()
        except Exception as error:
            self.get_logger().warning(f'{name}: {(text := self.finding(error).text)}')
            return False, text
        self.get_logger().info(f'{name}: {text}')
        return True, text

    async def until(self, condition: Callable[[], object], timeout: float = math.inf) -> bool:
        """Wait for a condition, and say whether it came within so many seconds."""
        if condition():
            return True
        future = Future()
        self._waiting.append((condition, time.monotonic() + timeout, future))
        return await future

    async def sleep(self, seconds: float) -> None:
        """Wait for at least so long."""
        if seconds > 0:
            await self.until(lambda: False, seconds)

    async def on_thread(self, worker: Executor, job: Callable[..., Value], *arguments: Any) -> Value:
        """The outcome of a job that runs on a worker while the node stays responsive."""
        future = worker.submit(job, *arguments)
        await self.until(future.done)
        return future.result()

    def finding(self, error: Exception) -> Finding:
        """What to tell the user of an error. A fault of ours is logged in full, and does not end the node."""
        if isinstance(error, HandEyeError):
            return error.finding
        self.warn_once(''.join(traceback.format_exception(error)))
        bug = f'handeye_ros has a bug ({type(error).__name__}: {error})'
        return Live.INTERNAL_ERROR(bug, 'report it with the log; the session is safe')

    def warn_of(self, error: Exception) -> None:
        """Log an error that nobody waits for."""
        self.warn_once(self.finding(error).text)

    def warn_once(self, text: str) -> None:
        """Log a warning, unless one that differs only in its numbers has been logged."""
        if wording(text) not in self._said:
            self._said.add(wording(text))
            self.get_logger().warning(text)

    def spin(self, done: Callable[[], object]) -> None:
        """Run until `done` says so."""
        while not done():
            self.turn(TICK)

    def turn(self, patience: float) -> None:
        """Run one callback, waiting up to so many seconds for it, and then a tick if one is due."""
        self._guarded(self._runner.spin_once, patience)  # some releases raise when a caller has left before its answer
        if time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + TICK / 2
            self._tick()

    def _tick(self) -> None:
        for subscription in list(self._inboxes):
            for _ in range(subscription.qos_profile.depth):
                with subscription.handle:
                    taken = subscription.handle.take_message(subscription.msg_type, False)
                if taken is None:
                    break
                self._guarded(subscription.callback, taken[0])
        now = time.monotonic()
        for chore in self._chores:
            if now >= chore.due:
                chore.due = now + chore.period
                self._guarded(chore.action)
        for entry in list(self._waiting):
            condition, deadline, future = entry
            if (met := bool(condition())) or now >= deadline:
                self._waiting.remove(entry)
                future.set_result(met)
                self._runner.wake()

    def _guarded(self, action: Callable[..., object], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self.warn_of(error)


def wording(text: str) -> str:
    """A message without its numbers."""
    return ''.join(character for character in text if not character.isdigit())
