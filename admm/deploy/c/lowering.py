"""Turns a program into a network, and refuses the operations that have no rule here.

It interprets the program for one example. What no input affects is simply computed. Any other value
is an array of addresses, as `builder` explains, and a rule for each operation adds its nodes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from admm.common import paths
from admm.common.paths import Tree
from admm.deploy import constants
from admm.deploy.c import lower_layers, lower_maps
from admm.deploy.c.builder import Builder
from admm.deploy.c.lower_maps import COMPARISONS, Data, Less
from admm.deploy.c.network import Conv, Input, Network
from admm.deploy.checks import Unsupported, refusal
from admm.graph import roles
from admm.graph.axes import Shape
from admm.graph.flatten import flatten
from admm.graph.moves import MOVES
from admm.graph.program import ELEMENTWISE, Op, Program

_LARGEST_VALUE = 50_000_000  # Numbers for one example. Each needs an address.
_ADVICE = "Export ONNX instead."


def lower(apply: Callable[..., Any], params: Tree, inputs: list[Any]) -> Network:
    """Returns the network of `apply(params, *inputs)`, for inputs that hold one example."""
    program = flatten(apply, params, inputs, runnable=True)
    _refuse_transformers(program)
    if len(inputs) != 1 or len(program.outputs) != 1:
        raise ValueError(f"For C, `apply` must take one array and return one array. {_ADVICE}")
    [example] = inputs
    [output] = program.outputs

    builder = Builder()
    values = constants.given(program, paths.named(params))
    input_addresses = builder.add(Input(_input_planes(example.shape)))
    values[program.inputs[0]] = Data(input_addresses.reshape(example.shape))
    layer_names = {}  # By the index of the layer's operation.
    for product in roles.read(program).products:
        layer_names[product.op] = paths.layer_of(product.view.path)

    for index in program.needed():
        op = program.ops[index]
        operands = [values[x] for x in op.inputs]
        if program.from_data.isdisjoint(op.inputs):
            values.update(zip(op.outputs, constants.compute(op, operands), strict=True))
            continue
        try:
            values[op.outputs[0]] = _lower_operation(builder, program, op, operands)
        except Unsupported as form:
            raise refusal(op, form, "ONNX takes more operations than C.") from None
        newest_node = builder.nodes[-1]
        if index in layer_names and isinstance(newest_node, Conv):
            builder.nodes[-1] = newest_node._replace(name=layer_names[index])

    if not isinstance(values[output], Data):
        raise ValueError("The result of `apply` is not an array of numbers that its input decides.")
    output_shape = program.shapes[output]
    if output_shape[:1] == (1,):  # The batch axis.
        output_shape = output_shape[1:]
    return Network(
        nodes=builder.finish(values[output].addresses),
        input_shape=example.shape[1:],
        output_shape=output_shape,
        input_dtype=np.float32 if paths.is_floating(example) else np.dtype(example.dtype),
    )


def _refuse_transformers(program: Program) -> None:
    """Refuses embeddings and attention by name.

    Otherwise the refusal would name the arithmetic on indices or masks that comes before them.
    """
    for index in program.needed():
        op = program.ops[index]
        if op.name == "gather" and op.inputs[1] in program.from_data:
            raise refusal(op, Unsupported("(an embedding look-up) to C"), _ADVICE)
        if op.name == "dot_general" and program.from_data.issuperset(op.inputs):
            form = "of two values that both depend on the input (as in attention) to C"
            raise refusal(op, Unsupported(form), _ADVICE)


def _input_planes(shape: Shape) -> Shape:
    """Returns the three axes of the input node: (1, 28, 28) for an example of [1, 28, 28, 1]."""
    lengths = [length for length in shape if length != 1]
    if len(lengths) > 3:
        return (1, 1, math.prod(lengths))
    return (1, 1, 1, *lengths)[-3:]


def _lower_operation(builder: Builder, program: Program, op: Op, operands: list[Any]) -> Any:
    """Applies the rule of an operation on data. Returns `Data`, or `Less` for a comparison."""
    shape = program.shapes[op.outputs[0]]
    dtype = program.dtypes[op.outputs[0]]
    reads_comparison = any(isinstance(operand, Less) for operand in operands)
    if op.name not in _RULES or (reads_comparison and op.name != "select_n"):
        raise Unsupported
    if math.prod(shape) > _LARGEST_VALUE:
        raise Unsupported(f"with more than {_LARGEST_VALUE:,} results")
    computes_numbers = op.name not in MOVES and op.name not in COMPARISONS
    if computes_numbers and dtype not in (np.float32, np.float64):
        raise Unsupported(f"in {dtype}, since exported models compute in float32")
    result = _RULES[op.name](builder, op, shape, *operands)
    return result if isinstance(result, Less) else Data(result)


def _move(builder: Builder, op: Op, shape: Shape, *operands: Any) -> np.ndarray:
    """Does to the addresses what a reshape, a slice or the like would do to the numbers."""
    addresses = [lower_maps.addresses_of(builder, operand) for operand in operands]
    return MOVES[op.name].arrays(*addresses, **op.params)


def _gather(builder: Builder, op: Op, shape: Shape, data: Data, indices: Any) -> np.ndarray:
    """The indices are known, so gathering from 0, 1, 2, … shows which addresses they pick."""
    positions = np.arange(data.addresses.size, dtype=np.int32).reshape(data.addresses.shape)
    marking_misses = op._replace(params=op.params | {"fill_value": -1})
    [picked] = marking_misses.run(positions, indices)
    if np.any(picked < 0):
        raise Unsupported("beyond the end of an array")
    return data.addresses.ravel()[np.asarray(picked)]


# Each is called as `rule(builder, op, shape of the result, *operands)`.
_RULES: dict[str, Any] = {
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(ELEMENTWISE, lower_maps.elementwise),
    **dict.fromkeys(COMPARISONS, lower_maps.comparison),
    **dict.fromkeys(("reduce_window_max", "reduce_window_sum"), lower_layers.window),
    **dict.fromkeys(("reduce_max", "reduce_sum"), lower_layers.reduction),
    "gather": _gather,
    "dot_general": lower_layers.product,
    "conv_general_dilated": lower_layers.convolution,
}
