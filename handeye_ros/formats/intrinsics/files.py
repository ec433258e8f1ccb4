"""Intrinsics from a file of any kind: each camera matrix, with the size and the distortion whose names are nearest."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.candidates import preferred, several
from handeye_ros.formats.common.entries import Entry, read_entries, split_choice, words_of
from handeye_ros.formats.common.files import PathLike, list_files
from handeye_ros.formats.common.logs import log_entries
from handeye_ros.formats.intrinsics.camera_info import MODELS, CameraInfo
from handeye_ros.formats.intrinsics.keys import Value, values_of
from handeye_ros.model.limits import MEGABYTE
from handeye_ros.model.rigid import Array

INTRINSICS_SUFFIXES = ('.yaml', '.yml', '.json', '.xml', '.npz', '.npy', '.txt', '.ini', '.toml')

#: Words of a camera matrix that is not that of the images as they were taken.
_DERIVED = {'depth', 'new', 'newcameramtx', 'optimal', 'undistorted'}
#: What says nothing of the distortion: a projection, a product such as D435, and RealSense's inverse and modified
#: models, which librealsense itself projects as plumb_bob but for terms of second order.
_MODEL_NOISE = re.compile(r'.*distortion[._]|(inverse|modified)[ _]|^pinhole[ _-]?|^(?!.*fisheye).*[0-9]{3}.*')
#: RealSense's numbers for its models.
_NUMBERED_MODELS = {**dict.fromkeys('0124', 'plumb_bob'), '3': 'ftheta', '5': 'equidistant'}


def read_camera_info(path: PathLike) -> CameraInfo:
    """The one camera in a file, or the one that `FILE:NAME` chooses."""
    path, choice = split_choice(path)
    values = values_of(_entries(path), path)
    if not any(value.slot == 'd' or value.name for value in values):  # a bare matrix
        values += _distortion_beside(path)
    cameras: dict[object, Value] = {}
    for value in sorted((value for value in values if value.slot in ('k', 'fx')), key=lambda value: value.slot != 'k'):
        cameras.setdefault(value.owner, value)
    anchors = list(cameras.values()) or [value for value in values if value.slot in ('f', 'p')][:1]
    if not anchors:
        raise HandEyeError(
            Input.BAD_INTRINSICS(f'{path} holds no camera_matrix', 'give it as 3x3 numbers, or as fx, fy, cx and cy')
        )
    found = [one for one in anchors if choice <= set(words_of(one.name))]
    found = preferred(found, lambda one: not one.owner & _DERIVED)
    infos = [_Camera(anchor, anchors, values, path).info() for anchor in found[:20]]
    if len({(*info.matrix.ravel(), *info.distortion) for info in infos}) != 1:
        names = (anchor.name for anchor in found or anchors)
        raise several(names, f'{path} holds several cameras', f'choose one as {path}:NAME')
    return infos[0]


def holds_intrinsics(path: Path) -> bool:
    """Whether a file is meant to give intrinsics, so that a fault in it is reported and not passed over."""
    if path.suffix.lower() != '.npz' and path.stat().st_size > MEGABYTE:
        return False
    try:
        return any(value.slot in ('k', 'fx', 'c') for value in values_of(_entries(path), path))
    except HandEyeError:
        return re.fullmatch(r'(camera|lens|calib(ration)?|params?|data|matrix|[ _-])+', path.stem.lower()) is not None


def _entries(path: Path) -> list[Entry]:
    found = read_entries(path)
    return log_entries(found) if isinstance(found, str) else found


def _distortion_beside(path: Path) -> list[Value]:
    """The coefficients of dist_coeffs.npy, say, beside camera_matrix.npy."""
    own = set(words_of(path.stem))
    for other in list_files(path.parent, (path.suffix.lower(),)):
        named = values_of([Entry((other.stem,), ['0'] * 5, (5,), [''])], other)
        if named and named[0].slot == 'd' and named[0].owner <= own and other != path:
            entries = [replace(entry, path=('distortion',)) for entry in _entries(other)]
            return values_of(entries, other)
    return []


class _Camera:
    """The values of a file that belong to one camera matrix."""

    def __init__(self, anchor: Value, anchors: list[Value], values: list[Value], path: Path) -> None:
        self.path = path
        self.slots: dict[str, list[Value]] = defaultdict(list)
        for value in sorted(values, key=lambda value: len(value.owner ^ anchor.owner)):
            rivals = (other for other in anchors if not other.owner & {'new', 'newcameramtx', 'optimal'})
            if all(len(value.owner & anchor.owner) >= len(value.owner & other.owner) for other in rivals):
                self.slots[value.slot].append(value)
        self.anchor = anchor

    def numbers(self, *slots: str, sizes: tuple[int, ...] = ()) -> list[float]:
        """Those of the first of these slots that is filled."""
        return next((self.slots[slot][0].numbers(sizes) for slot in slots if self.slots[slot]), [])

    def text(self, slot: str) -> str:
        return ' '.join(self.slots[slot][0].cells) if self.slots[slot] else ''

    def pixels(self, slot: str) -> int:
        value = (self.numbers(slot, sizes=(1,)) or [0.0])[0]
        if value < 0 or value % 1:
            raise HandEyeError(
                Input.BAD_INTRINSICS(f'The {slot} in {self.path} is {value:g}', 'give a whole number of pixels')
            )
        return int(value)

    def info(self) -> CameraInfo:
        matrix, projection = self.matrix(), self.numbers('p', sizes=(12, 16))[:12]
        if matrix[0, 0] > 0 and 0 < matrix[0, 2] < 2:
            cause = f'The intrinsics in {self.path} are not in pixels'
            raise HandEyeError(Input.BAD_INTRINSICS(cause, 'multiply them by the image size'))
        width, height = self.pixels('width'), self.pixels('height')
        if size := self.numbers('size', sizes=(2, 3))[:2]:  # NumPy and MATLAB give the height first
            turned = np.abs(size[::-1] - 2 * matrix[:2, 2]).sum() < np.abs(size - 2 * matrix[:2, 2]).sum()
            width, height = map(int, size[::-1] if turned and matrix.any() else size)
        model, distortion = self.distortion()
        return CameraInfo(
            width=width,
            height=height,
            matrix=matrix,
            model=model,
            distortion=tuple(distortion),
            projection=np.reshape(projection, (3, 4)) if projection else None,
            binning=(self.pixels('binning_x') or 1, self.pixels('binning_y') or 1),
            roi=(self.pixels('x_offset'), self.pixels('y_offset'), self.pixels('roi_width'), self.pixels('roi_height')),
            frame_id=self.text('frame_id'),
        )

    def matrix(self) -> Array:
        if self.anchor.slot in ('k', 'p'):
            values = self.anchor.numbers((9, 4, 12, 16))
        else:
            focal = self.numbers('fx', sizes=(1,)) + self.numbers('fy', sizes=(1,))
            focal = focal if self.anchor.slot == 'fx' else (self.numbers('f', sizes=(1, 2)) * 2)[:2]
            values = focal + (self.numbers('cx', sizes=(1,)) + self.numbers('cy', sizes=(1,)) or self.numbers('c'))
            if len(values) != 4:
                cause = f'{self.path} has {self.anchor.name}, but not all of fx, fy, cx and cy'
                raise HandEyeError(Input.BAD_INTRINSICS(cause, 'add them'))
        if len(values) == 4:
            fx, fy, cx, cy = values
            return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
        matrix = np.reshape(values, (-1, 3 if len(values) == 9 else 4))[:3, :3]
        if matrix[2, :2].any():  # MATLAB and Open3D write it by columns
            matrix = matrix.T
        if matrix.any() and (np.tril(matrix, -1).any() or matrix[2, 2] != 1):
            raise HandEyeError(
                Input.BAD_INTRINSICS(f'The camera_matrix in {self.path} is not fx 0 cx, 0 fy cy, 0 0 1', 'correct it')
            )
        return matrix

    def distortion(self) -> tuple[str, list[float]]:
        model = _MODEL_NOISE.sub('', self.text('model').lower()).replace(' ', '_').replace('-', '_')
        model = _NUMBERED_MODELS.get(model, model) if len(self.numbers('d')) == 5 else model.lstrip('0123456789')
        kind = re.sub('[ _-]', '', self.text('camera_model').lower())
        if self.text('fisheye').lower() not in ('', '0', 'false') or re.search('fisheye|kannala|equi', kind):
            model = 'equidistant'
        elif kind in ('omni', 'ds', 'eucm', 'mei'):  # not pinhole cameras, whatever their distortion
            model = kind
        values = self.numbers('d') or self._named_coefficients(MODELS.get(model) == 'equidistant')
        if not values and not self.slots['d'] and (unknown := self.slots['d?']) and model != 'none':
            cause = f'{self.path} has {unknown[0].name} but no distortion_coefficients'
            remedy = 'add them as k1, k2, p1, p2, k3, or as [] if the lens has none'
            raise HandEyeError(Input.BAD_INTRINSICS(cause, remedy))
        if len(values) not in (0, 1, 2, 4, 5, 8, 12, 14) and any(values):
            raise HandEyeError(
                Input.BAD_INTRINSICS(f'{self.path} has {len(values)} distortion coefficients', 'give 4, 5 or 8')
            )
        if len(values) == 4 and any(values[2:]) and not model:
            cause = f'The four distortion coefficients in {self.path} fit two models'
            remedy = 'add distortion_model: plumb_bob, or distortion_model: equidistant for a fisheye'
            raise HandEyeError(Input.SPELLING_AMBIGUOUS(cause, remedy))
        return model, values

    def _named_coefficients(self, fisheye: bool) -> list[float]:
        """In OpenCV's order, from k1 and p1, from k0 and px, from radial and tangential lists, or from d0 to d4."""

        def listed(letter: str) -> list[float]:
            numbers = [self.numbers(f'{letter}{index}', sizes=(1,)) for index in range(14)]
            numbers = numbers if numbers[0] else numbers[1:]
            last = max((at for at, found in enumerate(numbers) if found), default=-1)
            return [found[0] if found else 0.0 for found in numbers[: last + 1]]

        radial, tangential = self.numbers('radial') or listed('k'), self.numbers('tangential') or listed('p')
        if not radial and not tangential:
            return listed('d')
        if fisheye or (len(radial) == 4 and not tangential):
            return radial
        return [*(radial + [0.0] * 2)[:2], *(tangential + [0.0] * 2)[:2], *(radial + [0.0] * 6)[2:6]]
