"""A data set as a recording whose episodes share the mount, the lens and the arm."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.camera import describe_camera
from handeye_ros.formats.common.candidates import listing
from handeye_ros.formats.common.files import list_files
from handeye_ros.formats.datasets import wrist
from handeye_ros.formats.datasets.episode import EpisodeRecording, State, read_rows
from handeye_ros.formats.datasets.lerobot import STATE, DataSet, Episode, Rows
from handeye_ros.formats.intrinsics import CameraInfo, read_camera_info
from handeye_ros.formats.recordings.recording import (
    MissingError,
    Recording,
    Shot,
    Transform,
    require_motion,
)
from handeye_ros.formats.robot.joint_columns import JointColumns, find_columns, limit_warnings
from handeye_ros.formats.robot.servos import find_units
from handeye_ros.formats.robot.urdf import read_urdf
from handeye_ros.model.arm import Arm, parse_urdf
from handeye_ros.settings import Settings

logger = logging.getLogger(__name__)

#: Episodes whose tables are read to settle the unit, and to find a lively one.
_SAMPLED = 12
#: Episodes in the table that `inspect` shows.
_LISTED = 20
#: The share of a wrist camera's image that moves with the arm, at least: the rest may be the gripper and its load.
_RIDING = 0.3
#: Episodes that are tried for a video that plays.
_TRIED = 3


class DataSetRecording(Recording):
    """One camera of a LeRobot data set. The arm's poses come from its measured joints, through the URDF."""

    kind = 'LeRobot data set'

    def __init__(self, path: Path, settings: Settings, given: Collection[str] = (), first: bool = True) -> None:
        super().__init__(path, settings)
        self._data = DataSet(path)
        self._state: State | None = None
        self._info: CameraInfo | None = None
        self._given, self._first = given, first
        self._motions: dict[str, wrist.Motion] = {}
        self._chosen = self._choose_episodes()
        self._sample: dict[int, Rows] = {}
        with self.noting_problems():
            self._find_arm()
        with self.noting_problems():
            self._find_camera()

    def episodes(self) -> Sequence[Recording]:
        return [self._part(episode) for episode in self._chosen]

    def shots(self) -> Iterator[Shot]:
        return self._example().shots()

    def transforms(self) -> Iterator[Transform]:
        return self._example().transforms()

    def other_camera(self, settings: Settings) -> Recording:
        frames = {name: getattr(self.settings, name) for name in ('base_frame', 'effector_frame')}
        other = DataSetRecording(self.path, replace(settings, **frames, camera_info=''), tuple(frames), first=False)
        other._chosen, other.warnings = self._chosen, []
        return other

    def contents(self) -> dict[str, list[dict[str, Any]]]:
        cameras = [
            {'key': key, 'stored as': feature['dtype'], 'image moving with the arm': _percent(self._motions.get(key))}
            for key, feature in self._data.cameras.items()
        ]
        episodes = []
        for episode in self._chosen[:_LISTED] if self._state else []:
            try:
                rows = self._part(episode).rows
                episodes.append({'episode': episode.number, 'seconds': round(float(np.ptp(rows.stamps)), 1)})
            except HandEyeError as error:
                self.warnings.append(error.finding.survived())
        return {'cameras': cameras, 'episodes': episodes}

    def _part(self, episode: Episode) -> EpisodeRecording:
        assert self._state is not None
        return EpisodeRecording(self, self._data, episode, self._state, self._info)

    def _example(self) -> EpisodeRecording:
        """The episode that stands for all: of those that were read, the one in which the joints move most."""
        return self._part(self._liveliest_first()[0])

    def _liveliest_first(self) -> list[Episode]:
        travel = {number: np.ptp(rows.values[rows.valid], axis=0).sum() for number, rows in self._sample.items()}
        return sorted(self._chosen, key=lambda episode: -travel.get(episode.number, -1))

    def _choose_episodes(self) -> list[Episode]:
        episodes, wanted = self._data.episodes, self.settings.episodes
        if not episodes:
            cause = f'{self.path} has the meta/ of a data set, but no episode'
            raise HandEyeError(Input.INPUT_INCOMPLETE(cause, 'copy data/ and videos/ too'))
        there = listing(str(episode.number) for episode in episodes)
        chosen: dict[int, Episode] = {}
        for part in re.split(r'[,;\s]+', re.sub(r'\s*-\s*', '-', wanted).strip(' ,[]()')) if wanted.strip() else []:
            span = re.fullmatch(r'([0-9]{1,9})(?:-([0-9]{1,9}))?', part)
            if not span:
                raise HandEyeError(Input.BAD_SETTING(f'episodes is {wanted!r}', "give numbers such as '2,8' or '0-9'"))
            within = [each for each in episodes if int(span[1]) <= each.number <= int(span[2] or span[1])]
            if not within:
                raise HandEyeError(Input.NAME_UNKNOWN(f'{self.path} has no episode {part}', f'choose among {there}'))
            chosen.update((each.number, each) for each in within)
        return [chosen[number] for number in sorted(chosen)] or episodes

    def _beside(self, name: str) -> Path:
        """A path that a flag gives, which may be relative to the data set."""
        path = Path(name).expanduser()
        return self.path / path if not path.exists() and (self.path / path).exists() else path

    def _find_arm(self) -> None:
        urdfs = [self._beside(self.settings.urdf)] if self.settings.urdf else list_files(self.path, ('.urdf',))
        if len(urdfs) != 1:
            what = 'URDF' if not urdfs else f'single URDF ({listing(path.name for path in urdfs)})'
            raise MissingError(self.path, what, "give the arm's with --urdf FILE")
        self.robot_description = read_urdf(urdfs[0])
        arm = parse_urdf(self.robot_description)
        key, found = self._find_state(arm)
        self._read_sample(key, found)
        source = f'the {key} of {self.path}'
        values = np.vstack([rows.values[rows.valid] for rows in self._sample.values()])
        names = [self._data.states()[key][column] for column in found.columns]
        settings = replace(
            self.settings, joint_ranges=self.settings.joint_ranges and str(self._beside(self.settings.joint_ranges))
        )
        units = find_units(values, found, names, self._data.robot_type, arm, settings, source)
        self.warnings += [*units.warnings, *limit_warnings(units.convert(values), found, source)]
        chain = found.chain
        require_motion(chain.forward(units.convert(values)), self.path)
        self._state = State(key, found, units)
        self.settings = replace(self.settings, base_frame=chain.base, effector_frame=chain.effector)
        self.moving_frames = frozenset([chain.effector])
        self.facts['robot'] = f'{chain.effector} in {chain.base}, through {urdfs[0]}'
        self.facts['joints'] = f'{listing(chain.inputs)} from {key}, {units.name}'

    def _find_state(self, arm: Arm) -> tuple[str, JointColumns]:
        errors = []
        for key, names in self._data.states().items():
            try:
                return key, find_columns(names, arm, self.settings, self._given, f'The {key} of {self.path}')
            except HandEyeError as error:
                errors.append(error)
        raise errors[0] if errors else MissingError(self.path, STATE, "record the arm's measured joint positions")

    def _read_sample(self, key: str, found: JointColumns) -> None:
        errors = []
        for episode in self._chosen[:: -(-len(self._chosen) // _SAMPLED)]:
            try:
                self._sample[episode.number] = read_rows(self._data, episode, key, found)
            except HandEyeError as error:
                errors.append(error)
        if not self._sample:
            raise errors[0]

    def _find_camera(self) -> None:
        keys = [key for key in self._data.cameras if any(self._data.has(each, key) for each in self._chosen)]
        if not keys:
            raise MissingError(self.path, 'videos for its episodes', 'copy videos/ too')
        if wanted := self.settings.image_topic:
            named = [key for key in keys if wanted in (key, key.rpartition('.')[2])]
            if len(named) != 1:
                raise HandEyeError(
                    Input.NAME_UNKNOWN(f'{self.path} has no camera {wanted}', f'choose one of {listing(keys)}')
                )
            key = named[0]
        elif self._state:
            key = self._key_by_motion(keys)
        else:
            return
        short = re.sub(r'\W', '_', re.sub(r'^observation\.(images?\.)?', '', key))
        frame = self.settings.camera_frame or f'{short}_optical_frame'
        self.settings = replace(self.settings, image_topic=key, camera_frame=frame)
        if absent := [str(each.number) for each in self._chosen if not self._data.has(each, key)]:
            self.warnings.append(
                Input.PART_LEFT_OUT(f'These episodes have no video from {key}, and are left out', listing(absent))
            )
            self._chosen = [each for each in self._chosen if self._data.has(each, key)]
        self.facts['episodes'] = (
            f'{len(self._chosen)} ({listing(str(each.number) for each in self._chosen)}); {len(self._data.episodes)} '
            f'are there, of the {self._data.stated_episodes} that this {self._data.version} data set counts'
        )
        self.facts['images'] = f'{key} at {self._data.rate:g} Hz, in the frame {frame}'
        source = self._beside(self.settings.camera_info or 'camera_info.yaml' * self._first)
        if self.settings.camera_info or (source.parent == self.path and source.is_file()):
            self._info = read_camera_info(source)
        if self._state:
            self._look_at_first_image(source)

    def _look_at_first_image(self, source: Path) -> None:
        errors = []
        for episode in self._liveliest_first()[:_SAMPLED]:
            part = self._part(episode)
            try:
                frame = next(part.shots()).load()
            except HandEyeError as error:
                errors.append(error)
                self._sample.pop(episode.number, None)
                continue
            self.count = part.count
            self.facts['intrinsics'] = describe_camera(frame, source, self.settings.rectified == 'yes')
            return
        raise errors[0]

    def _key_by_motion(self, keys: list[str]) -> str:
        """The camera whose image moves with the arm, whatever it is called; for a fixed camera, the stillest."""
        errors = {}
        for key in keys:
            for episode in self._liveliest_first()[:_TRIED]:
                try:
                    self._motions[key] = self._part(episode).image_motion(key)
                except HandEyeError as error:
                    errors[key] = error
                else:
                    errors.pop(key, None)
                    logger.info('%s of the image of %s moves with the arm', _percent(self._motions[key]), key)
                    break
        seen = {key: motion for key, motion in self._motions.items() if np.isfinite(motion.share)}
        if not seen:
            return keys[0]
        if self.settings.mount == 'eye_to_hand':
            return min(seen, key=lambda key: seen[key].share)
        most = max(motion.share for motion in seen.values())
        if most < _RIDING:
            raise next(iter(errors.values()), None) or HandEyeError(
                Input.RECORDING_STILL(
                    f'No camera of {self.path} ({listing(keys)}) moves with {self.settings.effector_frame}',
                    'give --mount eye_to_hand for a fixed one, or name the one on the wrist with --image-topic KEY',
                )
            )
        return max((key for key in seen if seen[key].share > 2 / 3 * most), key=lambda key: seen[key].agreement)


def _percent(motion: wrist.Motion | None) -> str:
    return f'{100 * motion.share:.0f} %' if motion and np.isfinite(motion.share) else ''
