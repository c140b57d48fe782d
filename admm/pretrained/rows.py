"""Any product or convolution with weights, seen as a plain product of matrices X W.

X has a row for each token, or for each patch that a convolution sees, and a column for each input:

  operation                 data            weights         X                 W
  x @ w                     (8, 20, 64)     (64, 10)        (160, 64)         (64, 10)
  3 × 3 convolution         (8, 6, 6, 4)    (3, 3, 4, 10)   (288, 36)         (36, 10)
  the same in 2 groups      (8, 6, 6, 4)    (3, 3, 2, 10)   2 × (288, 18)     2 × (18, 5)
  "bei,eio->beo"            (8, 3, 64)      (3, 64, 10)     3 × (8, 64)       3 layers of (64, 10)
  "bi,eio->beo"             (8, 64)         (3, 64, 10)     (8, 64)           3 layers of (64, 10)

So one operation may have several "matrices" X. A grouped convolution is one layer that uses them
all, one for each feature group. A leaf may be a "stack" of layers, each of which is a "slice". The
experts in the fourth line have one matrix each. The layers in the last line are an ensemble: three
slices that all read the same matrix, as when `vmap` runs three models on one batch. The product
then gives their results side by side along e, and a layer's "members" are its indices along that
axis. Outside an ensemble there is one member, number 0.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admm.graph import operands
from admm.graph.axes import Axes, Shape
from admm.graph.operands import Product
from admm.graph.program import Op
from admm.graph.roles import RESCALING, Reading
from admm.graph.views import View

_PATCH_ARGUMENTS = "window_strides padding lhs_dilation rhs_dilation dimension_numbers".split()


class RowSource(NamedTuple):
    """How a value of the program becomes the matrices X."""

    value: int
    # For a product: the value's axes that pick a matrix, and those that are summed over.
    stack: tuple[int, ...] = ()
    inputs: tuple[int, ...] = ()
    # For a convolution: the arguments that make patches, and the examples and pixels of its result.
    convolution: tuple[tuple[str, Any], ...] = ()
    feature_groups: int = 1
    positions: Shape = ()

    def row_shape(self, shape: Shape) -> Shape:
        """Returns the axes that count the rows, for a value of this shape."""
        if self.convolution:
            return self.positions
        not_rows = (*self.stack, *self.inputs)
        return tuple(size for axis, size in enumerate(shape) if axis not in not_rows)


class Inputs(NamedTuple):
    """One layer's X in one operation. Queries, keys and values have equal `Inputs`."""

    source: RowSource
    matrices: tuple[int, ...]  # Which of the source's: one for each feature group.
    order: tuple[int, ...] | None  # The column of X for each of the layer's inputs, if they differ.

    def anonymous(self) -> "Inputs":
        """Drops what tells equal blocks apart, so that they compile once."""
        return self._replace(source=self.source._replace(value=0))


class ResultLayout(NamedTuple):
    """How a product's result becomes [matrix, member, row, output], for the outputs of one leaf.

    The axis of members has a place for each layer of an ensemble, and length 1 otherwise.
    """

    bounds: tuple[tuple[int, int], ...]  # The leaf's part, if other leaves make the rest.
    order: tuple[int, ...]  # Of the result's axes.
    shape: Shape  # In that order: [matrix, member, row, feature group, output].


def obstacle(reading: Reading, product: Product) -> str:
    """Names what keeps a use of a leaf from being a plain product with all of its inputs."""
    view = product.view
    leaf = reading.leaves[view.path]
    if leaf.axes is None:
        return leaf.obstacle
    changes = [name for name in view.through if name != RESCALING]
    if changes:
        return changes[0]

    op = reading.program.ops[product.op]
    operand_shape = reading.program.shapes[op.inputs[product.side]]
    inputs_used = 1
    for size, operand_size, kind in zip(view.shape, operand_shape, product.kinds, strict=True):
        if kind != "output" and size != operand_size:
            return "concatenate"
        if kind in ("window", "input"):
            inputs_used *= size
    if inputs_used != leaf.axes.size("window") * leaf.axes.size("input"):
        return "slice"
    return ""


