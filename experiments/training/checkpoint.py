"""Orbax checkpoints: arrays by path, and a JSON record of the progress."""

import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from admm import extend
from admm.extend import Tree
from admm.jobs.errors import UserError

FORMAT_VERSION = 2
_METADATA_BYTES = 100_000
_UNITS = "state:units:"  # The names of the live units begin with this.


def save(folder: Path, step: int, arrays: Tree, progress: dict[str, Any]) -> None:
    """Adds a checkpoint of host arrays, and only then removes the older ones."""
    target = folder.resolve() / str(step)
    if target.exists():
        return
    record = json.dumps({"format_version": FORMAT_VERSION, **progress}).encode()
    tree = {**_flat(arrays), "progress": np.frombuffer(record, np.uint8)}
    try:
        _check_room(folder, sum(np.asarray(leaf).nbytes for leaf in tree.values()))
        _write(target, tree)
    except Exception as error:  # TensorStore reports a full disk as a ValueError.
        for partial in target.parent.glob(f"{step}.*"):
            shutil.rmtree(partial, ignore_errors=True)
        reason = str(error).partition("\n")[0][:200]
        raise UserError(
            f"Could not save {target}; the last checkpoint is whole. {reason}"
        ) from error
    for old in target.parent.iterdir():
        if old != target:
            shutil.rmtree(old, ignore_errors=True)


def restore(folder: Path, like: Tree) -> tuple[Tree, dict[str, Any]] | None:
    """Returns the newest checkpoint as host arrays, which suit any number of devices."""
    # Orbax gives a checkpoint its plain name only when it is complete.
    complete = [path for path in folder.resolve().glob("*") if path.name.isdigit()]
    if not complete:
        return None
    newest = max(complete, key=lambda path: int(path.name))
    try:
        stored = _read(newest)
        progress = json.loads(stored["progress"].tobytes())
        version = progress.pop("format_version")
        if version > FORMAT_VERSION:
            raise UserError(f"{newest} has format version {version}, which needs a newer release.")
        wanted = _flat(like)
        if version == 1:
            stored = _with_all_units(_with_chained_optimizer(stored), wanted)
        leaves = [np.asarray(stored[name], leaf.dtype) for name, leaf in wanted.items()]
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"{newest} is damaged; delete it to start the run again.") from error
    return jax.tree.unflatten(jax.tree.structure(like), leaves), progress


def _with_chained_optimizer(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held only the first link of the optimizer's chain, without its index."""
    return {re.sub("^state:opt_state:", r"\g<0>0:", name): leaf for name, leaf in stored.items()}


def _with_all_units(stored: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """Adds the live units that some checkpoints of version 1 do not record.

    Their runs narrowed a norm's statistics with its scale, so a missing
    "state:units:batch_stats:norm:mean:0" is "state:units:norm:scale:0". Any other leaf that they
    left out stayed whole.

    Args:
      stored: the arrays of a checkpoint, by name.
      fresh: those of a run that has just begun.
    """
    if not any(name.startswith(_UNITS) for name in stored):
        return stored
    added = {}
    for name, whole in fresh.items():
        if name.startswith(_UNITS) and name not in stored:
            scale = re.sub(r"batch_stats:(.*:)?[^:]+:(\d+)$", r"\1scale:\2", name)
            added[name] = stored.get(scale, whole)
    return stored | added


def _write(target: Path, tree: Tree) -> None:
    """Where Orbax would misread `target`, it writes to a temporary folder, which is copied."""
    if _suits_orbax(target):
        _checkpointer().save(target, tree)
        return
    with tempfile.TemporaryDirectory() as plain:
        _checkpointer().save(Path(plain, "copy"), tree)
        partial = target.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        shutil.copytree(Path(plain, "copy"), partial).rename(target)


def _read(source: Path) -> Tree:
    if _suits_orbax(source):
        return _checkpointer().restore(source)
    with tempfile.TemporaryDirectory() as plain:
        return _checkpointer().restore(shutil.copytree(source, Path(plain, "copy")))


def _suits_orbax(path: Path) -> bool:
    """Orbax reads a path as a glob, and TensorStore reads a backslash as a slash."""
    return not re.search(r"[\[*?\\]", path.as_posix())


def _check_room(folder: Path, size: int) -> None:
    """Fails cleanly on a full disk or quota, where TensorStore's threads would print tracebacks."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(bytes(size + _METADATA_BYTES))


def _flat(arrays: Tree) -> dict[str, Any]:
    return {path.replace("/", ":"): leaf for path, leaf in extend.named(arrays).items()}


def _checkpointer() -> ocp.Checkpointer:
    # The leader has a whole copy of the state, so it saves alone and waits for no other process.
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    # The arrays are a copy already, and another would double the host's memory.
    of_arrays = (np.ndarray, ocp.type_handlers.NumpyHandler(deepcopy_host_arrays=False))
    handler = ocp.PyTreeCheckpointHandler(
        multiprocessing_options=alone,
        type_handler_registry=ocp.type_handlers.create_type_handler_registry(of_arrays),
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
