"""Finding the images, the poses and the intrinsics in a folder."""

from __future__ import annotations

import fnmatch
import os
import re
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import only, preferred
from handeye_ros.formats.common.entries import DOCUMENT_SUFFIXES
from handeye_ros.formats.common.files import by_pattern, list_files, natural_key, numbered_files, view_folders
from handeye_ros.formats.intrinsics.files import INTRINSICS_SUFFIXES, holds_intrinsics
from handeye_ros.formats.poses.files import POSE_SUFFIXES, holds_poses, list_pose_files
from handeye_ros.formats.recordings.recording import MissingError

IMAGE_SUFFIXES = ('.jpg', '.jpeg', '.png', '.bmp', '.tif', '.tiff', '.pgm', '.ppm', '.webp')

_POSE_NAME = re.compile('pose|robot|traj|tcp|flange|effector|groundtruth')
_CAMERA_NAME = re.compile('cam|marker|target|board')
_COLOUR_NAME = re.compile('rgb|colou?r')
_INTRINSICS_NAME = re.compile('camera_?info|intrinsic')
#: Files of a folder that are opened in search of poses or intrinsics.
_MAX_TRIED = 20


def find_images(folder: Path, pattern: str) -> list[Path]:
    """The images that --images names, or else those in images/, in the folder, or in its only subfolder with any."""
    if pattern:
        return _matching_images(folder, pattern)
    places = {place: images for place in (folder, *_subfolders(folder)) if (images := _images(place))}
    for usual in [place for place in places if place != folder and place.name.lower() == 'images']:
        return places[usual]
    if views := _one_a_view(folder, '*'):
        return views
    names = preferred((os.path.relpath(place, folder) for place in places), lambda name: len(places[folder / name]) > 2)
    if found := only(names, f'{folder} has images in several folders', 'choose one with --images'):
        return places[folder / found]
    raise MissingError(folder, 'images', 'give a bag, a saved session, a video, or a folder with images/')


def find_poses(folder: Path, stem: str = '') -> Path:
    """The file or folder of poses: the one named `stem` or poses, or the only likely one."""
    files = [path for path in list_files(folder, POSE_SUFFIXES) if not _INTRINSICS_NAME.search(path.name.lower())]
    subfolders = [path for path in _subfolders(folder) if 'joint' not in path.name.lower()]
    places = (folder, *subfolders)
    tables = [path for path in files if path.suffix.lower() in ('.csv', '.tsv', '.tum')]
    found = (
        [path for path in files if path.name.lower() == f'{stem.lower()}.csv']
        or [path for path in files if path.name.lower() == 'poses.csv']
        or [folder] * bool(view_folders(folder) and holds_poses(folder) and list_pose_files(folder))
        or [path for path in subfolders if _POSE_NAME.search(path.name.lower()) and holds_poses(path)]
        or [place for place in places if len(list_pose_files(place)) > 2 and holds_poses(place)]
        or [path for path in files if _POSE_NAME.search(path.stem.lower()) or path.stem == stem]
        or tables
        or [path for path in (*files[:_MAX_TRIED], *_named_within(subfolders)) if holds_poses(path)]
        or [place for place in places if len(list_pose_files(place)) > 2]  # to report their fault
    )
    found = preferred(found, holds_poses, lambda path: not _CAMERA_NAME.search(path.name.lower()))
    cause = f"{folder} has several files that may hold the robot's poses"
    if chosen := only(found, cause, 'choose with --poses', _name):
        return chosen
    raise MissingError(folder, 'poses.csv', "give the robot's poses with --poses FILE")


def joint_folders(folder: Path) -> list[Path]:
    """The subfolders that are named after joints, or else the folder itself if its views have files of that name."""
    named = [path for path in _subfolders(folder) if 'joint' in path.name.lower()]
    return named or [folder] * any('joint' in kind for kind in numbered_files(folder, POSE_SUFFIXES))


def find_camera_info(folder: Path) -> Path:
    """The file of intrinsics: camera_info.yaml, or the only one that holds any."""
    files = list_files(folder, INTRINSICS_SUFFIXES)
    found = (
        [path for path in files if path.name.lower() == 'camera_info.yaml']
        or [path for path in files if _INTRINSICS_NAME.search(path.name.lower()) and 'depth' not in path.name.lower()]
        or [path for path in sorted(files, key=_has_digits)[:_MAX_TRIED] if holds_intrinsics(path)]
    )
    found = preferred(found, holds_intrinsics, lambda path: path.suffix.lower() in DOCUMENT_SUFFIXES)
    if chosen := only(found, f'{folder} has several files of intrinsics', 'choose one with --camera-info', _name):
        return chosen
    for view in view_folders(folder)[: not _images(folder)]:
        return find_camera_info(view)
    raise MissingError(folder, 'camera_info.yaml', 'give the intrinsics with --camera-info FILE')


def _name(path: Path) -> str:
    return path.name


def _one_a_view(folder: Path, pattern: str) -> list[Path]:
    """The image of each view's own folder, if the input has such folders."""
    files = [path for view in view_folders(folder) for path in _images(view) if fnmatch.fnmatch(path.name, pattern)]
    kinds = {kind: paths for kind, paths in by_pattern(files).items() if len({path.parent for path in paths}) > 2}
    if any(len({path.parent for path in paths}) < len(paths) for paths in kinds.values()):
        return []  # each folder is a camera's or a run's
    cause = f'The views in {folder} have several images each'
    kind = only(preferred(kinds, _COLOUR_NAME.search), cause, 'choose one with --images NAME')
    return kinds[kind] if kind else []


def _named_within(folders: list[Path]) -> list[Path]:
    files = (path for folder in folders for path in list_files(folder, POSE_SUFFIXES))
    return [path for path in files if _POSE_NAME.search(path.stem.lower())][:_MAX_TRIED]


def _has_digits(path: Path) -> bool:
    return any(map(str.isdigit, path.name))


def _subfolders(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(('.', '__')))
    usable = (path for path in visible if 'depth' not in path.name.lower() and os.access(path, os.R_OK | os.X_OK))
    return sorted(usable, key=lambda path: natural_key(path.name))


def _images(folder: Path) -> list[Path]:
    return [path for path in list_files(folder, IMAGE_SUFFIXES) if 'depth' not in path.name.lower()]


def _matching_images(folder: Path, pattern: str) -> list[Path]:
    for given in (folder / pattern, folder / 'images' / pattern, Path(pattern).expanduser()):
        place, names = (given, '*') if given.is_dir() else (given.parent, given.name)
        files = list_files(place, IMAGE_SUFFIXES) if place.is_dir() else []
        if found := [path for path in files if fnmatch.fnmatch(path.name, names)]:
            return found
    if views := _one_a_view(folder, Path(pattern).name):
        return views
    raise HandEyeError(
        Input.NAME_UNKNOWN(f'--images {pattern} matches no image in {folder}', 'give a folder, or a pattern in quotes')
    )
