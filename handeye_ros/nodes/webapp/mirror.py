"""What the nodes publish, turned into the page's messages and files."""

from __future__ import annotations

import base64
import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.live import Live
from handeye_ros.formats.common.files import read_bytes
from handeye_ros.formats.stored import session
from handeye_ros.formats.stored.results import from_dict, read_result
from handeye_ros.model.result import Result
from handeye_ros.model.rigid import Array
from handeye_ros.nodes.webapp import summary
from handeye_ros.nodes.webapp.feed import Feed

_SCHEMA = 1
STANDING, ATTEMPT = 'standing', 'attempt'


class Mirror:
    """Keeps the feed up to date."""

    def __init__(self, feed: Feed) -> None:
        self.left_out: dict[int, bool] = {}  # of each view, by its key
        self._feed = feed
        self._state: dict[str, Any] | None = None
        self._is_up = False
        self._source: tuple[Any, ...] = ()  # the parts of the state that the next three were made from
        self._drawn: tuple[str, Result] | None = None  # the result that the scene belongs to, after its role
        self._folders: dict[str, Path] = {}  # of the reports, by role
        self._downloads: dict[str, str] = {}
        self._points, self._cameras, self._scene_frame = np.zeros((0, 3)), np.zeros((0, 4, 4)), ''
        self._pictures: dict[str, str] = {}  # JPEGs in base 64, by their cameras' frames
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
        standing = state.pop('standing', None) or {}
        results = {STANDING: (standing.get('result'), standing.get('folder'))}
        latest, previous = (state.pop('result'), state.pop('result_folder')), state.pop('previous')
        if latest[0] != standing.get('result'):
            results[ATTEMPT] = latest
        drawn = ATTEMPT if latest[0] and ATTEMPT in results and not state.get('held_back') else STANDING
        try:
            if (source := (state['name'], results, previous, drawn)) != self._source:
                self._source = source
                self._note_results(*source)
        finally:  # a result that cannot be shown must not freeze the rest of the page
            self._state = state | {'has_result': latest[0] is not None, 'on_tf': standing.get('on_tf', False)}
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

    def note_picture(self, frame: str, jpeg: bytes) -> None:
        """Take the arm as drawn over a camera's image; empty for none."""
        self._pictures = {name: each for name, each in self._pictures.items() if name != frame}
        if jpeg:
            self._pictures[frame] = base64.b64encode(jpeg).decode()
        self._post_pictures()

    def report(self, role: str) -> bytes:
        """The report of the standing result, or of the last attempt."""
        if role not in self._folders:
            raise HandEyeError(Live.NOTHING_TO_ACT_ON('There is no such report on this computer', 'calibrate first'))
        return read_bytes(self._folders[role] / 'report.html')

    def download(self, name: str) -> bytes:
        """One of the exports that the page lists."""
        if name not in self._downloads:
            raise HandEyeError(Live.NOTHING_TO_ACT_ON('There is no such export', 'choose one on the page'))
        return self._downloads[name].encode('utf-8', 'replace')

    def _note_results(self, name: str, results: dict[str, tuple[Any, str | None]], previous: Any, drawn: str) -> None:
        self._drawn, self._folders, self._downloads = None, {}, {}
        cameras: list[dict[str, Any]] = []
        try:
            for role, (data, place) in results.items():
                if data is None:
                    continue
                result = from_dict(data)
                if folder := _own_folder(name, place):
                    self._folders[role] = folder
                    with contextlib.suppress(HandEyeError):
                        if data.get('urdf'):
                            result = replace(result, robot_description=read_result(folder).robot_description)
                if role == drawn:
                    self._drawn = role, result
                earlier = from_dict(previous) if previous and previous != data else None
                own = summary.summarise(result, earlier, name, '' if role == STANDING else f'_{role}')
                cameras += [camera | {'role': role, 'has_report': folder is not None} for camera in own]
            self._downloads = {file['name']: file['text'] for camera in cameras for file in camera['exports']}
        finally:
            self._feed.post('result', cameras)
            self._post_pictures()
            self._post_cell()

    def _post_state(self) -> None:
        self._feed.post('state', self._state if self._is_up else None)

    def _post_pictures(self) -> None:
        self._feed.post('pictures', {'role': self._drawn and self._drawn[0], 'jpegs': self._pictures})

    def _post_cell(self) -> None:
        cell = self._drawn and summary.cell(self._drawn[1], self._scene_frame, self._points, self._cameras)
        self._feed.post('cell', cell | {'role': self._drawn[0]} if cell and self._drawn else None)


def _parse(text: str, topic: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(data := json.loads(text), dict) and data.get('schema') == _SCHEMA:
            return data
    raise HandEyeError(
        Live.NODES_DISAGREE(
            f'The topic {topic} is not of schema {_SCHEMA}', 'run one version of handeye_ros in all nodes'
        )
    )


def _own_folder(name: str, folder: str | None) -> Path | None:
    """The folder, if it holds a report of this calibration. Anybody on the ROS network could name another."""
    home = session.home(name).resolve()
    report = Path(folder, 'report.html').resolve() if folder else None
    return report.parent if report and report.is_relative_to(home) and report.is_file() else None
