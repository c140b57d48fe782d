"""Finds formulas that a runtime computes faster in another form, such as a Softmax in one pass.

Equal nodes are the same object. So to test whether a node is some formula of `x`, a function here
builds that formula, and compares the two with `is`. What is not recognized is simply written out.
"""

import math
from typing import Any

import numpy as np

from admm.deploy.onnx import formulas
from admm.deploy.onnx.graph import Graph, Node, Tensor


def add(graph: Graph, operator: str, *operands: Any) -> Node:
    """As `graph.add`, but if the node completes a known formula, its faster form is returned."""
    node = graph.add(operator, *operands)
    for fuse in (_softmax, _log_softmax, _layer_norm, _gelu):
        fused = fuse(graph, node)
        if fused is not None:
            return fused
    return node


def is_layer(node: Node) -> bool:
    return node.operator in ("Conv", "MatMul", "Gemm", "LayerNormalization")


def into_layer(graph: Graph, node: Node, scale: np.ndarray, shift: np.ndarray) -> Node | None:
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


def _softmax(graph: Graph, node: Node) -> Node | None:
    """Finds exp(s) / Σ exp(s), where s = x − max(x)."""
    match node:
        case Node("Div", (Node("Exp", (shifted,)), total)):
            return _normalized(graph, "Softmax", shifted, total)
    return None


def _log_softmax(graph: Graph, node: Node) -> Node | None:
    """Finds s − log Σ exp(s), where s = x − max(x)."""
    match node:
        case Node("Sub", (shifted, Node("Log", (total,)))):
            return _normalized(graph, "LogSoftmax", shifted, total)
    return None


def _normalized(graph: Graph, operator: str, shifted: Tensor, total: Tensor) -> Node | None:
    """Applies `operator` to x, if `shifted` is x − max(x) and `total` is Σ exp(shifted)."""
    match shifted, total:
        case Node("Sub", (x, maximum)), Node("ReduceSum", (summed, np.ndarray() as summed_axes)):
            axes = summed_axes.tolist()
            if len(axes) != 1 or summed is not graph.add("Exp", shifted):
                return None
            if maximum is formulas.extreme(graph, "ReduceMax", x, axes):
                return graph.add(operator, x, axis=axes[0])
    return None


def _gelu(graph: Graph, node: Node) -> Node | None:
    """Finds (x / 2) · erfc(−x / √2), and writes its erfc as 1 − erf.

    GELU meets a transformer's widest activations, and the full erfc takes over forty operators.
    The short form loses only results below 1e-6, in the tail where GELU is all but zero.
    """
    match node:
        case Node("Mul", (Node("Mul", (x, np.ndarray())) as half_of_x, Node("Where") as factor)):
            argument = graph.add("Mul", x, -math.sqrt(0.5))
            if half_of_x is graph.add("Mul", x, 0.5) and factor is formulas.erfc(graph, argument):
                return graph.add("Mul", half_of_x, formulas.one_minus_erf(graph, argument))
    return None


def _layer_norm(graph: Graph, node: Node) -> Node | None:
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


def _mean(graph: Graph, x: Tensor) -> Node:
    return graph.add("ReduceMean", x, axes=[-1])


def _is_variance(graph: Graph, node: Tensor, x: Tensor) -> bool:
    """Tells whether a node is E[(x − E x)²], or E[x²] − (E x)² with or without a bound at 0."""

    def square(y: Tensor) -> Node:
        return graph.add("Mul", y, y)

    mean = _mean(graph, x)
    by_deviations = _mean(graph, square(graph.add("Sub", x, mean)))
    by_moments = graph.add("Sub", _mean(graph, square(x)), square(mean))
    return node is by_deviations or node is by_moments or node is graph.add("Relu", by_moments)
