"""Our GGUF files beside llama.cpp's own, which its programs make and score.

All that those programs compute is kept in a folder, under a digest of what it was made from.

The programs read text, but we want them to see exactly our windows of tokens. Text cannot say
that: a window may begin in the middle of a character, and sampled tokens need not be those that
the tokenizer would choose. So they get a copy of the dense model in whose vocabulary each token is
one character, and a text of those characters.
"""

import hashlib
import json
import math
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from admm.jobs.errors import UserError
from admm.recipes import run
from admm.recipes.llama import gguf_output
from admm.recipes.llama.checkpoint import Checkpoint
from experiments.benchmarks.timing import Rows
from experiments.reporting import gguf_results

_PROGRAMS = ("llama-imatrix", "llama-quantize", "llama-perplexity")
_METHOD_TITLES = {"admm": "ADMM", "gptq": "GPTQ"}
_FIRST_CHARACTER = 0x10000  # From here on, Unicode has a million characters without a gap.
# llama-perplexity may exit before the end of its log is printed. So we read its running totals,
# which come earlier than its summary, and run it again if even the last of those is lost.
_ATTEMPTS = 5


class DenseFiles(NamedTuple):
    """A dense model's two files in F16. All that is made from them goes into their folder."""

    file: Path
    numbered: Path  # With one character for each token.


class FinishedRun(NamedTuple):
    """A finished workdir of `llama --quantize` or `llama --megabytes`."""

    folder: Path
    settings: dict[str, Any]
    calibration: np.ndarray  # The tokens that it calibrated on: [windows, length].


class Contestant(NamedTuple):
    """One file to score, with its labels in the table."""

    file: Path
    type: str
    method: str
    run: str = ""  # The name of our workdir, if the file is ours.
    peer: Path | None = None  # llama.cpp's file of the same types, with an importance matrix.


def read_run(folder: Path, weights_digest: str) -> FinishedRun:
    for name in ("settings.json", _gguf_in(folder).name, "calibration.npy"):
        if not (folder / name).is_file():
            raise UserError(f"{folder} has no {name}, so it is no finished run that quantized.")
    try:
        settings = json.loads((folder / "settings.json").read_bytes())
    except ValueError as error:
        raise UserError(f"{folder / 'settings.json'} is damaged: {error}.") from error
    if settings.get("weights") != weights_digest:
        raise UserError(f"{folder} was made from another model than --weights.")
    return FinishedRun(folder, settings, read_calibration(folder / "calibration.npy"))


def _gguf_in(folder: Path) -> Path:
    pruned = folder / "pruned.gguf"
    return pruned if pruned.is_file() else folder / "quantized.gguf"


def read_calibration(path: Path) -> np.ndarray:
    try:
        windows = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UserError(f"{path} is damaged or no .npy file.") from error
    if not isinstance(windows, np.ndarray) or windows.ndim != 2 or windows.dtype.kind != "i":
        raise UserError(f"{path} does not hold windows of tokens.")
    return windows


def files_of_run(dense: DenseFiles, ours: FinishedRun, with_plain: bool) -> Iterator[Contestant]:
    """Yields our file, and llama.cpp's with the same type for every matrix, and so the same size.

    Args:
      dense: The model that the run quantized.
      ours: A run.
      with_plain: Whether llama.cpp also makes a file without an importance matrix.
    """
    file = _gguf_in(ours.folder)
    method = _METHOD_TITLES.get(ours.settings["method"], ours.settings["method"])
    if ours.settings.get("megabytes"):
        title = f"{ours.settings['megabytes']:g} MB"
        method += gguf_results.CHOSEN_TYPES
    else:
        title = ours.settings["quantize"]
    if ours.settings.get("keep"):  # llama.cpp has nothing like a pruned model.
        method += f", --keep={ours.settings['keep']}"
        yield Contestant(file, title, method, ours.folder.name)
        return

    kinds = _matrix_kinds(file)
    importance = importance_matrix(dense, ours.calibration)
    peer = _in_types(dense, kinds, importance)
    if _matrix_kinds(peer) != kinds:
        raise UserError(f"llama-quantize did not keep the types of {file}.")
    yield Contestant(file, title, method, ours.folder.name, peer)
    yield Contestant(peer, title, gguf_results.SAME_TYPES + gguf_results.WITH_IMPORTANCE)
    if with_plain:
        yield Contestant(_in_types(dense, kinds, None), title, gguf_results.SAME_TYPES)


