"""Resolves a budget into a plan: which layers are pruned, and to how many groups of weights.

`{"fc*": 0.1}` gives a quota to each of fc1 and fc2, for a tenth of its own weights. `0.1` gives one
quota that both share. A plan needs only shapes, so it is made anew wherever it is used.
"""

import functools
import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from jax import Array

from admm.budgets import channels, groups, kinds, mac_limits, naming, pools
from admm.budgets.groups import Grouping, Layer
from admm.budgets.kinds import NM, Budget, Channels, Heads, Keep, MACs, Shared, Structured
from admm.budgets.naming import Patterns, PerLayer
from admm.budgets.pools import ChannelPool, Pools, Sharing
from admm.common import paths
from admm.common.paths import Named, Tree
from admm.graph import roles
from admm.graph.layers import Layers, slice_names
from admm.graph.removable import Removable, find_removable
from admm.interop import flax
from admm.masking import Onto


class Quota(NamedTuple):
    """Layers whose groups compete, and the count of those that are kept."""

    groupings: tuple[Grouping, ...]
    kept: Any  # A whole number, which may be traced.
    budget: Budget | Shared  # As the user gave it.
    whole_channels: bool = False  # If so, the plan's `pools` carry it out.
    costs: tuple[int, ...] = ()  # If set, `kept` counts MACs, and each weight takes this many.
    fixed: int = 0  # The MACs of other layers, which `kept` includes.
    step: int = 1  # `kept` must be a multiple of it, as with heads that go in groups.
    unzeroed: int = 0  # The dense MACs of layers that get no zeros, and yet shrink with the pools.

    @property
    def layer(self) -> Layer:
        """The only layer of a quota that is not shared."""
        [grouping] = self.groupings
        return grouping.layer

    @property
    def keeps_all(self) -> bool:
        return not kinds.is_traced(self.kept) and self.kept == self.total

    @property
    def total(self) -> int:
        """What `kept` would be if nothing were pruned."""
        costs = self.costs or [1] * len(self.groupings)
        by_layer = zip(self.groupings, costs, strict=True)
        pruned = sum(grouping.rivals * cost for grouping, cost in by_layer)
        return self.fixed + self.unzeroed + pruned


class Plan(NamedTuple):
    """A budget as counts, with the leaves that it constrains."""

    leaves: Named
    quotas: list[Quota]
    pools: Pools = Pools()
    sharing: Sharing | None = None  # If set, the only quota decides what each pool keeps.
    excluded: frozenset[str] = frozenset()  # The leaves that the user excluded.
    sets: Mapping[Layer, Onto] = {}  # The layers that have a projection in place of a quota.
    counts: Array | None = None  # If set, these traced counts replace those of quotas and pools.

    @property
    def weighs_costs(self) -> bool:
        """Tells whether single weights of different costs compete."""
        return any(quota.costs and not quota.whole_channels for quota in self.quotas)

    @property
    def layers(self) -> list[Layer]:
        return [grouping.layer for quota in self.quotas for grouping in quota.groupings]

    @property
    def companions(self) -> set[str]:
        """The leaves that have no budget of their own, and only lose parts of channels."""
        return set(self.leaves) - {layer.path for layer in (*self.layers, *self.sets)}

    def per_leaf(self, name: str, setting: PerLayer) -> Named:
        """Gives each leaf its value of a setting such as ρ. Companions need no pattern."""
        return naming.per_leaf(name, setting, self.leaves, optional=self.companions)


