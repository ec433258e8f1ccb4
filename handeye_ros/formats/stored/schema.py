"""What a session's records hold on disk. The keys here are the format; the classes may change beneath them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from handeye_ros.formats.stored import codec
from handeye_ros.model.lens import Lens
from handeye_ros.model.records import Corners, DepthMap, Features, JointPath, Keyframe, Rig, Tracks


class Numbers(NamedTuple):
    """An array. A letter in its shape stands for one length throughout its group."""

    shape: tuple[int | str, ...]
    holes: bool = False  # it may hold NaN


class Key(NamedTuple):
    """One stored value. A record that lacks it gets the attribute's default."""

    stored: str
    attribute: str
    content: Any  # a Group, Numbers, or the type of a plain value
    nullable: bool = False


@dataclass(frozen=True)
class Group:
    """Keys that make one object."""

    make: Callable[..., Any]
    keys: tuple[Key, ...]


_TRANSFORM = Numbers((4, 4))
_LENS = Group(
    Lens,
    (
        Key('width', 'width', int),
        Key('height', 'height', int),
        Key('fx', 'fx', float),
        Key('fy', 'fy', float),
        Key('cx', 'cx', float),
        Key('cy', 'cy', float),
        Key('model', 'model', str),
        Key('distortion', 'distortion', tuple[float, ...]),
        Key('calibrated', 'calibrated', bool),
    ),
)
_FEATURES = Group(
    Features,
    (
        Key('pixels', 'pixels', Numbers(('n', 2))),
        Key('sizes', 'sizes', Numbers(('n',))),
        Key('angles', 'angles', Numbers(('n',))),
        Key('descriptors', 'descriptors', Numbers(('n', 128))),
    ),
)
_CORNERS = Group(
    Corners,
    (
        Key('ids', 'ids', Numbers(('n',))),
        Key('pixels', 'pixels', Numbers(('n', 2))),
        Key('points', 'points', Numbers(('n', 3))),
        Key('symmetry', 'symmetry', int),
    ),
)
_TRACKS = Group(
    Tracks,
    (
        Key('stamp', 'stamp', float),
        Key('lens', 'lens', _LENS),
        Key('ids', 'ids', Numbers(('n',))),
        Key('pixels', 'pixels', Numbers(('n', 2))),
        Key('features', 'features', _FEATURES, nullable=True),
        Key('corners', 'corners', _CORNERS, nullable=True),
        Key('video', 'video', bool),
        Key('sharpness', 'sharpness', float),
        Key('brightness', 'brightness', float),
        Key('preview', 'preview', bytes),
        Key('frame_id', 'frame_id', str),
        Key('label', 'label', str),
        Key('timed', 'timed', bool),
        Key('other_lens', 'other_lens', _LENS, nullable=True),
        Key('baseline', 'baseline', float),
    ),
)
_JOINTS = Group(
    JointPath,
    (
        Key('names', 'names', tuple[str, ...]),
        Key('times', 'times', Numbers(('m',))),
        Key('positions', 'positions', Numbers(('m', 'names'))),
    ),
)
_DEPTH = Group(DepthMap, (Key('delay', 'delay', float), Key('depths', 'depths', Numbers(('h', 'w'), holes=True))))

#: The records, by the `kind` in their files.
RECORDS = {
    'Keyframe': Group(
        Keyframe,
        (
            Key('tracks', 'tracks', _TRACKS),
            Key('base_from_effector', 'base_from_effector', _TRANSFORM),
            Key('path_times', 'path_times', Numbers(('m',))),
            Key('path', 'path', Numbers(('m', 4, 4))),
            Key('camera_from_marker', 'camera_from_marker', _TRANSFORM, nullable=True),
            Key('clock_shift', 'clock_shift', float),
            Key('recording', 'recording', int),
            Key('joints', 'joints', _JOINTS, nullable=True),
            Key('depth', 'depth', _DEPTH, nullable=True),
        ),
    ),
    'Rig': Group(
        Rig,
        (
            Key('parent_frame', 'parent_frame', str),
            Key('camera_frame', 'camera_frame', str),
            Key('root_frame', 'root_frame', str),
            Key('root_from_camera', 'root_from_camera', _TRANSFORM),
            Key('attached_to', 'attached_to', str),
            Key('parent_from_camera', 'parent_from_camera', _TRANSFORM, nullable=True),
            Key('robot_description', 'robot_description', str),
            Key('parent_from_holder', 'parent_from_holder', _TRANSFORM, nullable=True),
            Key('episodic', 'episodic', bool),
            Key('assumption', 'assumption', str),
        ),
    ),
}


def write(kind: str, record: Any) -> bytes:
    """The file of a record of this kind."""
    return codec.pack(kind, _stored(RECORDS[kind], record))


def read(kind: str, data: bytes) -> Any:
    """The record in a file; raises HandEyeError unless its numbers are finite and its arrays have their shapes."""
    with codec.unpacking(kind, data) as (fields, rebuild):
        return _made(RECORDS[kind], fields, rebuild)


def _stored(group: Group, record: Any) -> dict[str, Any]:
    values = ((key, getattr(record, key.attribute)) for key in group.keys)
    return {
        key.stored: _stored(key.content, value) if isinstance(key.content, Group) and value is not None else value
        for key, value in values
    }


def _made(group: Group, fields: dict[str, Any], rebuild: codec.Rebuild) -> Any:
    values: dict[str, Any] = {}
    lengths: dict[int | str, int] = {}
    for stored, attribute, content, nullable in (key for key in group.keys if key.stored in fields):
        value = fields[stored]
        if value is None and nullable:
            pass
        elif isinstance(content, Group):
            value = _made(content, value, rebuild)
        elif isinstance(content, Numbers):
            value = rebuild(codec.ARRAY, value)
            _check(value, content, lengths)
        else:
            value = rebuild(content, value)
            if isinstance(value, tuple):
                lengths[stored] = len(value)
            elif content is float and not np.isfinite(value):
                raise ValueError(f'{stored} is not a number')
        values[attribute] = value
    return group.make(**values)


def _check(array: Any, expected: Numbers, lengths: dict[int | str, int]) -> None:
    shape = tuple(
        size if isinstance(size, int) else lengths.setdefault(size, found)
        for size, found in zip(expected.shape, array.shape, strict=True)
    )
    if array.shape != shape or not (expected.holes or np.isfinite(array).all()):
        raise ValueError(f'an array is not {shape} finite numbers')
