"""The rules for sums, maxima and the like along whole axes.

An operator of ONNX keeps each place that it reduces, with length 1. That place is None in the
result's order, so the tensor's layout stays as it was.
"""

import math
from typing import Any

import numpy as np

from admm.deploy.checks import Unsupported
from admm.deploy.onnx import formulas, values
from admm.deploy.onnx.arithmetic import result_dtype
from admm.deploy.onnx.graph import Graph, Mean, Node, Tensor, wide_dtype
from admm.deploy.onnx.values import Value, value
from admm.graph import symbols
from admm.graph.axes import Shape
from admm.graph.program import Op

OPERATORS = {
    "argmax": "ArgMax",
    "argmin": "ArgMin",
    "reduce_and": "ReduceMin",
    "reduce_max": "ReduceMax",
    "reduce_min": "ReduceMin",
    "reduce_or": "ReduceMax",
    "reduce_prod": "ReduceProd",
    "reduce_sum": "ReduceSum",
}


def reduction(graph: Graph, op: Op, shape: Shape, x: Value) -> Value:
    if op.name in ("reduce_and", "reduce_or") and x.dtype != np.bool_:
        raise Unsupported("on the bits of integers")
    operator = OPERATORS[op.name]
    dtype = result_dtype(op)
    reduced_axes = op.params["axes"]
    kept_axes = [axis for axis in range(len(x.shape)) if axis not in reduced_axes]

    order = values.common_order([x], values.as_stored(x, reduced_axes))
    tensor = values.expanded(graph, x, order)
    tensor_shape = values.sizes(x, order)
    places = [place for place, axis in enumerate(order) if axis in reduced_axes]
    new_order = [kept_axes.index(axis) if axis in kept_axes else None for axis in order]

    if operator in ("ArgMax", "ArgMin"):
        if not places:  # The axis has length 1.
            return values.constant(0, shape, dtype)
        index = _index(graph, operator, tensor, places[0], x.dtype)
        return value(graph.cast(index, dtype), new_order, shape, dtype)
    if not places:
        return value(tensor, new_order, shape, dtype)
    if dtype != np.float32:
        result = _of_integers(graph, operator, tensor, tensor_shape, places, dtype)
        return value(result, new_order, shape, dtype)

    images = _images_before_split(graph, tensor, tensor_shape, places)
    if images is not None and operator in ("ReduceMax", "ReduceSum"):
        result = _pool(graph, operator, images, tensor, window=tensor_shape[3::2])
        new_order = [axis for place, axis in enumerate(new_order) if place not in places]
    elif operator == "ReduceSum":
        result = _sum(graph, tensor, tensor_shape, places)
    elif operator == "ReduceProd":
        result = graph.add(operator, tensor, axes=places)
    else:
        result = formulas.extreme(graph, operator, tensor, places)
    return value(result, new_order, shape, dtype)


def _index(graph: Graph, operator: str, x: Tensor, place: int, dtype: Any) -> Node:
    wide = _dtype_for_comparing(dtype)
    x = graph.convert(x, dtype, wide)
    if wide == np.float32:
        return formulas.index_of_extreme(graph, operator, x, place)
    return graph.add(operator, x, axis=place)


def _dtype_for_comparing(dtype: Any) -> Any:
    return np.int32 if np.can_cast(dtype, np.int32) else wide_dtype(dtype)


def _of_integers(
    graph: Graph, operator: str, x: Tensor, shape: Shape, places: list[int], dtype: Any
) -> Tensor:
    """Reduces integers or Booleans.

    A sum or a product that overflows wraps in JAX, but stops at the dtype's end in ONNX Runtime.
    So it is computed in int64, and the cast back keeps the low bits.
    """
    wide = np.int64 if operator in ("ReduceSum", "ReduceProd") else _dtype_for_comparing(dtype)
    x = graph.convert(x, dtype, wide)
    lengths = [shape[place] for place in places]
    if operator == "ReduceSum":
        x = graph.add(operator, x, places)
    elif operator == "ReduceProd" and not symbols.is_symbolic(*lengths) and all(lengths):
        for place in places:
            x = formulas.wrapping_product(graph, x, place, shape[place])
    else:
        x = graph.add(operator, x, axes=places)
    return graph.convert(x, wide, dtype)


def _sum(graph: Graph, x: Tensor, shape: Shape, places: list[int]) -> Node:
    """Sums floats, and records the mean that takes the sum's place if a division follows."""
    total = graph.add("ReduceSum", x, places)
    terms = math.prod(shape[place] for place in places)
    if symbols.is_symbolic(terms):
        return total
    is_over_pixels = len(shape) == 4 and places == [p for p in (2, 3) if shape[p] != 1]
    if is_over_pixels:
        mean = graph.add("GlobalAveragePool", x)
    else:  # The places count from the end, so that LayerNorm's is always −1.
        mean = graph.add("ReduceMean", x, axes=[place - len(shape) for place in places])
        graph.averaged_terms[mean] = terms
    graph.mean_of_sum[total] = Mean(mean, terms)
    return total


def _images_before_split(graph: Graph, x: Tensor, shape: Shape, places: list[int]) -> Tensor | None:
    """Finds a pool that is written as a reshape and a reduction, and returns what it pools.

    A 2×2 pool of [batch, channel, 8, 8] reshapes it to [batch, channel, 4, 2, 4, 2], and reduces
    the places 3 and 5.
    """
    if not isinstance(x, Node) or len(shape) != 6 or places != [3, 5]:
        return None
    batch, channels, rows, window_rows, columns, window_columns = shape
    if symbols.is_symbolic(window_rows, window_columns):
        return None
    image_shape = (batch, channels, rows * window_rows, columns * window_columns)
    return x.inputs[0] if graph.reshaped_from.get(x) == image_shape else None


def _pool(graph: Graph, operator: str, images: Tensor, split: Tensor, window: Shape) -> Node:
    """Writes such a pool. `split` is the reshaped tensor, and the result has four places again."""
    if operator == "ReduceMax":
        return graph.add("MaxPool", images, kernel_shape=window, strides=window)
    total = graph.add("ReduceSum", split, [3, 5], keepdims=0)
    mean = graph.add("AveragePool", images, kernel_shape=window, strides=window)
    graph.mean_of_sum[total] = Mean(mean, math.prod(window))
    return total


def cumsum(graph: Graph, op: Op, shape: Shape, x: Value) -> Value:
    axis = op.params["axis"]
    order = values.common_order([x], [axis])
    wide = wide_dtype(x.dtype)
    tensor = graph.convert(values.expanded(graph, x, order), x.dtype, wide)
    sums = graph.add("CumSum", tensor, order.index(axis), reverse=int(op.params["reverse"]))
    return value(graph.convert(sums, wide, x.dtype), order, shape, x.dtype)
