"""Refusing a job that cannot fit, before the system kills it."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from experiments.host.errors import UserError


def require(size: float, what: str, advice: str = "") -> None:
    if size > (room := available()):
        raise UserError(
            f"{what} needs {size / 1e9:.1f} GB of memory, but {room / 1e9:.1f} GB is available. "
            f"{advice}".strip()
        )


def release() -> None:
    """Gives unused memory back to the system. glibc would keep it, in pieces too small to reuse."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def available() -> int:
    """Returns the bytes left under the tightest limit: the machine's, ulimit's or a cgroup's."""
    used, room = psutil.Process().memory_info(), [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
        with contextlib.suppress(OSError):
            groups = Path("/proc/self/cgroup").read_text()
            room += [limit - used.rss for limit in cgroup_limits(groups, Path("/sys/fs/cgroup"))]
    return max(min(room), 0)


def cgroup_limits(membership: str, root: Path) -> Iterator[int]:
    """Yields the limits that Slurm or a container sets on a process's cgroups and their parents."""
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
        for level in (own := Path(group.lstrip("/")), *own.parents) if name else ():
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                yield int((root / controllers / level / str(name)).read_text())
