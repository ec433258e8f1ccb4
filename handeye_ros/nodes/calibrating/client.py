"""One call to a running calibrator, for `handeye live`. It uses only the public services and the state."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String
from std_srvs.srv import Trigger

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.live import Live
from handeye_ros.nodes.peers.channel import CALIBRATOR, COLLECTOR, not_running
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.nodes.ros.subscriptions import qos

#: Seconds that DDS gets to find nodes which are running, and to bring the calibrator a cancellation.
_DISCOVERY, _FAREWELL = 20.0, 2.0

#: Why a call failed, and the state's result or verification if the call made one.
Outcome = tuple[Finding | None, dict[str, Any] | None]


def ask(service: str, namespace: str, timeout: float) -> Outcome:
    """Call `calibrate` or `verify`, unless an input has stopped. A call that is given up is cancelled."""
    remap = ['--ros-args', '-r', f'__ns:=/{namespace.strip("/")}']
    try:
        rclpy.init(args=remap, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError:
        raise HandEyeError(Live.ROS_UNAVAILABLE(f'ROS 2 did not start in {namespace!r}', 'check --namespace')) from None
    client = _Client(service)
    try:
        return client.ask(timeout)
    finally:
        client.destroy_node()
        rclpy.shutdown()


class _Client(LoopNode):
    def __init__(self, service: str) -> None:
        super().__init__(f'live_{os.getpid()}')
        self._service = service
        self._state: dict[str, Any] = {}
        self._caller, self._canceller = (self.create_client(Trigger, name) for name in (service, 'cancel'))
        self.subscribe(
            String, 'state', lambda message: self._state.update(json.loads(message.data)), qos(1, True, True)
        )

    def ask(self, timeout: float) -> Outcome:
        deadline = time.monotonic() + timeout
        if not self._wait(
            lambda: self._state.get('session') and self._caller.service_is_ready(), min(timeout, _DISCOVERY)
        ):
            return not_running(f'{COLLECTOR if self._state else CALIBRATOR}_node', self.get_namespace()), None
        before = dict(self._state)
        if (nodes := before['checks']['nodes'])['code']:  # with no collector, nobody knows of the inputs
            return Finding(nodes['code'], 'error', nodes['text'].removesuffix('.')), None
        if before['silence']:
            return Finding(**before['silence']), None
        call = self._caller.call_async(Trigger.Request())
        try:
            self._wait(lambda: call.done() or not self._caller.service_is_ready(), deadline - time.monotonic())
        finally:  # Ctrl-C too must not leave a solve to publish behind the caller's back
            if not call.done():
                self._wait(self._canceller.call_async(Trigger.Request()).done, _FAREWELL)
        if not call.done():
            late = f'{CALIBRATOR}_node has ended, or not answered within {timeout:g} s'
            return Live.NODE_NOT_ANSWERING(late, 'see its log, or raise --timeout'), None
        return self._outcome(call.result(), before)

    def _outcome(self, answer: Any, before: dict[str, Any]) -> Outcome:
        """The state follows the answer, unless the call was refused because another one runs."""
        state, message = self._state, answer.message.removesuffix('.')

        def is_recorded() -> bool:
            return state['reply'] != before['reply'] and (state['reply'] or {}).get('message') == answer.message

        if not self._wait(is_recorded, _FAREWELL if state['progress'] and not answer.success else _DISCOVERY):
            return (Live.BUSY if not answer.success else Live.NODE_NOT_ANSWERING)(message), None
        failure = None if answer.success else Finding(state['reply']['code'], 'error', message)
        if self._service == 'calibrate':
            return failure, state['result'] if state['result_number'] > before['result_number'] else None
        verification = state['verification']
        is_new = verification and answer.message == f'{verification["outcome"]}: {verification["message"]}'
        return failure, verification if is_new else None

    def _wait(self, condition: Callable[[], object], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        self.spin(lambda: condition() or time.monotonic() > deadline)
        return bool(condition())
