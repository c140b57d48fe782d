"""The rules for operations that move entries, and compute nothing.

`dynamic_slice` and `gather` pick entries by an index that is computed at run time. ONNX fails on an
index that is out of range. JAX moves it to the nearest valid one, or gives a fill value, so each
index is clamped first.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from admm.deploy.onnx import values
from admm.deploy.onnx.arithmetic import result_dtype
from admm.deploy.onnx.graph import OnnxGraph, Tensor, wide_dtype
from admm.deploy.onnx.values import Value, expanded, value
from admm.graph import symbols
from admm.graph.axes import Shape, runs
from admm.graph.exporting import Unsupported
from admm.graph.program import Op

_BEFORE_THE_START = -(2**62)  # Where a slice that runs backwards stops.
_NO_PADDING = (0, 0, 0)


def broadcast(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    return x._replace(shape=shape)


def transpose(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    new_axes = {old: new for new, old in enumerate(op.params["permutation"])}
    return value(x.held, values.renamed(x.order, new_axes), shape, x.dtype)


def reshape(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    """Splits and merges axes where the tensor has them, so that it need not be transposed.

    A reshape turns runs of neighbouring axes into each other. From [2, 8, 8, 16] to [2, 64, 16],
    they are [0] → [0], [1, 2] → [1] and [3] → [2]. If the tensor is [2, 16, 8, 8], with the order
    (0, 3, 1, 2), it becomes [2, 16, 64], with the order (0, 2, 1).
    """
    old_sizes = [symbols.example(size) for size in x.shape]
    new_sizes = [symbols.example(size) for size in shape]
    # A run along which the value only repeats needs no place in the new tensor either.
    stored_runs = []
    for old_run, new_run in runs(old_sizes, new_sizes):
        places = [x.order.index(axis) for axis in old_run if axis in x.order]
        if places:
            stored_runs.append((min(places), old_run, new_run))

    old_order: list[int] = []
    new_order: list[int] = []
    for _, old_run, new_run in sorted(stored_runs):
        old_order += old_run
        new_order += new_run
    if len(old_order) == len(new_order) == len(stored_runs):  # Only axes of length 1 come or go.
        new_axes = dict(zip(old_order, new_order, strict=True))
        return value(x.held, values.renamed(x.order, new_axes), shape, x.dtype)

    # The Reshape can also drop the tensor's places of length 1, which saves a Squeeze.
    source_order = x.order if old_order == x.stored_axes else old_order
    source = expanded(graph, x, source_order)
    new_shape = tuple(shape[axis] for axis in new_order)
    tensor = graph.reshape(source, values.sizes(x, source_order), new_shape)
    return value(tensor, new_order, shape, x.dtype)


def slice_(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    cut_axes = [axis for axis in sorted(x.stored_axes) if shape[axis] != x.shape[axis]]
    if not cut_axes:
        return value(x.held, x.order, shape, x.dtype)
    starts = graph.integers([op.params["start"][axis] for axis in cut_axes])
    stops = graph.integers([op.params["stop"][axis] for axis in cut_axes])
    steps = graph.integers([op.params["step"][axis] for axis in cut_axes])
    places = [x.order.index(axis) for axis in cut_axes]
    tensor = graph.add("Slice", values.written(graph, x), starts, stops, places, steps)
    return value(tensor, x.order, shape, x.dtype)


def rev(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    places = [x.order.index(axis) for axis in op.params["dimensions"] if axis in x.order]
    if not places:
        return x
    starts = steps = [-1] * len(places)
    stops = [_BEFORE_THE_START] * len(places)
    tensor = graph.add("Slice", values.written(graph, x), starts, stops, places, steps)
    return x._replace(held=tensor)


def concatenate(graph: OnnxGraph, op: Op, shape: Shape, *parts: Value) -> Value:
    axis = op.params["dimension"]
    order = values.common_order(parts, [axis])
    tensors = [expanded(graph, part, order) for part in parts]
    joined = graph.add("Concat", *tensors, axis=order.index(axis))
    return value(joined, order, shape, parts[0].dtype)


def pad(graph: OnnxGraph, op: Op, shape: Shape, x: Value, fill: Value) -> Value:
    config = op.params["padding_config"]
    padded_axes = [axis for axis, padding in enumerate(config) if padding != _NO_PADDING]
    if not padded_axes:  # An idle Pad would keep a runtime from fusing layers.
        return x
    order = values.common_order([x], padded_axes)
    config_by_place = [_NO_PADDING if axis is None else config[axis] for axis in order]

    dtype = np.int32 if x.dtype in (np.int16, np.uint16) else x.dtype  # Runtimes pad no 16 bits.
    tensor = graph.convert(expanded(graph, x, order), x.dtype, dtype)
    filler = graph.convert(values.arranged(graph, fill, ()), x.dtype, dtype)
    tensor = padded(graph, tensor, values.sizes(x, order), config_by_place, filler)
    return value(graph.convert(tensor, dtype, x.dtype), order, shape, x.dtype)


def padded(
    graph: OnnxGraph, x: Tensor, shape: Shape, config: Sequence[tuple[int, int, int]], fill: Any
) -> Tensor:
    """As `lax.pad`, on a tensor. `config` holds (before, after, between entries) for each place.

    ONNX pads only at the ends. For a gap between entries, each entry gets an axis of its own, which
    is padded: [a, b] becomes [[a], [b]], then [[a, 0], [b, 0]], and then [a, 0, b, 0]. The last gap
    is taken off the padding at the end.
    """

    def pad_ends(tensor: Tensor, padding: Sequence[tuple[int, int]]) -> Tensor:
        return graph.add("Pad", tensor, graph.integers(starts_then_ends(padding)), fill)

    gaps = [gap for _, _, gap in config]
    if any(gaps):
        gap_padding: list[tuple[int, int]] = []
        split_shape: list[int] = []
        merged_shape: list[int] = []
        for length, gap in zip(shape, gaps, strict=True):
            gap_padding += [(0, 0), (0, gap)]
            split_shape += [length, gap + 1]
            merged_shape.append(length * (gap + 1))
        x = graph.add("Unsqueeze", x, list(range(1, 2 * len(shape), 2)))
        x = pad_ends(x, gap_padding)
        x = graph.reshape(x, tuple(split_shape), tuple(merged_shape))
    return pad_ends(x, [(low, high - gap) for low, high, gap in config])


def starts_then_ends(padding: Sequence[tuple[int, int]]) -> list[int]:
    """Lists a padding as ONNX does: [(1, 2), (3, 4)] becomes [1, 3, 2, 4]."""
    return [low for low, _ in padding] + [high for _, high in padding]


def iota(graph: OnnxGraph, op: Op, shape: Shape) -> Value:
    axis = op.params["dimension"]
    dtype = result_dtype(op)
    if not symbols.is_symbolic(shape[axis]):
        return value(np.arange(shape[axis]).astype(dtype), [axis], shape, dtype)
    length = graph.add("Squeeze", graph.integers([shape[axis]]))
    numbers = graph.add("Range", 0, length, 1)
    return value(graph.cast(numbers, dtype), [axis], shape, dtype)


def size(graph: OnnxGraph, op: Op, shape: Shape) -> Value:
    """Writes a free size that the model uses as a number, as a mean over tokens does."""
    dtype = result_dtype(op)
    vector = graph.integers([op.params["dim"]])
    return value(graph.cast(vector, dtype), [None], shape, dtype)


def dynamic_slice(graph: OnnxGraph, op: Op, shape: Shape, x: Value, *starts: Value) -> Value:
    start_vectors = [values.arranged(graph, start, [None]) for start in starts]
    return _window(graph, x, start_vectors, shape)


def gather(graph: OnnxGraph, op: Op, shape: Shape, x: Value, indices: Value) -> Value:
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


def _window(graph: OnnxGraph, x: Value, starts: Sequence[Tensor], shape: Shape) -> Value:
    """Cuts a window of this shape out of `x`. `starts` has a vector of one index for each axis."""
    tensor = values.written(graph, x)
    for place, axis in enumerate(x.order):
        if axis is not None and shape[axis] != x.shape[axis]:
            start = _clamped(graph, starts[axis], [x.shape[axis] - shape[axis]])
            stop = graph.add("Add", start, graph.integers([shape[axis]]))
            tensor = graph.add("Slice", tensor, start, stop, [place])
    return value(tensor, x.order, shape, x.dtype)


def _clamped(graph: OnnxGraph, indices: Tensor, highest: Sequence[Any]) -> Tensor:
    """Bounds indices by 0 and by `highest`, which has an entry for each part of an index."""
    not_negative = graph.add("Max", graph.cast(indices, np.int64), 0)
    return graph.add("Min", not_negative, graph.integers(highest))


def _any_part_differs(graph: OnnxGraph, indices: Tensor, clamped: Tensor) -> Tensor:
    distances = graph.add("Abs", graph.add("Sub", indices, clamped))
    return graph.cast(graph.add("ReduceMax", distances, axes=[-1], keepdims=0), bool)


def _filled(graph: OnnxGraph, tensor: Tensor, is_miss: Tensor, fill: np.ndarray) -> Tensor:
    """Puts `fill`, which has the tensor's dtype, wherever an index was out of range."""
    wide = wide_dtype(fill.dtype)
    filled = graph.add("Where", is_miss, fill.astype(wide), graph.cast(tensor, wide))
    return graph.cast(filled, fill.dtype)
