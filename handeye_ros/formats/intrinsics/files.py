"""Intrinsics from the files that ROS, OpenCV and Kalibr write."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import number, numbers, read_documents
from handeye_ros.formats.common.files import PathLike
from handeye_ros.formats.intrinsics.camera_info import MODELS, CameraInfo
from handeye_ros.model.rigid import Array

# Keys are compared in lower case, without underscores.
_MATRIX_KEYS = ('cameramatrix', 'k', 'mtx', 'intrinsicmatrix', 'intrinsics')
_DISTORTION_KEYS = (
    'distortioncoefficients', 'd', 'distcoeffs', 'distcoeff', 'distcoefs', 'dist', 'distortioncoeffs', 'distortion',
    'coeffs',
)  # fmt: skip
_SIZE_KEYS = ('width', 'height', 'imagewidth', 'imageheight', 'resolution', 'imagesize')
#: What a section with a camera matrix takes from the sections around it.
_INHERITED_KEYS = (*_SIZE_KEYS, *_DISTORTION_KEYS, 'distortionmodel', 'model', 'cameramodel')
_NAMED_COEFFICIENTS = ('k1', 'k2', 'p1', 'p2', 'k3', 'k4', 'k5', 'k6')


def read_camera_info(path: PathLike) -> CameraInfo:
    """From camera_calibration's or OpenCV's YAML, an echoed CameraInfo, Kalibr's camchain, or fx, fy, cx, cy."""
    cameras = [
        camera
        for document in read_documents(Path(path).expanduser())[:1]
        for camera in _cameras(document, Path(path).name)
    ]
    if not cameras:
        raise HandEyeError(f'{path} holds no camera_matrix: give intrinsics as ROS or OpenCV saves them in YAML.')
    if len(cameras) > 1:
        names = ', '.join(name for name, _ in cameras[:6])
        raise HandEyeError(f'{path} holds several cameras ({names}): give a file with only the one to calibrate.')
    return _from_keys(cameras[0][1], path)


def _cameras(node: Any, name: str, outer: dict[str, Any] | None = None) -> list[tuple[str, dict[str, Any]]]:
    """The sections that hold a camera matrix, each with what it inherits."""
    if isinstance(node, list) and len(node) == 1:
        node = node[0]
    if not isinstance(node, dict):
        return []
    own = {key.replace('_', '').replace(' ', '').replace('-', ''): value for key, value in node.items()}
    keys = {**(outer or {}), **own}
    matrix = _first(own, _MATRIX_KEYS)
    if 'fx' in own or (matrix is not None and (not isinstance(matrix, dict) or 'data' in matrix)):
        return [(name, keys)]
    around = {key: keys[key] for key in _INHERITED_KEYS if key in keys}
    return [camera for key, value in node.items() for camera in _cameras(value, key, around)]


def _first(keys: dict[str, Any], names: tuple[str, ...]) -> Any:
    return next((keys[name] for name in names if name in keys), None)


def _from_keys(keys: dict[str, Any], path: PathLike) -> CameraInfo:
    def whole(holder: dict[str, Any], *names: str) -> int:
        value = number(_first(holder, names) or 0, f'The {names[0]} in {path}')
        if value < 0 or value % 1:
            raise HandEyeError(f'The {names[0]} in {path} is {value:g}: give a whole number of pixels.')
        return int(value)

    width, height = whole(keys, 'width', 'imagewidth'), whole(keys, 'height', 'imageheight')
    if size := _first(keys, ('resolution', 'imagesize')):
        width, height = (int(value) for value in numbers(size, f'The resolution in {path}', (2,)))
    projection = _first(keys, ('projectionmatrix', 'p'))
    roi = keys['roi'] if isinstance(keys.get('roi'), dict) else {}
    header = keys['header'] if isinstance(keys.get('header'), dict) else {}
    model, distortion = _distortion(keys, path)
    return CameraInfo(
        width=width,
        height=height,
        matrix=_matrix(keys, path),
        model=model,
        distortion=distortion,
        projection=numbers(projection, f'The projection_matrix in {path}', (12,)).reshape(3, 4) if projection else None,
        binning=(whole(keys, 'binningx') or 1, whole(keys, 'binningy') or 1),
        roi=(whole(roi, 'x_offset'), whole(roi, 'y_offset'), whole(roi, 'width'), whole(roi, 'height')),
        frame_id=str(header.get('frame_id', '')),
    )


def _matrix(keys: dict[str, Any], path: PathLike) -> Array:
    given = _first(keys, _MATRIX_KEYS)
    if given is None:
        names = (('fx',), ('fy',), ('cx', 'ppx'), ('cy', 'ppy'))
        given = [number(_first(keys, name), f'The {name[0]} in {path}') for name in names]
    values = numbers(given, f'The camera_matrix in {path}', (9, 4))
    if len(values) == 4:
        fx, fy, cx, cy = values
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    matrix = values.reshape(3, 3)
    if matrix[2, :2].any():  # MATLAB and Open3D write it by columns
        matrix = matrix.T
    if matrix.any() and (np.tril(matrix, -1).any() or matrix[2, 2] != 1):
        raise HandEyeError(f'The camera_matrix in {path} is not of the form fx 0 cx, 0 fy cy, 0 0 1: correct it.')
    return matrix


def _distortion(keys: dict[str, Any], path: PathLike) -> tuple[str, tuple[float, ...]]:
    model = str(_first(keys, ('distortionmodel', 'model')) or '')
    if str(keys.get('fisheyemodel', '0')).lower() not in ('0', 'false'):  # OpenCV's calibration sample
        model = 'equidistant'
    if str(keys.get('cameramodel', 'pinhole')).lower() in ('omni', 'ds', 'eucm'):  # Kalibr's
        model = str(keys['cameramodel'])
    given = _first(keys, _DISTORTION_KEYS)
    named = given if isinstance(given, dict) and 'data' not in given else keys
    if 'k1' in named:
        fisheye = MODELS.get(model.lower()) == 'equidistant'
        given = [named.get(name, 0) for name in (('k1', 'k2', 'k3', 'k4') if fisheye else _NAMED_COEFFICIENTS)]
    if given is None:
        if unknown := [key for key in keys if 'dist' in key or 'coef' in key if keys[key] != 'none']:
            raise HandEyeError(
                f'{path} has {unknown[0]} but no distortion_coefficients: add them, as [] if the lens has none.'
            )
        given = []
    distortion = numbers(given, f'The distortion_coefficients in {path}')
    if isinstance(given, dict) and 'rows' in given and 'cols' in given and len(distortion):
        stated = number(given['rows'], f'The rows in {path}') * number(given['cols'], f'The cols in {path}')
        if len(distortion) not in (stated, 4, 5, 8, 12, 14):
            raise HandEyeError(f'{path} has {len(distortion)} distortion coefficients, not {stated:g}: correct them.')
    if len(distortion) == 4 and distortion[2:].any() and not model:
        raise HandEyeError(
            f'The four distortion coefficients in {path} fit two models: '
            'add distortion_model: plumb_bob, or distortion_model: equidistant for a fisheye.'
        )
    return model, tuple(distortion.tolist())
