"""Builds a network in which moving numbers about costs nothing.

Every number that a node computes gets an address, and a value of the program is an array of
addresses. So a reshape, a transpose or a slice just rearranges addresses, with NumPy. It becomes a
copy, a Take, only when a node needs its input in an order in which no node holds it.

If the input has the addresses [0, 1, 2], then `x[::-1]` is [2, 1, 0], which needs a Take. But
`x[::-1][::-1]` is [0, 1, 2] again, and is read from the input. Constants have negative addresses,
so `jnp.pad(x, 1)` is [−1, 0, 1, 2, −1], where −1 is the address of the constant 0.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from admm.deploy.c.network import Node, Take, finite, needed_for
from admm.graph.axes import Shape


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

        If there is none yet, it adds a Take.
        """
        number = self.owner(addresses)
        if number is not None and np.array_equal(addresses, self.addresses(number)):
            return number
        key = addresses.shape, addresses.tobytes()
        if key not in self._takes:
            self.add(self._take(addresses))
            self._takes[key] = len(self.nodes) - 1
        return self._takes[key]

    def taken(self, take: Take, sources: Sequence[np.ndarray]) -> np.ndarray:
        """Returns the addresses that a Take gives, from those of its inputs. It adds no node."""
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

    def _take(self, addresses: np.ndarray) -> Take:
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
        return Take(addresses.shape, tuple(inputs), places, constants)
