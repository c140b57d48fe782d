"""`shrink`: from a model with dead channels and heads to one that does not have them.

`constants` goes forward through the program, and finds the terms of each product that matter.
`_needed` goes backward, and finds the indices that those need. The leaves are cut down to them,
and `resizing` runs the model's own operations on the narrower arrays.
"""

import collections
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from admm.common import meshes, paths, tensors
from admm.common.paths import Named, Tree, is_array
from admm.common.tables import format_table
from admm.graph import labels, roles
from admm.graph.axes import SUMMED, axes_of_kind
from admm.graph.dimensions import (
    INPUT,
    OUTPUT,
    Dimensions,
    Dims,
    Masks,
    MaskSolver,
    Reshape,
    Terms,
    box,
)
from admm.graph.flatten import flatten
from admm.graph.linking import find_dimensions
from admm.graph.program import Program
from admm.structure import constants
from admm.structure.constants import Sum
from admm.structure.resizing import Kept, NarrowApply, index_of


def _print(table: str) -> None:
    print(table, file=sys.stderr, flush=True)


def shrink(
    apply: Callable[..., Any],
    params: Tree,
    *example_inputs: Tree,
    report: Callable[[str], object] | None = _print,
) -> tuple[NarrowApply, Tree]:
    """Removes the channels and heads that cannot affect the outputs, and keeps the function.

    A channel goes if no layer reads it, or if it is zero for all inputs. One that is another
    constant goes if the bias of the layer that reads it can take over.

    Args:
      apply: any pure function, called as `apply(params, *inputs)`.
      params: any pytree of pruned weights, outside `jit`.
      *example_inputs: the other arguments of `apply`. Only their shapes and dtypes count.
      report: called with a table of each layer's shape before and after, which also names what
        had to stay whole. By default it is printed to stderr.

    Returns:
      A function like `apply`, for inputs of any size that `apply` takes, and the same tree with
      smaller leaves, for that function. The function's attribute `kept` says which indices stayed.
      It has a NumPy index for the path of each leaf that got smaller, with an array for each axis,
      so that `leaf[kept[path]]` has the entries that are left.

    Example:
      >>> params = {"a": jnp.ones((2, 3)), "b": jnp.array([[1.0], [0.0], [2.0]])}
      >>> apply = lambda p, x: jax.nn.relu(x @ p["a"]) @ p["b"]
      >>> small_apply, small = admm.shrink(apply, params, jnp.ones((1, 2)), report=None)
      >>> small["a"].shape, small_apply(small, jnp.ones((2, 2))).tolist()
      ((2, 2), [[6.0], [6.0]])
      >>> rows, columns = small_apply.kept["a"]
      >>> columns.ravel().tolist()
      [0, 2]
    """
    shrunk = analyze(apply, params, example_inputs)
    if report:
        report(shrunk.table)
    return narrowed(apply, shrunk.kept), shrunk.params


class Shrunk(NamedTuple):
    kept: Kept
    params: Tree
    table: str


def analyze(
    apply: Callable[..., Any],
    params: Tree,
    inputs: tuple[Tree, ...],
    fixed_shapes: bool = False,
    channel_multiple: int = 1,
) -> Shrunk:
    """Does the work of `shrink`.

    Args:
      fixed_shapes: whether only the size of the batch will change. More constants are known then.
      channel_multiple: if above 1, convolutions keep a multiple of this many channels, and whole
        feature groups, as a runtime's fast path needs.
    """
    params, inputs = map(tensors.as_arrays, (params, inputs))
    leaves = _on_host(params)
    for path, leaf in leaves.items():
        if paths.is_floating(leaf) and not np.isfinite(leaf).all():
            raise ValueError(f"{path} holds NaN or infinite values.")
    program = flatten(apply, params, inputs, runnable=True, loops=True)
    dimensions = find_dimensions(program)
    sums = constants.find_sums(program, dimensions, leaves, fold=True, fixed_shapes=fixed_shapes)
    whole, multiples = _for_runtime(program, dimensions, channel_multiple)
    whole += dimensions.unused(program)
    masks = _needed(dimensions, [found.terms for found in sums], whole, multiples)
    kept = _by_leaf(dimensions, masks)
    new_biases = _fold(sums, masks, leaves)

    def smaller(path: str, old: Any) -> Any:
        leaf = new_biases[path] if path in new_biases else leaves[path]
        if path in kept:
            leaf = leaf[index_of(kept[path])]
        return meshes.placed_like(leaf, old)

    small = paths.map_at({*kept, *new_biases}, smaller, params)
    return Shrunk(kept, small, _table_of_widths(program, dimensions, masks, leaves))


