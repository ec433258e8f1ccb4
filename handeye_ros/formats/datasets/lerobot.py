"""The layout of a LeRobot data set: a table and a video an episode in v2, and many episodes a file in v3."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.documents import number
from handeye_ros.formats.common.files import read_text
from handeye_ros.formats.common.optional import import_optional
from handeye_ros.model.limits import Limit
from handeye_ros.model.rigid import Array

STATE = 'observation.state'
#: Rows at an episode's start that may be left over from the one before.
_MAX_STALE = 5
_PLACEHOLDER = re.compile(r'\{(\w+)(?::0([1-9])d)?\}')
_NOT_POSITIONS = re.compile('vel|effort|torque|current|force|target|command')


@dataclass(frozen=True)
class Clip:
    """An episode's part of a video file, in that file's seconds."""

    path: Path
    start: float = 0.0
    end: float = math.inf


@dataclass(frozen=True)
class Episode:
    """Where one episode is."""

    number: int
    table: Path
    clips: dict[str, Clip] = field(default_factory=dict)  # by key
    length: int = 0  # as the data set states it; 0 if it does not


@dataclass(frozen=True, eq=False)
class Rows:
    """An episode's rows. Those that are not `valid` are stale or hold NaN."""

    stamps: Array  # (m,) increasing seconds from the episode's start
    values: Array  # (m, k)
    valid: Array  # (m,) bool


class DataSet:
    """meta/info.json, and the episodes whose tables are there."""

    def __init__(self, root: Path) -> None:
        self.root, self._source = root, root / 'meta' / 'info.json'
        try:
            self._info = json.loads(read_text(self._source, Limit.DOCUMENT))
            self.version = str(self._info['codebase_version'])
            if not re.match(r'v?[23]\b', self.version):
                cause = f'{root} is a LeRobot data set of version {self.version:.20}, and v2 and v3 are read'
                raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, "convert it with LeRobot's own script"))
            self._features = {str(key): dict(feature) for key, feature in self._info['features'].items()}
            self.rate = number(self._info.get('fps'), f'The fps in {self._source}')
            self.robot_type = str(self._info.get('robot_type') or '')
            self.stated_episodes = int(self._info.get('total_episodes') or 0)
            self.cameras = {key: feature for key, feature in self._features.items() if _is_camera(key, feature)}
            if self.rate <= 0:
                raise HandEyeError(
                    Input.BAD_VALUE(f'The fps in {self._source} is {self.rate:g}', 'give the rate of the recording')
                )
            found = self._shared_files() if self.version.lstrip('v')[0] == '3' else self._own_files()
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            cause = f'The files in {self._source.parent} are cut off, or not as LeRobot writes them'
            raise HandEyeError(Input.FILE_DAMAGED(cause, 'download or copy the data set again')) from None
        self.episodes = sorted({episode.number: episode for episode in found}.values(), key=lambda each: each.number)

    def states(self) -> dict[str, list[str]]:
        """The names in each measured vector that may hold joint positions, observation.state first."""
        keys = [
            key
            for key, feature in self._features.items()
            if key.startswith('observation') and 'float' in str(feature.get('dtype')) and not _NOT_POSITIONS.search(key)
        ]
        return {key: _flat(self._features[key].get('names')) for key in sorted(keys, key=lambda key: key != STATE)}

    def has(self, episode: Episode, key: str) -> bool:
        """Whether an episode's images from a camera are there."""
        return key not in episode.clips or episode.clips[key].path.is_file()

    def rows(self, episode: Episode, key: str, columns: Sequence[int]) -> Rows:
        """Some columns of a vector, through an episode."""
        table = _read_table(episode.table, ['timestamp', key], episode.number)
        try:
            values = np.array(table[key], dtype=float).reshape(len(table[key]), -1)[:, columns]
            stamps = np.array(table['timestamp'], dtype=float).reshape(len(values))
        except (ValueError, TypeError, IndexError):
            cause = f'{episode.table} does not hold the {key} of episode {episode.number} that meta/info.json describes'
            raise HandEyeError(Input.FILE_DAMAGED(cause, 'download or copy the data set again')) from None
        if not (np.isfinite(stamps).all() and (np.diff(stamps) > 0).all()):
            stamps = np.arange(len(values)) / self.rate
        valid = np.isfinite(values).all(axis=1)
        valid[: _stale_rows(values)] = False
        return Rows(stamps - stamps[0] * (stamps[0] > stamps[-1] - stamps[0]), values, valid)

    def pictures(self, episode: Episode, key: str) -> list[bytes]:
        """The encoded image of each row, for a camera whose images are kept in the table."""
        cells = _read_table(episode.table, [key], episode.number)[key]
        return [(cell.get('bytes') if isinstance(cell, dict) else None) or b'' for cell in cells]

    def _videos(self) -> list[str]:
        return [key for key, feature in self.cameras.items() if feature['dtype'] == 'video']

    def _own_files(self) -> list[Episode]:
        """What is on disk decides, since the counts in meta/ often outlive the episodes."""
        episodes, size = [], max(1, int(self._info.get('chunks_size') or 1000))
        for table in self.root.glob(self._relative('data_path', None)):
            if digits := re.search('[0-9]+$', table.stem):
                index = int(digits[0])
                place = {'episode_index': index, 'episode_chunk': index // size, 'chunk_index': index // size}
                clips = {key: Clip(self._path('video_path', video_key=key, **place)) for key in self._videos()}
                episodes.append(Episode(index, table, clips))
        return episodes

    def _shared_files(self) -> list[Episode]:
        parts = ('chunk_index', 'file_index', 'from_timestamp', 'to_timestamp')
        names = ['episode_index', 'length', 'data/chunk_index', 'data/file_index']
        names += [f'videos/{key}/{part}' for key in self._videos() for part in parts]
        indexes = sorted(self.root.glob('meta/episodes/*/*.parquet'))
        if not indexes:
            cause = f'{self.root} has no meta/episodes/, which says where each episode is'
            raise HandEyeError(Input.INPUT_INCOMPLETE(cause, 'copy it too'))
        episodes, tables = [], self._tables_by_episode()
        for index in indexes:
            for values in zip(*_read_table(index, names).values(), strict=True):
                row, clips = dict(zip(names, values, strict=True)), {}
                for key in self._videos():
                    chunk, file, start, end = (row[f'videos/{key}/{part}'] for part in parts)
                    if file is not None:  # it is null until the episode's video is encoded
                        path = self._path('video_path', video_key=key, chunk_index=int(chunk), file_index=int(file))
                        clips[key] = Clip(path, float(start), float(end))
                place = {part: int(row[f'data/{part}']) for part in parts[:2]}
                table = tables.get(int(row['episode_index'])) or self._path('data_path', **place)
                if len(clips) == len(self._videos()) and table.is_file():
                    episodes.append(Episode(int(row['episode_index']), table, clips, int(row['length'])))
        return episodes

    def _tables_by_episode(self) -> dict[int, Path]:
        """The table that really begins with each episode. LeRobot 0.4's index names the one before it."""
        tables = {}
        for path in self.root.glob(self._relative('data_path', None)):
            with suppress(library('pyarrow').ArrowException, OSError, StopIteration, LookupError):
                with library('pyarrow.parquet').ParquetFile(path) as file:
                    first = next(file.iter_batches(1, columns=['episode_index'], use_threads=False))
                tables[int(first[0][0].as_py())] = path
        return tables

    def _path(self, template: str, **values: Any) -> Path:
        return self.root / self._relative(template, values)

    def _relative(self, template: str, values: dict[str, Any] | None) -> str:
        """One of info.json's paths with its values filled in, or with a wildcard for each."""
        unknown = [name for name, _ in _PLACEHOLDER.findall(self._info[template]) if values and name not in values]
        for name in unknown:
            cause = f'The {template} in {self._source} has {{{name}}}, which {self.version} data sets do not fill in'
            raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'correct it, or codebase_version'))
        path = _PLACEHOLDER.sub(
            lambda match: '*' if values is None else str(values[match[1]]).zfill(int(match[2] or 0)),
            self._info[template],
        )
        if path.startswith('/') or '..' in path.split('/'):
            raise HandEyeError(
                Input.BAD_VALUE(f'The {template} in {self._source} leads out of the data set', 'correct it')
            )
        return path


