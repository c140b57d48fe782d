"""A checkpoint's budget, and the pruning that meets it, which resumes from the last whole block."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import admm
from admm import extend
from admm.extend import Keep, Named
from admm.jobs.errors import UserError, blame_user
from admm.jobs.settings import read_keep, read_patterns
from admm.recipes import methods, progress, run, storage
from admm.recipes.llama import checkpoint, model, narrowing
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.settings import LlamaRequest


class Budget(NamedTuple):
    keep: Keep
    exclude: list[str]
    sparse: list[str]  # The paths of the matrices that lose single weights.
    hidden: int | None  # The width of the MLPs, if they get narrower.


NO_PRUNING = Budget({}, [], [], None)


def read_budget(request: LlamaRequest, source: Checkpoint) -> Budget:
    """Reads --keep, and refuses a budget whose result the checkpoint's format cannot hold."""
    if not request.keep:
        return NO_PRUNING
    architecture = source.architecture
    shapes = checkpoint.shapes(architecture)
    keep = read_keep(request.keep)
    exclude = list(read_patterns(request.exclude))
    if not architecture.tied:
        exclude.append("head")
    apply = functools.partial(model.logits, architecture)
    layers = admm.trace(apply, shapes, np.zeros((1, 1), np.int32))

    def plan_of(part: Keep) -> extend.Plan:
        with blame_user():
            return extend.resolve(shapes, part, layers, exclude)

    methods.check(request.pruning_method, keep, plan_of(keep))
    sparse, hidden = [], None
    if methods.has_single_weights(keep):
        sparse = _sparse_matrices(plan_of(_part(keep, whole=False)))
    if methods.has_whole_channels(keep):
        hidden = _mlp_width(plan_of(_part(keep, whole=True)), architecture.blocks)
        if not request.quantizes:  # Otherwise the source's own types do not matter.
            source.check_width(hidden)
    return Budget(keep, exclude, sparse, hidden)


def damping_for(request: LlamaRequest) -> float:
    """Returns --damping, or else the tuned value. 0 leaves the choice to held-out rows."""
    if request.damping or methods.has_whole_channels(read_keep(request.keep)):
        return request.damping
    return methods.tuned_damping(request.pruning_method)


def _part(keep: Keep, whole: bool) -> Keep:
    """Returns the rules for whole channels, or the others."""
    if not isinstance(keep, dict):
        return keep
    return {pattern: rule for pattern, rule in keep.items() if methods.is_whole(rule) == whole}


def _sparse_matrices(plan: extend.Plan) -> list[str]:
    for path, leaf in plan.leaves.items():
        if not path.startswith("block") or leaf.ndim < 2:
            raise UserError(f"--keep names {path}, which is not a matrix of a block.")
    return list(plan.leaves)


def _mlp_width(plan: extend.Plan, blocks: int) -> int:
    matrices = [path for path, leaf in plan.leaves.items() if leaf.ndim == 2]
    takes_all_mlps = len(matrices) == len(narrowing.MLP) * blocks
    takes_only_mlps = all(map(narrowing.is_in_mlp, matrices))
    widths = set(plan.pools.kept)
    if plan.sharing or not takes_all_mlps or not takes_only_mlps or len(widths) > 1 or 0 in widths:
        raise UserError(
            "These files hold one MLP width for all blocks, as from --keep='*/up:channels:1024'. "
            "For heads or a structured budget, use experiments.hub."
        )
    return widths.pop()


def bytes_on_device(request: LlamaRequest, source: Checkpoint, budget: Budget) -> float:
    """Estimates the peak size of JAX's arrays. The counts below are of numbers in float32."""
    sizes = source.architecture
    batch_tokens = max(request.window, model.BATCH_TOKENS)
    # The dense model runs beside the pruned one, so each token's activations are held twice.
    activations = 2 * request.calibration_tokens * (3 * sizes.hidden + 3 * sizes.width)
    # Choosing channels works in float64, on more copies of the Hessian.
    hessians = (24 if budget.hidden else 8) * sizes.hidden**2
    solver = hessians + 16 * sizes.hidden * sizes.width
    attention = 3 * batch_tokens * request.window * sizes.heads
    logits = (4 * batch_tokens + sizes.width) * sizes.vocabulary
    return source.bytes + 4 * (activations + solver + attention + logits)


