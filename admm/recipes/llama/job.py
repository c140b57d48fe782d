"""The stage `read` of `llama`: the checkpoint, its limits, and the texts as windows of tokens."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from admm.jobs import memory, workdir
from admm.jobs.errors import UserError
from admm.recipes import run, scoring, sources
from admm.recipes.llama import defaults, mixtures, pruning, text
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.quantizing import planning
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.texts import documents, downloads

CALIBRATION_FILE = "calibration.npy"  # A run that quantizes keeps the tokens that it calibrated on.
_DAMPING_TOKENS = 2048  # Of each text.


class Texts(NamedTuple):
    """Each array holds tokens, as [window, place]."""

    calibration: Callable[[], np.ndarray]  # It may take long, if the model samples some of them.
    held_out: np.ndarray  # The windows on which the layers' errors are measured.
    scored: dict[str, np.ndarray]  # By the text's name. Those of --text come first, if it has any.


class Job(NamedTuple):
    request: LlamaRequest
    folder: Path
    model: Checkpoint
    budget: pruning.Budget
    plan: planning.Plan | None  # For a run that quantizes.
    texts: Texts


def read(request: LlamaRequest, stack: contextlib.ExitStack) -> tuple[run.Run, Job]:
    """Refuses bad input before anything is written. Downloads last as long as `stack`."""
    request = defaults.filled(request, stack)
    if request.quantizes:
        return _read_for_quantizing(request, stack)

    text_name = request.text or defaults.TEXT
    readings = defaults.readings(downloads.text(text_name, stack), request.text_column)
    other_names = request.eval_text or ("" if request.text else defaults.OTHER_TEXTS)
    other_texts = _read_texts(request, other_names, stack)

    title, model = _open_model(request)
    budget = pruning.read_budget(request, model)
    _require_memory_for_pruning(request, title, model, budget)

    contents = {"weights": run.digest_of_files(model.files), "eval_text": _digests(other_texts)}
    prose, settings, folder = _identify(request, readings, contents)
    windows = _windows(request, model, prose)
    scored = {run.title_of_text(text_name, other_texts): windows[request.split]}
    for name, other_prose in other_texts.items():
        scored[name] = _windows(request, model, other_prose, name)[request.split]
    texts = Texts(lambda: windows["calibration"], windows["validation"], scored)

    about = run.Run(request, settings, folder, title, scoring.TASK, [model.output_name])
    return about, Job(request, folder, model, budget, None, texts)


def _read_for_quantizing(request: LlamaRequest, stack: contextlib.ExitStack) -> tuple[run.Run, Job]:
    planning.requested_type(request)  # A mistyped name must show before any download.
    title, model = _open_model(request)
    budget = pruning.read_budget(request, model)
    plan = planning.read_plan(request, model, budget)
    if request.keep:
        _require_memory_for_pruning(request, title, model, budget)
    on_device = planning.bytes_on_device(request, model.architecture)
    advice = "Fewer --calibration_tokens need less."
    memory.require(0, f"Quantizing {title}", advice, on_device=on_device)

    texts, digests = _texts_for_quantizing(request, model, stack)
    weights = run.digest_of_files(model.files)
    digests["metadata"] = _digest_of_metadata(plan)
    settings, folder = run.identify("llama", request, weights=weights, **digests)
    outputs = [planning.OUTPUT, CALIBRATION_FILE]
    about = run.Run(request, settings, folder, title, scoring.TASK, outputs)
    return about, Job(request, folder, model, budget, plan, texts)


def _digest_of_metadata(plan: planning.Plan) -> str:
    """The GGUF holds more than the weights' digest covers, such as the chat template."""
    metadata = dict(plan.layout.contents.metadata)
    metadata.pop("general.name", None)  # It comes from the model's folder, which may be renamed.
    return run.digest_of_text(repr({key: field.value for key, field in metadata.items()}))