class _Model:
    """A tree of weights, with its trace if there is one.

    Attributes:
      leaves: by path.
      trace: what the user gave as `layers=`.
      traced: what the trace says of each leaf. It is empty without one.
      layers: every leaf by name, with stacks taken apart.
      matrices: the names that a pattern can match.
      excluded: the names that `exclude` matches.
      needs_axes: whether every pruned layer must have traced axes, whatever its budget.
    """

    def __init__(
        self, params: Tree, trace: Layers | None, exclude: Patterns, needs_axes: bool
    ) -> None:
        self.leaves = paths.named(params)
        self.trace = trace
        self.traced = trace.of(self.leaves) if trace else {}
        self.layers: dict[str, Layer] = {}
        for path in self.leaves:
            axes = self.traced[path].axes if path in self.traced else None
            names = slice_names(path, axes)
            for number, name in enumerate(names):
                self.layers[name] = Layer(name, path, axes if len(names) > 1 else None, number)
        prunable = set(matrix_paths(self.leaves, trace))
        self.matrices = [name for name, layer in self.layers.items() if layer.path in prunable]
        self.excluded = naming.excluded(exclude, list(self.layers), self.matrices)
        self.needs_axes = needs_axes

    @functools.cached_property
    def excluded_leaves(self) -> frozenset[str]:
        """The paths of the leaves of which every layer is excluded."""
        allowed = {layer.path for name, layer in self.layers.items() if name not in self.excluded}
        return frozenset(self.leaves) - allowed

    @functools.cached_property
    def removable(self) -> Removable:
        """The channels and heads that can go whole, and touch no excluded layer."""
        assert self.trace
        if not self.excluded:
            return self.trace.removable
        excluded = [layer for name, layer in self.layers.items() if name in self.excluded]
        slices = [(self.trace.traced_path(layer.path), layer.slice) for layer in excluded]
        return find_removable(self.trace.reading, self.trace.dimensions, slices)

    @property
    def unread(self) -> list[str]:
        """The paths of the leaves that may be matrices, but whose use the trace cannot read."""
        found = []
        for path, leaf in self.traced.items():
            if leaf.role == "unread" and len(leaf.shape) > 1:
                found.append(path)
        return found

    def trace_for(self, budget: Heads | MACs | Structured) -> Layers:
        """Returns the trace, without which this budget is refused."""
        if not self.trace:
            name = "A budget in MACs" if isinstance(budget, MACs) else type(budget).__name__
            raise ValueError(f"{name} needs layers=admm.trace(apply, params, example).")
        return self.trace

    def candidates(self, budget: Budget | Shared) -> list[str]:
        """Returns the names that a pattern can match for this budget.

        If the budget needs axes, they include the unread leaves. It then refuses those by name,
        and does not pass them over in silence.
        """
        if self.needs_axes or kinds.needs_axes(budget):
            return self.matrices + self.unread
        return self.matrices

    def layer(self, name: str, budget: Budget | Shared) -> Layer:
        """Returns the layer, with its axes if they are needed and there is a trace."""
        layer = self.layers[name]
        axis_is_given = isinstance(budget, NM) and budget.axis is not None
        if axis_is_given and layer.axes:
            raise ValueError(f"{layer.path} is a stack with known axes; leave out `axis`.")
        needed = self.needs_axes or (kinds.needs_axes(budget) and not axis_is_given)
        if needed and layer.path in self.traced:
            return layer._replace(axes=self.traced[layer.path].required_axes(name))
        return layer


def matrix_paths(leaves: Named, layers: Layers | None) -> list[str]:
    """Returns the paths of the weight matrices and kernels: the leaves that are prunable."""
    if layers:
        return [path for path, leaf in layers.of(leaves).items() if leaf.role == "matrix"]
    return [path for path, leaf in leaves.items() if naming.is_matrix(path, leaf)]


def resolve(
    params: Tree,
    keep: Keep,
    layers: Layers | None = None,
    exclude: Patterns = (),
    needs_axes: bool = False,
) -> Plan:
    """Checks `keep` against the shapes of `params`, and turns it into counts.

    With `needs_axes`, every pruned layer gets its traced axes, or is refused for lack of them.
    """
    model = _Model(params, layers, exclude, needs_axes)
    if isinstance(keep, Structured):
        return _structured_plan(model, keep)
    sets: dict[Layer, Onto] = {}
    if kinds.is_shared(keep):
        quotas = [_shared_quota(model, keep)]
    else:
        quotas, sets = _layer_budgets(model, keep)
    if layers:
        found = _pools(model, layers, quotas)
        _warn_of_normalised(_normalised_layers(layers, quotas))
    else:
        found = Pools()
        _warn_of_guesses(model, keep, quotas)

    pruned = set(found.members)
    for quota in quotas:
        pruned.update(grouping.layer.path for grouping in quota.groupings)
    in_sets = {layer.path for layer in sets}
    if both := sorted(pruned & in_sets):
        raise ValueError(f"{paths.listed(both)} cannot have both an Onto and another budget.")
    pruned |= in_sets
    leaves = {path: leaf for path, leaf in model.leaves.items() if path in pruned}
    return Plan(leaves, quotas, found, excluded=model.excluded_leaves, sets=sets)


def _normalised_layers(layers: Layers, quotas: list[Quota]) -> list[str]:
    """Names the weight-normalised layers in which single weights or blocks could empty a row."""
    normalised = roles.normalised(layers.reading)
    names = []
    for quota in quotas:
        if quota.whole_channels or isinstance(quota.budget, NM) or quota.keeps_all:
            continue
        for grouping in quota.groupings:
            if layers.traced_path(grouping.layer.path) in normalised:
                names.append(grouping.layer.name)
    return names


