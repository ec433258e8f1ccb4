"""YAML, JSON and XML from users, read as plain data.

Tags build nothing, every scalar stays text (a frame may be named `no` or `1`), keys are lower-cased,
and depth and size are bounded, aliases included.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import yaml

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.inputs import Input
from handeye_ros.formats.common.files import PathLike, read_text
from handeye_ros.model.limits import Limit
from handeye_ros.model.rigid import Array

#: No length, stamp or focal length is larger, and its square is still a float.
MAX_MAGNITUDE = 1e20
#: A comment in JSON, or a fence from Markdown.
NOT_DATA = re.compile(r'^ *(//|```).*', re.MULTILINE)

_OPENCV_DIRECTIVE = re.compile(r'\A\s*%YAML[: ][^\n]*', re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r'[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?')


def read_documents(path: PathLike) -> list[Any]:
    """The documents of a YAML or JSON file, as dictionaries, lists and strings."""
    return parse_documents(read_text(path, Limit.DOCUMENT), path)


def parse_documents(text: str, path: PathLike) -> list[Any]:
    """As `read_documents`, for text that came from `path`."""
    text = _OPENCV_DIRECTIVE.sub('', text).replace('\t', '  ').replace('\xa0', ' ')
    text = NOT_DATA.sub('', text)
    if text.lstrip().startswith('{') and text.count('\n{') > 0:
        text = _separate_json_lines(text)
    Limit.VALUES.require(text.count(',') + text.count('- ') + 2 * text.count(': '), path)  # roughly, and at once
    events = yaml.parse(text, Loader=getattr(yaml, 'CBaseLoader', yaml.BaseLoader))
    builder = _Builder(events, path)
    try:
        documents = [builder.build(next(events)) for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, 'problem_mark', None)
        problem = getattr(error, 'problem', None) or str(error).partition('\n')[0]
        where = f' near line {mark.line + 1}' if mark else ''
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{path} is not valid YAML or JSON ({problem})', f'correct it{where}')
        ) from None
    return [document for document in documents if document != '']


def parse_xml(text: str, path: PathLike) -> Any:
    """XML as the same plain data. Attributes are keys, and elements with one name make a list."""

    def build(element: ElementTree.Element, depth: int) -> Any:
        Limit.LEVELS.require(depth, path)
        keys: dict[str, list[Any]] = {key.lower(): [value] for key, value in element.items() if key != 'type_id'}
        for child in element:
            keys.setdefault(child.tag.rpartition('}')[2].lower(), []).append(build(child, depth + 1))
        if content := (element.text or '').strip().strip('"'):
            keys['data'] = [content]
        node = {key: values[0] if len(values) == 1 else values for key, values in keys.items()}
        return next(iter(node.values()), '') if node.keys() <= {'data'} or node.keys() == {'_'} else node

    try:
        if '<!ENTITY' in text:
            raise ValueError('it defines entities')
        return build(ElementTree.fromstring(text.strip()), 0)
    except (ElementTree.ParseError, ValueError) as error:
        raise HandEyeError(
            Input.FILE_DAMAGED(f'{path} is not valid XML ({error})', 'check that the file is complete')
        ) from None


def _separate_json_lines(text: str) -> str:
    """One JSON object a line becomes one document a line."""
    try:
        json.loads(text.lstrip().partition('\n')[0])
    except (ValueError, RecursionError):
        return text
    return text.replace('\n{', '\n---\n{')


class _Builder:
    """Turns the parser's events into plain data, and counts what it builds."""

    def __init__(self, events: Iterator[Any], path: PathLike) -> None:
        self._events, self._path = events, path
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def build(self, event: Any, depth: int = 0) -> Any:
        before = self._count
        self._count += 1
        Limit.LEVELS.require(depth, self._path)
        Limit.VALUES.require(self._count, self._path)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise ValueError(f'the alias {event.anchor} has no anchor')
            value, size = self._anchors[event.anchor]
            self._count += size
            Limit.VALUES.require(self._count, self._path)
            return value
        if isinstance(event, yaml.ScalarEvent):
            value = event.value.strip()
        else:
            items = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                items.append(self.build(inner, depth + 1))
            value = _mapping(items) if isinstance(event, yaml.MappingStartEvent) else items
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before
        return value


def _mapping(items: list[Any]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, str):
            raise ValueError('a key is not text')
        if mapping.setdefault(key.lower(), value) != value:
            raise ValueError(f'the key {key} has two values')
    merged = mapping.pop('<<', {})
    return {**merged, **mapping} if isinstance(merged, dict) else mapping


def number(value: Any, what: str) -> float:
    """A finite number from a scalar. `what` names the value, and its file, in the error."""
    if isinstance(value, str):
        value = value.replace('\u2212', '-')
        if _DECIMAL_COMMA.fullmatch(value):
            raise HandEyeError(Input.BAD_VALUE(f'{what} is {value}', 'write it with a decimal point and no comma'))
    try:
        parsed = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    if not abs(parsed) <= MAX_MAGNITUDE:
        shown = 'missing' if value is None or value == '' else f'{value!r:.40}'
        raise HandEyeError(Input.BAD_VALUE(f'{what} is {shown}', 'give a finite number'))
    return parsed


def numbers(value: Any, what: str, sizes: tuple[int, ...] = ()) -> Array:
    """The numbers (n,) of a list, a list of rows, or a ROS or OpenCV matrix; n must be one of `sizes`, if given."""
    if isinstance(value, dict) and 'data' in value:
        value = value['data']
    if isinstance(value, str):
        value = value.replace(', ', ' ').split()
    if not isinstance(value, (list, tuple)):
        raise HandEyeError(
            Input.BAD_VALUE(f'{what} is {("missing" if value is None else "not a list")}', 'give a list of numbers')
        )
    flat = [item for row in value for item in (row if isinstance(row, (list, tuple)) else [row])]
    if sizes and len(flat) not in sizes:
        raise HandEyeError(Input.BAD_VALUE(f'{what} has {len(flat)} numbers', f'give {" or ".join(map(str, sizes))}'))
    return np.array([number(item, f'An entry of {what[0].lower()}{what[1:]}') for item in flat])


def section(document: Any, key: str, what: str) -> dict[str, Any]:
    """The dictionary under a key."""
    value = document.get(key) if isinstance(document, dict) else None
    if not isinstance(value, dict):
        raise HandEyeError(Input.INPUT_INCOMPLETE(f'{what} has no section {key}', 'check that the file is complete'))
    return value
