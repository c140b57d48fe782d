"""The stages `quantization` and `export`, and the results, of a run that quantizes."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from admm import extend
from admm.extend import Named, Streams
from admm.jobs import memory
from admm.jobs.errors import UserError, blame_user
from admm.recipes import run, storage
from admm.recipes.llama import defaults, gguf_output, model, pruning, sizes, types
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.job import CALIBRATION_FILE, Job
from admm.recipes.llama.quantizing import blocks, planning, tables
from admm.recipes.llama.quantizing.planning import Types
from admm.recipes.run import Batches, Product, Results

_TOKENS = "calibration"  # Their name among the arrays of the stage.


def quantize(job: Job, batches: Batches, pruned: Product) -> Product:
    """Saves the bytes of all matrices as checkpoints, since together they may not fit in memory.

    After pruning, the layers are fitted to the pruned model's outputs. The product holds the other
    leaves that pruning has changed, and the calibration's tokens.
    """
    source = pruning.as_model(job.model, job.budget, pruned.arrays)
    tokens = [batch for [batch] in batches]
    windows = np.concatenate(tokens)
    chosen = _types(job, source, windows)
    solver = blocks.SOLVERS[job.request.quantizing_method]
    recipe = blocks.Recipe(solver, chosen, job.budget.sparse, job.request.damping)
    outside_blocks = [leaf for leaf in chosen if not leaf.startswith("block")]
    rounded = [leaf for leaf in outside_blocks if tables.is_only_rounded(source, recipe, leaf)]

    def rounded_bytes(leaf: str) -> np.ndarray:
        return _saved(job.folder, leaf, lambda: types.rounded(chosen[leaf], source.read(leaf)))

    def first_streams() -> Streams:
        table = rounded_bytes(model.TABLE) if model.TABLE in rounded else None
        held_out = model.in_batches(job.texts.held_out)
        return tables.first_streams(source, recipe, table, tokens, held_out)

    with run.advising(pruning.advice), blame_user():
        streams, notes = blocks.quantize(source, recipe, first_streams(), job.folder)
        memory.release()
        for leaf in outside_blocks:
            if leaf in rounded:
                rounded_bytes(leaf)
            else:
                _saved(job.folder, leaf, lambda: tables.solved_head(source, recipe, streams))

    layers = {leaf: {"type": chosen[leaf].name} | notes.get(leaf, {}) for leaf in chosen}
    arrays = {leaf: source.read(leaf) for leaf in pruned.arrays if leaf not in chosen}
    return Product(arrays | {_TOKENS: windows}, {"layers": layers})


def _types(job: Job, source: Checkpoint, windows: np.ndarray) -> Types:
    """Returns the type of each matrix, and tells of those that are not the one asked for."""
    plan = job.plan
    assert plan
    if plan.types is not None:
        for sentence in planning.fallbacks(job.request, source.architecture, plan):
            print(sentence, flush=True)
        return plan.types

    def choose() -> Product:
        limit = planning.limit_in_bytes(job.request)
        chosen = sizes.choose(
            source,
            plan.layout,
            windows,
            limit,
            leaves=plan.matrices,
            keep_zeros=job.budget.sparse,
            scratch=job.folder / storage.CHECKPOINTS,
        )
        return Product({}, {"types": {leaf: found.name for leaf, found in chosen.items()}})

    choice, _ = run.stage(job.folder, "choice of types", choose)
    memory.release()
    return {leaf: types.named(name) for leaf, name in choice.notes["types"].items()}


def _saved(folder: Path, leaf: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Returns the bytes of a leaf outside the blocks, from its checkpoint if it has one."""
    stored = storage.read_checkpoint(folder, blocks.checkpoint_of(leaf))
    if stored:
        arrays, _ = stored
        return arrays[leaf]
    data = compute()
    storage.write_checkpoint(folder, blocks.checkpoint_of(leaf), {leaf: data}, {"leaf": leaf})
    return data


def export(job: Job, quantized: Product, distilled: Product | None) -> dict[str, Any]:
    """Writes the GGUF from the checkpoints, and counts its weights as they are stored there."""
    plan = job.plan
    assert plan
    notes = quantized.notes["layers"]
    kinds = {leaf: types.named(note["type"]).kind for leaf, note in notes.items()}

    limit = planning.limit_in_bytes(job.request)
    if limit and gguf_output.size(plan.layout, kinds) > limit:
        raise UserError(
            "The file would exceed --megabytes. It holds the name of the model's folder, which was "
            "shorter when the types were chosen. Give the folder that name again."
        )

    @functools.lru_cache(maxsize=1)
    def arrays_of(name: str) -> Named:
        stored = storage.read_checkpoint(job.folder, name)
        if stored is None:
            checkpoints = job.folder / storage.CHECKPOINTS
            raise UserError(f"{checkpoints / name} is gone; delete {checkpoints} to start again.")
        arrays, _ = stored
        return arrays

    def data(leaf: str) -> np.ndarray | None:
        if leaf in kinds:
            return arrays_of(blocks.checkpoint_of(leaf))[leaf]
        return quantized.arrays.get(leaf)

    def write_model(path: Path) -> None:
        gguf_output.write(plan.layout, path, kinds, data)

    output = storage.write_output(job.folder, planning.OUTPUT, write_model)
    tokens = quantized.arrays[_TOKENS]
    storage.write_output(job.folder, CALIBRATION_FILE, lambda path: np.save(path, tokens))

    written = defaults.open_model(output)
    layers = {}
    for leaf, note in notes.items():
        weights = written.read(leaf)
        counts = {"weights": weights.size, "kept": int(np.count_nonzero(weights))}
        size = gguf_output.tensor_bytes(plan.layout, leaf, kinds[leaf])
        layers[extend.layer_of(leaf)] = counts | {"bytes": size} | note
    return {
        "outputs": [planning.OUTPUT, CALIBRATION_FILE],
        "files": {"pruned": planning.OUTPUT},
        "models": {"dense": model.counts(job.model), "pruned": model.counts(written)},
        "layers": layers,
    }


def finish(job: Job, results: Results, exported: dict[str, Any]) -> Results:
    assert job.plan
    return {
        "output": planning.OUTPUT,
        "bytes": {name: counts["bytes"] for name, counts in results["models"].items()},
        "layers": exported["layers"],
        "fallbacks": planning.fallbacks(job.request, job.model.architecture, job.plan),
    }
