"""publisher_node: puts a saved calibration on TF."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.stored import session
from handeye_ros.formats.stored.results import read_result
from handeye_ros.model.result import Result
from handeye_ros.nodes import parameters
from handeye_ros.nodes.edge import LISTEN, EdgePublisher, mark_of
from handeye_ros.nodes.health import Health
from handeye_ros.nodes.loop import LoopNode
from handeye_ros.settings.nodes import NodeSettings

EASY_HANDEYE2_FOLDER = Path('~/.ros2/easy_handeye2/calibrations')


def saved_result(settings: NodeSettings) -> Result:
    """The full result in `result_file`, else the one saved under `name`, by us or else by easy_handeye2."""
    ours = session.home(settings.name) / 'result.json'
    theirs = EASY_HANDEYE2_FOLDER.expanduser() / f'{settings.name}.calib'
    path = settings.result_file or next((path for path in (ours, theirs) if path.is_file()), None)
    if path is None:
        raise HandEyeError(f'There is no calibration at {ours} or {theirs}: calibrate first, or give result_file.')
    result = read_result(path)
    if result.status != 'full':
        raise HandEyeError(f'{path} holds a {result.status} result: complete the calibration first.')
    return result


class PublisherNode(LoopNode):
    """Listens to TF for a moment, then publishes with the calibrator's manners."""

    def __init__(self) -> None:
        super().__init__('publisher')
        settings: NodeSettings = parameters.declare(self, NodeSettings, ('name', 'result_file'))
        result = saved_result(settings)
        mark = mark_of(self, f'publisher {settings.name} {settings.result_file}')
        self._edges = EdgePublisher(self, mark, watch_moving=True)
        Health(self, self._status, None)
        self.start(self._publish, result)

    async def _publish(self, result: Result) -> None:
        await self.sleep(LISTEN)
        self.get_logger().info(self._edges.publish(result))

    def _status(self) -> dict[str, Any]:
        edge = self._edges.edge
        return {'published': f'{edge.parent_frame} -> {edge.child_frame}' if edge else '', 'problem': ''}
