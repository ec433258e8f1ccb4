"""result.json, both ways, and easy_handeye2's .calib as a result."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, NewType, get_args

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.documents import NOT_DATA, number, numbers, parse_documents, section
from handeye_ros.formats.common.files import PathLike, read_text
from handeye_ros.formats.common.writing import is_users_link, write_together
from handeye_ros.formats.robot.urdf import encode_urdf, read_urdf
from handeye_ros.model import rigid
from handeye_ros.model.lens import Lens
from handeye_ros.model.limits import Limit
from handeye_ros.model.result import Edge, Estimated, Linear, OriginCorrection, Result, Unobservable, Verdict
from handeye_ros.model.rigid import Array
from handeye_ros.unknowns.registry import declared, with_every_key

FORMAT = 1
#: How far from 1 a quaternion's length may be. Two decimals give 0.01; more is not rounding.
QUATERNION_TOLERANCE = 0.02
#: easy_handeye2's names for the mounts.
CALIBRATION_TYPES = {'eye_in_hand': 'eye_in_hand', 'eye_to_hand': 'eye_on_base'}
#: The copy of the URDF that a result was made with, beside result.json.
URDF_COPY = 'uncorrected.urdf'

#: A number that is null in the file if it was not finite.
_Sigma = NewType('_Sigma', float)
_TRAILING_COMMA = re.compile(r',(?= *\n\s*[\]}])')  # left by an edit; no JSON string holds a line end


def transform_to_dict(transform: Array) -> dict[str, dict[str, float]]:
    """A transform (4, 4) laid out as geometry_msgs/Transform."""
    return {
        'translation': dict(zip('xyz', transform[:3, 3].tolist(), strict=True)),
        'rotation': dict(zip('xyzw', rigid.quaternion(transform).tolist(), strict=True)),
    }


def transform_from_dict(data: Any, what: str) -> Array:
    """The transform (4, 4) of a geometry_msgs/Transform. `what` names it in errors."""
    translation, rotation = section(data, 'translation', what), section(data, 'rotation', what)
    xyz = [number(translation.get(axis), f'{what} has a translation whose {axis}') for axis in 'xyz']
    xyzw = [number(rotation.get(axis), f'{what} has a rotation whose {axis}') for axis in 'xyzw']
    if abs(math.hypot(*xyzw) - 1) > QUATERNION_TOLERANCE:
        raise HandEyeError(
            Input.BAD_VALUE(f'{what} has a quaternion of length {math.hypot(*xyzw):.3g}', 'give one of length 1')
        )
    return rigid.from_quaternion(xyz, xyzw)


def to_dict(result: Result) -> dict[str, Any]:
    """The contents of result.json: plain Python values, and never NaN."""
    cameras = [_camera_to_dict(camera) for camera in result.each_camera]
    return {**_camera_to_dict(result), 'urdf': URDF_COPY if result.robot_description else None, 'cameras': cameras}


def _camera_to_dict(result: Result) -> dict[str, Any]:
    edge, linear, free = result.tf, result.linear, result.unobservable
    data = {
        'format': FORMAT,
        'status': result.status,
        'message': result.message,
        'mount': result.mount,
        'parent_frame': result.parent_frame,
        'child_frame': result.child_frame,
        'transform': _optional_transform(result.transform),
        'covariance': None if result.covariance is None else np.ravel(result.covariance),
        'unobservable': {'translation': free.translation, 'rotation': free.rotation, 'scale': bool(free.scale)},
        'scale': result.scale,
        'tf': edge and {**vars(edge), 'transform': _optional_transform(edge.transform)},
        'linear': linear and {'transform': _optional_transform(linear.transform), 'scale': linear.scale},
        'views': {'used': result.views_used, 'total': result.views_total},
        'warnings': result.warnings,
        'verdict': result.verdict and asdict(result.verdict),
        'dropped_views': result.dropped_views,
        'held_out_error': result.held_out_error,
        'supplied': result.supplied,
        'sigmas': result.sigmas,
        'freed': result.freed,
        'error_budget': result.error_budget,
        'findings': result.findings,
        'solver': result.solver,
        **{each.key: getattr(result, each.key, None) for each in declared() if each.key},
    }
    return _plain(data | {key: value for key, value in result.extra.items() if key not in data})


def _optional_transform(transform: Array | None) -> dict[str, dict[str, float]] | None:
    return None if transform is None or not np.isfinite(transform).all() else transform_to_dict(transform)


def _plain(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, (Estimated, OriginCorrection, Finding)):
        value = vars(value)
    if isinstance(value, Lens):
        value = {key: item for key, item in vars(value).items() if key != 'calibrated'}
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(result: Result) -> str:
    """The text of result.json."""
    return _as_json(to_dict(result))


def _as_json(data: dict[str, Any]) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + '\n'


def write_result(result: Result, path: PathLike, beside: Mapping[str, bytes] | None = None) -> None:
    """Write result.json, its URDF and these other files in one step. Those that they replace are kept in previous/."""
    path, data, files = Path(path), to_dict(result), dict(beside or {})
    if result.robot_description:
        urdf = encode_urdf(result.robot_description)
        # A link leads to the user's own URDF, which is neither written nor cut loose.
        names = (URDF_COPY.replace('.', f'-{count}.' if count > 1 else '.') for count in itertools.count(1))
        data['urdf'] = next(name for name in names if not is_users_link(path.with_name(name)))
        files[data['urdf']] = urdf
    write_together(path.parent, {path.name: _as_json(data).encode(), **files})


def from_dict(data: Any, source: PathLike = 'The result') -> Result:
    """The inverse of `to_dict`. Keys that it does not know are kept in `extra`."""
    first = _camera_from_dict(data, source)
    cameras = data.get('cameras') or []
    if not isinstance(cameras, list) or not all(isinstance(camera, dict) for camera in cameras):
        raise HandEyeError(
            Input.FILE_DAMAGED(f'The cameras in {source} are not a list of results', 'use the file as handeye wrote it')
        )
    others = [
        _camera_from_dict({'format': FORMAT, **camera}, f'{source} (camera {count})')
        for count, camera in enumerate(cameras[1:], 2)
    ]
    return replace(first, cameras=(first, *others)) if others else first


def _camera_from_dict(data: Any, source: PathLike) -> Result:
    if not isinstance(data, dict) or not {'format', 'status'} <= data.keys():
        cause = f'{source} is not a calibration'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'give a result.json, or a .calib of easy_handeye2'))
    if number(data['format'], f'The format of {source}') != FORMAT:
        cause = f'{source} has format {data["format"]}, and this version reads {FORMAT}'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'update handeye_ros'))
    status: Any = _choice(data, 'status', ('full', 'partial', 'failed'), source)
    stored = {each.key: each.stored for each in declared() if each.key}
    known = {'format', 'views', 'urdf', *stored, *(each.name for each in fields(Result))} - {'extra', 'further'}
    stored |= {'sigmas': dict[str, _Sigma], 'error_budget': dict[str, _Sigma], 'freed': dict[str, str]}
    try:
        result = Result(
            status=status,
            message=str(data.get('message') or ''),
            mount=_choice(data, 'mount', tuple(CALIBRATION_TYPES), source),
            parent_frame=_frame(data, 'parent_frame', source, required=status != 'failed'),
            child_frame=_frame(data, 'child_frame', source, required=status != 'failed'),
            transform=None
            if status == 'failed' and data.get('transform') is None
            else transform_from_dict(data.get('transform'), f'The transform in {source}'),
            extra={key: value for key, value in data.items() if key not in known},
            **_optional_parts({key: value for key, value in data.items() if value is not None}, source),
        )
        for key, kind in stored.items():
            result = result.with_value(key, None if data.get(key) is None else _value(kind, data[key], key, source))
        return result
    except (TypeError, KeyError, ValueError, AttributeError):
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{source} has a section of the wrong shape', 'use the file as handeye wrote it')
        ) from None


def _optional_parts(data: dict[str, Any], source: PathLike) -> dict[str, Any]:
    """The fields of a Result that a file may leave out or set to null."""

    def scalar(holder: dict[str, Any], key: str) -> float | None:
        return None if holder.get(key) is None else number(holder[key], f'The {key} in {source}')

    parts: dict[str, Any] = {key: scalar(data, key) for key in ('scale', 'held_out_error')}
    parts['solver'] = dict(data['solver']) if 'solver' in data else None
    for key in {'warnings', 'dropped_views', 'supplied'} & data.keys():
        parts[key] = tuple(map(str, [data[key]] if isinstance(data[key], str) else data[key]))
    parts['findings'] = tuple(
        Finding(str(each['code']), each['severity'], str(each['message']), each['remedy'], each.get('figures', {}))
        for each in data.get('findings', ())
    )
    for key in ('used', 'total'):
        parts[f'views_{key}'] = int(scalar(data.get('views', {}), key) or 0)
    if 'covariance' in data:
        parts['covariance'] = numbers(data['covariance'], f'The covariance in {source}', (36,)).reshape(6, 6)
    if free := data.get('unobservable'):
        axes = [numbers(free.get(key) or [], f'The free {key} in {source}') for key in ('translation', 'rotation')]
        parts['unobservable'] = Unobservable(axes[0].reshape(-1, 3), axes[1].reshape(-1, 3), _flag(free.get('scale')))
    if edge := data.get('tf'):
        transform = transform_from_dict(edge.get('transform'), f'The tf edge in {source}')
        parts['tf'] = Edge(_frame(edge, 'parent_frame', source), _frame(edge, 'child_frame', source), transform)
    if (linear := data.get('linear')) and linear.get('transform'):
        transform = transform_from_dict(linear['transform'], f'The linear solution in {source}')
        parts['linear'] = Linear(transform, scalar(linear, 'scale'))
    if verdict := data.get('verdict'):
        bounds = [scalar(verdict, each.name) for each in fields(Verdict)[1:]]
        within = _flag(verdict['within_tolerance'])
        parts['verdict'] = Verdict(within, *(math.inf if bound is None else bound for bound in bounds))
    return parts


def _value(kind: Any, item: Any, what: str, source: PathLike) -> Any:
    """What was estimated beside the mount, as the type that it is declared to have."""
    name = f'The {what} in {source}'
    if entries := get_args(kind):
        return {key: _value(entries[1], each, f'entry {key} of {what}', source) for key, each in item.items()}
    if kind is Estimated:
        return Estimated(number(item['value'], name), _value(_Sigma, item.get('sigma'), what, source))
    if kind is OriginCorrection:
        value = numbers(item['value'], name, (6,)).tolist()
        sigmas = zip(value, item.get('sigma') or [None] * 6, strict=True)
        return OriginCorrection(tuple(value), tuple(_value(_Sigma, each, what, source) for _, each in sigmas))
    if kind is Lens:
        width, height, *rest = numbers(
            [item[key] for key in ('width', 'height', 'fx', 'fy', 'cx', 'cy')], name
        ).tolist()
        distortion = tuple(numbers(item['distortion'], f'The distortion in {source}'))
        fx, fy, cx, cy = rest
        return Lens(int(width), int(height), fx, fy, cx, cy, str(item['model']).lower(), distortion)
    return str(item) if kind is str else math.inf if kind is _Sigma and item is None else number(item, name)


def _flag(value: Any) -> bool:
    return str(value).strip().lower() in ('true', 'yes', '1')


def _choice(data: dict[str, Any], key: str, choices: tuple[str, ...], source: PathLike) -> str:
    value = str(data.get(key)).strip().lower()
    if value not in choices:
        raise HandEyeError(
            Input.BAD_VALUE(f'The {key} in {source} is {data.get(key)!r:.40}', f'give one of {", ".join(choices)}')
        )
    return value


def _frame(data: dict[str, Any], key: str, source: PathLike, required: bool = True) -> str:
    value = data.get(key)
    name = str(value).strip() if isinstance(value, (str, int)) else ''
    if required and not name:
        raise HandEyeError(Input.BAD_VALUE(f'The {key} in {source} is missing', 'give the name of a frame'))
    if '\ufffd' in name:
        raise HandEyeError(
            Input.BAD_VALUE(f'The {key} in {source} is in an unknown encoding', 'save the file as UTF-8')
        )
    return name


def _from_calib(document: dict[str, Any], path: Path) -> Result:
    parameters = section(document, 'parameters', str(path))
    kind = _choice(parameters, 'calibration_type', tuple(CALIBRATION_TYPES.values()), path)
    mount = 'eye_in_hand' if kind == 'eye_in_hand' else 'eye_to_hand'
    parent = _frame(parameters, 'robot_effector_frame' if mount == 'eye_in_hand' else 'robot_base_frame', path)
    child = _frame(parameters, 'tracking_base_frame', path)
    transform = transform_from_dict(document.get('transform'), f'The transform in {path}')
    frames = {key: _frame(parameters, f'robot_{key}', path, False) for key in ('base_frame', 'effector_frame')}
    message = 'This calibration was read from a file of easy_handeye2, which holds no error bars.'
    edge = Edge(parent, child, transform)
    return with_every_key(Result('full', message, mount, parent, child, transform, tf=edge, extra=frames))


def read_result(path: PathLike) -> Result:
    """A saved calibration: a result.json, a folder that holds one, or a .calib of easy_handeye2."""
    path = Path(path).expanduser()
    if path.is_dir():
        path /= 'result.json'
    text = read_text(path, Limit.DOCUMENT, fallback='utf-8')
    try:
        document = json.loads(_TRAILING_COMMA.sub('', NOT_DATA.sub('', text)), object_pairs_hook=_unique_keys)
    except (ValueError, RecursionError) as error:
        if path.suffix.lower() == '.json':
            problem = error if isinstance(error, ValueError) else 'it is nested too deeply'
            raise HandEyeError(
                Input.FILE_DAMAGED(f'{path} is not valid JSON ({problem})', 'use the file as handeye wrote it')
            ) from None
        document = next(iter(parse_documents(text, path)), None)
    if isinstance(document, dict) and 'parameters' in document and 'format' not in document:
        return _from_calib(document, path)
    result = from_dict(document, path)
    if document.get('urdf'):
        with contextlib.suppress(HandEyeError):  # only the export of the robot needs it, and that asks for it
            return replace(result, robot_description=read_urdf(path.parent / Path(str(document['urdf'])).name))
    return result


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if mapping.setdefault(key, value) is not value:
            raise ValueError(f'the key {key} occurs twice')
    return mapping
