"""The default model, texts and calibration: today's, or those that a run was begun with."""

import contextlib
import dataclasses
from pathlib import Path

from admm.jobs import workdir
from admm.recipes import run
from admm.recipes.llama import gguf_file, hub_folder, legacy, pruning
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.texts import documents, downloads

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TEXT = "mixed"  # For pruning alone, as are the next five.
OTHER_TEXTS = "speeches,news"
_KEEP = "50%"
_SCORED_TOKENS = 8192
_TOKENS_OF_GIVEN_TEXT = 8192  # For calibration.
_TOKENS_OF_DEFAULT_TEXT = 32768

OTHER_TEXTS_FOR_QUANTIZING = ("speeches", "news", "manuals", "dialogues")
_SCORED_TOKENS_FOR_QUANTIZING = 4096
_TOKENS_FOR_QUANTIZING = 40960


def open_model(source: Path) -> Checkpoint:
    return hub_folder.open_model(source) if source.is_dir() else gguf_file.open_model(source)


def as_prose(found: documents.Texts) -> str:
    """Joins the records by line breaks, and so the two texts of a pair."""
    if found.paired is None:
        return "\n".join(found.texts)
    return "\n".join(map("\n".join, zip(found.texts, found.paired, strict=True)))


def readings(file: Path, column: str) -> list[str]:
    """Returns the file's text, and after it any other text that an earlier release made of it."""
    found = documents.read_labelled(file, column)
    prose = as_prose(found)
    as_records = as_prose(documents.earlier_reading(found))
    as_whole_file = legacy.earlier_readings(prose, lambda: documents.decode(file))
    return list(dict.fromkeys([prose, as_records, *as_whole_file]))


def filled(request: LlamaRequest, stack: contextlib.ExitStack) -> LlamaRequest:
    """Fills in the flags whose defaults depend on others.

    An empty `weights` or `text` in the result stands for today's default.
    """
    if request.quantizes:
        return dataclasses.replace(
            request,
            quantize=request.quantize.upper(),
            calibration_tokens=request.calibration_tokens or _TOKENS_FOR_QUANTIZING,
            scored_tokens=request.scored_tokens or _SCORED_TOKENS_FOR_QUANTIZING,
        )

    request = dataclasses.replace(
        request, keep=request.keep or _KEEP, scored_tokens=request.scored_tokens or _SCORED_TOKENS
    )
    request = dataclasses.replace(request, damping=pruning.damping_for(request))
    under_old_defaults = dataclasses.replace(
        request,
        text=request.text or legacy.LLAMA_TEXT,
        calibration_tokens=request.calibration_tokens or _TOKENS_OF_GIVEN_TEXT,
    )
    folder = _begun_as(under_old_defaults, request, stack)
    if folder:
        print(f"{folder} was begun with an earlier default model or text, and keeps that.")
        weights = request.weights or downloads.fetch(stack, *legacy.LLAMA_MODEL, "--weights")
        return dataclasses.replace(under_old_defaults, weights=str(weights))

    tokens = _TOKENS_OF_GIVEN_TEXT if request.text else _TOKENS_OF_DEFAULT_TEXT
    return dataclasses.replace(request, calibration_tokens=request.calibration_tokens or tokens)


def _begun_as(
    under_old_defaults: LlamaRequest, request: LlamaRequest, stack: contextlib.ExitStack
) -> Path | None:
    """Returns the workdir that this command had under the earlier defaults, if it is there."""
    source = Path(request.weights).expanduser()
    uses_no_default = request.weights and request.text
    # The release with those defaults had no --eval_text, and took no id on the hub.
    is_newer = request.eval_text or (request.weights and not source.exists())
    if uses_no_default or is_newer:
        return None

    weights_digest = legacy.LLAMA_DIGEST
    if request.weights:
        weights_digest = run.digest_of_files(open_model(source).files)
    text_digests = [legacy.LLAMA_TEXT_DIGEST]
    if request.text:
        file = downloads.text(request.text, stack)
        text_digests = list(map(run.digest_of_text, readings(file, request.text_column)))
    for text_digest in text_digests:
        settings, folder = run.identify(
            "llama", under_old_defaults, weights=weights_digest, text=text_digest
        )
        if workdir.awaits(folder, settings, named=bool(request.workdir)):
            return folder
    return None
