"""Quantizing the blocks, one at a time. Each finished block is saved, so a killed run goes on."""

import collections
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admm import extend
from admm.extend import Named, OnGrid, PosedLayers, Streams
from experiments.host import memory
from experiments.pretrained import grid_baselines, progress, storage
from experiments.pretrained.llama import model, types
from experiments.pretrained.llama.checkpoint import Checkpoint
from experiments.pretrained.llama.quantizing.planning import Types, role_of

Solver = Callable[..., OnGrid]  # As `extend.solve_on_grid`.
Notes = dict[str, dict[str, float]]  # By leaf: its "error" and its "damping".

SOLVERS: dict[str, Solver] = {
    "admm": extend.solve_on_grid,
    "gptq": grid_baselines.gptq,
    "nearest": grid_baselines.nearest,
}
_DAMPINGS = (0.01, 0.03, 0.1, 0.3, 1.0)
_FIRST_DAMPING = 0.1
# The error hardly depends on the damping near its best value. So another damping must lower the
# squared error by this share, lest chance carry it to an extreme for the following blocks too.
_LEAST_GAIN = 0.01
# Each damping that is tried costs a whole solution. So a layer's damping is chosen only in some
# blocks, and the same layer of the following blocks takes it over.
_BLOCKS_BETWEEN_CHOICES = 6


class Recipe(NamedTuple):
    solver: Solver
    types: Types  # Of all leaves that are quantized.
    sparse: Collection[str]  # The leaves whose zeros must stay.
    damping: float  # 0 lets the held-out batches choose it.


class _Trial(NamedTuple):
    """A solution for some layers with the same inputs. The keys are paths within the block."""

    damping: float
    on_grids: dict[str, OnGrid]
    weights: Named  # As [1, input, output].
    errors: dict[str, float]

    @property
    def squared_error(self) -> float:
        return sum(error**2 for error in self.errors.values())


def checkpoint_of(leaf: str) -> str:
    """Names the checkpoint with a leaf's bytes: "quantized.block3" for "block3/up/weight"."""
    return f"quantized.{leaf.partition('/')[0]}"


def quantize(
    source: Checkpoint, recipe: Recipe, streams: Streams, folder: Path
) -> tuple[Streams, Notes]:
    """Saves each block's bytes in `folder`. Returns the streams after the last block, and notes."""
    blocks = source.architecture.blocks
    apply = functools.partial(model.apply_block, source.architecture)
    stack = extend.Blockwise(apply, model.block_params(source, 0), streams)
    del streams  # They would otherwise stay in memory through all blocks.

    names = [checkpoint_of(f"block{number}") for number in range(blocks)]
    finished = sum((folder / storage.CHECKPOINTS / name).exists() for name in names)
    if finished:
        print(f"Resuming after {finished} of {blocks} blocks.", flush=True)

    notes: Notes = {}
    show_progress = progress.meter("Quantizing")
    for number, name in enumerate(names):
        block = f"block{number}"
        params = model.block_params(source, number)
        saved = storage.read_checkpoint(folder, name)
        if saved:
            data, block_notes = saved
            stack.replay(params, _decoded(recipe.types, data))
        else:
            data, block_notes = _solve_block(stack, params, number, recipe, notes)
            storage.write_checkpoint(folder, name, data, {"block": number} | block_notes)
            listed = [f"{role_of(leaf)} {block_notes[leaf]['error']:.3f}" for leaf in data]
            print(f"{block:<8} output errors: {'  '.join(listed)}", flush=True)
            show_progress(number + 1, blocks)
            memory.release()
        notes |= {leaf: block_notes[leaf] for leaf in recipe.types if leaf in data}
    return stack.streams, notes


def _decoded(types_by_leaf: Types, data: Named) -> Named:
    """Returns a block's weights by their paths within it, from their bytes by leaf."""
    weights = {}
    for leaf, stored in data.items():
        _, _, path = leaf.partition("/")
        weights[path] = types.decoded(types_by_leaf[leaf], stored)
    return weights


def _solve_block(
    stack: extend.Blockwise, params: Any, number: int, recipe: Recipe, earlier: Notes
) -> tuple[Named, Notes]:
    """Returns the bytes of the block's matrices and the notes on them, both by leaf."""
    prefix = f"block{number}/"
    block_types, zeros = {}, {}
    for path, weights in extend.named(params).items():
        if prefix + path in recipe.types:
            block_types[path] = recipe.types[prefix + path]
            zeros[path] = (weights == 0).T & (prefix + path in recipe.sparse)

    last_dampings = {role_of(leaf): note["damping"] for leaf, note in earlier.items()}
    # The first block reads the table's rows, and is unlike the others. So the second chooses anew.
    chooses_damping = number == 0 or number % _BLOCKS_BETWEEN_CHOICES == 1

    data, notes = {}, {}
    for layers in stack.walk(params, block_types):
        attempt = functools.partial(_attempt, layers, recipe.solver, block_types, zeros)
        last_damping = last_dampings.get(role_of(layers.names[0]), _FIRST_DAMPING)
        best = attempt(recipe.damping or last_damping)
        if chooses_damping and not recipe.damping:
            best = _with_best_damping(attempt, best)
        layers.store(best.weights)
        for path, on_grid in best.on_grids.items():
            data[prefix + path] = block_types[path].encode(on_grid)
            notes[prefix + path] = {"error": best.errors[path], "damping": best.damping}
    return data, notes


def _with_best_damping(attempt: Callable[[float], _Trial], first: _Trial) -> _Trial:
    """Lowers the damping for as long as the held-out error clearly falls, or else raises it."""
    place = _DAMPINGS.index(first.damping)
    weaker = _DAMPINGS[:place][::-1]
    stronger = _DAMPINGS[place + 1 :]
    best = first
    for dampings in (weaker, stronger):
        for damping in dampings:
            trial = attempt(damping)
            if not trial.squared_error < (1 - _LEAST_GAIN) * best.squared_error:
                break
            best = trial
        if best is not first:
            break
    return best


def _attempt(
    layers: PosedLayers, solver: Solver, block_types: Types, zeros: Named, damping: float
) -> _Trial:
    """Solves the layers of each type as one matrix, so that they share the factorizations of H.

    Queries [576, 576] with keys and values [576, 192] are solved as [576, 960]. That changes
    nothing, since no output affects another.
    """
    hessian, aims = layers.hessian_and_aims(damping)
    paths_by_type = collections.defaultdict(list)
    for path in layers.names:
        paths_by_type[block_types[path]].append(path)

    on_grids, weights = {}, {}
    for grid, paths in paths_by_type.items():
        aim = jnp.concatenate([aims[path][0] for path in paths], axis=1)
        is_zero = np.concatenate([zeros[path] for path in paths], axis=1)
        on_grid = solver(hessian, aim, is_zero, grid, damping)
        start = 0
        for path in paths:
            end = start + aims[path].shape[2]
            on_grids[path] = _outputs(on_grid, start, end)
            weights[path] = grid.weights(on_grids[path])[None]
            start = end
    return _Trial(damping, on_grids, weights, layers.errors(weights))


def _outputs(on_grid: OnGrid, start: int, end: int) -> OnGrid:
    """Returns the codes and scales of some outputs, which are the last axis of each array."""
    return jax.tree.map(lambda array: np.asarray(array)[..., start:end], on_grid)
