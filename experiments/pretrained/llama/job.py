"""The stage `read` of `llama`: the checkpoint, its budget, and the texts as windows of tokens."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.host import memory
from experiments.host.errors import UserError
from experiments.pretrained import documents, downloads, language, run, sources
from experiments.pretrained.llama import defaults, pruning, text
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.llama.settings import LlamaRequest
from experiments.runs import workdir


class Job(NamedTuple):
    request: LlamaRequest
    folder: Path
    model: Checkpoint
    budget: pruning.Budget
    windows: dict[str, np.ndarray]  # Of --text: "calibration", "validation" and "test".
    scored: dict[str, np.ndarray]  # The windows to score, by the text's name. --text comes first.


def read(request: LlamaRequest, stack: contextlib.ExitStack) -> tuple[run.Run, Job]:
    """Refuses bad input before anything is written. Downloads last as long as `stack`."""
    request = defaults.filled(request, stack)
    text_name = request.text or defaults.TEXT
    readings = defaults.readings(downloads.text(text_name, stack), request.text_column)
    other_texts = _other_texts(request, stack)

    model_name = request.weights or defaults.MODEL
    source = sources.locate(model_name)
    model = defaults.open_model(source)
    if request.window > model.architecture.context:
        raise UserError(f"--window is longer than the model's {model.architecture.context} tokens.")
    budget = pruning.read_budget(request, model)
    on_device = pruning.bytes_on_device(request, model, budget)
    memory.require(2 * model.bytes, f"Pruning {source.name}", on_device=on_device)

    contents = {
        "weights": run.digest_of_files(model.files),
        "eval_text": ",".join(map(run.digest_of_text, other_texts.values())),
    }
    prose, settings, folder = _identify(request, readings, contents)
    windows = _windows(request, model, prose)
    scored = {run.title_of_text(text_name, other_texts): windows[request.split]}
    for name, other_prose in other_texts.items():
        scored[name] = _windows(request, model, other_prose, name)[request.split]

    title = sources.title(model_name, source)
    about = run.Run(request, settings, folder, title, language.TASK, [model.output_name])
    return about, Job(request, folder, model, budget, windows, scored)


def _other_texts(request: LlamaRequest, stack: contextlib.ExitStack) -> dict[str, str]:
    names = request.eval_text or ("" if request.text else defaults.OTHER_TEXTS)
    found = documents.read_others(names, request.text_column, stack)
    return {name: defaults.as_prose(records) for name, records in found.items()}


def _identify(
    request: LlamaRequest, readings: list[str], contents: dict[str, str]
) -> tuple[str, dict[str, Any], Path]:
    """Returns the reading of --text that this run uses, with its settings and its folder."""
    for prose in readings[1:]:
        settings, folder = run.identify(
            "llama", request, **contents, text=run.digest_of_text(prose)
        )
        if workdir.awaits(folder, settings, named=bool(request.workdir)):
            print(f"{folder} was begun with an earlier reading of its text, and keeps that.")
            return prose, settings, folder
    prose = readings[0]
    return prose, *run.identify("llama", request, **contents, text=run.digest_of_text(prose))


def _windows(
    request: LlamaRequest, model: Checkpoint, prose: str, other_name: str = ""
) -> dict[str, np.ndarray]:
    """Returns the windows of each split. A text with an `other_name` is only scored."""
    calibration_tokens = 0 if other_name else request.calibration_tokens
    sizes = request.window, calibration_tokens, request.scored_tokens
    try:
        windows = text.windows(prose, model.tokenizer, *sizes, request.seed)
    except UserError:
        if other_name:
            raise UserError(f"{other_name} does not fill one --window.") from None
        raise
    if not len(windows[request.split]):
        raise UserError(
            f"{other_name or 'The text'} leaves nothing for validation; give more, or fewer "
            "--scored_tokens."
        )
    if max(split.max(initial=0) for split in windows.values()) >= model.architecture.vocabulary:
        raise UserError("The tokenizer has more tokens than the model.")
    return windows
