"""Quantizing the blocks, one at a time. Each finished block is saved, so a killed run goes on.

A layer's "aim" is the least-squares solution of its problem in floats, which a solver then rounds.
"""

import collections
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm import extend
from admm.extend import Named, OnGrid, PosedLayers, Streams
from admm.jobs import memory
from admm.recipes import baselines, progress, storage
from admm.recipes.llama import model, types
from admm.recipes.llama.checkpoint import Checkpoint
from admm.recipes.llama.quantizing.planning import Types, role_of

Solver = Callable[..., OnGrid]  # As `extend.solve_on_grid`.
Notes = dict[str, dict[str, float]]  # By leaf: its "error" and its "damping".

SOLVERS: dict[str, Solver] = {
    "admm": extend.solve_on_grid,
    "gptq": baselines.gptq,
    "nearest": baselines.nearest,
}
_FIRST_DAMPING = 0.3
_STRONGER_DAMPINGS = (1.0, 3.0)
_WEAKER_DAMPINGS = (0.1, 0.03)


class Aims(NamedTuple):
    """Those of some layers that read the same inputs."""

    damping: float
    hessian: Array
    weights: Named


class Recipe(NamedTuple):
    solver: Solver
    types: Types  # Of all leaves that are quantized.
    sparse: Collection[str]  # The leaves whose zeros must stay.
    damping: float  # With 0, the held-out batches choose the damping of each aim.

    @property
    def rounding_damping(self) -> float:
        """The damping with which the solver rounds an aim."""
        return self.damping or extend.DAMPING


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
            data, block_notes = _solve_block(stack, params, number, recipe)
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
    stack: extend.Blockwise, params: Any, number: int, recipe: Recipe
) -> tuple[Named, Notes]:
    """Returns the bytes of the block's matrices and the notes on them, both by leaf."""
    prefix = f"block{number}/"
    block_types = {}
    zeros = {}  # True where a pruned weight must stay zero, as [input, output].
    for path, weights in extend.named(params).items():
        if prefix + path in recipe.types:
            block_types[path] = recipe.types[prefix + path]
            zeros[path] = (weights == 0).T & (prefix + path in recipe.sparse)

    data, notes = {}, {}
    for layers in stack.walk(params, block_types):
        damping, hessian, aims = damped_aims(layers, recipe.damping)
        on_grids = _onto_grids(recipe, hessian, aims, block_types, zeros)
        # The walk takes any layer as a convolution, whose first axis here has the length 1.
        solved = {path: block_types[path].weights(on_grids[path])[None] for path in on_grids}
        errors = layers.errors(solved)
        layers.store(solved)
        for path, on_grid in on_grids.items():
            data[prefix + path] = block_types[path].encode(on_grid)
            notes[prefix + path] = {"error": errors[path], "damping": damping}
    return data, notes


def damped_aims(layers: PosedLayers, given: float) -> Aims:
    """Returns the aims with the `given` damping, or if that is 0, the best on the held-out text.

    A layer's aim makes up for the errors of all earlier layers. Most of those are noise, so it is
    the aim that overfits. Dampings are therefore compared before rounding, which runs only once.
    Each costs a factorization, so the search goes from the middle for as long as the error falls.
    """

    def aims_with(damping: float) -> Aims:
        return Aims(damping, *layers.hessian_and_aims(damping))

    def squared_error(aims: Aims) -> float:
        return sum(error**2 for error in layers.errors(aims.weights).values())

    if given:
        return aims_with(given)

    best = aims_with(_FIRST_DAMPING)
    least_error = squared_error(best)
    for dampings in (_STRONGER_DAMPINGS, _WEAKER_DAMPINGS):
        for damping in dampings:
            trial = aims_with(damping)
            error = squared_error(trial)
            if error >= least_error:
                break
            best, least_error = trial, error
        if best.damping != _FIRST_DAMPING:
            break
    return best


def _onto_grids(
    recipe: Recipe, hessian: Array, aims: Named, block_types: Types, zeros: Named
) -> dict[str, OnGrid]:
    """Solves the layers of each type as one matrix, so that they share the factorizations of H.

    Queries [576, 576] with keys and values [576, 192] are solved as [576, 960]. That changes
    nothing, since no output affects another.
    """
    paths_by_type = collections.defaultdict(list)
    for path in aims:
        paths_by_type[block_types[path]].append(path)

    on_grids = {}
    for grid, paths in paths_by_type.items():
        [aim] = jnp.concatenate([aims[path] for path in paths], axis=2)
        is_zero = np.concatenate([zeros[path] for path in paths], axis=1)
        on_grid = recipe.solver(hessian, aim, is_zero, grid, recipe.rounding_damping)
        start = 0
        for path in paths:
            end = start + aims[path].shape[2]
            on_grids[path] = _outputs(on_grid, start, end)
            start = end
    return on_grids


def _outputs(on_grid: OnGrid, start: int, end: int) -> OnGrid:
    """Returns the codes and scales of some outputs, which are the last axis of each array."""
    return jax.tree.map(lambda array: np.asarray(array)[..., start:end], on_grid)
