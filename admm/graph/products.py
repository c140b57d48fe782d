"""The products of data with a leaf, and what they tell of its axes and its cost."""

import itertools
import math
from typing import NamedTuple

from admm.graph import operands, views
from admm.graph.axes import Axes, Shape, axes_of_kind, size_along, strides
from admm.graph.program import Op, Program
from admm.graph.views import View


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
    kinds = ["stack"] * len(piece_strides)  # What a product does not span, it picks one slice of.
    for digits, kind in zip(product.view.axes, product.kinds, strict=True):
        for size, stride in digits:
            for piece, piece_stride in enumerate(piece_strides):
                if abs(stride) <= piece_stride < abs(stride) * size:
                    kinds[piece] = kind
    # `vmap` turns a stack of convolutions into the feature groups of one.
    feature_groups = program.ops[product.op].params.get("feature_group_count", 1)
    if kinds.count("output") > 1 and kinds[0] == "output" and feature_groups % shape[0] == 0:
        kinds[0] = "stack"
    return tuple(kinds)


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
    unit_axes = axes_of_kind(operands.kinds(op, side), "stack", "output")
    units = size_along(program.shapes[op.inputs[side]], unit_axes)
    positions = math.prod(program.shapes[op.outputs[0]]) / max(units, 1)
    holes = math.prod(op.params.get("lhs_dilation", ()))  # Of a transposed convolution.
    return op.repeats * positions / holes
