"""Settings for a whole process. Only the command and the nodes apply them, never the library."""

import atexit
import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_MEGABYTE = 1 << 20


def collect_garbage_rarely() -> None:
    """For a short run: importing SciPy, and leaving, otherwise spend a tenth of a second looking for cycles."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """Have glibc keep image-sized blocks for reuse: faulting in fresh pages is up to half of the cost of SIFT."""
    _ask_glibc('mallopt', _M_MMAP_THRESHOLD, 32 * _MEGABYTE)
    _ask_glibc('mallopt', _M_TRIM_THRESHOLD, 128 * _MEGABYTE)
    _ask_glibc('mallopt', _M_TOP_PAD, 16 * _MEGABYTE)


def share_one_heap() -> None:
    """Keep all threads to the one heap that `release_freed_memory` can shrink."""
    _ask_glibc('mallopt', _M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """Give back what is being kept for reuse."""
    _ask_glibc('malloc_trim', 0)


def _ask_glibc(function: str, *arguments: int) -> None:
    with suppress(OSError, AttributeError, TypeError):  # another C library
        getattr(ctypes.CDLL(None), function)(*arguments)
