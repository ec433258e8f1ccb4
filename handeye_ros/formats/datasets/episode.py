"""One episode of a data set, as a recording of its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.camera import make_frame
from handeye_ros.formats.datasets import wrist
from handeye_ros.formats.datasets.clips import Picture, pictures
from handeye_ros.formats.datasets.lerobot import DataSet, Episode, Rows
from handeye_ros.formats.intrinsics import CameraInfo
from handeye_ros.formats.recordings.recording import (
    JointState,
    Recording,
    Shot,
    Transform,
    robot_transforms,
)
from handeye_ros.formats.robot.joint_columns import JointColumns
from handeye_ros.formats.robot.servos import Units
from handeye_ros.model.records import Frame

_FEWEST_ROWS = 3


@dataclass(frozen=True, eq=False)
class State:
    """Where the joints' positions are in a data set's tables."""

    key: str
    columns: JointColumns
    units: Units


class EpisodeRecording(Recording):
    """One episode, which is read only when it is played."""

    kind = 'episode'

    def __init__(
        self, whole: Recording, data: DataSet, episode: Episode, state: State, info: CameraInfo | None
    ) -> None:
        super().__init__(whole.path, whole.settings)
        self._data, self._state, self._info, self._episode = data, state, info, episode
        self.name = f'episode {episode.number}'
        self.count = episode.length or whole.count
        self.moving_frames, self.robot_description = whole.moving_frames, whole.robot_description

    @cached_property
    def rows(self) -> Rows:
        """Its table, in radians and metres."""
        rows = read_rows(self._data, self._episode, self._state.key, self._state.columns)
        self.count = int(rows.valid.sum())
        return replace(rows, values=self._state.units.convert(rows.values))

    def shots(self) -> Iterator[Shot]:
        rows, key, last = self.rows, self.settings.image_topic, 0
        with closing(pictures(self._data, self._episode, key, rows.stamps, int(np.argmax(rows.valid)))) as found:
            for picture in found:
                last, stamp = picture.row, float(rows.stamps[picture.row])
                yield Shot(stamp, partial(self._load, picture, stamp), picture.size)
        if last < len(rows.stamps) - _FEWEST_ROWS:
            self.warnings.append(
                Input.PART_LEFT_OUT(
                    f'The video of {self.name} is cut off after {last + 1} of {len(rows.stamps)} frames'
                )
            )

    def transforms(self) -> Iterator[Transform]:
        rows = self.rows
        poses = self._state.columns.chain.forward(rows.values[rows.valid])
        yield from robot_transforms(rows.stamps[rows.valid], poses, self.settings)

    def joint_states(self) -> Iterator[JointState]:
        rows = self.rows
        for stamp, positions in zip(rows.stamps[rows.valid].tolist(), rows.values[rows.valid].tolist(), strict=True):
            yield JointState(stamp, self._state.columns.chain.inputs, positions)

    def image_motion(self, key: str) -> wrist.Motion:
        """How a camera's image moves in the seconds in which the arm moves most."""
        rows, valid = self.rows, np.flatnonzero(self.rows.valid)
        picked, moves = wrist.liveliest_rows(rows.stamps[valid], self._state.columns.chain.forward(rows.values[valid]))
        with closing(pictures(self._data, self._episode, key, rows.stamps, int(valid[picked[0]]))) as found:
            return wrist.image_motion(found, valid[picked], moves)

    def _load(self, picture: Picture, stamp: float) -> Frame:
        settings, label = self.settings, f'{self.name} frame {picture.row}'
        return make_frame(stamp, picture.load(), self._info, settings.rectified, '', settings.camera_frame, label)


def read_rows(data: DataSet, episode: Episode, key: str, found: JointColumns) -> Rows:
    """An episode's joint columns as they are stored, if it has enough rows to be of use."""
    rows = data.rows(episode, key, list(found.columns))
    if rows.valid.sum() < _FEWEST_ROWS:
        cause = f'Episode {episode.number} has only {rows.valid.sum()} usable rows'
        raise HandEyeError(Input.RECORDING_TOO_SHORT(cause, 'choose a longer one'))
    return rows
