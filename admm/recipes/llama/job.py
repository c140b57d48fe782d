"""A run of `llama`: reading its inputs, and its stages from a checkpoint to a smaller one.

    plan → read → check → calibrate → prune → quantize → export → score

A run without --keep skips the pruning, and one with --keep alone the quantizing.
"""

import contextlib
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from admm import extend
from admm.jobs import memory, workdir
from admm.jobs.errors import UserError
from admm.pretrained import devices
from admm.recipes import run, scoring, sources, storage
from admm.recipes.llama import (
    blocks,
    checkpoint,
    gguf_file,
    hub_folder,
    network,
    plan,
    presets,
    pruning,
    quantizing,
    text,
)
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.settings import MODEL, LlamaRequest
from admm.recipes.run import Batches, Results, StageResult

_CALIBRATION_FILE = "calibration.npy"  # The tokens that a run which quantizes has calibrated on.
_TOKENS = "calibration"  # Their name among the arrays of the quantization.


class LlamaJob(NamedTuple):
    request: LlamaRequest
    folder: Path
    output: str  # The name of the new model in that folder.
    model: Checkpoint
    budget: pruning.BlockBudget
    selection: quantizing.Selection
    tokens: text.Tokens


class _Planned(NamedTuple):
    model: Checkpoint  # Of an id on the hub, only its outline.
    budget: pruning.BlockBudget
    selection: quantizing.Selection
    tokens: text.Tokens
    words: str


def perform(request: LlamaRequest, is_stored: bool) -> Results:
    """Does the stages that the workdir lacks. `is_stored` tells that the settings are its own."""
    results = run.finished_results(request) if is_stored else None
    if results:
        return results
    if request.quantize:
        presets.main_type(request.quantize)  # A mistyped name must show before any download.
    # By default a GPU or a TPU rounds each product's operands to 10 or 7 bits. That noise would
    # enter the Hessians and the scores, beside the errors that they are meant to measure.
    with contextlib.ExitStack() as stack, jax.default_matmul_precision("highest"):
        prose = text.read(request, stack)
        planned = _planned(request, prose)
        if request.dry_run:
            return {"plan": planned.words}
        about, job = _read(request, prose, planned)
        stages = run.Stages(
            check=_check,
            calibrate=_calibrate,
            prune=_prune if request.keep else None,
            quantize=_quantize if request.quantizes else None,
            distill=None,
            export=_export,
            score=_score,
            finish=_finish,
        )
        return run.perform(about, job, stages, is_stored)


def open_model(source: Path) -> Checkpoint:
    """Checks a folder or a GGUF file, without reading its weights."""
    return hub_folder.open_model(source) if source.is_dir() else gguf_file.open_model(source)


def _planned(request: LlamaRequest, prose: text.Prose) -> _Planned:
    """Refuses bad input, and prints the plan. It downloads no weights."""
    name = request.weights or MODEL
    source = sources.locate(name, hub_folder.read_config, request.revision, with_weights=False)
    storage.check_output(request.output, _output_name(request, source), request.workdir)
    model = open_model(source) if sources.is_local(name) else hub_folder.outline(source)
    if request.window > model.architecture.context:
        raise UserError(f"--window is longer than the model's {model.architecture.context} tokens.")

    budget = pruning.read_budget(request, model)
    selection = quantizing.select(request, model, budget)
    tokens = text.tokenize(request, prose, model)
    words = plan.describe(request, model, budget, selection, tokens, sources.title(name, source))
    print(words, flush=True)
    return _Planned(model, budget, selection, tokens, words)


def _read(request: LlamaRequest, prose: text.Prose, planned: _Planned) -> tuple[run.Run, LlamaJob]:
    """Gets the weights, which tell which run this is. Nothing is written yet."""
    model, budget, selection, tokens, _ = planned
    name = request.weights or MODEL
    title = sources.title(name, model.path)
    if not model.files:
        # Only the weights show whether a model is sparse, or has a head in spite of its settings.
        model = open_model(sources.locate(name, revision=request.revision))
        budget = pruning.read_budget(request, model)
        selection = quantizing.select(request, model, budget)
        words = plan.describe(request, model, budget, selection, tokens, title)
        if selection.types != planned.selection.types:
            print(f"The weights change the plan.\n{words}", flush=True)
    request = dataclasses.replace(request, quantize=selection.name)

    digests = {"weights": run.digest_of_files(model.files), **text.digests(prose)}
    output = _output_name(request, model.path)
    outputs = [output]
    if request.quantizes:
        digests["metadata"] = _digest_of_metadata(request, model)
        outputs.append(_CALIBRATION_FILE)
    settings, folder = run.identify(request.RECIPE, request, **digests)
    steps = plan.steps(request, model, tokens)
    about = run.Run(request, settings, folder, title, scoring.TASK, outputs, steps=steps)
    return about, LlamaJob(request, folder, output, model, budget, selection, tokens)


def _output_name(request: LlamaRequest, source: Path) -> str:
    if not request.keep:
        return "quantized.gguf"
    return "pruned" if source.is_dir() and not request.quantizes else "pruned.gguf"


