"""A workdir belongs to one set of settings, and to one live process."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from experiments.config import Config
from experiments.host.errors import UserError
from experiments.runs import legacy, records

_OUTPUTS = (
    "results.json dense.npz pruned.npz metrics.jsonl checkpoints pruned.gguf pruned.onnx "
    "pruned trials"
).split()


def settings(model: str, config: Config, data_fingerprint: str) -> dict[str, Any]:
    """Identifies a run. Input files count by their content, so they may move."""
    inputs = {"dataset": f"data {data_fingerprint}"}
    for name in ("init_from", "continue_from"):
        if file := getattr(config, name):
            digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()
            inputs[name] = f"weights {digest[:16]}"
    return {"model": model, **dataclasses.asdict(config), **inputs}


def default(settings: dict[str, Any]) -> Path:
    """Gives the same command the same folder, and any other command another."""
    hashed = legacy.without_unused_settings(settings)
    digest = hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()[:8]
    return Path("runs", f"{settings['model']}-{settings['method']}-seed{settings['seed']}-{digest}")


def awaits(folder: Path, settings: dict[str, Any], named: bool) -> bool:
    """Tells whether `folder` holds this run. Unless the user `named` it, it must be unfinished."""
    record = folder / "settings.json"
    if not named and (folder / "results.json").exists():
        return False
    return record.is_file() and not differences(records.read(record), settings)


@contextlib.contextmanager
def claim(folder: Path, settings: dict[str, Any]) -> Iterator[None]:
    """Locks `folder`, and refuses it if it holds another run."""
    with locked(folder):
        _check_or_record(folder, settings)
        yield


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
    before = legacy.with_newer_settings(stored)
    return [
        f"{name} was {before.get(name)!r} and is now {value!r}"
        for name, value in wanted.items()
        if before.get(name) != value
    ]


def check_unused(folder: Path) -> None:
    """Refuses a folder in which a run would overwrite something."""
    if found := [name for name in ("settings.json", *_OUTPUTS) if (folder / name).exists()]:
        raise UserError(f"{folder} already holds {found[0]}; choose another --workdir.")


def _check_or_record(folder: Path, settings: dict[str, Any]) -> None:
    record = folder / "settings.json"
    if not record.exists():
        check_unused(folder)
        records.write(record, settings | {"traced": True})
        return
    if changed := differences(records.read(record), settings):
        raise UserError(
            f"{folder} holds another run: {'; '.join(changed)}. Choose another --workdir."
        )
