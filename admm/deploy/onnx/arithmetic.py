"""The rules for elementwise operations, and for sums, maxima and the like along whole axes."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from admm.deploy.onnx import formulas, values
from admm.deploy.onnx.graph import Mean, Node, OnnxGraph, Tensor, wide_dtype
from admm.deploy.onnx.values import Value, value
from admm.graph import symbols
from admm.graph.axes import Shape
from admm.graph.exporting import Unsupported
from admm.graph.program import Op

_SAME_NAME = (
    "abs acos add asin asinh atan atanh ceil cos cosh div erf exp floor log max min mul neg "
    "pow sign sin sinh sqrt sub tan tanh"
).split()
# The operations that are one operator of ONNX.
_OPERATORS = {name: name.title() for name in _SAME_NAME} | {
    "add_any": "Add",
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
}
_FORMULAS = {
    "erfc": formulas.erfc,
    "expm1": formulas.expm1,
    "log1p": formulas.log1p,
    "logistic": formulas.logistic,
}
_LOGICAL = ("and", "or", "xor", "not")
_COMPARISONS = ("eq", "ne", "ge", "gt", "le", "lt", "is_finite")
REDUCTIONS = {
    "argmax": "ArgMax",
    "argmin": "ArgMin",
    "reduce_and": "ReduceMin",
    "reduce_max": "ReduceMax",
    "reduce_min": "ReduceMin",
    "reduce_or": "ReduceMax",
    "reduce_prod": "ReduceProd",
    "reduce_sum": "ReduceSum",
}
# A larger factor is not folded into weights, where it could overflow.
_LARGEST_FOLDED = 1e9


def result_dtype(op: Op) -> Any:
    return values.as_written(op.equation.outvars[0].aval.dtype)  # type: ignore[attr-defined]


def elementwise(graph: OnnxGraph, op: Op, shape: Shape, *operands: Value) -> Value:
    shortcut = _without_an_operator(graph, op, shape, operands)
    if shortcut is not None:
        return shortcut

    order = values.common_order(operands)
    has_data = not all(x.is_constant for x in operands)
    tensors = []
    for operand in operands:
        tensor = values.arranged(graph, operand, order)
        if has_data and isinstance(tensor, np.ndarray):
            tensor = values.without_leading_ones(tensor)
        tensors.append(tensor)

    dtype = result_dtype(op)
    if op.name == "convert_element_type":
        result = _converted(graph, tensors[0], operands[0].dtype, dtype)
    elif op.name in _LOGICAL:
        if dtype != np.bool_:
            raise Unsupported("on the bits of integers")
        result = graph.add(op.name.title(), *tensors)
    elif op.name == "select_n":
        result = _selected(graph, tensors, operands[0].dtype, dtype)
    else:
        wide = wide_dtype(operands[0].dtype)
        for index, operand in enumerate(operands):
            tensors[index] = graph.convert(tensors[index], operand.dtype, wide)
        result = _computed(graph, op, tensors, wide)
        if op.name not in _COMPARISONS:
            result = graph.convert(result, wide, dtype)
    return value(result, order, shape, dtype)


def _without_an_operator(
    graph: OnnxGraph, op: Op, shape: Shape, operands: tuple[Value, ...]
) -> Value | None:
    """Handles operations that change nothing, and those that scale or shift by a constant."""
    first, last = operands[0], operands[-1]  # They are the same if there is only one.
    if op.name == "copy":
        return first
    if op.name == "convert_element_type" and first.dtype == result_dtype(op):
        return first
    if op.name == "select_n" and first.number is not None:
        return operands[1 + int(first.number)]
    if op.name not in ("add", "sub", "mul", "div", "neg", "max") or first.dtype != np.float32:
        return None

    data, constant = (last, first) if first.is_constant else (first, last)
    if data.is_constant or not set(constant.stored_axes) <= set(data.stored_axes):
        return None
    data = value(data.held, data.order, shape, data.dtype)  # A scalar takes the result's shape.
    if op.name == "neg":
        return values.scaled(graph, data, scale=-1)
    if op.name == "max":  # A softmax takes the maximum with −∞.
        return data if constant.number == -np.inf else None
    if not constant.is_constant or len(constant.stored_axes) > 1:
        return None
    array = np.asarray(values.arranged(graph, constant, data.order), np.float64)
    return _affine(graph, op.name, data, array, constant_is_first=first.is_constant)


def _affine(
    graph: OnnxGraph, name: str, x: Value, constant: np.ndarray, constant_is_first: bool
) -> Value | None:
    """Returns the arithmetic of `x` with a constant as a pending scale and shift, if it is one."""
    if not (np.abs(constant) < _LARGEST_FOLDED).all():
        return None
    match name:
        case "add":
            return values.scaled(graph, x, shift=constant)
        case "sub" if constant_is_first:
            return values.scaled(graph, x, scale=-1, shift=constant)
        case "sub":
            return values.scaled(graph, x, shift=-constant)
        case "mul":
            return values.scaled(graph, x, scale=constant)
        case "div" if not constant_is_first and (np.abs(constant) > 1 / _LARGEST_FOLDED).all():
            return values.scaled(graph, x, scale=1 / constant)
    return None


def _converted(graph: OnnxGraph, x: Tensor, old_dtype: Any, new_dtype: Any) -> Tensor:
    if jnp.issubdtype(old_dtype, jnp.floating) and jnp.issubdtype(new_dtype, jnp.integer):
        return formulas.float_to_integer(graph, graph.convert(x, old_dtype, np.float32), new_dtype)
    return graph.cast(x, new_dtype)


def _selected(graph: OnnxGraph, tensors: list[Tensor], condition_dtype: Any, dtype: Any) -> Tensor:
    if condition_dtype != np.bool_:
        raise Unsupported
    condition, if_false, if_true = tensors
    wide = wide_dtype(dtype)
    if_true = graph.convert(if_true, dtype, wide)
    if_false = graph.convert(if_false, dtype, wide)
    return graph.convert(graph.add("Where", condition, if_true, if_false), wide, dtype)


def _computed(graph: OnnxGraph, op: Op, operands: list[Tensor], dtype: Any) -> Tensor:
    """Writes an operation on tensors that all have the same wide `dtype`."""
    x, y = operands[0], operands[-1]  # They are the same if there is only one.
    is_float = dtype == np.float32
    match op.name:
        case "max" | "min" if is_float and _is_bound(x):
            return _bounded(graph, op.name, y, bound=x)
        case "max" | "min" if is_float and _is_bound(y):
            return _bounded(graph, op.name, x, bound=y)
        case "clamp":
            low, x, high = operands
            return graph.add("Min", graph.add("Max", x, low), high)
        case "ne":
            return graph.add("Not", graph.add("Equal", x, y))
        case "is_finite":
            return graph.add("Less", graph.add("Abs", x), np.inf)
        case "div" | "rem" if not is_float:
            return formulas.integer_division(graph, op.name, x, y, dtype)
        case "rem":
            return graph.add("Mod", x, y, fmod=1)
        case "round" if op.params["rounding_method"].name == "TO_NEAREST_EVEN":
            return graph.add("Round", x)
        case "exp2":
            return graph.add("Pow", 2.0, x)
        case "rsqrt":
            return graph.add("Reciprocal", graph.add("Sqrt", x))
        case "square":
            return formulas.integer_power(graph, x, 2)
        case "integer_pow" if op.params["y"] != 0:
            return formulas.integer_power(graph, x, op.params["y"])
        case name if name in _FORMULAS:
            return _FORMULAS[name](graph, x)
        case name if name in _OPERATORS:
            return formulas.add_fused(graph, _OPERATORS[name], *operands)
    raise Unsupported


def _is_bound(tensor: Tensor) -> bool:
    """Tells whether Clip can take a tensor as its bound. It would ignore a NaN."""
    return isinstance(tensor, np.ndarray) and tensor.ndim == 0 and not np.isnan(tensor)


def _bounded(graph: OnnxGraph, name: str, x: Tensor, bound: Tensor) -> Tensor:
    """Writes "max" or "min" with one number as Relu or Clip, which runtimes fuse with a layer."""
    if name == "min":
        return graph.add("Clip", x, -np.inf, bound)
    if bound == 0:
        return graph.add("Relu", x)
    return graph.add("Clip", x, bound, np.inf)


def reduction(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    """An operator of ONNX keeps each place that it reduces, with length 1.

    That place is None in the result's order, so the tensor's layout stays as it was.
    """
    if op.name in ("reduce_and", "reduce_or") and x.dtype != np.bool_:
        raise Unsupported("on the bits of integers")
    operator = REDUCTIONS[op.name]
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


def _index(graph: OnnxGraph, operator: str, x: Tensor, place: int, dtype: Any) -> Node:
    wide = _dtype_for_comparing(dtype)
    x = graph.convert(x, dtype, wide)
    if wide == np.float32:
        return formulas.index_of_extreme(graph, operator, x, place)
    return graph.add(operator, x, axis=place)


def _dtype_for_comparing(dtype: Any) -> Any:
    return np.int32 if np.can_cast(dtype, np.int32) else wide_dtype(dtype)


def _of_integers(
    graph: OnnxGraph, operator: str, x: Tensor, shape: Shape, places: list[int], dtype: Any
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


def _sum(graph: OnnxGraph, x: Tensor, shape: Shape, places: list[int]) -> Node:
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


def _images_before_split(
    graph: OnnxGraph, x: Tensor, shape: Shape, places: list[int]
) -> Tensor | None:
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


def _pool(graph: OnnxGraph, operator: str, images: Tensor, split: Tensor, window: Shape) -> Node:
    """Writes such a pool. `split` is the reshaped tensor, and the result has four places again."""
    if operator == "ReduceMax":
        return graph.add("MaxPool", images, kernel_shape=window, strides=window)
    total = graph.add("ReduceSum", split, [3, 5], keepdims=0)
    mean = graph.add("AveragePool", images, kernel_shape=window, strides=window)
    graph.mean_of_sum[total] = Mean(mean, math.prod(window))
    return total


def cumsum(graph: OnnxGraph, op: Op, shape: Shape, x: Value) -> Value:
    axis = op.params["axis"]
    order = values.common_order([x], [axis])
    wide = wide_dtype(x.dtype)
    tensor = graph.convert(values.expanded(graph, x, order), x.dtype, wide)
    sums = graph.add("CumSum", tensor, order.index(axis), reverse=int(op.params["reverse"]))
    return value(graph.convert(sums, wide, x.dtype), order, shape, x.dtype)
