"""The loop over a program's operations, and the table of their rules."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from admm.common.paths import Named
from admm.deploy import constants
from admm.deploy.checks import Unsupported, refusal
from admm.deploy.onnx import arithmetic, layers, lookups, moves, reductions, values
from admm.deploy.onnx.graph import Graph, Node
from admm.deploy.onnx.serializing import Port, serialize
from admm.deploy.onnx.values import Value
from admm.graph import symbols
from admm.graph.program import ELEMENTWISE, Op, Program

# Each is called as `rule(graph, op, shape of the result, *operands)`.
_RULES: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(ELEMENTWISE, arithmetic.elementwise),
    **dict.fromkeys(reductions.OPERATORS, reductions.reduction),
    "cumsum": reductions.cumsum,
    "conv_general_dilated": layers.convolution,
    "dot_general": layers.product,
    "reduce_window_max": layers.window,
    "reduce_window_sum": layers.window,
    "dynamic_slice": lookups.dynamic_slice,
    "gather": lookups.gather,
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
    graph = Graph()
    # Both are by the number of the program's value. An array becomes a Value once a rule reads it.
    arrays = constants.given(program, leaves)
    known: dict[int, Value] = {}

    def value_of(number: int) -> Value:
        if number not in known:
            shape, dtype = program.shapes[number], program.dtypes[number]
            known[number] = values.constant(arrays[number], shape, dtype)
        return known[number]

    inputs = {}
    for number, (name, dtype) in zip(program.inputs, input_dtypes.items(), strict=True):
        inputs[name] = Port(Node("Input"), program.shapes[number], dtype)
        known[number] = _read_input(graph, inputs[name], program.dtypes[number])

    ops = [program.ops[index] for index in program.needed()]
    readers = collections.Counter(program.outputs)
    for op in ops:
        readers.update(op.inputs)

    for op in ops:
        if all(number in arrays for number in op.inputs) and not _uses_free_size(program, op):
            results = constants.compute(op, [arrays[number] for number in op.inputs])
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
        outputs[name] = Port(tensor, result.shape, result.dtype)
    return serialize(inputs, outputs)


def _read_input(graph: Graph, port: Port, traced_dtype: Any) -> Value:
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


def _apply_rule(graph: Graph, program: Program, op: Op, operands: list[Value]) -> Value:
    if op.name not in _RULES:
        raise Unsupported
    if op.name in ELEMENTWISE and all(x.is_constant for x in operands):
        return _repeated_constant(graph, program, op, operands)
    dtype = program.dtypes[op.outputs[0]]
    if dtype not in (np.float32, np.float64, np.bool_) and not jnp.issubdtype(dtype, jnp.integer):
        raise Unsupported(f"in {dtype}, since exported models compute in float32")
    return _RULES[op.name](graph, op, program.shapes[op.outputs[0]], *operands)


def _repeated_constant(graph: Graph, program: Program, op: Op, operands: list[Value]) -> Value:
    """Computes an elementwise operation on constants that were broadcast along a free axis.

    The result repeats along that axis too. So for [batch, 16], computing [1, 16] is enough.
    """
    shape = program.shapes[op.outputs[0]]
    arrays = []
    for operand, number in zip(operands, op.inputs, strict=True):
        array = values.arranged(graph, operand, range(len(shape)))
        arrays.append(np.asarray(array, program.dtypes[number]))
    [result] = constants.compute(op, np.broadcast_arrays(*arrays))
    return values.constant(result, shape, program.dtypes[op.outputs[0]])
