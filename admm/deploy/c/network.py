"""A model for one example, as a list of four kinds of node: Conv, Pool, Map and Take.

Each node's result is [channel, row, column], and one channel's rows and columns are a plane. The
500 outputs of a dense layer are 500 planes of one number. Nodes name their inputs by position.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from admm.graph.axes import Shape

Pads = tuple[tuple[int, int], ...]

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
    pads: Pads = ((0, 0), (0, 0))
    feature_groups: int = 1
    steps: np.ndarray | None = None  # If set, each output's weights are small multiples of its own.
    name: str = ""

    def is_dense(self, source: Shape) -> bool:
        """Tells whether it covers the whole of an input of this shape, once."""
        return (
            self.kernel.shape[1:] == source and self.shape[1:] == (1, 1) and not np.any(self.pads)
        )


class Pool(NamedTuple):
    shape: Shape
    inputs: tuple[int]
    kind: str  # "max" or "mean". A mean counts the padding.
    window: Shape
    strides: Shape
    pads: Pads = ((0, 0), (0, 0))


class Map(NamedTuple):
    """One of FUNCTIONS. An operand is a node or an array, and is broadcast to `shape`."""

    shape: Shape
    operands: tuple[int | np.ndarray, ...]
    function: str

    @property
    def inputs(self) -> tuple[int, ...]:
        return tuple(x for x in self.operands if isinstance(x, int))


class Take(NamedTuple):
    """Any rearrangement: `places` point into the inputs and then the constants, end to end."""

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


def rewired(node: Node, new: Callable[[int], int]) -> Node:
    if isinstance(node, Map):
        return node._replace(
            operands=tuple(new(x) if isinstance(x, int) else x for x in node.operands)
        )
    return node._replace(inputs=tuple(map(new, node.inputs)))  # type: ignore[arg-type]


def needed_for(nodes: list[Node], last: int) -> list[Node]:
    """Drops the nodes that the one numbered `last` does not need."""
    needed = {0, last}
    for number in range(last, 0, -1):
        if number in needed:
            needed.update(nodes[number].inputs)
    new_numbers = {number: i for i, number in enumerate(sorted(needed))}
    return [rewired(nodes[number], new_numbers.__getitem__) for number in new_numbers]


def finite(values: Any) -> np.ndarray:
    return np.clip(np.asarray(values, np.float64), -LARGEST, LARGEST).astype(np.float32)
