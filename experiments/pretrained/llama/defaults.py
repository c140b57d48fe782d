"""The default model, texts and calibration: today's, or those that a run was begun with."""

import contextlib
import dataclasses
from pathlib import Path

from experiments.flags import budgets
from experiments.pretrained import documents, downloads, methods, run
from experiments.pretrained.llama import gguf_file, hub_folder
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.settings import LlamaRequest
from experiments.runs import legacy, workdir

MODEL, TEXT, OTHER_TEXTS = "HuggingFaceTB/SmolLM2-135M-Instruct", "mixed", "speeches,news"
_CALIBRATION_TOKENS, _OF_DEFAULT_TEXT = 8192, 32768


def open_model(source: Path) -> Checkpoint:
    return (hub_folder if source.is_dir() else gguf_file).open_model(source)


def filled(request: LlamaRequest, stack: contextlib.ExitStack) -> LlamaRequest:
    """An empty `weights` or `text` in the result stands for today's default."""
    if not request.damping and not methods.takes_whole_channels(budgets.read_keep(request.keep)):
        _, damping = methods.SOLVERS.get(request.method, (None, 0.0))
        request = dataclasses.replace(request, damping=damping)
    tokens = request.calibration_tokens
    earlier = dataclasses.replace(
        request,
        text=request.text or legacy.LLAMA_TEXT,
        calibration_tokens=tokens or _CALIBRATION_TOKENS,
    )
    if folder := _begun_as(earlier, request, stack):
        print(f"{folder} was begun with an earlier default model or text, and keeps that.")
        weights = request.weights or downloads.fetch(stack, *legacy.LLAMA_MODEL, "--weights")
        return dataclasses.replace(earlier, weights=str(weights))
    tokens = tokens or (_CALIBRATION_TOKENS if request.text else _OF_DEFAULT_TEXT)
    return dataclasses.replace(request, calibration_tokens=tokens)


def _begun_as(
    earlier: LlamaRequest, request: LlamaRequest, stack: contextlib.ExitStack
) -> Path | None:
    """Returns the workdir that this command had under the earlier defaults, if it is there."""
    source = Path(request.weights).expanduser()
    is_on_hub = request.weights and not source.exists()
    if (request.weights and request.text) or request.eval_text or is_on_hub:
        return None
    weights, texts = legacy.LLAMA_DIGEST, [legacy.LLAMA_TEXT_DIGEST]
    if request.weights:
        weights = run.digest_of_files(open_model(source).files)
    if request.text:
        file = downloads.text(request.text, stack)
        prose = "\n".join(documents.read(file, request.text_column))
        readings = [prose, *legacy.earlier_readings(prose, lambda: documents.decode(file))]
        texts = list(map(run.digest_of_text, readings))
    for text in texts:
        settings, folder = run.identify("llama", earlier, weights=weights, text=text)
        if workdir.awaits(folder, settings, named=bool(request.workdir)):
            return folder
    return None
