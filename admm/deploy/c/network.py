"""A model for one example, as a list of four kinds of node: Conv, Pool, Map and Take.

Each node's result is [channel, row, column], and one channel's rows and columns are a plane. The
500 outputs of a dense layer are 500 planes of one number. A node's number is its position in the
list, and `inputs` holds the numbers of the nodes that it reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from admm.graph.axes import Shape

Pads = tuple[tuple[int, int], ...]  # Before and after the rows, and then the columns.
NO_PADS = ((0, 0), (0, 0))

LARGEST = float(np.finfo(np.float32).max)  # It stands in for infinity.
# "affine" takes x, a scale and a shift. "if_less" takes a, b, then and otherwise.
FUNCTIONS = "affine add sub mul div max min abs exp log tanh logistic erf sqrt if_less".split()


class Conv(NamedTuple):
    """A convolution. A dense layer is one that covers its whole input."""

    shape: Shape
    inputs: tuple[int]
    kernel: np.ndarray  # [output, input, row, column]. Feature groups are blocks of zeros.
    bias: np.ndarray
    strides: Shape = (1, 1)
    dilations: Shape = (1, 1)
    pads: Pads = NO_PADS
    feature_groups: int = 1
    steps: np.ndarray | None = None  # If set, each output's weights are small multiples of its own.
    name: str = ""


class Pool(NamedTuple):
    shape: Shape
    inputs: tuple[int]
    kind: str  # "max" or "mean". A mean counts the padding.
    window: Shape
    strides: Shape
    pads: Pads = NO_PADS


class Map(NamedTuple):
    """One of FUNCTIONS. Each operand, a node's number or an array, is broadcast to `shape`."""

    shape: Shape
    operands: tuple[int | np.ndarray, ...]
    function: str

    @property
    def inputs(self) -> tuple[int, ...]:
        return tuple(x for x in self.operands if isinstance(x, int))


class Take(NamedTuple):
    """Any rearrangement: `places` point into the inputs and then the constants, end to end.

    With one input [a, b] and the constants [0], the places [2, 1, 0] give [0, b, a].
    """

    shape: Shape
    inputs: tuple[int, ...]
    places: np.ndarray
    constants: np.ndarray


class Input(NamedTuple):
    shape: Shape
    inputs: tuple[()] = ()


Node = Conv | Pool | Map | Take | Input


class Network(NamedTuple):
    """The first node holds the example, and the last the result, each in its own order."""

    nodes: list[Node]
    input_shape: Shape
    output_shape: Shape
    input_dtype: Any = np.float32  # The input node holds it as floats.


def rewired(node: Node, new_number: Callable[[int], int]) -> Node:
    """Returns a node that reads the node `new_number(n)` wherever this one reads the node `n`."""
    if isinstance(node, Map):
        operands = [new_number(x) if isinstance(x, int) else x for x in node.operands]
        return node._replace(operands=tuple(operands))
    return node._replace(inputs=tuple(map(new_number, node.inputs)))  # type: ignore[arg-type]


def needed_for(nodes: list[Node], last: int) -> list[Node]:
    """Drops the nodes that the one numbered `last` does not need. The input always stays."""
    needed = {0, last}
    for number in range(last, 0, -1):
        if number in needed:
            needed.update(nodes[number].inputs)
    new_numbers = {old: new for new, old in enumerate(sorted(needed))}
    return [rewired(nodes[old], new_numbers.__getitem__) for old in new_numbers]


def finite(values: Any) -> np.ndarray:
    """Returns float32 values with LARGEST for infinity, which C cannot spell without math.h."""
    return np.clip(np.asarray(values, np.float64), -LARGEST, LARGEST).astype(np.float32)
