"""Pruning single weights: one walk through the model, which gives each layer to a solver."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admm.budgets.groups import Layer
from admm.budgets.plan import Quota
from admm.calibration import sensitivity, tasks, warnings
from admm.calibration.calibration import Calibration
from admm.calibration.problem import Moments, Problem, Solution, as_layers, side_by_side
from admm.calibration.walk import Walk
from admm.common import paths
from admm.common.paths import Named
from admm.graph.axes import Shape
from admm.pretrained.damping import Damping, solve_damped
from admm.pretrained.layer_solver import hessian_and_aim, with_common_damping
from admm.pretrained.report import Report
from admm.pretrained.settings import Settings


def prune(
    calibration: Calibration, quotas: list[Quota], settings: Settings, done: Mapping[str, Any]
) -> Named:
    """Returns the leaves that have changed. Those that are `done` come from an earlier call."""
    to_do = {quota.layer: quota for quota in quotas if quota.layer.path not in done}
    uses = tasks.find_uses(calibration, to_do)
    if settings.weighted:
        measured = sensitivity.measure(calibration, {layer.path for layer in to_do})
        all_tasks = tasks.weighted(calibration, uses, measured)
    else:
        all_tasks = tasks.unweighted(calibration, uses)

    walk = Walk(calibration, settings.dense_targets)
    for path, leaf in done.items():
        walk.writable(path)[...] = leaf
    finished = len(quotas) - len(to_do)
    unseen_inputs = {}
    for task in all_tasks:
        problem = _without_removed_channels(walk.pose(task))
        shapes = [layer.shape(calibration.leaves) for layer in task.layers]
        outputs = outputs_of_each(problem, shapes)
        solve = _solver_for(problem, [to_do[layer] for layer in task.layers], shapes, settings)
        solution, errors = solve_damped(
            problem, solve, outputs, settings.damping, settings.use_held_out_rows
        )
        solved = as_layers(np.asarray(solution.weights), shapes)
        for layer, weights, error, mask in zip(task.layers, solved, errors, outputs, strict=True):
            stored = walk.store(layer, weights)
            unseen_inputs[layer.name] = int(_count_unseen_inputs(problem, mask))
            finished += 1
            if settings.report:
                name = paths.layer_of(layer.name)
                settings.report(Report(name, error, finished, len(quotas), stored))
    warnings.warn_of_unseen_inputs(unseen_inputs, calibration.examples)
    return {path: walk.leaves[path] for path in walk.changed}


def _solver_for(
    problem: Problem, quotas: list[Quota], shapes: Sequence[Shape], settings: Settings
) -> Callable[[Moments, Damping], Solution]:
    """Puts a problem into the form that a solver takes: a Hessian, and the weights to aim at."""
    # The solver gets numbers for names, so that equal blocks share its compiled code.
    names = [str(number) for number in range(len(quotas))]
    renamed = tuple(map(_renamed, quotas, names))

    def solve(sums: Moments, damping: Damping) -> Solution:
        if settings.dense_targets:
            hessian, aim = hessian_and_aim(sums, problem.dense, damping)
        else:
            hessian = with_common_damping(sums.xx, damping.common)
            aim = problem.dense
        layers = dict(zip(names, as_layers(aim, shapes), strict=True))
        sparse = settings.solver(hessian, layers, renamed, damping.diagonal)
        return Solution(side_by_side([sparse[name] for name in names], len(aim)))

    return solve


def _renamed(quota: Quota, name: str) -> Quota:
    [grouping] = quota.groupings
    return quota._replace(groupings=(grouping._replace(layer=Layer(name, name)),))


def outputs_of_each(problem: Problem, shapes: Sequence[Shape]) -> list[np.ndarray]:
    """Marks each layer's outputs among those of the problem, as [feature group, output]."""
    feature_groups = len(problem.dense)
    widths = [outputs // feature_groups for _, _, outputs in shapes]
    owners = np.repeat(np.arange(len(shapes)), widths)
    return [np.tile(owners == number, (feature_groups, 1)) for number in range(len(shapes))]


@jax.jit
def _without_removed_channels(problem: Problem) -> Problem:
    """An input that no layer of a task reads, or an output with no weights, gets no new weights.

    So a removed channel stays removed.
    """
    is_read = problem.dense.any(axis=2, keepdims=True)  # [feature group, input, 1]
    is_written = problem.dense.any(axis=1, keepdims=True)  # [feature group, 1, output]

    def restricted(sums: Moments) -> Moments:
        return sums._replace(
            xx=jnp.where(is_read & is_read.mT, sums.xx, 0),
            xr=jnp.where(is_read & is_written, sums.xr, 0),
        )

    held_out = None if problem.held_out is None else restricted(problem.held_out)
    return Problem(problem.dense, restricted(problem.fit), held_out)


@jax.jit
def _count_unseen_inputs(problem: Problem, outputs: Array) -> Array:
    """Counts the inputs that these `outputs` had weights for, but that were zero in every row."""
    squares = jnp.diagonal(problem.everything.xx, axis1=1, axis2=2)
    has_weights = jnp.any((problem.dense != 0) & outputs[:, None], axis=2)
    return jnp.sum((squares == 0) & has_weights)
