"""The indices of each dimension that must stay, because the outputs depend on them.

It starts from the fixed dimensions, such as the outputs, and works backward. A kept output of a
layer keeps each input for which it has a weight, and a kept column of a head keeps that head. It
ends when no rule keeps anything more.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from admm.graph.dimensions import Dimensions, Masks
from admm.graph.solver import Solver, Terms


def needed(
    dimensions: Dimensions, sums: Sequence[Terms], whole: Iterable[int], multiples: dict[int, int]
) -> Masks:
    """Returns the least that can stay.

    Args:
      sums: the terms of each product.
      whole: more dimensions that keep all of their indices.
      multiples: for some dimensions, a number that must divide how many they keep.
    """
    masks = dimensions.fixed_masks(whole)
    all_rules = Solver([*dimensions.relations, *sums])
    relations = Solver(dimensions.relations)
    all_rules.settle(masks)
    while lacking := _lacking(dimensions, masks, multiples):
        for dim, count in lacking.items():
            _fill(masks, dim, count, relations)
        all_rules.settle(masks)  # The idle indices may need inputs in their turn.
    return masks


def _lacking(dimensions: Dimensions, masks: Masks, multiples: dict[int, int]) -> dict[int, int]:
    """Returns the dimensions that must keep idle indices too, with how many indices in all."""
    counts = [int(mask.sum()) for mask in masks]
    wanted = [min(1, size) for size in dimensions.sizes]  # Runtimes do not like empty arrays.
    for slices in dimensions.leaves.values():
        for dims in zip(*slices, strict=True):  # The slices of a stack are one array.
            widest = max(counts[dim] for dim in dims)
            for dim in dims:
                wanted[dim] = max(wanted[dim], widest)
    for dim, multiple in multiples.items():
        if counts[dim] > 2 * multiple:
            rounded_up = multiple * math.ceil(counts[dim] / multiple)
            wanted[dim] = max(wanted[dim], min(rounded_up, dimensions.sizes[dim]))
    return {dim: count for dim, count in enumerate(wanted) if count > counts[dim]}


def _fill(masks: Masks, dim: int, count: int, relations: Solver) -> None:
    """Keeps the first idle indices of a dimension, until it has at least `count`."""
    while masks[dim].sum() < count:
        # One index may bring others along, as a column brings its head.
        at_once = 1 if dim in relations.readers else count - masks[dim].sum()
        idle = np.flatnonzero(~masks[dim])
        masks[dim][idle[:at_once]] = True
        relations.settle(masks, [dim])
