"""Functions that ONNX lacks, or defines otherwise than JAX at the edges, built from its operators.

Each takes and returns tensors. Floats are float32. docs/deployment.md lists what still differs.
"""

import math
from typing import Any

import numpy as np

from admm.deploy.onnx.graph import Graph, Node, Tensor, wide_dtype

# From this argument up, this many terms of erfc's continued fraction are exact in float32.
_ERFC_TAIL_START = 1.5
_ERFC_TERMS = 18


def log1p(graph: Graph, x: Tensor) -> Node:
    """Computes log(1 + x), and makes up for the rounding of the sum u = 1 + x.

    That sum has lost x − (u − 1), and the logarithm's slope at u is 1 / u. At x = 1e-10, u is 1,
    and the result is log(1) + 1e-10 / 1.
    """
    u = graph.add("Add", x, 1.0)
    plain = graph.add("Log", u)
    lost = graph.add("Sub", x, graph.add("Sub", u, 1.0))
    corrected = graph.add("Add", plain, graph.add("Div", lost, u))
    # The correction would be NaN at −1 and at infinity, and matters only near 0.
    is_small = graph.add("Less", graph.add("Abs", x), 0.5)
    return graph.add("Where", is_small, corrected, plain)


def expm1(graph: Graph, x: Tensor) -> Node:
    """Computes eˣ − 1 as tanh(x / 2) · (eˣ + 1), in which nothing cancels near 0."""
    tanh_of_half = graph.add("Tanh", graph.add("Mul", x, 0.5))
    return graph.add("Mul", tanh_of_half, graph.add("Add", graph.add("Exp", x), 1.0))


def erfc(graph: Graph, x: Tensor) -> Node:
    """Computes 1 − erf(x). That difference cancels for large x, where Laplace's fraction holds:

    erfc(x) = exp(−x²) / √π / (x + (1/2) / (x + (2/2) / (x + (3/2) / (x + …))))
    """
    denominator = x
    for k in range(_ERFC_TERMS, 0, -1):
        denominator = graph.add("Add", x, graph.add("Div", k / 2, denominator))
    bell = graph.add("Exp", graph.add("Neg", graph.add("Mul", x, x)))
    tail = graph.add("Div", bell, graph.add("Mul", denominator, math.sqrt(math.pi)))
    is_in_tail = graph.add("Greater", x, _ERFC_TAIL_START)
    return graph.add("Where", is_in_tail, tail, one_minus_erf(graph, x))


def one_minus_erf(graph: Graph, x: Tensor) -> Node:
    return graph.add("Sub", 1.0, graph.add("Erf", x))


def logistic(graph: Graph, x: Tensor) -> Node:
    """Computes 1 / (1 + e⁻ˣ). ONNX Runtime's own Sigmoid is wrong for results below 1e-6."""
    exp_of_negative = graph.add("Exp", graph.add("Neg", x))
    return graph.add("Reciprocal", graph.add("Add", exp_of_negative, 1.0))


def integer_power(graph: Graph, x: Tensor, power: int) -> Tensor:
    """Computes any power but 0 by repeated squaring, since products are faster than Pow."""
    if power < 0:
        return graph.add("Reciprocal", integer_power(graph, x, -power))
    if power == 1:
        return x
    root = integer_power(graph, x, power // 2)
    square = graph.add("Mul", root, root)
    return graph.add("Mul", square, x) if power % 2 else square


def float_to_integer(graph: Graph, x: Tensor, dtype: Any) -> Tensor:
    """Casts as JAX does: NaN gives 0, and a value beyond the dtype's range gives its nearest end.

    ONNX leaves both undefined. In uint8, ONNX Runtime makes 44 of 300.0, where JAX makes 255.
    """
    limits = np.iinfo(dtype)
    too_high = np.float32(limits.max + 1)  # A power of two, and so exact.
    highest_float = np.nextafter(too_high, np.float32(0))
    without_nan = graph.add("Where", graph.add("IsNaN", x), 0.0, x)
    in_range = graph.add("Clip", without_nan, float(limits.min), highest_float)
    result = graph.cast(in_range, dtype)
    if int(highest_float) == limits.max:
        return result

    # No float32 equals 2³¹ − 1, for example, so the clip has stopped 127 short of that end.
    wide = wide_dtype(dtype)
    highest = np.array(limits.max, dtype).astype(wide)
    is_too_high = graph.add("GreaterOrEqual", x, too_high)
    saturated = graph.add("Where", is_too_high, highest, graph.convert(result, dtype, wide))
    return graph.convert(saturated, wide, dtype)


def integer_division(graph: Graph, name: str, x: Tensor, y: Tensor, dtype: Any) -> Node:
    """Computes "div" or "rem" of integers of a wide `dtype`, with JAX's results for any divisor.

    JAX gives x / 0 = −1 and x % 0 = x, and lets the lowest integer divided by −1 wrap. In a
    runtime these can end the process, so it divides by 1 there, and the result is replaced.
    """

    def divide(divisor: Tensor) -> Node:
        if name == "div":
            return graph.add("Div", x, divisor)
        return graph.add("Mod", x, divisor, fmod=1)

    if isinstance(y, np.ndarray) and not np.isin(y, (0, -1)).any():
        return divide(y)
    zero, one, minus_one = (np.array(number, dtype) for number in (0, 1, -1))
    by_zero = graph.add("Equal", y, zero)
    by_minus_one = graph.add("Equal", y, minus_one)
    result = divide(graph.add("Where", graph.add("Or", by_zero, by_minus_one), one, y))
    if name == "rem":
        return graph.add("Where", by_zero, x, result)
    result = graph.add("Where", by_minus_one, graph.add("Neg", x), result)
    return graph.add("Where", by_zero, minus_one, result)


def extreme(graph: Graph, operator: str, x: Tensor, axes: list[int]) -> Node:
    """Applies "ReduceMax" or "ReduceMin" to floats. They skip a NaN, which JAX passes on."""
    found = graph.add(operator, x, axes=axes)
    return graph.add("Where", _has_nan(graph, x, axes), math.nan, found)


def index_of_extreme(graph: Graph, operator: str, x: Tensor, axis: int) -> Node:
    """Applies "ArgMax" or "ArgMin" to floats. As in JAX, the first NaN wins if there is one."""
    found = graph.add(operator, x, axis=axis)
    first_nan = graph.add("ArgMax", graph.cast(graph.add("IsNaN", x), np.float32), axis=axis)
    return graph.add("Where", _has_nan(graph, x, [axis]), first_nan, found)


def _has_nan(graph: Graph, x: Tensor, axes: list[int]) -> Node:
    """A sum of absolute values takes one pass, and is NaN only if a term is: it has no ∞ − ∞."""
    return graph.add("IsNaN", graph.add("ReduceL1", x, axes=axes))


def wrapping_product(graph: Graph, x: Tensor, axis: int, length: int) -> Tensor:
    """Multiplies integers along an axis. Mul wraps on overflow as JAX does, and ReduceProd not.

    It multiplies one half by the other until one entry is left. An odd entry is set aside.
    """

    def part(start: int, stop: int) -> Node:
        return graph.add("Slice", x, [start], [stop], [axis])

    if length == 1:
        return x
    half = length // 2
    pairs = graph.add("Mul", part(0, half), part(half, 2 * half))
    product = wrapping_product(graph, pairs, axis, half)
    return graph.add("Mul", product, part(length - 1, length)) if length % 2 else product
