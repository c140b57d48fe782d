"""`prune_pretrained`: whole channels go first, in `groupwise`, and then single weights.

For those, one walk through the model gives each layer to a solver, with a quota of its own.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admm.budgets import kinds
from admm.budgets.groups import Layer
from admm.budgets.kinds import NM, Keep, MACs
from admm.budgets.naming import Patterns
from admm.budgets.plan import Quota, resolve
from admm.common import meshes, paths, tensors
from admm.common.paths import Named, Tree
from admm.graph.axes import Shape
from admm.graph.layers import Layers
from admm.pretrained import devices, elimination, groupwise, layer_solver, sensitivity, tasks
from admm.pretrained.calibration import (
    Calibration,
    CalibrationWarning,
    Memo,
    bind_memo,
    calibrate,
    check_outputs,
    warn,
)
from admm.pretrained.layer_solver import SparseSolver, hessian_and_aim
from admm.pretrained.problem import (
    Damping,
    Moments,
    Regression,
    Solution,
    as_layers,
    check_damping,
    outputs_of_each,
    side_by_side,
    solve_damped,
)
from admm.pretrained.tasks import Report, Reporter, print_report
from admm.pretrained.walk import Walk


def prune_pretrained(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    *,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Callable[[Report], object] | None = print_report,
) -> Tree:
    """Prunes each layer so that its outputs on `batches` change as little as possible.

    It needs no labels. Each layer sees what the pruned layers before it give, and aims at the
    result that it had in the dense model. Each row of its input counts by how much the outputs
    depend on it, so padding that the model masks does not. ADMM chooses single weights. Greedy
    elimination chooses whole channels and heads, and the layers that read them are refitted, with
    their biases.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`.
      params: any pytree of arrays or tensors. The result has its structure and dtypes.
      batches: each is one array, a tuple or list of `apply`'s inputs, or a mapping, which `apply`
        takes whole or as keywords. Arrays may be NumPy's, JAX's or PyTorch's.
      keep: as in `project`, but not `MACs`. One shared count or fraction keeps the same share of
        each layer. `Structured` takes most from the layers that matter least to the outputs.
      exclude: as in `project`.
      damping: how firmly the weights are held near their old values, relative to the inputs'
        variance. By default, held-out rows choose it for each layer.
      report: called with a `Report` for each finished layer. By default it prints a line to stderr.

    Returns:
      The sparse parameters.

    Example:
      Both inputs are nearly the same, so one weight can do the work of two.

      >>> x = jnp.linspace(-1, 1, 200)[:, None] * jnp.array([1.0, 1.001])
      >>> w = jnp.array([[2.0], [1.0]])
      >>> sparse = admm.prune_pretrained(lambda w, x: x @ w, w, [x], 1, damping=1e-4, report=None)
      >>> sparse.round(2).tolist()
      [[3.0], [0.0]]
    """
    check_damping(damping)
    return prune_with(apply, params, batches, keep, exclude=exclude, damping=damping, report=report)


def prune_with(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    *,
    solver: SparseSolver = layer_solver.solve,
    choose: elimination.Chooser | None = None,
    dense_targets: bool = True,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Reporter | None = print_report,
    weighted: bool = True,
    held_out: Iterable[Any] | None = None,
    memo: Memo | None = None,
    uses: Mapping[str, float] | None = None,
) -> Tree:
    """As `prune_pretrained`, with any method, and with some ways to save time.

    Args:
      solver: prunes single weights.
      choose: picks the whole channels and heads to remove. The default is greedy elimination.
      dense_targets: whether a layer of single weights makes up for the errors before it. If not,
        its solver gets its dense weights as they are.
      weighted: whether errors count by their effect on the model's outputs. A model that masks
        nothing can skip that backward pass. `Structured` then takes the same share from each pool
        that has one reader.
      held_out: batches that only measure the error. Without them, a fifth of `batches` does, and
        each layer is then solved once more, on all rows.
      memo: a dict, at first empty, in which a budget of whole channels keeps what it measures of
        the dense model, as NumPy arrays by name. A call with the same `apply`, `params` and
        `batches`, and a budget of another size, reads it and skips that work.
      uses: by path, how often an example meets each weight, where the deployed model does less
        work than `apply`. `Structured` counts these.
    """
    params = tensors.as_arrays(params)
    use_all_rows = held_out is None  # Batches that the user holds out only measure.
    channel_budget, weight_budget = _divided(keep)
    calibration = calibrate(apply, params, batches, held_out)
    if uses:
        calibration = calibration._replace(layers=calibration.layers.with_uses(uses))
    if memo is not None:
        bind_memo(memo, calibration)

    # Any mistake in the budget must show before the long work.
    layers = calibration.layers
    if channel_budget is not None:
        plan = resolve(params, channel_budget, layers, exclude, needs_axes=True)
    if weight_budget is not None:
        weight_quotas = quota_for_each_layer(params, weight_budget, layers, exclude)
    if channel_budget is not None and weight_budget is not None:
        resolve(params, keep, layers, exclude)  # It refuses a layer that has both.

    changed: Named = {}
    with meshes.automatic_axes():
        # Whole channels go first, so that no other budget is spent on them.
        if channel_budget is not None:
            changed |= groupwise.prune_channels(
                calibration,
                plan,
                choose=choose or elimination.choose,
                weighted=weighted,
                damping=damping,
                use_all_rows=use_all_rows,
                report=report,
                memo=memo,
            )
        if weight_budget is not None:
            narrow = calibration._replace(leaves=calibration.leaves | changed)
            changed |= _prune_weights(
                narrow,
                weight_quotas,
                solver=solver,
                dense_targets=dense_targets,
                weighted=weighted,
                damping=damping,
                use_all_rows=use_all_rows,
                report=report,
            )
        check_outputs(calibration, calibration.leaves | changed)

    def placed(path: str, old: Any) -> Any:
        return meshes.placed_like(changed.pop(path), old)

    return paths.map_at(list(changed), placed, params)


def _divided(keep: Keep) -> tuple[Any, Any]:
    """Returns the budget for whole channels and heads, and that for the rest. One may be None."""
    for_channels, for_weights = {}, {}
    for pattern, budget in kinds.by_pattern(keep).items():
        if kinds.takes_whole_channels(budget):
            for_channels[pattern] = budget
        else:
            for_weights[pattern] = budget
    if not for_channels:
        return None, keep
    if not for_weights:
        return keep, None
    return for_channels, for_weights


def quota_for_each_layer(
    params: Tree, keep: Keep, layers: Layers, exclude: Patterns
) -> list[Quota]:
    """Layers are solved one at a time, so each needs a quota of its own, and known axes."""
    for budget in kinds.by_pattern(keep).values():
        if isinstance(budget, MACs):
            raise ValueError(
                "Sharing out MACs among weights needs training. Use admm.prune, or admm.Structured."
            )
        if isinstance(budget, NM) and budget.axis is not None:
            raise ValueError("The input axes are read from the model; leave out NM's `axis`.")
    quotas = resolve(params, keep, layers, exclude, needs_axes=True).quotas
    return _equal_shares(*quotas) if kinds.is_shared(keep) else quotas


def _equal_shares(shared: Quota) -> list[Quota]:
    """Gives each layer the same share, rounded so that the total is exact."""
    total = sum(grouping.rivals for grouping in shared.groupings)
    quotas = []
    weights_so_far = kept_so_far = 0
    for grouping in shared.groupings:
        weights_so_far += grouping.rivals
        count = weights_so_far * shared.kept // total - kept_so_far
        kept_so_far += count
        quotas.append(Quota((grouping,), count, count))
    return quotas


def _prune_weights(
    calibration: Calibration,
    quotas: list[Quota],
    *,
    solver: SparseSolver,
    dense_targets: bool,
    weighted: bool,
    damping: float | None,
    use_all_rows: bool,
    report: Reporter | None,
) -> Named:
    """Returns the leaves that have changed."""
    quota_of = {quota.layer: quota for quota in quotas}
    uses = tasks.find_uses(calibration, quota_of)
    if weighted:
        measured = sensitivity.measure(calibration, {layer.path for layer in quota_of})
        all_tasks = tasks.weighted(calibration, uses, measured)
    else:
        all_tasks = tasks.unweighted(calibration, uses)

    walk = Walk(calibration, dense_targets)
    finished = 0
    unseen_inputs = {}
    for task in all_tasks:
        problem = without_removed_channels(walk.pose(task))
        shapes = [layer.shape(calibration.leaves) for layer in task.layers]
        outputs = outputs_of_each(problem, shapes)
        task_quotas = [quota_of[layer] for layer in task.layers]
        solve = solver_for(problem, task_quotas, shapes, solver, dense_targets)
        solution, errors = solve_damped(problem, solve, outputs, damping, use_all_rows)
        solved = as_layers(devices.library().asarray(solution.weights), shapes)
        for layer, weights, error, mask in zip(task.layers, solved, errors, outputs, strict=True):
            stored = walk.store(layer, weights)
            unseen_inputs[layer.name] = int(count_unseen_inputs(problem, mask))
            finished += 1
            if report:
                name = paths.layer_of(layer.name)
                report(Report(name, error, finished, len(quotas), stored))
    warn_of_unseen_inputs(unseen_inputs, calibration.examples)
    return walk.changed_leaves()


def solver_for(
    problem: Regression,
    quotas: list[Quota],
    shapes: Sequence[Shape],
    solver: SparseSolver,
    dense_targets: bool,
) -> Callable[[Moments, Damping], Solution]:
    """Returns the `solve` that `solve_damped` takes, for layers with these quotas and shapes."""
    # The solver gets numbers for names, so that equal blocks share its compiled code.
    names = [str(number) for number in range(len(quotas))]
    renamed = tuple(map(_renamed, quotas, names))

    def solve(sums: Moments, damping: Damping) -> Solution:
        hessian, aim = hessian_and_aim(sums, problem.dense, damping, dense_targets)
        layers = dict(zip(names, as_layers(aim, shapes), strict=True))
        sparse = solver(hessian, layers, renamed, damping.diagonal)
        return Solution(side_by_side([sparse[name] for name in names], len(aim)))

    return solve


def _renamed(quota: Quota, name: str) -> Quota:
    [grouping] = quota.groupings
    return quota._replace(groupings=(grouping._replace(layer=Layer(name, name)),))


@jax.jit
def without_removed_channels(problem: Regression) -> Regression:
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
    return Regression(problem.dense, restricted(problem.fit), held_out)


@jax.jit
def count_unseen_inputs(problem: Regression, outputs: Array) -> Array:
    """Counts the inputs that these `outputs` had weights for, but that were zero in every row."""
    squares = jnp.diagonal(problem.everything.xx, axis1=1, axis2=2)
    has_weights = jnp.any((problem.dense != 0) & outputs[:, None], axis=2)
    return jnp.sum((squares == 0) & has_weights)


def warn_of_unseen_inputs(counts: Mapping[str, int], examples: int) -> None:
    """`counts` gives each layer's inputs that had weights, but no value in any row."""
    names = [name for name, count in counts.items() if count]
    if not names:
        return
    names.sort(key=lambda name: -counts[name])
    warn(
        f"Some inputs of {paths.listed(names)} were zero in every example "
        f"({counts[names[0]]:,} of {paths.layer_of(names[0])}), so their weights went first. "
        f"Unless they are always zero, aim for {tasks.ENOUGH_ROWS * examples:,} or more varied "
        "examples.",
        CalibrationWarning,
    )
