"""Formulas of several operators: those that we write out, and those that we find and fuse.

The first half builds the functions that ONNX lacks, or defines otherwise than JAX at the edges.
Each takes and returns tensors. Floats are float32. docs/deployment.md lists what still differs.

The second half, from `add_fused` on, finds formulas that a runtime computes faster in another form,
such as a Softmax in one pass. Equal nodes are the same object. So to test whether a node is some
formula of `x`, it builds that formula, and compares the two with `is`. What is not recognized is
simply written out.
"""

import math
from typing import Any

import numpy as np

from admm.deploy.onnx.graph import Node, OnnxGraph, Tensor, wide_dtype

# From this argument up, this many terms of erfc's continued fraction are exact in float32.
_ERFC_TAIL_START = 1.5
_ERFC_TERMS = 18


def log1p(graph: OnnxGraph, x: Tensor) -> Node:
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


def expm1(graph: OnnxGraph, x: Tensor) -> Node:
    """Computes eˣ − 1 as tanh(x / 2) · (eˣ + 1), in which nothing cancels near 0."""
    tanh_of_half = graph.add("Tanh", graph.add("Mul", x, 0.5))
    return graph.add("Mul", tanh_of_half, graph.add("Add", graph.add("Exp", x), 1.0))


def erfc(graph: OnnxGraph, x: Tensor) -> Node:
    """Computes 1 − erf(x). That difference cancels for large x, where Laplace's fraction holds:

    erfc(x) = exp(−x²) / √π / (x + (1/2) / (x + (2/2) / (x + (3/2) / (x + …))))
    """
    denominator = x
    for k in range(_ERFC_TERMS, 0, -1):
        denominator = graph.add("Add", x, graph.add("Div", k / 2, denominator))
    bell = graph.add("Exp", graph.add("Neg", graph.add("Mul", x, x)))
    tail = graph.add("Div", bell, graph.add("Mul", denominator, math.sqrt(math.pi)))
    is_in_tail = graph.add("Greater", x, _ERFC_TAIL_START)
    return graph.add("Where", is_in_tail, tail, _one_minus_erf(graph, x))


def _one_minus_erf(graph: OnnxGraph, x: Tensor) -> Node:
    return graph.add("Sub", 1.0, graph.add("Erf", x))


def logistic(graph: OnnxGraph, x: Tensor) -> Node:
    """Computes 1 / (1 + e⁻ˣ). ONNX Runtime's own Sigmoid is wrong for results below 1e-6."""
    exp_of_negative = graph.add("Exp", graph.add("Neg", x))
    return graph.add("Reciprocal", graph.add("Add", exp_of_negative, 1.0))


