"""What products, reductions and look-ups do with the axes of their operands.

For `x @ w`, with x of shape (batch, 4) and w of shape (4, 3) as operand 1:

  kinds       ("input", "output")    what each axis of w is to the product
  partners    [1, None]              the axis of x that each axis of w meets
  in_result   [None, 1]              the axis of w that makes each axis of the result
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jax.lax import GatherDimensionNumbers

from admm.graph import views
from admm.graph.axes import Axes, Shape, axes_of_kind, size_along, strides
from admm.graph.labels import Sources, arranged
from admm.graph.program import Op, Program
from admm.graph.views import View


def kinds(op: Op, side: int) -> tuple[str, ...]:
    """Returns the kind of each axis of a product's operand `side`, as if it held the weights."""
    axes = range(op.equation.invars[side].aval.ndim)  # type: ignore[attr-defined]
    if op.name == "dot_general":
        contracted, batch = (pair[side] for pair in op.params["dimension_numbers"])
        known = dict.fromkeys(contracted, "input") | dict.fromkeys(batch, "stack")
        return tuple(known.get(axis, "output") for axis in axes)
    outputs, inputs, *_ = op.params["dimension_numbers"].rhs_spec
    known = {outputs: "output", inputs: "input"}
    return tuple(known.get(axis, "window") for axis in axes)


def partners(op: Op, side: int) -> Sources:
    """Returns, for each axis of a product's operand `side`, the other's axis that it meets."""
    if op.name == "dot_general":
        contracted, batch = op.params["dimension_numbers"]
        this_side = (*contracted[side], *batch[side])
        other_side = (*contracted[1 - side], *batch[1 - side])
        pairs = dict(zip(this_side, other_side, strict=True))
    else:
        images, kernel, _ = op.params["dimension_numbers"]
        pairs = {kernel[1]: images[1]}
    return [pairs.get(axis) for axis in range(len(kinds(op, side)))]


def as_read_by_weights(op: Op, side: int, shape: Shape, data: np.ndarray) -> np.ndarray:
    """Lays out an array that varies only along the data's channels as weights of this shape."""
    incoming = arranged(data, partners(op, side))
    feature_groups = op.params.get("feature_group_count", 1)
    if feature_groups == 1 or data.size == 1:
        return incoming
    # Each output reads the inputs of its own feature group. With 2 groups and 4 outputs, the
    # channels [a, b, c, d] become [output, input]: [[a, b], [a, b], [c, d], [c, d]].
    weight_kinds = kinds(op, side)
    outputs_of_group = shape[weight_kinds.index("output")] // feature_groups
    by_output = incoming.reshape(feature_groups, -1).repeat(outputs_of_group, axis=0)
    axis_of = {"output": 0, "input": 1}
    return arranged(by_output, [axis_of.get(kind) for kind in weight_kinds])


def in_result(op: Op, side: int) -> Sources:
    """Returns, for each axis of a product's result, the axis of operand `side` that makes it."""
    if op.name != "dot_general":
        _, kernel, result = op.params["dimension_numbers"]
        return [kernel[0] if axis == result[1] else None for axis in range(len(result))]
    batch = op.params["dimension_numbers"][1][side]
    outputs = axes_of_kind(kinds(op, side), "output")
    from_partner = [None] * kinds(op, 1 - side).count("output")
    if side == 0:
        return [*batch, *outputs, *from_partner]
    return [*batch, *from_partner, *outputs]


def unmixed(op: Op, before: Shape, after: Shape) -> Sources:
    """Returns, for each axis of the result, the first operand's axis that passes into it whole.

    It is empty for an operation that is not known.
    """
    axes = range(len(before))
    params = op.params
    if op.name.startswith("reduce_window"):
        window = params["window_dimensions"]
        unpooled = [axis for axis in axes if window[axis] == 1 and before[axis] == after[axis]]
        return [axis if axis in unpooled else None for axis in axes]
    if op.name.startswith("reduce_") and "axes" in params:
        return [axis for axis in axes if axis not in params["axes"]]
    if op.name.startswith("cum"):
        return [None if axis == params["axis"] else axis for axis in axes]
    if op.name == "dynamic_slice":
        return [axis if before[axis] == after[axis] else None for axis in axes]
    if op.name == "gather":
        return _unmixed_by_gather(params["dimension_numbers"], before, after)
    return []


def _unmixed_by_gather(numbers: GatherDimensionNumbers, before: Shape, after: Shape) -> Sources:
    """Looking up (2, 7) tokens in a table of (100, 16) gives (2, 7, 16), and [None, None, 1]."""
    indexed = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = [axis for axis in range(len(before)) if axis not in indexed]
    sources: list[int | None] = [None] * len(after)
    for old_axis, new_axis in zip(sliced, numbers.offset_dims, strict=True):
        if before[old_axis] == after[new_axis] and old_axis not in numbers.start_index_map:
            sources[new_axis] = old_axis
    return sources


