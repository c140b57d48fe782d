"""Writes a program as an ONNX model, with one rule for each operation.

This file holds the loop, the table of rules, and the step from nodes to bytes. The rules are in
`arithmetic`, `layers` and `moves`. A rule takes and returns the `values` of the program, and adds
nodes to the `graph`. `formulas` builds what ONNX lacks from several operators, and finds what it
has as one. `integers/` rewrites a finished file for a quantized model.

The package jax2onnx is not used, since its release 0.17 needs an older Orbax than this project.
"""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime

from admm.common.paths import Named
from admm.deploy.onnx import arithmetic, layers, moves, runtime, values
from admm.deploy.onnx.graph import Node, OnnxGraph, Tensor
from admm.deploy.onnx.values import Value
from admm.graph import exporting, symbols
from admm.graph.axes import Shape
from admm.graph.exporting import Unsupported, refusal
from admm.graph.program import ELEMENTWISE, Op, Program

# Each is called as `rule(graph, op, shape of the result, *operands)`.
_RULES: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(ELEMENTWISE, arithmetic.elementwise),
    **dict.fromkeys(arithmetic.REDUCTIONS, arithmetic.reduction),
    "cumsum": arithmetic.cumsum,
    "conv_general_dilated": layers.convolution,
    "dot_general": layers.product,
    "reduce_window_max": layers.window,
    "reduce_window_sum": layers.window,
    "dynamic_slice": moves.dynamic_slice,
    "gather": moves.gather,
    "broadcast": moves.broadcast,
    "concatenate": moves.concatenate,
    "dim_as_value": moves.size,
    "iota": moves.iota,
    "pad": moves.pad,
    "reshape": moves.reshape,
    "rev": moves.rev,
    "slice": moves.slice_,
    "transpose": moves.transpose,
}
# The oldest opset that will do, since more runtimes take it, with its version of the format.
_VERSIONS = (13, 7)
_VERSIONS_WITH_LAYER_NORM = (17, 8)
_LARGEST_FILE = 2**31 - 2**20


class _Port(NamedTuple):
    """An input or an output of the model."""

    tensor: Tensor
    shape: Shape
    dtype: Any


def contents(
    program: Program, leaves: Named, input_dtypes: Mapping[str, Any], output_names: Sequence[str]
) -> bytes:
    """Returns the bytes of the ONNX file.

    Args:
      program: the model. Its shapes may hold free sizes.
      leaves: the weights, by path.
      input_dtypes: the name of each input, in order, and its dtype in the file.
      output_names: one for each output.
    """
    graph = OnnxGraph()
    # Both are by the number of the program's value. An array becomes a Value once a rule reads it.
    arrays = exporting.known_arrays(program, leaves)
    known: dict[int, Value] = {}

    def value_of(number: int) -> Value:
        if number not in known:
            shape, dtype = program.shapes[number], program.dtypes[number]
            known[number] = values.constant(arrays[number], shape, dtype)
        return known[number]

    inputs = {}
    for number, (name, dtype) in zip(program.inputs, input_dtypes.items(), strict=True):
        inputs[name] = _Port(Node("Input"), program.shapes[number], dtype)
        known[number] = _read_input(graph, inputs[name], program.dtypes[number])

    ops = [program.ops[index] for index in program.needed()]
    readers = collections.Counter(program.outputs)
    for op in ops:
        readers.update(op.inputs)

    for op in ops:
        if all(number in arrays for number in op.inputs) and not _uses_free_size(program, op):
            results = exporting.compute_now(op, [arrays[number] for number in op.inputs])
            arrays.update(zip(op.outputs, results, strict=True))
            continue
        try:
            result = _apply_rule(graph, program, op, [value_of(number) for number in op.inputs])
        except Unsupported as form:
            raise refusal(op, form) from None
        if readers[op.outputs[0]] > 1:
            result = values.shared(graph, result)
        known[op.outputs[0]] = result

    outputs = {}
    for name, number in zip(output_names, program.outputs, strict=True):
        result = value_of(number)
        tensor = values.expanded(graph, result, range(len(result.shape)))
        outputs[name] = _Port(tensor, result.shape, result.dtype)
    return _serialize(inputs, outputs)


def _read_input(graph: OnnxGraph, port: _Port, traced_dtype: Any) -> Value:
    """Records an input's free sizes, and casts it as JAX does, such as from int64 to int32."""
    assert isinstance(port.tensor, Node)
    for axis, size in enumerate(port.shape):
        if symbols.is_symbolic(size):
            graph.free_sizes[str(size)] = port.tensor, axis
    dtype = values.as_written(traced_dtype)
    tensor = graph.convert(port.tensor, port.dtype, dtype)
    return values.value(tensor, range(len(port.shape)), port.shape, dtype)


def _uses_free_size(program: Program, op: Op) -> bool:
    """Such an operation cannot be computed now, even if its operands are known."""
    if op.name == "dim_as_value":
        return True
    if op.name == "slice" and symbols.is_symbolic(*op.params["start"]):
        return True
    return any(symbols.is_symbolic(*program.shapes[x]) for x in (*op.inputs, *op.outputs))


