"""The stages of `llama`: from a checkpoint to a quantized or pruned one, and its scores."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from admm import extend
from admm.extend import Named
from admm.jobs import memory
from admm.recipes import run, scoring, storage
from admm.recipes.llama import checkpoint, defaults, model, narrowing, pruning
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.job import Job, read
from admm.recipes.llama.quantizing import stages as quantizing
from admm.recipes.llama.settings import LlamaRequest
from admm.recipes.run import Batches, Product, Results
from admm.recipes.scoring import Predictor


def compress_and_score(request: LlamaRequest) -> Results:
    """Quantizes or prunes, or continues the run in the workdir. Returns its results."""
    with contextlib.ExitStack() as stack:
        about, job = read(request, stack)
        stages = run.Stages(check, calibrate, prune, None, export, score, finish)
        if request.quantizes:
            stages = stages._replace(
                prune=prune if request.keep else None,
                quantize=quantizing.quantize,
                export=quantizing.export,
                finish=quantizing.finish,
            )
        return run.perform(about, job, stages)


def check(job: Job) -> None:
    """Refuses a model whose loss is not finite."""
    first_text, *_ = job.texts.scored.values()
    tokens = first_text[:1]
    logits = model.predictor(job.model)(tokens)
    scoring.observe(logits, logits, tokens)


def calibrate(job: Job) -> Batches:
    return [(batch,) for batch in model.in_batches(job.texts.calibration())]


def prune(job: Job, batches: Batches) -> Product:
    """Gives the leaves that changed, at their full size, and notes each layer's error."""
    # One batch of the validation text gives the errors. It has no say in the weights.
    held_out = job.texts.held_out[: model.windows_per_batch(job.request.window)]
    changed, errors = pruning.prune(
        job.request, job.model, job.budget, batches, held_out, job.folder
    )
    return Product(changed, {"errors": errors})


def export(job: Job, pruned: Product, distilled: Product | None) -> dict[str, Any]:
    """Writes the checkpoint, and counts its weights as they are stored there."""
    name = job.model.output_name
    output = storage.write_output(job.folder, name, lambda path: _write(job, pruned.arrays, path))
    written = defaults.open_model(output)

    errors = pruned.notes.get("errors", {})
    layers = {}
    for path in extend.named(checkpoint.shapes(job.model.architecture)):
        if path in pruned.arrays and pruned.arrays[path].ndim == 2:
            layer = extend.layer_of(path)
            layers[layer] = {
                "weights": pruned.arrays[path].size,
                "kept": int(np.count_nonzero(written.read(path))),
                "error": errors.get(layer),
            }
    models = {"dense": model.counts(job.model), "pruned": model.counts(written)}
    return {"outputs": [name], "files": {"pruned": name}, "models": models, "layers": layers}


def _write(job: Job, leaves: Named, path: Path) -> None:
    """Copies the dense checkpoint, with narrower MLPs and then with the sparse matrices.

    These are two steps because a GGUF keeps its tensor types for the one, but not for the other.
    """
    source, budget = job.model, job.budget
    if budget.hidden:
        narrow, rows = narrowing.narrowed(leaves, source.architecture.blocks, budget.hidden)
        if not budget.sparse:
            source.write(path, narrow, rows)
            return
        halfway = job.folder / storage.CHECKPOINTS / f"narrow.{source.output_name}"
        storage.remove(halfway)
        source.write(halfway, narrow, rows)
        source = defaults.open_model(halfway)
        leaves = leaves | narrow
    source.write(path, {matrix: leaves[matrix] for matrix in budget.sparse}, {})


def score(job: Job, exported: dict[str, Any]) -> dict[str, Any]:
    """The new model is read back from its file, so it is scored as it is stored."""
    memory.release()
    models = {"dense": job.model}
    for name, file in exported["files"].items():
        models[name] = defaults.open_model(job.folder / file)

    batches: list[np.ndarray] = []
    numbers_by_text = {}
    for text, windows in job.texts.scored.items():
        # Batches of one size are compiled only once.
        size = math.gcd(len(windows), model.windows_per_batch(job.request.window))
        numbers_by_text[text] = range(len(batches), len(batches) + len(windows) // size)
        batches += list(windows.reshape(-1, size, job.request.window))
    predictors = {name: _predictor_of_batches(source, batches) for name, source in models.items()}

    def observe(logits: Any, dense_logits: Any, number: int) -> list[np.ndarray]:
        return scoring.observe(logits, dense_logits, batches[number])

    scores = {}
    for text, numbers in numbers_by_text.items():
        scores[text] = scoring.compare(
            predictors,
            numbers,
            len(job.texts.scored[text]),
            observe,
            lambda observed, _: scoring.figures(observed),
            title=f"Scoring {text}",
            timed=False,
        )
    return scores


def _predictor_of_batches(source: Checkpoint, batches: list[np.ndarray]) -> Predictor:
    """Returns a function from a batch's number to its logits.

    All batches pass the blocks together, so that only one block is in memory at a time. Their
    logits would not fit, so the head runs later, for one batch at a time.
    """
    streams = model.final_streams(source, batches)
    head = model.head(source)
    return lambda number: head(streams[number])


def finish(job: Job, results: Results, exported: dict[str, Any]) -> Results:
    """Adds each layer's counts, and the keys under which earlier releases gave the same figures."""
    by_text = {}
    for text, scores in results["scores"].items():
        by_text[text] = {"scored_tokens": scores["examples"] * (job.request.window - 1)}
        for name, figures in scores["models"].items():
            by_text[text][name] = {"perplexity": figures["perplexity"]}
    first_text = by_text.pop(next(iter(by_text)))
    return {
        "output": job.model.output_name,
        **first_text,
        "other_texts": by_text,
        "bytes": {name: counts["bytes"] for name, counts in results["models"].items()},
        "layers": exported["layers"],
    }
