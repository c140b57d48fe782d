"""The rules that turn a product into a ConvNode, and a reduction into a PoolNode.

Each takes the builder, the operation, the shape of its result and its operands, and returns the
addresses of the result.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from admm.deploy.c.builder import (
    Addressed,
    Builder,
    add_map,
    as_planes,
    channel_axes,
    scattered,
    stored_order,
)
from admm.deploy.c.network import NO_PADS, ConvNode, Pads, PoolNode
from admm.graph import exporting, moves
from admm.graph.axes import Shape
from admm.graph.exporting import Unsupported
from admm.graph.program import Op
from admm.quantization import levels


def product(builder: Builder, op: Op, shape: Shape, *operands: Any) -> np.ndarray:
    """Lowers a product of data with weights, which may be on either side."""
    data_side = 0 if isinstance(operands[0], Addressed) else 1
    weight_side = 1 - data_side
    weights, step = _weights(operands[weight_side])
    addresses = operands[data_side].addresses
    contracted_axes, batch_axes = op.params["dimension_numbers"]
    if math.prod(addresses.shape[axis] for axis in batch_axes[data_side]) > 1:
        raise Unsupported("over a stack of matrices")

    x = as_planes(addresses, contracted_axes[data_side])  # [input, row, column]
    matrix = as_planes(weights, contracted_axes[weight_side]).reshape(len(x), -1).T
    outputs = len(matrix)  # The matrix is [output, input].
    owner = builder.owner(x)
    if x[0].size == 1 and owner is not None:
        y = _add_dense(builder, owner, x.ravel(), matrix, step)
    else:  # At several positions, it is a 1×1 convolution.
        kernel = matrix[..., None, None]
        y = _add_conv(builder, (outputs, *x.shape[1:]), builder.node_holding(x), kernel, step)

    y = y.reshape(outputs, -1)  # [output, position]
    if data_side == 0:  # The axes of the left operand come first in the result.
        y = y.T
    return y.reshape(shape)


def _add_dense(
    builder: Builder, source: int, x: np.ndarray, matrix: np.ndarray, step: float | None
) -> np.ndarray:
    """Adds a dense layer that reads a node as it is stored, with its weights rearranged to suit.

    So flattening [row, column, channel] before a dense layer needs no copy, though the node holds
    [channel, row, column].

    Args:
      source: the number of the node.
      x: the address in it of each of the layer's inputs.
      matrix: [output, input].
      step: that of the weights, if they are quantized.
    """
    stored = builder.addresses(source)
    kernel = np.zeros((stored.size, len(matrix)), np.float32)
    np.add.at(kernel, x - stored.flat[0], matrix.T)
    if len(np.unique(x)) < x.size:
        step = None  # A number that is read twice has the sum of two levels, which may be no level.
    kernel = kernel.T.reshape(-1, *stored.shape)
    return _add_conv(builder, (len(matrix), 1, 1), source, kernel, step)


def convolution(builder: Builder, op: Op, shape: Shape, data: Any, weights: Any) -> np.ndarray:
    params = op.params
    kernel, step = _weights(weights)
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    x = data.addresses.transpose(image_axes)  # [image, channel, *pixels]
    kernel = kernel.transpose(kernel_axes)  # [output, input, *taps]
    if len(x) > 1 or x.ndim > 4 or params["batch_group_count"] > 1:
        raise Unsupported("in three dimensions, or over several images of one example")
    x = x.reshape(-1, *_in_2d(x.shape[2:], 1))
    kernel = kernel.reshape(*kernel.shape[:2], *_in_2d(kernel.shape[2:], 1))

    pads = _in_2d(params["padding"], (0, 0))
    input_dilations = _in_2d(params["lhs_dilation"], 1)
    if input_dilations != (1, 1) or np.min(pads) < 0:
        # A transposed convolution is an ordinary one, on an input with zeros between its pixels.
        padding_config = [(0, 0, 0)]
        for (low, high), dilation in zip(pads, input_dilations, strict=True):
            padding_config.append((low, high, dilation - 1))
        x = moves.pad(x, builder.constant(0), padding_config)
        pads = NO_PADS

    result_shape = [shape[axis] for axis in result_axes]  # [image, channel, *pixels]
    y = _add_conv(
        builder,
        (len(kernel), *_in_2d(result_shape[2:], 1)),
        builder.node_holding(x),
        _block_diagonal(kernel, params["feature_group_count"]),
        step,
        strides=_in_2d(params["window_strides"], 1),
        dilations=_in_2d(params["rhs_dilation"], 1),
        pads=tuple((int(low), int(high)) for low, high in pads),
        feature_groups=params["feature_group_count"],
    )
    return y.reshape(result_shape).transpose(np.argsort(result_axes))


def window(builder: Builder, op: Op, shape: Shape, data: Addressed) -> np.ndarray:
    """Lowers a max-pool or a sum over windows, along one or two axes."""
    x = data.addresses
    windows = exporting.windows(op)
    pooled_axes = exporting.pooled_axes(op)
    if len(pooled_axes) > 2 or exporting.is_dilated(op) or np.min(op.params["padding"]) < 0:
        raise Unsupported("in three dimensions, or dilated")

    # The pooled axes make the plane. If there is just one, another that is no channel joins it.
    channels = channel_axes(builder, x)
    candidates = list(pooled_axes)
    for axis, length in enumerate(x.shape):
        if length > 1 and axis not in pooled_axes and axis not in channels:
            candidates.append(axis)
    plane_axes = sorted(candidates[:2])
    other_axes = [axis for axis in range(x.ndim) if axis not in plane_axes]
    order = other_axes + plane_axes

    plane_shape = _in_2d([x.shape[axis] for axis in plane_axes], 1)
    planes = x.transpose(order).reshape(-1, *plane_shape)
    plane_windows = _in_2d([windows[axis] for axis in plane_axes], exporting.NO_WINDOW)
    sizes, strides, pads = zip(*plane_windows, strict=True)
    y = _add_pool(builder, op, planes, sizes, strides, pads)
    return y.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def reduction(builder: Builder, op: Op, shape: Shape, data: Addressed) -> np.ndarray:
    """Lowers a sum or a maximum, if possible without a copy.

    No copy is needed if each result comes from one box of the numbers as they are stored. In a
    node of [16, 8, 8], a mean over the pixels has boxes of [1, 8, 8], which is a pool. LayerNorm's
    mean has boxes of [16, 1, 1], which is a convolution with a kernel of ones. Otherwise the
    numbers are first copied into rows, one for each result, and each row is pooled.
    """
    x = data.addresses
    reduced_axes = op.params["axes"]
    result_size = math.prod(shape)
    terms = x.size // result_size  # Of each result.

    # Label each stored number with the index of the result that it goes into.
    order = stored_order(builder, x)
    result_indices = np.expand_dims(np.arange(result_size).reshape(shape), reduced_axes)
    targets = np.broadcast_to(result_indices, x.shape).ravel()[order]  # [channel, row, column]

    # Measure the first box, and check that equal boxes tile the whole.
    depth = _first_run(targets[:, 0, 0])
    rows = _first_run(targets[0, :, 0])
    columns = _first_run(targets[0, 0, :])
    box = np.ones((depth, rows, columns), int)
    box_targets = targets[::depth, ::rows, ::columns]
    is_in_boxes = box.size == terms and np.array_equal(np.kron(box_targets, box), targets)
    sums_all_planes = depth == len(order) and op.name == "reduce_sum"

    if is_in_boxes and (depth == 1 or sums_all_planes):
        y = _add_pool(builder, op, x.ravel()[order], (rows, columns), (rows, columns))
        if depth > 1:
            ones = np.ones((1, depth, 1, 1), np.float32)
            y = _add_conv(builder, box_targets.shape, builder.node_holding(y), ones, step=1.0)
        return scattered(y, box_targets, shape)

    kept_axes = [axis for axis in range(x.ndim) if axis not in reduced_axes]
    row_for_each_result = as_planes(x, kept_axes).reshape(1, -1, terms)
    return _add_pool(builder, op, row_for_each_result, (1, terms), (1, terms)).reshape(shape)


def _first_run(line: np.ndarray) -> int:
    """Counts the equal entries at the start of a vector of indices: 3 in [5, 5, 5, 6, 5]."""
    differs = np.append(line, -1) != line[0]
    return int(np.argmax(differs))


def _in_2d(settings: Sequence[Any], default: Any) -> tuple[Any, ...]:
    """Returns one setting for the rows and one for the columns. A line is an image of one row."""
    return (default, default, *settings)[-2:]


def _weights(operand: Any) -> tuple[np.ndarray, float | None]:
    """Returns the weights, and their step if they are quantized."""
    if isinstance(operand, Addressed):
        raise Unsupported("of two values that both depend on the input")
    weights = np.asarray(operand, np.float32)
    return weights, levels.find_step(weights)


def _block_diagonal(kernel: np.ndarray, feature_groups: int) -> np.ndarray:
    """Returns an ungrouped kernel with the same function. Its zeros cost nothing in C.

    With 2 groups, a kernel of [8, 3, ...] becomes [8, 6, ...], with two blocks of [4, 3, ...].
    """
    group_outputs = len(kernel) // feature_groups
    group_inputs = kernel.shape[1]
    full = np.zeros((len(kernel), feature_groups * group_inputs, *kernel.shape[2:]), np.float32)
    for group in range(feature_groups):
        outputs = slice(group * group_outputs, (group + 1) * group_outputs)
        inputs = slice(group * group_inputs, (group + 1) * group_inputs)
        full[outputs, inputs] = kernel[outputs]
    return full


def _add_conv(
    builder: Builder,
    shape: Shape,
    source: int,
    kernel: np.ndarray,
    step: float | None,
    **options: Any,
) -> np.ndarray:
    """Adds a ConvNode that reads the node numbered `source`. `folded` gives it its bias later."""
    outputs = len(kernel)
    steps = None if step is None else np.full(outputs, step)
    return builder.add(
        ConvNode(shape, (source,), kernel, np.zeros(outputs), steps=steps, **options)
    )


def _add_pool(
    builder: Builder, op: Op, x: np.ndarray, window: Shape, strides: Shape, pads: Pads = NO_PADS
) -> np.ndarray:
    """Adds the maximum or the sum of each window of `x`, which is [channel, row, column]."""
    plane_shape = []
    for length, size, stride, pad in zip(x.shape[1:], window, strides, pads, strict=True):
        plane_shape.append((length + sum(pad) - size) // stride + 1)
    shape = (len(x), *plane_shape)
    if window == strides == (1, 1) and shape == x.shape:
        return x
    source = builder.node_holding(x)
    if op.name.endswith("max"):
        return builder.add(PoolNode(shape, (source,), "max", window, strides, pads))
    # A sum is written as a mean times the window's size, which a later division often cancels.
    means = builder.add(PoolNode(shape, (source,), "mean", window, strides, pads))
    return add_map(builder, "affine", shape, Addressed(means), math.prod(window), 0).addresses
