"""What must stay whole so that `shrink` can take out every channel that is left, and why.

`shrink` cuts each dimension once, for all values that have it. So it can remove head 3, or column 5
of every head, but not column 5 of head 3 alone. Where a dimension is a product of others, we let
only the first that is free lose indices. Heads then go and their size stays, and a grouped
convolution or a GroupNorm loses whole groups. A head or a group is one channel here.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from admm.graph import channels, roles
from admm.graph.attention import find_attention
from admm.graph.axes import SUMMED
from admm.graph.channels import FIXED, Ties
from admm.graph.dimensions import Dimensions, Reshape
from admm.graph.roles import Reading
from admm.graph.solver import Solver

Slice = tuple[str, int]  # A leaf's path, with a slice of its stack.


class Removable(NamedTuple):
    ties: Ties
    heads: np.ndarray  # For each channel: the query heads that it holds, or 0.
    reasons: dict[int, str]  # For each dimension that must keep some indices: what holds them.

    def slices(self, path: str) -> list[list[np.ndarray]]:
        """Returns, for each slice of a leaf's stack and each axis, the channel of each index."""
        return [list(map(self.ties.along, dims)) for dims in self.ties.dimensions.leaves[path]]

    def holding(self, path: str) -> list[str]:
        """Returns what holds those channels of a layer that cannot go."""
        dimensions, leaf = self.ties.dimensions, self.ties.reading.leaves[path]
        window = leaf.axes_with("window")
        found = []
        for dims in dimensions.leaves[path]:
            for axis, dim in enumerate(dims):
                if dim in self.reasons and dimensions.sizes[dim] > 1 and axis not in window:
                    found.append(self.reasons[dim])
        return list(dict.fromkeys(found))


def find_removable(
    reading: Reading, dimensions: Dimensions, excluded: Iterable[Slice] = ()
) -> Removable:
    """Finds the channels and heads that can go whole, if the `excluded` layers must not change."""
    holds = _Holds(dimensions)
    attention = find_attention(reading, dimensions, holds.masks)
    holds.add("the size of an attention head", attention.within_heads)
    normalised = roles.normalised(reading)
    for path, leaf in reading.leaves.items():
        if leaf.role == "unread":  # Zeros in it need not remove anything.
            reason = f"a weight that cannot be read (it goes through {leaf.obstacle})"
            holds.add(reason, dimensions.of_leaf(path), first=True)
        elif path in normalised:  # It gets no zeros, so it cannot stop reading a channel.
            for dims in dimensions.leaves[path]:
                inputs = [dims[axis] for axis in leaf.axes_with(*SUMMED)]
                holds.add("weight normalisation", inputs, first=True)
    holds.add("a leaf that the outputs do not need", dimensions.unused(reading.program))
    holds.add("`exclude`", _dimensions_of(excluded, reading, dimensions))
    for relation in dimensions.relations:
        if isinstance(relation, Reshape):
            for run in (relation.before, relation.after):
                free = [dim for dim in run if not holds.masks[dim].all()]
                holds.add("a reshape", free[1:])

    whole = {dim for dim, mask in enumerate(holds.masks) if mask.all()}
    graph = channels.Graph(dimensions, whole)
    for dim, held in enumerate(holds.masks):
        if dim not in whole:
            graph.label((dim,), np.where(held, FIXED, graph.new_labels(held.shape)))
    graph.spread()
    changing = reading.leaves.keys() - roles.statistics(reading) - normalised
    ties = graph.components(reading, changing, outputs={})
    return Removable(ties, _query_heads(ties, attention.heads), holds.reasons)


class _Holds:
    """The indices that must stay, and the reason for each dimension. It starts with the fixed."""

    def __init__(self, dimensions: Dimensions) -> None:
        self.solver = Solver(dimensions.relations)
        self.masks = [np.full(size, size == 1) for size in dimensions.sizes]
        self.reasons = dict(dimensions.fixed)
        for dim, unread in dimensions.unread.items():
            self.masks[dim] |= unread
        for dim in (*dimensions.unread, *self.solver.settle(self.masks)):
            self.reasons.setdefault(dim, "slice")
        for reason in dict.fromkeys(dimensions.fixed.values()):
            self.add(reason, [dim for dim, why in dimensions.fixed.items() if why == reason])

    def add(self, reason: str, dims: list[int], first: bool = False) -> None:
        """Holds these dimensions whole, and all that must stay with them.

        With `first`, this reason replaces any that they had.
        """
        if first:
            self.reasons |= dict.fromkeys(dims, reason)
        newly_held = [dim for dim in dims if not self.masks[dim].all()]
        for dim in newly_held:
            self.masks[dim] = np.ones_like(self.masks[dim])
        for dim in (*newly_held, *self.solver.settle(self.masks, newly_held)):
            self.reasons.setdefault(dim, reason)


def _dimensions_of(layers: Iterable[Slice], reading: Reading, dimensions: Dimensions) -> list[int]:
    found: list[int] = []
    for path, number in layers:
        if path not in reading.leaves:
            continue
        axes, slices = reading.leaves[path].axes, dimensions.leaves[path]
        if axes and axes.size("stack") == len(slices):
            found += slices[number]
        else:
            found += dimensions.of_leaf(path)
    return found


def _query_heads(ties: Ties, head_dims: dict[int, float]) -> np.ndarray:
    """Counts the query heads in each channel."""
    query_heads = np.zeros(ties.total, int)
    for dim, heads_per_index in head_dims.items():
        indices = np.bincount(ties.along(dim), minlength=ties.total)
        query_heads = np.maximum(query_heads, np.round(indices * heads_per_index).astype(int))
    query_heads[FIXED] = 0
    return query_heads
