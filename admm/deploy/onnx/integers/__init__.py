"""From an ONNX model in floats to one in integers, whichever exporter wrote it.

`rewritten` edits the graph with `onnx_ir`: `matching` finds the node of each quantized layer by its
weights, `folding` moves the smoothing of inputs into earlier constants, and `operators` writes each
layer anew. `check` then compares the new file with JAX.
"""

import copy
import functools
import gc
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import onnx
import onnx_ir
import onnxruntime
from onnx_ir.passes import common as passes

from admm.common import paths
from admm.common.files import PathLike
from admm.common.paths import Tree
from admm.deploy.onnx import runtime
from admm.deploy.onnx.integers import folding, matching, operators
from admm.deploy.onnx.integers.operators import PREFIX
from admm.graph import batches
from admm.pretrained.rounded_model import runner_for
from admm.quantization.quantized import Quantized

_OLDEST_OPSET = 13  # The first in which DequantizeLinear takes a scale for each output.

# Each is a share of the norm of an output.
_CLOSE = 0.005
_LOOSE = 0.05
_TIMES_THE_ROUNDING = 3  # The loose comparison also allows this multiple of what rounding costs.
_LOOSEST = 0.5  # An output of zeros would have the distance 1.
_STRETCHES = np.linspace(1.02, 1.16, 8).tolist()  # Of the inputs' scales, for the further draws.
_HIGHEST_MASK = -9e3  # Models mask logits by adding −10⁴, or something far lower.


def rewritten(
    content: bytes | PathLike, quantized: Quantized, exported: Tree, for_onnx_runtime: bool
) -> bytes:
    """Returns the file with integers in its layers. The arguments are those of `quantize_onnx`."""
    loaded = onnx.load_from_string(content) if isinstance(content, bytes) else onnx.load(content)
    if any(map(onnx.external_data_helper.uses_external_data, loaded.graph.initializer)):
        raise ValueError("The weights lie beside the file, as external_data. Give the file's path.")
    model = onnx_ir.serde.deserialize_model(loaded)
    if model.opset_imports.get("", 0) < _OLDEST_OPSET:
        raise ValueError(f"Export the model with opset {_OLDEST_OPSET} or later.")
    passes.RemoveInitializersFromInputsPass()(model)  # Older exporters list the weights there.
    passes.ShapeInferencePass(check_type=False, strict_mode=False)(model)

    matches = matching.find(model.graph, quantized, exported)
    matches = folding.fold_smoothing(matches)
    if for_onnx_runtime:
        operators.approximate_gelus(matches)
    operators.write_layers(matches, for_onnx_runtime)

    passes.RemoveUnusedNodesPass()(model)
    # The two uses of a tied table share their codes, and layers with the same data share its grid.
    passes.DeduplicateHashedInitializersPass()(model)
    passes.CommonSubexpressionEliminationPass()(model)
    for node in model.graph:
        model.opset_imports.setdefault(node.domain, 1)
    proto = onnx_ir.serde.serialize_model(model)
    # With the shapes of inner tensors, ONNX Runtime plans its memory in a way that makes a
    # transformer in int8 a few percent slower.
    del proto.graph.value_info[:]
    return proto.SerializeToString()


def check(
    content: bytes, apply: Callable[..., Any], quantized: Quantized, inputs: Sequence[Any]
) -> None:
    """Raises a `ValueError` unless the quantized file agrees with JAX.

    A difference in the last bit can move an input to the next code, which moves more inputs of the
    next layer. So two correct runtimes may differ by as much as the rounding of inputs costs, and
    one comparison would have to be loose. There are two:

      without the rounding of inputs   close, so it shows a wrong weight, scale or smoothing
      as the file is really run        loose, but it covers the inputs' grids and the fused kernels

    What the rounding costs is a matter of chance if the outputs are few, as a classifier's logits
    are. So before a file fails the loose comparison, that cost is drawn again, on coarser grids.
    """
    gc.collect()  # The old graph holds the weights in floats, and its nodes point at each other.
    onnx.checker.check_model(content)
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
        expected = rounded[index]
        exact = unrounded[index]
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
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    if not optimize:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = runtime.open_session(content, options)
    input_names = [port.name for port in session.get_inputs()]
    if len(input_names) != len(inputs):
        raise ValueError(f"The file takes {input_names}, but there are {len(inputs)} inputs.")
    outputs = session.run(None, dict(zip(input_names, map(np.asarray, inputs), strict=True)))
    return dict(zip([port.name for port in session.get_outputs()], outputs, strict=True))