def layers_in(reading: Reading, product: Product) -> Iterator[tuple[int, Inputs, tuple[int, ...]]]:
    """Yields each layer that a product uses: its slice of the leaf's stack, its X, its members."""
    view = product.view
    axes = reading.leaves[view.path].required_axes(view.path)
    source, summed_axes, picking_axes = _source(reading, product)

    order = np.argsort(_index_along(view, summed_axes, axes, ("window", "input")))
    is_in_order = (order == np.arange(len(order))).all()
    columns = None if is_in_order else tuple(order.tolist())

    if source.convolution:
        matrix_count = source.feature_groups
    else:
        matrix_count = math.prod(view.shape[axis] for axis in picking_axes)
    ensemble_axes = _ensemble_axes(reading.program.ops[product.op], product)
    slices = _index_along(view, [*picking_axes, *ensemble_axes], axes, ("stack",))
    slices_by_matrix = slices.reshape(matrix_count, -1)
    for index in np.unique(slices).tolist():
        is_this_layer = slices_by_matrix == index
        matrices = np.flatnonzero(is_this_layer.any(axis=1)).tolist()
        members = np.flatnonzero(is_this_layer[matrices[0]]).tolist() if ensemble_axes else [0]
        if source.convolution:
            yield index, Inputs(source, tuple(matrices), columns), tuple(members)
            continue
        # Weights that are broadcast over a batch axis meet several matrices: each is one more use.
        for matrix in matrices:
            yield index, Inputs(source, (matrix,), columns), tuple(members)


def input_rows(inputs: Inputs, array: Array) -> Array:
    """Returns X as [feature group, row, input], with its columns in order of window and input."""
    source = inputs.source
    array = array.astype(jnp.promote_types(array.dtype, jnp.float32))
    if source.convolution:
        arguments = dict(source.convolution)
        array = lax.conv_general_dilated_patches(
            array, **arguments, precision=lax.Precision.HIGHEST
        )
        channels = jnp.moveaxis(array, arguments["dimension_numbers"].out_spec[1], -1)
        x = channels.reshape(math.prod(source.positions), source.feature_groups, -1).swapaxes(0, 1)
    else:
        not_rows = (*source.stack, *source.inputs)
        row_axes = [axis for axis in range(array.ndim) if axis not in not_rows]
        matrix_count = math.prod(array.shape[axis] for axis in source.stack)
        row_count = math.prod(array.shape[axis] for axis in row_axes)
        x = array.transpose(*source.stack, *row_axes, *source.inputs)
        x = x.reshape(matrix_count, row_count, -1)
    if len(inputs.matrices) < len(x):
        x = x[np.array(inputs.matrices)]
    if inputs.order is not None:
        x = x[..., np.array(inputs.order)]
    return x


def result_layout(reading: Reading, product: Product) -> ResultLayout:
    op = reading.program.ops[product.op]
    view = product.view
    result_shape = reading.program.shapes[op.outputs[0]]
    ensemble_axes = _ensemble_axes(op, product)

    bounds = []
    axes_of: dict[str, list[int]] = {"matrix": [], "member": [], "row": [], "output": []}
    for axis, weight_axis in enumerate(operands.in_result(op, product.side)):
        if weight_axis is None:
            axes_of["row"].append(axis)
            bounds.append((0, result_shape[axis]))
            continue
        if weight_axis in ensemble_axes:
            axes_of["member"].append(axis)
        elif product.kinds[weight_axis] == "output":
            axes_of["output"].append(axis)
        else:
            axes_of["matrix"].append(axis)
        start = view.corner[weight_axis] if view.corner else 0
        bounds.append((start, start + view.shape[weight_axis]))

    def size(kind: str) -> int:
        return math.prod(bounds[axis][1] - bounds[axis][0] for axis in axes_of[kind])

    order = tuple(itertools.chain(*axes_of.values()))
    feature_groups = op.params.get("feature_group_count", 1)
    shape = (size("matrix"), size("member"), size("row"), feature_groups, -1)
    return ResultLayout(tuple(bounds), order, shape)


