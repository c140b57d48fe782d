"""Keeping glibc from handing the memory of each batch back to the system."""

import ctypes
import os
import sys

# The numbers of `mallopt`'s settings, from malloc.h.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8

_MB = 1 << 20


def reuse_freed_memory() -> None:
    """Lets arrays of up to 32 MB use the pages of those before them.

    By default many get fresh pages, which the kernel must clear first. That is a tenth of the time
    of a pass over the calibration batches. `memory.release` still gives everything back.
    """
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is not None and hasattr(libc, "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MB)  # The most that glibc allows.
        libc.mallopt(_TRIM_THRESHOLD, 256 * _MB)
        libc.mallopt(_TOP_PAD, 64 * _MB)
        # Otherwise each thread gets an arena of its own, whose free pages no other can use.
        libc.mallopt(_ARENA_MAX, max((os.cpu_count() or 1) // 2, 1))
