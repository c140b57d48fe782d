"""Builds a network in which moving numbers about costs nothing.

Every number that a node computes gets an address, and a value of the program is an array of
addresses. So a reshape, a transpose or a slice just rearranges addresses, with NumPy. It becomes a
copy, a TakeNode, only when a node needs its input in an order in which no node holds it.

If the input has the addresses [0, 1, 2], then `x[::-1]` is [2, 1, 0], which needs a copy. But
`x[::-1][::-1]` is [0, 1, 2] again, and is read from the input. Constants have negative addresses,
so `jnp.pad(x, 1)` is [−1, 0, 1, 2, −1], where −1 is the address of the constant 0.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from admm.deploy.c.network import MapNode, Node, TakeNode, finite, needed_for
from admm.graph.axes import Shape
from admm.graph.labels import compact


class Addressed(NamedTuple):
    """A value that depends on the input. Any other is a plain array."""

    addresses: np.ndarray


class Builder:
    """A growing list of nodes. A node's number is its position in that list."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._starts = [0]  # The first address of each node, and then the first free one.
        self._constants = np.zeros(0, np.float32)  # At the addresses −1, −2 and so on.
        self._takes: dict[tuple[Shape, bytes], int] = {}  # The node that copies these addresses.

    def add(self, node: Node) -> np.ndarray:
        """Appends a node, and returns its addresses."""
        self.nodes.append(node)
        self._starts.append(self._starts[-1] + math.prod(node.shape))
        return self.addresses(len(self.nodes) - 1)

    def addresses(self, number: int) -> np.ndarray:
        """Returns the addresses of a node's result, as [channel, row, column]."""
        start, stop = self._starts[number : number + 2]
        return np.arange(start, stop).reshape(self.nodes[number].shape)

    def constant(self, values: Any) -> np.ndarray:
        """Stores an array of constants, and returns their addresses."""
        distinct, index_in_distinct = np.unique(finite(values), return_inverse=True)
        indices = len(self._constants) + index_in_distinct
        self._constants = np.append(self._constants, distinct)
        return (-1 - indices).reshape(np.shape(values))

    def owner(self, addresses: np.ndarray) -> int | None:
        """Returns the number of the node that holds all of these addresses, if one does."""
        lowest_owner = bisect.bisect(self._starts, addresses.min()) - 1
        highest_owner = bisect.bisect(self._starts, addresses.max()) - 1
        if lowest_owner == highest_owner and lowest_owner >= 0:
            return lowest_owner
        return None

    def plane_starts(self, addresses: np.ndarray) -> np.ndarray:
        """Returns, for each address, the first address of its plane, or −1 for a constant."""
        owners = np.maximum(self._owners(addresses), 0)
        plane_sizes = np.array([math.prod(node.shape[1:]) for node in self.nodes])
        within_node = addresses - np.array(self._starts)[owners]
        within_plane = within_node % plane_sizes[owners]
        return np.where(addresses < 0, -1, addresses - within_plane)

    def node_holding(self, addresses: np.ndarray) -> int:
        """Returns the number of a node with just these addresses, in this order and shape.

        If there is none yet, it adds a TakeNode.
        """
        number = self.owner(addresses)
        if number is not None and np.array_equal(addresses, self.addresses(number)):
            return number
        key = addresses.shape, addresses.tobytes()
        if key not in self._takes:
            self.add(self._take(addresses))
            self._takes[key] = len(self.nodes) - 1
        return self._takes[key]

    def taken(self, take: TakeNode, sources: Sequence[np.ndarray]) -> np.ndarray:
        """Returns the addresses that a copy gives, from those of its inputs. It adds no node."""
        parts = [*sources, self.constant(take.constants)]
        end_to_end = np.concatenate([part.ravel() for part in parts])
        return end_to_end[take.places]

    def finish(self, result: np.ndarray) -> list[Node]:
        """Returns the nodes that the addresses `result` need. The last of them holds the result."""
        number = self.owner(result)
        # The input is the caller's array, so a model that only hands it on must copy it.
        if number is not None and number != 0:
            if np.array_equal(result.ravel(), self.addresses(number).ravel()):
                return needed_for(self.nodes, number)
        planes = result if result.ndim == 3 else result.reshape(-1, 1, 1)
        self.add(self._take(planes))
        return needed_for(self.nodes, len(self.nodes) - 1)

    def _owners(self, addresses: np.ndarray) -> np.ndarray:
        """Returns the number of each address's node, or −1 for a constant."""
        return np.searchsorted(self._starts, addresses, "right") - 1

    def _take(self, addresses: np.ndarray) -> TakeNode:
        """Turns addresses into places in the nodes that hold them, laid end to end."""
        owners = self._owners(addresses)
        is_constant = owners < 0
        inputs = np.unique(owners[~is_constant]).tolist()

        places = np.array(addresses)
        first_place = 0
        for number in inputs:
            places[owners == number] += first_place - self._starts[number]
            first_place += math.prod(self.nodes[number].shape)

        values = self._constants[-1 - addresses[is_constant]]
        constants, index_in_constants = np.unique(values, return_inverse=True)
        places[is_constant] = first_place + index_in_constants
        return TakeNode(addresses.shape, tuple(inputs), places, constants)


