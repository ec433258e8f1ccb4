"""What the nodes publish, turned into the page's messages and files."""

from __future__ import annotations

import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.files import read_bytes
from handeye_ros.formats.stored import session
from handeye_ros.formats.stored.results import from_dict, read_result
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.nodes.webapp import summary
from handeye_ros.nodes.webapp.feed import Feed

_SCHEMA = 1
_OF_THE_RESULT = ('result', 'previous', 'result_folder')


class Mirror:
    """Keeps the feed up to date."""

    def __init__(self, feed: Feed) -> None:
        self.left_out: dict[int, bool] = {}  # of each view, by its key
        self._feed = feed
        self._state: dict[str, Any] | None = None
        self._is_up = False
        self._source: list[Any] = []  # the parts of the state that the next three were made from
        self._result: Result | None = None
        self._folder: Path | None = None
        self._downloads: dict[str, str] = {}
        self._points, self._cameras, self._scene_frame = np.zeros((0, 3)), np.zeros((0, 4, 4)), ''
        feed.post('result', None)
        feed.post('cell', None)
        feed.post('views', [])
        self._post_state()

    def note_calibrator(self, is_up: bool) -> None:
        """A state is shown only while its publisher lives."""
        if is_up != self._is_up:
            self._is_up = is_up
            self._post_state()

    def note_state(self, text: str) -> None:
        """Take a message of the `state` topic."""
        state = _parse(text, 'state')
        source = [state.pop(key) for key in _OF_THE_RESULT]
        try:
            if source != self._source:
                self._source = source
                self._note_result(state['name'], *source)
        finally:  # a result that cannot be shown must not freeze the rest of the page
            self._state = state | {'has_result': self._result is not None, 'has_report': self._folder is not None}
            self._post_state()

    def note_views(self, text: str) -> None:
        """Take a message of the `views` topic."""
        views = _parse(text, 'views')['views']
        self.left_out = {view['key']: view['left_out'] for view in views}
        self._feed.post('views', views)

    def note_points(self, points: Array) -> None:
        """Take the scene's points (p, 3)."""
        self._points = points
        self._post_cell()

    def note_cameras(self, scene_frame: str, scene_from_camera: Array) -> None:
        """Take the poses (n, 4, 4) of the views that were used."""
        self._scene_frame, self._cameras = scene_frame, scene_from_camera
        self._post_cell()

    def report(self) -> bytes:
        """The report of the result that is shown."""
        if self._folder is None:
            raise HandEyeError('There is no report on this computer: calibrate first.')
        return read_bytes(self._folder / 'report.html')

    def download(self, name: str) -> bytes:
        """One of the exports that the page lists."""
        if name not in self._downloads:
            raise HandEyeError('There is no such export: choose one on the page.')
        return self._downloads[name].encode('utf-8', 'replace')

    def _note_result(self, name: str, result: Any, previous: Any, folder: str | None) -> None:
        self._result, self._folder, self._downloads = None, None, {}
        cameras = []
        try:
            if result is not None:
                self._result, self._folder = from_dict(result), _own_folder(name, folder)
                if self._folder and result.get('urdf'):
                    with contextlib.suppress(HandEyeError):
                        description = read_result(self._folder).robot_description
                        self._result = replace(self._result, robot_description=description)
                cameras = summary.summarise(self._result, previous and from_dict(previous), name)
                self._downloads = {file['name']: file['text'] for camera in cameras for file in camera['exports']}
        finally:
            self._feed.post('result', cameras)
            self._post_cell()

    def _post_state(self) -> None:
        self._feed.post('state', self._state if self._is_up else None)

    def _post_cell(self) -> None:
        cell = self._result and summary.cell(self._result, self._scene_frame, self._points, self._cameras)
        self._feed.post('cell', cell)


def _parse(text: str, topic: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(data := json.loads(text), dict) and data.get('schema') == _SCHEMA:
            return data
    raise HandEyeError(f'The topic {topic} is not of schema {_SCHEMA}: run one version of handeye_ros in all nodes.')


def _own_folder(name: str, folder: str | None) -> Path | None:
    """The folder, if it holds a report of this calibration. Anybody on the ROS network could name another."""
    home = session.home(name).resolve()
    report = Path(folder, 'report.html').resolve() if folder else None
    return report.parent if report and report.is_relative_to(home) and report.is_file() else None
