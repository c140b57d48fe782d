"""The rules for products, convolutions and pools."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from admm.deploy.onnx import moves, values
from admm.deploy.onnx.graph import Mean, Node, OnnxGraph, Tensor
from admm.deploy.onnx.values import Order, Value, as_stored, expanded, merged, value
from admm.graph import exporting, operands, symbols
from admm.graph.axes import Shape
from admm.graph.exporting import Unsupported
from admm.graph.program import Op

Padding = Sequence[tuple[int, int]]  # Before and after each axis.


def product(graph: OnnxGraph, op: Op, shape: Shape, *sides: Value) -> Value:
    """Writes a `dot_general` as a MatMul of [*stack, rows, inner] with [*stack, inner, columns].

    In the scores of attention, "bqhd,bkhd->bhqk", the stack is b and h, the rows are q, the inner
    axis is d, and the columns are k. Each of the last three may join several axes of the value.
    Runtimes want constant weights on the right, so `x` is the data, on whichever side JAX has it.
    """
    x_side = 1 if sides[0].is_constant and not sides[1].is_constant else 0
    w_side = 1 - x_side
    x, w = sides[x_side], sides[w_side]
    if w.is_constant and w.dtype in (np.float16, jnp.bfloat16):  # JAX widens them too.
        w = w._replace(held=np.asarray(w.held, np.float32), dtype=np.dtype(np.float32))
    if x.dtype != np.float32 or w.dtype != np.float32:
        raise Unsupported("of values that are not floats")

    contracted_axes, batch_axes = op.params["dimension_numbers"]
    x_paired = contracted_axes[x_side] + batch_axes[x_side]
    w_paired = contracted_axes[w_side] + batch_axes[w_side]
    partner_in_w = dict(zip(x_paired, w_paired, strict=True))
    stack = as_stored(x, batch_axes[x_side])
    inner = as_stored(x, contracted_axes[x_side])
    rows = as_stored(x, [axis for axis in range(len(x.shape)) if axis not in x_paired])
    columns = as_stored(w, [axis for axis in range(len(w.shape)) if axis not in w_paired])

    w_stack = [[partner_in_w[axis]] for axis in stack]
    w_inner = [partner_in_w[axis] for axis in inner]
    matrices = merged(graph, w, [*w_stack, w_inner, columns])
    x_to_result = _axes_in_result(op, x_side)
    w_to_result = _axes_in_result(op, w_side)
    result_columns = [w_to_result[axis] for axis in columns]

    is_one_matrix = not stack and len(columns) == 1
    if is_one_matrix and isinstance(matrices, np.ndarray) and _mixes_channels(x, inner, rows):
        # As a 1×1 convolution, it leaves the image in the layout of the convolutions around it.
        tensor = graph.add("Conv", values.written(graph, x), matrices.T[..., None, None])
        order = values.renamed(x.order, x_to_result | {inner[0]: result_columns[0]})
        return value(tensor, order, shape, x.dtype)

    if rows and not stack:  # MatMul broadcasts a single matrix, so the rows need no reshape.
        leading_groups = [[axis] for axis in rows]
    else:
        leading_groups = [[axis] for axis in stack] + [rows]
    tensor = graph.add("MatMul", merged(graph, x, [*leading_groups, inner]), matrices)
    result_groups = []
    for group in leading_groups:
        result_groups.append([x_to_result[axis] for axis in group])
    return values.unmerged(graph, tensor, [*result_groups, result_columns], shape, x.dtype)


def _axes_in_result(op: Op, side: int) -> dict[int, int]:
    """Maps each axis of one operand of a product that is not summed to its axis in the result."""
    sources = operands.in_result(op, side)
    return {source: axis for axis, source in enumerate(sources) if source is not None}


def _mixes_channels(x: Value, inner: list[int], rows: list[int]) -> bool:
    """Tells whether `x` is held as [batch, channel, row, column], with the channels as `inner`."""
    is_image = len(x.order) == 4 and x.order[2:] != (None, None)
    return is_image and inner == [x.order[1]] and set(rows) <= set(x.order)


def convolution(graph: OnnxGraph, op: Op, shape: Shape, x: Value, w: Value) -> Value:
    params = op.params
    if params["batch_group_count"] > 1 or len(shape) > 5 or x.dtype != np.float32:
        raise Unsupported("in this form")

    # Runtimes have their fast kernels for two dimensions, so a line becomes an image of one row.
    added = max(4 - len(shape), 0)
    image_order, kernel_order, result_order = (
        [*axes[:2], *[None] * added, *axes[2:]] for axes in params["dimension_numbers"]
    )
    strides = (1,) * added + params["window_strides"]
    kernel_dilations = (1,) * added + params["rhs_dilation"]
    input_dilations = (1,) * added + params["lhs_dilation"]
    padding = [(0, 0)] * added + list(params["padding"])

    images = expanded(graph, x, image_order)
    if max(input_dilations) > 1 or not all(map(_is_plain_padding, padding)):
        # A transposed convolution is an ordinary one, on an input with zeros between its pixels.
        config = [(0, 0, 0), (0, 0, 0)]
        for (low, high), dilation in zip(padding, input_dilations, strict=True):
            config.append((low, high, dilation - 1))
        images = moves.padded(graph, images, values.sizes(x, image_order), config, 0.0)
        padding = [(0, 0)] * len(padding)
    result = graph.add(
        "Conv",
        images,
        expanded(graph, w, kernel_order),
        strides=strides,
        dilations=kernel_dilations,
        pads=_as_pads(padding),
        group=params["feature_group_count"],
    )
    return value(result, result_order, shape, x.dtype)


def window(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    """Writes a max-pool, or a sum over windows, which a division may turn into an average pool."""
    is_max = op.name == "reduce_window_max"
    order = _with_pooled_axes_last(x, exporting.pooled_axes(op))
    if exporting.is_dilated(op) or len(order) > 5 or x.dtype != np.float32:
        raise Unsupported("in this form")
    window_of_axis = exporting.windows(op)
    windows = [exporting.NO_WINDOW if axis is None else window_of_axis[axis] for axis in order[2:]]
    sizes, strides, padding = zip(*windows, strict=True)
    if symbols.is_symbolic(*sizes, *strides):
        raise Unsupported("with a window of free size")

    images = expanded(graph, x, order)
    image_shape = values.sizes(x, order)
    if not all(map(_pool_can_pad, windows)):
        config = [(0, 0, 0), (0, 0, 0)] + [(low, high, 0) for low, high in padding]
        images = moves.padded(graph, images, image_shape, config, -np.inf if is_max else 0.0)
        padding = ((0, 0),) * len(padding)
    options = {"kernel_shape": sizes, "strides": strides, "pads": _as_pads(padding)}
    if is_max:
        return value(graph.add("MaxPool", images, **options), order, shape, x.dtype)

    total = _window_sums(graph, images, image_shape[1], options)
    mean = graph.add("AveragePool", images, count_include_pad=1, **options)
    graph.mean_of_sum[total] = Mean(mean, math.prod(sizes))
    return value(total, order, shape, x.dtype)


def _window_sums(graph: OnnxGraph, images: Tensor, channels: Any, options: dict[str, Any]) -> Node:
    """Sums windows, by convolving each channel with ones. `options` are those of the pool.

    ONNX has no pool that sums, and a mean times the window's size is not whole for a sum of ones.
    """
    window_shape = options["kernel_shape"]
    if not symbols.is_symbolic(channels):
        ones = np.ones((channels, 1, *window_shape), np.float32)
        return graph.add("Conv", images, ones, group=channels, **options)

    # The number of groups must be fixed. So the channels become a spatial axis with a window of 1.
    pads = options["pads"]
    starts = pads[: len(window_shape)]
    ends = pads[len(window_shape) :]
    sums = graph.add(
        "Conv",
        graph.add("Unsqueeze", images, [1]),
        np.ones((1, 1, 1, *window_shape), np.float32),
        strides=(1, *options["strides"]),
        pads=[0, *starts, 0, *ends],
    )
    return graph.add("Squeeze", sums, [1])


def _with_pooled_axes_last(x: Value, pooled_axes: list[int]) -> Order:
    """Returns an order for a pool, which takes a batch, channels, and at least two more places."""
    if len(x.order) == 4 and set(pooled_axes) <= set(x.order[2:]):
        return x.order
    other_axes: list[int | None] = [axis for axis in x.stored_axes if axis not in pooled_axes]
    while len(other_axes) < 2 or len(other_axes) + len(pooled_axes) < 4:
        other_axes.append(None)
    return [*other_axes, *pooled_axes]


def _is_plain_padding(padding: tuple[int, int]) -> bool:
    """Tells whether a layer's own attribute can hold this padding: fixed, and not negative."""
    return not symbols.is_symbolic(*padding) and min(padding) >= 0


def _pool_can_pad(window: exporting.Window) -> bool:
    """ONNX Runtime takes no padding that is as long as the window."""
    return _is_plain_padding(window.padding) and max(window.padding) < window.size


def _as_pads(padding: Padding) -> list[int]:
    return [int(size) for size in moves.starts_then_ends(padding)]