def stored_order(builder: Builder, *values: np.ndarray) -> np.ndarray:
    """Chooses a layout for some values of equal shape, in which one needs no copy if possible.

    Flax sees the result of a convolution as [1, 8, 8, 16], while its node holds [16, 8, 8]. Then
    `positions` is [16, 8, 8] too, and `x.ravel()[positions]` is that node's addresses in order.

    Returns:
      The positions: [channel, row, column] of indices into a flattened value.
    """
    for addresses in values:
        owner = builder.owner(addresses)
        if owner is None:
            continue
        node_shape = builder.nodes[owner].shape
        if addresses.size != math.prod(node_shape):
            continue
        positions = np.argsort(addresses, axis=None)
        has_each_address_once = (np.diff(addresses.ravel()[positions]) == 1).all()
        if has_each_address_once:
            return positions.reshape(node_shape)

    # A copy is needed anyway. It is cheapest if the channels stay channels.
    first = values[0]
    positions = np.arange(first.size).reshape(first.shape)
    return as_planes(positions, channel_axes(builder, first))


def scattered(addresses: np.ndarray, positions: np.ndarray, shape: Shape) -> np.ndarray:
    """Puts a node's addresses at these positions of a value, which undoes `stored_order`."""
    result = np.empty(math.prod(shape), int)
    result[positions] = addresses
    return result.reshape(shape)


def channel_axes(builder: Builder, x: np.ndarray) -> list[int]:
    """Returns the axes along which the addresses go from one plane to another."""
    planes = np.ma.masked_less(builder.plane_starts(x), 0)  # Constants belong to no plane.
    return [axis for axis in range(x.ndim) if np.ma.ptp(planes, axis).any()]


def as_planes(x: np.ndarray, channels: Sequence[int]) -> np.ndarray:
    """Returns `x` as [channel, row, column], with the axes `channels` joined into the first.

    Of the other axes, the last that is longer than 1 gives the columns, and the rest the rows. So
    [1, 4, 6, 8, 3] with the channels (4,) becomes [3, 24, 8].
    """
    other_axes = [axis for axis in range(x.ndim) if axis not in channels]
    lengths = [x.shape[axis] for axis in other_axes if x.shape[axis] > 1]
    rows = math.prod(lengths[:-1])
    columns = lengths[-1] if lengths else 1
    return x.transpose(*channels, *other_axes).reshape(-1, rows, columns)


def addresses_of(builder: Builder, value: Any) -> np.ndarray:
    return value.addresses if isinstance(value, Addressed) else builder.constant(value)


def add_map(builder: Builder, function: str, shape: Shape, *operands: Any) -> Addressed:
    """Adds a map that works in the order in which its data is stored, so that it needs no copy.

    Args:
      builder: gets the node.
      function: one of FUNCTIONS.
      shape: of the result, as the program sees it.
      *operands: each is `Addressed` or a constant, and broadcasts to `shape`.
    """
    data = [np.broadcast_to(x.addresses, shape) for x in operands if isinstance(x, Addressed)]
    order = stored_order(builder, *data)

    def in_that_order(array: np.ndarray) -> np.ndarray:
        """A bias for each channel, say, becomes [channel, 1, 1]."""
        return compact(np.broadcast_to(array, shape).ravel()[order])

    node_operands: list[int | np.ndarray] = []
    for operand in operands:
        if isinstance(operand, Addressed):
            node_operands.append(builder.node_holding(in_that_order(operand.addresses)))
        else:
            node_operands.append(in_that_order(finite(operand)))
    addresses = builder.add(MapNode(order.shape, tuple(node_operands), function))
    return Addressed(scattered(addresses, order, shape))
