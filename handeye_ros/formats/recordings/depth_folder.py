"""A folder of depth images, and which image each belongs to."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.depth import decode_file
from handeye_ros.formats.common.files import list_files
from handeye_ros.formats.common.images import read_decoded
from handeye_ros.formats.recordings.recording import DepthShot
from handeye_ros.model.rigid import Array

_SUFFIXES = ('.png', '.tif', '.tiff', '.pgm')


def find_depth(folder: Path) -> Path | None:
    """The subfolder named depth, in any case."""
    return next((path for path in sorted(folder.iterdir()) if path.name.lower() == 'depth' and path.is_dir()), None)


def depth_beside(image: Path) -> Path | None:
    """In a view's own folder, the one image that is called depth and is not a coloured picture of it."""
    files = [
        path
        for path in list_files(image.parent, _SUFFIXES)
        if re.fullmatch(r'(aligned_)?depth[\W\d_]*', path.stem.lower())
    ]
    return files[0] if len(files) == 1 else None


def list_depth(folder: Path) -> list[Path]:
    """A folder's depth images, in natural order. Colour images that lie among them are passed over."""
    files = list_files(folder, _SUFFIXES) if folder.is_dir() else []
    if not files:
        cause = f'There are no depth images in {folder}'
        raise HandEyeError(Input.INPUT_INCOMPLETE(cause, 'give a folder of 16-bit PNGs, or --depth none'))
    return [path for path in files if 'depth' in path.name.lower()] or files


def pair_depth(files: Sequence[Path], images: Sequence[str], stamps: Array) -> list[tuple[float, Path]]:
    """The files that have an image, with its stamp: by the numbers in their names, else in order if as many."""
    by_number = {_numbers(path.stem): path for path in files}
    keys = [_numbers(Path(name).stem) for name in images]
    paired = [(stamp, by_number[key]) for stamp, key in zip(stamps.tolist(), keys, strict=True) if key in by_number]
    distinct = len(by_number) == len(files) and len(set(keys)) == len(keys)
    # Two whole runs of numbers that differ have been counted from 0 and from 1.
    if len(files) == len(images) and not (distinct and len(paired) == len(files)):
        return list(zip(stamps.tolist(), files, strict=True))
    return paired if distinct else []


def depth_shots(paired: Sequence[tuple[float, Path]]) -> Iterator[DepthShot]:
    """Stamped files, to be read when they are needed."""
    return (DepthShot(stamp, partial(read_depth, path)) for stamp, path in sorted(paired))


def read_depth(path: Path) -> Array:
    """Metres (height, width) float32."""
    return read_decoded(path, decode_file)


def _numbers(name: str) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall('[0-9]+', name))
