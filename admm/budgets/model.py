"""What a budget is resolved against: a tree's layers by name, and what is known of them."""

import functools

from admm.budgets import guessing, kinds, patterns
from admm.budgets.groups import Layer
from admm.budgets.kinds import NM, Budget, Heads, MACs, Shared, Structured
from admm.budgets.patterns import Patterns
from admm.common import paths
from admm.common.paths import Named, Tree
from admm.graph.layers import Layers, slice_names
from admm.graph.removable import Removable, find_removable


class Model:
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
        self.excluded = patterns.excluded(exclude, list(self.layers), self.matrices)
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
    return [path for path, leaf in leaves.items() if guessing.is_matrix(path, leaf)]
