"""Dividing a budget between the two passes: whole channels first, and then single weights."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from admm.budgets import kinds
from admm.budgets.kinds import Keep
from admm.budgets.patterns import Patterns
from admm.budgets.plan import resolve
from admm.calibration import outputs
from admm.calibration.calibration import calibrate
from admm.common import meshes, paths, tensors
from admm.common.paths import Named, Tree
from admm.pretrained import elimination, groupwise, layerwise, quotas, sparse_solver
from admm.pretrained import memo as memos
from admm.pretrained.report import Reporter, print_report
from admm.pretrained.settings import Chooser, Settings, Solver


def prune_with(
    apply: Callable[..., Any],
    params: Tree,
    batches: Iterable[Any],
    keep: Keep,
    *,
    solver: Solver = sparse_solver.solve,
    choose: Chooser | None = None,
    dense_targets: bool = True,
    exclude: Patterns = (),
    damping: float | None = None,
    report: Reporter | None = print_report,
    weighted: bool = True,
    held_out: Iterable[Any] | None = None,
    done: Mapping[str, Any] | None = None,
    memo: memos.Memo | None = None,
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
      done: by path, the leaves whose single weights an earlier call has pruned. `params` are still
        the dense ones.
      memo: a dict, at first empty, in which a budget of whole channels keeps what it measures of
        the dense model, as NumPy arrays by name. A call with the same `apply`, `params` and
        `batches`, and a budget of another size, reads it and skips that work.
    """
    params = tensors.as_arrays(params)
    settings = Settings(
        solver=solver,
        choose=choose or elimination.choose,
        dense_targets=dense_targets,
        weighted=weighted,
        damping=damping,
        use_held_out_rows=held_out is None,
        report=report,
        memo=memo,
    )
    channel_budget, weight_budget = _divided(keep)
    calibration = calibrate(apply, params, batches, held_out)
    if memo is not None:
        memos.bind(memo, calibration)

    # Any mistake in the budget must show before the long work.
    layers = calibration.layers
    if channel_budget is not None:
        plan = resolve(params, channel_budget, layers, exclude, needs_axes=True)
    if weight_budget is not None:
        weight_quotas = quotas.for_each_layer(params, weight_budget, layers, exclude)
    if channel_budget is not None and weight_budget is not None:
        resolve(params, keep, layers, exclude)  # It refuses a layer that has both.

    changed: Named = {}
    with meshes.automatic_axes():
        # Whole channels go first, so that no other budget is spent on them.
        if channel_budget is not None:
            changed |= groupwise.prune(calibration, plan, settings)
        if weight_budget is not None:
            narrow = calibration._replace(leaves=calibration.leaves | changed)
            changed |= layerwise.prune(narrow, weight_quotas, settings, done or {})
        outputs.check_finite(calibration, calibration.leaves | changed)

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