def _digest_of_metadata(request: LlamaRequest, model: Checkpoint) -> str:
    """The GGUF holds more than the weights' digest covers, such as the chat template."""
    stored = workdir.stored_settings(Path(request.workdir).expanduser()) if request.workdir else {}
    if "metadata" in stored and "reading" not in stored:
        return stored["metadata"]  # An earlier release wrote other keys, so it cannot be repeated.
    metadata = {key: field.value for key, field in model.as_gguf().metadata.items()}
    metadata.pop("general.name", None)  # It comes from the model's folder, which may be renamed.
    return run.digest_of_text(repr(metadata))


def _check(job: LlamaJob) -> None:
    """Refuses a model whose loss is not finite."""
    first_text, *_ = job.tokens.scored.values()
    window = first_text[:1]
    logits = blocks.predictor(job.model, [window])(0)
    scoring.observe(logits, logits, window)


def _calibrate(job: LlamaJob) -> Batches:
    with devices.quick_products():
        windows = job.tokens.calibration(job.model)
    return [(batch,) for batch in blocks.in_batches(windows)]


def _prune(job: LlamaJob, batches: Batches) -> StageResult:
    tokens = [batch for [batch] in batches]
    held_out = job.tokens.held_out
    return pruning.prune(job.request, job.model, job.budget, tokens, held_out, job.folder)


def _quantize(job: LlamaJob, batches: Batches, pruned: StageResult) -> StageResult:
    """After pruning, the layers are fitted to the pruned model's outputs.

    The product holds the calibration's tokens, and the leaves that only pruning has changed.
    """
    request, budget, folder = job.request, job.budget, job.folder
    source = pruning.as_model(job.model, budget, pruned.arrays)
    tokens = [batch for [batch] in batches]
    windows = np.concatenate(tokens)
    chosen = quantizing.choose_types(request, source, budget, job.selection, windows, folder)
    solver = quantizing.SOLVERS[request.quantizing_method]
    quantizer = quantizing.Quantizer(solver, chosen, job.selection.sparse, request.damping)
    notes = quantizing.quantize(source, quantizer, tokens, job.tokens.held_out, folder)
    arrays = {leaf: source.read(leaf) for leaf in pruned.arrays if leaf not in chosen}
    return StageResult(arrays | {_TOKENS: windows}, {"layers": notes})


def _export(job: LlamaJob, product: StageResult, distilled: StageResult | None) -> dict[str, Any]:
    """Writes the new model, and counts its weights as they are stored there."""
    request, model, budget, folder = job.request, job.model, job.budget, job.folder
    outputs = [job.output]
    if request.quantizes:
        write = functools.partial(quantizing.write, request, model, budget, product, folder)
        written = open_model(storage.write_output(folder, job.output, write))
        notes = quantizing.notes_on_layers(written, product)
        windows = product.arrays[_TOKENS]
        storage.write_output(folder, _CALIBRATION_FILE, lambda path: np.save(path, windows))
        outputs.append(_CALIBRATION_FILE)
    else:
        write = functools.partial(pruning.write, model, budget, product.arrays)
        written = open_model(storage.write_output(folder, job.output, write))
        notes = pruning.notes_on_layers(model, product)

    shapes = extend.named(network.shapes(written.architecture))
    kept = checkpoint.nonzero_by_leaf(written)
    layers = {}
    for leaf, note in notes.items():
        layers[extend.layer_of(leaf)] = {"weights": shapes[leaf].size, "kept": kept[leaf]} | note
    models = {
        "dense": checkpoint.counts(model, checkpoint.nonzero_by_leaf(model)),
        "pruned": checkpoint.counts(written, kept),
    }
    return {"outputs": outputs, "files": {"pruned": job.output}, "models": models, "layers": layers}


def _score(job: LlamaJob, exported: dict[str, Any]) -> dict[str, Any]:
    """The new model is read back from its file, so it is scored as it is stored."""
    memory.release()
    models = {"dense": job.model}
    for name, file in exported["files"].items():
        models[name] = open_model(job.folder / file)

    batches: list[np.ndarray] = []
    numbers_by_text = {}
    for title, windows in job.tokens.scored.items():
        # Batches of one size are compiled only once.
        size = math.gcd(len(windows), blocks.windows_per_batch(job.request.window))
        numbers_by_text[title] = range(len(batches), len(batches) + len(windows) // size)
        batches += list(windows.reshape(-1, size, job.request.window))
    predictors = {name: blocks.predictor(source, batches) for name, source in models.items()}

    def observe(logits: Any, dense_logits: Any, number: int) -> list[np.ndarray]:
        return scoring.observe(logits, dense_logits, batches[number])

    scores = {}
    for title, numbers in numbers_by_text.items():
        scores[title] = scoring.compare(
            predictors,
            numbers,
            len(job.tokens.scored[title]),
            observe,
            lambda observed, _: scoring.figures(observed),
            title=f"Scoring {title}",
            timed=False,
        )
    return scores


def _finish(job: LlamaJob, results: Results, exported: dict[str, Any]) -> Results:
    return {"layers": exported["layers"], "fallbacks": job.selection.fallbacks}