def _warn_of_guesses(model: _Model, keep: Keep, quotas: list[Quota]) -> None:
    keys = set(map(str, kinds.by_pattern(keep)))
    guessed = []  # A layer that the user named by its full path is no guess.
    for quota in quotas:
        for grouping in quota.groupings:
            name = grouping.layer.name
            if keys.isdisjoint((name, name.removeprefix(flax.PARAMS))):
                guessed.append(name)
    naming.warn_of_unknown_names(guessed)
    if not kinds.is_shared(keep):
        naming.warn_of_doubts({quota.layer.name: quota.budget for quota in quotas}, model.leaves)


def _structured_plan(model: _Model, budget: Structured) -> Plan:
    layers = model.trace_for(budget)
    if not kinds.is_whole_number(budget.multiple_of) or budget.multiple_of < 1:
        raise ValueError(
            f"multiple_of must be a positive whole number, not {budget.multiple_of!r}."
        )
    uncounted = [path for path in model.unread if model.traced[path].uncounted]
    _warn_of_uncounted([path for path in uncounted if path not in model.excluded], "MACs")

    # The MACs of one weight of each layer, by its path in the trace.
    costs = {}
    for path, leaf in model.traced.items():
        if leaf.uses:
            costs[layers.traced_path(path)] = math.ceil(leaf.uses)
    placed = pools.find_pools(model.removable, costs)
    shrinking = {place.path for pool in placed for place in pool.places}
    shrinking_costs = {path: cost for path, cost in costs.items() if path in shrinking}
    sharing = pools.find_sharing(model.removable, placed, shrinking_costs, budget.multiple_of)
    whole_pools = [ChannelPool(pool.channels, kept=len(pool.channels)) for pool in placed]
    found = pools.collect(layers, {model.removable.ties: whole_pools}, model.traced, excluded=())

    quota = _structured_quota(model, budget, shrinking, found)
    mac_limits.check_reachable(sharing, quota.fixed, quota.kept, quota.total, model.removable)
    leaves = {path: leaf for path, leaf in model.leaves.items() if path in found.members}
    return Plan(leaves, [quota], found, sharing, model.excluded_leaves)


def _structured_quota(
    model: _Model, budget: Structured, shrinking: set[str], found: Pools
) -> Quota:
    """Counts the MACs of all layers. `shrinking` has the traced paths of those that can shrink."""
    layers = model.trace_for(budget)
    groupings, costs = [], []
    fixed = unzeroed = 0
    for layer in model.layers.values():
        leaf = model.traced.get(layer.path)
        if leaf is None or not leaf.uses:
            continue
        shape, cost = layer.shape(model.leaves), math.ceil(leaf.uses)
        if leaf.role == "unread":  # It may bear the cost of a product that is larger than itself.
            fixed += round(leaf.uses * math.prod(shape))
        elif layers.traced_path(layer.path) not in shrinking:
            fixed += cost * math.prod(shape)
        elif layer.path not in found.members:
            unzeroed += cost * math.prod(shape)
        else:
            groupings.append(Grouping(layer, shape))
            costs.append(cost)
    quota = Quota(
        tuple(groupings),
        kept=0,  # It is set below, since it needs `quota.total`.
        budget=budget,
        whole_channels=True,
        costs=tuple(costs),
        fixed=fixed,
        unzeroed=unzeroed,
    )
    return quota._replace(kept=kinds.count_of(budget.keep, quota.total, "the model", "MACs"))


def _pools(model: _Model, layers: Layers, quotas: list[Quota]) -> Pools:
    """Pools the channels and the heads that have budgets of their own."""
    channel_counts, head_counts = {}, {}
    for quota in quotas:
        if isinstance(quota.budget, Channels):
            channel_counts[quota.layer] = quota.kept
        elif isinstance(quota.budget, Heads):
            head_counts[quota.layer] = quota.kept
    pools_by_ties = {}
    if channel_counts:
        pools_by_ties[layers.ties] = channels.pools_of_channels(
            layers, channel_counts, model.excluded_leaves
        )
        channels.warn_of_uneven_heads(layers, channel_counts)
    if head_counts:
        pools_by_ties[model.removable.ties] = channels.pools_of_heads(
            layers, model.removable, head_counts
        )
    return pools.collect(layers, pools_by_ties, model.traced, model.excluded_leaves)


