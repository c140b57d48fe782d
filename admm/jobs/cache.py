"""Files that only save time. Each is whole or absent, and checked when it is read."""

import contextlib
import hashlib
import os
import platform
import re
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock
import jax
from jax.experimental.compilation_cache import compilation_cache

from admm import extend

_MOST_PROGRAM_BYTES = 30_000_000  # For one experiment on one kind of machine.


def folder() -> Path:
    """Returns $ADMM_CACHE_DIR, or else our folder in the user's cache."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "admm-pruning")
    return Path(os.path.expanduser(os.environ.get("ADMM_CACHE_DIR") or default))


def path(kind: str, *key: object) -> Path:
    """Names an entry: a zip file that is found again by the `repr` of its key."""
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    return folder() / f"{kind}-{digest}.zip"


def read(entry: Path) -> dict[str, bytes]:
    """Returns the members of an entry, or none if it is absent or fails its checksums."""
    try:
        with zipfile.ZipFile(entry) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (OSError, *extend.ARCHIVE_ERRORS):
        return {}


def write(entry: Path, members: Mapping[str, bytes]) -> None:
    """Replaces an entry, if the cache can be written."""
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        with extend.atomic_write(entry) as file, zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content)  # It records no time.


@contextlib.contextmanager
def workspace() -> Iterator[Path]:
    """Yields the cache's folder to one process at a time; if it is read-only, a temporary one."""
    with contextlib.ExitStack() as stack:
        try:
            place = folder()
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
            stack.enter_context(filelock.FileLock(place / ".lock"))
        except (OSError, NotImplementedError):  # Some network file systems have no locks.
            place = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield place


@contextlib.contextmanager
def compiled_programs(*key: object) -> Iterator[None]:
    """Reuses what earlier runs with this key compiled.

    JAX writes its cache in place and never repairs it. So we unpack one checked entry into a
    private folder, let JAX use that, and afterwards add the new programs to the entry.
    """
    # Hosts that disagree on what to compile would wait for each other.
    if jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1:
        yield
        return
    entry = path("programs", key, jax.__version__, jax.devices()[0].device_kind, _processor())
    known = read(entry)
    with tempfile.TemporaryDirectory() as private:
        for name, program in known.items():
            if Path(name).name == name:  # A name with folders could lead out of ours.
                Path(private, name).write_bytes(program)
        with _compiling_into(private):
            yield
        new_files = [file for file in Path(private).iterdir() if file.name not in known]
        new = {file.name: file.read_bytes() for file in new_files}
    if new:
        merged = read(entry) | new  # Another worker may have added to it meanwhile.
        fits = sum(map(len, merged.values())) < _MOST_PROGRAM_BYTES
        write(entry, merged if fits else new)


@contextlib.contextmanager
def _compiling_into(directory: str) -> Iterator[None]:
    """Has JAX keep every program that it compiles in `directory`."""
    changes = {
        "jax_compilation_cache_dir": directory,
        "jax_compilation_cache_max_size": -1,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_enable_xla_caches": "none",  # They would put the path in the key.
    }
    before = {name: jax.config.values[name] for name in changes}
    _configure(changes)
    try:
        yield
    finally:
        _configure(before)


def _configure(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _processor() -> str:
    """Describes the CPU. Machines that share a home folder may differ in their instruction sets."""
    try:
        text = Path("/proc/cpuinfo").read_text()
    except OSError:
        return f"{platform.node()} {platform.machine()}"
    lines = re.findall(r"^(?:flags|Features|model name|CPU part).*", text, re.MULTILINE)
    return str(sorted(set(lines)))
