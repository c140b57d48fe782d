"""What must stay whole so that `shrink` can take out every channel that is left, and why.

`shrink` cuts each dimension once, for all values that have it. So it can remove head 3, or column 5
of every head, but not column 5 of head 3 alone. Where a dimension is a product of others, we let
only the first that is free lose indices. Heads then go and their size stays, and a grouped
convolution or a GroupNorm loses whole groups. A head or a group is one channel here.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from admm.graph import channels, operands, roles
from admm.graph.axes import SUMMED, axes_of_kind
from admm.graph.channels import FIXED, Ties
from admm.graph.dimensions import Dimensions, Masks, MaskSolver, Part, Reshape
from admm.graph.program import PRODUCTS
from admm.graph.roles import Reading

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
    attention = _find_attention(reading, dimensions, holds.masks)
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
    graph = channels.LabelGraph(dimensions, whole)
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
        self.solver = MaskSolver(dimensions.relations)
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


# Finding the dimensions that count attention heads.
#
# Attention has two products that are no layer, since both of their operands are data. With grouped
# queries, G key heads that serve R query heads each, they are:
#
#   scores = queries (batch, G, R, tokens, size) · keys (batch, G, tokens, size)     over the size
#   result = scores (batch, G, R, tokens, tokens) · values (batch, G, tokens, size)  over the tokens
#
# The batch and the tokens are fixed. Of the dimensions that are left in the scores, the first
# counts the heads: here G, with R query heads for each index. R and the sizes must stay whole.


class _Attention(NamedTuple):
    """The attention layers of a model.

    Attributes:
      heads: the dimensions that count heads, each with the query heads that one index stands for.
        That is a fraction if a batch of 4 was merged with the heads: each head then has 4 indices.
      within_heads: the dimensions that must stay whole.
    """

    heads: dict[int, float]
    within_heads: list[int]


def _find_attention(reading: Reading, dimensions: Dimensions, fixed: Masks) -> _Attention:
    """`fixed` marks the indices that can never go."""
    program = reading.program
    layer_ops = {product.op for product in reading.products}
    channel_dims = _channel_dimensions(reading, dimensions)
    heads: dict[int, float] = {}
    within_heads: list[int] = []
    for index, inputs in dimensions.operands.items():
        op = program.ops[index]
        if op.name not in PRODUCTS or index in layer_ops:
            continue
        summed = [inputs[1][axis] for axis in axes_of_kind(operands.kinds(op, 1), "input")]
        free = [dim for dim in dimensions.values[op.outputs[0]] if not fixed[dim].all()]
        within_heads += summed

        # The scores sum over channels of a layer, and the second product over tokens.
        is_scores = program.from_data.issuperset(op.inputs) and not channel_dims.isdisjoint(summed)
        is_weighted_sum = not is_scores and any(dim in heads for dim in free)
        if is_scores and free:
            head_dim, *query_dims = free
            queries = math.prod(dimensions.shape(query_dims))
            heads[head_dim] = queries / _examples_in(dimensions, fixed, head_dim)
            within_heads += query_dims
        elif is_weighted_sum:  # Of the values, whose size stays too.
            within_heads += [dim for dim in free if dim not in heads]
    return _Attention(heads, within_heads)


def _channel_dimensions(reading: Reading, dimensions: Dimensions) -> set[int]:
    """Returns the dimensions of the matrices, and those that they are cut or reshaped into."""
    found: set[int] = set()
    for path, leaf in reading.leaves.items():
        if leaf.axes:
            found.update(dimensions.of_leaf(path))
    for relation in dimensions.relations:
        if isinstance(relation, Part) and not found.isdisjoint(relation.dims):
            found.update(relation.dims)
        elif isinstance(relation, Reshape) and found.issuperset(relation.before):
            found.update(relation.after)
    return found


def _examples_in(dimensions: Dimensions, fixed: Masks, head_dim: int) -> int:
    """PyTorch merges the batch and the heads into one axis. Returns the size of that batch."""
    for relation in dimensions.relations:
        if isinstance(relation, Reshape) and relation.after == (head_dim,):
            batch_dims = [dim for dim in relation.before if fixed[dim].all()]
            return math.prod(dimensions.shape(batch_dims))
    return 1
