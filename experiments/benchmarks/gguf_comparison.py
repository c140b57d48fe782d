"""Our GGUF files beside llama.cpp's own, all scored by llama-perplexity."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm.jobs.errors import UserError
from experiments.benchmarks import gguf_programs
from experiments.benchmarks.gguf_programs import Dense
from experiments.benchmarks.timing import Rows
from experiments.reporting import gguf_results

_METHOD_TITLES = {"admm": "ADMM", "gptq": "GPTQ"}


class Run(NamedTuple):
    """A finished workdir of `llama --quantize` or `llama --megabytes`."""

    folder: Path
    settings: dict[str, Any]
    calibration: np.ndarray  # The tokens that it calibrated on: [windows, length].


class Entry(NamedTuple):
    """One file to score, with its labels in the table."""

    file: Path
    type: str
    method: str
    run: str = ""  # The name of our workdir, if the file is ours.
    peer: Path | None = None  # llama.cpp's file of the same types, with an importance matrix.


def read_run(folder: Path, weights_digest: str) -> Run:
    for name in ("settings.json", "pruned.gguf", "calibration.npy"):
        if not (folder / name).is_file():
            raise UserError(f"{folder} has no {name}, so it is no finished run that quantized.")
    try:
        settings = json.loads((folder / "settings.json").read_bytes())
    except ValueError as error:
        raise UserError(f"{folder / 'settings.json'} is damaged: {error}.") from error
    if settings.get("weights") != weights_digest:
        raise UserError(f"{folder} was made from another model than --weights.")
    return Run(folder, settings, read_calibration(folder / "calibration.npy"))


def read_calibration(path: Path) -> np.ndarray:
    try:
        windows = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UserError(f"{path} is damaged or no .npy file.") from error
    if not isinstance(windows, np.ndarray) or windows.ndim != 2 or windows.dtype.kind != "i":
        raise UserError(f"{path} does not hold windows of tokens.")
    return windows


def entries_of_run(dense: Dense, run: Run, with_plain: bool) -> Iterator[Entry]:
    """Yields our file, and llama.cpp's with the same type for every matrix, and so the same size.

    Args:
      dense: The model that the run quantized.
      run: Ours.
      with_plain: Whether llama.cpp also makes a file without an importance matrix.
    """
    file = run.folder / "pruned.gguf"
    method = _METHOD_TITLES.get(run.settings["method"], run.settings["method"])
    if run.settings.get("megabytes"):
        title = f"{run.settings['megabytes']:g} MB"
        method += gguf_results.CHOSEN_TYPES
    else:
        title = run.settings["quantize"]
    if run.settings.get("keep"):  # llama.cpp has nothing like a pruned model.
        method += f", --keep={run.settings['keep']}"
        yield Entry(file, title, method, run.folder.name)
        return

    kinds = _matrix_kinds(file)
    importance = gguf_programs.importance_matrix(dense, run.calibration)
    peer = gguf_programs.in_types(dense, kinds, importance)
    if _matrix_kinds(peer) != kinds:
        raise UserError(f"llama-quantize did not keep the types of {file}.")
    yield Entry(file, title, method, run.folder.name, peer)
    yield Entry(peer, title, gguf_results.SAME_TYPES + gguf_results.WITH_IMPORTANCE)
    if with_plain:
        yield Entry(gguf_programs.in_types(dense, kinds, None), title, gguf_results.SAME_TYPES)


def entries_of_presets(
    dense: Dense, presets: Sequence[str], calibration: np.ndarray, with_plain: bool
) -> Iterator[Entry]:
    """Yields the files that llama-quantize makes when it chooses the types itself."""
    for preset in presets:
        importance = gguf_programs.importance_matrix(dense, calibration)
        file = gguf_programs.in_preset(dense, preset, importance)
        yield Entry(file, preset, gguf_results.PRESET + gguf_results.WITH_IMPORTANCE)
        if with_plain:
            yield Entry(gguf_programs.in_preset(dense, preset, None), preset, gguf_results.PRESET)


def score(dense: Dense, model: str, entry: Entry, texts: Mapping[str, np.ndarray]) -> Rows:
    """Returns a row for each text. `texts` has the windows of each one, by its title."""
    labels = {"Model": model, "Type": entry.type, "Method": entry.method, "Run": entry.run}
    megabytes = entry.file.stat().st_size / 1e6
    rows: Rows = []
    for title, windows in texts.items():
        figures = gguf_programs.figures(dense, entry.file, windows)
        ratio = None
        if entry.peer:
            peer_divergence = gguf_programs.figures(dense, entry.peer, windows)["KL"]
            ratio = figures["KL"] / peer_divergence if peer_divergence > 0 else None
        scored = {"MB": megabytes, "Text": title, "Windows": len(windows)}
        rows.append({**labels, **scored, **figures, gguf_results.RATIO: ratio})
    return rows


def _matrix_kinds(file: Path) -> dict[str, Kind]:
    try:
        tensors = gguf.GGUFReader(file).tensors
    except (ValueError, IndexError) as error:
        raise UserError(f"{file} is truncated, damaged or not GGUF.") from error
    return {tensor.name: tensor.tensor_type for tensor in tensors if len(tensor.shape) == 2}
