"""The sample files of easy_handeye2 and of MoveIt calibration."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import MAX_DOCUMENT_BYTES, numbers, read_documents
from handeye_ros.formats.common.files import PathLike, read_text
from handeye_ros.formats.common.tables import Table
from handeye_ros.formats.poses.tables import Spelling, poses_from_table
from handeye_ros.formats.stored.results import CALIBRATION_TYPES, transform_from_dict
from handeye_ros.model import rigid
from handeye_ros.model.rigid import Array


def is_samples(path: PathLike) -> bool:
    """Whether a file holds the samples of one of these two tools."""
    try:
        text = read_text(path, MAX_DOCUMENT_BYTES)
    except HandEyeError:
        return False
    return re.search(r'\b(tracking|object_wrt_sensor)["\']? *:', text, re.IGNORECASE) is not None


def read_samples(path: PathLike, mount: str) -> tuple[Array, Array]:
    """base_from_effector and marker_from_camera (n, 4, 4), in metres.

    For a fixed camera, easy_handeye2 stores the robot's poses inverted and does not say so; hence `mount`.
    """
    document = next(iter(read_documents(path)), None)
    samples = document.get('samples') if isinstance(document, dict) else document
    if not isinstance(samples, list) or not samples or not all(isinstance(sample, dict) for sample in samples):
        raise HandEyeError(
            f'{path} holds no samples of easy_handeye2 or MoveIt: give such a file, or a robot and a camera file.'
        )
    if 'effector_wrt_world' in samples[0] or 'object_wrt_sensor' in samples[0]:
        return _matrices(samples, 'effector_wrt_world', path), rigid.invert(
            _matrices(samples, 'object_wrt_sensor', path)
        )
    _check_mount(document, mount, path)
    robot = _transforms(samples, 'robot', path)
    return robot if mount == 'eye_in_hand' else rigid.invert(robot), rigid.invert(
        _transforms(samples, 'tracking', path)
    )


def _check_mount(document: Any, mount: str, path: PathLike) -> None:
    parameters = document.get('parameters') if isinstance(document, dict) else None
    stated = str(parameters.get('calibration_type')).lower() if isinstance(parameters, dict) else ''
    for other, name in CALIBRATION_TYPES.items():
        if stated == name and other != mount:
            raise HandEyeError(f'{path} says that its samples are {name}: give --mount {other}.')


def _transforms(samples: list[Any], key: str, path: PathLike) -> Array:
    places = (f'The {key} pose of sample {number} in {path}' for number in range(1, len(samples) + 1))
    return np.array([transform_from_dict(sample.get(key), what) for sample, what in zip(samples, places, strict=True)])


def _matrices(samples: list[Any], key: str, path: PathLike) -> Array:
    places = [f'{key} of sample {number}' for number in range(1, len(samples) + 1)]
    rows = [
        list(map(repr, numbers(sample.get(key), f'The {place} in {path}', (16,)).tolist()))
        for sample, place in zip(samples, places, strict=True)
    ]
    return poses_from_table(Table(str(path), [''] * 16, rows, places), Spelling(length_unit='m')).poses
