"""A run in its workdir: what identifies it, the stages that it resumes after, and its files."""

import dataclasses
import hashlib
import shutil
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from admm import extend
from admm.extend import Named
from experiments.host.errors import UserError
from experiments.reporting import log
from experiments.runs import records, workdir


def identify(command: str, request: Any, **contents: str) -> tuple[dict[str, Any], Path]:
    """Returns a run's settings and folder. Files count by their `contents`, so they may move."""
    settings = {**dataclasses.asdict(request), "model": command, **contents, "workdir": ""}
    named = Path(request.workdir).expanduser()
    return settings, named if request.workdir else workdir.default(settings)


def digest_of_files(sources: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in sources:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def digest_of_text(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def perform(
    request: Any, settings: dict[str, Any], folder: Path, work: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Returns the results of `work`, or those that the folder holds already."""
    with workdir.claim(folder, settings), log.plain_warnings():
        if (folder / "results.json").exists():
            print(f"The run in {folder} has finished already.")
            return records.read(folder / "results.json")
        (folder / "checkpoints").mkdir(exist_ok=True)
        about = {
            "method": request.method,
            "seed": request.seed,
            "config": dataclasses.asdict(request),
        }
        results = about | work() | records.environment()
        records.write(folder / "results.json", results)  # Last: it marks the run finished.
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)
        return results


def stage(folder: Path, name: str, compute: Callable[[], Named]) -> tuple[Named, float]:
    """Returns the weights that `compute` gives, and its seconds. A resumed run reads them."""
    if stored := read_checkpoint(folder, name):
        print(f"Resuming after the {name}.", flush=True)
        return stored[0], float(stored[1]["seconds"])
    started = time.perf_counter()
    leaves = {path: np.asarray(w, order="C") for path, w in compute().items()}
    seconds = round(time.perf_counter() - started, 1)
    write_checkpoint(folder, name, leaves, {"seconds": repr(seconds)})
    return leaves, seconds


def write_checkpoint(folder: Path, name: str, leaves: Named, notes: dict[str, str]) -> None:
    with extend.atomic_write(folder / "checkpoints" / name) as file:
        file.write(safetensors.numpy.save(leaves, notes))


def read_checkpoint(folder: Path, name: str) -> tuple[Named, dict[str, str]] | None:
    if not (path := folder / "checkpoints" / name).exists():
        return None
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return {i: file.get_tensor(i) for i in file.keys()}, file.metadata()
    except safetensors.SafetensorError as error:
        raise UserError(f"{path} is damaged; delete {path.parent} to start again.") from error


def write_output(folder: Path, name: str, write: Callable[[Path], object]) -> Path:
    """A file or a folder gets its name only when it is whole."""
    partial, target = folder / "checkpoints" / f"partial{Path(name).suffix}", folder / name
    for stale in (partial, target):
        if stale.is_dir():
            shutil.rmtree(stale)
    try:
        write(partial)
    except safetensors.SafetensorError as error:
        raise UserError(f"Could not write {target}: {error}") from error
    return partial.replace(target)