def files_of_presets(
    dense: DenseFiles, presets: Sequence[str], calibration: np.ndarray, with_plain: bool
) -> Iterator[Contestant]:
    """Yields the files that llama-quantize makes when it chooses the types itself."""
    for preset in presets:
        importance = importance_matrix(dense, calibration)
        file = in_preset(dense, preset, importance)
        yield Contestant(file, preset, gguf_results.PRESET + gguf_results.WITH_IMPORTANCE)
        if with_plain:
            yield Contestant(in_preset(dense, preset, None), preset, gguf_results.PRESET)


def score(
    dense: DenseFiles, model: str, contestant: Contestant, texts: Mapping[str, np.ndarray]
) -> Rows:
    """Returns a row for each text. `texts` has the windows of each one, by its title."""
    labels = {
        "Model": model,
        "Type": contestant.type,
        "Method": contestant.method,
        "Run": contestant.run,
    }
    megabytes = contestant.file.stat().st_size / 1e6
    rows: Rows = []
    for title, windows in texts.items():
        figures = _figures(dense, contestant.file, windows)
        ratio = None
        if contestant.peer:
            peer_divergence = _figures(dense, contestant.peer, windows)["KL"]
            ratio = figures["KL"] / peer_divergence if peer_divergence > 0 else None
        scored = {"MB": megabytes, "Text": title, "Windows": len(windows)}
        rows.append({**labels, **scored, **figures, gguf_results.RATIO: ratio})
    return rows


def require_programs() -> None:
    for program in _PROGRAMS:
        if not shutil.which(program):
            raise UserError(f"{program} is not on the PATH; install llama.cpp.")


def version() -> str:
    printed = _call("llama-perplexity", "--version")
    found = re.search(r"version: (.*)", printed.stdout + printed.stderr)
    return found[1] if found else "unknown"


def write_dense(model: Checkpoint, workdir: Path) -> DenseFiles:
    """Each model gets a folder of its own for each version of llama.cpp."""
    layout = gguf_output.layout(model)
    folder = workdir / _digest(run.digest_of_files(model.files), version())
    folder.mkdir(parents=True, exist_ok=True)
    dense = DenseFiles(folder / "dense.gguf", folder / "numbered.gguf")
    halves = gguf_output.all_matrices_in(layout, Kind.F16)
    for path, planned in ((dense.file, layout), (dense.numbered, _numbered(layout))):
        if not path.exists():
            gguf_output.write(planned, path, halves, data=lambda leaf: None)
    return dense


def importance_matrix(dense: DenseFiles, windows: np.ndarray) -> Path:
    """Returns the file with the mean square of each matrix's inputs on these windows."""

    def make(path: Path) -> None:
        options = "--no-ppl", "--process-output", "-o", path
        _read_windows("llama-imatrix", dense, windows, path, options)

    return _made(dense, f"importance-{_digest_of_windows(windows)}.gguf", make)


def in_preset(dense: DenseFiles, preset: str, importance: Path | None) -> Path:
    """Returns the file that llama-quantize makes of the dense model.

    Args:
      dense: The model.
      preset: The name of one of llama.cpp's mixtures of types, such as "Q4_K_M".
      importance: From `importance_matrix`, or None for plain rounding.
    """
    return _quantized(dense, preset, importance, options=[])


def _in_types(dense: DenseFiles, kinds: Mapping[str, Kind], importance: Path | None) -> Path:
    """Is `in_preset` with a given type for each matrix, by the name of its tensor."""
    options = []
    for name, kind in kinds.items():
        if name == "token_embd.weight":
            options += ["--token-embedding-type", kind.name]
        elif name == "output.weight":
            options += ["--output-tensor-type", kind.name]
        else:
            options += ["--tensor-type", f"^{re.escape(name)}$={kind.name}"]
    # The preset Q8_0 has no exceptions of its own, which could overrule ours.
    return _quantized(dense, "Q8_0", importance, options)


def _figures(dense: DenseFiles, file: Path, windows: np.ndarray) -> dict[str, float]:
    """Compares a file's predictions with the dense model's, on the second half of each window."""

    def make_logits(path: Path) -> None:
        _read_windows("llama-perplexity", dense, windows, path, ["--kl-divergence-base", path])

    def make_figures(path: Path) -> None:
        # This file holds the tokens too.
        logits = _made(dense, f"logits-{_digest_of_windows(windows)}.bin", make_logits)
        options = "--kl-divergence", "--kl-divergence-base", logits, *_run_options(windows)
        for _ in range(_ATTEMPTS):
            printed = _call("llama-perplexity", "-m", file, *options)
            found = _totals(printed.stdout, len(windows))
            if found:
                path.write_text(json.dumps(found))
                return
        raise UserError(f"llama-perplexity gave no figures for {file}: {printed.stderr[-300:]}")

    key = _digest(run.digest_of_files([file]), _digest_of_windows(windows))
    return json.loads(_made(dense, f"figures-{key}.json", make_figures).read_text())