def kept_if_nonzero(apply: Callable[..., Any], masks: Tree, *example_inputs: Tree) -> Kept:
    """Returns what `shrink` would keep, whatever the weights that `masks` marks become.

    All other weights are taken to be zero.
    """
    # To `constants`, NaN is a value that is not known.
    params = jax.tree.map(lambda mask: np.where(mask, np.float32(np.nan), np.float32(0)), masks)
    leaves = paths.named(params)
    program = flatten(apply, params, example_inputs, runnable=True, loops=True)
    dimensions = find_dimensions(program)
    sums = constants.find_sums(program, dimensions, leaves, fold=False, fixed_shapes=False)
    terms = [found.terms for found in sums]
    return _by_leaf(dimensions, _needed(dimensions, terms, dimensions.unused(program), {}))


def narrowed(apply: Callable[..., Any], kept: Kept, fixed_outputs: bool = True) -> NarrowApply:
    """Returns `apply` for leaves that have only the indices `kept`.

    Unless the outputs are fixed they may get narrower too, as BatchNorm's new statistics do.
    """
    return NarrowApply(apply, kept, fixed_outputs)


def _on_host(params: Tree) -> Named:
    leaves = {path: leaf for path, leaf in paths.named(params).items() if is_array(leaf)}
    if any(isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct) for leaf in leaves.values()):
        raise ValueError(
            "`shrink` looks for zeros, so it needs the weights' values, outside `jit`."
        )
    return {path: leaf if paths.is_key(leaf) else np.asarray(leaf) for path, leaf in leaves.items()}


def _for_runtime(
    program: Program, dimensions: Dimensions, multiple: int
) -> tuple[list[int], dict[int, int]]:
    """Returns the dimensions that stay whole, and those that keep a multiple."""
    if multiple <= 1:
        return [], {}
    multiples = {}
    for index, inputs in dimensions.operands.items():
        op = program.ops[index]
        if op.name == "conv_general_dilated":
            images, kernel = inputs
            image_axes, kernel_axes, _ = op.params["dimension_numbers"]
            multiples[images[image_axes[1]]] = multiple  # The channels that it reads.
            if index in dimensions.feature_groups:
                multiples[kernel[kernel_axes[0]]] = multiple  # Those that it writes.

    # The channels of a grouped convolution are (groups, channels of a group).
    whole: list[int] = []
    groups = set(dimensions.feature_groups.values())
    for relation in dimensions.relations:
        if isinstance(relation, Reshape) and relation.after[0] in groups:
            whole += relation.after[1:2]
    return whole, multiples


def _needed(
    dimensions: Dimensions, sums: Sequence[Terms], whole: Iterable[int], multiples: dict[int, int]
) -> Masks:
    """Returns the least that can stay: the indices of each dimension that the outputs depend on.

    It starts from the fixed dimensions, such as the outputs, and works backward. A kept output of a
    layer keeps each input for which it has a weight, and a kept column of a head keeps that head.
    It ends when no rule keeps anything more.

    Args:
      sums: the terms of each product.
      whole: more dimensions that keep all of their indices.
      multiples: for some dimensions, a number that must divide how many they keep.
    """
    masks = dimensions.fixed_masks(whole)
    all_rules = MaskSolver([*dimensions.relations, *sums])
    relations = MaskSolver(dimensions.relations)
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


def _fill(masks: Masks, dim: int, count: int, relations: MaskSolver) -> None:
    """Keeps the first idle indices of a dimension, until it has at least `count`."""
    while masks[dim].sum() < count:
        # One index may bring others along, as a column brings its head.
        at_once = 1 if dim in relations.readers else count - masks[dim].sum()
        idle = np.flatnonzero(~masks[dim])
        masks[dim][idle[:at_once]] = True
        relations.settle(masks, [dim])


def _by_leaf(dimensions: Dimensions, masks: Masks) -> Kept:
    kept = {}
    for path, slices in dimensions.leaves.items():
        leaf_masks = []
        for dims in zip(*slices, strict=True):  # One axis, in each slice.
            leaf_masks.append(np.stack([masks[dim] for dim in dims]))
        if len(slices) > 1:  # A stack keeps all of its slices.
            leaf_masks[0] = np.ones((1, len(slices)), bool)
        if not all(mask.all() for mask in leaf_masks):
            kept[path] = leaf_masks
    return kept


def _fold(sums: list[Sum], masks: Masks, leaves: Named) -> Named:
    """Returns the biases that take over the constant terms which are dropped."""
    new_biases: Named = {}
    for terms, constant, bias, sources in sums:
        if bias is None or constant is None:
            continue
        dropped = ~box([masks[dim] for dim in terms.dims])
        summed_axes = axes_of_kind(terms.kinds, *SUMMED)
        shifts = constant.sum(summed_axes, np.float64, keepdims=True, where=dropped)
        if shifts.any():
            if bias.path not in new_biases:
                new_biases[bias.path] = np.array(leaves[bias.path], order="C")
            bias.add(new_biases[bias.path], labels.arranged(shifts, sources))
    return new_biases


def _table_of_widths(program: Program, dimensions: Dimensions, masks: Masks, leaves: Named) -> str:
    """Returns what `shrink` prints: each layer's shape before and after, and what had to stay."""
    rows = [["Layer", "Before", "After"]]
    # Both counts are taken before and after.
    weights = np.zeros(2, int)
    macs = np.zeros(2)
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
