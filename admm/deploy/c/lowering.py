"""Turns a program into a network, and refuses the operations that have no rule here.

It interprets the program for one example. What no input affects is simply computed. Any other value
is an array of addresses, as `builder` explains, and a rule for each operation adds its nodes.
The rules for moves and elementwise operations are here, and the others in `lower_layers`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from admm.common import paths
from admm.common.paths import Tree
from admm.deploy.c import lower_layers
from admm.deploy.c.builder import Addressed, Builder, add_map, addresses_of
from admm.deploy.c.network import FUNCTIONS, CNetwork, ConvNode, InputNode
from admm.graph import exporting, roles
from admm.graph.axes import Shape
from admm.graph.exporting import Unsupported, refusal
from admm.graph.flatten import flatten
from admm.graph.moves import MOVES
from admm.graph.program import ELEMENTWISE, Op, Program

_LARGEST_VALUE = 50_000_000  # Numbers for one example. Each needs an address.
_ADVICE = "Export ONNX instead."
_COMPARISONS = ("lt", "le", "gt", "ge")
_COMMUTATIVE = ("add", "mul", "max", "min")
_HIGHEST_POWER = 8


class _Less(NamedTuple):
    """The outcome of `a < b`, or its negation.

    The generated C holds only floats, so a comparison is not computed by itself. It waits for the
    `select_n` that uses it, and the two become one "if_less" map.
    """

    a: Any
    b: Any
    negated: bool


def lower(apply: Callable[..., Any], params: Tree, inputs: list[Any]) -> CNetwork:
    """Returns the network of `apply(params, *inputs)`, for inputs that hold one example."""
    program = flatten(apply, params, inputs, runnable=True)
    _refuse_transformers(program)
    if len(inputs) != 1 or len(program.outputs) != 1:
        raise ValueError(f"For C, `apply` must take one array and return one array. {_ADVICE}")
    [example] = inputs
    [output] = program.outputs

    builder = Builder()
    values = exporting.known_arrays(program, paths.named(params))
    input_addresses = builder.add(InputNode(_input_planes(example.shape)))
    values[program.inputs[0]] = Addressed(input_addresses.reshape(example.shape))
    layer_names = {}  # By the index of the layer's operation.
    for product in roles.read(program).products:
        layer_names[product.op] = paths.layer_of(product.view.path)

    for index in program.needed():
        op = program.ops[index]
        operands = [values[x] for x in op.inputs]
        if program.from_data.isdisjoint(op.inputs):
            values.update(zip(op.outputs, exporting.compute_now(op, operands), strict=True))
            continue
        try:
            values[op.outputs[0]] = _lower_operation(builder, program, op, operands)
        except Unsupported as form:
            raise refusal(op, form, "ONNX takes more operations than C.") from None
        newest_node = builder.nodes[-1]
        if index in layer_names and isinstance(newest_node, ConvNode):
            builder.nodes[-1] = newest_node._replace(name=layer_names[index])

    if not isinstance(values[output], Addressed):
        raise ValueError("The result of `apply` is not an array of numbers that its input decides.")
    output_shape = program.shapes[output]
    if output_shape[:1] == (1,):  # The batch axis.
        output_shape = output_shape[1:]
    return CNetwork(
        nodes=builder.finish(values[output].addresses),
        input_shape=example.shape[1:],
        output_shape=output_shape,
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
    """Applies the rule of an operation on data. A comparison gives a `_Less`."""
    shape = program.shapes[op.outputs[0]]
    dtype = program.dtypes[op.outputs[0]]
    reads_comparison = any(isinstance(operand, _Less) for operand in operands)
    if op.name not in _RULES or (reads_comparison and op.name != "select_n"):
        raise Unsupported
    if math.prod(shape) > _LARGEST_VALUE:
        raise Unsupported(f"with more than {_LARGEST_VALUE:,} results")
    computes_numbers = op.name not in MOVES and op.name not in _COMPARISONS
    if computes_numbers and dtype not in (np.float32, np.float64):
        raise Unsupported(f"in {dtype}, since exported models compute in float32")
    result = _RULES[op.name](builder, op, shape, *operands)
    return result if isinstance(result, _Less) else Addressed(result)


def _move(builder: Builder, op: Op, shape: Shape, *operands: Any) -> np.ndarray:
    """Does to the addresses what a reshape, a slice or the like would do to the numbers."""
    addresses = [addresses_of(builder, operand) for operand in operands]
    return MOVES[op.name].arrays(*addresses, **op.params)


def _gather(builder: Builder, op: Op, shape: Shape, data: Addressed, indices: Any) -> np.ndarray:
    """The indices are known, so gathering from 0, 1, 2, … shows which addresses they pick."""
    positions = np.arange(data.addresses.size, dtype=np.int32).reshape(data.addresses.shape)
    marking_misses = op._replace(params=op.params | {"fill_value": -1})
    [picked] = marking_misses.run(positions, indices)
    if np.any(picked < 0):
        raise Unsupported("beyond the end of an array")
    return data.addresses.ravel()[np.asarray(picked)]


def _comparison(builder: Builder, op: Op, shape: Shape, a: Any, b: Any) -> _Less:
    match op.name:
        case "lt":
            return _Less(a, b, negated=False)
        case "ge":
            return _Less(a, b, negated=True)
        case "gt":
            return _Less(b, a, negated=False)
    return _Less(b, a, negated=True)


def _elementwise(builder: Builder, op: Op, shape: Shape, *operands: Any) -> np.ndarray:
    """Writes an operation in terms of FUNCTIONS.

    Arithmetic with a constant becomes an affine map, which `folded` can merge into a layer.
    """

    def apply(function: str, *arguments: Any) -> Addressed:
        return add_map(builder, function, shape, *arguments)

    def affine(x: Addressed, scale: Any = 1, shift: Any = 0) -> Addressed:
        return apply("affine", x, scale, shift)

    name = "add" if op.name == "add_any" else op.name
    x, y = operands[0], operands[-1]  # They are the same if there is only one operand.
    if name in _COMMUTATIVE and not isinstance(x, Addressed):
        x, y = y, x
    constant = None if isinstance(y, Addressed) else np.asarray(y, np.float64)

    match name:
        case "add" if constant is not None:
            result = affine(x, shift=constant)
        case "sub" if constant is not None:
            result = affine(x, shift=-constant)
        case "sub" if not isinstance(x, Addressed):
            result = affine(y, scale=-1, shift=x)
        case "mul" if constant is not None:
            result = affine(x, scale=constant)
        case "div" if constant is not None:
            result = affine(x, scale=1 / constant)
        case "neg":
            result = affine(x, scale=-1)
        case "erfc":
            result = affine(apply("erf", x), scale=-1, shift=1)
        case "expm1":
            result = affine(apply("exp", x), shift=-1)
        case "log1p":
            result = apply("log", affine(x, shift=1))
        case "rsqrt":
            result = apply("div", 1, apply("sqrt", x))
        case "clamp" if isinstance(operands[1], Addressed):
            low, value, high = operands
            result = apply("min", apply("max", value, low), high)
        case "square" | "integer_pow":
            power = op.params.get("y", 2)
            if not 0 < power <= _HIGHEST_POWER:
                raise Unsupported
            result = x
            for _ in range(power - 1):
                result = apply("mul", result, x)
        case "convert_element_type":
            result = x
        case "select_n" if len(operands) == 3:
            result = _select(builder, shape, *operands)
        case "max" | "min":
            result = apply(name, x, y)
        case _ if name in FUNCTIONS:
            result = apply(name, *operands)
        case _:
            raise Unsupported
    return result.addresses


def _select(
    builder: Builder, shape: Shape, condition: Any, if_false: Any, if_true: Any
) -> Addressed:
    if isinstance(condition, Addressed):
        raise Unsupported
    if not isinstance(condition, _Less):  # It is known now, so it only picks addresses.
        true_addresses = addresses_of(builder, if_true)
        false_addresses = addresses_of(builder, if_false)
        return Addressed(np.where(condition, true_addresses, false_addresses))
    if condition.negated:
        if_true, if_false = if_false, if_true
    return add_map(builder, "if_less", shape, condition.a, condition.b, if_true, if_false)


# Each is called as `rule(builder, op, shape of the result, *operands)`.
_RULES: dict[str, Any] = {
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_COMPARISONS, _comparison),
    **dict.fromkeys(("reduce_window_max", "reduce_window_sum"), lower_layers.window),
    **dict.fromkeys(("reduce_max", "reduce_sum"), lower_layers.reduction),
    "gather": _gather,
    "dot_general": lower_layers.product,
    "conv_general_dilated": lower_layers.convolution,
}