def library(module: str) -> Any:
    """One of the modules that only data sets need."""
    pyarrow = '"pyarrow<26"' if np.__version__.startswith('1.') else 'pyarrow'  # later ones need NumPy 2
    return import_optional(module, 'Reading a data set', f'av {pyarrow}')


def _is_camera(key: str, feature: dict[str, Any]) -> bool:
    about = {**(feature.get('video_info') or {}), **(feature.get('info') or {})}
    depth = about.get('is_depth_map') or about.get('video.is_depth_map') or key.endswith('depth')
    return feature.get('dtype') in ('video', 'image') and not depth


def _flat(names: Any) -> list[str]:
    """A feature's names, which are a list, lists under headings such as `motors`, or each name's index."""
    if isinstance(names, dict):
        indexed = all(isinstance(index, int) for index in names.values())
        names = sorted(names, key=names.__getitem__) if indexed else list(names.values())
    if isinstance(names, list):
        return [name for item in names for name in _flat(item)]
    return [] if names is None else [str(names)]


def _stale_rows(values: Array) -> int:
    """The first row, which is often the last of the episode before, and any more that a jump follows."""
    steps = np.nan_to_num(np.abs(np.diff(values, axis=0)).max(axis=1, initial=0.0))
    jumps = np.flatnonzero(steps[:_MAX_STALE] > 2 * steps[_MAX_STALE:].max(initial=0.0))
    return 1 + int(jumps.max(initial=0))


def _read_table(path: Path, names: list[str], episode: int | None = None) -> dict[str, list[Any]]:
    """Columns of a Parquet file, in the order of `names`; only one episode's rows, if one is given."""
    arrow = library('pyarrow')
    parquet = library('pyarrow.parquet')
    try:
        with parquet.ParquetFile(path) as file:
            present = file.schema_arrow.names
            if missing := [name for name in names if name not in present]:
                raise HandEyeError(
                    Input.INPUT_INCOMPLETE(f'{path} has no column {missing[0]}', 'use the data set as LeRobot wrote it')
                )
            groups, picks = list(range(file.num_row_groups)), None
            if episode is not None and 'episode_index' in present and not path.stem.startswith('episode'):
                ends = np.cumsum([file.metadata.row_group(at).num_rows for at in groups], dtype=int)
                own = np.split(file.read(['episode_index'], use_threads=False)[0].to_numpy() == episode, ends)
                groups = [at for at in groups if own[at].any()]
                picks = np.concatenate([np.zeros(0, bool), *(own[at] for at in groups)])
            table = file.read_row_groups(groups, names, use_threads=False)
        table = table if picks is None else table.filter(picks)
        return {name: table[name].to_pylist() for name in names}
    except (arrow.ArrowException, OSError):
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{path} is cut off, or is not a Parquet table', 'download or copy it again')
        ) from None