def _totals(log: str, windows: int) -> dict[str, float] | None:
    """Reads the line that llama-perplexity prints after its last window, if it is there.

    The line has the window's number, and then five figures, each with its standard error:

          20  27.41 ± 1.52  0.0421 ± 0.0071  0.0462 ± 0.0012  4.51 ± 0.16 %  87.52 ± 0.66 %
    """
    pattern = rf"^ *{windows}" + r" +(\S+) ± +(\S+)(?: %)?" * 5 + "$"
    line = re.search(pattern, log, re.MULTILINE)
    if line is None:
        return None
    numbers = [float(number) for number in line.groups()]
    perplexity, log_perplexity_ratio, divergence, _, same_top_token = numbers[::2]
    _, _, divergence_error, _, _ = numbers[1::2]
    return {
        "KL": divergence,
        "KL error": divergence_error,
        "Same top token, %": same_top_token,
        "Perplexity": perplexity,
        "Dense perplexity": perplexity / math.exp(log_perplexity_ratio),
    }


def _quantized(dense: DenseFiles, preset: str, importance: Path | None, options: list[str]) -> Path:
    key = _digest(preset, importance and importance.name, options)
    if importance:
        options = [*options, "--imatrix", str(importance)]

    def make(path: Path) -> None:
        _call("llama-quantize", *options, dense.file, path, preset, _threads())

    return _made(dense, f"quantized-{key}.gguf", make)


def _matrix_kinds(file: Path) -> dict[str, Kind]:
    try:
        tensors = gguf.GGUFReader(file).tensors
    except (ValueError, IndexError) as error:
        raise UserError(f"{file} is truncated, damaged or not GGUF.") from error
    return {tensor.name: tensor.tensor_type for tensor in tensors if len(tensor.shape) == 2}


def _numbered(layout: gguf_output.Layout) -> gguf_output.Layout:
    """Replaces the tokenizer by one in which each token is a single character."""
    vocabulary, _ = layout.shapes["embed/embedding"]
    writer = gguf.GGUFWriter(None, layout.contents.family)  # It only collects the metadata.
    writer.add_tokenizer_model("llama")
    writer.add_token_list(list(_as_characters(np.arange(vocabulary))))
    writer.add_add_bos_token(False)
    writer.add_add_space_prefix(False)

    metadata = writer.kv_data[0]
    for key, field in layout.contents.metadata.items():
        if not key.startswith("tokenizer."):
            metadata[key] = field
    return layout._replace(contents=layout.contents._replace(metadata=metadata))


def _as_characters(windows: np.ndarray) -> str:
    """Returns the text that `DenseFiles.numbered` reads as these tokens."""
    return "".join(chr(_FIRST_CHARACTER + token) for token in windows.ravel().tolist())


def _read_windows(
    program: str, dense: DenseFiles, windows: np.ndarray, output: Path, options: Sequence[object]
) -> None:
    """Runs a program with the dense model on these windows. Their text goes beside `output`."""
    text = output.with_suffix(".txt")
    text.write_text(_as_characters(windows), "utf-8")
    _call(program, "-m", dense.numbered, "-f", text, *_run_options(windows), *options)
    text.unlink()


def _call(*command: object) -> subprocess.CompletedProcess[str]:
    arguments = [str(argument) for argument in command]
    done = subprocess.run(arguments, capture_output=True, encoding="utf-8", errors="replace")
    if done.returncode:
        raise UserError(f"{command[0]} failed: {done.stderr[-300:]}")
    return done


def _run_options(windows: np.ndarray) -> list[object]:
    return ["-c", windows.shape[1], "-t", _threads()]


def _threads() -> str:
    return os.environ.get("LLAMA_ARG_THREADS") or str(os.cpu_count())


def _made(dense: DenseFiles, name: str, make: Callable[[Path], None]) -> Path:
    """Returns the file of this name, which `make(path)` writes unless it is there already."""
    path = dense.file.with_name(name)
    if not path.exists():
        partial = path.with_name(f"partial-{name}")
        make(partial)
        partial.replace(path)
    return path


def _digest_of_windows(windows: np.ndarray) -> str:
    return _digest(windows.tolist())


def _digest(*key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:16]
