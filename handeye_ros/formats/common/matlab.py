"""MATLAB's .mat files. SciPy's reader can crash on a damaged one, so it runs as a process of its own: this module."""

from __future__ import annotations

import functools
import io
import json
import resource
import subprocess
import sys
from typing import Any

import numpy as np

#: Seconds. The largest file within the limits takes a few.
_PATIENCE = 60
#: Bytes of address space. A file that unpacks to more is past every limit.
_MEMORY = 4 << 30


@functools.lru_cache(maxsize=1)
def load(data: bytes, widest: int) -> dict[str, Any] | None:
    """The variables as dictionaries, lists and strings, but for arrays of images; None if they cannot be read."""
    try:
        command = [sys.executable, __file__, str(widest)]
        done = subprocess.run(command, input=data, capture_output=True, timeout=_PATIENCE, check=True)
    except subprocess.SubprocessError:
        return None
    return dict(json.loads(done.stdout))


def _plain(value: Any, widest: int) -> Any:
    if isinstance(value, dict):
        return {key.lower(): _plain(item, widest) for key, item in value.items() if not key.startswith('__')}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [_plain(item, widest) for item in value]
    if hasattr(value, '_fieldnames'):  # a struct that SciPy left as it was, within a cell
        return _plain({key: getattr(value, key) for key in value._fieldnames}, widest)
    array = np.asarray(value)
    if array.dtype.kind not in 'fiuU' or not 0 < array.size <= widest * max((1, *array.shape)):
        return ''
    if array.ndim == 3 and array.shape[:2] in ((4, 4), (3, 4), (3, 3)):  # T(:, :, k)
        array = np.moveaxis(array, 2, 0)
    return array.astype(str).tolist()


def _convert(widest: int) -> None:
    from scipy.io import loadmat

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
    json.dump(_plain(loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True), widest), sys.stdout)


if __name__ == '__main__':
    _convert(int(sys.argv[1]))
