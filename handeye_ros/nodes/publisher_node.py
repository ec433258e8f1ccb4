"""publisher_node: puts a saved calibration on TF, and follows its file."""

from __future__ import annotations

from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.nodes.publishing import marks
from handeye_ros.nodes.publishing.archive import Archive, version_of
from handeye_ros.nodes.publishing.edges import LISTEN, EdgePublisher
from handeye_ros.nodes.ros import parameters
from handeye_ros.nodes.ros.health import Health
from handeye_ros.nodes.ros.loop import LoopNode
from handeye_ros.settings.nodes import NodeSettings

#: Seconds between looks at the file.
_PERIOD = 0.25


class PublisherNode(LoopNode):
    """Listens to TF for a moment, then publishes with the calibrator's manners. A calibrator gives way to it."""

    def __init__(self) -> None:
        super().__init__('publisher')
        settings: NodeSettings = parameters.declare(self, NodeSettings, ('name', 'result_file'))
        self._archive = Archive(settings)
        self._version, self._result = self._file_version(), self._archive.read()
        self._unreadable: Finding | None = None
        mark = marks.of_publisher(self, settings)
        self._edges = EdgePublisher(self, mark, {mark, *marks.CALIBRATORS}, watch_moving=True)
        Health(self, self._status, None)
        self.start(self._follow)

    async def _follow(self) -> None:
        await self.sleep(LISTEN)
        self.get_logger().info(self._edges.publish(self._result))
        while True:
            await self.sleep(_PERIOD)
            try:
                if (version := self._file_version()) != self._version:
                    self._version, self._unreadable = version, None
                    self._result = self._archive.read()
                    self.get_logger().info(f'{version[0]} has changed. {self._edges.publish(self._result)}')
            except HandEyeError as error:
                self._version, self._unreadable = (), error.finding.survived('The earlier result stays on TF. ')

    def _file_version(self) -> tuple[Any, ...]:
        path = self._archive.path()
        return path, version_of(path)

    def _status(self) -> dict[str, Any]:
        error = self._archive.staleness(self._result, on_disk=True) or self._edges.error
        return {'published': self._edges.names, 'problem': self._unreadable, 'error': error}
