"""Quantizing a trained model: one walk through it, which puts each layer onto its grid."""

import collections
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.budgets.patterns import Patterns
from admm.calibration import outputs, ranges, rounding, sensitivity, tasks
from admm.calibration.calibration import Calibration, calibrate
from admm.calibration.problem import Moments, Problem, Solution, grouped, side_by_side, ungrouped
from admm.calibration.tasks import Task
from admm.calibration.walk import Walk, weights_of
from admm.common import meshes, paths, tensors
from admm.common.paths import Tree
from admm.graph.program import Program
from admm.pretrained import grid_layers, grid_solver, input_grids, rounded_model
from admm.pretrained.damping import Damping, solve_damped
from admm.pretrained.grid_layers import Grids
from admm.pretrained.grid_solver import GridSolver
from admm.pretrained.layer_solver import hessian_and_aim
from admm.pretrained.report import Report, Reporter, print_report
from admm.quantization import grids
from admm.quantization.grids import Int
from admm.quantization.quantized import InputGrid, Quantized, QuantizedLayer

# Some held-out input is always a little beyond the largest fitted one. This much gets a warning.
_FARTHEST_REACH = 2.0
_TABLE_ROWS = 4096  # That are rounded at once.


def quantize_with(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    grid: Grids,
    *,
    solver: GridSolver = grid_solver.solve,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Reporter | None = print_report,
    held_out: Iterable[Any] | None = None,
) -> Quantized:
    """As `quantize_pretrained`, with any solver. `held_out` is as in `prune_with`."""
    params = tensors.as_arrays(params)
    calibration = calibrate(apply, params, batches, held_out)
    layer_grids, table_grids = grid_layers.resolve(calibration.layers.reading, grid, exclude)
    needed = _needed_leaves(calibration.traces[0].pieces.program)
    uses = tasks.find_uses(calibration, [layer for layer in layer_grids if layer.path in needed])
    for layer, layer_uses in uses.items():
        if layer_grids[layer].inputs:
            rounded_model.check_inputs_can_be_rounded(calibration, layer, layer_uses)

    with meshes.automatic_axes():
        measured = sensitivity.measure(calibration, {layer.path for layer in uses})
        all_tasks = tasks.weighted(calibration, uses, measured)
        walk = Walk(calibration)
        # The tables go first, so that the layers can make up for their errors.
        finished = {}
        for table, table_grid in table_grids.items():
            finished[table.name] = _round_table(walk, table, table_grid)

        sharing = _sharing_inputs(all_tasks, layer_grids)
        inputs_of: dict[Layer, InputGrid] = {}
        reaches = {}
        for done, task in enumerate(all_tasks, start=1):
            [layer] = task.layers
            if layer in sharing:
                inputs, reaches[layer.name] = _fix_inputs(walk, sharing[layer], layer_grids[layer])
                inputs_of |= {sharer.layers[0]: inputs for sharer in sharing[layer]}
            problem = walk.pose(task)
            solve = _solver_for(problem, layer, layer_grids[layer], inputs_of.get(layer), solver)
            all_outputs = np.ones(problem.dense.shape[::2], bool)
            solution, [error] = solve_damped(problem, solve, [all_outputs], damping, not held_out)
            finished[layer.name] = solution.description
            stored = walk.store(layer, solution.description.weights())
            if report:
                weights = stored.reshape(layer.shape(calibration.leaves))
                report(Report(paths.layer_of(layer.name), error, done, len(all_tasks), weights))
        outputs.check_finite(calibration, walk.leaves)
    _warn_of_clipping(reaches)

    def placed(path: str, old: Any) -> Any:
        return meshes.placed_like(walk.leaves.pop(path), old)

    return Quantized(paths.map_at(walk.changed, placed, params), finished)


def _needed_leaves(program: Program) -> set[str]:
    """Returns the paths of the leaves that the outputs are computed from.

    A model may run a layer and drop its result, as an embedder does with BERT's pooler. Nothing
    could guide that layer's rounding, and no exported file has it.
    """
    needed = set(program.outputs)
    for index in program.needed():
        needed.update(program.ops[index].inputs)
    return {path for path, value in program.leaves.items() if value in needed}