# The products of data with a leaf, and what they tell of its axes and its cost.


class Product(NamedTuple):
    """One multiplication or convolution of data by a leaf."""

    op: int  # An index into the program.
    side: int  # Which operand holds the weights.
    view: View
    kinds: tuple[str, ...]  # Of that operand's axes.


def axes_of(program: Program, shape: Shape, products: list[Product]) -> Axes | None:
    """Splits a leaf's axes wherever a product does, and finds the kind of each piece.

    A leaf of shape (6, 4) that is used as (2, 3, 4) has the strides 12, 4 and 1 among its views.
    With its size they give the bounds 24, 12, 4, 1, whose ratios are the pieces (2, 3, 4). There
    are no axes if two products disagree on a piece's kind.
    """
    if 0 in shape:
        return None
    all_strides = {math.prod(shape), 1, *strides(shape)}
    for product in products:
        for digits in product.view.axes:
            all_strides.update(abs(stride) for _, stride in digits if stride)
    bounds = sorted(all_strides, reverse=True)
    if any(high % low for high, low in itertools.pairwise(bounds)):
        return None
    readings = {_kinds_of_pieces(program, product, shape, bounds[1:]) for product in products}
    if len(readings) > 1:
        return None
    return Axes(tuple(high // low for high, low in itertools.pairwise(bounds)), readings.pop())


def _kinds_of_pieces(
    program: Program, product: Product, shape: Shape, piece_strides: list[int]
) -> tuple[str, ...]:
    """Gives each piece the kind of the operand's axis that steps through it."""
    piece_kinds = ["stack"] * len(
        piece_strides
    )  # What a product does not span, it picks one slice of.
    for digits, kind in zip(product.view.axes, product.kinds, strict=True):
        for size, stride in digits:
            for piece, piece_stride in enumerate(piece_strides):
                if abs(stride) <= piece_stride < abs(stride) * size:
                    piece_kinds[piece] = kind
    # `vmap` turns a stack of convolutions into the feature groups of one.
    feature_groups = program.ops[product.op].params.get("feature_group_count", 1)
    if (
        piece_kinds.count("output") > 1
        and piece_kinds[0] == "output"
        and feature_groups % shape[0] == 0
    ):
        piece_kinds[0] = "stack"
    return tuple(piece_kinds)


def with_ensembles(program: Program, products: list[Product]) -> list[Product]:
    """Marks the stack axis of an ensemble's first layer.

    Stacked layers that share their input look like one wide layer with two output axes. The first
    is taken for a stack if other leaves have a stack of that length, or if `vmap` made the product
    and all leaves are equally long.
    """
    shapes = {path: program.shapes[value] for path, value in program.leaves.items()}
    equally_long = len({shape[:1] for shape in shapes.values()}) == 1
    stack_lengths = set()
    for product in products:
        shape = shapes[product.view.path]
        if _first_axis(product, shape, "stack") is not None:
            stack_lengths.add(shape[0])

    def marked(product: Product) -> Product:
        if product.kinds.count("output") < 2:
            return product
        shape = shapes[product.view.path]
        axis = _first_axis(product, shape, "output")
        if axis is None:
            return product
        transformations = program.ops[product.op].equation.source_info.name_stack
        is_mapped = equally_long and "vmap" in str(transformations)
        if not (is_mapped or shape[0] in stack_lengths):
            return product
        return product._replace(kinds=(*product.kinds[:axis], "stack", *product.kinds[axis + 1 :]))

    return list(map(marked, products))


def _first_axis(product: Product, leaf_shape: Shape, kind: str) -> int | None:
    """Finds the operand's axis that is the leaf's first, if it is of this kind."""
    first = views.whole("", leaf_shape).axes[:1]
    for axis in axes_of_kind(product.kinds, kind):
        digits = product.view.axes[axis]
        if digits and (digits,) == first:
            return axis
    return None


def macs(program: Program, product: Product) -> float:
    """Counts a product's multiply-accumulates, for the whole batch."""
    op = program.ops[product.op]
    return math.prod(product.view.shape) * uses_of_weight(program, op, product.side)


def uses_of_weight(program: Program, op: Op, side: int) -> float:
    """Each weight in operand `side` meets each position of its own output once."""
    unit_axes = axes_of_kind(kinds(op, side), "stack", "output")
    units = size_along(program.shapes[op.inputs[side]], unit_axes)
    positions = math.prod(program.shapes[op.outputs[0]]) / max(units, 1)
    holes = math.prod(op.params.get("lhs_dilation", ()))  # Of a transposed convolution.
    return op.repeats * positions / holes
