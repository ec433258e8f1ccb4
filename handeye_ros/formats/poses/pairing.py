"""Matching two lists of names, such as images and their poses."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from handeye_ros.model.rigid import Array


def pair_by_name(first: Sequence[str], second: Sequence[str]) -> tuple[Array, Array] | None:
    """Indices (n,) and (n,) of the names that match, in the order of `first`; None if the names do not pair them.

    Folders and letter case do not count. Failing whole file names, their stems or their numbers pair them
    (img_7.png and 007_pose.txt), but only if that places all of the shorter list: one may count from 0, one from 1.
    """
    shorter = min(len(first), len(second))
    for key, needed in ((_file_name, 1), (_stem, shorter), (_numbers, shorter)):
        left, right = _index(first, key), _index(second, key)
        pairs = [(at, right[name]) for name, at in left.items() if name in right]
        if pairs and len(pairs) >= needed:
            indices = np.array(pairs)
            return indices[:, 0], indices[:, 1]
    return None


def _index(names: Sequence[str], key: Callable[[str], str]) -> dict[str, int]:
    """Where each key is; empty if the keys do not tell the names apart."""
    index = {key(name): at for at, name in enumerate(names)}
    return index if len(index) == len(names) else {}


def _file_name(name: str) -> str:
    return re.split(r'[/\\]', unicodedata.normalize('NFKC', name).strip().casefold())[-1]


def _stem(name: str) -> str:
    return re.sub(r'\.[a-z][a-z0-9]{1,4}$', '', _file_name(name))


def _numbers(name: str) -> str:
    return ' '.join(digits.lstrip('0') or '0' for digits in re.findall('[0-9]+', _stem(name))) or _stem(name)
