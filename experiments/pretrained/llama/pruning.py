"""A checkpoint's budget, and the pruning of its single weights or of its MLPs' channels."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import admm
from admm import extend
from admm.extend import Keep, Named, Tree
from experiments.flags import budgets
from experiments.host.errors import UserError, blame_user
from experiments.models.llama import Architecture
from experiments.pretrained import methods, run
from experiments.pretrained.llama import checkpoint
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.llama.scores import BATCH_TOKENS, logits, per_batch
from experiments.pretrained.settings import LlamaRequest

_MLP = ("gate", "up", "down")


class Budget(NamedTuple):
    keep: Keep
    exclude: list[str]
    layers: admm.Layers
    plan: extend.Plan
    hidden: int | None  # The width of the MLPs, if they get narrower.


class Pruned(NamedTuple):
    changed: Named  # The new weights.
    kept_channels: Named
    errors: dict[str, float]  # By layer.
    seconds: float


def read_budget(request: LlamaRequest, model: Checkpoint) -> Budget:
    of = model.architecture
    shapes, keep = checkpoint.shapes(of), budgets.read_keep(request.keep)
    exclude = [*budgets.read_patterns(request.exclude), *["head"] * (not of.tied)]
    layers = admm.trace(functools.partial(logits, of), shapes, np.zeros((1, 1), np.int32))
    with blame_user():
        plan = extend.resolve(shapes, keep, layers, exclude)
    methods.check(request.method, keep, plan)
    if not methods.takes_whole_channels(keep):
        if outside := [
            path for path, w in plan.leaves.items() if not path.startswith("block") or w.ndim < 2
        ]:
            raise UserError(f"--keep names {outside[0]}, which is not a matrix of a block.")
        return Budget(keep, exclude, layers, plan, None)
    matrices = {path for path, w in plan.leaves.items() if w.ndim == 2}
    mlps = {f"block{i}/{name}/weight" for i in range(of.blocks) for name in _MLP}
    if plan.sharing or matrices != mlps or len(set(plan.pools.kept)) > 1 or not plan.pools.kept[0]:
        raise UserError(
            "These files hold one MLP width for all blocks, as from --keep='*/up:channels:1024'. "
            "For heads or a structured budget, use experiments.hub."
        )
    model.check_width(plan.pools.kept[0])
    return Budget(keep, exclude, layers, plan, plan.pools.kept[0])


def bytes_needed(request: LlamaRequest, model: Checkpoint, budget: Budget) -> float:
    of, batch = model.architecture, max(request.window, BATCH_TOKENS)
    copies = 2 if budget.hidden else 1  # The dense model runs beside a narrow one.
    activations = copies * request.calibration_tokens * (3 * of.hidden + 3 * of.width)
    solver = copies**2 * 6 * of.hidden**2 + 16 * of.hidden * of.width
    passing = 3 * batch * request.window * of.heads + (2 * batch + of.width) * of.vocabulary
    return 3 * model.bytes + 4 * (activations + solver + passing)


def prune(
    request: LlamaRequest,
    of: Architecture,
    params: Tree,
    windows: dict[str, np.ndarray],
    budget: Budget,
    folder: Path,
) -> Pruned:
    """Starts after what `folder` holds already."""
    count, calibration = per_batch(request.window), windows["calibration"]
    batches = np.split(calibration, range(count, len(calibration), count))

    def solve(params: Tree, **options: Any) -> Tree:
        problem = functools.partial(logits, of), params, batches, budget.keep, budget.layers
        # The windows have no padding, so all rows weigh alike.
        options |= {"exclude": budget.exclude, "weighted": False}
        return methods.prune(request.method, *problem, **options)

    def narrow() -> Named:
        leaves = extend.named(solve(params, damping=request.damping or None))
        return {path: w for path, w in leaves.items() if path.split("/")[-2] in _MLP}

    if budget.hidden:
        mlps, seconds = run.stage(folder, "pruning", narrow)
        return Pruned(*checkpoint.without_dead_channels(mlps, budget.hidden), {}, seconds)

    started, wanted = time.perf_counter(), budget.plan.leaves
    params, errors = _with_saved_blocks(params, of.blocks, folder)
    if errors:
        print(f"Resuming after {len(errors)} of {len(wanted)} layers.", flush=True)
    if len(errors) < len(wanted):
        # One batch of the validation text gives the errors. It has no say in the weights.
        held_out = [windows["validation"][:count]] if len(windows["validation"]) else None
        report = _block_saver(wanted, errors, folder)
        params = solve(
            params, damping=request.damping, report=report, held_out=held_out, done=set(errors)
        )
    leaves = extend.named(params)
    changed = {path: leaves[path] for path in wanted}
    return Pruned(changed, {}, errors, round(time.perf_counter() - started, 1))


def _with_saved_blocks(params: Tree, blocks: int, folder: Path) -> tuple[Tree, dict[str, float]]:
    saved: Named = {}
    errors: dict[str, float] = {}
    for number in range(blocks):
        leaves, notes = run.read_checkpoint(folder, f"block{number}") or ({}, {})
        saved |= {path: jax.numpy.asarray(w) for path, w in leaves.items()}
        errors |= {extend.layer_of(path): float(notes[path]) for path in leaves}
    return extend.map_at(saved, lambda path, _: saved[path], params), errors


def _block_saver(
    wanted: Named, errors: dict[str, float], folder: Path
) -> Callable[[admm.Report], None]:
    """Returns a `report` that adds each layer to `errors`, and saves each finished block."""
    waiting: Named = {}

    def report(layer: admm.Report) -> None:
        errors[layer.name], block = layer.error, layer.name.partition("/")[0]
        waiting[f"{layer.name}/weight"] = np.ascontiguousarray(layer.weights[0].T)
        if all(extend.layer_of(i) in errors for i in wanted if i.startswith(f"{block}/")):
            own = {path: errors[extend.layer_of(path)] for path in waiting}
            run.write_checkpoint(folder, block, waiting, {i: repr(e) for i, e in own.items()})
            parts = (f"{path.split('/')[1]} {error:.3f}" for path, error in own.items())
            print(f"{block:<8} output errors: {'  '.join(parts)}", flush=True)
            waiting.clear()

    return report