def _round_table(walk: Walk, table: Layer, grid: Int) -> QuantizedLayer:
    """A row is looked up alone, so nothing can make up for its errors, and it is just rounded."""
    [weights] = weights_of(walk.leaves, table).astype(np.float32)
    project = jax.jit(functools.partial(grids.project, grid))
    codes, scales = [], []
    for start in range(0, weights.shape[1], _TABLE_ROWS):
        part = weights[:, start : start + _TABLE_ROWS]
        on_grid = project(part, np.ones_like(part))
        codes.append(on_grid.codes)
        scales.append(on_grid.scales)
    quantized = QuantizedLayer(table, grid, np.hstack(codes), np.hstack(scales), is_table=True)
    walk.store(table, quantized.weights())
    return quantized


def _sharing_inputs(
    all_tasks: list[Task], layer_grids: dict[Layer, Int]
) -> dict[Layer, list[Task]]:
    """Groups the tasks whose rounded inputs are the same, under the first layer of each group.

    Queries, keys and values then have one grid, and a runtime rounds their input only once.
    """
    groups = collections.defaultdict(list)
    for task in all_tasks:
        grid = layer_grids[task.layers[0]]
        if grid.inputs:
            all_inputs = tuple((use.trace, use.inputs) for use in task.uses)
            groups[grid, all_inputs].append(task)
    return {group[0].layers[0]: group for group in groups.values()}


def _fix_inputs(walk: Walk, sharers: list[Task], grid: Int) -> tuple[InputGrid, float]:
    """Chooses the grid of some tasks' inputs, and has the walk round them from now on."""
    calibration: Calibration = walk.calibration
    inputs = sharers[0].uses[0].inputs
    layers = [weights_of(calibration.leaves, task.layers[0]) for task in sharers]
    weights = side_by_side(layers, len(inputs.matrices)).astype(np.float32)
    channels = rounding.channel_of_each_column(inputs, weights.shape[1])
    input_grid, reach = input_grids.choose(ranges.measure(walk, sharers), weights, channels, grid)
    for task in sharers:
        for use in task.uses:
            program = calibration.traces[use.trace].pieces.program
            walk.round_inputs(use, rounded_model.rounding_for(program, use.inputs, input_grid))
    return input_grid, reach


def _solver_for(
    problem: Problem, layer: Layer, grid: Int, inputs: InputGrid | None, solver: GridSolver
) -> Callable[[Moments, Damping], Solution]:
    groups, input_count, outputs_in_group = problem.dense.shape
    shape = (1, input_count, groups * outputs_in_group)
    [is_zero] = ungrouped(problem.dense == 0, shape)

    def solve(sums: Moments, damping: Damping) -> Solution:
        hessian, aim = hessian_and_aim(sums, problem.dense, damping)
        if inputs is not None:
            hessian, aim = _smoothed(hessian, aim, inputs.smoothing)
        on_grid = solver(hessian, ungrouped(aim, shape)[0], is_zero, grid, damping.diagonal)
        codes, scales = jax.device_get(on_grid)
        quantized = QuantizedLayer(layer, grid, codes, scales, inputs)
        weights = jnp.asarray(grouped(quantized.weights()[None], groups))
        return Solution(weights, description=quantized)

    return solve


@jax.jit
def _smoothed(hessian: Array, aim: Array, smoothing: Array) -> tuple[Array, Array]:
    """The same problem, for inputs that are divided by `smoothing`."""
    return hessian / smoothing[:, :, None] / smoothing[:, None, :], aim * smoothing[:, :, None]


def _warn_of_clipping(reaches: dict[str, float]) -> None:
    clipped = [name for name, reach in reaches.items() if reach > _FARTHEST_REACH]
    if clipped:
        warnings.warn(
            f"Held-out inputs of {paths.listed(clipped)} fall outside their range, by up to "
            f"{max(reaches.values()):.1f} times, and are clipped. Calibrate on more varied "
            "examples, or give those layers a grid without `inputs=True`.",
            stacklevel=4,
        )
