"""Telling the user, /diagnostics and the other stages what a node is doing or waiting for."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from handeye_ros.nodes.peers.channel import Channel
from handeye_ros.nodes.ros.loop import LoopNode, wording
from handeye_ros.nodes.ros.subscriptions import qos

#: Seconds between reports, as ROS's diagnostic tools expect.
PERIOD = 1.0
#: Seconds that a problem must last to be logged, since at start everything is missing for a moment.
_SETTLE = 4.5


class Health:
    """Publishes a node's `status` every second.

    The status holds counts, a 'problem' (why the node is stuck) and perhaps an 'error' (something has been lost, or
    may be, or TF is wrong), each a finding or None. The counts named in `rates` are also given per second.
    """

    def __init__(
        self, node: LoopNode, status: Callable[[], dict[str, Any]], channel: Channel | None, rates: tuple[str, ...] = ()
    ) -> None:
        self._node, self._status, self._channel = node, status, channel
        self._publisher = node.create_publisher(DiagnosticArray, '/diagnostics', qos(10))
        self._counts, self._counted = dict.fromkeys(rates, 0), time.monotonic() - PERIOD
        self._current, self._since, self._logged = '', 0.0, ''
        node.every(PERIOD, self._report)

    def _report(self) -> None:
        values, now = dict(self._status()), time.monotonic()
        problem, error = values.pop('problem'), values.pop('error', None)
        finding = error or problem
        values['code'] = finding.code if finding else ''
        for name, before in self._counts.items():
            values[f'{name}_per_second'] = round((values[name] - before) / (now - self._counted), 1)
        self._counts, self._counted = {name: values[name] for name in self._counts}, now
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if error else DiagnosticStatus.WARN if problem else DiagnosticStatus.OK,
            name=self._node.get_fully_qualified_name(),
            hardware_id=self._node.get_namespace(),
            message=finding.text if finding else 'OK',
            values=[KeyValue(key=name, value=str(value)) for name, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
        if self._channel:
            self._channel.beat()
        self._log(finding.text if finding else '', now)

    def _log(self, text: str, now: float) -> None:
        if wording(text) != self._current:
            self._current, self._since = wording(text), now
        if self._current != self._logged and now - self._since >= _SETTLE:
            self._logged = self._current
            if text:
                self._node.get_logger().warning(text)
            else:
                self._node.get_logger().info('All is well again.')
