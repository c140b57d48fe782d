"""A workdir belongs to one set of settings, and to one live process. Its records are JSON."""

import contextlib
import hashlib
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax

from admm import extend
from admm.jobs.errors import UserError

FORMAT_VERSION = 1
_OUTPUTS = (
    "results.json dense.npz pruned.npz metrics.jsonl checkpoints pruned.gguf pruned.onnx "
    "pruned trials"
).split()


def default(settings: dict[str, Any]) -> Path:
    """Gives the same command the same folder, and any other command another."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]
    return Path("runs", f"{settings['model']}-{settings['method']}-seed{settings['seed']}-{digest}")


@contextlib.contextmanager
def claim(folder: Path, settings: dict[str, Any], defaults: dict[str, Any]) -> Iterator[None]:
    """Locks `folder`, and refuses it if it holds another run.

    A setting that is newer than the folder's run counts as its value in `defaults`.
    """
    with locked(folder):
        stored = stored_settings(folder)
        if not stored:
            check_unused(folder)
            write(folder / "settings.json", settings | {"traced": True})
        elif changed := differences(defaults | stored, settings):
            raise UserError(
                f"{folder} holds another run: {'; '.join(changed)}. Choose another --workdir. To "
                "finish that run, give only its --workdir, and the very files that it began with."
            )
        yield


def stored_settings(folder: Path) -> dict[str, Any]:
    """Returns the settings of the run in `folder`, or none if it holds no run."""
    record = folder / "settings.json"
    return read(record) if record.is_file() else {}


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Creates `folder`, and keeps other processes out of it. The lock dies with the process."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise UserError(f"Another process is running in {folder}.") from None
    except OSError as error:
        raise UserError(f"Cannot write to the workdir {folder}: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """Says which of the `wanted` settings are not those that a workdir has `stored`."""
    return [
        f"{name} was {stored.get(name)!r} and is now {value!r}"
        for name, value in wanted.items()
        if stored.get(name) != value
    ]


def check_unused(folder: Path) -> None:
    """Refuses a folder in which a run would overwrite something."""
    if found := [name for name in ("settings.json", *_OUTPUTS) if (folder / name).exists()]:
        raise UserError(f"{folder} already holds {found[0]}; choose another --workdir.")


def write(path: Path, content: dict[str, Any]) -> None:
    with extend.atomic_write(path) as file:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
        file.write(f"{text}\n".encode())


def read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged, or was not written by this program.") from error
    if version > FORMAT_VERSION:
        raise UserError(f"{path} has format version {version}, which needs a newer release.")
    return content


def environment() -> dict[str, Any]:
    """Returns the versions and devices that results.json records."""
    versions = {"python": platform.python_version()}
    for package in ("jax", "jaxlib", "flax", "optax", "numpy"):
        versions[package] = importlib.metadata.version(package)
    return {"versions": versions, "devices": [device.device_kind for device in jax.devices()]}
