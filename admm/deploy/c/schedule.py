"""The order in which the generated C computes, and where it keeps each result.

A convolution, its ReLU and its pool share one loop over the planes. So the first two never hold
more than one plane, which saves memory and stays in the cache:

    for (plane = 0; plane < 20; plane++) {
      node1(in, arena + 2880, plane);                      // [20, 24, 24], in room for [24, 24]
      node2(arena + 2880, arena + plane * 144, plane);     // [20, 12, 12], for the next loop
    }

The arena is one array on the stack, in which all results but the last have their place.
"""

import math
from typing import NamedTuple

import numpy as np

from admm.deploy.c import syntax
from admm.deploy.c.builder import Builder
from admm.deploy.c.network import LARGEST, ConvNode, MapNode, Node, PoolNode, TakeNode, rewired
from admm.deploy.c.syntax import Step


class Buffer(NamedTuple):
    offset: int  # In the arena.
    whole: bool  # Otherwise it holds only the plane that is being computed.


def without_padding_or_strides(nodes: list[Node]) -> list[Node]:
    """Turns padding and the strides of convolutions into copies, so that loops have neither.

    It builds the network anew, so such a copy merges with any TakeNode that comes before it.
    """
    builder = Builder()
    results = [builder.add(nodes[0])]  # The new addresses of each old node's result.

    def new_number(old_number: int) -> int:
        return builder.node_holding(results[old_number])

    for node in nodes[1:]:
        inputs = [results[number] for number in node.inputs]
        if isinstance(node, TakeNode):
            result = builder.taken(node, inputs)
        elif isinstance(node, ConvNode | PoolNode):
            result = _add_unpadded(builder, node, inputs[0])
        elif (
            isinstance(node, MapNode)
            and node.shape[1:] == (1, 1)
            and node.function in syntax.COSTLY
        ):
            # A dense layer's units are planes of one number. As one row, they fill vectors.
            row = inputs[0].reshape(1, 1, -1)
            on_row = MapNode(row.shape, (builder.node_holding(row),), node.function)
            result = builder.add(on_row).reshape(node.shape)
        else:
            result = builder.add(rewired(node, new_number))
        results.append(result)
    return builder.finish(results[-1])


def _add_unpadded(builder: Builder, node: ConvNode | PoolNode, x: np.ndarray) -> np.ndarray:
    """Adds a layer that reads a padded copy of the addresses `x`, and returns its addresses."""
    is_max_pool = isinstance(node, PoolNode) and node.kind == "max"
    fill = builder.constant(-LARGEST if is_max_pool else 0)
    x = np.pad(x, [(0, 0), *node.pads], constant_values=fill)
    if isinstance(node, ConvNode) and node.strides != (1, 1):
        x, node = _unstrided(x, node, builder.constant(0))
    return builder.add(node._replace(inputs=(builder.node_holding(x),)))


def _unstrided(x: np.ndarray, node: ConvNode, zero: np.ndarray) -> tuple[np.ndarray, ConvNode]:
    """Rewrites a strided convolution as one at stride 1, on more and smaller channels.

    At stride 2, the taps 0, 1 and 2 read the even pixels, the odd ones, and the even ones moved on
    by one. With the even and the odd pixels as two channels, or phases, that is a convolution at
    stride 1. In two dimensions, a 3×3 kernel on [C, 9, 9] becomes a 2×2 kernel on [4·C, 5, 5].
    Phases that only zeros would read are left out.

    Args:
      x: the addresses of the padded input, [channel, row, column].
      node: the convolution.
      zero: the address of the constant 0.

    Returns:
      The addresses of the new input, and the new convolution.
    """
    row_stride, column_stride = node.strides
    row_dilation, column_dilation = node.dilations

    # Each of these has one entry for each non-zero weight.
    outputs, channels, tap_rows, tap_columns = np.nonzero(node.kernel)
    new_rows, first_rows = np.divmod(tap_rows * row_dilation, row_stride)
    new_columns, first_columns = np.divmod(tap_columns * column_dilation, column_stride)
    phase_of_weight = np.stack([channels, first_rows, first_columns], axis=1)
    phases, new_channels = np.unique(phase_of_weight, axis=0, return_inverse=True)

    kernel_shape = (node.shape[0], len(phases), new_rows.max() + 1, new_columns.max() + 1)
    kernel = np.zeros(kernel_shape, np.float32)
    kernel[outputs, new_channels.ravel(), new_rows, new_columns] = node.kernel[node.kernel != 0]

    height = node.shape[1] + kernel.shape[2] - 1
    width = node.shape[2] + kernel.shape[3] - 1
    # A late phase may be one pixel short, at a place that no weight reads.
    x = np.pad(x, [(0, 0), (0, row_stride), (0, column_stride)], constant_values=zero)
    new_planes = []
    for channel, first_row, first_column in phases:
        plane = x[channel, first_row::row_stride, first_column::column_stride]
        new_planes.append(plane[:height, :width])
    return np.stack(new_planes), node._replace(kernel=kernel, strides=(1, 1), dilations=(1, 1))


