"""`quantize_pretrained`: one walk through the model, which puts each layer onto its grid."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets import naming
from admm.budgets.groups import Layer
from admm.budgets.naming import Patterns
from admm.common import meshes, paths, tensors
from admm.common.paths import Tree
from admm.graph.axes import Axes
from admm.graph.layers import slice_names
from admm.graph.program import Program
from admm.graph.roles import Reading
from admm.pretrained import input_grids, layer_solver, rounded_model, sensitivity, tasks
from admm.pretrained.calibration import calibrate, check_outputs
from admm.pretrained.layer_solver import GridSolver, hessian_and_aim
from admm.pretrained.problem import (
    Damping,
    Moments,
    Regression,
    Solution,
    check_damping,
    grouped,
    solve_damped,
    ungrouped,
)
from admm.pretrained.tasks import LayerTask, Report, Reporter, print_report
from admm.pretrained.walk import Walk, weights_of
from admm.quantization import grids
from admm.quantization.grids import Grid, Int, OnGrid
from admm.quantization.quantized import InputGrid, Quantized, QuantizedLayer, UnsuitableLayers

_OUTPUTS_AT_ONCE = 512  # That are only rounded.
# On these, a search among first scales gains next to nothing.
_FINE_GRIDS = (Int(8), Int(8, inputs=True))
_project = jax.jit(grids.project, static_argnums=0)

Grids = Grid | Mapping[str, Grid]
_TABLE_GRID = Int(8)


def quantize_pretrained(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    grid: Grids,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = print_report,
) -> Quantized:
    """Puts each layer onto a grid, so that its outputs on `batches` change as little as possible.

    It solves the same problem as `prune_pretrained`, by the same ADMM. Weights that are zero stay
    zero. A table is only rounded, to 8 bits unless `grid` gives its full path.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`.
      params: any pytree of arrays or tensors.
      batches: as in `prune_pretrained`.
      grid: an `Int` for all dense layers, convolutions and tables, or one for each pattern.
      exclude: patterns of the layers that stay in floats.
      damping: as in `prune_pretrained`.
      report: as in `prune_pretrained`.

    Returns:
      `Quantized`, with the new parameters and each layer's codes and scales.

    Example:
      >>> x = jax.random.normal(jax.random.key(0), (256, 16))
      >>> w = jax.random.normal(jax.random.key(1), (16, 1))
      >>> quantized = admm.quantize_pretrained(lambda w, x: x @ w, w, [x], admm.Int(2), report=None)
      >>> len(np.unique(quantized.params))
      4
    """
    check_damping(damping)
    return quantize_with(
        apply, params, batches, grid, exclude=exclude, damping=damping, report=report
    )


def quantize_with(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    grid: Grids,
    *,
    solver: GridSolver | None = layer_solver.solve_on_grid,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Reporter | None = print_report,
    held_out: Iterable[Any] | None = None,
    dense_targets: bool = True,
) -> Quantized:
    """As `quantize_pretrained`, with any solver. `held_out` is as in `prune_with`.

    Without `dense_targets`, a layer does not make up for the errors of earlier layers or of its
    rounded inputs, and its reported error is that of its weights alone. That is quicker. At 8 bits
    those errors are mostly noise, which a layer with few rows would only overfit.

    With no `solver`, each weight is only rounded, and the reported error is that of the weights
    themselves. The batches then serve only to choose the grids of the inputs.
    """
    params = tensors.as_arrays(params)
    calibration = calibrate(apply, params, batches, held_out)
    layer_grids, table_grids = choose_grids(calibration.layers.reading, grid, exclude)
    needed = _needed_leaves(calibration.traces[0].pieces.program)
    uses = tasks.find_uses(calibration, [layer for layer in layer_grids if layer.path in needed])
    for layer, layer_uses in uses.items():
        if layer_grids[layer].inputs:
            rounded_model.check_inputs_can_be_rounded(calibration, layer, layer_uses)

    with meshes.automatic_axes():
        measured = sensitivity.measure(calibration, {layer.path for layer in uses})
        all_tasks = tasks.weighted(calibration, uses, measured)
        inputs_of, all_tasks = input_grids.grids_of_inputs(
            calibration, all_tasks, layer_grids, measured
        )
        walk = Walk(calibration, dense_targets)
        # The tables go first, so that the layers can make up for their errors.
        finished = {}
        for table, table_grid in table_grids.items():
            finished[table.name] = _round_table(walk, table, table_grid)

        for done, task in enumerate(all_tasks, start=1):
            [layer] = task.layers
            layer_grid, inputs = layer_grids[layer], inputs_of.get(layer)
            if solver is None:
                finished[layer.name], error = _round_layer(walk, layer, layer_grid, inputs)
            else:
                if inputs:
                    _round_inputs(walk, task, inputs)
                problem = walk.pose(task)
                solve = _solver_for(problem, layer, layer_grid, inputs, solver, dense_targets)
                all_outputs = np.ones(problem.dense.shape[::2], bool)
                solution, [error] = solve_damped(
                    problem, solve, [all_outputs], damping, use_all_rows=not held_out
                )
                finished[layer.name] = solution.description
            stored = walk.store(layer, finished[layer.name].weights())
            if report:
                weights = stored.reshape(layer.shape(calibration.leaves))
                report(Report(paths.layer_of(layer.name), error, done, len(all_tasks), weights))
        check_outputs(calibration, walk.leaves)

    def placed(path: str, old: Any) -> Any:
        return meshes.placed_like(walk.leaves.pop(path), old)

    return Quantized(paths.map_at(walk.changed, placed, params), finished)


def choose_grids(
    reading: Reading, grids: Grids, exclude: Patterns
) -> tuple[dict[Layer, Grid], dict[Layer, Grid]]:
    """Returns the grid of each layer, and that of each table.

    A table gets 8 bits unless a pattern gives its full path, since it is only ever rounded.
    """
    by_pattern = grids if isinstance(grids, Mapping) else {"*": grids}
    for pattern, grid in by_pattern.items():
        if not isinstance(grid, Grid):
            raise ValueError(f"The grid for {pattern!r} must be an admm.Int, not {grid!r}.")

    layers, tables, unread = {}, {}, []
    for path, leaf in reading.leaves.items():
        if leaf.role == "table" and len(leaf.shape) == 2:
            tables[path] = Layer(path, path, _axes_of_table(reading, path))
        elif leaf.role == "matrix":
            for number, name in enumerate(slice_names(path, leaf.axes)):
                layers[name] = Layer(name, path, leaf.axes, number)
        elif leaf.role == "unread" and len(leaf.shape) > 1:
            unread.append(path)
    names = [*layers, *tables, *unread]
    excluded = naming.excluded(exclude, [*names, *reading.leaves], names)

    chosen: dict[str, Grid] = {}
    for pattern, grid in by_pattern.items():
        for name in naming.select(pattern, names, names):
            if name in excluded:
                continue
            found = grid
            if name in tables and not name.endswith(pattern):
                if any(map(name.endswith, by_pattern)):
                    continue  # Another pattern gives its full path.
                found = _TABLE_GRID
            if chosen.setdefault(name, found) != found:
                raise ValueError(f"Two patterns give {paths.layer_of(name)} different grids.")

    if unsuitable := [name for name in unread if name in chosen]:
        raise UnsuitableLayers(
            f"{paths.listed(unsuitable)} cannot be quantized: {unsuitable[0]} goes through "
            f"{reading.leaves[unsuitable[0]].obstacle}. Leave that in floats with `exclude`.",
            unsuitable,
        )
    for name, grid in chosen.items():
        if name in tables and grid.inputs:
            raise ValueError(f"{name} is a table, which has no inputs to round.")
    if not chosen:
        raise ValueError("No layer is left to quantize.")
    layer_grids = {layer: chosen[name] for name, layer in layers.items() if name in chosen}
    table_grids = {table: chosen[name] for name, table in tables.items() if name in chosen}
    return layer_grids, table_grids


def _axes_of_table(reading: Reading, path: str) -> Axes:
    """Each row that can be looked up counts as an output, and so has its own scales."""
    program = reading.program
    shape = reading.leaves[path].shape
    for op in program.ops:
        if op.name == "gather" and op.inputs[0] == program.leaves[path]:
            if op.params["dimension_numbers"].start_index_map == (1,):
                return Axes(shape, ("input", "output"))
    return Axes(shape, ("output", "input"))


def _needed_leaves(program: Program) -> set[str]:
    """Returns the paths of the leaves that the outputs are computed from.

    A model may run a layer and drop its result, as an embedder does with BERT's pooler. Nothing
    could guide that layer's rounding, and no exported file has it.
    """
    needed = set(program.outputs)
    for index in program.needed():
        needed.update(program.ops[index].inputs)
    return {path for path, value in program.leaves.items() if value in needed}


def _round_table(walk: Walk, table: Layer, grid: Grid) -> QuantizedLayer:
    """A row is looked up alone, so nothing can make up for its errors, and it is just rounded."""
    [weights] = weights_of(walk.leaves, table).astype(np.float32)
    quantized = QuantizedLayer(table, grid, *_nearest(grid, weights), is_table=True)
    walk.store(table, quantized.weights())
    return quantized


def _round_layer(
    walk: Walk, layer: Layer, grid: Grid, inputs: InputGrid | None
) -> tuple[QuantizedLayer, float]:
    """Rounds each weight to its nearest code. Also returns ‖W − W₀‖ / ‖W₀‖."""
    dense = weights_of(walk.leaves, layer).astype(np.float32)
    aim = dense.reshape(-1, dense.shape[2])
    outlier_weights = None
    if inputs:
        is_rounded = ~np.isin(np.arange(len(aim)), inputs.outliers)
        outlier_weights = aim[~is_rounded] if inputs.outliers else None
        factors = is_rounded * inputs.smoothing  # [feature group, input]
        aim = ungrouped(grouped(dense, len(factors)) * factors[:, :, None], aim.shape)
    quantized = QuantizedLayer(layer, grid, *_nearest(grid, aim), inputs, False, outlier_weights)
    distance = np.linalg.norm(quantized.weights().ravel() - dense.ravel())
    return quantized, float(distance / (np.linalg.norm(dense) or 1))


def _nearest(grid: Grid, weights: np.ndarray) -> OnGrid:
    """Rounds [input, output] in parts. All get the same shape, so that they compile once."""
    inputs, outputs = weights.shape
    padded = np.pad(weights, [(0, 0), (0, -outputs % _OUTPUTS_AT_ONCE)])
    parts = []
    for start in range(0, outputs, _OUTPUTS_AT_ONCE):
        part = padded[:, start : start + _OUTPUTS_AT_ONCE]
        first_scales = None
        if grid in _FINE_GRIDS:
            largest = np.abs(part).max(axis=0, keepdims=True)
            first_scales = np.where(largest > 0, largest, 1) / grid.levels[-1]
        parts.append(_project(grid, part, np.ones((inputs, 1), np.float32), first_scales))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1)[..., :outputs], *parts)


def _round_inputs(walk: Walk, task: LayerTask, inputs: InputGrid) -> None:
    for use in task.uses:
        program = walk.calibration.traces[use.trace].pieces.program
        walk.round_inputs(use, rounded_model.rounding_for(program, use.inputs, inputs))


def _solver_for(
    problem: Regression,
    layer: Layer,
    grid: Grid,
    inputs: InputGrid | None,
    solver: GridSolver,
    dense_targets: bool,
) -> Callable[[Moments, Damping], Solution]:
    groups, input_count, outputs_in_group = problem.dense.shape
    shape = (1, input_count, groups * outputs_in_group)
    [is_zero] = ungrouped(np.asarray(problem.dense) == 0, shape)
    is_rounded = ~np.isin(np.arange(input_count), inputs.outliers if inputs else ())
    must_be_zero = is_zero | ~is_rounded[:, None]

    def solve(sums: Moments, damping: Damping) -> Solution:
        hessian, aim = hessian_and_aim(sums, problem.dense, damping, dense_targets)
        outlier_weights = None
        if inputs is not None:
            if inputs.outliers:
                outlier_weights = np.where(is_zero, 0, np.asarray(aim)[0])[~is_rounded]
            hessian, aim = _smoothed(hessian, aim, inputs.smoothing, is_rounded)
        on_grid = solver(hessian, ungrouped(aim, shape)[0], must_be_zero, grid, damping.diagonal)
        codes, scales = jax.device_get(on_grid)
        quantized = QuantizedLayer(layer, grid, codes, scales, inputs, False, outlier_weights)
        weights = jnp.asarray(grouped(quantized.weights()[None], groups))
        return Solution(weights, description=quantized)

    return solve


@jax.jit
def _smoothed(
    hessian: Array, aim: Array, smoothing: Array, is_rounded: Array
) -> tuple[Array, Array]:
    """The same problem, for the rounded inputs alone, once they are divided by `smoothing`."""
    factors = is_rounded / smoothing
    smoothed_hessian = hessian * factors[:, :, None] * factors[:, None, :]
    return smoothed_hessian, aim * (is_rounded * smoothing)[:, :, None]