def integer_power(graph: OnnxGraph, x: Tensor, power: int) -> Tensor:
    """Computes any power but 0 by repeated squaring, since products are faster than Pow."""
    if power < 0:
        return graph.add("Reciprocal", integer_power(graph, x, -power))
    if power == 1:
        return x
    root = integer_power(graph, x, power // 2)
    square = graph.add("Mul", root, root)
    return graph.add("Mul", square, x) if power % 2 else square


def float_to_integer(graph: OnnxGraph, x: Tensor, dtype: Any) -> Tensor:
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


def integer_division(graph: OnnxGraph, name: str, x: Tensor, y: Tensor, dtype: Any) -> Node:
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


def extreme(graph: OnnxGraph, operator: str, x: Tensor, axes: list[int]) -> Node:
    """Applies "ReduceMax" or "ReduceMin" to floats. They skip a NaN, which JAX passes on."""
    found = graph.add(operator, x, axes=axes)
    return graph.add("Where", _has_nan(graph, x, axes), math.nan, found)


def index_of_extreme(graph: OnnxGraph, operator: str, x: Tensor, axis: int) -> Node:
    """Applies "ArgMax" or "ArgMin" to floats. As in JAX, the first NaN wins if there is one."""
    found = graph.add(operator, x, axis=axis)
    first_nan = graph.add("ArgMax", graph.cast(graph.add("IsNaN", x), np.float32), axis=axis)
    return graph.add("Where", _has_nan(graph, x, [axis]), first_nan, found)


def _has_nan(graph: OnnxGraph, x: Tensor, axes: list[int]) -> Node:
    """A sum of absolute values takes one pass, and is NaN only if a term is: it has no ∞ − ∞."""
    return graph.add("IsNaN", graph.add("ReduceL1", x, axes=axes))


def wrapping_product(graph: OnnxGraph, x: Tensor, axis: int, length: int) -> Tensor:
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


def add_fused(graph: OnnxGraph, operator: str, *operands: Any) -> Node:
    """As `graph.add`, but if the node completes a known formula, its faster form is returned."""
    node = graph.add(operator, *operands)
    for fuse in (_softmax, _log_softmax, _layer_norm, _gelu):
        fused = fuse(graph, node)
        if fused is not None:
            return fused
    return node


def is_layer(node: Node) -> bool:
    return node.operator in ("Conv", "MatMul", "Gemm", "LayerNormalization")


def into_layer(graph: OnnxGraph, node: Node, scale: np.ndarray, shift: np.ndarray) -> Node | None:
    """Folds `node * scale + shift` into a layer: (x·w + b)·s + t = x·(w·s) + (b·s + t).

    Args:
      graph: makes the new nodes.
      node: any node.
      scale: has the rank of `node`, such as [1, 16, 1, 1] after a convolution.
      shift: likewise.

    Returns:
      None unless `node` is a layer with constant weights that nothing else reads, and the scale
      and the shift vary along its outputs alone.
    """
    rank = scale.ndim
    output_axis = 1 if node.operator == "Conv" else rank - 1
    for axis in range(rank):
        if axis != output_axis and (scale.shape[axis] != 1 or shift.shape[axis] != 1):
            return None
    if not is_layer(node) or node in graph.shared:
        return None
    x, weights, *old_bias = node.inputs
    if not isinstance(weights, np.ndarray):
        return None

    if node.operator == "Conv":  # [output, input, *taps]
        outputs = len(weights)
        weights = weights * scale.reshape((-1,) + (1,) * (weights.ndim - 1))
    elif weights.ndim <= 2:  # [input, output], or LayerNorm's [output]
        outputs = weights.shape[-1]
        weights = weights * scale.ravel()
    else:
        return None
    bias = np.zeros(outputs)
    if old_bias:
        bias = bias + np.asarray(old_bias[0]) * scale.ravel()
    bias = bias + shift.ravel()

    if node.operator != "MatMul":
        return graph.add(node.operator, x, weights, bias, **node.attributes)
    if rank == 2:  # Gemm is a MatMul with a bias, for matrices alone.
        return graph.add("Gemm", x, weights, bias)
    product = graph.add("MatMul", x, weights)
    return graph.add("Add", product, bias) if bias.any() else product


def _softmax(graph: OnnxGraph, node: Node) -> Node | None:
    """Finds exp(s) / Σ exp(s), where s = x − max(x)."""
    match node:
        case Node("Div", (Node("Exp", (shifted,)), total)):
            return _normalized(graph, "Softmax", shifted, total)
    return None


def _log_softmax(graph: OnnxGraph, node: Node) -> Node | None:
    """Finds s − log Σ exp(s), where s = x − max(x)."""
    match node:
        case Node("Sub", (shifted, Node("Log", (total,)))):
            return _normalized(graph, "LogSoftmax", shifted, total)
    return None


def _normalized(graph: OnnxGraph, operator: str, shifted: Tensor, total: Tensor) -> Node | None:
    """Applies `operator` to x, if `shifted` is x − max(x) and `total` is Σ exp(shifted)."""
    match shifted, total:
        case Node("Sub", (x, maximum)), Node("ReduceSum", (summed, np.ndarray() as summed_axes)):
            axes = summed_axes.tolist()
            if len(axes) != 1 or summed is not graph.add("Exp", shifted):
                return None
            if maximum is extreme(graph, "ReduceMax", x, axes):
                return graph.add(operator, x, axis=axes[0])
    return None


def _gelu(graph: OnnxGraph, node: Node) -> Node | None:
    """Finds (x / 2) · erfc(−x / √2), and writes its erfc as 1 − erf.

    GELU meets a transformer's widest activations, and the full erfc takes over forty operators.
    The short form loses only results below 1e-6, in the tail where GELU is all but zero.
    """
    match node:
        case Node("Mul", (Node("Mul", (x, np.ndarray())) as half_of_x, Node("Where") as factor)):
            argument = graph.add("Mul", x, -math.sqrt(0.5))
            if half_of_x is graph.add("Mul", x, 0.5) and factor is erfc(graph, argument):
                return graph.add("Mul", half_of_x, _one_minus_erf(graph, argument))
    return None


def _layer_norm(graph: OnnxGraph, node: Node) -> Node | None:
    """Finds (x − mean) / √(variance + ε) along the last axis."""
    quotient = _as_quotient(node)
    if quotient is None:
        return None
    centred, deviation, scale = quotient
    match centred, deviation:
        case (
            Node("Sub", (x, Node() as mean)),
            Node("Sqrt", (Node("Add", (variance, np.ndarray() as epsilon)),)),
        ):
            if mean not in graph.averaged_terms or epsilon.size != 1 or scale.ndim > 1:
                return None
            if mean is _mean(graph, x) and _is_variance(graph, variance, x):
                scales = np.full(graph.averaged_terms[mean], scale, np.float32)
                return graph.add("LayerNormalization", x, scales, epsilon=epsilon.item())
    return None


def _as_quotient(node: Node) -> tuple[Tensor, Tensor, np.ndarray] | None:
    """Reads a node as `numerator / denominator * scale`, in any way that frameworks write it."""
    one = np.ones((), np.float32)
    match node:
        case Node("Div", (numerator, denominator)):
            return numerator, denominator, one
        case Node("Mul", (numerator, Node("Reciprocal", (denominator,)))):
            return numerator, denominator, one
        case Node("Mul", (Node("Reciprocal", (denominator,)), numerator)):
            return numerator, denominator, one
        case Node("Mul", (numerator, Node("Mul", (inverse, np.ndarray() as scale)))):  # As in Flax.
            if isinstance(inverse, Node) and inverse.operator == "Reciprocal":
                return numerator, inverse.inputs[0], scale
    return None


def _mean(graph: OnnxGraph, x: Tensor) -> Node:
    return graph.add("ReduceMean", x, axes=[-1])


def _is_variance(graph: OnnxGraph, node: Tensor, x: Tensor) -> bool:
    """Tells whether a node is E[(x − E x)²], or E[x²] − (E x)² with or without a bound at 0."""

    def square(y: Tensor) -> Node:
        return graph.add("Mul", y, y)

    mean = _mean(graph, x)
    by_deviations = _mean(graph, square(graph.add("Sub", x, mean)))
    by_moments = graph.add("Sub", _mean(graph, square(x)), square(mean))
    return node is by_deviations or node is by_moments or node is graph.add("Relu", by_moments)
