"""A run's files: checkpoints that it resumes from, and outputs that never replace a user's file."""

import functools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from admm.extend import Named
from admm.jobs.errors import UserError

CHECKPOINTS = "checkpoints"  # The folder for all that only an unfinished run needs.
_WRITTEN = ".written"  # Lists the outputs that the run has written, one on a line.
_NEWER_THAN_THE_LIST = ("model", "quantized.gguf")  # No release before that list wrote these.


def write_checkpoint(folder: Path, name: str, arrays: Named, notes: dict[str, Any]) -> None:
    """Stores arrays, and notes that JSON can hold."""
    contiguous = {key: np.asarray(array, order="C") for key, array in arrays.items()}
    metadata = {key: json.dumps(note) for key, note in notes.items()}

    def write(path: Path) -> None:
        safetensors.numpy.save_file(contiguous, path, metadata)
        with path.open("rb+") as file:
            os.fsync(file.fileno())

    write_output(folder, f"{CHECKPOINTS}/{name}", write)


def read_checkpoint(folder: Path, name: str) -> tuple[Named, dict[str, Any]] | None:
    """Returns the arrays and the notes, or None if there is no such checkpoint."""
    path = folder / CHECKPOINTS / name
    if not path.exists():
        return None
    try:
        with safetensors.safe_open(path, "numpy") as file:
            arrays = {key: file.get_tensor(key) for key in file.keys()}
            notes = {key: json.loads(note) for key, note in file.metadata().items()}
    except (safetensors.SafetensorError, ValueError) as error:
        raise UserError(f"{path} is damaged; delete {path.parent} to start again.") from error
    return arrays, notes


def check_free(folder: Path, outputs: Iterable[str]) -> None:
    """Refuses a folder in which one of the outputs would replace something of the user's."""
    for name in outputs:
        if os.path.lexists(folder / name) and not _is_ours(folder, name):
            raise UserError(
                f"{folder} already holds {name}, which this run did not write. Move it, or choose "
                "another --workdir."
            )


def start_list(folder: Path, outputs: Iterable[str]) -> None:
    """Begins the list of written outputs with those that an earlier release left, if any."""
    if not (folder / _WRITTEN).exists():
        present = [name for name in outputs if (folder / name).exists()]
        (folder / _WRITTEN).write_text("".join(f"{name}\n" for name in present), "utf-8")


def _is_ours(folder: Path, name: str) -> bool:
    """Tells whether this run wrote the output.

    Earlier releases kept no list. In a run that one of them began, a file with the name of one of
    its outputs is taken to be that output, since otherwise the run could not be finished.
    """
    if (folder / _WRITTEN).exists():
        return name in (folder / _WRITTEN).read_text("utf-8").splitlines()
    was_begun_without_list = (folder / "settings.json").exists()
    return was_begun_without_list and name not in _NEWER_THAN_THE_LIST


def write_output(folder: Path, name: str, write: Callable[[Path], object]) -> Path:
    """Calls `write` with a temporary path. The file or folder gets its name once it is whole."""
    target = folder / name
    partial = folder / CHECKPOINTS / f"partial{target.suffix}"
    remove(partial)
    try:
        write(partial)
    except (safetensors.SafetensorError, OSError) as error:
        # NumPy, for one, says of a full disk only that fewer bytes were written.
        free = f"Its disk has {shutil.disk_usage(folder).free / 1e6:,.0f} MB free."
        remove(partial)
        raise UserError(f"Could not write {target}: {error}. {free}") from error
    if target.parent == folder:
        check_free(folder, [name])  # The user may have put it there while the run went on.
        with (folder / _WRITTEN).open("a", encoding="utf-8") as written:
            written.write(f"{name}\n")
    if target.is_dir():
        remove(target)
    return partial.replace(target)


def check_output(output: str, product: str, workdir: str) -> None:
    """Refuses an --output that cannot take the file or folder named `product`. "" always can."""
    if not output:
        return
    path = Path(output).expanduser()
    if os.path.lexists(path):
        raise UserError(f"--output: {path} exists, and is never replaced. Choose a new name.")
    if product.endswith(".gguf") and path.suffix != ".gguf":
        raise UserError(f"--output: the result is a GGUF file, so {path} must end in .gguf.")
    if not product.endswith(".gguf") and path.suffix in (".gguf", ".onnx"):
        raise UserError(f"--output: the result is a folder, so give a name without {path.suffix}.")

    path = path.resolve()
    folder = Path(workdir or "runs/default").expanduser().resolve()
    if path.is_relative_to(folder) or folder.is_relative_to(path):
        raise UserError("--output and the workdir must lie apart. The workdir gets the result too.")
    parent = next(parent for parent in path.parents if parent.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise UserError(f"--output: {parent} is no folder that can be written to.")


def copy_out(source: Path, output: str) -> None:
    """Copies a file or folder of a workdir to --output, which appears only once it is whole."""
    check = functools.partial(check_output, output, source.name, str(source.parent))
    check()
    target = Path(output).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=target.parent) as scratch:
        partial = Path(scratch, source.name)
        copy = shutil.copytree if source.is_dir() else shutil.copyfile
        copy(source, partial)
        check()  # A file of that name may have appeared meanwhile.
        partial.rename(target)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