def _apply_rule(graph: OnnxGraph, program: Program, op: Op, operands: list[Value]) -> Value:
    if op.name not in _RULES:
        raise Unsupported
    if op.name in ELEMENTWISE and all(x.is_constant for x in operands):
        return _repeated_constant(graph, program, op, operands)
    dtype = program.dtypes[op.outputs[0]]
    if dtype not in (np.float32, np.float64, np.bool_) and not jnp.issubdtype(dtype, jnp.integer):
        raise Unsupported(f"in {dtype}, since exported models compute in float32")
    return _RULES[op.name](graph, op, program.shapes[op.outputs[0]], *operands)


def _repeated_constant(graph: OnnxGraph, program: Program, op: Op, operands: list[Value]) -> Value:
    """Computes an elementwise operation on constants that were broadcast along a free axis.

    The result repeats along that axis too. So for [batch, 16], computing [1, 16] is enough.
    """
    shape = program.shapes[op.outputs[0]]
    arrays = []
    for operand, number in zip(operands, op.inputs, strict=True):
        array = values.arranged(graph, operand, range(len(shape)))
        arrays.append(np.asarray(array, program.dtypes[number]))
    [result] = exporting.compute_now(op, np.broadcast_arrays(*arrays))
    return values.constant(result, shape, program.dtypes[op.outputs[0]])


def _serialize(inputs: Mapping[str, _Port], outputs: Mapping[str, _Port]) -> bytes:
    """Returns the model with these inputs and outputs, by name."""
    tensors = _in_order([port.tensor for port in outputs.values()])
    if sum(x.nbytes for x in tensors if isinstance(x, np.ndarray)) > _LARGEST_FILE:
        raise ValueError("The model is larger than the 2 GB that an ONNX file holds.")

    names = {id(tensor): f"/{number}" for number, tensor in enumerate(tensors)}
    names |= {id(port.tensor): name for name, port in inputs.items()}
    constants = []
    nodes = []
    for tensor in tensors:
        if isinstance(tensor, np.ndarray):
            constants.append(onnx.numpy_helper.from_array(tensor, names[id(tensor)]))
        elif tensor.operator != "Input":
            nodes.append(_node_proto(tensor, names))
    # One tensor may be several outputs, or an input too, so each output gets a node of its own.
    for name, port in outputs.items():
        nodes.append(onnx.helper.make_node("Identity", [names[id(port.tensor)]], [name]))

    graph = onnx.helper.make_graph(
        nodes,
        "pruned",
        [_port_proto(name, port) for name, port in inputs.items()],
        [_port_proto(name, port) for name, port in outputs.items()],
        constants,
    )
    has_layer_norm = any(node.op_type == "LayerNormalization" for node in nodes)
    opset, ir_version = _VERSIONS_WITH_LAYER_NORM if has_layer_norm else _VERSIONS
    opsets = [onnx.helper.make_opsetid("", opset)]
    model = onnx.helper.make_model(graph, opset_imports=opsets, ir_version=ir_version)
    content = model.SerializeToString()
    del model  # It holds a copy of the weights, and the checks make more.
    try:
        onnx.checker.check_model(content, full_check=True)
    except onnx.shape_inference.InferenceError as error:
        raise ValueError(f"ONNX cannot express this model: {error}") from None
    _check_that_it_loads(content)
    return content


def _in_order(results: list[Tensor]) -> list[Tensor]:
    """Lists what the results need, each after its operands. A model is too deep for recursion."""
    listed: dict[int, Tensor] = {}  # By `id`, since arrays have no hash.
    stack = results[::-1]
    while stack:
        tensor = stack[-1]
        operands = tensor.inputs if isinstance(tensor, Node) else ()
        missing = [operand for operand in operands if id(operand) not in listed]
        if missing:
            stack += reversed(missing)
        else:
            listed.setdefault(id(tensor), tensor)
            stack.pop()
    return list(listed.values())


def _node_proto(node: Node, names: Mapping[int, str]) -> Any:
    """`names` holds the name of each tensor, by its `id`."""
    attributes = dict(node.attributes)
    for key, setting in node.attributes.items():
        if isinstance(setting, np.dtype):
            attributes[key] = onnx.helper.np_dtype_to_tensor_dtype(setting)
    operand_names = [names[id(operand)] for operand in node.inputs]
    return onnx.helper.make_node(node.operator, operand_names, [names[id(node)]], **attributes)


def _port_proto(name: str, port: _Port) -> Any:
    dtype = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(port.dtype))
    shape = [str(size) if symbols.is_symbolic(size) else size for size in port.shape]
    return onnx.helper.make_tensor_value_info(name, dtype, shape)


def _check_that_it_loads(content: bytes) -> None:
    """ONNX allows some operators on dtypes for which ONNX Runtime has no kernel."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        runtime.open_session(content, options)
    except Exception as error:  # Its errors have no common class.
        raise ValueError(f"ONNX Runtime could not load this model: {error}") from None
