"""Settings for a whole process. Only the command and the nodes apply them, never the library."""

import atexit
import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_MEGABYTE = 1 << 20


def collect_garbage_rarely() -> None:
    """For a short run: importing SciPy, and leaving, otherwise spend a tenth of a second looking for cycles."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """Have glibc keep image-sized blocks for reuse: faulting in fresh pages is up to half of the cost of SIFT."""
    with suppress(OSError, AttributeError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        mallopt(_M_TRIM_THRESHOLD, 128 * _MEGABYTE)
        mallopt(_M_TOP_PAD, 16 * _MEGABYTE)
