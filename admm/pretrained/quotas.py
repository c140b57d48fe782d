"""Layers are solved one at a time, so each needs a quota of its own, and known axes."""

from admm.budgets import kinds
from admm.budgets.kinds import NM, Keep, MACs
from admm.budgets.patterns import Patterns
from admm.budgets.plan import Quota, resolve
from admm.common.paths import Tree
from admm.graph.layers import Layers


def for_each_layer(params: Tree, keep: Keep, layers: Layers, exclude: Patterns) -> list[Quota]:
    for budget in kinds.by_pattern(keep).values():
        if isinstance(budget, MACs):
            raise ValueError(
                "Sharing out MACs among weights needs training. Use admm.prune, or admm.Structured."
            )
        if isinstance(budget, NM) and budget.axis is not None:
            raise ValueError("The input axes are read from the model; leave out NM's `axis`.")
    quotas = resolve(params, keep, layers, exclude, needs_axes=True).quotas
    return _divided(*quotas) if kinds.is_shared(keep) else quotas


def _divided(shared: Quota) -> list[Quota]:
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
