"""The rules that turn elementwise operations into Map nodes."""

from typing import Any, NamedTuple

import numpy as np

from admm.deploy.c.builder import Builder
from admm.deploy.c.network import FUNCTIONS, Map, finite
from admm.deploy.c.planes import scattered, stored_order
from admm.deploy.checks import Unsupported
from admm.graph.axes import Shape
from admm.graph.labels import compact
from admm.graph.program import Op

COMPARISONS = ("lt", "le", "gt", "ge")
_COMMUTATIVE = ("add", "mul", "max", "min")
_HIGHEST_POWER = 8


class Data(NamedTuple):
    """A value that depends on the input. Any other is a plain array."""

    addresses: np.ndarray


class Less(NamedTuple):
    """The outcome of `a < b`, or its negation.

    The generated C holds only floats, so a comparison is not computed by itself. It waits for the
    `select_n` that uses it, and the two become one "if_less" map.
    """

    a: Any
    b: Any
    negated: bool


def addresses_of(builder: Builder, value: Any) -> np.ndarray:
    return value.addresses if isinstance(value, Data) else builder.constant(value)


def add_map(builder: Builder, function: str, shape: Shape, *operands: Any) -> Data:
    """Adds a Map that works in the order in which its data is stored, so that it needs no copy.

    Args:
      builder: gets the node.
      function: one of FUNCTIONS.
      shape: of the result, as the program sees it.
      *operands: each is `Data` or a constant, and broadcasts to `shape`.
    """
    data = [np.broadcast_to(x.addresses, shape) for x in operands if isinstance(x, Data)]
    order = stored_order(builder, *data)

    def as_planes(array: np.ndarray) -> np.ndarray:
        """A bias for each channel, say, becomes [channel, 1, 1]."""
        return compact(np.broadcast_to(array, shape).ravel()[order])

    node_operands: list[int | np.ndarray] = []
    for operand in operands:
        if isinstance(operand, Data):
            node_operands.append(builder.node_holding(as_planes(operand.addresses)))
        else:
            node_operands.append(as_planes(finite(operand)))
    addresses = builder.add(Map(order.shape, tuple(node_operands), function))
    return Data(scattered(addresses, order, shape))


def comparison(builder: Builder, op: Op, shape: Shape, a: Any, b: Any) -> Less:
    match op.name:
        case "lt":
            return Less(a, b, negated=False)
        case "ge":
            return Less(a, b, negated=True)
        case "gt":
            return Less(b, a, negated=False)
    return Less(b, a, negated=True)


def elementwise(builder: Builder, op: Op, shape: Shape, *operands: Any) -> np.ndarray:
    """Writes an operation in terms of FUNCTIONS.

    Arithmetic with a constant becomes an affine map, which `folding` can merge into a layer.
    """

    def apply(function: str, *arguments: Any) -> Data:
        return add_map(builder, function, shape, *arguments)

    def affine(x: Data, scale: Any = 1, shift: Any = 0) -> Data:
        return apply("affine", x, scale, shift)

    name = "add" if op.name == "add_any" else op.name
    x, y = operands[0], operands[-1]  # They are the same if there is only one operand.
    if name in _COMMUTATIVE and not isinstance(x, Data):
        x, y = y, x
    constant = None if isinstance(y, Data) else np.asarray(y, np.float64)

    match name:
        case "add" if constant is not None:
            result = affine(x, shift=constant)
        case "sub" if constant is not None:
            result = affine(x, shift=-constant)
        case "sub" if not isinstance(x, Data):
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
        case "clamp" if isinstance(operands[1], Data):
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


def _select(builder: Builder, shape: Shape, condition: Any, if_false: Any, if_true: Any) -> Data:
    if isinstance(condition, Data):
        raise Unsupported
    if not isinstance(condition, Less):  # It is known now, so it only picks addresses.
        true_addresses = addresses_of(builder, if_true)
        false_addresses = addresses_of(builder, if_false)
        return Data(np.where(condition, true_addresses, false_addresses))
    if condition.negated:
        if_true, if_false = if_false, if_true
    return add_map(builder, "if_less", shape, condition.a, condition.b, if_true, if_false)