def prune(
    request: LlamaRequest,
    source: Checkpoint,
    budget: Budget,
    batches: run.Batches,
    held_out: np.ndarray,
    folder: Path,
) -> tuple[Named, dict[str, float]]:
    """Returns the leaves that changed, at their full size, and each sparse layer's error.

    Args:
      request: the flags.
      source: the dense model.
      budget: from `read_budget`.
      batches: the windows to calibrate on.
      held_out: windows that give the errors. They have no say in single weights.
      folder: the workdir. A budget of single weights alone saves each finished block there.
    """
    options: dict[str, Any] = {
        "exclude": budget.exclude,
        "weighted": False,  # The windows have no padding, so all rows weigh alike.
    }
    damping = damping_for(request)
    if damping:
        options["damping"] = damping
    errors: dict[str, float] = {}
    if not budget.hidden:
        finished, errors, is_older = _saved_blocks(source.architecture.blocks, folder)
        if finished:
            print(f"Resuming after {len(finished)} of {len(budget.sparse)} layers.", flush=True)
        if len(finished) == len(budget.sparse):
            return finished, errors
        if is_older:
            # The release that began this run had no dense targets. The other blocks go without
            # them too, so that the run ends as it would have then.
            options["dense_targets"] = False
        options["done"] = finished
        options["report"] = _block_saver(budget.sparse, errors, is_older, folder)
        options["held_out"] = [(held_out,)] if len(held_out) else None

    apply = functools.partial(model.logits, source.architecture)
    with run.advising(advice):
        pruned = methods.prune(
            request.pruning_method, apply, model.load(source), batches, budget.keep, **options
        )
    changed = {}
    for path, leaf in extend.named(pruned).items():
        if path in budget.sparse or (budget.hidden and narrowing.is_in_mlp(path)):
            changed[path] = leaf
    return changed, errors


def as_model(source: Checkpoint, budget: Budget, changed: Named) -> Checkpoint:
    """Returns the pruned model, without writing it. `changed` comes from `prune`."""
    architecture = source.architecture
    if budget.hidden:
        narrow, _ = narrowing.narrowed(changed, architecture.blocks, budget.hidden)
        changed = changed | narrow
        architecture = architecture._replace(hidden=budget.hidden)

    def read(path: str) -> np.ndarray:
        return np.asarray(changed[path]) if path in changed else source.read(path)

    return source._replace(architecture=architecture, read=read)


def advice(warning: str) -> str:
    """Returns the sentence that relates one of the library's warnings to the flags."""
    if "example" in warning:
        return "An example is a window: raise --calibration_tokens."
    return "--keep and --exclude choose the layers."


def _saved_blocks(blocks: int, folder: Path) -> tuple[Named, dict[str, float], bool]:
    """Returns the finished matrices by path, their errors by layer, and `is_older`.

    That is true if the run was begun by a release whose layers did not aim at the dense model's
    outputs. Such a release left no note of it.
    """
    finished, errors, is_older = {}, {}, False
    for number in range(blocks):
        matrices, notes = storage.read_checkpoint(folder, f"block{number}") or ({}, {})
        for path, matrix in matrices.items():
            finished[path] = jnp.asarray(matrix)
            errors[extend.layer_of(path)] = notes[path]
            is_older = notes.get("is_older", True)
    return finished, errors, is_older


def _block_saver(
    paths: list[str], errors: dict[str, float], is_older: bool, folder: Path
) -> Callable[[admm.Report], None]:
    """Returns a `report` that adds each layer to `errors`, and saves each finished block."""
    unsaved: Named = {}
    show_progress = progress.meter("Pruning")

    def report(layer: admm.Report) -> None:
        errors[layer.name] = float(layer.error)
        unsaved[f"{layer.name}/weight"] = layer.weights[0].T  # Stored as [output, input].
        block = layer.name.partition("/")[0]
        in_block = [path for path in paths if path.startswith(f"{block}/")]
        if not all(extend.layer_of(path) in errors for path in in_block):
            return
        notes = {path: errors[extend.layer_of(path)] for path in unsaved}
        storage.write_checkpoint(folder, block, unsaved, notes | {"is_older": is_older})
        unsaved.clear()
        listed = "  ".join(f"{path.split('/')[1]} {error:.3f}" for path, error in notes.items())
        print(f"{block:<8} output errors: {listed}", flush=True)
        show_progress(layer.done, layer.total)

    return report