def _open_model(request: LlamaRequest) -> tuple[str, Checkpoint]:
    """Also returns the model's name in the results."""
    name = request.weights or defaults.MODEL
    source = sources.locate(name)
    model = defaults.open_model(source)
    if request.window > model.architecture.context:
        raise UserError(f"--window is longer than the model's {model.architecture.context} tokens.")
    return sources.title(name, source), model


def _require_memory_for_pruning(
    request: LlamaRequest, title: str, model: Checkpoint, budget: pruning.Budget
) -> None:
    on_device = pruning.bytes_on_device(request, model, budget)
    memory.require(2 * model.bytes, f"Pruning {title}", on_device=on_device)


def _texts_for_quantizing(
    request: LlamaRequest, model: Checkpoint, stack: contextlib.ExitStack
) -> tuple[Texts, dict[str, str]]:
    """Also returns the digest of what each of the three flags for texts names."""
    text_name = request.text or mixtures.DEFAULT
    # A default text that is also calibrated on would not be another kind.
    in_calibration = text_name.split("+")
    unseen = [name for name in defaults.OTHER_TEXTS_FOR_QUANTIZING if name not in in_calibration]
    other_texts = _read_texts(request, request.eval_text or ",".join(unseen), stack)
    damping_names = request.damping_text
    if not damping_names and not request.damping:
        names = [name for name in mixtures.DAMPING_TEXTS if name not in in_calibration]
        if not names:
            raise UserError("--text holds the default --damping_text. Give another, or --damping.")
        damping_names = ",".join(names)
    damping_texts = _read_texts(request, damping_names, stack)

    @functools.cache  # A text may both be scored and choose the damping.
    def windows_of(prose: str, name: str) -> dict[str, np.ndarray]:
        return _windows(request, model, prose, name)

    scored = {}
    calibration: Callable[[], np.ndarray]
    if mixtures.is_mixture(text_name):
        text_digest = mixtures.digest(text_name, stack, request.text_column)
        sizes = request.window, request.calibration_tokens
        mixture = mixtures.read(text_name, model, *sizes, request.seed, stack, request.text_column)
        calibrated = mixture.from_texts
        calibration = functools.partial(mixtures.windows, mixture, model, request.seed)
    else:
        prose, *_ = defaults.readings(downloads.text(text_name, stack), request.text_column)
        text_digest = run.digest_of_text(prose)
        windows = _windows(request, model, prose)
        calibrated = windows["calibration"]
        calibration = calibrated.copy
        scored[run.title_of_text(text_name, other_texts)] = windows[request.split]
    for name, prose in other_texts.items():
        scored[name] = _unseen(windows_of(prose, name)[request.split], calibrated, name)
    if not scored:
        raise UserError("No text is left to score. Give an --eval_text that is not in --text.")

    held_out = [np.zeros((0, request.window), np.int32)]
    for name, prose in damping_texts.items():
        validation = windows_of(prose, name)["validation"]
        if not len(validation):
            raise UserError(f"--damping_text: {name} must hold more than --scored_tokens.")
        held_out.append(validation[: max(_DAMPING_TOKENS // request.window, 1)])

    digests = {
        "text": text_digest,
        "eval_text": _digests(other_texts),
        "damping_text": _digests(damping_texts),
    }
    return Texts(calibration, np.concatenate(held_out), scored), digests


def _unseen(windows: np.ndarray, calibrated: np.ndarray, name: str) -> np.ndarray:
    """A short text in a mixture has too few windows to keep all of its scored ones apart."""
    seen = {window.tobytes() for window in calibrated}
    unseen = [window for window in windows if window.tobytes() not in seen]
    if not unseen:
        raise UserError(f"All windows of {name} that would be scored are in the calibration.")
    return np.array(unseen)


def _read_texts(request: LlamaRequest, names: str, stack: contextlib.ExitStack) -> dict[str, str]:
    found = documents.read_others(names, request.text_column, stack)
    return {name: defaults.as_prose(records) for name, records in found.items()}


def _digests(texts: dict[str, str]) -> str:
    return ",".join(map(run.digest_of_text, texts.values()))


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
