"""Intrinsics from a sensor_msgs/CameraInfo, or from the files that ROS, OpenCV and Kalibr write."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.formats.common.documents import number, numbers, read_documents
from handeye_ros.formats.common.files import PathLike
from handeye_ros.model.lens import Lens
from handeye_ros.model.rigid import Array

#: Pixels by which leaving out K's skew may move the image's top or bottom row.
MAX_SKEW_SHIFT = 1.0

_MODELS = {
    **dict.fromkeys(('plumb_bob', 'radtan', 'radial_tangential', 'brown_conrady', 'opencv', 'none', ''), 'plumb_bob'),
    **dict.fromkeys(('equidistant', 'equi', 'fisheye', 'opencv_fisheye', 'kannala_brandt4'), 'equidistant'),
}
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


@dataclass(frozen=True, eq=False)
class CameraInfo:
    """What a message or a file says of a camera, at the resolution it was calibrated at (0: not stated)."""

    width: int
    height: int
    matrix: Array  # K (3, 3)
    model: str
    distortion: tuple[float, ...]
    projection: Array | None = None  # P (3, 4)
    binning: tuple[int, int] = (1, 1)
    roi: tuple[int, int, int, int] = (0, 0, 0, 0)  # x, y, width and height, before binning
    frame_id: str = ''

    def lens(self, width: int, height: int, rectified: bool) -> Lens:
        """The lens of images of this size: P if they are rectified, else K and D."""
        matrix = self.matrix
        if rectified and self.projection is not None and self.projection[0, 0]:
            matrix = self.projection[:, :3]
        (fx, skew, cx), (_, fy, cy), _ = matrix.tolist()
        bin_x, bin_y = self.binning
        left, top, _, _ = self.roi
        cx, cy = (cx - left + 0.5) / bin_x - 0.5, (cy - top + 0.5) / bin_y - 0.5
        model, distortion = ('plumb_bob', ()) if rectified else (self._model(), self.distortion)
        lens = Lens(width, height, fx / bin_x, fy / bin_y, cx, cy, model, distortion)
        self._check_size(lens)
        if not abs(skew) * height / (2 * lens.fy) <= MAX_SKEW_SHIFT:
            raise HandEyeError(f'The camera matrix has a skew of {skew:g}: calibrate the intrinsics without skew.')
        return lens

    def _model(self) -> str:
        name = self.model.strip().lower().replace(' ', '_').replace('-', '_')
        model = _MODELS.get(name, name)
        # OpenCV's coefficients come in one order, so the later ones can only be the rational model's.
        return 'rational_polynomial' if model == 'plumb_bob' and any(self.distortion[5:]) else model

    def _check_size(self, lens: Lens) -> None:
        _, _, roi_width, roi_height = self.roi
        width, height = (roi_width or self.width) / self.binning[0], (roi_height or self.height) / self.binning[1]
        if (width and abs(width - lens.width) >= 1) or (height and abs(height - lens.height) >= 1):
            raise HandEyeError(
                f'The intrinsics are for {width:.0f}x{height:.0f} images, but the images are '
                f'{lens.width}x{lens.height}: use intrinsics for this resolution.'
            )
        off_centre = max(abs(lens.cx / lens.width - 0.5), abs(lens.cy / lens.height - 0.5))
        if not (width and height) and off_centre > 0.2:  # half or twice the resolution gives 0.25 or 0.5
            raise HandEyeError(
                f'The intrinsics state no image size, and their centre ({lens.cx:.0f}, {lens.cy:.0f}) does not suit '
                f'{lens.width}x{lens.height} images: add image_width and image_height to them.'
            )


def is_rectified(choice: str, topic: str) -> bool:
    """What the setting `rectified` means for this image topic."""
    return choice == 'yes' or (choice == 'auto' and any(part.startswith('image_rect') for part in topic.split('/')))


def camera_info_from_message(message: Any) -> CameraInfo:
    """From a sensor_msgs/CameraInfo of rclpy or of rosbags, ROS 1 or 2."""
    k, d, p = (np.array(getattr(message, key if hasattr(message, key) else key.upper()), float) for key in 'kdp')
    roi = message.roi
    return CameraInfo(
        width=int(message.width),
        height=int(message.height),
        matrix=k.reshape(3, 3),
        model=message.distortion_model,
        distortion=tuple(d.tolist()),
        projection=p.reshape(3, 4),
        binning=(int(message.binning_x) or 1, int(message.binning_y) or 1),
        roi=(int(roi.x_offset), int(roi.y_offset), int(roi.width), int(roi.height)),
    )


def lens_from_camera_info(message: Any, image_width: int, image_height: int, rectified: bool) -> Lens:
    """The lens of the images that a CameraInfo message describes, after its binning and region of interest."""
    return camera_info_from_message(message).lens(image_width, image_height, rectified)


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
        fisheye = _MODELS.get(model.lower()) == 'equidistant'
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


def describe_lens(lens: Lens, rectified: bool) -> str:
    """A lens in a few words, with the choice between K and P in the open."""
    used = 'rectified, so P is used' if rectified else f'K and D are used ({lens.model})'
    return f'{lens.width}x{lens.height}, focal length {lens.focal:.1f} px, {used}'
