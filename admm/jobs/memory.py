"""Refuses a job that cannot fit in memory, before the system kills it."""

import contextlib
import ctypes
import gc
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from admm.jobs.errors import UserError

# The file that holds a cgroup's limit, by controller. Version 2 of cgroups names no controller.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
# What a job in JAX takes beside its arrays: the compiler, its programs, and malloc's spare pages.
_FOR_JAX = 700_000_000
# It also reserves addresses that it hardly uses, some for each thread. `ulimit -v` counts them.
_CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 0
_RESERVED = 500_000_000 + 64_000_000 * _CORES
_PLENTY = 4  # The free memory, over that which the process holds.


def require(
    size: float, what: str, advice: str = "", *, on_device: float = 0, mapped: int = 0
) -> None:
    """Raises a `UserError` if a job does not fit.

    Args:
      size: the bytes that the job needs on the host.
      what: the job, as the subject of a sentence.
      advice: a sentence that says what the user can do.
      on_device: the further bytes that it needs for JAX's arrays. They must fit on the accelerator
        if that reports its memory, and otherwise on the host, beside `size`.
      mapped: the bytes of the files that such a job maps, which take addresses and no memory.
    """
    # A job without such arrays must not open the device: a cluster may not have been joined yet.
    device_room = available_on_device() if on_device else None
    if on_device:
        size += _FOR_JAX
    if device_room is None:
        size += on_device
    else:
        memory = f"memory on the {jax.local_devices()[0].device_kind}"
        _check_fit(on_device, device_room, memory, what, advice)
    _check_fit(size, available(), "memory", what, advice)
    if on_device:
        addresses = size + mapped + _RESERVED
        _check_fit(addresses, _left_under("AS", "vms"), "addresses (ulimit -v)", what, advice)


def _check_fit(size: float, room: float, memory: str, what: str, advice: str) -> None:
    if size > room:
        raise UserError(
            f"{what} needs {size / 1e9:.1f} GB of {memory}, but {room / 1e9:.1f} GB is available. "
            f"{advice}".strip()
        )


def is_plentiful() -> bool:
    """Tells whether there is so much room that freeing pages and compiled code only costs time.

    With an accelerator there never is, since compiled code may hold arrays in its smaller memory.
    """
    on_cpu = jax.default_backend() == "cpu"
    return on_cpu and available() > _PLENTY * psutil.Process().memory_info().rss


def release() -> None:
    """Gives unused memory back to the system. glibc would keep it, in pieces too small to reuse."""
    gc.collect()
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)


def available_on_device() -> int | None:
    """Returns the bytes that JAX may still allocate on this process's first accelerator.

    The result is None on a CPU, and on a device that reports no limit.
    """
    device = jax.local_devices()[0]
    statistics = device.memory_stats() or {}
    if device.platform == "cpu" or statistics.get("bytes_limit", 0) <= 0:
        return None
    return max(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0), 0)


def available() -> int:
    """Returns the host's bytes that are left under the machine's, ulimit's and cgroups' limits."""
    room_by_limit = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        room_by_limit += [_left_under("AS", "vms"), _left_under("DATA", "data")]
        used = psutil.Process().memory_info()
        with contextlib.suppress(OSError):
            membership = Path("/proc/self/cgroup").read_text()
            for limit in cgroup_limits(membership, Path("/sys/fs/cgroup")):
                room_by_limit.append(limit - used.rss)
    return int(max(min(room_by_limit), 0))


def _left_under(kind: str, usage: str) -> float:
    """Returns what is left under the limit RLIMIT_`kind`, whose `usage` psutil has by this name."""
    if sys.platform != "linux":
        return math.inf
    process = psutil.Process()
    limit, _ = process.rlimit(getattr(psutil, f"RLIMIT_{kind}"))
    if limit == psutil.RLIM_INFINITY:
        return math.inf
    return max(limit - getattr(process.memory_info(), usage), 0)


def cgroup_limits(membership: str, root: Path) -> Iterator[int]:
    """Yields the limits that Slurm or a container sets on a process's cgroups and their parents.

    Args:
      membership: the text of /proc/self/cgroup, with lines such as "4:memory:/job/step".
      root: the folder at which the cgroups are mounted.
    """
    for line in membership.splitlines():
        _, controller, group_name = line.split(":", 2)
        if controller not in _LIMIT_FILES:
            continue
        group = Path(group_name.lstrip("/"))
        for level in (group, *group.parents):
            file = root / controller / level / _LIMIT_FILES[controller]
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                yield int(file.read_text())