def _shared_quota(model: _Model, keep: Shared) -> Quota:
    names = [name for name in model.candidates(keep) if name not in model.excluded]
    layers = [model.layer(name, keep) for name in names]
    if not layers:
        raise ValueError("No leaf is prunable; give full paths as the keys of `keep`.")
    groupings = tuple(Grouping(layer, layer.shape(model.leaves)) for layer in layers)
    if isinstance(keep, MACs):
        model.trace_for(keep)
        costs = tuple(max(math.ceil(model.traced[layer.path].uses), 1) for layer in layers)
    else:
        costs = ()
    amount, things = (keep.keep, "MACs") if isinstance(keep, MACs) else (keep, "weights")
    quota = Quota(groupings, 0, keep, costs=costs)
    quota = quota._replace(kept=kinds.count_of(amount, quota.total, "all prunable leaves", things))
    if not quota.keeps_all:
        unread = [path for path in model.unread if path not in model.excluded]
        _warn_of_uncounted(unread, things)
    return quota


def _layer_budgets(model: _Model, keep: Keep) -> tuple[list[Quota], dict[Layer, Onto]]:
    """Returns a quota or a set for each layer that a pattern matches, in the order of the tree."""
    found: dict[str, Quota | Onto] = {}
    first_pattern: dict[str, str] = {}
    for pattern, budget in kinds.by_pattern(keep).items():
        names = naming.select(str(pattern), model.layers, model.candidates(budget))
        if isinstance(budget, Heads):
            candidates = [model.layers[name] for name in names]
            names = channels.attending(model.trace_for(budget), model.removable, candidates)
        for name in names:
            if name in model.excluded:
                continue
            wanted = _layer_quota(model, model.layer(name, budget), budget)
            first_pattern.setdefault(name, pattern)
            if not _agree(found.setdefault(name, wanted), wanted):
                raise ValueError(
                    f"The patterns {first_pattern[name]!r} and {pattern!r} disagree on {name}."
                )
    if not found:
        raise ValueError("`keep` is empty or wholly excluded, so nothing would be pruned.")
    quotas, sets = [], {}
    for name, layer in model.layers.items():
        limit = found.get(name)
        if isinstance(limit, Onto):
            sets[layer] = limit
        elif limit is not None:
            quotas.append(limit)
    return quotas, sets


def _agree(first: Quota | Onto, second: Quota | Onto) -> bool:
    if isinstance(first, Quota) and isinstance(second, Quota):
        if kinds.is_traced(first.kept) or kinds.is_traced(second.kept):
            return first.budget is second.budget
        return (first.groupings, first.kept) == (second.groupings, second.kept)
    return first == second


def _layer_quota(model: _Model, layer: Layer, budget: Budget) -> Quota | Onto:
    if isinstance(budget, MACs | Structured):
        raise ValueError(f"{budget} is shared by all layers; give it alone, not for a pattern.")
    if not paths.is_floating(model.leaves[layer.path]):
        raise ValueError(f"{layer.name} is not a floating-point array, so it cannot be pruned.")
    if isinstance(budget, Onto):
        if model.needs_axes:
            raise ValueError("Onto is for training, as with admm.prune, and for admm.project.")
        return budget
    if isinstance(budget, Heads):
        count, step = channels.count_heads(model.trace_for(budget), model.removable, layer)
        kept = channels.heads_kept(budget, count, step, layer)
        return Quota((Grouping(layer, (count,)),), kept, budget, whole_channels=True, step=step)
    grouping, kept = groups.divide(layer, layer.shape(model.leaves), budget)
    whole_channels = layer.path in model.traced and isinstance(budget, Channels)
    return Quota((grouping,), kept, budget, whole_channels)


def _warn_of_normalised(names: Collection[str]) -> None:
    if names:
        warnings.warn(
            f"The model divides {paths.listed(names)} by the norms of its rows, so a row that "
            "loses all of its weights gives NaN. Check the pruned model's outputs, or use "
            "`exclude`, NM or Structured.",
            stacklevel=2,
        )


def _warn_of_uncounted(names: Collection[str], things: str) -> None:
    """Warns that a budget in these `things` is not true of the whole model."""
    if names:
        warnings.warn(
            f"The budget does not count the {things} of {paths.listed(names)}, because the trace "
            "cannot read how the model uses them. They stay dense, so the whole model keeps more "
            "than the budget says. Printing admm.trace(...) shows why, and `exclude` ends this "
            "warning.",
            stacklevel=2,
        )
