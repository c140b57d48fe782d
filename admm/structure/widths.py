"""The table that `shrink` prints: each layer's shape before and after, and what had to stay."""

import collections
import math
from collections.abc import Sequence

import numpy as np

from admm.common import paths
from admm.common.paths import Named
from admm.common.tables import format_table
from admm.graph import roles
from admm.graph.dimensions import INPUT, OUTPUT, Dimensions, Dims, Masks
from admm.graph.program import Program


def compare(program: Program, dimensions: Dimensions, masks: Masks, leaves: Named) -> str:
    rows = [["Layer", "Before", "After"]]
    weights, macs = np.zeros(2, int), np.zeros(2)  # Before and after.
    stayed = collections.defaultdict(list)  # The layers with zeros that could not go, by reason.
    uncounted = []
    for path, leaf in roles.read(program).leaves.items():
        slices = dimensions.leaves[path]
        after = [int(masks[dim].sum()) for dim in slices[0]]
        if len(slices) > 1:
            after[0] = len(slices)
        sizes = np.array([math.prod(leaf.shape), math.prod(after)])
        weights += sizes
        macs += leaf.uses * sizes
        if leaf.role not in ("matrix", "table", "unread") or len(leaf.shape) < 2:
            continue
        rows.append([paths.layer_of(path), _as_text(leaf.shape), _as_text(after)])
        reason = _why_zeros_stay(leaves[path], slices, dimensions, masks, leaf.role)
        if reason:
            stayed[reason].append(path)
        if leaf.uncounted:
            uncounted.append(path)
    rows.append(["Parameters", *(f"{count:,}" for count in weights)])
    rows.append(["MACs", *(f"{count:,.0f}" for count in macs)])

    notes = [f"Zeros stay in {paths.listed(names)}: {why}." for why, names in stayed.items()]
    if uncounted:
        notes.append(f"The MACs leave out {paths.listed(uncounted)}, whose use cannot be read.")
    if weights[0] == weights[1]:
        notes.append("Nothing could be removed. Prune with Structured, Heads or Channels first.")
    return "\n".join([format_table(rows, right=(1, 2), rules=(1, len(rows) - 2)), *notes])


def _as_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _why_zeros_stay(
    leaf: np.ndarray, slices: list[Dims], dimensions: Dimensions, masks: Masks, role: str
) -> str:
    """Explains a row or column of zeros that is kept, unless that is to be expected."""
    # A window may have a corner of zeros, and a table a row of them for padding.
    expected = [INPUT, OUTPUT, "conv_general_dilated"]
    if role == "table":
        expected.append("gather")
    for number, dims in enumerate(slices):
        nonzero = (leaf[number : number + 1] if len(slices) > 1 else leaf) != 0
        for axis, dim in enumerate(dims):
            reason = dimensions.fixed.get(dim)
            other_axes = tuple(place for place in range(nonzero.ndim) if place != axis)
            if reason in expected or nonzero.any(other_axes)[masks[dim]].all():
                continue
            if reason:
                return f"{reason} needs all of those channels"
            if len(slices) > 1:
                return "the layers of a stack keep one width"
            return "those channels are tied to others that are needed, as in a head or a sum"
    return ""
