"""Finding the numbers in a file of any kind, each run of them under the names that lead to it.

What they mean is for the reader of poses or of intrinsics to say.
"""

from __future__ import annotations

import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common import matlab
from handeye_ros.formats.common.documents import parse_documents, parse_xml
from handeye_ros.formats.common.files import PathLike, decode_text, read_bytes
from handeye_ros.formats.common.tables import is_number
from handeye_ros.model.limits import Limit

DOCUMENT_SUFFIXES = ('.yaml', '.yml', '.json', '.jsonl', '.samples')

_DOCUMENT_START = re.compile(r'\s*(%YAML|[\[\s]*\{\s*")', re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A scalar, a vector or a matrix, as text."""

    path: tuple[str, ...]  # keys or labels, outermost first; a place in a list is '#3'
    cells: Sequence[str]  # row by row
    shape: tuple[int, ...]
    places: Sequence[str]  # for messages: where it is, or where each of its rows is


def read_entries(path: Path) -> list[Entry] | str:
    """The entries of a NumPy, MATLAB, XML, YAML or JSON file, or the text of any other."""
    data = read_bytes(path, Limit.DOCUMENT if path.suffix.lower() in DOCUMENT_SUFFIXES else Limit.TABLE)
    if re.match(rb'MATLAB [0-9.]+ MAT-file', data) or (path.suffix.lower() == '.mat' and 0 in data[:4]):
        return list(_tree_entries(_matlab_variables(data, path), ()))
    if data.startswith((b'\x93NUMPY', b'PK')) and path.suffix.lower() in ('.npy', '.npz', ''):
        return list(_array_entries(data, path))
    if data.startswith((b'\x80\x02', b'\x80\x03', b'\x80\x04', b'\x80\x05')):
        cause = f'{path} is a pickle, which could run code if read'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'save its arrays with numpy.savez'))
    text = decode_text(data, path)
    is_xml = re.match(r'\s*<[?!\w][^<>]*>\s*<', text)
    if not (is_xml or path.suffix.lower() in DOCUMENT_SUFFIXES or _DOCUMENT_START.match(text)):
        return text
    Limit.DOCUMENT.require(len(text), path)
    documents = [parse_xml(text, path)] if is_xml else parse_documents(text, path)
    return list(_tree_entries(documents[0] if len(documents) == 1 else documents, ()))


def words_of(name: str) -> list[str]:
    """The words and numbers of a name, in lower case: `R_gripper2base` is r, gripper, to, base."""
    name = re.sub(r'(?<=[a-z]{2})(?=[A-Z])', ' ', name).lower().replace('\xb0', ' deg').replace('\xb5', 'u')
    return re.findall(r'[^\W\d_]+|[0-9]+', re.sub(r'(?<=[a-z]{2})2(?=[a-z]{2})', ' to ', name))


def split_choice(given: PathLike) -> tuple[Path, set[str]]:
    """A file, and the words after a colon that choose a part of it, as in camchain.yaml:cam1."""
    path = Path(given).expanduser()
    file, _, choice = str(path).rpartition(':')
    return (Path(file), set(words_of(choice))) if os.path.exists(file) and not os.path.exists(path) else (path, set())


def _tree_entries(node: Any, path: tuple[str, ...]) -> Iterator[Entry]:
    if isinstance(node, dict) and 'data' in node and {'rows', 'cols', 'dt'} & node.keys():  # OpenCV's or ROS's matrix
        cells, shape = _block(node['data']) or ([], ())
        rows = int(node['rows']) if re.fullmatch('[1-9][0-9]{0,8}', str(node.get('rows'))) else 1
        yield _entry(path, cells, (rows, len(cells) // rows) if len(cells) % rows == 0 else shape)
    elif block := _block(node):
        yield _entry(path, *block)
    elif isinstance(node, dict):
        for key, value in node.items():
            yield from _tree_entries(value, path if key == 'data' else (*path, key))
    else:
        for index, value in enumerate(node, 1):
            yield from _tree_entries(value, (*path, f'#{index}'))


def _entry(path: tuple[str, ...], cells: list[str], shape: tuple[int, ...]) -> Entry:
    return Entry(path, cells, shape, ['.'.join(path) or 'the top'])


def _block(node: Any) -> tuple[list[str], tuple[int, ...]] | None:
    """The cells and the shape of a scalar, of numbers in a string, or of evenly nested lists."""
    if isinstance(node, str):
        parts = re.split(r'[\s;\[\]()]+|,(?=\s)|,(?=.*\.)', node)
        parts = [part for part in parts if part]
        return (parts, (len(parts),)) if len(parts) > 1 and all(map(is_number, parts)) else ([node], ())
    if not isinstance(node, list):
        return None
    blocks = [block for item in node if (block := _block(item))]
    if len(blocks) < len(node) or len({shape for _, shape in blocks}) > 1:
        return None
    return [cell for cells, _ in blocks for cell in cells], (len(node), *(blocks[0][1] if blocks else ()))


def _matlab_variables(data: bytes, path: Path) -> dict[str, Any]:
    if data.startswith(b'MATLAB 7.3'):
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(f'{path} is in the format 7.3', "save it again with '-v7'"))
    variables = matlab.load(data, Limit.COLUMNS.most)
    if variables is None:
        raise HandEyeError(Input.FILE_DAMAGED(f'{path} is cut off, or unpacks to too much', 'save the poses alone'))
    return variables


def _array_entries(data: bytes, path: Path) -> Iterator[Entry]:
    """The arrays of a .npy or .npz file, but for images. Python objects are never unpickled."""
    try:
        if data.startswith(b'PK'):
            archive = zipfile.ZipFile(io.BytesIO(data))
            Limit.TABLE.require(sum(member.file_size for member in archive.infolist()), f'{path}, unpacked,')
            arrays = {name.removesuffix('.npy'): _array(archive.read(name)) for name in archive.namelist()}
        else:
            arrays = {'': _array(data)}
    except HandEyeError:
        raise
    except Exception:  # NumPy evaluates a header as Python text, and that and unzipping fail in many ways
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{path} is cut off, or is not a file of NumPy arrays', 'save it again')
        ) from None
    if all(array is None for array in arrays.values()):
        cause = f'{path} holds Python objects, which could run code if read'
        raise HandEyeError(Input.FORMAT_UNSUPPORTED(cause, 'save each part as an array of numbers, with numpy.savez'))
    for name, array in arrays.items():
        if (
            array is not None
            and array.dtype.kind in 'fiuU'
            and 0 < array.size <= Limit.COLUMNS.most * max((1, *array.shape))
        ):
            cells = list(map(str, array.ravel().tolist()))
            rows = [f'{name} row {row}'.strip() for row in range(1, len(np.atleast_2d(array)) + 1)]
            yield Entry((name,), cells, array.shape, rows)


def _array(data: bytes) -> Any:
    """An array, whose header is checked against the size of its data; None if it holds objects."""
    file = io.BytesIO(data)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        if dtype.hasobject:
            return None
        array = np.frombuffer(data, dtype, math.prod(shape), file.tell())
        array = array.astype(str) if dtype.kind in 'SU' else array
    return array.reshape(shape, order='F' if by_columns else 'C')
