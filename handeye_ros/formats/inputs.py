"""Telling what kind of recording a path is, and opening it with no more imports than it needs."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import several
from handeye_ros.formats.common.files import VIDEO_SUFFIXES, list_files
from handeye_ros.formats.poses.files import POSE_SUFFIXES
from handeye_ros.formats.recordings.layout import IMAGE_SUFFIXES
from handeye_ros.formats.recordings.recording import Recording
from handeye_ros.settings import Settings

BAG_SUFFIXES = ('.mcap', '.db3', '.mcap.zstd', '.db3.zstd', '.bag', '.bag.active')


def open_recording(
    path: Path, settings: Settings, given: Collection[str] = (), first: Recording | None = None
) -> Recording:
    """A bag, a video or a folder of images. `given` names the settings that the user chose. Close it after use.

    `first` is the first camera's recording, whose poses serve a further camera that has none of its own.
    """
    if not os.path.exists(path):
        raise HandEyeError(
            Input.FILE_UNREADABLE(f'There is no {path}', 'give a bag, a saved session, a video or a folder of images')
        )
    if (path / 'meta' / 'info.json').is_file():
        from handeye_ros.formats.datasets.dataset import DataSetRecording

        return DataSetRecording(path, settings, given)
    if path.name == 'metadata.yaml':
        path = path.parent
    files = [path] if not path.is_dir() else _recorded_files(path, settings)
    if not files:
        from handeye_ros.formats.recordings.folder import FolderRecording

        return FolderRecording(path, settings, given, first)
    if files[0].name.lower().endswith(VIDEO_SUFFIXES):
        from handeye_ros.formats.recordings.video import VideoRecording

        return VideoRecording(files[0], settings, given, first)
    if not files[0].is_file() or files[0].name.lower().endswith((*IMAGE_SUFFIXES, *POSE_SUFFIXES, '.samples')):
        remedy = 'give the folder with the images and the poses, or use handeye solve for poses alone'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(f'{path} is not a recording', remedy))
    from handeye_ros.formats.bag.bag_recording import BagRecording

    return BagRecording(path, files, settings, given)


def open_other_camera(first: Recording, settings: Settings) -> Recording:
    """The camera that `settings.image_topic` names: one within the first input, or a folder or video of its own."""
    source = Path(settings.image_topic).expanduser()
    folder = first.path if first.path.is_dir() else first.path.parent
    path = next((path for path in (source, folder / source) if os.path.exists(path)), None)
    if path is None or first.has_camera(settings.image_topic):
        return first.other_camera(settings)
    if path.resolve() == first.path.resolve():
        raise HandEyeError(Input.BAD_SETTING(f'The camera {source} is given twice', 'name each camera once'))
    settings = replace(settings, image_topic='', other_camera='')
    recording = open_recording(path, settings, ('base_frame', 'effector_frame'), first)
    recording.name = first.name
    return recording


def _recorded_files(folder: Path, settings: Settings) -> list[Path]:
    """A folder's bag files or its video; none if it is a folder of images."""
    if settings.images or (folder / 'images').is_dir():
        return []
    bags = list_files(folder, BAG_SUFFIXES)
    # Playing a compressed bag can leave decompressed copies beside its files.
    bags = [path for path in bags if path.suffix != '.zstd' or path.with_suffix('') not in bags]
    files = bags or ([] if len(list_files(folder, IMAGE_SUFFIXES)) > 2 else list_files(folder, VIDEO_SUFFIXES))
    recordings = {path.name.partition('.')[0].rstrip('0123456789') for path in bags} or files
    if len(recordings) > 1 and not (folder / 'metadata.yaml').exists():
        raise several((path.name for path in files), f'{folder} holds several recordings', 'give one')
    if not files and (folder / 'metadata.yaml').exists() and not list_files(folder, IMAGE_SUFFIXES):
        raise HandEyeError(
            Input.INPUT_INCOMPLETE(f'{folder} has a metadata.yaml but no .mcap or .db3 file', 'copy the whole bag')
        )
    return files
