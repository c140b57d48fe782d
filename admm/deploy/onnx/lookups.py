"""The rules for operations that pick entries by an index that is computed at run time.

ONNX fails on an index that is out of range. JAX moves it to the nearest valid one, or gives a fill
value, so each index is clamped first.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from admm.deploy.checks import Unsupported
from admm.deploy.onnx import values
from admm.deploy.onnx.graph import Graph, Tensor, wide_dtype
from admm.deploy.onnx.values import Value, expanded, value
from admm.graph.axes import Shape
from admm.graph.program import Op


def dynamic_slice(graph: Graph, op: Op, shape: Shape, x: Value, *starts: Value) -> Value:
    start_vectors = [values.arranged(graph, start, [None]) for start in starts]
    return _window(graph, x, start_vectors, shape)


def gather(graph: Graph, op: Op, shape: Shape, x: Value, indices: Value) -> Value:
    """Writes a look-up, in which each index picks one place along some axes of `x`.

    The axes of `x` are of three kinds. An index chooses along the picked ones, and takes all of the
    whole ones. Along a batch axis, `x` and `indices` go in step. The last axis of `indices` holds
    the parts of one index, one for each picked axis.

                               x            indices      picked  whole  batch  result
        table[ids]             [100, 16]    [2, 8, 1]    0       1             [2, 8, 16]
        vmap(getitem)(x, ids)  [2, 8, 16]   [2, 1]       1       2      0      [2, 16]
    """
    numbers = op.params["dimension_numbers"]
    slice_sizes = op.params["slice_sizes"]
    fills_misses = op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP  # As `jnp.take` does.
    picked_axes = list(numbers.start_index_map)
    batch_axes = list(numbers.operand_batching_dims)
    parts_axis = len(indices.shape) - 1

    # The result has the sliced axes of `x` at `offset_dims`, and those of `indices` in between.
    dropped_axes = (*numbers.collapsed_slice_dims, *batch_axes)
    sliced_axes = [axis for axis in range(len(x.shape)) if axis not in dropped_axes]
    x_to_result = dict(zip(sliced_axes, numbers.offset_dims, strict=True))
    indices_to_result = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]

    starts: list[Tensor] = [np.zeros(1)] * len(x.shape)
    is_single_index = all(length == 1 for length in indices.shape[:-1])
    if is_single_index and not fills_misses:  # It gives one slice, which may have any size.
        index = expanded(graph, indices, [parts_axis])
        for part, axis in enumerate(picked_axes):
            starts[axis] = graph.add("Gather", index, [part])
        window = _window(graph, x, starts, slice_sizes)
        return value(window.held, values.renamed(window.order, x_to_result), shape, x.dtype)
    if any(slice_sizes[axis] != 1 for axis in picked_axes):
        raise Unsupported("of several overlapping slices")

    # A slice may stop short of the end of a whole axis, so that end is cut off first.
    whole_axes = values.as_stored(x, [axis for axis in sliced_axes if axis not in picked_axes])
    cut_shape = list(x.shape)
    for axis in whole_axes:
        cut_shape[axis] = slice_sizes[axis]
    x = _window(graph, x, starts, tuple(cut_shape))
    table = expanded(graph, x, [*batch_axes, *picked_axes, *whole_axes])

    index_axes = list(numbers.start_indices_batching_dims)
    other_index_axes = [axis for axis in range(parts_axis) if axis not in index_axes]
    index_axes += values.as_stored(indices, other_index_axes)
    wanted = graph.cast(expanded(graph, indices, [*index_axes, parts_axis]), np.int64)
    clamped = _clamped(graph, wanted, [x.shape[axis] - 1 for axis in picked_axes])

    tensor: Tensor
    if len(picked_axes) == 1 and not batch_axes:
        tensor = graph.add("Gather", table, graph.add("Squeeze", clamped, [-1]))
    else:
        tensor = graph.add("GatherND", table, clamped, batch_dims=len(batch_axes))
    order = [indices_to_result[axis] for axis in index_axes]
    order += [x_to_result[axis] for axis in whole_axes]

    if fills_misses:
        is_miss = _any_part_differs(graph, wanted, clamped)
        if whole_axes:
            is_miss = graph.add("Unsqueeze", is_miss, list(range(len(index_axes), len(order))))
        tensor = _filled(graph, tensor, is_miss, np.array(op.params["fill_value"], x.dtype))
    return value(tensor, order, shape, x.dtype)


def _window(graph: Graph, x: Value, starts: Sequence[Tensor], shape: Shape) -> Value:
    """Cuts a window of this shape out of `x`. `starts` has a vector of one index for each axis."""
    tensor = values.written(graph, x)
    for place, axis in enumerate(x.order):
        if axis is not None and shape[axis] != x.shape[axis]:
            start = _clamped(graph, starts[axis], [x.shape[axis] - shape[axis]])
            stop = graph.add("Add", start, graph.integers([shape[axis]]))
            tensor = graph.add("Slice", tensor, start, stop, [place])
    return value(tensor, x.order, shape, x.dtype)


def _clamped(graph: Graph, indices: Tensor, highest: Sequence[Any]) -> Tensor:
    """Bounds indices by 0 and by `highest`, which has an entry for each part of an index."""
    not_negative = graph.add("Max", graph.cast(indices, np.int64), 0)
    return graph.add("Min", not_negative, graph.integers(highest))


def _any_part_differs(graph: Graph, indices: Tensor, clamped: Tensor) -> Tensor:
    distances = graph.add("Abs", graph.add("Sub", indices, clamped))
    return graph.cast(graph.add("ReduceMax", distances, axes=[-1], keepdims=0), bool)


def _filled(graph: Graph, tensor: Tensor, is_miss: Tensor, fill: np.ndarray) -> Tensor:
    """Puts `fill`, which has the tensor's dtype, wherever an index was out of range."""
    wide = wide_dtype(fill.dtype)
    filled = graph.add("Where", is_miss, fill.astype(wide), graph.cast(tensor, wide))
    return graph.cast(filled, fill.dtype)
