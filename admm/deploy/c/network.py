"""A model for one example, as a list of nodes: convolutions, pools, maps and copies.

Each node's result is [channel, row, column], and one channel's rows and columns are a plane. The
500 outputs of a dense layer are 500 planes of one number. A node's number is its position in the
list, and `inputs` holds the numbers of the nodes that it reads.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from admm.graph.axes import Shape
from admm.graph.labels import compact

Pads = tuple[tuple[int, int], ...]  # Before and after the rows, and then the columns.
NO_PADS = ((0, 0), (0, 0))

LARGEST = float(np.finfo(np.float32).max)  # It stands in for infinity.
# "affine" takes x, a scale and a shift. "if_less" takes a, b, then and otherwise.
FUNCTIONS = "affine add sub mul div max min abs exp log tanh logistic erf sqrt if_less".split()


class ConvNode(NamedTuple):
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


class PoolNode(NamedTuple):
    shape: Shape
    inputs: tuple[int]
    kind: str  # "max" or "mean". A mean counts the padding.
    window: Shape
    strides: Shape
    pads: Pads = NO_PADS


class MapNode(NamedTuple):
    """One of FUNCTIONS. Each operand, a node's number or an array, is broadcast to `shape`."""

    shape: Shape
    operands: tuple[int | np.ndarray, ...]
    function: str

    @property
    def inputs(self) -> tuple[int, ...]:
        return tuple(x for x in self.operands if isinstance(x, int))


class TakeNode(NamedTuple):
    """Any rearrangement: `places` point into the inputs and then the constants, end to end.

    With one input [a, b] and the constants [0], the places [2, 1, 0] give [0, b, a].
    """

    shape: Shape
    inputs: tuple[int, ...]
    places: np.ndarray
    constants: np.ndarray


class InputNode(NamedTuple):
    shape: Shape
    inputs: tuple[()] = ()


Node = ConvNode | PoolNode | MapNode | TakeNode | InputNode


class CNetwork(NamedTuple):
    """The first node holds the example, and the last the result, each in its own order."""

    nodes: list[Node]
    input_shape: Shape
    output_shape: Shape


def rewired(node: Node, new_number: Callable[[int], int]) -> Node:
    """Returns a node that reads the node `new_number(n)` wherever this one reads the node `n`."""
    if isinstance(node, MapNode):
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


def folded(network: CNetwork) -> CNetwork:
    """Saves passes over the data, with two rewrites that keep the network's function.

    - A scale and a shift, such as BatchNorm's, go into the layer or the affine map before them.
    - A ReLU before a max-pool moves behind it. After a 2×2 pool it meets a quarter of the numbers.

    It copies the nodes in order, and rewrites each one that is the only reader of its input.
    """
    readers: collections.Counter[int] = collections.Counter()
    for node in network.nodes:
        readers.update(node.inputs)

    nodes: list[Node] = []
    new_numbers: list[int] = []  # For each old node, the new one that holds its result.
    for old_node in network.nodes:
        node = rewired(old_node, new_numbers.__getitem__)
        is_only_reader = len(old_node.inputs) == 1 and readers[old_node.inputs[0]] == 1
        if is_only_reader:
            new_numbers.append(_fold_or_append(nodes, node))
        else:
            nodes.append(node)
            new_numbers.append(len(nodes) - 1)
    return network._replace(nodes=needed_for(nodes, new_numbers[-1]))


def _fold_or_append(nodes: list[Node], node: Node) -> int:
    """Adds a node that alone reads its one input. Returns the number that then holds its result."""
    source_number, *_ = node.inputs
    source = nodes[source_number]
    if isinstance(node, MapNode):
        merged = _merged(source, node)
        if merged is not None:
            nodes[source_number] = merged
            return source_number

    if isinstance(node, PoolNode) and node.kind == "max":
        if isinstance(source, MapNode) and _is_bound(source, nodes):
            [unbounded] = source.inputs
            nodes.append(node._replace(inputs=(unbounded,)))
            pool_number = len(nodes) - 1
            node = rewired(source._replace(shape=node.shape), lambda _: pool_number)
    nodes.append(node)
    return len(nodes) - 1


def _is_bound(node: MapNode, nodes: list[Node]) -> bool:
    """Tells whether a map is ReLU, or any other maximum or minimum with a single number."""
    if node.function not in ("max", "min"):
        return False
    constant_sizes = [operand.size for operand in node.operands if not isinstance(operand, int)]
    broadcasts_input = any(nodes[number].shape != node.shape for number in node.inputs)
    return constant_sizes == [1] and not broadcasts_input


def _merged(source: Node, node: MapNode) -> Node | None:
    """Returns one node that computes `node` of `source`, or None if there is none."""
    if node.function != "affine" or source.shape != node.shape:
        return None
    scale = np.asarray(node.operands[1], np.float64)  # Both broadcast to [channel, row, column].
    shift = np.asarray(node.operands[2], np.float64)

    if isinstance(source, MapNode) and source.function == "affine":
        x, first_scale, first_shift = source.operands
        joint_scale = compact(first_scale * scale)
        joint_shift = compact(first_shift * scale + shift)
        return source._replace(operands=(x, joint_scale, joint_shift))

    is_per_channel = scale.shape[1:] == (1, 1) and shift.shape[1:] == (1, 1)
    if isinstance(source, ConvNode) and is_per_channel:
        return source._replace(
            kernel=(source.kernel * scale[..., None]).astype(np.float32),
            bias=source.bias * scale.ravel() + shift.ravel(),
            steps=None if source.steps is None else source.steps * scale.ravel(),
        )
    return None