def result_rows(layout: ResultLayout, result: Array) -> Array:
    """Arranges an array like a product's result as [matrix, member, row, output]."""
    part = result[tuple(slice(*bounds) for bounds in layout.bounds)]
    # A convolution's feature groups are runs of its outputs, and each counts as a matrix.
    grouped = part.transpose(layout.order).reshape(layout.shape)
    by_group = grouped.transpose(0, 3, 1, 2, 4)
    return by_group.reshape(-1, *by_group.shape[2:])


def is_whole_layer(reading: Reading, product: Product) -> bool:
    """Tells whether a product's result is all outputs of one layer, in the layer's order."""
    view = product.view
    axes = reading.leaves[view.path].axes
    if axes is None or view.corner:
        return False
    output_axes = []
    for axis, kind in enumerate(product.kinds):
        if kind == "stack" and view.shape[axis] > 1:
            return False
        if kind == "output":
            output_axes.append(axis)
    order = _index_along(view, output_axes, axes, ("output",))
    return np.array_equal(order, np.arange(axes.size("output")))


def _ensemble_axes(op: Op, product: Product) -> list[int]:
    """Returns the weights' axes that number layers, but that the product treats as outputs."""
    as_used = operands.kinds(op, product.side)
    stack_axes = [axis for axis, kind in enumerate(product.kinds) if kind == "stack"]
    return [axis for axis in stack_axes if as_used[axis] != "stack"]


def _source(reading: Reading, product: Product) -> tuple[RowSource, list[int], list[int]]:
    """Also returns the weights' axes that run along a row of X, and those that pick which X."""
    op = reading.program.ops[product.op]
    weights_side = product.side
    data_side = 1 - product.side
    data = op.inputs[data_side]
    if op.name == "dot_general":
        contracted, batch = op.params["dimension_numbers"]
        source = RowSource(data, stack=tuple(batch[data_side]), inputs=tuple(contracted[data_side]))
        return source, list(contracted[weights_side]), list(batch[weights_side])

    numbers = op.params["dimension_numbers"]
    output_axis, input_axis, *window_axes = numbers.rhs_spec
    arguments = {name: op.params[name] for name in _PATCH_ARGUMENTS}
    arguments["filter_shape"] = tuple(product.view.shape[axis] for axis in window_axes)
    positions = list(reading.program.shapes[op.outputs[0]])
    del positions[numbers.out_spec[1]]  # The channels.
    source = RowSource(
        data,
        convolution=tuple(arguments.items()),
        feature_groups=op.params["feature_group_count"],
        positions=tuple(positions),
    )
    return source, [input_axis, *window_axes], [output_axis]


def _index_along(view: View, spanned: list[int], axes: Axes, kinds: Sequence[str]) -> np.ndarray:
    """Walks over some axes of a view, and gives each entry's index along some kinds of its leaf.

    Take a leaf (2, 3, outputs) whose first two axes are inputs. The view `leaf.swapaxes(0, 1)`,
    walked over its axes [0, 1], meets the inputs in the order 0, 3, 1, 4, 2, 5.
    """
    other_axes = [axis for axis in range(len(view.axes)) if axis not in spanned]
    positions = view.positions(spanned).transpose(*spanned, *other_axes).ravel()
    coordinates = np.unravel_index(positions, axes.shape or (1,))
    index = np.zeros_like(positions)
    for axis in axes.order:
        if axes.kinds[axis] in kinds:
            index = index * axes.shape[axis] + coordinates[axis]
    return index
