"""The rule for elementwise operations."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from admm.deploy.checks import Unsupported
from admm.deploy.onnx import formulas, fusions, values
from admm.deploy.onnx.graph import Graph, Tensor, wide_dtype
from admm.deploy.onnx.values import Value, value
from admm.graph.axes import Shape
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
# A larger factor is not folded into weights, where it could overflow.
_LARGEST_FOLDED = 1e9


def result_dtype(op: Op) -> Any:
    return values.as_written(op.equation.outvars[0].aval.dtype)  # type: ignore[attr-defined]


def elementwise(graph: Graph, op: Op, shape: Shape, *operands: Value) -> Value:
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
    graph: Graph, op: Op, shape: Shape, operands: tuple[Value, ...]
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
    graph: Graph, name: str, x: Value, constant: np.ndarray, constant_is_first: bool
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


def _converted(graph: Graph, x: Tensor, old_dtype: Any, new_dtype: Any) -> Tensor:
    if jnp.issubdtype(old_dtype, jnp.floating) and jnp.issubdtype(new_dtype, jnp.integer):
        return formulas.float_to_integer(graph, graph.convert(x, old_dtype, np.float32), new_dtype)
    return graph.cast(x, new_dtype)


def _selected(graph: Graph, tensors: list[Tensor], condition_dtype: Any, dtype: Any) -> Tensor:
    if condition_dtype != np.bool_:
        raise Unsupported
    condition, if_false, if_true = tensors
    wide = wide_dtype(dtype)
    if_true = graph.convert(if_true, dtype, wide)
    if_false = graph.convert(if_false, dtype, wide)
    return graph.convert(graph.add("Where", condition, if_true, if_false), wide, dtype)


def _computed(graph: Graph, op: Op, operands: list[Tensor], dtype: Any) -> Tensor:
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
            return fusions.add(graph, _OPERATORS[name], *operands)
    raise Unsupported


def _is_bound(tensor: Tensor) -> bool:
    """Tells whether Clip can take a tensor as its bound. It would ignore a NaN."""
    return isinstance(tensor, np.ndarray) and tensor.ndim == 0 and not np.isnan(tensor)


def _bounded(graph: Graph, name: str, x: Tensor, bound: Tensor) -> Tensor:
    """Writes "max" or "min" with one number as Relu or Clip, which runtimes fuse with a layer."""
    if name == "min":
        return graph.add("Clip", x, -np.inf, bound)
    if bound == 0:
        return graph.add("Relu", x)
    return graph.add("Clip", x, bound, np.inf)
