"""Records as bytes, for sessions and for the topics between the nodes.

The bytes are an uncompressed .npz archive, so `numpy.load` reads them and a checksum guards every member.
`record.json` holds the record's fields; an array or a run of bytes is given there by the name of its member.
Between the nodes, a dataclass's annotations give the fields; on disk, schema.py does. Unknown fields are ignored,
and absent ones get their defaults.
"""

from __future__ import annotations

import dataclasses
import functools
import io
import json
import math
import re
import types
import typing
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.model.rigid import Array

FORMAT = 1
_INDEX = 'record.json'
_ARRAY_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '(?P<type>[<>|][biuf]\d)', 'fortran_order': False, "
    rb"'shape': \((?P<shape>[\d, ]*)\), \} *\n",
    re.DOTALL,
)
#: What zipfile, json and NumPy raise on bytes that are not a record.
_DAMAGE = (zipfile.BadZipFile, ArithmeticError, EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError)

Record = TypeVar('Record')
#: Makes a value of a type from what JSON holds of it.
Rebuild = Callable[[Any, Any], Any]
ARRAY: Any = Array


def encode(record: Any) -> bytes:
    """A dataclass of numbers, text, bytes, arrays, tuples and other dataclasses. Equal records give equal bytes."""
    return pack(type(record).__name__, record)


def decode(kind: type[Record], data: bytes) -> Record:
    """The record of this dataclass that `encode` made these bytes from."""
    with unpacking(kind.__name__, data) as (fields, rebuild):
        return rebuild(kind, fields)


def pack(kind: str, fields: Any) -> bytes:
    """The archive of a dictionary's or a dataclass's fields."""
    members: dict[str, bytes] = {}
    index = {'format': FORMAT, 'kind': kind, 'fields': _flatten(fields, '', members)}
    members[_INDEX] = json.dumps(index).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, 'w') as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return buffer.getvalue()


@contextmanager
def unpacking(kind: str, data: bytes) -> Iterator[tuple[Any, Rebuild]]:
    """An archive's fields as JSON has them, and what rebuilds each. Damage found in the block is a HandEyeError."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError('it is compressed')
            index = json.loads(archive.read(_INDEX))
            if index['format'] > FORMAT:
                cause = f'A record has format {index["format"]}, which is too new'
                raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'update handeye_ros'))
            if index['kind'] != kind:
                raise ValueError('it holds something else')
            yield index['fields'], functools.partial(_rebuild, archive=archive)
    except _DAMAGE as error:
        raise HandEyeError(Input.FILE_DAMAGED(f'A {kind} record is damaged ({error})', 'collect it again')) from None


def _flatten(value: Any, name: str, members: dict[str, bytes]) -> Any:
    """The value as JSON takes it, with its bulk moved to `members`."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        prefix = f'{name}.' if name else ''
        return {key: _flatten(item, prefix + key, members) for key, item in value.items()}
    if isinstance(value, (tuple, list)):
        return [_flatten(item, f'{name}.{position}', members) for position, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.lib.format.write_array(buffer, value.copy(order='C'), version=(1, 0), allow_pickle=False)
        name, value = f'{name}.npy', buffer.getvalue()
    if isinstance(value, bytes):
        members[name] = value
        return name
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(hint: Any, value: Any, archive: zipfile.ZipFile) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint == Array:
        return _array(archive.read(value))
    if hint is bytes:
        return archive.read(value)
    if origin in (typing.Union, types.UnionType):  # only ever `Something | None`
        return None if value is None else _rebuild(arguments[0], value, archive)
    if origin in (typing.Literal, Mapping):  # JSON holds these as they are
        return value
    if origin is tuple:
        hints = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(_rebuild(each, item, archive) for each, item in zip(hints, value, strict=True))
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return hint(**{name: _rebuild(each, value[name], archive) for name, each in _hints(hint) if name in value})
    if not isinstance(value, (int, float) if hint is float else hint):
        raise TypeError(f'a field is not of type {hint.__name__}')
    return hint(value)


@functools.cache
def _hints(kind: Any) -> list[tuple[str, Any]]:
    return list(typing.get_type_hints(kind).items())


def _array(data: bytes) -> Array:
    """The numbers of a .npy file. Nothing is unpickled, and no more is allocated than the file holds."""
    header = _ARRAY_HEADER.match(data)
    if not header:
        raise ValueError('an array does not hold rows of numbers')
    shape = [int(length) for length in header['shape'].replace(b',', b' ').split()]
    return np.frombuffer(data, header['type'].decode(), math.prod(shape), header.end()).reshape(shape).copy()