def plane_count(nodes: list[Node], steps: dict[int, Step], number: int) -> int:
    """Returns how many calls of its function it takes to compute a node."""
    return steps[number].planes or nodes[number].shape[0]


def fused_loops(nodes: list[Node], steps: dict[int, Step]) -> list[list[int]]:
    """Groups neighbouring nodes that can be computed together, one plane at a time.

    Returns:
      The numbers of the nodes in each loop. For a convolution, a pool, a ReLU and a dense layer,
      that is [[1, 2, 3], [4]].
    """

    def can_join(members: list[int], number: int) -> bool:
        node = nodes[number]
        if isinstance(node, ConvNode):
            return False
        if plane_count(nodes, steps, number) != plane_count(nodes, steps, members[0]):
            return False
        # Of a node in the same loop, only the current plane is ready.
        for source in set(node.inputs) & set(members):
            channels = nodes[source].shape[0]
            planes_match = plane_count(nodes, steps, source) == channels == node.shape[0]
            if not (steps[number].local and planes_match):
                return False
        return True

    loops: list[list[int]] = []
    for number in steps:
        if loops and can_join(loops[-1], number):
            loops[-1].append(number)
        else:
            loops.append([number])
    return loops


class _Request(NamedTuple):
    """Memory for a node's result, from the node numbered `first` to the one numbered `last`."""

    size: int
    first: int
    last: int
    node: int
    whole: bool


def allocate(
    nodes: list[Node], steps: dict[int, Step], loops: list[list[int]]
) -> tuple[dict[int, Buffer], int]:
    """Places the results in the arena. Those that are never needed together may overlap.

    The largest goes first, and each takes the lowest gap that it fits.

    Returns:
      The buffer of each node by its number, and the arena's size in items.
    """
    buffers: dict[int, Buffer] = {}
    placed: list[_Request] = []
    arena_size = 0
    for request in sorted(_requests(nodes, steps, loops), reverse=True):
        occupied = []
        for earlier in placed:
            if earlier.first <= request.last and request.first <= earlier.last:
                start = buffers[earlier.node].offset
                occupied.append((start, start + earlier.size))
        offset = _lowest_gap(occupied, request.size)
        buffers[request.node] = Buffer(offset, request.whole)
        placed.append(request)
        arena_size = max(arena_size, offset + request.size)
    return buffers, arena_size


def _lowest_gap(occupied: list[tuple[int, int]], size: int) -> int:
    """Returns the lowest offset at which `size` items overlap none of the (start, end) spans."""
    offset = 0
    for start, end in sorted(occupied):
        if offset + size <= start:
            break
        offset = max(offset, end)
    return offset


def _requests(nodes: list[Node], steps: dict[int, Step], loops: list[list[int]]) -> list[_Request]:
    """Lists the memory that each node needs, but for the first and last, which are the caller's."""
    loop_of: dict[int, list[int]] = {}
    for members in loops:
        loop_of |= dict.fromkeys(members, members)
    last_reader_of: dict[int, int] = {}
    for number, node in enumerate(nodes):
        last_reader_of |= dict.fromkeys(node.inputs, number)

    requests = []
    for number in range(1, len(nodes) - 1):
        size = math.prod(nodes[number].shape)
        members = loop_of[number]
        last_reader = last_reader_of[number]
        if last_reader in members:  # Each plane is used up before the next is computed.
            plane_size = size // plane_count(nodes, steps, number)
            requests.append(_Request(plane_size, number, last_reader, number, whole=False))
        else:  # It is kept from the start of its own loop to the end of its last reader's.
            last = loop_of[last_reader][-1]
            requests.append(_Request(size, members[0], last, number, whole=True))
    return requests
