"""Settings of the whole process, which only a command may make: malloc, XLA and signals."""

import contextlib
import ctypes
import importlib.metadata
import importlib.util
import os
import signal
import sys
import threading
from collections.abc import Iterator

from admm.jobs import memory

# The numbers of `mallopt`'s settings, from malloc.h.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8

_MB = 1 << 20


def reuse_freed_memory() -> None:
    """Lets arrays of up to 32 MB use the pages of those before them.

    By default glibc gives many fresh pages, which the kernel must clear first. That is a tenth of
    the time of a pass over the calibration batches. `memory.release` still gives everything back.
    """
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is not None and hasattr(libc, "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MB)  # The most that glibc allows.
        spare = memory.available() // 16
        libc.mallopt(_TRIM_THRESHOLD, min(max(spare, 256 * _MB), 2047 * _MB))  # It takes 32 bits.
        libc.mallopt(_TOP_PAD, 64 * _MB)
        # Otherwise each thread gets an arena of its own, whose free pages no other can use.
        libc.mallopt(_ARENA_MAX, max((os.cpu_count() or 1) // 2, 1))


def compile_quickly() -> None:
    """Cuts the time of compiling by more than half on a CPU. Call it before JAX computes anything.

    It is for a command that compiles hundreds of small programs, and runs each briefly. They spend
    their time in matrix products, which come from a library, so they run no slower. An
    accelerator's compiler is left alone, as are the user's own XLA_FLAGS.
    """
    if importlib.util.find_spec("jax_plugins") or importlib.util.find_spec("libtpu"):
        return
    flags = ["--xla_backend_optimization_level=1"]
    # XLA aborts on a flag that it does not know, so its older and quicker code generator is asked
    # for only in the series that is known to have it.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collects SIGTERM and Ctrl-C in a list, for the caller to act on when it is ready."""
    received: list[int] = []
    old_handlers = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        for number in (signal.SIGTERM, signal.SIGINT):
            old_handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield received
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
