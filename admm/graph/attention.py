"""Finds the dimensions that count attention heads.

Attention has two products that are no layer, since both of their operands are data. With grouped
queries, G key heads that serve R query heads each, they are:

  scores = queries (batch, G, R, tokens, size) · keys (batch, G, tokens, size)     over the size
  result = scores (batch, G, R, tokens, tokens) · values (batch, G, tokens, size)  over the tokens

The batch and the tokens are fixed. Of the dimensions that are left in the scores, the first counts
the heads: here G, with R query heads for each index. R and the sizes must then stay whole.
"""

import math
from typing import NamedTuple

from admm.graph import operands
from admm.graph.axes import axes_of_kind
from admm.graph.dimensions import Dimensions, Masks, Part, Reshape
from admm.graph.program import PRODUCTS
from admm.graph.roles import Reading


class Attention(NamedTuple):
    """The attention layers of a model.

    Attributes:
      heads: the dimensions that count heads, each with the query heads that one index stands for.
        That is a fraction if a batch of 4 was merged with the heads: each head then has 4 indices.
      within_heads: the dimensions that must stay whole.
    """

    heads: dict[int, float]
    within_heads: list[int]


def find_attention(reading: Reading, dimensions: Dimensions, fixed: Masks) -> Attention:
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
    return Attention(heads, within_heads)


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
