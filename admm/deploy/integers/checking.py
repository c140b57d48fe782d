"""Comparing a quantized ONNX file with JAX.

A difference in the last bit can move an input to the next code, which moves more inputs of the
next layer. So two correct runtimes may differ by as much as the rounding of inputs costs, and one
comparison would have to be loose. There are two:

  without the rounding of inputs   close, so it shows a wrong weight, scale or smoothing
  as the file is really run        loose, but it covers the grids of inputs and the fused kernels

What the rounding costs is a matter of chance if the outputs are few, as a classifier's logits are.
So before a file fails the loose comparison, that cost is drawn again, on slightly coarser grids.
"""

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from admm.calibration import batches
from admm.common import paths
from admm.deploy.integers.editing import PREFIX
from admm.deploy.onnx.serializing import import_onnx
from admm.pretrained.rounded_model import runner_for
from admm.quantization.quantized import Quantized

# Each is a share of the norm of an output.
_CLOSE = 0.005
_LOOSE = 0.05
_TIMES_THE_ROUNDING = 3  # The loose comparison also allows this multiple of what rounding costs.
_LOOSEST = 0.5  # An output of zeros would have the distance 1.
_STRETCHES = np.linspace(1.02, 1.16, 8).tolist()  # Of the inputs' scales, for the further draws.
_HIGHEST_MASK = -9e3  # Models mask logits by adding −10⁴, or something far lower.


def check(
    content: bytes, apply: Callable[..., Any], quantized: Quantized, inputs: Sequence[Any]
) -> None:
    import_onnx().checker.check_model(content)
    with jax.default_matmul_precision("highest"):
        in_jax = runner_for(apply, quantized, inputs)
        rounded = batches.arrays(in_jax(rounds_inputs=True))
        unrounded = batches.arrays(in_jax(rounds_inputs=False))

    # A leaf of 16 bits only comes near to the codes times the scales, which the file has.
    leaves = paths.named(quantized.params)
    has_narrow_leaves = any(
        leaves[layer.layer.path].dtype.itemsize < 4 for layer in quantized.layers.values()
    )
    found = _run(_without_rounding(content), inputs, optimize=False)
    if len(found) != len(unrounded):
        raise ValueError(f"The file has {len(found)} outputs, but `apply` has {len(unrounded)}.")
    for name, expected in zip(found, unrounded, strict=True):
        _compare(name, found[name], expected, _LOOSE if has_narrow_leaves else _CLOSE)

    @functools.cache
    def further_draws() -> list[list[Any]]:
        with jax.default_matmul_precision("highest"):
            return [batches.arrays(in_jax(rounds_inputs=True, stretch=s)) for s in _STRETCHES]

    found = _run(content, inputs, optimize=True)
    for index, name in enumerate(found):
        expected, exact = rounded[index], unrounded[index]
        if not paths.is_floating(expected):
            _warn_of_other_indices(name, found[name], exact, expected)
            continue
        cost = _distance(exact, expected)
        if _distance(found[name], expected) > _allowance(cost):
            for draw in further_draws():
                cost = max(cost, _distance(exact, draw[index]))
        _compare(name, found[name], expected, _loose_tolerance(name, cost))


def _warn_of_other_indices(name: str, found: np.ndarray, unrounded: Any, rounded: Any) -> None:
    """A last bit can change an index, as of a maximum, so a difference proves no fault."""
    cost = np.count_nonzero(np.ravel(unrounded) != np.ravel(rounded))
    differing = np.count_nonzero(found.ravel() != np.ravel(rounded))
    if differing > _LOOSE * found.size + _TIMES_THE_ROUNDING * cost:
        warnings.warn(
            f"The quantized ONNX model differs from JAX in {differing} of the {found.size} entries "
            f"of {name}. Those may be near ties. To be sure, export the floats behind them.",
            stacklevel=1,
        )


def _allowance(cost: float) -> float:
    return _LOOSE + _TIMES_THE_ROUNDING * cost


def _loose_tolerance(name: str, cost: float) -> float:
    tolerance = _allowance(cost)
    if tolerance > _LOOSEST:
        warnings.warn(
            f"Rounding the layers' inputs changes {name} by {cost:.0%} on the example. Unless that "
            "is in padding, the example lies outside the calibration, or the model needs floats.",
            stacklevel=1,
        )
    return min(tolerance, _LOOSEST)


def _compare(name: str, found: np.ndarray, expected: Any, tolerance: float) -> None:
    if found.size != expected.size:
        raise ValueError(f"{name} is {found.shape} in the file, but {expected.shape} in JAX.")
    if expected.size and not np.isfinite(expected).any():
        raise ValueError(f"{name} is not finite, so the file cannot be checked. Give real inputs.")
    distance = _distance(found, expected)
    if not distance <= tolerance:
        raise ValueError(
            f"The quantized ONNX model differs from JAX by {distance:.1%} in {name}, where "
            f"{tolerance:.1%} is allowed."
        )


def _distance(found: Any, expected: Any) -> float:
    """Returns ‖found − expected‖ / ‖expected‖, over the entries that should be finite.

    Masked entries would hide all others, so each kind is measured apart, and the worse one counts.
    """
    found = np.ravel(found).astype(float)
    expected = np.ravel(expected).astype(float)
    is_finite = np.isfinite(expected)
    is_masked = expected <= _HIGHEST_MASK
    distances = []
    for part in (is_finite & is_masked, is_finite & ~is_masked):
        error = np.linalg.norm(found[part] - expected[part])
        distances.append(error / (np.linalg.norm(expected[part]) or 1))
    return float(np.max(distances))


def _without_rounding(content: bytes) -> bytes:
    """Has our QuantizeLinear nodes pass their floats on, and their readers compute with those.

    A GELU that we approximated becomes exact again, since only the rounding hides its error.
    """
    onnx = import_onnx()
    make_node = onnx.helper.make_node
    model = onnx.load_from_string(content)
    scale_of = {}  # By the name of the codes.
    nodes = []
    for node in model.graph.node:
        result = node.output[0]
        if node.op_type == "QuantizeLinear" and result.startswith(PREFIX):
            scale_of[result] = node.input[1]
            nodes.append(make_node("Identity", node.input[:1], [result]))
        elif node.op_type == "DequantizeLinear" and node.input[0] in scale_of:
            nodes.append(make_node("Identity", node.input[:1], [result]))
        elif node.op_type == "MatMulInteger" and node.input[0] in scale_of:
            data, codes, _ = node.input
            in_steps, weights = f"{result}/data", f"{result}/weights"
            nodes.append(make_node("Div", [data, scale_of[data]], [in_steps]))
            nodes.append(make_node("Cast", [codes], [weights], to=onnx.TensorProto.FLOAT))
            nodes.append(make_node("MatMul", [in_steps, weights], [result]))
        elif node.op_type == "Gelu" and result.startswith(PREFIX):
            nodes.append(make_node("Gelu", node.input, [result]))
        else:
            nodes.append(copy.copy(node))
    del model.graph.node[:]
    model.graph.node.extend(nodes)
    return model.SerializeToString()


def _run(content: bytes, inputs: Sequence[Any], optimize: bool) -> dict[str, np.ndarray]:
    """Returns the outputs by name, from ONNX Runtime."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    if not optimize:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    input_names = [port.name for port in session.get_inputs()]
    if len(input_names) != len(inputs):
        raise ValueError(f"The file takes {input_names}, but there are {len(inputs)} inputs.")
    outputs = session.run(None, dict(zip(input_names, map(np.asarray, inputs), strict=True)))
    return dict(zip([port.name for port in session.get_outputs()], outputs, strict=True))
