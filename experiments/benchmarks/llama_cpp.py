"""Narrower MLPs beside plain quantization, as llama.cpp's own programs measure them."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from experiments.benchmarks.timing import Rows
from experiments.host.errors import UserError
from experiments.pretrained import documents, downloads

_PROGRAMS = "llama-quantize", "llama-perplexity", "llama-bench"
_KEPT = 2 / 3
_BLOCK = 32  # A quantised row is made of blocks of this many weights.
_CALIBRATION_TOKENS = 16384
_WINDOW = 256  # Tokens.
_WINDOWS = 16
_PASSAGE = 1500  # Characters, which fill a window.


def measure(models: Sequence[str]) -> Rows:
    """`models` are GGUF files that are not quantised."""
    if not models or not all(map(shutil.which, _PROGRAMS)):
        raise UserError("it needs --gguf, and llama.cpp's programs on the PATH.")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        texts = {name: folder / f"{name}.txt" for name in ("mixed", "speeches")}
        for name, path in texts.items():
            scored, rest = passages(documents.read(downloads.text(name, stack))[0])
            path.write_text(scored, "utf-8")
            path.with_suffix(".rest").write_text(rest, "utf-8")
        calibration = texts["mixed"].with_suffix(".rest")
        rows = []
        for model in models:
            rows += _rows(Path(model), calibration, texts, folder)
        return rows


def passages(text: str) -> tuple[str, str]:
    """Returns evenly spaced passages, and the text without them."""
    step = len(text) // _WINDOWS
    parts = [text[i * step : (i + 1) * step] for i in range(_WINDOWS)]
    scored = "\n".join(part[:_PASSAGE] for part in parts)
    rest = "\n".join(part[_PASSAGE:] for part in parts)
    return scored, rest


def _rows(dense: Path, calibration: Path, texts: dict[str, Path], folder: Path) -> Rows:
    """Narrows one model's MLPs, and measures it and the dense one in each type of weights.

    Args:
      dense: the model's GGUF file.
      calibration: the text that guides the pruning.
      texts: the files on which perplexity is measured, by name.
      folder: for temporary files.
    """
    from experiments.pretrained.llama import gguf_file  # It needs the `llama` extra.

    hidden = gguf_file.open_model(dense).architecture.hidden
    width = round(_KEPT * hidden / _BLOCK) * _BLOCK
    workdir = folder / dense.stem
    flags = {
        "weights": dense,
        "text": calibration,
        "keep": f"*/up:channels:{width}",
        "calibration_tokens": _CALIBRATION_TOKENS,
        "scored_tokens": _WINDOW,
        "workdir": workdir,
    }
    arguments = [f"--{name}={value}" for name, value in flags.items()]
    _run(sys.executable, "-m", "experiments.llama", *arguments)

    def row(file: Path, width: int, kind: str) -> dict[str, object]:
        if kind != "16 bits":
            quantised = folder / "quantised.gguf"
            _run("llama-quantize", file.resolve(), quantised, kind)
            file = quantised
        cells = {"Model": dense.stem, "MLP width": width, "Type": kind}
        cells |= {"MB": round(file.stat().st_size / 1e6)} | speeds(file)
        return cells | {name.title(): perplexity(file, text) for name, text in texts.items()}

    narrow = workdir / "pruned.gguf"
    rows = [row(dense, hidden, kind) for kind in ("16 bits", "Q8_0", "Q4_0")]
    return rows + [row(narrow, width, kind) for kind in ("Q8_0", "Q4_0")]


def speeds(model: Path) -> dict[str, float]:
    """Returns the tokens per second for reading a prompt, and for writing an answer."""
    options = "-p", _WINDOW, "-n", 64, "-r", 3, "-t", os.cpu_count(), "-o", "json"
    prompt, answer = json.loads(_run("llama-bench", "-m", model, *options).stdout)
    return {"Read, tokens/s": prompt["avg_ts"], "Written, tokens/s": answer["avg_ts"]}


def perplexity(model: Path, text: Path) -> float:
    """llama.cpp scores the second half of each window."""
    options = "-c", _WINDOW, "--chunks", _WINDOWS, "-t", os.cpu_count()
    log = _run("llama-perplexity", "-m", model, "-f", text, *options)
    [value] = re.findall(r"Final estimate: PPL = ([\d.]+)", log.stdout + log.stderr)
    return float(value)


def _run(*command: object) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise UserError(f"{command[0]} failed: {done.stderr[-300:]}")
    return done
